"""Domains, templates, message sizes and lists, as a collector sees them."""
import struct

import pytest

from live import Live
from peers import ipfixdump_count
from rig import free_port, wait_for
from wire import Template, a_set, encode, ipfix, unique_id

COUNTER = Template(256, "1/4")
KEEP = {"domains": "keep"}


def test_unique_domain_is_the_documented_hash_and_its_origin_comes_first(rig):
    collector = rig.collector()
    weir = rig.mediate(collector)
    rig.exporter("127.0.0.2").send(ipfix(COUNTER.ipfix(), COUNTER.data((1,)), domain=7))
    rig.finish(weir)
    origin, flow = collector.records
    assert origin.domain == flow.domain == origin[149] == unique_id("127.0.0.2", 7) and flow.template == 256
    assert (origin.ip(403), origin[405], origin.ip(130)) == ("127.0.0.2", 7, "127.0.0.2")


def test_options_that_outwait_their_exporter_still_follow_their_origin(rig):
    collector, names = rig.idle_collector("tcp"), Template(257, "82/v", scope="10/4")
    live = Live(rig, collector, "tcp")
    exporter = rig.exporter("127.0.0.2").send(ipfix(names.ipfix(), names.data((1, b"eth0")), domain=7))
    live.until(lambda status: status["outputs"][0]["queued"]["options"])
    exporter.socket.close()
    wait_for(lambda: not live.metrics()("weir_sessions"), "the session's end")
    collector.start()
    rig.finish(live.weir)
    origin, name = collector.records
    assert (origin.ip(403), origin[405], name.domain, name[10]) == ("127.0.0.2", 7, origin.domain, 1)


def test_colliding_domain_takes_the_next_id(rig):
    seen = {}
    second = next(n for n in range(10**6) if seen.setdefault(unique_id("127.0.0.1", n), n) != n)
    id = unique_id("127.0.0.1", second)
    collector = rig.collector()
    weir = rig.mediate(collector)
    rig.exporter().send(*(ipfix(COUNTER.ipfix(), COUNTER.data((1,)), domain=domain) for domain in (seen[id], second)))
    rig.finish(weir)
    assert [flow.domain for flow in collector.flows] == [id, id + 1] and f"{id} is taken" in weir.log


def test_the_first_origin_survives_a_second_weir(rig):
    collector, inner = rig.collector(), f"tcp://127.0.0.1:{free_port()}"
    second = rig.weir("run", "--listen", inner, "--to", collector.url)
    first = rig.mediate(inner)
    rig.exporter("127.0.0.2").send(ipfix(COUNTER.ipfix(), COUNTER.data((1,)), domain=7))
    first.stop()
    rig.finish(second)
    *_, origin, flow = collector.records
    assert (origin[149], origin.ip(403), origin[405]) == (flow.domain, "127.0.0.2", 7)


@pytest.mark.parametrize("output, size", [({}, 1452), ({"max_message": 200}, 200), ({"max_message": 9000}, 9000)])
def test_records_are_repacked_to_the_message_size(rig, output, size):
    collector = rig.collector()
    weir = rig.mediate(collector, "tcp", output={**KEEP, **output})
    rig.exporter().send(ipfix(COUNTER.ipfix()) + b"".join(ipfix(COUNTER.data((n,)), sequence=n) for n in range(3000)))
    rig.finish(weir)
    assert collector.values(1) == list(range(3000))
    assert max(map(len, collector.messages)) == size
    assert len(collector.messages) < 3000 * 4 / (size - 20) + 30


def test_oversize_record_goes_alone_and_one_beyond_udp_is_dropped(rig):
    collector = rig.collector()
    weir = rig.mediate(collector, "tcp", output=KEEP)
    text = Template(256, "82/v")
    rig.exporter().send(ipfix(text.ipfix(), text.data((b"a",), (b"b" * 3000,), (b"c",))),
                        ipfix(text.data((b"d" * 65512,))), ipfix(text.data((b"e",))))
    assert rig.finish(weir)["output out"]["dropped flows/too_large"] == 1
    assert [flow.raw(82) for flow in collector.flows] == [b"a", b"b" * 3000, b"c", b"e"]
    assert collector.flows[1].header["length"] == 16 + 4 + 3003 and "go alone" in weir.log


def test_templates_are_refreshed_by_time_with_options_and_without_data(rig):
    collector = rig.collector()
    rig.mediate(collector, output={**KEEP, "template_refresh": "200ms"})
    names = Template(257, "82/v", scope="10/4")
    rig.exporter().send(ipfix(COUNTER.ipfix(), names.ipfix(), names.data((1, b"old"), (2, b"eth2"), (1, b"eth1")),
                              COUNTER.data((1,))))
    wait_for(lambda: len(collector.options) >= 7, "two refreshes")
    assert [record.raw(82) for record in collector.options[3:7]] == [b"eth2", b"eth1"] * 2
    assert [id for _, id, _ in collector.sessions[0].announced].count(256) >= 3 and len(collector.flows) == 1


def test_changed_layout_gets_a_fresh_id_and_the_old_is_withdrawn_and_reused(rig):
    collector = rig.collector("tcp")
    rig.mediate(collector, "tcp", output=KEEP)
    second, third = Template(256, "1/8"), Template(256, "1/2")
    exporter = rig.exporter().send(ipfix(COUNTER.ipfix(), COUNTER.data((1,)), COUNTER.withdrawal(), second.ipfix(),
                                         second.data((2,))))
    collector.wait(2)
    wait_for(lambda: collector.sessions[0].withdrawn == [(0, 256)], "the withdrawal")
    exporter.send(ipfix(second.withdrawal(), third.ipfix(), third.data((3,))))
    assert [(flow[1], flow.template == 256) for flow in collector.wait(3)] == [(1, True), (2, False), (3, True)]
    exporter.close()
    wait_for(lambda: not collector.sessions[0].domains[0], "the closed session's templates to be withdrawn")


INNER, LEAF = Template(300, "7/2 292/v"), Template(301, "56/6 11/2")
LISTS = Template(256, "1/4 291/v 292/v 293/v 291/v")
MAC = bytes.fromhex("00005e005301")


def sub_list(template, *rows):
    return b"\x03" + struct.pack(">H", template.id) + template.records(*rows)


def basic_list(element, length, *values):
    return b"\x04" + struct.pack(">HH", element, length) + b"".join(encode(value, length) for value in values)


def send_lists(rig, **route):
    """Another exporter holds IDs 300 and 301 first, so weir must change them inside the lists."""
    collector = rig.collector("tcp")
    weir = rig.mediate(collector, output=KEEP, route=route)
    rig.exporter("127.0.0.2").send(ipfix(*(each.ipfix() + each.data((1,)) for each in (Template(300, "2/4"),
                                                                                       Template(301, "2/4")))))
    leaves = sub_list(LEAF, (MAC, 80), (MAC, 443))
    rig.exporter("127.0.0.3").send(ipfix(LISTS.ipfix(), INNER.ipfix(), LEAF.ipfix(), LISTS.data(
        (5, basic_list(56, 6, MAC, MAC), sub_list(INNER, (9, leaves)),
         b"\x03" + LEAF.data((MAC, 22)) + a_set(300, b""), basic_list(292, 65535, leaves)))))
    rig.finish(weir)
    assert ipfixdump_count(rig, collector.messages) == 3
    return [value for _, value in collector.flows[2].fields[1:]]


def test_template_ids_inside_lists_are_remapped_at_every_depth(rig):
    leaves = 3, [[(56, MAC), (11, b"\0\x50")], [(56, MAC), (11, b"\x01\xbb")]]
    assert send_lists(rig) == [(4, [MAC, MAC]), (3, [[(7, b"\0\x09"), (292, leaves)]]),
                               (3, [[(56, MAC), (11, b"\0\x16")]]), (4, [leaves])]


def test_remove_reaches_into_lists(rig):
    leaves = 3, [[(11, b"\0\x50")], [(11, b"\x01\xbb")]]
    assert send_lists(rig, steps=[{"remove": "sourceMacAddress"}]) == [
        (4, []), (3, [[(7, b"\0\x09"), (292, leaves)]]), (3, [[(11, b"\0\x16")]]), (4, [leaves])]


def test_record_waits_for_the_template_of_its_list_but_not_for_ever(rig):
    collector = rig.collector()
    weir = rig.mediate(collector)
    outer = Template(256, "1/4 293/v")
    rig.exporter().send(ipfix(outer.ipfix(), outer.data((1, b"\x03" + LEAF.data((MAC, 22))))),
                        ipfix(outer.data((2, b"\x03" + a_set(999, b"what")))), ipfix(LEAF.ipfix()))
    assert [flow.raw(293) for flow in collector.wait(2)] == [(3, [[(56, MAC), (11, b"\0\x16")]]), (3, [])]
    assert weir.stop()["route all"]["unreadable lists"] == 1


def test_templates_that_a_vendor_field_may_name_keep_their_ids(rig):
    collector = rig.collector()
    weir = rig.mediate(collector, output=KEEP, route={"match": "bytes > 0"})
    outer = Template(256, "1/4 6871:1000/v")
    rig.exporter().send(ipfix(outer.ipfix(), LEAF.ipfix(), outer.data((1, sub_list(LEAF, (MAC, 22))))))
    rig.finish(weir)
    assert collector.flows[0].raw((6871, 1000)) == sub_list(LEAF, (MAC, 22))
    assert collector.sessions[0].domains[0][301] == (0, LEAF.fields)


def test_options_about_a_template_follow_its_new_id_and_field_positions(rig):
    collector = rig.collector()
    weir = rig.mediate(collector, output=KEEP, route={"steps": [{"remove": "dst_ip"}]})
    rig.exporter("127.0.0.2").send(ipfix(COUNTER.ipfix(), COUNTER.data((1,))))
    flows, keys = Template(256, "8/4 12/4 1/4 4/1"), Template(257, "173/8", scope="145/2")
    checksum = Template(258, "262/16", scope="263/1")
    rig.exporter("127.0.0.3").send(ipfix(flows.ipfix(), keys.ipfix(), keys.data((256, 0b1011), (999, 1)),
                                         flows.data((1, 2, 3, 6)), checksum.ipfix(), checksum.data((0, bytes(16)))))
    totals = rig.finish(weir)["output out"]
    assert [(record[145], record[173]) for record in collector.options] == [(collector.flows[1].template, 0b101)]
    assert collector.flows[1].template != 256
    assert totals["dropped options/no_template"] == totals["dropped options/about_message"] == 1


def test_record_that_waits_for_a_list_template_keeps_its_place_and_layout(rig):
    collector = rig.collector()
    weir = rig.mediate(collector, "tcp")
    outer, first, second = Template(256, "1/4 292/v"), Template(300, "7/2"), Template(300, "11/2")
    rig.exporter().send(ipfix(outer.ipfix(), outer.data((1, sub_list(first, (1,)))), outer.data((2, b"\3\1\x2c")),
                              first.ipfix(), outer.data((3, sub_list(first, (3,)))), first.withdrawal(), second.ipfix(),
                              outer.data((4, sub_list(second, (4,))))))
    rig.finish(weir)
    assert [(flow[1], flow.raw(292)[1]) for flow in collector.flows] == [
        (1, [[(7, b"\0\1")]]), (2, []), (3, [[(7, b"\0\3")]]), (4, [[(11, b"\0\4")]])]
