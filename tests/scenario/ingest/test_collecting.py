"""What listeners take, and what they turn away."""
import signal
import struct

import pytest

from rig import wait_for
from wire import NOW, Template, a_set, ipfix, v5, v9

COUNTER = Template(256, "1/4")
GOOD = ipfix(COUNTER.ipfix(), COUNTER.data((1,)))


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_three_protocols_on_one_port(rig, scheme):
    collector = rig.collector()
    weir = rig.mediate(collector, scheme)
    other = Template(256, "7/2 1/8")
    rig.exporter().send(GOOD, v9(other.v9(), other.data((80, 2))), v5((3, 0, 0)), ipfix(COUNTER.data((4,)), sequence=1))
    rig.finish(weir)
    assert collector.values(1) == [1, 2, 3, 4]


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_dual_stack_listener_sees_true_addresses(rig, scheme):
    collector = rig.collector()
    weir = rig.mediate(collector, scheme, host="::")
    rig.exporter(host="127.0.0.1", source="127.0.0.9").send(GOOD)
    rig.exporter(host="::1").send(GOOD)
    rig.finish(weir)
    origins = [record for record in collector.records if record.is_origin]
    assert sorted((record.elements, record.ip(record.elements[1]), record.ip(record.elements[3])) for record in origins
                  ) == [([149, 403, 405, 130], "127.0.0.9", "127.0.0.9"), ([149, 404, 405, 131], "::1", "::1")]


def test_one_port_for_both_families_as_two_listeners(rig):
    collector = rig.collector()
    weir = rig.weir("run", "--listen", f"udp://[::]:{rig.port}", f"udp://0.0.0.0:{rig.port}", "--to", collector.url)
    rig.exporter(host="::1").send(GOOD)
    rig.exporter().send(GOOD)
    assert [counts["received flows"] for name, counts in rig.finish(weir).items() if "listener" in name] == [1, 1]


BROKEN = {
    "truncated": [GOOD[:-1], GOOD[:10], b"\0", v5((1, 0, 0))[:-1], v9()[:19]],
    "length_mismatch": [GOOD + b"junk", GOOD[:2] + b"\0\x08" + GOOD[4:]],
    "set_too_short": [ipfix(COUNTER.data((9,)), struct.pack(">HH", 256, 3))],
    "set_overrun": [ipfix(COUNTER.data((9,)), struct.pack(">HH", 256, 40)), v9(COUNTER.v9()[:-1])],
    "record_overrun": [ipfix(Template(256, "82/v").ipfix(), a_set(256, b"\x01a\x09short"))],
    "unknown_version": [b"\0\x07" + GOOD[2:], b"GET / HTTP/1.1\r\n"],
    "sflow": [struct.pack(">II", 5, 1) + bytes(20)],
    "tls_on_plain": [b"\x16\xfe\xfd" + bytes(20)],
}


@pytest.mark.parametrize("reason", BROKEN)
def test_broken_message_is_dropped_whole_and_the_others_go_on(rig, reason):
    collector = rig.collector()
    weir = rig.mediate(collector)
    rig.exporter().send(GOOD, *BROKEN[reason], ipfix(COUNTER.data((2,)), sequence=1))
    totals = rig.finish(weir)["listener in"]
    assert collector.values(1) == [1, 2]
    assert totals["rejected messages"] == totals[f"rejected messages/{reason}"] == len(BROKEN[reason])
    assert ("sFlow" if reason == "sflow" else "message rejected") in weir.log


def test_a_flood_of_junk_is_counted_in_full_and_logged_in_brief(rig):
    weir = rig.mediate(rig.collector())
    rig.exporter().send(*[b"junk"] * 200)
    assert weir.stop()["listener in"]["rejected messages"] == 200
    assert weir.log.count("message rejected") <= 7


def test_stream_survives_a_bad_message_but_not_lost_framing(rig):
    collector = rig.collector()
    weir = rig.mediate(collector, "tcp")
    bystander = rig.exporter().send(ipfix(COUNTER.ipfix()))
    exporter = rig.exporter().send(GOOD, BROKEN["set_overrun"][0], ipfix(COUNTER.data((2,))), b"garbage, not a header")
    assert exporter.is_hung_up()
    bystander.send(ipfix(COUNTER.data((3,))), GOOD[:-2]).close()
    totals = rig.finish(weir)["listener in"]
    assert collector.values(1) == [1, 2, 3]
    assert [totals[f"rejected messages/{each}"] for each in ("set_overrun", "unknown_version", "truncated")] == [1] * 3


def test_invalid_template_costs_itself_the_rest_of_its_set_and_its_old_layout(rig):
    collector = rig.collector()
    weir = rig.mediate(collector)
    before, after, elsewhere = (Template(id, "1/4") for id in (300, 301, 302))
    mixed = a_set(2, before.ipfix()[4:] + Template(256, "1/0").ipfix()[4:] + after.ipfix()[4:])
    rig.exporter().send(GOOD, ipfix(mixed, elsewhere.ipfix(), before.data((2,)), COUNTER.data((8,)), after.data((9,)),
                                    elsewhere.data((3,))))
    totals = rig.finish(weir)["listener in"]
    assert collector.values(1) == [1, 2, 3]
    assert (totals["undecoded sets/invalid_template"], totals["undecoded sets/no_template"]) == (1, 1)


def test_data_before_its_template_keeps_its_order_and_its_own_times(rig):
    collector = rig.collector()
    weir = rig.mediate(collector)
    template = Template(256, "1/4 22/4")
    rig.exporter().send(v9(template.data((1, 99_000))), v9(template.data((2, 99_000)), sequence=1),
                        v9(template.v9(), template.data((3, 159_000)), sequence=2, time=NOW + 60, uptime=160_000))
    rig.finish(weir)
    assert [(flow[1], flow[152] - NOW * 1000) for flow in collector.flows] == [(1, -1000), (2, -1000), (3, 59_000)]


def test_template_expires_over_udp_and_held_data_too(rig):
    collector = rig.collector()
    weir = rig.mediate(collector, listener={"template_lifetime": "300ms", "hold": "300ms"})
    exporter = rig.exporter().send(GOOD)
    weir.wait_log("template 256 expired")
    exporter.send(ipfix(COUNTER.data((2,)), sequence=1))
    weir.wait_log("its template did not come in time")
    exporter.send(ipfix(COUNTER.ipfix(), COUNTER.data((3,)), sequence=2))
    assert rig.finish(weir)["listener in"]["undecoded sets/no_template"] == 1
    assert collector.values(1) == [1, 3]


@pytest.mark.parametrize("scheme, values", [("tcp", [1, 3]), ("udp", [1, 2, 3])])
@pytest.mark.parametrize("withdrawal", [COUNTER.withdrawal(), a_set(2, struct.pack(">HH", 2, 0))], ids=["one", "all"])
def test_withdrawal_holds_on_a_stream_and_is_ignored_over_udp(rig, scheme, values, withdrawal):
    collector = rig.collector()
    weir = rig.mediate(collector, scheme)
    wider = Template(256, "1/8")
    rig.exporter().send(GOOD, ipfix(withdrawal, COUNTER.data((2,)), wider.ipfix(), wider.data((3,))))
    assert rig.finish(weir)["listener in"].get("undecoded sets/withdrawn", 0) == (scheme == "tcp")
    assert collector.values(1) == values


def test_templates_belong_to_their_connection_and_domain(rig):
    collector = rig.collector()
    weir = rig.mediate(collector, "tcp")
    rig.exporter().send(GOOD, ipfix(COUNTER.data((8,)), domain=1)).close()
    rig.exporter().send(ipfix(COUNTER.data((9,)))).close()
    assert rig.finish(weir)["listener in"]["undecoded sets/no_template"] == 2
    assert collector.values(1) == [1]


def test_gaps_in_sequence_numbers_are_counted_and_cost_nothing(rig):
    collector = rig.collector()
    weir = rig.mediate(collector)
    rig.exporter().send(GOOD, ipfix(COUNTER.data((2,)), sequence=101), ipfix(COUNTER.data((3,)), sequence=0))
    rig.exporter().send(v5((4, 0, 0), sequence=50), v5((5, 0, 0), sequence=71))
    rig.exporter().send(v9(COUNTER.v9(), sequence=7), v9(COUNTER.data((6,)), sequence=11))
    assert rig.finish(weir)["listener in"]["lost upstream"] == 100 + 20 + 3
    assert collector.values(1) == [1, 2, 3, 4, 5, 6]


def test_deltas_before_the_export_time_become_absolute(rig):
    collector = rig.collector()
    rig.mediate(collector)
    template = Template(256, "158/4 159/3")
    rig.exporter().send(ipfix(template.ipfix(), template.data((2_500_000, 1))))
    flow = collector.wait(1)[0]
    assert [(flow[element] * 10**6 >> 32) - (NOW + 2208988800) * 10**6 for element in (154, 155)] == [-2_500_000, -1]


def test_allow_limits_the_sources(rig):
    collector = rig.collector()
    weir = rig.mediate(collector, listener={"allow": ["127.0.1.0/24", "::1"]})
    rig.exporter("127.0.0.2").send(GOOD)
    rig.exporter("127.0.1.2").send(ipfix(COUNTER.ipfix(), COUNTER.data((2,))))
    assert rig.finish(weir)["listener in"]["refused peers/address_not_allowed"] == 1
    assert collector.values(1) == [2]


def test_a_source_at_its_limits_costs_another_nothing(rig):
    collector = rig.collector()
    weir = rig.mediate(collector, listener={"limits": {"sessions": 4, "sessions_per_source": 3, "templates": 2}})
    steady = rig.exporter("127.0.0.2").send(ipfix(COUNTER.ipfix()))
    for _ in range(20):
        rig.exporter("127.0.0.3").send(ipfix(*(Template(id, "2/4").ipfix() for id in (256, 257, 258))))
    rig.exporter("127.0.0.4").send(GOOD)
    steady.send(ipfix(COUNTER.data((5,))))
    totals = rig.finish(weir)["listener in"]
    assert collector.values(1) == [5]
    assert (totals["evicted sessions"], totals["rejected templates/limit"],
            totals["rejected messages/session_limit"]) == (17, 20, 1)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_what_has_arrived_is_delivered_at_shutdown(rig, scheme, how):
    collector = rig.collector("tcp")
    weir = rig.mediate(collector, scheme)
    weir.process.send_signal(signal.SIGSTOP)
    wait_for(lambda: ") T " in open(f"/proc/{weir.process.pid}/stat").read())
    rig.exporter().send(ipfix(COUNTER.ipfix()), *(ipfix(COUNTER.data((n,)), sequence=n) for n in range(150)))
    weir.process.send_signal(how)
    weir.stop(signal.SIGCONT)
    assert collector.stop().values(1) == list(range(150))


def test_ipfix_uptime_that_has_wrapped(rig):
    collector = rig.collector()
    rig.mediate(collector)
    template = Template(256, "22/4 21/4 160/8")
    rig.exporter().send(ipfix(template.ipfix(), template.data((2**32 - 1000, 4000, NOW * 1000 - 2**33 - 5000))))
    flow = collector.wait(1)[0]
    assert (flow[152], flow[153]) == (NOW * 1000 - 6000, NOW * 1000 - 1000)


def test_v9_packet_survives_a_stream_cut_inside_the_next_header(rig):
    collector = rig.collector()
    weir = rig.mediate(collector, "tcp")
    rig.exporter().send(v9(COUNTER.v9(), COUNTER.data((1,))) + b"\0\x09").close()
    assert rig.finish(weir)["listener in"]["rejected messages/truncated"] == 1
    assert collector.values(1) == [1]
