"""Runs real collectors, and reads the figures that each has worked out for every flow."""
import datetime
import json
import os
import re
import signal
from typing import NamedTuple

from peers import Nfcapd
from rig import free_port, is_emptied, sockets_on, wait_for


class Figure(NamedTuple):
    """One flow. The counters are scaled, and the times are milliseconds. None is what the collector does not show."""
    exporter: str
    source: str
    bytes: int
    packets: int
    start: int = None
    end: int = None
    flows: int = 1


def whole_lines(path):
    return path.read_text(errors="replace").split("\n")[:-1] if path.exists() else []


def milliseconds(seconds):
    whole, _, fraction = seconds.partition(".")
    return int(whole) * 1000 + int(fraction[:3].ljust(3, "0"))


def milliseconds_of_date(text):
    return round(datetime.datetime.fromisoformat(text).timestamp() * 1000)


class NfcapdFigures(Nfcapd):
    profile = "nfcapd"

    def figures(self, is_complete=None):
        """Ends nfcapd, so call it once, after everything has been sent. The counters sum both directions."""
        return [Figure(exporter, source, int(bytes_in) + int(bytes_out), int(packets_in) + int(packets_out),
                       milliseconds_of_date(start), milliseconds_of_date(end))
                for exporter, source, bytes_in, bytes_out, packets_in, packets_out, start, end
                in self.flows("%ra %sa %ibyt %obyt %ipkt %opkt %ts %te")]


class Follower:
    """A collector that writes its flows while it runs."""

    def __init__(self, rig):
        self.port, self.out = free_port(), rig.stem(self.profile).with_suffix(".flows")
        self.url = f"udp://127.0.0.1:{self.port}"
        self.start(rig)
        wait_for(lambda: sockets_on(self.port, "udp"), f"the socket of {self.profile}")

    def figures(self, is_complete):
        """Waits until the function accepts the figures, and returns them."""
        def complete():
            found = [figure for figure in map(self.read, whole_lines(self.out)) if figure]
            return is_complete(found) and found
        return wait_for(complete, f"{self.profile} to write its flows")


class NfacctdFigures(Follower):
    """It sums the flows that have the same addresses and times, and says how many those were."""
    profile = "nfacctd"

    def start(self, rig):
        self.daemon = rig.process("nfacctd", "-f", rig.file(self.out.stem + ".conf", "\n".join([
            "nfacctd_ip: 127.0.0.1", f"nfacctd_port: {self.port}", "nfacctd_renormalize: true", "plugins: print",
            "nfacctd_pipe_size: 4000000", "plugin_pipe_size: 40960000", "timestamps_since_epoch: true",
            "aggregate: peer_src_ip, src_host, timestamp_start, timestamp_end, flows", "print_output: json",
            "print_refresh_time: 1", f"print_output_file: {self.out}", "print_output_file_append: true"])),
            start_new_session=True)
        rig.add(self)

    def wait_ready(self):
        self.daemon.wait_log("Purging cache")

    def read(self, line):
        flow = json.loads(line)
        return Figure(flow["peer_ip_src"], flow["ip_src"], flow.get("bytes", 0), flow.get("packets", 0),
                      milliseconds(flow["timestamp_start"]), milliseconds(flow["timestamp_end"]), flow.get("flows", 1))

    def close(self):
        os.killpg(self.daemon.process.pid, signal.SIGKILL)


class FastnetmonFigures(Follower):
    """It shows neither the exporter nor the times of a flow. It takes memory for each address of its networks."""
    profile = "fastnetmon"

    def start(self, rig):
        stem = self.out.stem
        settings = dict(
            disable_usage_report="on", enable_ban="off", enable_ban_ipv6="off", enable_api="off", prometheus="off",
            monitor_local_ip_addresses="off", netflow="on", netflow_host="127.0.0.1", netflow_port=self.port,
            netflow_sampling_ratio=1, dump_all_traffic="on",
            networks_list_path=rig.file(stem + ".networks", "192.0.2.0/24\n"),
            white_list_path=rig.file(stem + ".white", ""), cli_stats_file_path=rig.folder / (stem + ".ipv4"),
            cli_stats_ipv6_file_path=rig.folder / (stem + ".ipv6"))
        config = rig.file(stem + ".conf", "".join(f"{key} = {value}\n" for key, value in settings.items()))
        self.out.touch()
        rig.process("fastnetmon", "--configuration_file", config, "--log_file", self.out, "--disable_pid_logic")

    def read(self, line):
        flow = re.search(r"Dump: \S+ \S+ (\S+):\d+ > .* packets: (\d+) size: (\d+) bytes .* sample ratio: (\d+)", line)
        return flow and Figure(None, flow[1], int(flow[3]) * int(flow[4]), int(flow[2]) * int(flow[4]))


class Goflow2Figures(Follower):
    """WEIR_GOFLOW2 names the program."""
    profile = "goflow2"

    def start(self, rig):
        rig.process(os.environ["WEIR_GOFLOW2"], "-addr", "", "-format", "json", "-transport.file", self.out,
                    "-listen", f"netflow://127.0.0.1:{self.port}?count=1&workers=1&blocking=true")

    def read(self, line):
        flow = json.loads(line)
        rate = flow["sampling_rate"] or 1
        return Figure(flow["sampler_address"], flow["src_addr"], flow["bytes"] * rate, flow["packets"] * rate,
                      flow["time_flow_start_ns"] // 10**6, flow["time_flow_end_ns"] // 10**6)


def start(rig, *kinds):
    """Starts one collector of each kind, and waits until all are ready."""
    collectors = [kind(rig) for kind in kinds]
    for collector in collectors:
        if isinstance(collector, NfacctdFigures):
            collector.wait_ready()
    return collectors


def wait_emptied(*ports):
    wait_for(lambda: all(map(is_emptied, ports)), "the collectors to read their sockets")
