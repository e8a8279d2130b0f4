"""`weir dump` and `weir send` on files."""
import json
import struct
import subprocess

import pytest

from rig import free_port, run_weir
from wire import NOW, Template, a_set, capture, ether_type, ethernet, ip_packet, ipfix, pcap, udp, v5, v9

COUNTER = Template(256, "1/4")
MESSAGE = ipfix(COUNTER.ipfix(), COUNTER.data(*[(n,) for n in range(1000)]), domain=3)
FAMILIES = pytest.mark.parametrize("source, destination", [("192.0.2.1", "192.0.2.2"), ("2001:db8::1", "2001:db8::2")])
LINKS = {
    "ethernet": (1, ethernet),
    "vlan": (1, lambda packet: ethernet(packet, bytes.fromhex("88a8 0064 8100 0007"))),
    "cooked": (113, lambda packet: bytes(14) + ether_type(packet) + packet),
    "cooked2": (276, lambda packet: ether_type(packet) + bytes(18) + packet),
    "raw": (101, lambda packet: packet),
}


def dump(rig, content, status=0):
    result = run_weir("dump", rig.file("input", content))
    assert result.returncode == status, result.stderr
    return [json.loads(line) for line in result.stdout.split("\n")[:-1]], result.stderr


def assert_message(lines, source):
    assert lines == [{"_exporter": source, "_domain": 3, "_template": 256, "_kind": "flow", "_rate": 1,
                      "octetDeltaCount": n}
                     for n in range(1000)]


@FAMILIES
@pytest.mark.parametrize("link", LINKS)
def test_link_types(rig, link, source, destination):
    link_type, frame = LINKS[link]
    packets = [ip_packet(source, destination, 6, bytes(20)), ip_packet(source, destination, 17, udp(b"some DNS")),
               ip_packet(source, destination, 17, udp(MESSAGE))]
    lines, log = dump(rig, pcap(map(frame, packets), link_type))
    assert_message(lines, source)
    assert "skipped 2 packets" in log


@FAMILIES
def test_fragments_in_any_order_and_with_one_missing(rig, source, destination):
    whole = udp(MESSAGE)
    pieces = {(id, at): ethernet(ip_packet(source, destination, 17, whole[at:at + 1400], id, at, at < 2800))
              for id in (1, 2) for at in (0, 1400, 2800)}
    lines, log = dump(rig, pcap(pieces[key] for key in [(1, 2800), (2, 0), (1, 0), (1, 0), (2, 2800), (1, 1400)]))
    assert_message(lines, source)
    assert "1 datagrams with missing IP fragments" in log


def test_pcapng_from_editcap_on_standard_input(rig):
    subprocess.run(["editcap", "-F", "pcapng", rig.file("in.pcap", capture([MESSAGE])), rig.folder / "out"], check=True)
    result = run_weir("dump", "-", input=(rig.folder / "out").read_bytes())
    assert_message([json.loads(line) for line in result.stdout.splitlines()], "192.0.2.1")


def test_every_type_as_json(rig):
    inner = Template(300, "7/2")
    template = Template(256, "1/8 8/4 27/16 56/6 82/v 83/8 434/2 311/4 276/1 150/4 152/8 154/8 9:999/2 29305:1/2 "
                        "10/4 10/4 12/2 291/v 292/v 313/v")
    text = 'q"\\\n\x1bé'.encode() + b"\xff"
    row = (2**64 - 1, "192.0.2.1", "2001:db8::1", bytes.fromhex("00005e005301"), text, b"pad", 0xfffe,
           struct.pack(">f", 0.5), 2, NOW, NOW * 1000 + 1, (NOW + 2208988800) << 32 | 1 << 31, b"\xbe\xef", 9, 1, 2, 7,
           b"\x04\x00\x0b\x00\x02\x00\x50\x01\xbb", b"\x03\x01\x2c\x00\x16", b"\x45\x00")
    assert dump(rig, ipfix(template.ipfix(), inner.ipfix(), template.data(row)))[0] == [{
        "_domain": 0, "_template": 256, "_kind": "flow", "_rate": 2,
        "octetDeltaCount": 2**64 - 1, "sourceIPv4Address": "192.0.2.1",
        "sourceIPv6Address": "2001:db8::1", "sourceMacAddress": "00:00:5e:00:53:01",
        "interfaceName": 'q"\\\n\x1bé\ufffd', "interfaceDescription": "pad", "mibObjectValueInteger": -2,
        "samplingProbability": 0.5, "dataRecordsReliability": False, "flowStartSeconds": NOW,
        "flowStartMilliseconds": NOW * 1000 + 1, "flowStartMicroseconds": NOW * 10**6 + 500_000, "9/999": "beef",
        "reverseOctetDeltaCount": 9, "ingressInterface": [1, 2], "destinationIPv4Address": "0007",
        "basicList": {"_semantic": "ordered", "destinationTransportPort": [80, 443]},
        "subTemplateList": {"_semantic": "allOf", "_records": [{"_template": 300, "sourceTransportPort": 22}]},
        "ipHeaderPacketSection": "4500"}]


def test_a_list_that_would_make_a_huge_line_is_hex(rig):
    inner = Template(300, "4/1 " + " ".join(f"{4 * 10**9}:{30000 + n}/0" for n in range(64)))
    outer, small, huge = Template(256, "292/v 1/4"), *(b"\x03\x01\x2c" + bytes(count) for count in (2, 60_000))
    first, second = dump(rig, ipfix(inner.ipfix(), outer.ipfix(), outer.data((huge, 1), (small, 2))))[0]
    assert (first["subTemplateList"], first["octetDeltaCount"]) == (huge.hex(), 1)
    assert len(second["subTemplateList"]["_records"]) == 2


@pytest.mark.parametrize("content, words", [
    (MESSAGE + MESSAGE[:100], "truncated"), (capture([MESSAGE, MESSAGE])[:-9], "truncated"),
    (MESSAGE + b"\0\x09" + bytes(30), f"no IPFIX message at byte {len(MESSAGE)}")], ids=["ipfix", "pcap", "junk"])
def test_damaged_file_gives_what_precedes_the_damage(rig, content, words):
    lines, log = dump(rig, content, status=1)
    assert len(lines) == 1000 and words in log


@pytest.mark.parametrize("content, words", [(b"", "is empty"), (b"hello, world" * 9, "not a pcap, pcapng or IPFIX"),
                                            (b"\x1f\x8b\x08", "compressed"), (pcap([], 105), "link type")])
def test_wrong_file_is_named(rig, content, words):
    assert words in dump(rig, content, status=1)[1]


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_send_keeps_the_sources_of_a_capture_apart_and_repeats(rig, scheme):
    collector = rig.collector()
    weir = rig.mediate(collector, scheme)
    wide = Template(256, "7/2 1/8")
    messages = [(1, ipfix(COUNTER.ipfix())), (2, ipfix(wide.ipfix())), (1, ipfix(COUNTER.data((1,)))),
                (2, ipfix(wide.data((80, 2)))), (3, v9(COUNTER.v9(), COUNTER.data((3,))) + bytes(7)),
                (3, v5((4, 0, 0))), (1, ipfix(a_set(256, b"abcd")[:-1]))]
    file = rig.file("in.pcap", pcap(ethernet(ip_packet(f"192.0.2.{host}", "192.0.2.9", 17, udp(message)))
                                    for host, message in messages))
    result = run_weir("send", file, f"{scheme}://127.0.0.1:{rig.port}", "--repeat", 3, "--rate", 500)
    assert result.returncode == 0 and "in 3 sessions" in result.stderr
    rig.finish(weir)
    assert sorted(collector.values(1)) == sorted([1, 2, 3, 4] * 3)


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_send_fails_when_nobody_listens(rig, scheme):
    result = run_weir("send", rig.file("in", MESSAGE), f"{scheme}://127.0.0.1:{free_port()}")
    assert result.returncode == 1 and "connection refused" in result.stderr
