"""Whose flows they are: behind a second weir, under `trust_origin`, and in the stamps of an output."""
import json
import time

import pytest

from billing import billed
from kafka import QUICK_GROUP, Cluster
from live import Live
from rig import run_weir, wait_for
from trial import PAN_KEY, try_routes
from wire import NOW, Template, encode, ipfix, unique_id, v9

FLOWS, RATE = Template(256, "148/8 1/4"), Template(300, "34/4", scope="1/4")
ORIGIN = Template(400, "403/4 405/4", scope="149/4")
A, B = "127.0.0.2", "127.0.0.3"


def send_two_routers(rig, domains=(0, 0)):
    """A states a rate of 1000 for its whole system, and B states none."""
    rig.exporter(A).send(v9(RATE.v9(), RATE.data((0, 1000)), FLOWS.v9(), FLOWS.data((1, 100)), domain=domains[0]))
    rig.exporter(B).send(v9(FLOWS.v9(), FLOWS.data((2, 100)), domain=domains[1]))


def through_chain(rig, collector, scheme="tcp", edge={}, domains=(0, 0), **core):
    second = rig.annex()
    last = second.mediate(collector, scheme, **core)
    first = rig.mediate(f"{scheme}://127.0.0.1:{second.port}", output=edge)
    send_two_routers(rig, domains)
    first.stop()
    last.stop()
    return collector.stop()


def flows_of(collector):
    return sorted(collector.flows, key=lambda flow: flow[148])


def bills_of(collector):
    return [bill for _, bill in sorted(zip(collector.values(148), billed(collector.records)))]


def origins_of(collector):
    named = {record.domain: (record.ip(403), record[405]) for record in collector.records if record.is_origin}
    return [named[flow.domain] for flow in flows_of(collector)]


@pytest.mark.parametrize("steps", [[],
                                   [{"scale": True}],
                                   [{"aggregate": {"by": "flowId"}}]],
                         ids=["none", "scale", "sum"])
@pytest.mark.parametrize("scheme, edge, domains", [
    ("tcp", {}, (0, 0)), ("udp", {"format": "netflow9"}, (0, 0)), ("tcp", {"domains": "keep"}, (0, 0)),
    ("tcp", {"domains": "keep"}, (1, 2))], ids=["ipfix", "v9", "one kept domain", "two kept domains"])
def test_second_weir_keeps_the_rates_of_two_routers_apart(rig, steps, scheme, edge, domains):
    collector = through_chain(rig, rig.collector("tcp"), scheme, edge, domains, route={"steps": steps})
    assert bills_of(collector) == [100_000, 100]


def test_file_keeps_the_rates_of_two_routers_apart(rig):
    (folder := rig.folder / "archive").mkdir()
    weir = rig.mediate(f"file://{folder}")
    send_two_routers(rig)
    weir.stop()
    printed = run_weir("dump", next(folder.iterdir())).stdout
    assert {line["flowId"]: line["_rate"] for line in map(json.loads, printed.splitlines()) if "flowId" in line} == {
        1: 1000, 2: 1}


def test_topic_keeps_the_rate_and_the_origin_behind_a_chain(rig):
    cluster, collector, middle = Cluster(rig), rig.collector("tcp"), rig.annex()
    writer = middle.mediate(cluster, "tcp")
    edge = rig.mediate(f"tcp://127.0.0.1:{middle.port}")
    send_two_routers(rig)
    edge.stop()
    writer.stop()
    rig.mediate(collector, listener={"url": cluster.url, "kafka": QUICK_GROUP}, route={"steps": [{"scale": True}]},
                output={"stamp_exporter": True})
    assert sorted((flow.ip(130), flow[1]) for flow in collector.wait(2)) == [(A, 100_000), (B, 100)]


def test_json_keeps_each_rate_through_the_disk_queue(rig):
    cluster = Cluster(rig)
    live = Live(rig, "kafka://127.0.0.1:1/flows", state_dir="state", shutdown_timeout="0s",
                output={"format": "json", "queue": {"disk": "10MB"}})
    send_two_routers(rig)
    live.wait_received(2)
    live.weir.stop()
    live.output["collectors"] = cluster.url
    live.start()
    live.wait_sent(2)
    lines = [json.loads(message.value) for message in cluster.messages()]
    flows = sorted(list(line.values())[-3:] for line in lines if line["_kind"] == "flow")
    assert flows == [[1, 2, 100], [1000, 1, 100]]


@pytest.mark.parametrize("trust", [False, True])
def test_origin_is_passed_on_but_decides_only_under_trust(rig, trust):
    collector = through_chain(
        rig, rig.collector("tcp"), listener={
            "trust_origin": trust}, domains=(
            7, 8), output={
                "stamp_exporter": True}, route={
                    "match": f"exporter in [{A}, {B}] and domain in [7, 8]" if trust else "exporter == 127.0.0.1"})
    ids = [unique_id(A, 7), unique_id(B, 8)]
    assert [flow.ip(130) for flow in flows_of(collector)] == [A, B] and origins_of(collector) == [(A, 7), (B, 8)]
    assert {record.ip(403) for record in collector.records if record.is_origin} == {A, B}
    assert [flow.domain for flow in flows_of(collector)] == (
        ids if trust else [unique_id("127.0.0.1", id) for id in ids])
    assert all(record[149] == record.domain for record in collector.records if 149 in record)


@pytest.mark.own_network
@pytest.mark.parametrize("trust, senders", [(False, {"127.0.0.1"}), (True, {A, B})])
def test_source_address_follows_the_origin_only_under_trust(rig, trust, senders):
    collector = through_chain(rig, rig.collector(), listener={"trust_origin": trust}, output={"source": "transparent"})
    assert {address for address, _ in collector.senders} == senders


@pytest.mark.parametrize("trust", [False, True])
def test_anonymisation_hides_a_named_origin_too(rig, trust):
    step = {"anonymize": {"fields": "exporter", "method": "crypto-pan", "key_file": rig.file("pan.key", PAN_KEY)}}
    collector = through_chain(rig, rig.collector("tcp"), listener={"trust_origin": trust}, route={"steps": [step]},
                              output={"stamp_exporter": True})
    assert len({flow.ip(130) for flow in flows_of(collector)}) == 2 and bills_of(collector) == [100_000, 100]
    assert not [message for message in collector.messages if encode(A, 4) in message or encode(B, 4) in message]
    assert all(record[149] == record.domain for record in collector.records if 149 in record)


def test_origin_whose_fields_a_route_removes_is_not_passed_on(rig):
    step = {"remove": ["originalExporterIPv4Address", "exporterIPv4Address"]}
    collector = through_chain(rig, rig.collector("tcp"), route={"steps": [step]}, output={"stamp_exporter": True})
    assert not [message for message in collector.messages if encode(A, 4) in message or encode(B, 4) in message]
    assert bills_of(collector) == [100_000, 100]


def named(address, *sets, **header):
    return ipfix(ORIGIN.ipfix(), ORIGIN.data((0, address, 5)), FLOWS.ipfix(), *sets, **header)


def test_reload_and_restart_keep_the_named_origin(rig):
    collector = rig.collector("tcp")
    live = Live(rig, collector, state_dir="state")
    exporter = rig.exporter().send(named("192.0.2.7", FLOWS.data((1, 1))))
    collector.wait(1)
    live.listener["trust_origin"] = True
    live.reload()
    exporter.send(ipfix(FLOWS.data((2, 1)), sequence=2))
    live.weir.stop()
    live.start()
    exporter.send(ipfix(FLOWS.data((3, 1)), sequence=3))
    assert [flow.domain for flow in collector.wait(3)] == [unique_id("127.0.0.1", 0)] + [unique_id("192.0.2.7", 5)] * 2


def test_origin_that_comes_after_the_first_flows_holds_from_then_on(rig):
    collector = rig.collector("tcp")
    rig.mediate(collector, listener={"trust_origin": True}, route={"match": "exporter == 192.0.2.7"})
    rig.exporter().send(ipfix(FLOWS.ipfix(), FLOWS.data((1, 1))), named("192.0.2.7", FLOWS.data((2, 1)), sequence=1))
    assert collector.wait(1)[0][148] == 2


@pytest.mark.parametrize("scope, addresses, trusted, passed_on", [
    ("149/4", ["192.0.2.7"], "192.0.2.7", "192.0.2.7"), ("144/4", ["192.0.2.7"], "192.0.2.7", "127.0.0.1"),
    ("149/4", ["0.0.0.0"], "127.0.0.1", "127.0.0.1"), ("149/4", ["192.0.2.7", "192.0.2.8"], "127.0.0.1", "127.0.0.1")])
def test_options_of_a_relay_name_the_exporter(rig, scope, addresses, trusted, passed_on):
    options = Template(300, "130/4", scope=scope)
    for trust, expected in (True, trusted), (False, passed_on):
        collector = rig.collector("tcp")
        weir = rig.mediate(collector, listener={"trust_origin": trust}, output={"stamp_exporter": True})
        rig.exporter().send(ipfix(options.ipfix(), options.data(*((0, each) for each in addresses)), FLOWS.ipfix(),
                                  FLOWS.data((1, 1))))
        rig.finish(weir)
        assert [flow.ip(130) for flow in flows_of(collector)] == [expected] == [
            address for address, _ in origins_of(collector)]


@pytest.mark.parametrize("host, fields, given, stamped", [
    ("127.0.0.1", "130/4", ["0.0.0.0"], {130: "127.0.0.1"}),
    ("127.0.0.1", "130/4 131/16", ["0.0.0.0", "::"], {130: "127.0.0.1", 131: "::"}),
    ("127.0.0.1", "130/4 131/16", ["0.0.0.0", "2001:db8::7"], {130: "0.0.0.0", 131: "2001:db8::7"}),
    ("127.0.0.1", "130/4", ["192.0.2.7"], {130: "192.0.2.7"}),
    ("127.0.0.1", "131/16", ["::"], {131: "::", 130: "127.0.0.1"}),
    ("::1", "130/4", ["0.0.0.0"], {130: "0.0.0.0", 131: "::1"})])
def test_stamp_replaces_zeros_and_keeps_a_real_address(rig, host, fields, given, stamped):
    collector, template = rig.collector("tcp"), Template(256, fields)
    rig.mediate(collector, host=host, output={"stamp_exporter": True})
    rig.exporter().send(ipfix(template.ipfix(), template.data(given)))
    flow = collector.wait(1)[0]
    assert [(element, flow.ip(element)) for element in flow.elements] == list(stamped.items())


def test_stamp_time_dates_an_event_however_long_it_is_queued(rig):
    collector, event, timed = rig.idle_collector("tcp"), Template(
        256, "148/8 8/4 225/4 230/1"), Template(257, "148/8 151/4")
    live = Live(rig, collector, output={"stamp_time": True, "queue": {"disk": "10MB"}}, state_dir="state")
    rig.exporter().send(
        ipfix(
            event.ipfix(), timed.ipfix(), event.data(
                (1, "10.0.0.1", "192.0.2.1", 1)), timed.data(
                (2, NOW - 5))))
    live.wait_received(2)
    live.weir.stop()
    live.start()
    first, second = collector.start().wait(2)
    assert (first[323], first.header["time"] > NOW + 60, second.elements) == (NOW * 1000, True, [148, 151])


def test_stamp_time_dates_an_aggregate_of_flows_without_times(rig):
    trial = try_routes(rig, [{"steps": [{"aggregate": {"by": "flowId"}}], "to": "out"}], ipfix(
        FLOWS.ipfix(), FLOWS.data((1, 1))), outputs={"out": {"collectors": "udp://192.0.2.200", "stamp_time": True}})
    assert trial.values("observationTimeMilliseconds") == [NOW * 1000]


def test_netflow9_dates_a_flow_that_has_uptimes_without_a_boot_time(rig):
    second, template, now = rig.annex(), Template(256, "148/8 22/4 21/4"), int(time.time())
    reader = second.weir("dump", f"udp://127.0.0.1:{second.port}")
    rig.mediate(f"udp://127.0.0.1:{second.port}", output={"format": "netflow9"})
    rig.exporter().send(ipfix(template.ipfix(), template.data((1, 2**32 - 1000, 6000)), time=now - 20))
    flow, = wait_for(lambda: [line for line in reader.printed() if line["_kind"] == "flow"])
    assert (flow["flowStartMilliseconds"], flow["flowEndMilliseconds"]) == ((now - 27) * 1000, (now - 20) * 1000)
