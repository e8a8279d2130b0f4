"""NetFlow v9 and files as outputs."""
import itertools
import signal
import socket
import struct
import time

import pytest

from numbered import NUMBERS, PADDED, numbered
from peers import Nfcapd, ipfixdump_count, output_of
from rig import PATIENCE, free_port, wait_for
from wire import V9_PEN, Session, Template, capture, ipfix, read_rows, sets_of, split_messages, templates_in, v9

RATE = Template(257, "34/4", scope="144/4")


class V9Collector:
    """Holds packets to RFC 3954."""

    def __init__(self):
        self.socket, port = socket.socket(type=socket.SOCK_DGRAM), free_port()
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self.socket.bind(("127.0.0.1", port))
        self.socket.settimeout(PATIENCE)
        self.url, self.packets, self.templates, self.flows, self.options = f"udp://127.0.0.1:{port}", [], {}, [], []

    def wait(self, count):
        while len(self.flows) < count:
            self.packets.append(packet := self.socket.recv(65536))
            version, records, uptime, seconds = struct.unpack_from(">HHII", packet)
            for set_id, body in sets_of(packet[20:]):
                assert len(body) % 4 == 0 and version == 9
                for id, *layout in templates_in(set_id, body) if set_id < 2 else ():
                    self.templates[id], records = layout, records - 1
                scope_count, fields = self.templates[set_id] if set_id > 1 else (0, None)
                for row in read_rows(fields, body, {}) if fields else ():
                    values = {element: int.from_bytes(value, "big") for element, value in row}
                    (self.options if scope_count else self.flows).append({**values, "boot": seconds * 1000 - uptime})
                    records -= 1
            assert records == 0
        return self.flows

    def close(self):
        self.socket.close()


def test_v9_keeps_what_it_can_carry_and_counts_the_rest(rig):
    collector, now = rig.add(V9Collector()), int(time.time())
    flows, lone = Template(256, "1/4 82/v 9:1/4 29305:1/4 291/v 150/4 151/4 22/4 160/8"), Template(258, "82/v")
    vendor, selector = Template(259, "40001/1"), Template(260, "305/4 306/4", scope="302/4")
    weir = rig.mediate(collector, output={"format": "netflow9"})
    exporter = rig.exporter().send(
        ipfix(flows.ipfix(), lone.ipfix(), selector.ipfix(), selector.data((7, 1, 9)), lone.data((b"x",)),
              flows.data((9, b"eth0", 1, 2, b"", now - 5, now - 1, 1000, (now - 6) * 1000))))
    collector.wait(1)
    exporter.send(v9(vendor.v9(), vendor.data((3,), (4,))))
    first, second, third = collector.wait(3)
    assert set(first) == {1, 150, 151, 152, 22, 21, "boot"} and (second[V9_PEN, 7233], third[V9_PEN, 7233]) == (3, 4)
    assert (first["boot"] + first[22], first["boot"] + first[21]) == ((now - 5) * 1000, (now - 1) * 1000)
    assert [(row[302], row[306]) for row in collector.options if 302 in row] == [(7, 9)]
    totals = weir.stop()["output out"]
    assert (totals["removed fields"], totals["dropped flows/no_fields"]) == (5, 1)


def test_v9_packets_fit_count_themselves_and_please_tshark(rig):
    collector, odd = rig.add(V9Collector()), Template(256, "1/4 82/v 4/1")
    rig.mediate(collector, "tcp", output={"format": "netflow9", "max_message": 301})
    rig.exporter().send(ipfix(odd.ipfix(), RATE.ipfix(), RATE.data((0, 5)), odd.data(*((n, b"x" * (n % 9), 6)
                                                                                       for n in range(2000)))))
    assert [flow[1] for flow in collector.wait(2000)] == list(range(2000)) and max(map(len, collector.packets)) == 300
    assert [struct.unpack_from(">I", packet,
                               12)[0] for packet in collector.packets] == list(range(len(collector.packets)))
    text = output_of("tshark", "-n", "-V", "-d", "udp.port==4739,cflow", "-r",
                     rig.file("v9.pcap", capture(collector.packets)))
    assert text.count("Protocol: TCP (6)") == 2000 and "Malformed" not in text and "Unexpected" not in text


def test_nfcapd_reads_v9_times_across_the_exporters_wrap(rig):
    nfcapd, now, flows = Nfcapd(rig), int(time.time()), Template(256, "22/4 21/4 8/4 12/4")
    weir = rig.mediate(nfcapd.url, output={"format": "netflow9"})
    rig.exporter().send(v9(flows.v9(), flows.data((2**32 - 1000, 500, "10.0.0.1", "10.0.0.2")), time=now, uptime=1000))
    weir.stop()
    assert nfcapd.flows("%tsr %td") == [(f"{now - 2}.000", "1.500")]


def test_field_case_template_refresh_on_a_stream(rig):
    collector, numbers = rig.collector("tcp"), itertools.count()
    rig.mediate(collector, "tcp", output={"template_refresh": "100ms"})
    exporter = rig.exporter().send(ipfix(NUMBERS.ipfix()))
    wait_for(lambda: exporter.send(ipfix(NUMBERS.data((next(numbers),)))) and collector.sessions and
             [id for _, id, _ in collector.sessions[0].announced].count(256) > 3, "templates to be repeated")
    assert len(collector.wait(sent := next(numbers))) == sent


def read_file(rig, path):
    """Its records, if it can be read by itself."""
    session, messages = Session(reliable=True), list(split_messages(path.read_bytes()))
    for message in messages:
        session.decode(message)
    assert sum(map(len, messages)) == path.stat().st_size and ipfixdump_count(rig, messages) == len(session.records)
    return session.records


def values_in(rig, folder):
    return [record[1] for path in sorted(folder.glob("*.ipfix")) for record in read_file(rig, path)
            if not record.scope_count]


def test_files_rotate_by_size_and_each_stands_alone(rig):
    folder = rig.folder / "flows/new"
    weir = rig.mediate(f"file://{folder}", "tcp", output={"rotate": {"size": "100KB"}})
    rig.exporter().send(ipfix(RATE.ipfix(), RATE.data((0, 5))), *numbered(0, 10000, PADDED)).close()
    weir.wait_log("disconnected")
    totals = weir.stop()[f"output out, collector file://{folder}"]
    assert values_in(rig, folder) == list(range(10000)) and "resent flows" not in totals
    assert 10 < len(list(folder.iterdir())) < 14 and max(path.stat().st_size for path in folder.iterdir()) <= 100_000
    assert all(read_file(rig, path)[1][34] == 5 for path in folder.iterdir())


def test_file_appears_whole_when_its_interval_ends_and_idle_time_makes_none(rig):
    folder = rig.folder / "flows"
    weir = rig.mediate(f"file://{folder}", output={"rotate": {"interval": "200ms"}})
    for round in 1, 2:
        rig.exporter().send(*numbered(round, round + 1))
        wait_for(lambda: len(list(folder.glob("*.ipfix"))) == round)
    weir.stop()
    assert values_in(rig, folder) == [1, 2] and len(list(folder.iterdir())) == 2


def test_folder_that_is_removed_is_told_of_and_made_again(rig):
    folder = rig.folder / "flows"
    weir = rig.mediate(f"file://{folder}", output={"rotate": {"interval": "1000d"}, "retry": "100ms"})
    exporter = rig.exporter().send(*numbered(0, 250))
    wait_for(lambda: [path for path in folder.glob(".*.part") if path.stat().st_size > 1000])[0].unlink()
    folder.rmdir()
    exporter.send(*numbered(250, 500))
    weir.wait_log("was removed")
    weir.stop()
    assert values_in(rig, folder) == list(range(250, 500))


def test_file_of_a_weir_that_was_killed_is_completed_without_its_torn_end(rig):
    folder, output = rig.folder / "flows", {"rotate": {"interval": "1000d"}}
    weir = rig.mediate(f"file://{folder}", output=output)
    rig.exporter().send(*numbered(0, 250))
    part = wait_for(lambda: [path for path in folder.glob(".*.part") if path.stat().st_size > 1000])[0]
    weir.end(signal.SIGKILL)
    assert not list(folder.glob("*.ipfix"))
    part.write_bytes(part.read_bytes() + numbered(250, 500)[0][:99])
    rig.mediate(f"file://{folder}", output=output).wait_log("-> ready")
    assert values_in(rig, folder) == list(range(250)) and not part.exists()


@pytest.mark.parametrize("fault", ["not a folder", "too large"])
def test_files_that_cannot_be_written_are_a_collector_that_is_down(rig, fault):
    folder, standby = rig.folder / "flows", rig.collector("tcp")
    if fault == "not a folder":
        folder.touch()
    weir = rig.mediate([f"file://{folder}", standby], "tcp", wrapper=["prlimit", "--fsize=300000"])
    rig.exporter().send(*numbered(0, 10000, PADDED)).close()
    wait_for(lambda: standby.values(1)[-1:] == [9999])
    rig.finish(weir)
    assert values_in(rig, folder) + standby.values(1) == list(range(10000))
    assert ("not a directory" if folder.is_file() else "file too large") in weir.log
