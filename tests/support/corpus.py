"""Reads the captures of real routers, without weir. WEIR_CORPUS names a folder of NAME.pcap files and a manifest."""
import csv
import os
import struct
from pathlib import Path

from wire import Record, read_rows, sets_of, templates_in

CORPUS = Path(os.environ.get("WEIR_CORPUS", "/nonexistent"))
CASES = list(csv.DictReader((CORPUS / "manifest.tsv").read_text().splitlines(), delimiter="\t")
             ) if "WEIR_CORPUS" in os.environ else []
V5_FIELDS = [(8, 4), (12, 4), (15, 4), (10, 2), (14, 2), (2, 4), (1, 4), (22, 4), (21, 4), (7, 2), (11, 2), (0, 1),
             (6, 1), (4, 1), (5, 1), (16, 2), (17, 2), (9, 1), (13, 1), (0, 2)]
V9_SCOPES = {1: 144, 2: 10, 3: 141, 4: 143, 5: 145}
ABSOLUTE = {22: 152, 21: 153}


def datagrams(path):
    data, at = path.read_bytes(), 24
    while at < len(data):
        end = at + 16 + struct.unpack_from("<I", data, at + 8)[0]
        yield struct.unpack_from(">H", data, at + 50)[0], data[at + 58:end]
        at = end


def made_absolute(row, export_ms, uptime):
    present = [element for element, _ in row]
    for element, value in row:
        if element in ABSOLUTE and ABSOLUTE[element] not in present:
            age = (uptime - int.from_bytes(value, "big") + 2**31) % 2**32 - 2**31
            element, value = ABSOLUTE[element], (export_ms - age).to_bytes(8, "big")
        yield element, value


def v5_records(message):
    uptime, seconds, nanoseconds = struct.unpack_from(">III", message, 4)
    interval = struct.unpack_from(">H", message, 22)[0] & 0x3fff
    extra = [(38, message[20:21]), (39, message[21:22])]
    extra += [(34, interval.to_bytes(4, "big")), (35, bytes([message[22] >> 6]))] if interval else []
    for row in read_rows(V5_FIELDS, message[24:], {}):
        row = made_absolute([field for field in row if field[0]], seconds * 1000 + nanoseconds // 10**6, uptime)
        yield Record(0, 0, 0, list(row) + extra, {})


def expected_records(case):
    """Reads the input by the manifest's rule: a template counts wherever in the case it stands."""
    domains, data_sets = {}, []
    for port, message in case:
        if message[:2] == b"\0\5":
            yield from v5_records(message)
        elif message[:2] in (b"\0\x09", b"\0\x0a"):
            start = 20 if message[1] == 9 else 16
            templates = domains.setdefault((port, message[start - 4:start]), {})
            for set_id, body in sets_of(message[start:]):
                if set_id < 4:
                    templates.update((id, rest) for id, *rest in templates_in(set_id, body))
                else:
                    data_sets.append((message, templates, dict(templates), set_id, body))
    for message, final, then, set_id, body in data_sets:
        scope_count, fields = then.get(set_id) or final.get(set_id) or (0, None)
        for row in read_rows(fields, body, final) if fields else ():
            if message[1] == 9:
                uptime, seconds = struct.unpack_from(">II", message, 4)
                row = [(V9_SCOPES[element], value or bytes(4)) for element, value in row[:scope_count]] + list(
                    made_absolute(row[scope_count:], seconds * 1000, uptime))
            yield Record(0, set_id, scope_count, row, {})
