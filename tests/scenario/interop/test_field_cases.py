"""Faults that users of other flow tools have met."""
import socket
import ssl
import threading
import time

import pytest

from rig import free_port, wait_for
from wire import NOW, Template, a_set, ipfix, v5, v9

PAIR = Template(256, "8/4 12/4")
KEEP = {"domains": "keep"}
T = NOW * 1000
both_domain_modes = pytest.mark.parametrize("domains", ["unique", "keep"])


@both_domain_modes
def test_two_exporters_give_one_id_two_layouts(rig, domains):
    collector = rig.collector()
    weir = rig.mediate(collector, output={"domains": domains})
    one, two = Template(256, "8/4 12/4 1/4"), Template(256, "1/4 12/4 8/4")
    first = rig.exporter("127.0.0.2").send(ipfix(one.ipfix()))
    second = rig.exporter("127.0.0.3").send(ipfix(two.ipfix()))
    for n in range(3):
        first.send(ipfix(one.data(("10.0.0.1", "10.0.0.2", n))))
        second.send(ipfix(two.data((10 + n, "10.0.0.4", "10.0.0.3"))))
    rig.finish(weir)
    assert sorted((flow[1], flow.ip(8), flow.ip(12)) for flow in collector.flows) == [
        (n, "10.0.0.1", "10.0.0.2") for n in range(3)] + [(10 + n, "10.0.0.3", "10.0.0.4") for n in range(3)]
    assert len({(flow.domain, flow.template) for flow in collector.flows}) == 2


@both_domain_modes
def test_two_ports_of_one_address_are_two_sessions(rig, domains):
    collector = rig.collector()
    weir = rig.mediate(collector, output={"domains": domains})
    ports = Template(256, "7/2 11/2 1/4")
    first, second = rig.exporter().send(ipfix(PAIR.ipfix())), rig.exporter().send(ipfix(ports.ipfix()))
    for n in range(3):
        first.send(ipfix(PAIR.data((n, 9))))
        second.send(ipfix(ports.data((n, 80, 7))))
    rig.finish(weir)
    assert [(flow[8], flow[12]) for flow in collector.flows if 8 in flow] == [(n, 9) for n in range(3)]
    assert [(flow[7], flow[11], flow[1]) for flow in collector.flows if 7 in flow] == [(n, 80, 7) for n in range(3)]
    assert len({(flow.domain, flow.template) for flow in collector.flows}) == 2 and len(collector.sessions) == 1


@pytest.mark.parametrize("noticed", [False, True])
def test_restarted_udp_collector_gets_templates_without_the_exporter(rig, noticed):
    before = rig.collector()
    weir = rig.mediate(before, output={"template_refresh": {"interval": "2s"}})
    exporter = rig.exporter().send(ipfix(PAIR.ipfix(), PAIR.data((1, 1))))
    before.wait(1)
    before.stop()
    if noticed:
        exporter.send(ipfix(PAIR.data((2, 2))))
        weir.wait_log("connection refused")
    after = rig.collector(port=before.port, joined_late=True)
    wait_for(lambda: any(id == 256 for session in after.sessions for _, id, _ in session.announced), "the template")
    exporter.send(ipfix(PAIR.data((3, 3))))
    after.wait(1 + noticed)
    assert after.values(8) == [2, 3][not noticed:] and after.senders == before.senders


@pytest.mark.parametrize("route, sequences", [({}, [0, 3, 6]), ({"match": "dst_ip != 0.0.0.2"}, [0, 2, 4])])
def test_sequence_numbers_count_the_data_records_sent_before(rig, route, sequences):
    collector = rig.collector()
    rig.mediate(collector, output={**KEEP, "template_refresh": {"messages": 1}}, route=route)
    exporter = rig.exporter().send(ipfix(PAIR.ipfix()))
    for n in range(3):
        exporter.send(ipfix(PAIR.data((n, 1), (n, 2), (n, 3)), sequence=3 * n))
        collector.wait(sequences[1] * (n + 1))
    assert sorted({flow.header["sequence"] for flow in collector.flows}) == sequences
    assert len(collector.sessions[0].announced) == 4  # the first goes twice


def test_v9_options_become_valid_ipfix_and_count_in_the_sequence(rig):
    collector = rig.collector()
    rig.mediate(collector, output=KEEP)
    applications = Template(257, "95/4 96/24 94/55", scope="1/4")
    exporter = rig.exporter().send(v9(applications.v9(), PAIR.v9(),
                                      applications.data(*[(1, n, b"name", b"text") for n in range(3)])),
                                   v9(PAIR.data((1, 1), (2, 2)), sequence=1))
    collector.wait(2)
    exporter.send(v9(PAIR.data((3, 3)), sequence=2))
    assert collector.wait(3)[2].header["sequence"] == 5
    assert [(record.scope_count, record.elements, record[95]) for record in collector.options] == [
        (1, [144, 95, 96, 94], n) for n in range(3)]


@pytest.mark.parametrize("uptime, first, last, start, end", [
    (1000, 4294966296, 500, T - 2000, T - 500),
    (66892000, 66888064, 66892160, T - 3936, T + 160),
    (2_500_000_000, 0, 2_499_999_000, T - 2_500_000_000, T - 1000)], ids=["across the wrap", "slightly ahead", "old"])
def test_v9_uptimes_become_absolute(rig, uptime, first, last, start, end):
    collector = rig.collector()
    rig.mediate(collector)
    template = Template(256, "22/4 21/4 8/4")
    rig.exporter().send(v9(template.v9(), template.data((first, last, 1)), uptime=uptime))
    flow = collector.wait(1)[0]
    assert (flow.elements, flow[152], flow[153]) == ([152, 153, 8], start, end)


def test_ipfix_uptimes_use_each_exporters_boot_time_for_a_late_collector_too(rig):
    early, late = rig.collector(), rig.idle_collector("tcp")
    rig.configured({"listeners": {"in": {"url": f"udp://127.0.0.1:{rig.port}"}},
                    "outputs": {"early": {"collectors": early.url}, "late": {"collectors": late.url, "retry": "50ms"}},
                    "routes": [{"to": ["early", "late"]}]})
    boots, flows = {2: T - 60_000, 3: T - 30 * 86_400_000}, Template(256, "22/4 21/4 8/4")
    options = Template(257, "160/8", scope="149/4")
    for host, boot in boots.items():
        rig.exporter(f"127.0.0.{host}").send(ipfix(options.ipfix(), flows.ipfix(), options.data((0, boot))),
                                             ipfix(flows.data((5000, 7000, host)), sequence=1))
    early.wait(2)
    for collector in early, late.start():
        assert {flow[8]: (flow[152], flow[153]) for flow in collector.wait(2)} == {
            host: (boot + 5000, boot + 7000) for host, boot in boots.items()}
        assert [record[149] for record in collector.options] == [flow.domain for flow in collector.flows]


def test_v5_sampling_rate_is_stated_and_counters_are_not_scaled(rig):
    collector = rig.collector()
    rig.mediate(collector)
    rig.exporter().send(v5((1500, 99_000, 99_900), sampling=0x4064, nanoseconds=250_000_000, engine=0x0102))
    flow = collector.wait(1)[0]
    assert [(record[149], record[34]) for record in collector.options] == [(flow.domain, 100)]
    assert {element: flow[element] for element in flow.elements} == {
        8: 0x0a000001, 12: 0x0a000002, 15: 0x0a0000fe, 10: 3, 14: 4, 2: 2, 1: 1500, 152: T - 750, 153: T + 150,
        7: 1234, 11: 80, 6: 0x12, 4: 6, 5: 8, 16: 64500, 17: 64501, 9: 24, 13: 16, 38: 1, 39: 2, 34: 100, 35: 1}


def test_a_hundred_short_connections_give_a_hundred_records(rig):
    collector = rig.collector("tcp")
    weir = rig.mediate(collector, "tcp")
    for n in range(100):
        rig.exporter().send(ipfix(PAIR.ipfix()) + ipfix(PAIR.data((n, 0)))).close()
    rig.finish(weir)
    assert sorted(collector.values(8)) == list(range(100))


def test_collector_that_accepts_and_closes_is_tried_ever_less_often(rig):
    port, attempts = free_port(), []
    server = rig.add(socket.create_server(("127.0.0.1", port)))

    def slam():
        while len(attempts) < 5:
            server.accept()[0].close()
            attempts.append(time.monotonic())
    threading.Thread(target=slam, daemon=True).start()
    weir = rig.mediate(f"tcp://127.0.0.1:{port}", output={"retry": {"first": "100ms"}}, shutdown_timeout="0s")
    exporter, sent = rig.exporter().send(ipfix(PAIR.ipfix())), []
    wait_for(lambda: sent.append(exporter.send(ipfix(PAIR.data(*[(1, 1)] * 10)))) or len(attempts) == 5)
    server.close()
    totals = weir.stop()["output out"]
    assert attempts[4] - attempts[3] >= 0.75 and attempts[4] - attempts[0] >= 1.45
    assert totals["dropped flows/shutdown"] == totals["accepted flows"] == 10 * len(sent)
    assert weir.log.count("-> down") <= 3


def test_each_output_gets_only_its_exporters_records_and_templates(rig):
    a, b = rig.collector(), rig.collector()
    weir = rig.configured({
        "listeners": {"in": {"url": f"udp://127.0.0.1:{rig.port}"}},
        "outputs": {"a": {"collectors": a.url, **KEEP}, "b": {"collectors": b.url, **KEEP}},
        "routes": [{"match": "exporter == 127.0.0.2", "to": "a"}, {"match": "exporter == 127.0.0.3", "to": "b"}]})
    for host in 2, 4, 3, 5:
        flows, options = Template(300 + host, "1/4"), Template(400 + host, "34/4", scope="144/4")
        rig.exporter(f"127.0.0.{host}").send(ipfix(flows.ipfix(), options.ipfix(), options.data((0, host)),
                                                   flows.data((host,))))
    assert rig.finish(weir)["listener in"]["unrouted flows"] == 2
    for collector, host in (a, 2), (b, 3):
        assert collector.values(1) == [record[34] for record in collector.options] == [host]
        assert {id for _, id, _ in collector.sessions[0].announced} == {300 + host, 400 + host}


def test_zero_length_fields_pass_and_zero_length_records_do_not(rig):
    collector = rig.collector()
    weir = rig.mediate(collector)
    sparse = Template(256, "1/4 150/0 151/0 8/4")
    rig.exporter("127.0.0.2").send(ipfix(sparse.ipfix(), sparse.data((5, b"", b"", 6))),
                                   ipfix(Template(257, "150/0").ipfix(), a_set(257, b"abcd"), sequence=1))
    rig.exporter("127.0.0.3").send(ipfix(PAIR.ipfix(), PAIR.data((7, 8))))
    totals = rig.finish(weir)["listener in"]
    assert sorted(collector.values(8)) == [6, 7] and [flow[1] for flow in collector.flows if 1 in flow] == [5]
    assert totals["rejected templates/invalid"] == totals["undecoded sets/invalid_template"] == 1


def test_tls_13_exporter_that_never_reads_loses_nothing(rig, ca):
    collector = rig.collector("tcp")
    rig.mediate(collector, "tls", listener={"tls": "site", "allow_names": "any"}, tls=ca.issue("weir").config())
    exporter = rig.exporter(context=ca.issue("r1").context(version=ssl.TLSVersion.TLSv1_3))
    exporter.send(ipfix(PAIR.ipfix()), *(ipfix(PAIR.data((n, 0)), sequence=n) for n in range(5000))).close()
    assert [flow[8] for flow in collector.wait(5000)] == list(range(5000))
