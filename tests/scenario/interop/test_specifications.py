"""The worked examples of RFC 7011 appendix A and of the NetFlow v9 draft, and the drafts' own features."""
import pytest

from wire import NOW, V9_PEN, Template, a_set, ipfix, v9

FLOWS = [("192.0.2.12", "192.0.2.254", "192.0.2.1", 5009, 5344385),
         ("192.0.2.27", "192.0.2.23", "192.0.2.2", 748, 388934),
         ("192.0.2.56", "192.0.2.65", "192.0.2.3", 5, 6534)]
LINE_CARDS = [(1, 345, 10201), (2, 690, 20402)]


def hexes(*parts):
    return bytes.fromhex(" ".join(parts))


def through(rig, *messages, scheme="udp"):
    collector = rig.collector("tcp")
    weir = rig.mediate(collector, scheme, output={"domains": "keep"})
    rig.exporter().send(*messages)
    assert not any("rejected" in name or "undecoded" in name for name in rig.finish(weir)["listener in"])
    return collector


def flow_rows(collector, third=15):
    return [(flow.ip(8), flow.ip(12), flow.ip(third), flow[2], flow[1]) for flow in collector.flows]


def option_rows(collector):
    return [tuple(record[element] for element in record.elements) for record in collector.options]


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_rfc_7011_a1_whole_message(rig, scheme):
    message = hexes("000a 0098 6553f100 00000000 00000007",
                    "0002 001c 0100 0005 0008 0004 000c 0004 000f 0004 0002 0004 0001 0004",
                    "0100 0040 c000020c c00002fe c0000201 00001391 00518c81",
                    "c000021b c0000217 c0000202 000002ec 0005ef46 c0000238 c0000241 c0000203 00000005 00001986",
                    "0003 0018 0102 0003 0001 008d 0004 0029 0002 002a 0002 0000",
                    "0102 0014 00000001 0159 27d9 00000002 02b2 4fb2")
    collector = through(rig, message, scheme=scheme)
    assert len(message) == 152
    assert flow_rows(collector) == FLOWS and option_rows(collector) == LINE_CARDS
    assert [(record.domain, record.template) for record in collector.records] == [(7, 256)] * 3 + [(7, 258)] * 2
    assert (collector.options[0].elements, collector.options[0].scope_count) == ([141, 41, 42], 1)


def test_rfc_7011_a22_enterprise_element(rig):
    template = hexes("0002 0020 0101 0005 0008 0004 000c 0004 800f 0004 00007ed9 0002 0004 0001 0004")
    collector = through(rig, ipfix(template, Template(257, "8/4 12/4 15/4 2/4 1/4").data(*FLOWS)))
    assert flow_rows(collector, third=(32473, 15)) == FLOWS


def test_rfc_7011_a42_enterprise_option(rig):
    template = hexes("0003 001c 0103 0003 0001 008d 0004 0029 0002 802a 0004 00007ed9 0000")
    collector = through(rig, ipfix(template, Template(259, "141/4 41/2 42/4").data(*LINE_CARDS)))
    assert option_rows(collector) == LINE_CARDS and collector.options[0].elements == [141, 41, (32473, 42)]


def test_rfc_7011_a43_a44_enterprise_scope(rig):
    collector = through(rig, ipfix(hexes("0003 001c 0104 0003 0001 807b 0004 00007ed9 0029 0002 002a 0002 0000",
                                         "0104 0014 00000001 0159 27d9 00000002 02b2 4fb2")))
    assert option_rows(collector) == LINE_CARDS
    assert (collector.options[0].elements, collector.options[0].scope_count) == ([(32473, 123), 41, 42], 1)


def test_rfc_7011_a5_variable_length(rig):
    body = b"\x05short" + b"\xff\x03\xe8" + b"x" * 1000 + b"\xff\x00\x02ab"
    collector = through(rig, ipfix(Template(256, "82/v").ipfix(), a_set(256, body)))
    assert [flow.raw(82) for flow in collector.flows] == [b"short", b"x" * 1000, b"ab"]


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_v9_draft_example(rig, scheme):
    """The draft's last set claims 14 bytes and draws 26; this is it with its true length."""
    flows = [("198.168.1.12", "10.5.12.254", "192.168.1.1", 5009, 5344385),
             ("192.168.1.27", "10.5.12.23", "192.168.1.1", 748, 388934),
             ("192.168.1.56", "10.5.12.65", "192.168.1.1", 5, 6534)]
    collector = through(rig, v9(hexes("0000 001c 0100 0005 0008 0004 000c 0004 000f 0004 0002 0004 0001 0004"),
                                Template(256, "8/4 12/4 15/4 2/4 1/4").data(*flows),
                                hexes("0001 0018 0101 0004 0008 0003 0002 0029 0004 002a 0004 0000",
                                      "0101 001a 0001 00000159 000027d9 0002 000002b2 00004fb2 0000"), count=7),
                        scheme=scheme)
    assert flow_rows(collector) == flows and option_rows(collector) == LINE_CARDS
    assert (collector.options[0].elements, collector.options[0].scope_count) == ([141, 41, 42], 1)


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_v9_template_applies_to_its_whole_packet(rig, scheme):
    old, new = Template(256, "7/2 11/2"), Template(256, "1/4")
    collector = through(rig, v9(old.v9()), v9(new.data((77,)), new.v9(), sequence=1), scheme=scheme)
    assert [flow.fields for flow in collector.flows] == [[(1, bytes([0, 0, 0, 77]))]]


def test_v9_variable_length_and_times_behind_it(rig):
    template = Template(256, "82/v 22/4 83/v 1/4")
    collector = through(rig, v9(template.v9(), template.data((b"eth0", 99_000, b"y" * 300, 5), (b"", 100_000, b"", 6))))
    assert [(flow.raw(82), flow[152], flow.raw(83), flow[1]) for flow in collector.flows] == [
        (b"eth0", NOW * 1000 - 1000, b"y" * 300, 5), (b"", NOW * 1000, b"", 6)]


def test_v9_ipv6_under_ipv4_types(rig):
    template = Template(256, "8/16 12/16 15/16 18/16 9/1")
    addresses = [f"2001:db8::{n}" for n in range(1, 5)]
    flow = through(rig, v9(template.v9(), template.data((*addresses, 64)))).flows[0]
    assert flow.elements == [27, 28, 62, 63, 29]
    assert [flow.ip(element) for element in flow.elements[:4]] == addresses


def test_v9_high_types_and_every_scope(rig):
    flows = Template(256, "40001/4 32767/1")
    scoped = [Template(260 + scope, "34/4", scope=f"{scope}/4") for scope in range(1, 6)]
    collector = through(rig, v9(flows.v9(), flows.data((1, 2)), *(each.v9() + each.data((256, 10)) for each in scoped),
                                a_set(1, hexes("012c 0000 0004 0022 0004 0000")), a_set(300, hexes("0000000a"))))
    assert collector.flows[0].elements == [(V9_PEN, 40001 - 32768), 32767]
    assert [record.elements for record in collector.options] == [[scope, 34] for scope in (144, 10, 141, 143, 145, 144)]


def test_v9_over_a_stream_in_any_pieces_and_without_a_close(rig):
    collector = rig.collector()
    rig.mediate(collector, "tcp")
    template = Template(256, "1/4")
    stream = v9(template.v9(), template.data((1,), (2,)), count=99) + v9(template.data((3,)), sequence=1, count=0)
    rig.exporter().send(*(stream[at:at + 1] for at in range(len(stream))))
    assert [flow[1] for flow in collector.wait(3)] == [1, 2, 3]
