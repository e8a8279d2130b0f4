"""Captures of real routers, through the running daemon. WEIR_CORPUS names a folder of NAME.pcap files
(Ethernet, IPv4, UDP) and a manifest.tsv with their expected counts; it is other people's data, and not part of
this repository."""
import csv
import ipaddress
from collections import Counter

import pytest

from corpus import ABSOLUTE, CASES, CORPUS, datagrams, expected_records
from kafka import QUICK_GROUP, Cluster
from live import Live
from peers import ipfixdump_count, tshark_count
from rig import ROOT, wait_for
from trial import PAN_KEY
from wire import encode


def comparable(record):
    """Without the absolute times that weir appends beside an IPFIX uptime."""
    fields = list(record.fields)
    while fields[-1][0] in ABSOLUTE.values() and 22 in record and 21 in record:
        fields.pop()
    return record.scope_count, repr(fields)


@pytest.mark.skipif(not CASES, reason="WEIR_CORPUS is not set")
@pytest.mark.parametrize("row", CASES or [None], ids=lambda row: row and row["name"])
def test_capture_passes_intact(rig, row):
    case = list(datagrams(CORPUS / f"{row['name']}.pcap"))
    kept, unique = rig.collector("tcp"), rig.collector("udp")
    weir = rig.configured({
        "listeners": {"in": {"url": f"udp://127.0.0.1:{rig.port}"}},
        "outputs": {"kept": {"collectors": kept.url, "domains": "keep"}, "unique": {"collectors": unique.url}},
        "routes": [{"to": ["kept", "unique"]}]})
    exporters = {port: rig.exporter() for port in dict(case)}
    for port, message in case:
        exporters[port].send(message)
    totals = rig.finish(weir)["listener in"]

    assert totals["received flows"] == int(row["flow_records"])
    assert totals["received options"] == int(row["option_records"])
    assert totals.get("undecoded sets", 0) == int(row["undecodable_sets"])
    assert totals.get("rejected messages", 0) == totals.get("rejected messages/sflow", 0) == (
        len(case) if row["versions"] == "sflow" else 0)
    for collector in kept, unique:
        from_v5_header = [record for record in collector.options if record.elements == [149, 34]]
        assert len(collector.flows) == int(row["flow_records"])
        assert len(collector.options) - len(from_v5_header) == int(row["option_records"])
        assert sum(flow[1] for flow in collector.flows if 1 in flow) == int(row["sum_octets"])
        assert sum(flow[2] for flow in collector.flows if 2 in flow) == int(row["sum_packets"])
        assert all(session.gaps == 0 for session in collector.sessions)
    arrived = [record for record in kept.records if record.elements != [149, 34]]
    assert Counter(map(comparable, arrived)) == Counter(map(comparable, expected_records(case)))
    if unique.messages:
        count = len(unique.records)
        for domain, expected in Counter(record.domain for record in unique.records).items():
            # One at a time, as ipfixDump mixes up the templates of two domains.
            messages = [message for message in unique.messages if message[12:16] == domain.to_bytes(4, "big")]
            assert ipfixdump_count(rig, messages) == expected
        if "type-43-filler" not in row["quirks"]:  # tshark gives up at that field, in the input too
            assert tshark_count(rig, unique.messages) == count


def counted(records):
    """YAF names its exporter only after its first flows. A collector gets an origin record with the earlier address
    only if those flows have left by then, so such a replaced record is not counted."""
    def is_origin(record):
        return record.scope_count and 403 in record

    last = {record.domain: record[403] for record in records if is_origin(record)}
    return Counter((record.domain, *comparable(record)) for record in records
                   if not is_origin(record) or record[403] == last[record.domain])


@pytest.mark.skipif(not CASES, reason="WEIR_CORPUS is not set")
@pytest.mark.parametrize("domains", ["unique", "keep"])
def test_captures_cross_a_topic_as_if_it_were_not_there(rig, domains):
    cluster, direct, via_kafka = Cluster(rig), rig.collector("tcp"), rig.collector("tcp")
    edge = Live(rig, cluster, output={"domains": domains, "max_message": 8000})
    edge.config["outputs"]["direct"] = {"collectors": direct.url}
    edge.route["to"] = ["out", "direct"]
    edge.reload()
    total = 0
    for number, row in enumerate(CASES, 2):
        case = list(datagrams(CORPUS / f"{row['name']}.pcap"))
        exporters = {port: rig.exporter(f"127.0.0.{number}") for port in dict(case)}
        for port, message in case:
            exporters[port].send(message)
        edge.wait_received(total := total + int(row["flow_records"]))
    edge.weir.stop()
    assert sum(len(message.flows) for message in cluster.messages()) == total
    core = rig.mediate(via_kafka, listener={"url": cluster.url, "kafka": QUICK_GROUP})
    cluster.wait_committed()
    wait_for(lambda: len(via_kafka.flows) >= total)
    totals = rig.finish(core)["listener in"]
    assert set(totals) == {"messages", "received flows", "received options"}
    assert counted(via_kafka.records) == counted(direct.records)


ADDRESS_ELEMENTS = {(int(row.get("pen", 0)), int(row["id"])) for name in ("iana", "vendor")
                    for row in csv.DictReader((ROOT / f"src/wire/element/{name}-elements.csv").read_text().splitlines())
                    if row["type"] in ("ipv4Address", "ipv6Address")}


def leaves(fields):
    """(element, value) at every depth; the items of a basicList have no element."""
    for element, value in fields:
        if isinstance(value, bytes):
            yield element, value
        else:
            for item in value[1]:
                yield from leaves(item if isinstance(item, list) else [(None, item)])


def without_filler(record):
    """A flow with fields for both families has zeros in those that it does not use. They stay zero."""
    pairs = list(leaves(record.fields))
    has_both = {8, 12} & set(dict(pairs)) and {27, 28} & set(dict(pairs))
    used = {len(value) for element, value in pairs if element in (8, 12, 27, 28) and any(value)}
    return [(element, value) for element, value in pairs if not has_both or any(value) or len(value) in used]


def is_address(element):
    pen, id = element if isinstance(element, tuple) else (0, element)
    return (0 if pen == 29305 else pen, id) in ADDRESS_ELEMENTS


@pytest.mark.skipif(not CASES, reason="WEIR_CORPUS is not set")
@pytest.mark.parametrize("row", CASES or [None], ids=lambda row: row and row["name"])
def test_no_address_survives_anonymisation(rig, row):
    """Each is looked for in every field, at any offset and as text. One with three zero bytes or more, such as
    0.0.0.1, is just as likely a counter, and is looked for in address fields only."""
    case, collector, source = list(datagrams(CORPUS / f"{row['name']}.pcap")), rig.collector("tcp"), "127.11.68.132"
    rig.file("pan.key", PAN_KEY)
    weir = rig.mediate(collector, route={"steps": [
        {"anonymize": {"fields": "addresses", "method": "crypto-pan", "key_file": "pan.key"}}]})
    exporters = {port: rig.exporter(source) for port in dict(case)}
    for port, message in case:
        exporters[port].send(message)
    rig.finish(weir)

    addresses = {encode(source, 4)} | {value for record in expected_records(case)
                                       for element, value in leaves(record.fields)
                                       if is_address(element) and len(value) in (4, 16)}
    telling = [address for address in addresses if len(address) - address.count(0) > 1]
    needles = telling + [str(ipaddress.ip_address(address)).encode() for address in telling]
    for element, value in {pair for record in collector.records for pair in without_filler(record)}:
        assert not (is_address(element) and value in addresses), (element, value)
        assert not [needle for needle in needles if needle in value], (element, value)
    assert len(collector.flows) == int(row["flow_records"])
    assert sum(flow[1] for flow in collector.flows if 1 in flow) == int(row["sum_octets"])
