"""Builds and reads IPFIX, NetFlow and captures for the tests. It shares nothing with weir's own codec."""
import hashlib
import ipaddress
import struct
from dataclasses import dataclass

VARIABLE = 65535
V9_PEN = 4294967295
NOW = 1_700_000_000


def fields_of(text):
    """Parses a list of fields. For example, '8/4 9:12235/v' gives [(8, 4), ((9, 12235), VARIABLE)]."""
    fields = []
    for word in text.split():
        element, length = word.split("/")
        fields.append((tuple(map(int, element.split(":"))) if ":" in element else int(element),
                       VARIABLE if length == "v" else int(length)))
    return fields


def encode(value, length=VARIABLE):
    if isinstance(value, int):
        return value.to_bytes(length, "big")
    if isinstance(value, str):
        value = ipaddress.ip_address(value).packed
    if length != VARIABLE:
        return value.ljust(length, b"\0")
    return (bytes([len(value)]) if len(value) < 255 else b"\xff" + struct.pack(">H", len(value))) + value


def unique_id(address, domain):
    """Returns the outgoing domain ID under `domains: unique`, as the manual defines it."""
    return int.from_bytes(hashlib.sha256(encode(address, 0) + encode(domain, 4)).digest()[:4], "big")


def a_set(set_id, body):
    return struct.pack(">HH", set_id, len(body) + 4) + body


class Template:
    def __init__(self, id, fields, scope=""):
        self.id, self.scope_count = id, len(fields_of(scope))
        self.fields = fields_of(scope) + fields_of(fields)

    def specifiers(self):
        return b"".join(struct.pack(">HHI", element[1] | 0x8000, length, element[0]) if isinstance(element, tuple)
                        else struct.pack(">HH", element, length) for element, length in self.fields)

    def ipfix(self):
        scope = struct.pack(">H", self.scope_count) if self.scope_count else b""
        return a_set(3 if scope else 2, struct.pack(">HH", self.id, len(self.fields)) + scope + self.specifiers())

    def v9(self):
        if not self.scope_count:
            return a_set(0, struct.pack(">HH", self.id, len(self.fields)) + self.specifiers())
        lengths = 4 * self.scope_count, 4 * (len(self.fields) - self.scope_count)
        return a_set(1, struct.pack(">HHH", self.id, *lengths) + self.specifiers() + b"\0\0")

    def withdrawal(self):
        return a_set(3 if self.scope_count else 2, struct.pack(">HH", self.id, 0))

    def records(self, *rows):
        return b"".join(encode(value, length) for row in rows
                        for value, (_, length) in zip(row, self.fields, strict=True))

    def data(self, *rows):
        return a_set(self.id, self.records(*rows))


def ipfix(*sets, domain=0, sequence=0, time=NOW):
    body = b"".join(sets)
    return struct.pack(">HHIII", 10, 16 + len(body), time, sequence, domain) + body


def v9(*sets, domain=0, sequence=0, time=NOW, uptime=100_000, count=1):
    return struct.pack(">HHIIII", 9, count, uptime, time, sequence, domain) + b"".join(sets)


def v5(*flows, sampling=0, sequence=0, time=NOW, nanoseconds=0, uptime=100_000, engine=0):
    """Each flow is (octets, first, last), from 10.0.0.1:1234 to 10.0.0.2:80 over TCP."""
    return struct.pack(">HHIIIIHH", 5, len(flows), uptime, time, nanoseconds, sequence, engine, sampling) + b"".join(
        struct.pack(">IIIHHIIIIHHxBBBHHBBxx", 0x0a000001, 0x0a000002, 0x0a0000fe, 3, 4, 2, *flow, 1234, 80, 0x12, 6,
                    8, 64500, 64501, 24, 16) for flow in flows)


@dataclass
class Record:
    domain: int
    template: int
    scope_count: int
    fields: list  # (element, bytes, or a list's parts)
    header: dict

    def raw(self, element):
        return next(value for each, value in self.fields if each == element)

    def __getitem__(self, element):
        return int.from_bytes(self.raw(element), "big")

    def __contains__(self, element):
        return element in self.elements

    def ip(self, element):
        return str(ipaddress.ip_address(self.raw(element)))

    @property
    def elements(self):
        return [element for element, _ in self.fields]

    @property
    def is_origin(self):
        return bool(self.scope_count) and 405 in self


def take(data, at, length):
    if length == VARIABLE:
        length, at = data[at], at + 1
        if length == 255:
            length, at = struct.unpack_from(">H", data, at)[0], at + 2
    assert at + length <= len(data), "a field overruns its set"
    return data[at:at + length], at + length


def sets_of(body):
    at = 0
    while any(body[at:]):
        set_id, length = struct.unpack_from(">HH", body, at)
        assert 4 <= length <= len(body) - at, "a set overruns its message"
        yield set_id, body[at + 4:at + length]
        at += length


def templates_in(set_id, body):
    """Yields (id, scope count, fields); a withdrawal has no fields. Sets 0 and 1 are NetFlow v9's."""
    at = 0
    while len(body) - at >= 4 and any(body[at:]):
        id, count, scope_count = *struct.unpack_from(">HH", body, at), 0
        at += 4
        if set_id == 1 or (set_id == 3 and count):
            extra, at = struct.unpack_from(">H", body, at)[0], at + 2
            scope_count, count = (extra, count) if set_id == 3 else (count // 4, (count + extra) // 4)
        if scope_count > count:
            return
        fields = []
        for _ in range(count):
            (element, length), at = struct.unpack_from(">HH", body, at), at + 4
            if element & 0x8000 and set_id >= 2:
                element, at = (struct.unpack_from(">I", body, at)[0], element & 0x7fff), at + 4
            elif element & 0x8000:
                element = V9_PEN, element & 0x7fff
            fields.append((element, length))
        yield id, scope_count, fields


def read_list(element, value, templates):
    """Returns (semantic, items). An item is a value, or the fields of a record without the ID of its template."""
    if element == 291:
        inner, length = struct.unpack_from(">HH", value, 1)
        fields, body = [(inner, length)], value[9 if inner & 0x8000 else 5:]
        return value[0], [row[0][1] for row in read_rows(fields, body, templates)]
    blocks = [(struct.unpack_from(">H", value, 1)[0], value[3:])] if element == 292 else sets_of(value[1:])
    return value[0], [row for id, body in blocks if body for row in read_rows(templates[id][1], body, templates)]


def read_rows(fields, body, templates):
    at, smallest = 0, sum(1 if length == VARIABLE else length for _, length in fields)
    while len(body) - at >= smallest:
        row = []
        for element, length in fields:
            value, at = take(body, at, length)
            row.append((element, read_list(element, value, templates) if element in (291, 292, 293) else value))
        yield row


class Session:
    """Decodes one transport session as a strict IPFIX collector. It raises an error if a message breaks RFC 7011."""

    def __init__(self, reliable, joined_late=False):
        self.reliable, self.joined_late = reliable, joined_late
        self.domains, self.expected = {}, {}
        self.messages, self.records, self.announced, self.withdrawn = [], [], [], []
        self.gaps = 0

    def decode(self, message):
        version, length, time, sequence, domain = struct.unpack_from(">HHIII", message)
        assert (version, length) == (10, len(message))
        header = dict(time=time, sequence=sequence, domain=domain, length=length)
        step = (sequence - self.expected.get(domain, 0 if self.reliable else sequence)) % 2**32
        assert step < 2**31, "the sequence number went back"
        self.gaps += step
        records = []
        for set_id, body in sets_of(message[16:]):
            if set_id in (2, 3):
                self.define(domain, set_id, body)
            elif set_id in self.domains.get(domain, {}):
                scope_count, fields = self.domains[domain][set_id]
                records += [Record(domain, set_id, scope_count, row, header)
                            for row in read_rows(fields, body, self.domains[domain])]
            else:
                assert self.joined_late, f"data set {set_id} came before its template"
        self.expected[domain] = sequence + len(records)
        self.messages.append(message)
        self.records += records

    def define(self, domain, set_id, body):
        templates = self.domains.setdefault(domain, {})
        for id, scope_count, fields in templates_in(set_id, body):
            assert id >= 256
            if not fields:
                assert self.reliable, "a withdrawal over UDP"
                assert (templates.pop(id)[0] > 0) == (set_id == 3)
                self.withdrawn.append((domain, id))
                continue
            assert (scope_count > 0) == (set_id == 3)
            assert templates.setdefault(id, (scope_count, fields)) == (scope_count, fields), f"{id} has two layouts"
            self.announced.append((domain, id, fields))


def split_messages(data):
    """Yields the complete IPFIX messages at the start of `data`."""
    while len(data) >= max(length := int.from_bytes(data[2:4], "big"), 16):
        yield data[:length]
        data = data[length:]


def checksum(data):
    total = sum(struct.unpack(f">{len(data) // 2}H", data))
    total = (total & 0xffff) + (total >> 16)
    return ~(total + (total >> 16)) & 0xffff


def ip_packet(source, destination, protocol, payload, id=1, offset=0, more=False):
    source, destination = encode(source, 0), encode(destination, 0)
    if len(source) == 16:
        if offset or more:
            payload, protocol = struct.pack(">BxHI", protocol, offset | more, id) + payload, 44
        return struct.pack(">IHBB", 6 << 28, len(payload), protocol, 64) + source + destination + payload
    header = struct.pack(">BxHHHBB", 0x45, 20 + len(payload), id, offset // 8 | more << 13, 64, protocol)
    return header + struct.pack(">H", checksum(header + source + destination)) + source + destination + payload


def udp(payload, source_port=50000, destination_port=4739):
    return struct.pack(">HHHH", source_port, destination_port, 8 + len(payload), 0) + payload


def ether_type(packet):
    return b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\x00"


def ethernet(packet, tags=b""):
    return bytes.fromhex("00005e005301 00005e005302") + tags + ether_type(packet) + packet


def pcap(frames, link_type=1, start=NOW, step_ms=1):
    return struct.pack("<IHHiIII", 0xa1b2c3d4, 2, 4, 0, 0, 262144, link_type) + b"".join(
        struct.pack("<IIII", start + i * step_ms // 1000, i * step_ms % 1000 * 1000, len(frame), len(frame)) + frame
        for i, frame in enumerate(frames))


def capture(messages, source="192.0.2.1", port=50000):
    return pcap(ethernet(ip_packet(source, "192.0.2.99", 17, udp(message, port))) for message in messages)


def traffic(conversations):
    """Frames for a flow meter: one-way conversations of 1 to 3 packets; every fourth is DNS, the rest web."""
    for n in range(conversations):
        for _ in range(n % 3 + 1):
            source, filler = f"10.1.{n // 250}.{n % 250 + 1}", bytes(n % 200)
            if n % 4:
                header = struct.pack(">HHIIBBHI", 20000 + n, 443, 1, 0, 0x50, 0x18, 512, 0)
                yield ethernet(ip_packet(source, "198.51.100.7", 6, header + filler))
            else:
                yield ethernet(ip_packet(source, "198.51.100.53", 17, udp(filler, 20000 + n, 53)))
