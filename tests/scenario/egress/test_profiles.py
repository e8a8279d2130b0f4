"""The fields and messages that each profile sends, read with the tests' own decoder."""
import json
import select
import socket
import struct

import pytest

from live import Live
from rig import run_weir, wait_for
from trial import PAN_KEY, fields, try_routes
from wire import NOW, VARIABLE, Template, ipfix, sets_of, templates_in, v9

PROFILES = ["nfcapd", "nfacctd", "fastnetmon", "goflow2", "logstash", "go-ipfix"]
IN_OPTIONS = ["nfcapd", "fastnetmon", "goflow2"]
RATES, FLOWS = Template(257, "48/1 50/4", scope="149/4"), Template(256, "148/8 1/4 48/1")
TABLE = ipfix(RATES.ipfix(), FLOWS.ipfix(), RATES.data((0, 1, 10), (0, 2, 1000)))
T = NOW * 1000


def alternating(count, first=0):
    """Even flows have a rate of 10, and odd ones a rate of 1000."""
    return ipfix(FLOWS.data(*((n, 100, n % 2 + 1) for n in range(first, first + count))), sequence=2 + first)


def tried(rig, profile, *messages, steps=(), **output):
    return try_routes(rig, [{"to": "out", **({"steps": steps} if steps else {})}], *messages,
                      outputs={"out": {"collectors": "udp://192.0.2.200", "profile": profile, **output}})


def one_flow(rig, profile, layout, *values, **output):
    template = Template(256, layout)
    return fields(tried(rig, profile, ipfix(template.ipfix(), template.data(values)), **output).flows[0])


def checked(rig, **output):
    return run_weir("check", "-c", rig.file("weir.yaml", json.dumps({
        "listeners": {"in": {"url": "udp://127.0.0.1"}}, "routes": [{"to": "out"}],
        "outputs": {"out": {"collectors": "udp://192.0.2.200", **output}}})))


def rates_by_message(collector):
    """Reads each flow's rate from the start of its own message, as if all other messages with data were lost."""
    rates, headers = {}, {}
    for record in collector.records:
        headers.setdefault(id(record.header), []).append(record)
    for first, *rest in headers.values():
        for flow in (record for record in (first, *rest) if not record.scope_count):
            assert first.elements == [149, 34] and first[149] == flow.domain and first[34] == flow[34]
            rates[flow[148]] = first[34]
    return rates


@pytest.mark.parametrize("profile", PROFILES)
def test_each_flow_has_its_rate_and_the_routers_statements_stay_behind(rig, profile):
    system = Template(258, "36/2 34/4 35/1", scope="144/4")
    trial = tried(rig, profile, TABLE, ipfix(system.ipfix(), system.data((1, 60, 7, 1))), alternating(2))
    assert [(flow["samplingInterval"], flow["_rate"], "samplerId" in flow) for flow in trial.flows] == [
        (10, 10, False), (1000, 1000, False)]
    assert [fields(line).keys() - {"exporterIPv4Address"} for line in trial.options] == (
        [] if profile == "go-ipfix" else [{"exportingProcessId", "flowActiveTimeout"}])


@pytest.mark.parametrize("steps, rate, octets", [
    ([{"sample": {"one_in": 1}}], 10, 100), ([{"set": {"samplingInterval": 50}}], 50, 100),
    ([{"keep": ["flowId", "bytes"]}], 10, 100), ([{"aggregate": {"by": ["flowId"]}}], 1, 1000)])
def test_the_rate_follows_the_steps(rig, steps, rate, octets):
    flow, = tried(rig, "nfacctd", TABLE, alternating(1), steps=steps).flows
    assert (flow["samplingInterval"], flow["octetDeltaCount"]) == (rate, octets)


@pytest.mark.parametrize("layout, values, start, end", [
    ("150/4 151/4", (NOW - 9, NOW - 2), -9000, -2000),
    ("156/8 157/8", ((NOW + 2208988800 - 9) << 32, (NOW + 2208988800 - 2) << 32), -9000, -2000),
    ("22/4 21/4 160/8", (1000, 8000, T - 10_000), -9000, -2000), ("22/4 21/4", (1000, 8000), -7000, 0),
    ("322/4", (NOW - 4,), -4000, -4000), ("152/8 323/8", (T - 9, T - 2), -9, -2), ("153/8", (T - 2,), -2, -2),
    ("4/1", (6,), 0, 0)])
def test_times_are_milliseconds(rig, layout, values, start, end):
    flow = one_flow(rig, "nfacctd", layout, *values)
    assert {name: value - T for name, value in flow.items() if name.startswith("flow")} == {
        "flowStartMilliseconds": start, "flowEndMilliseconds": end}


def test_a_written_key_wins_over_the_profile(rig):
    assert one_flow(rig, "logstash", "1/4", 5, stamp_time=False, stamp_exporter=False) == {
        "octetDeltaCount": 5, "samplingInterval": 1}
    assert one_flow(rig, "logstash", "1/4", 5).keys() >= {"observationTimeMilliseconds", "exporterIPv4Address"}


@pytest.mark.parametrize("profile, layout, values, expected", [
    ("standard", "231/4 232/4", (81, 763), {"initiatorOctets": 81, "responderOctets": 763}),
    ("nfcapd", "1/4 85/4", (100, 900), {"octetDeltaCount": 100}),
    ("nfcapd", "23/4", (100,), {"postOctetDeltaCount": 100}),
    ("fastnetmon", "23/4", (100,), {"octetDeltaCount": 100, "postOctetDeltaCount": 100}),
    ("goflow2", "1/4 23/4", (100, 0), {"octetDeltaCount": 100}),
    ("goflow2", "1/4 23/4", (0, 100), {"octetDeltaCount": 100})])
def test_counters(rig, profile, layout, values, expected):
    assert {name: value for name, value in one_flow(rig, profile, layout, *values).items()
            if "ctet" in name} == expected


@pytest.mark.parametrize("profile", IN_OPTIONS)
def test_each_message_states_its_one_rate(rig, profile):
    collector = rig.collector()
    weir = rig.mediate(collector, output={"profile": profile, "max_message": 512, "template_refresh": {"messages": 3}})
    rig.exporter().send(TABLE, alternating(640))
    totals = rig.finish(weir)["output out"]
    assert rates_by_message(collector) == {n: 1000 if n % 2 else 10 for n in range(640)}
    assert max(map(len, collector.messages)) <= 512 and collector.sessions[0].gaps == 0
    assert len({id(flow.header) for flow in collector.flows}) <= 80
    assert totals["dropped options/profile"] == 2 and "dropped 2" not in weir.log
    if profile == "nfcapd":
        assert [each.elements for each in collector.options[:2]] == [[149, 34], [149, 34, 35]]


def test_fastnetmon_gets_a_new_rate_alone_first_and_few_records_a_message(rig):
    collector = rig.collector("tcp")
    weir = rig.mediate(collector, output={"profile": "fastnetmon"})
    rig.exporter().send(TABLE, ipfix(FLOWS.data(*[(1, 100, 1)] * 600, (2, 100, 2)), sequence=2))
    rig.finish(weir)
    messages = {}
    for record in collector.records:
        messages.setdefault(id(record.header), []).append(record)
    assert max(map(len, messages.values())) == 256
    assert [first[34] for first, *rest in messages.values() if not rest and 34 in first] == [10, 1000]


def test_rates_survive_the_disk_queue_and_a_restart(rig):
    collector = rig.idle_collector("tcp")
    live = Live(rig, collector, output={"profile": "nfcapd", "queue": {"disk": "10MB"}}, state_dir="state",
                shutdown_timeout="100ms")
    rig.exporter().send(TABLE, alternating(100))
    live.wait_received(100)
    live.weir.stop()
    collector.start()
    live.start()
    collector.wait(100)
    rig.finish(live.weir)
    assert rates_by_message(collector) == {n: 1000 if n % 2 else 10 for n in range(100)}


def test_a_reload_changes_the_profile_but_not_the_queued_flows(rig):
    collector = rig.idle_collector("tcp")
    live = Live(rig, collector, output={"profile": "goflow2"})
    exporter = rig.exporter().send(TABLE, alternating(2))
    live.wait_received(2)
    live.output["profile"] = "nfacctd"
    live.reload()
    collector.start().wait(2)
    assert rates_by_message(collector) == {0: 10, 1: 1000}
    for number, profile in enumerate(["go-ipfix", "standard"], 1):
        live.output["profile"] = profile
        live.reload()
        exporter.send(alternating(2, 2 * number))
        collector.wait(2 * number + 2)
    rig.finish(live.weir)
    strict, standard = collector.sessions[1:]
    assert [(flow.scope_count, flow[34]) for flow in strict.records] == [(0, 10), (0, 1000)]
    assert [record[50] for record in standard.records if 50 in record] == [10, 1000]


def test_only_a_firewalls_events_go_to_nfcapd_as_netflow9(rig):
    collector, events = rig.add(socket.socket(type=socket.SOCK_DGRAM)), Template(258, "148/8 233/1 231/4")
    collector.bind(("127.0.0.1", 0))
    weir = rig.mediate(f"udp://127.0.0.1:{collector.getsockname()[1]}", output={"profile": "nfcapd"})
    rig.exporter().send(v9(FLOWS.v9(), events.v9(), events.data((1, 2, 81)), FLOWS.data((2, 100, 0))))
    weir.stop()
    raw = []
    while select.select([collector], [], [], 0)[0]:
        raw.append(collector.recv(65536))
    assert {(message[1], set_id) for message in raw for set_id, _ in sets_of(message[20 if message[1] == 9 else 16:])
            if set_id in (256, 258)} == {(9, 258), (10, 256)}


def test_options_name_the_fields_where_the_profile_has_put_them(rig):
    rig.file("pan.key", PAN_KEY)
    flows, keys = Template(256, "150/4 48/1 8/4 1/4"), Template(257, "173/8", scope="145/2")
    anonymize = {"anonymize": {"fields": ["sourceIPv4Address"], "method": "crypto-pan", "key_file": "pan.key"}}
    message = ipfix(flows.ipfix(), keys.ipfix(), keys.data((256, 0b110)), flows.data((NOW, 1, "10.0.0.1", 5)))
    for steps in [anonymize], [anonymize, {"aggregate": {"by": ["sourceIPv4Address"]}}]:
        trial = tried(rig, "nfacctd", message, steps=steps)
        place = list(fields(trial.flows[0])).index("sourceIPv4Address")
        assert [line["informationElementIndex"] for line in trial.options if "anonymizationFlags" in line] == [place]
        assert [line["flowKeyIndicator"] for line in trial.options if "flowKeyIndicator" in line] == [1 << place]


AWKWARD = Template(256, "148/4 1/2 4/4 6/1 82/8 90/2 311/4 434/1 56/3 14/0 65/2 9:12235/v 313/v 154/8 292/v 29305:1/4 "
                        "4294967295:7233/4")
INNER = Template(258, "9:1/4")


def awkward_session(rig, profile, scheme):
    collector = rig.collector(scheme)
    weir = rig.mediate(collector, "tcp", output={"profile": profile})
    row = (1, 100, 6, 0x12, b"eth0", b"ab", struct.pack(">f", 0.5), 0xff, b"abc", b"", 1, b"host", b"packet",
           (NOW + 2208988800) << 32, b"\3\1\2\0\0\0\7", 9, "192.0.2.9")
    exporter = rig.exporter().send(ipfix(AWKWARD.ipfix(), INNER.ipfix(), RATES.ipfix(),
                                         RATES.data((0, 1, 10)), AWKWARD.data(row, row)))
    collector.wait(2)
    other = Template(259, "148/8")
    exporter.send(ipfix(AWKWARD.withdrawal(), other.ipfix(), other.data((2,)), sequence=3))
    collector.wait(3)
    return weir, collector


def test_go_ipfix_gets_one_set_a_message_at_the_registrys_lengths(rig):
    weir, collector = awkward_session(rig, "go-ipfix", "tcp")
    rig.finish(weir)
    for message in collector.messages:
        (set_id, body), = sets_of(message[16:])
        assert set_id != 3 and (set_id != 2 or len(list(templates_in(set_id, body))) == 1)
    session, flow = collector.sessions[0], collector.flows[0]
    assert [id for _, id, _ in session.announced] == [256, 259] and not session.withdrawn and not session.gaps
    assert dict(session.announced[0][2]) == {
        148: 8, 1: 8, 4: 1, 6: 2, 82: VARIABLE, 90: VARIABLE, 434: 4, 313: VARIABLE, (29305, 1): 8, 225: 4, 34: 4,
        130: 4, 152: 8, 153: 8}
    assert (flow[1], flow[4], flow[6], flow.raw(82), flow[434], flow[34], flow[152]) == (
        100, 6, 0x12, b"eth0", 2**32 - 1, 2, T)


def test_logstash_gets_only_elements_and_lengths_that_it_knows(rig):
    weir, collector = awkward_session(rig, "logstash", "udp")
    rig.finish(weir)
    layouts = {id: dict(layout) for _, id, layout in collector.sessions[0].announced}
    assert INNER.id not in layouts and layouts[256] == {
        148: 4, 1: 8, 4: 1, 6: 1, 82: 8, 90: 2, (29305, 1): 4, 225: 4, 34: 4, 130: 4, 152: 8, 153: 8}
    assert (collector.flows[0][4], collector.flows[0].ip(130)) == (6, "127.0.0.1")


def test_fastnetmon_gets_only_fixed_lengths(rig):
    weir, collector = awkward_session(rig, "fastnetmon", "udp")
    rig.finish(weir)
    assert not [field for _, _, layout in collector.sessions[0].announced for field in layout if field[1] == VARIABLE]


def test_logstash_gets_templates_again_over_tcp(rig):
    collector = rig.collector("tcp")
    weir = rig.mediate(collector, output={"profile": "logstash", "max_message": 100})
    rig.exporter().send(TABLE, alternating(1100))
    wait_for(lambda: len(collector.flows) == 1100)
    rig.finish(weir)
    assert [id for _, id, _ in collector.sessions[0].announced].count(256) > 1


@pytest.mark.parametrize("output, message", [
    ({"profile": "go-ipfix", "format": "netflow9"}, "does not go with 'format: netflow9'"),
    ({"profile": "logstash", "format": "json", "collectors": "kafka://192.0.2.200/flows"}, "'format: json'"),
    ({"profile": "nfcapd", "collectors": "kafka://192.0.2.200/flows"}, "is a topic"),
    ({"profile": "nfdump"}, "nfcapd")])
def test_check_refuses(rig, output, message):
    result = checked(rig, **output)
    assert result.returncode and message in result.stderr


@pytest.mark.parametrize("profile", ["standard", *PROFILES])
def test_check_warns_where_the_collector_cannot_tell_exporters_apart(rig, profile):
    result = checked(rig, profile=profile)
    assert result.returncode == 0 and ("set 'source'" in result.stderr) == (profile in IN_OPTIONS)
    assert checked(rig, profile=profile, source="transparent").stderr == ""
    assert ("domains: keep" in checked(rig, profile=profile, domains="keep").stderr) == (
        profile in ("nfacctd", "logstash", "go-ipfix"))
