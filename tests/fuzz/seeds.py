"""Makes the seeds, the inputs from which fuzzing starts. `seeds.py FOLDER` writes one sub-folder for each target."""
import json
import struct
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "support"))
from wire import NOW, Template, a_set, capture, encode, ether_type, ethernet, ip_packet, ipfix, pcap, udp, v5, v9  # noqa

WAIT, HANG_UP, FAIL_ALLOCATIONS, BREAK_LINK, RELOAD = range(3, 8)
FLOW = Template(256, "8/4 12/4 7/2 11/2 4/1 6/2 1/4 2/4 10/2 56/6 16/4 48/1 152/8 153/8 82/v")
SIX = Template(257, "27/16 28/16 62/16 1/8 29305:1/8 29305:6/1 3/4 302/4 154/8 157/8 9:12235/v 313/v 34/4 58/2")
RELATIVE = Template(258, "22/4 21/4 158/4 159/4 161/4 150/4 1/4 434/2 311/8 320/4 276/1 145/2 149/4 130/4")
LEAF, LISTS = Template(259, "8/4 7/2 82/v"), Template(260, "1/4 291/v 292/v 293/v 6871:1/v")
OPTIONS = [
    (Template(300, "34/4 35/1", "149/4"), (0, 100, 1)), (Template(301, "48/1 50/4 84/v", "144/4"), (0, 1, 30, b"s")),
    (Template(302, "305/4 306/4", "302/4"), (1, 1, 9)), (Template(303, "160/8", "143/4"), (0, NOW * 1000 - 99999)),
    (Template(304, "173/8 287/2", "145/2"), (256, 0x1f, 2)),
    (Template(305, "82/v 309/4 310/4", "10/4"), (1, b"e0", 1, 5)),
    (Template(306, "339/1 344/1 341/v", "346/4 303/2"), (9, 12235, 18, 0, b"vendorAddress")),
    (Template(307, "311/8", "130/4"), ("192.0.2.1", struct.pack(">d", 0.25))),
    (Template(308, "262/16", "263/1"), (0, 7)), (Template(309, "10/4 302/4 302/4", "301/4"), (1, 1, 1, 2)),
    (Template(310, "329/4 330/4 331/4 332/4", "302/4"), (2, 0, 255, 0, 63))]
ORIGIN = Template(311, "403/4 405/4 131/16", "149/4")
ROWS = [(FLOW, ("10.0.0.1", "192.0.2.9", 1234, 443, 6, 2, 1500, 3, 1, b"\0\0^\0S\1", 64500, 1, NOW * 1000, NOW * 1000,
                "é".encode())),
        (SIX, ("2001:db8::1", "2001:db8::2", "::", 9, 8, 1, 2, 1, (NOW + 2208988800) << 32, 1 << 63, b"\1\2\3\4",
               b"E\0", 10, 7)),
        (RELATIVE, (1000, 2000, 30, 10, 20, NOW, 5, 0xfffe, struct.pack(">d", 0.5), 0, 1, 256, 9, "192.0.2.1"))]
LEAVES = LEAF.records(("10.0.0.1", 80, b"a"), ("10.0.0.2", 81, b""))
LIST_VALUES = [b"\3\0\x08\0\4" + bytes(8), b"\3\1\3" + LEAVES, b"\4" + a_set(259, LEAVES) + a_set(259, b"")]
NESTED = [(0, b"\3\1\x24\xff\xff" + encode(LIST_VALUES[1])), (0, b"\0\x80\1\0\2\0\0\0\x09ab"),
          (1, b"\3\1\1" + encode(b"\3\1\0" + encode(LIST_VALUES[0]))), (2, b"\2" + a_set(258, encode(LIST_VALUES[2])))]
V9 = Template(256, "8/16 12/4 22/4 21/4 1/4 2/4 48/1 40001/4 82/v 89/1 95/4")
V9_OPTIONS = [Template(257 + n, "48/1 49/1 50/4 34/4", f"{scope}/4") for n, scope in enumerate((1, 2, 3, 5))]


def message(data, exporter=0):
    return struct.pack(">BBH", 1, exporter, len(data)) + data


def sets(*each, exporter=0):
    """Returns one script step for each set. The harness adds the message header and corrects the lengths."""
    return b"".join(struct.pack(">BBH", 2, exporter, len(one) - 2) + one[:2] + one[4:] for one in each)


def flows(exporter=0):
    return sets(*(part for template, row in ROWS for part in (template.ipfix(), template.data(row, row, row))),
                exporter=exporter)


def options(exporter=0):
    return sets(*(part for template, row in OPTIONS for part in (template.ipfix(), template.data(row))),
                exporter=exporter)


V9_DATA = V9.data(*[("2001:db8::1", "10.0.0.1", 1000, 2000, 40, 1, 1, 7, b"x", 64, 1)] * 2)
V9_ALL = v9(V9.v9(), V9_DATA, *(part for each in V9_OPTIONS for part in (each.v9(), each.data((256, 1, 2, 10, 10)))))
V5 = v5((40, 1000, 2000), (80, 0, 5), sampling=0x4000 | 100)
WITH_LISTS = sets(LISTS.ipfix(), LISTS.data((1, *LIST_VALUES, b"\3\1\3")), LEAF.ipfix())
EVERYTHING = options() + flows() + WITH_LISTS + message(V9_ALL, 2) + message(V5, 3)
SCRIPTS = [
    EVERYTHING, flows(8) + options() + flows(8) + flows(3),
    sets(FLOW.data(ROWS[0][1])) + bytes([WAIT, 5]) + flows() + sets(FLOW.withdrawal(), a_set(2, b"\0\2\0\0"))
    + bytes([WAIT, 20, WAIT, 200, HANG_UP, 0]) + flows(),
    message(V9_ALL) + message(v9(V9_DATA, time=NOW + 900, uptime=5, sequence=7)) + message(V9_ALL) + message(V5, 1),
    options() + flows() + bytes([WAIT, 4, BREAK_LINK, 0, RELOAD, 1]) + flows() + bytes([RELOAD, 3, WAIT, 12]) + flows(),
    options() + flows() + sets(ORIGIN.ipfix(), ORIGIN.data((0, "192.0.2.7", 5, "::"))) + flows()
    + sets(ORIGIN.data((0, "192.0.2.8", 6, "::1"))) + options() + bytes([RELOAD, 1]) + flows(),
    *(bytes([FAIL_ALLOCATIONS, at]) + EVERYTHING for at in (3, 17, 90, 240))]
REPEATED = 2 * (options(0x50) + flows(0x50)) + flows(0x21) + message(b"{}") + message(ipfix(FLOW.ipfix()) * 2)

EXPRESSIONS = [
    "proto == tcp and dst_port in [80, 443, 1024..65535] and not src_ip in 10.0.0.0/8", 'ip in file("extra")',
    "(bytes >= 0x10 or packets < 3) and tcp_flags & 0x12 and has(9/12235)", 'interfaceName like "e*[0-9]?"',
    "sourceMacAddress == 00:00:5e:00:53:01 or 9/12235 != 0x01020304", "samplingProbability > 0.25 or port != 22",
    "exporter in [192.0.2.0/24, ::1] and domain <= 7 or exporter_name like '*.example.net'",
    "exporter_label like 'edge-*' and exporter_label not in [edge-2, core]",
    "mibObjectValueInteger in -5..5 or dataRecordsReliability == true or flowStartMilliseconds > 1700000000000",
    'applicationName in ["a", "b\\"c"] or dst_port in file("extra")']
DICTIONARY = b"pen,id,name,type\r\n9;12235;site;ipv4Address\n# note\n6871,1,\"other\",string\n"
STEPS = [[{"keep": ["ip", "bytes", "site"]}, {"set": {"src_ip": "10.0.0.1", "other": "x", "samplingProbability": 0.5}}],
         [{"anonymize": {"fields": ["addresses"], "method": "crypto-pan", "key_file": "pan.key", "except": "dst_ip"}}],
         [{"anonymize": {"fields": "site", "method": "truncate", "ipv4": 8}}, {"rename": {"src_port": "dst_port"}}],
         [{"set": {"sourceMacAddress": "00:00:5e:00:53:02", "9/1": "0x0102", "mibObjectValueInteger": -1}}],
         [{"aggregate": {"by": ["dst_ip/16", "other"], "every": "1m"}}, {"set": {"vlan": 1}}]]


def configurations():
    for path in sorted((HERE.parents[1] / "policies").glob("*.yaml")):
        yield path.read_bytes() + b"\0\0" + flows()
    for steps in STEPS:
        yield json.dumps({
            "listeners": {"in": {"url": "sctp://127.0.0.1,[::1]:9", "allow": ["10.0.0.0/8"], "sctp": {"streams": 2}}},
            "outputs": {"out": {"collectors": [{"url": "udp://h", "health": "http://h/"}], "retry": "1 s"}},
            "elements": "extra", "routes": [{"steps": steps, "to": "out"}], "admin": {"http": "[::1]:1"},
            "workers": "auto"}).encode() + b"\0" + DICTIONARY + b"\0" + EVERYTHING
    yield (b"\xef\xbb\xbflisteners:\r\n  a: &x {url: UDP://h}\n  b: {<<: *x, url: 'tcp://h'}\n"
           b"outputs: {}\nroutes: |\n x\0\0")


def captures():
    whole = udp(ipfix(FLOW.ipfix()))
    for source, destination in ("192.0.2.1", "192.0.2.2"), ("2001:db8::1", "2001:db8::2"):
        packets = [ip_packet(source, destination, 17, whole), ip_packet(source, destination, 6, bytes(20)),
                   ip_packet(source, destination, 17, whole[32:], 5, 32),
                   ip_packet(source, destination, 17, whole[:32], 5, 0, True)]
        yield pcap(ethernet(packet, b"\x81\0\0\7") for packet in packets)
        yield pcap((bytes(14) + ether_type(packet) + packet for packet in packets), 113)
        yield pcap((ether_type(packet) + bytes(18) + packet for packet in packets), 276)
        yield pcap((b"\2\0\0\0" + packet for packet in packets), 0)
        yield pcap(packets, 101)
    yield from (capture([V5, V9_ALL]), ipfix(FLOW.ipfix()) * 2)


def states():
    folder = HERE.parent / "scenario/states/1"

    def body(name):
        return (folder / name).read_bytes().split(b"\n", 1)[1][:-8]
    segment = next(folder.glob("queues/out/*.ipfix")).read_bytes()
    templates = b"\4\xc0\0\2\0" + body("templates/in/127.0.0.2_0_v10_0")[5:]
    whole, script = body("queues/out/checkpoint"), message(ipfix(a_set(256, bytes(8)), sequence=9))
    for checkpoint, tail in (whole, b""), (b"", b"\0"), (whole, b"\0\n"):
        parts = templates, body("sources/out"), checkpoint, segment + tail, script
        yield b"".join(struct.pack(">H", len(part)) + part for part in parts)


def seeds():
    proxy = b"\r\n\r\n\0\r\nQUIT\n"
    return {
        "messages": [bytes([mode]) + script for mode in (0, 0x80) for script in SCRIPTS],
        "pipeline": [bytes([listener | n % 2 << 7]) + script
                     for listener in range(5) for n, script in enumerate(SCRIPTS)],
        "topic": [bytes([listener | mode]) + script
                  for listener in range(3) for mode in (0, 0x80) for script in (*SCRIPTS[:6], REPEATED)],
        "lists": [bytes([listener, type]) + value for listener in (0, 1, 2, 4)
                  for type, value in (*enumerate(LIST_VALUES), *NESTED)],
        "framing": [bytes([piece]) + ipfix(FLOW.ipfix()) + V9_ALL + bytes(4) + V9_ALL + V5 + V9_ALL
                    for piece in (0, 6, 200)],
        "expression": [text.encode() + b"\0" + b"10.0.0.0/8 # net\n::1\n" + b"\0" + flows() for text in EXPRESSIONS],
        "config": list(configurations()), "capture": list(captures()), "state": list(states()),
        "proxy": [proxy + b"\x21\x12\0\x0c" + bytes(12), proxy + b"\x21\x21\0\x30" + bytes(48), proxy + b"\x20\0\0\0"]}


def write(folder):
    for target, inputs in seeds().items():
        (folder / target).mkdir(parents=True, exist_ok=True)
        for number, content in enumerate(inputs):
            (folder / target / f"seed-{number}").write_bytes(content)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
