"""Fillers, tunnels, mapped addresses, and addresses that a test cannot see."""
import pytest

from live import Live
from trial import fields, try_routes, try_steps
from wire import Template, ethernet, ip_packet, ipfix, udp

BOTH = Template(256, "148/8 60/1 8/4 12/4 27/16 28/16 1/4")
PAN = {"anonymize": {"fields": "addresses", "method": "crypto-pan", "key_file": "pan.key"}}


def both(*rows):
    return ipfix(BOTH.ipfix(), BOTH.data(*((n, *row, 100) for n, row in enumerate(rows, 1))))


MIXED = both((6, 0, 0, "2001:db8::1", "2001:db8::2"), (4, "10.0.0.1", "10.0.0.2", 0, 0),
             (4, "0.1.2.3", "10.0.0.2", 0, 0), (4, "0.0.0.0", "255.255.255.255", 0, 0), (6, 0, 0, "::", "ff02::1"),
             (6, 0, 0, 0, 0), (4, 0, 0, 0, 0))
IPV4, IPV6 = [2, 3, 4, 7], [1, 5, 6]


def test_tests_see_only_the_flows_own_family(rig):
    expected = {
        "src_ip in 0.0.0.0/8": [3, 4, 7], "not src_ip in 0.0.0.0/8": [1, 2, 5, 6], "src_ip in ::/0": IPV6,
        "src_ip not in 0.0.0.0/8": [1, 2, 5, 6], "ip in 0.0.0.0/0": IPV4, "src_ip == ::": [5, 6],
        "has(sourceIPv4Address)": IPV4, "has(destinationIPv6Address)": IPV6, "has(ip)": sorted(IPV4 + IPV6),
        "sourceIPv4Address == 0.0.0.0": [4, 7], "sourceIPv4Address != 10.0.0.1": [3, 4, 7]}
    trial = try_routes(rig, [{"match": match, "to": f"o{n}"} for n, match in enumerate(expected)], MIXED)
    assert {match: trial.values("flowId", f"o{n}") for n, match in enumerate(expected)} == expected


def try_drop(rig, match, *messages):
    return try_routes(rig, [{"name": "hide", "match": match, "drop": True}, {"to": "a"}], *messages)


def test_drop_route_spares_a_filler(rig):
    template = Template(256, "148/8 27/16 28/16 8/4 12/4 1/4")
    assert try_drop(rig, "src_ip in 0.0.0.0/8", ipfix(template.ipfix(), template.data(
        (1, "2001:db8::1", "2001:db8::2", 0, 0, 100), (2, 0, 0, "10.0.0.1", "10.0.0.2", 100),
        (3, 0, 0, "0.1.2.3", "10.0.0.2", 100)))).values("flowId") == [1, 2]


def test_next_hop_may_be_of_the_other_family(rig):
    template = Template(256, "148/8 8/4 27/16 15/4")
    message = ipfix(template.ipfix(), template.data((1, 0, "::1", "10.0.0.9"), (2, 0, "::1", 0), (3, "10.0.0.1", 0, 0)))
    assert try_drop(rig, "next_hop in 0.0.0.0/0", message).values("flowId") == [2]


def test_anonymize_leaves_a_filler_zero_and_rewrites_a_real_zero(rig):
    flows = try_steps(rig, PAN, MIXED).flows
    assert [flow["flowId"] for flow in flows if flow["sourceIPv4Address"] == "0.0.0.0"] == IPV6
    assert [flow["flowId"] for flow in flows if flow["destinationIPv6Address"] == "::"] == IPV4


def test_filler_is_no_key_even_by_the_name_of_its_element(rig):
    trial = try_routes(rig, [{"match": "flowId != 2", "steps": [{"aggregate": {"by": ["sourceIPv4Address"]}}],
                              "to": "a"}], MIXED)
    assert [(flow.get("sourceIPv4Address"), flow["deltaFlowCount"]) for flow in trial.flows] == [
        (None, 3), ("0.1.2.3", 1), ("0.0.0.0", 2)]


@pytest.mark.parametrize("match, source, destination", [
    ("src_ip in [203.0.113.0/24, 2001:db8::/32]", "203.0.113.16", "198.51.100.0"),
    ("dst_ip in 198.51.100.0/24 and not src_ip in 2001:db8::/32", "203.0.113.16", "198.51.100.0"),
    ("src_ip in 203.0.113.0/24 and dst_ip in fc00::/7", "203.0.113.16", "fc00:0:2::"),
    ("(src_ip in fc00::/7 and bytes == 1) or src_ip in 203.0.113.0/24", "203.0.113.16", "198.51.100.0"),
    ("src_ip in fc00::/7", "fc00:0:1::", "fc00:0:2::"), ("flowId == 2", "fc00:0:1::", "fc00:0:2::")])
def test_tunnelled_flow_is_billed_to_the_address_that_it_matched_by(rig, match, source, destination):
    message = both((4, "10.0.0.1", "10.0.0.2", 0, 0), (6, "203.0.113.21", "198.51.100.1", "fc00:0:1::1", "fc00:0:2::1"))
    trial = try_routes(rig, [{"match": match, "steps": [{"aggregate": {"by": ["src_ip/28/48", "dst_ip/28/48"]}}],
                              "to": "a"}], message)
    assert [list(fields(flow).values())[0:5:2] for flow in trial.flows] == [[source, destination, 100]]


def test_mapped_address_matches_as_ipv4(rig):
    template = Template(256, "148/8 27/16")
    message = ipfix(template.ipfix(), template.data((1, "::ffff:10.0.0.1"), (2, "::ffff:11.0.0.1"), (3, "::10.0.0.1")))
    assert try_drop(rig, "src_ip in 10.0.0.0/8", message).values("flowId") == [2, 3]
    assert try_drop(rig, "src_ip in ::ffff:0:0/96", message).values("flowId") == [3]


PACKET = ip_packet("10.0.0.1", "192.0.2.9", 17, udp(b""))
BLIND = "route hide cannot see src_ip in some flows of exporter"


@pytest.mark.parametrize("element, section", [(313, PACKET), (315, ethernet(PACKET))], ids=["313", "315"])
def test_try_says_that_a_test_cannot_see_into_a_packet_section(rig, element, section):
    alone, beside = (ipfix(each.ipfix(), each.data((1, section)))
                     for each in (Template(256, f"148/8 {element}/v"), Template(256, f"8/4 {element}/v")))
    assert BLIND in try_drop(rig, "src_ip in 10.0.0.0/8", alone).log
    assert "cannot see" not in try_drop(rig, "flowId == 1", alone).log
    assert "cannot see" not in try_drop(rig, "src_ip in 10.0.0.0/8", beside).log


def test_log_says_it_too(rig):
    template = Template(256, "148/8 313/v")
    weir = rig.mediate(rig.collector(), route={"name": "hide", "match": "src_ip in 10.0.0.0/8"})
    rig.exporter().send(ipfix(template.ipfix(), template.data((1, PACKET))))
    weir.wait_log(BLIND)


def test_tap_on_an_output_knows_a_filler(rig):
    live = Live(rig, rig.collector())
    tap = live.tap("--output", "out", "src_ip in 0.0.0.0/8", "--count", 3)
    rig.exporter().send(MIXED)
    assert tap.process.wait(30) == 0 and [line["flowId"] for line in tap.printed()] == [3, 4, 7]
