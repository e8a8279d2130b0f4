"""Routes and steps in the running daemon. The expression language has its own unit tests."""
from rig import free_port
from wire import Template, ipfix

FLOWS = Template(256, "1/4 8/4 4/1 11/2 82/v 48/1 8/4")
RATE = Template(257, "34/4 82/v", scope="10/4")
ROWS = [(1, "10.0.0.1", 6, 443, b"eth0", 1, "172.16.0.1"), (2, "10.0.0.2", 17, 53, b"eth1", 1, "172.16.0.2"),
        (3, "192.0.2.3", 6, 22, b"lo", 1, "172.16.0.3")]
MESSAGE = ipfix(FLOWS.ipfix(), RATE.ipfix(), RATE.data((1, 100, b"eth0")), FLOWS.data(*ROWS))


def route(rig, *routes, outputs="a"):
    collectors = {name: rig.collector() for name in outputs}
    weir = rig.configured({"listeners": {"in": {"url": f"udp://127.0.0.1:{rig.port}"}}, "routes": routes,
                           "outputs": {name: {"collectors": each.url} for name, each in collectors.items()}})
    rig.exporter().send(MESSAGE)
    return rig.finish(weir), *collectors.values()


def test_options_pass_a_filter(rig):
    totals, a = route(rig, {"name": "web", "match": "proto == tcp and dst_port in [80, 443]", "to": "a"})
    assert a.values(1) == [1] and [record[34] for record in a.options] == [100]
    assert (totals["route web"]["passed flows"], totals["listener in"]["unrouted flows"]) == (1, 2)


def test_first_route_decides_the_steps_and_no_output_gets_a_record_twice(rig):
    _, a, b = route(rig, {"match": "proto == udp", "steps": [{"keep": "bytes"}], "to": "a"}, {"to": ["a", "b"]},
                    outputs="ab")
    assert sorted((flow[1], len(flow.fields)) for flow in a.flows) == [(1, 7), (2, 2), (3, 7)]
    assert [len(flow.fields) for flow in b.flows] == [7] * 3 and len(a.options) == len(b.options) == 1


def test_drop_hides_from_later_routes_only(rig):
    totals, a, b = route(rig, {"to": "a"}, {"name": "hide", "match": "src_ip in 10.0.0.0/8", "drop": True}, {"to": "b"},
                         outputs="ab")
    assert (a.values(1), b.values(1), len(b.options)) == ([1, 2, 3], [3], 1)
    assert totals["route hide"]["hidden flows"] == 2 and "unrouted flows" not in totals["listener in"]


def test_drop_of_a_whole_sender_hides_its_options_too(rig):
    _, a = route(rig, {"match": "exporter == 127.0.0.1 or proto == 1", "drop": True}, {"to": "a"})
    assert not a.messages


def test_keep_spares_the_sampler_and_leaves_options_alone(rig):
    _, a = route(rig, {"steps": [{"keep": ["src_ip", "OCTETDELTACOUNT"]}], "to": "a"})
    assert [(flow.elements, flow.fields[3][1][3]) for flow in a.flows] == [([1, 8, 48, 8], n) for n in (1, 2, 3)]
    assert a.options[0].elements == [10, 34, 82]


def test_remove_takes_every_occurrence_and_applies_to_options(rig):
    _, a = route(rig, {"steps": [{"remove": ["src_ip", "interfaceName", "in_if"]}], "to": "a"})
    assert [(flow.elements, flow[11]) for flow in a.flows] == [([1, 4, 11, 48], port) for port in (443, 53, 22)]
    assert [(record.elements, record.scope_count, record[34]) for record in a.options] == [([144, 34], 1, 100)]


def test_set_overwrites_widens_and_adds_in_the_order_written(rig):
    _, a = route(rig, {"match": "bytes == 1", "to": "a", "steps": [
        {"set": {"bytes": 2**40, "src_ip": "0.0.0.0", "interfaceName": "wan", "vlan": 7, "proto": "udp",
                 "9/1": "0xbeef", "sourceMacAddress": "00:00:5e:00:53:01", "next_hop": "2001:db8::1", "tcp_flags": 1}},
        {"remove": "tcp_flags"}]})
    assert a.flows[0].fields == [
        (1, (2**40).to_bytes(8, "big")), (8, bytes(4)), (4, b"\x11"), (11, b"\x01\xbb"), (82, b"wan"), (48, b"\x01"),
        (8, bytes(4)), (58, b"\0\x07"), ((9, 1), b"\xbe\xef"), (56, bytes.fromhex("00005e005301")),
        (62, bytes.fromhex("20010db8" + "00" * 11 + "01"))]
    assert a.options[0].raw(82) == b"eth0"


def test_record_without_any_field_left_is_counted(rig):
    totals, a = route(rig, {"steps": [{"keep": "vlan"}, {"remove": "samplerId"}], "to": "a"})
    assert not a.flows and totals["output a"]["dropped flows/no_fields"] == 3


def test_prefix_file_is_found_beside_the_configuration(rig):
    rig.file("nets.txt", "# customers\r\n192.0.2.0/24  # one\r\n\r\n2001:db8::/32\r\n10.0.0.2")
    _, a = route(rig, {"match": 'ip in file("nets.txt")', "to": "a"})
    assert a.values(1) == [2, 3]


def test_from_chooses_listeners(rig):
    collector, other = rig.collector(), free_port()
    weir = rig.configured({
        "listeners": {"one": {"url": f"udp://127.0.0.1:{rig.port}"}, "two": {"url": f"udp://127.0.0.1:{other}"}},
        "outputs": {"out": {"collectors": collector.url}}, "routes": [{"from": "two", "to": "out"}]})
    rig.exporter().send(MESSAGE)
    rig.exporter(port=other).send(ipfix(FLOWS.ipfix(), FLOWS.data(ROWS[1])))
    assert rig.finish(weir)["listener one"]["unrouted flows"] == 3
    assert collector.values(1) == [2] and not collector.options


def test_flags_give_every_collector_a_copy(rig):
    a, b = rig.collector(), rig.collector("tcp")
    weir = rig.weir("run", "--listen", f"udp://127.0.0.1:{rig.port}", "--to", a.url, "--to", b.url, "--match",
                    'interfaceName like "eth*"')
    rig.exporter().send(MESSAGE)
    rig.finish(weir)
    assert a.values(1) == b.values(1) == [1, 2]


def test_set_rate_holds_in_options_too(rig):
    collector = rig.collector()
    weir = rig.mediate(collector, route={"steps": [{"set": {"samplingInterval": 1000}}]})
    psamp = Template(258, "305/2 306/1", scope="302/4")
    rig.exporter().send(MESSAGE, ipfix(psamp.ipfix(), psamp.data((1, 2, 98))))
    rig.finish(weir)
    assert collector.values(34) == [1000] * 3
    assert (collector.options[0][34], collector.options[1][305], collector.options[1][306]) == (1000, 1, 999)
