"""The aggregate step."""
import random
from collections import Counter

import pytest

from peers import ipfixdump_count, tshark_count
from rig import wait_for
from trial import Trial, fields, policy, try_steps
from wire import NOW, Template, ethernet, ip_packet, ipfix, pcap, udp, v5, v9

PAIRS = Template(256, "8/4 1/4")


def by(*keys, **more):
    return {"aggregate": {"by": keys, **more}}


def test_sums_flags_times_and_count_across_layouts_and_versions(rig):
    wide, narrow = Template(256, "8/4 11/2 1/8 2/8 6/2 152/8 153/8 7/2"), Template(257,
                                                                                   "82/v 11/1 8/4 1/2 6/1 150/4 151/4")
    trial = try_steps(rig, by("src_ip/24", "dst_port"), ipfix(
        wide.ipfix(), narrow.ipfix(), wide.data(("10.0.0.9", 80, 2**40, 5, 0x100, NOW * 1000, NOW * 1000 + 7, 1)),
        narrow.data((b"eth0", 80, "10.0.0.200", 65535, 0x01, NOW - 9, NOW - 8), (b"", 80, "10.0.1.1", 1, 0, NOW, NOW))),
        v5((3, 99_000, 99_500)))
    assert list(map(fields, trial.flows)) == [
        {"sourceIPv4Address": "10.0.0.0", "sourceIPv4PrefixLength": 24, "destinationTransportPort": 80,
         "octetDeltaCount": 2**40 + 65535 + 3, "packetDeltaCount": 7, "deltaFlowCount": 3, "tcpControlBits": 0x113,
         "flowStartMilliseconds": NOW * 1000 - 9000, "flowEndMilliseconds": NOW * 1000 + 7},
        {"sourceIPv4Address": "10.0.1.0", "sourceIPv4PrefixLength": 24, "destinationTransportPort": 80,
         "octetDeltaCount": 1, "deltaFlowCount": 1, "tcpControlBits": 0, "flowStartMilliseconds": NOW * 1000,
         "flowEndMilliseconds": NOW * 1000}]
    assert trial.table["all"] == [4, 0, 0, 4, 0] and set(trial.values("_domain")) == {0}


def test_each_family_has_its_prefix_and_a_missing_key_is_a_key(rig):
    v6, none = Template(257, "27/16 1/4 3/1"), Template(258, "1/4")
    trial = try_steps(rig, by("src_ip/16/48"), ipfix(
        PAIRS.ipfix(), v6.ipfix(), none.ipfix(), PAIRS.data(("10.1.2.3", 1)), none.data((8,), (16,)),
        v6.data(("2001:db8:1:2::1", 2, 5), ("2001:db8:1:3::1", 4, 6))))
    assert [list(fields(flow).values()) for flow in trial.flows] == [["10.1.0.0", 16, 1, 1], [24, 2],
                                                                     ["2001:db8:1::", 48, 6, 11]]


def test_unequal_rates_are_normalised_and_the_output_states_one(rig):
    samplers, flows, own = Template(257, "48/1 50/4", scope="1/4"), Template(256, "48/1 4/1 1/4"), Template(
        258, "34/4 4/1 1/4")
    trial = try_steps(rig, by("proto"), v9(samplers.v9(), flows.v9(), own.v9(), samplers.data((0, 1, 10), (0, 2, 100)),
                                           flows.data((1, 6, 1), (2, 6, 2)), own.data((1000, 6, 3))),
                      v5((4, 0, 0), sampling=10000))
    assert trial.values("octetDeltaCount") == [43210]
    assert {line.get("samplerRandomInterval") or line["samplingInterval"] for line in trial.options
            if "flowKeyIndicator" not in line} == {1}


@pytest.mark.parametrize("key", ["48/1", "302/4", "301/4", "10/4", "145/2"])
def test_each_flow_gets_the_rate_of_its_own_subject(rig, key):
    rates = Template(300, "34/4", scope=key)
    first, second = (Template(id, ("7/2" if key == "145/2" else key) + " 1/4") for id in (256, 257))
    ids = (256, 257) if key == "145/2" else (1, 2)
    trial = try_steps(rig, by("proto"),
                      ipfix(rates.ipfix(), first.ipfix(), second.ipfix(), rates.data(*zip(ids, (10, 1000))),
                            first.data((ids[0], 1)), second.data((ids[1], 2))))
    assert trial.values("octetDeltaCount") == [2010]


def test_another_protocol_of_the_address_lends_no_rate_and_a_missing_one_is_told(rig):
    named = Template(257, "48/1 1/4")
    trial = try_steps(rig, by("vlan"), v5((1, 0, 0), sampling=1000),
                      ipfix(PAIRS.ipfix(), named.ipfix(), PAIRS.data(("10.0.0.1", 2)), named.data((7, 4))))
    assert trial.values("octetDeltaCount") == [1006] and trial.log.count("unscaled") == 1


def test_fractions_add_up_and_every_traffic_counter_is_summed(rig):
    template = Template(256, "309/1 310/1 2/1 171/1 29305:23/1 218/1 29305:6/1 42/1")
    trial = try_steps(rig, by("vlan"), ipfix(template.ipfix(), template.data(*[(2, 3, 1, 1, 1, 1, 2, 9)] * 1000)))
    assert fields(trial.flows[0]) == {
        "packetDeltaCount": 1500, "postOctetTotalCount": 1500, "tcpSynTotalCount": 1500,
        "reversePostOctetDeltaCount": 1500, "deltaFlowCount": 1000, "reverseTcpControlBits": 2}


def test_filler_and_malformed_addresses_are_no_keys(rig):
    both, wide = Template(256, "8/4 27/16 1/4"), Template(257, "8/8 1/4")
    message = ipfix(both.ipfix(), both.data(("0.0.0.0", "::1", 1), ("0.0.0.0", "2a00::1", 2), ("10.0.0.1", "::", 4)))
    trial = try_steps(rig,
                      [{"anonymize": {"fields": "ip", "method": "crypto-pan", "key_file": "pan.key"}}, by("src_ip")],
                      message)
    assert [list(fields(flow))[0] for flow in trial.flows] == ["sourceIPv6Address"] * 2 + ["sourceIPv4Address"]
    trial = try_steps(rig, by("src_ip/24"), ipfix(wide.ipfix(), wide.data((0x0a000001, 8))))
    assert fields(trial.flows[0]) == {"octetDeltaCount": 8, "deltaFlowCount": 1}


def test_sample_before_it_is_scaled_back(rig):
    trial = try_steps(rig, [{"sample": {"one_in": 5}}, by("src_ip")],
                      ipfix(PAIRS.ipfix(), PAIRS.data(*[("10.0.0.1", 3)] * 50)))
    assert (trial.values("octetDeltaCount"), trial.values("deltaFlowCount")) == ([150], [50])


def test_exporters_merge_unless_they_are_a_key(rig):
    message = ipfix(PAIRS.ipfix(), PAIRS.data(("10.0.0.1", 3)), domain=7)
    file = rig.file("two.pcap", pcap(ethernet(ip_packet(source, "192.0.2.99", 17, udp(message)))
                                     for source in ("192.0.2.1", "192.0.2.2")))
    assert Trial(policy(rig, [{"steps": [by("src_ip")], "to": "a"}]), file).values("octetDeltaCount") == [6]
    apart = Trial(policy(rig, [{"steps": [by("exporter", "domain")], "to": "a"}]), file)
    assert [list(fields(flow).values()) for flow in apart.flows] == [[f"192.0.2.{n}", 7, 3, 1] for n in (1, 2)]


@pytest.mark.parametrize("first", [True, False], ids=["before", "after"])
def test_anonymised_keys_are_announced(rig, first):
    steps = [{"anonymize": {"fields": "addresses", "method": "truncate", "ipv4": 8}}, by("src_ip", "exporter")]
    trial = try_steps(rig, steps if first else steps[::-1],
                      ipfix(PAIRS.ipfix(), PAIRS.data(("10.0.0.1", 1), ("10.0.0.2", 2))))
    assert {(flow["sourceIPv4Address"], flow["exporterIPv4Address"]) for flow in trial.flows} == {("10.0.0.0",
                                                                                                   "192.0.0.0")}
    assert trial.values("octetDeltaCount") == ([3] if first else [1, 2])
    assert [(line["templateId"], line["informationElementId"]) for line in trial.options
            if "flowKeyIndicator" not in line] == [(trial.flows[0]["_template"], element) for element in (8, 130)]


def test_try_ends_intervals_by_the_captures_clock(rig):
    message = ethernet(ip_packet("192.0.2.1", "192.0.2.99", 17, udp(ipfix(PAIRS.ipfix(), PAIRS.data(("10.0.0.1", 1))))))
    file = rig.file("slow.pcap", pcap([message] * 10, start=NOW // 60 * 60 + 30, step_ms=15000))
    assert Trial(policy(rig, [{"steps": [by("src_ip", every="1m")], "to": "a"}]), file).values(
        "octetDeltaCount") == [2, 4, 4]


def test_interval_ends_without_further_traffic(rig):
    collector = rig.collector()
    rig.mediate(collector, route={"steps": [by("src_ip", every="200ms")]})
    rig.exporter().send(ipfix(PAIRS.ipfix(), PAIRS.data(("10.0.0.1", 1), ("10.0.0.1", 2))))
    assert collector.wait(1)[0][1] == 3


@pytest.mark.parametrize("memory", ["64MiB", "16KiB"])
def test_totals_in_equal_totals_out_at_every_output(rig, memory):
    """Nothing is flushed but for want of memory, or at the stop."""
    chance, collectors = random.Random(7), {name: rig.collector("tcp") for name in "ab"}
    rig.scheme, rows = "tcp", [(f"10.0.{chance.randrange(4)}.{chance.randrange(250)}", chance.getrandbits(32))
                               for _ in range(20000)]
    weir = rig.configured({
        "listeners": {"in": {"url": f"tcp://127.0.0.1:{rig.port}"}},
        "outputs": {name: {"collectors": each.url} for name, each in collectors.items()},
        "routes": [{"name": "sums", "steps": [by("src_ip", every="10000d", memory=memory)], "to": ["a", "b"]}]})
    exporter = rig.exporter().send(ipfix(PAIRS.ipfix()), *(ipfix(PAIRS.data(*rows[at:at + 500]))
                                                           for at in range(0, len(rows), 500)))
    exporter.close()
    wait_for(lambda: "disconnected" in weir.log)
    totals, expected = rig.finish(weir)["route sums"], Counter()
    for address, octets in rows:
        expected[address] += octets
    for collector in collectors.values():
        sums = Counter()
        for flow in collector.flows:
            sums[flow.ip(8)] += flow[1]
        assert sums == expected and sum(collector.values(3)) == totals["aggregated"] == len(rows)
        assert (len(collector.flows) > len(expected)) == ("early flushes" in totals) == (memory == "16KiB")
    if memory == "64MiB":
        assert [record[173] for record in collector.options] == [0b1]
        assert ipfixdump_count(rig, collector.messages) == tshark_count(rig, collector.messages) == len(expected) + 1


def test_sum_that_would_overflow_stays_at_the_top(rig):
    template = Template(256, "4/1 1/8")
    trial = try_steps(rig, by("proto"), ipfix(template.ipfix(), template.data((6, 2**63), (6, 2**63 + 5))))
    assert trial.values("octetDeltaCount") == [2**64 - 1]
