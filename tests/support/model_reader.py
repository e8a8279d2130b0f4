"""Reads weir's output as a plain collector does, for the model test. It knows nothing of the simulated routers."""
import struct
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction

from rig import Collector
from wire import Record, Session, read_rows, split_messages, templates_in

SAMPLER, SELECTOR, INTERFACE = 48, 302, 10
V9_SCOPES = {1: 144, 2: INTERFACE, 3: 141, 4: 143, 5: 145}


class Recording(bytearray):
    decode = bytearray.extend


class Recorder(Collector):
    """Keeps the bytes of each session, whatever their format is."""

    def new_session(self, sender):
        self.sessions.append(Recording())
        return self.sessions[-1]

    def read(self, stream):
        try:
            data = stream.recv(1 << 20)
        except ConnectionError:
            data = b""
        self.peers[stream][0].extend(data)
        if not data:
            del self.peers[stream]
            stream.close()


def netflow9_records(data):
    """No set has the ID 9, so that number starts a packet."""
    templates, at = {}, 0
    while at < len(data):
        set_id, length = struct.unpack_from(">HH", data, at)
        if set_id == 9:
            uptime, time, _, domain = struct.unpack_from(">IIII", data, at + 4)
            header, length = dict(time=time, uptime=uptime), 20
        elif set_id < 2:
            for id, scopes, fields in templates_in(set_id, data[at + 4:at + length]):
                templates[domain, id] = scopes, [(V9_SCOPES[element] if i < scopes else element, size)
                                                 for i, (element, size) in enumerate(fields)]
        else:
            scopes, fields = templates[domain, set_id]
            for row in read_rows(fields, data[at + 4:at + length], {}):
                yield Record(domain, set_id, scopes, row, header)
        at += length


def records_in(data, reliable):
    if data[:2] == b"\0\x09":
        return list(netflow9_records(data))
    session = Session(reliable)
    for message in split_messages(data):
        session.decode(message)
    return session.records


def stated_rate(record):
    """Returns 0 if the record states no rate."""
    for element in (34, 50):
        if element in record and record[element]:
            return record[element]
    if 305 in record and 306 in record and record[305]:
        return Fraction(record[305] + record[306], record[305])
    if 309 in record and 310 in record and record[309]:
        return Fraction(record[310], record[309])
    return 0


def time_of(record, is_end):
    """Returns the start or the end of a flow in milliseconds, or None."""
    if "uptime" in record.header and 22 - is_end in record:
        return record.header["time"] * 1000 - record.header["uptime"] + record[22 - is_end]
    if 152 + is_end in record:
        return record[152 + is_end]
    if 154 + is_end in record:
        return (record[154 + is_end] * 1000 >> 32) - 2208988800_000
    return record[150 + is_end] * 1000 if 150 + is_end in record else None


@dataclass
class Reading:
    exporter: str | None
    port: int
    octets: int  # multiplied by the rate
    start: int | None
    end: int | None
    how: str


class Reader:
    """Takes the rate in the record, else that of its sampler or selector, its interface, or its domain."""

    def __init__(self):
        self.rates, self.exporters = defaultdict(dict), {}

    def learn(self, record):
        domain = record[149] if 149 in record else record.domain
        if 403 in record:
            self.exporters[domain] = record.ip(403)
        if stated_rate(record):
            subject = next(((key, record[key]) for key in (SAMPLER, SELECTOR, INTERFACE) if key in record), "domain")
            self.rates[domain][subject] = stated_rate(record)

    def rate_of(self, flow):
        """Returns the rate, and where it is from."""
        if stated_rate(flow):
            return stated_rate(flow), "record"
        known = self.rates[flow.domain]
        subjects = [(key, flow[key]) for key in (SAMPLER, SELECTOR, INTERFACE) if key in flow] + ["domain"]
        return next(((known[subject], subject) for subject in subjects if subject in known), (1, "nowhere"))

    def read(self, records):
        for record in records:
            if record.scope_count:
                self.learn(record)
                continue
            rate, source = self.rate_of(record)
            # An aggregate has no origin record, so it names its exporter itself.
            exporter = record.ip(130) if 130 in record else self.exporters.get(record.domain)
            yield Reading(exporter, record[7], record[1] * rate, time_of(record, False), time_of(record, True),
                          f"{record[1]} bytes at rate {rate} from {source}, in domain {record.domain}, "
                          f"with the fields {record.elements}")


def read_all(recorders, across_ports):
    """Some collectors keep what they know when a UDP exporter changes its port, and others start again."""
    readings = []
    for recorder in recorders:
        reader = Reader()
        for data in recorder.sessions:
            reader = reader if across_ports and recorder.scheme == "udp" else Reader()
            readings += reader.read(records_in(bytes(data), recorder.scheme != "udp"))
    return readings
