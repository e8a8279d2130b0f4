"""Several workers behind one port."""
import signal
import struct

import pytest

from live import Live
from numbered import NUMBERS, PADDED, numbered
from rig import free_port, run_weir, wait_for
from wire import Template, encode, ipfix

SOURCES = [f"127.0.1.{n}" for n in range(1, 25)]


def sessions_by_domain(collector):
    found = {}
    for index, session in enumerate(collector.sessions):
        for record in session.records:
            found.setdefault(record.domain, set()).add(index)
    return found


@pytest.mark.parametrize("scheme, host", [("udp", "127.0.0.1"), ("tcp", "127.0.0.1"), ("udp", "::"), ("tcp", "::")])
def test_an_address_stays_on_one_worker_whatever_its_port(rig, scheme, host):
    collector = rig.collector("tcp")
    weir = rig.mediate(collector, scheme, host, workers=3)
    for n, source in enumerate(SOURCES * 4):
        rig.exporter(source, host="127.0.0.1").send(*numbered(n, n + 1))
    assert rig.finish(weir)["listener in"]["received flows"] == 96 and sorted(collector.values(1)) == list(range(96))
    places = list(sessions_by_domain(collector).values())
    assert len(places) == 24 and all(len(each) == 1 for each in places) and set().union(*places) == {0, 1, 2}


def proxied(source, message):
    address = encode(source, 0)
    return (b"\r\n\r\n\0\r\nQUIT\n\x21" + struct.pack(">BH", 0x12 if len(address) == 4 else 0x22, 2 * len(address) + 4)
            + address * 2 + struct.pack(">HH", 5000, 4739) + message)


@pytest.mark.parametrize("proxy", [False, True])
def test_remembered_templates_find_their_worker_when_the_count_changes(rig, proxy):
    collector = rig.collector("tcp")
    sources = [*SOURCES[:12], *(f"2001:db8:{n}::1" for n in range(1, 13))] if proxy else SOURCES
    listener = {"proxy_protocol": True, "allow": "127.0.0.0/8"} if proxy else {"ignore_source_port": True}
    for round, workers in enumerate([2, 5, 1, 3]):
        weir = rig.mediate(collector, listener=listener, workers=workers, state_dir="state")
        message = ipfix(NUMBERS.ipfix() * (round == 0), NUMBERS.data((round,)), sequence=round)
        for n, source in enumerate(sources):
            rig.exporter(SOURCES[(n + round) % 24 if proxy else n]).send(proxied(source, message) if proxy else message)
        assert weir.stop()["listener in"]["received flows"] == 24


@pytest.mark.own_network
def test_ipv6_exporters_are_steered_as_their_files_are(rig):
    collector, sources = rig.collector("tcp"), [f"2001:db8:7:{n}::{n % 3 + 1}" for n in range(12)]
    for source in sources:
        assert rig.process("ip", "addr", "add", source, "dev", "lo", "nodad").process.wait() == 0
    for round in range(2):
        weir = rig.mediate(collector, host="::1", listener={"ignore_source_port": True}, workers=4, state_dir="state")
        for source in sources:
            rig.exporter(source).send(ipfix(NUMBERS.ipfix() * (round == 0), NUMBERS.data((round,)), sequence=round))
        assert weir.stop()["listener in"]["received flows"] == 12
    assert sum(bool(session.records) for session in collector.stop().sessions) > 2


def test_no_template_id_has_two_meanings_across_workers(rig):
    collector = rig.collector()
    weir = rig.mediate(collector, output={"domains": "keep"}, workers=4)
    for n, source in enumerate(SOURCES):
        template = Template(256, f"1/4 210/{n % 12 + 1}")
        rig.exporter(source).send(ipfix(template.ipfix(), template.data((n, b""))))
    rig.finish(weir)
    meanings = {(domain, id, tuple(fields)) for each in collector.sessions for domain, id, fields in each.announced}
    assert len(collector.sessions) == 4 and sorted(collector.values(1)) == list(range(24))
    assert len({meaning[:2] for meaning in meanings}) == len(meanings)


@pytest.mark.parametrize("before, after", [(4, 1), (4, 3), (1, 4)])
def test_changed_count_strands_no_spooled_record(rig, before, after):
    collector = rig.idle_collector("tcp")
    live = Live(rig, collector, output={"queue": {"disk": "1GiB"}}, workers=before, state_dir="state")
    for n, source in enumerate(SOURCES):
        rig.exporter(source).send(*numbered(10 * n, 10 * n + 10))
    assert live.weir.stop()["output out"]["queued flows"] == 240
    live.config["workers"] = after
    live.start()
    assert live.status()["outputs"][0]["queued"]["flow"] == 240 and "not configured" not in live.weir.log
    live.output["collectors"] = (moved := rig.collector("tcp")).url
    live.reload()
    assert sorted(flow[1] for flow in moved.wait(240)) == list(range(240))
    assert rig.finish(live.weir)["output out"]["sent flows"] == 240 and not list(rig.folder.glob("state/queues/*/*"))


def test_one_busy_worker_may_use_the_whole_queue_and_gives_way_to_others(rig):
    live = Live(rig, rig.idle_collector("tcp"), "tcp", output={"queue": {"memory": "4MiB"}}, workers=4,
                shutdown_timeout="0s")
    busy, total = rig.exporter(SOURCES[0]), 0
    for message in numbered(0, 36000, PADDED):
        busy.send(message)
        status = live.wait_received(total := total + 250)
    assert status["outputs"][0]["queued"]["flow"] == 36000
    for source in SOURCES:
        rig.exporter(source).send(*numbered(0, 5000, PADDED))
    live.wait_received(total + 24 * 5000)
    wait_for(lambda: busy.send(message) and live.status()["outputs"][0]["memory"]["used"] <= 4.3 * 2**20)


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_second_daemon_cannot_join_the_port(rig, scheme):
    weir = rig.mediate(rig.collector(), scheme, workers=2)
    result = run_weir("run", "-c", weir.process.args[-1])
    assert result.returncode == 1 and "already in use" in result.stderr


def test_files_of_several_workers_share_a_folder(rig):
    weir = rig.mediate(f"file://{rig.folder}/flows", workers=4)
    for n, source in enumerate(SOURCES):
        rig.exporter(source).send(*numbered(n, n + 1))
    weir.stop(signal.SIGINT)
    assert sum(run_weir("dump", path).stdout.count('"flow"') for path in rig.folder.glob("flows/*")) == 24


@pytest.mark.parametrize("scheme", ["dtls", "sctp-udp"])
def test_other_transports_come_in(rig, ca, scheme):
    collector, identity, secure = rig.collector(), ca.issue("127.0.0.1"), scheme == "dtls"
    live = Live(rig, collector, scheme, listener={"tls": "site", "allow_names": "any"} if secure else {},
                tls=identity.config(), workers=3)
    live.reload()
    run_weir("send", rig.file("in", b"".join(numbered(0, 100))), live.listener["url"], *identity.flags() * secure)
    assert len(collector.wait(100)) == 100 and live.status()["ready"]


def test_usrsctp_output_needs_one_worker(rig):
    live = Live(rig, f"sctp-udp://127.0.0.1:{free_port()}", workers="auto")
    assert live.status()["workers"] == 1 and live.weir.stop()
    live.config["workers"] = 2
    assert "needs 'workers: 1'" in run_weir("run", "-c", live.write()).stderr
