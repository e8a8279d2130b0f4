"""Runs other projects' programs: as exporters, as collectors, and as decoders that check weir's output."""
import json
import os
import re
import signal
import subprocess

from rig import free_port, is_emptied, sockets_on, wait_for
from wire import capture


def output_of(*command):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True, errors="replace",
                          timeout=120).stdout


def softflowd(rig, traffic, port, version, *options):
    """Exports the flows of a capture with softflowd. The path is relative, because softflowd truncates long paths."""
    meter = rig.process("softflowd", "-d", "-r", traffic.relative_to(rig.folder), "-n", f"127.0.0.1:{port}", "-v",
                        version, "-c", "none", "-p", "softflowd.pid", *options)
    assert meter.process.wait(60) == 0, meter.log


class Nfcapd:
    def __init__(self, rig):
        self.port, self.folder = free_port(), rig.stem("flows")
        self.url = f"udp://127.0.0.1:{self.port}"
        self.folder.mkdir()
        self.daemon = rig.process("nfcapd", "-b", "127.0.0.1", "-p", self.port, "-w", self.folder, "-B", 4 << 20)
        wait_for(lambda: sockets_on(self.port, "udp"), "nfcapd's socket")

    def flows(self, columns):
        """Ends nfcapd once it has emptied its socket, and returns its flows, sorted."""
        def idle():
            state = open(f"/proc/{self.daemon.process.pid}/stat").read().rsplit(")", 1)[1].split()[0]
            return is_emptied(self.port) and state == "S"
        wait_for(idle, "nfcapd to read everything")
        self.daemon.end()
        text = output_of("nfdump", "-R", self.folder, "-q", "-N", "-6", "-o", "fmt:" + "|".join(columns.split()))
        return sorted(tuple(cell.strip() for cell in line.split("|")) for line in text.splitlines()
                      if line.strip() and not line.startswith("No matching"))


class Nfacctd:
    """pmacct's collector, set to scale counters by the sampling rate."""

    def __init__(self, rig):
        self.port, self.out = free_port(), rig.stem("nfacctd").with_suffix(".json")
        self.url = f"udp://127.0.0.1:{self.port}"
        self.daemon = rig.process("nfacctd", "-f", rig.file(self.out.stem + ".conf", "\n".join([
            "nfacctd_ip: 127.0.0.1", f"nfacctd_port: {self.port}", "nfacctd_renormalize: true",
            "nfacctd_time_new: true",
            "plugins: print", "aggregate: peer_src_ip, src_host", "print_output: json", "print_refresh_time: 1",
            f"print_output_file: {self.out}", "print_output_file_append: true"])),
            start_new_session=True)
        rig.add(self)
        self.daemon.wait_log("Purging cache")

    def flows(self, count):
        """Waits for `count` flows, and returns each as (exporter, source address, bytes), sorted."""
        def lines():
            return self.out.read_text().split("\n")[:-1] if self.out.exists() else []
        wait_for(lambda: len(lines()) >= count, "nfacctd to write its flows")
        return sorted((flow["peer_ip_src"], flow["ip_src"], flow["bytes"]) for flow in map(json.loads, lines()))

    def close(self):
        os.killpg(self.daemon.process.pid, signal.SIGKILL)


def ipfixdump_count(rig, messages):
    """Returns how many data records ipfixDump finds, or None if it reports a problem. Warnings about the lengths of
    three elements are allowed, because real routers send those lengths and weir passes them on unchanged."""
    result = subprocess.run(["ipfixDump", "--stats", "--in", rig.file("judged.ipfix", b"".join(messages))],
                            capture_output=True, text=True, errors="replace", timeout=120)
    found = re.search(r"File Stats: \d+ Messages, (\d+) Data Records", result.stdout)
    warnings = re.sub(r".*Illegal length . for .* (samplerId|forwardingStatus|ipv4RouterSc)\n", "", result.stderr)
    return int(found[1]) if found and not result.returncode and not warnings.strip() else None


def tshark_count(rig, messages):
    """Returns how many data records tshark finds. Returns None if tshark reports malformed data, a missing template
    or a wrong sequence number."""
    text = output_of("tshark", "-n", "-V", "-o", "cflow.max_template_fields:0", "-d", "udp.port==4739,cflow", "-r",
                     rig.file("judged.pcap", capture(messages)))
    if re.search(r"Malformed|no template found|Unexpected flow sequence", text):
        return None
    return len(re.findall(r"^ {8}Flow \d+\b", text, re.M))
