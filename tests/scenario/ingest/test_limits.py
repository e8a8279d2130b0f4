"""Every limit at ten times its size. The cap on memory is below what each flood would take if it were kept."""
import contextlib
import socket

import pytest

from floods import COUNTER, FLOODER, FLOODS, MIB, STEADY, Siege, ports, tenfold
from live import Live
from rig import capped, wait_for
from stallers import SctpGapStaller
from trial import try_routes
from wire import Template, a_set, ipfix


@pytest.mark.parametrize("flood, scheme, total", FLOODS, ids=[flood.__name__ for flood, _, _ in FLOODS])
def test_flood_meets_its_limit_and_costs_another_exporter_nothing(rig, flood, scheme, total):
    flood(siege := Siege(rig, scheme, wrapper=capped(150)))
    assert siege.finish()[total] > 0 and siege.log_lines < 60


def test_field_case_sessions_series_and_state_files_level_off_under_20000_ports(rig):
    siege = Siege(rig, "udp", wrapper=capped(150), state_dir="state")
    series = siege.live.metrics().count
    ports(siege)
    siege.beat()
    metrics = siege.live.metrics()
    assert (metrics("weir_sessions"), metrics.count) == (2048 + 1, series)
    totals = siege.finish()
    assert totals["sent flows"] == 20480 + siege.beats and totals["evicted sessions"] == 20480 - 2048
    assert len(list(rig.folder.glob(f"state/templates/in/{FLOODER}_*"))) == 1024


def address(n):
    return f"127.66.{n // 250}.{n % 250 + 1}"


def test_many_addresses_fill_the_sessions_but_push_nobody_out(rig):
    siege = Siege(rig, "udp", listener={"limits": {"sessions": 2000}}, wrapper=capped(150))
    for n in tenfold(2000):
        siege.send(ipfix(COUNTER.ipfix(), COUNTER.data((1,))), source=address(n))
    assert siege.finish()["rejected messages/session_limit"] == 20000 - 1999


def test_many_addresses_share_the_room_for_held_data(rig):
    siege, message = Siege(rig, "udp", wrapper=capped(300)), ipfix(a_set(300, bytes(60000)))
    for n in tenfold(128 * MIB // 60000):
        siege.send(message, source=address(n % 200))
    assert 120 * MIB < siege.finish()["undecoded sets/no_template"] * 60000 <= 128 * MIB


def test_many_addresses_share_the_room_for_options(rig):
    siege, names = Siege(rig, "udp", wrapper=capped(300)), Template(257, "82/v", scope="10/4")
    for n in tenfold(64 * MIB // 60000):
        siege.send(ipfix(names.ipfix(), names.data((n // 40, b"x" * 60000)), domain=n // 5 % 8), source=address(n % 5))
        if n % 100 == 0:
            siege.live.until(lambda status: status["outputs"][0]["queued"]["options"] < 100)
    totals = siege.finish()
    assert 60 * MIB < (totals["sent options"] - totals["forgotten options"]) * 60000 <= 64 * MIB


def test_connections_do_not_keep_the_room_of_a_long_message(rig):
    siege, message = Siege(rig, "tcp", wrapper=capped(150)), ipfix(COUNTER.ipfix(), a_set(4, bytes(65000)))
    for done in range(0, 2000, 100):
        streams = [siege.connect() for _ in range(100)]
        for stream in streams:
            stream.sendall(ipfix() + message[:100])
        siege.live.until(lambda status: status["listeners"][0]["messages"] > 2 * done + 100)
        for stream in streams:
            stream.sendall(message[100:])
        siege.live.until(lambda status: status["listeners"][0]["messages"] > 2 * done + 200)
    assert "rejected messages" not in siege.finish()


def test_connections_beyond_the_limit_of_an_address_are_refused(rig):
    siege = Siege(rig, "tcp", listener={"limits": {"sessions_per_source": 100}}, wrapper=capped(150))
    for _ in tenfold(100):
        siege.connect()
    wait_for(lambda: siege.live.metrics()("weir_auth_failures_total") == 901, "the refusals")
    assert siege.finish()["refused peers/session_limit"] == 901


def test_the_latest_sampling_rates_are_remembered(rig):
    rates, flows = Template(257, "50/4", scope="302/4"), Template(256, "302/4 4/1 1/4")
    messages = [ipfix(rates.ipfix(), rates.data(*((n * 1024 + id + 1, 10) for id in range(1024)))) for n in range(10)]
    trial = try_routes(rig, [{"steps": [{"aggregate": {"by": "proto"}}], "to": "out"}], *messages,
                       ipfix(flows.ipfix(), flows.data((9 * 1024, 1, 7), (9 * 1024 + 1, 2, 7))))
    assert trial.values("octetDeltaCount") == [7, 70]


def test_the_first_types_are_remembered(rig):
    types, flows = Template(257, "339/1 341/v", scope="346/4 303/2"), Template(256, "32473:2048/4 32473:2049/4")
    messages = [ipfix(types.ipfix(), types.data(*((32473, id, 3, b"field%d" % id)
                                                  for id in range(n * 2048 + 1, n * 2048 + 2049)))) for n in range(10)]
    flow, = try_routes(rig, [{"to": "out"}], *messages, ipfix(flows.ipfix(), flows.data((1, 2)))).flows
    assert (flow["field2048"], flow["32473/2049"]) == (1, "00000002")


def test_sctp_data_behind_a_gap_counts_as_unfinished(rig):
    live = Live(rig, rig.collector(), "sctp-udp", wrapper=capped(150))
    rig.add(SctpGapStaller(rig.port, in_udp=True)).begin(160)
    assert 140 <= live.weir.stop()["listener in"]["rejected messages/partial_limit"] < 160


@pytest.mark.parametrize("admin, limit", [(False, 128), (True, 32)], ids=["http", "admin socket"])
def test_clients_beyond_the_limit_wait_and_records_pass(rig, admin, limit):
    siege = Siege(rig, "udp", wrapper=capped(150))
    siege.round_trip()
    before = siege.descriptors()
    with contextlib.ExitStack() as clients:
        for _ in tenfold(limit):
            client = clients.enter_context(socket.socket(socket.AF_UNIX if admin else socket.AF_INET))
            client.setblocking(False)
            client.connect_ex(str(rig.folder / "weir.sock") if admin else ("127.0.0.1", siege.live.http))
        wait_for(lambda: siege.descriptors() >= before + limit, "the clients")
        siege.round_trip()
        assert siege.descriptors() <= before + limit
    assert siege.live.get("/healthz").status == 200
    siege.finish()


def test_the_latest_senders_that_were_turned_away_are_shown(rig):
    siege = Siege(rig, "udp", listener={"allow": STEADY}, wrapper=capped(150))
    for n in tenfold(64):
        siege.send(ipfix(), source=address(n))
    siege.round_trip()
    shown = siege.live.status()["listeners"][0]["turned_away"]
    assert len(shown) == 64 and address(639) in [each["address"] for each in shown]
    assert siege.finish()["refused peers/address_not_allowed"] == 640


def test_domains_that_their_exporters_have_left_are_forgotten(rig):
    """Kept, the last three quarters of them would take over 100 MiB."""
    siege, total, peaks = Siege(rig, "tcp", wrapper=capped(300)), 10 * 16384, []
    for first in range(0, total, 4096):
        with rig.exporter(address(first // 4096)).socket as stream:
            stream.sendall(b"".join(ipfix(COUNTER.ipfix(), COUNTER.data((1,)), domain=n) for n in range(4096)))
        siege.live.wait_sent(first + 4096)
        peaks.append(siege.peak_mib())
    assert peaks[-1] - peaks[len(peaks) // 4] < 75
    assert siege.finish()["sent flows"] == total + siege.beats
