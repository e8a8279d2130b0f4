"""An alias means a thing, whichever element an exporter uses for it."""
import pytest

from trial import fields, try_routes, try_steps
from wire import Template, ipfix, v9


def flows(layout, *rows, id=256, version=ipfix):
    """Returns a message whose flows have these fields after their flowId, which counts from 1."""
    template = Template(id, "148/8 " + layout)
    return version(template.v9() if version is v9 else template.ipfix(),
                   template.data(*((n, *row) for n, row in enumerate(rows, 1))))


def matched(rig, matches, *messages):
    """Returns, for each match, the flowIds that it selects."""
    trial = try_routes(rig, [{"match": match, "to": f"o{n}"} for n, match in enumerate(matches)], *messages)
    return {match: trial.values("flowId", f"o{n}") for n, match in enumerate(matches)}


def assert_matches(rig, expected, *messages):
    assert matched(rig, expected, *messages) == expected


@pytest.mark.parametrize("alias, elements", [
    ("bytes", "1 85 231 23 232"), ("packets", "2 86 298 24 299"), ("vlan", "58 243 59 254"), ("in_if", "10 252"),
    ("out_if", "14 253"), ("src_port", "7 182 180 45008"), ("dst_port", "11 183 181 45009"), ("port", "182 181")])
def test_number_matches_in_each_of_its_elements(rig, alias, elements):
    messages = [flows(f"{each}/4", (50,), (4000,), id=256 + n, version=v9) for n, each in enumerate(elements.split())]
    assert_matches(rig, {f"{alias} > 1000": [2] * len(messages), f"{alias} != 4000": [1] * len(messages),
                         f"not has({alias})": []}, *messages)


def test_address_matches_in_each_of_its_elements_but_not_after_nat(rig):
    rows = ("10.0.0.1", "192.0.2.1"), ("192.0.2.1", "10.0.0.1")
    assert_matches(rig, {"src_ip in 10.0.0.0/8": [1] * 3, "dst_ip in 10.0.0.0/8": [2] * 3, "next_hop == 10.0.0.1": [1],
                         "ip in 2001:db8::/32": [1]},
                   flows("9:12236/4 9:12237/4", *rows), flows("45004/4 45005/4", *rows, version=v9),
                   flows("44/4 45/4", *rows, id=257), flows("225/4 226/4", *rows, id=258),
                   flows("18/4 47/4", *rows, id=259), flows("9:12238/16 9:12239/16", ("::1", "2001:db8::1"), id=260))


def test_counter_uses_its_preferred_element_even_if_that_is_zero(rig):
    assert_matches(rig, {"bytes > 1000": [2], "bytes == 0": [1], "bytes != 5000": [1], "octetTotalCount > 1000": [1]},
                   flows("85/4 1/4 232/4", (5000, 0, 5000), (7, 5000, 0)))


def test_zero_gives_way_to_the_next_element(rig):
    assert_matches(rig, {"vlan == 10": [1, 3], "vlan == 0": [4], "vlan != 10": [2, 4], "vlanId == 0": [1, 3, 4]},
                   flows("59/2 243/2 58/2", (20, 10, 0), (10, 10, 30), (10, 0, 0), (0, 0, 0)))


def test_each_end_has_its_own_preferred_element(rig):
    assert_matches(rig, {"port == 53": [1], "port != 53": [2]}, flows("7/2 180/2 181/2", (1, 2, 53), (1, 53, 2)))


ASA = flows("8/4 233/1 231/4 232/4 298/4 299/4", ("10.0.0.1", 5, 3000, 1, 2, 3), ("10.0.0.1", 5, 500, 1, 2, 3))


def test_counters_of_a_cisco_asa_are_matched_and_kept(rig):
    trial = try_routes(rig, [{"match": "bytes >= 1000", "steps": [{"keep": ["ip", "bytes", "packets"]}], "to": "a"}],
                       ASA)
    assert list(map(fields, trial.flows)) == [{"sourceIPv4Address": "10.0.0.1", "initiatorOctets": 3000,
                                               "responderOctets": 1, "initiatorPackets": 2, "responderPackets": 3}]
    assert "no template in the capture has" not in trial.log


def test_remove_and_anonymize_leave_no_element_behind(rig):
    message = flows("8/4 9:12236/4 44/4 58/2 243/2 7/2 9:12240/2", ("10.1.1.1", "10.1.1.1", "10.1.1.0", 5, 5, 9, 9))
    names = ["ip", "vlan", "port"]
    assert fields(try_steps(rig, {"remove": names}, message).flows[0]) == {"flowId": 1}
    zeroed = fields(try_steps(rig, {"anonymize": {"fields": names, "method": "zero"}}, message).flows[0])
    assert list(zeroed.values()) == [1, *["0.0.0.0"] * 3, 0, 0, 0, "0000"]


def test_set_writes_the_standard_element_only(rig):
    trial = try_steps(rig, {"set": {"vlan": 7, "bytes": 1}}, flows("243/2 232/4", (10, 20)))
    assert fields(trial.flows[0]) == {"flowId": 1, "dot1qVlanId": 10, "responderOctets": 20, "vlanId": 7,
                                      "octetDeltaCount": 1}


@pytest.mark.parametrize("pairs, layout, expected", [
    ({"bytes": "bytes"}, "232/4 231/4", {"responderOctets": 10, "octetDeltaCount": 20}),
    ({"bytes": "layer2OctetDeltaCount"}, "85/4 1/4", {"octetTotalCount": 10, "layer2OctetDeltaCount": 20}),
    ({"responderOctets": "bytes"}, "232/4 85/4", {"octetDeltaCount": 10, "octetTotalCount": 20}),
    ({"bytes": "postOctetDeltaCount", "octetTotalCount": "bytes"}, "85/4 2/4",
     {"octetDeltaCount": 10, "packetDeltaCount": 20})])
def test_rename_moves_the_preferred_element_to_the_standard_one(rig, pairs, layout, expected):
    assert fields(try_steps(rig, {"rename": pairs}, flows(layout, (10, 20))).flows[0]) == {"flowId": 1, **expected}


def test_variants_of_a_key_share_one_aggregate(rig):
    trial = try_steps(rig, {"aggregate": {"by": ["vlan", "src_ip/24", "dst_port"]}},
                      flows("58/2 8/4 11/2 1/4", (10, "10.0.0.1", 53, 1)),
                      flows("58/2 243/2 9:12236/4 9:12241/2 1/4", (0, 10, "10.0.0.2", 53, 2), id=257),
                      flows("59/2 27/16 183/2 181/2 1/4", (10, "::ffff:10.0.0.3", 0, 53, 4), id=258))
    assert list(map(fields, trial.flows)) == [
        {"vlanId": 10, "sourceIPv4Address": "10.0.0.0", "sourceIPv4PrefixLength": 24, "destinationTransportPort": 53,
         "octetDeltaCount": 7, "deltaFlowCount": 3}]


def test_hash_sampler_chooses_the_same_conversations_in_every_layout(rig):
    def kept(layout, row):
        message = flows(layout + " 4/1", *((*row(f"10.0.0.{n}", n), 6) for n in range(1, 61)))
        return try_steps(rig, {"sample": {"one_in": 2, "method": "hash"}}, message).values("flowId")
    plain = kept("8/4 7/2", lambda address, port: (address, port))
    assert 15 < len(plain) < 45
    assert kept("9:12236/4 182/2", lambda address, port: (address, port)) == plain
    assert kept("8/4 27/16 7/2", lambda address, port: (address, "::", port)) == plain
    assert kept("27/16 7/2", lambda address, port: ("::ffff:" + address, port)) == plain
