"""`./run bench`: Compares weir's CPU time for each record with that of a bare relay and of other programs."""
import argparse
import asyncio
import contextlib
import io
import json
import resource
import shlex
import shutil
import ssl
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from chart import draw
from harness import CORES, WEIR, Bench, Mediator, await_flows, start
from floods import FLOODS, Siege, all_over_tcp, all_over_udp  # harness adds tests/support to sys.path
from kafka import Cluster
from peers import output_of
from rig import Rig, wait_for

UDP = {"over": "udp", "messages": 96000, "rate": 40000}
TCP = {"over": "tcp", "messages": 640000}
FILTER = {"match": "proto == tcp", "steps": {"remove": ["vlan", "next_hop"]}}
PAN = {"match": "proto == tcp",
       "steps": {"anonymize": {"fields": ["src_ip", "dst_ip"], "method": "crypto-pan", "key_file": "pan.key"}}}


class Report:
    def __init__(self, bench, rounds):
        self.bench, self.rounds, self.complete, self.groups = bench, rounds, True, {}

    def compare(self, title, traffic, rows):
        """Measures each row and prints a table, in which the first row is the baseline. The rows take turns, so
        that a slow period of the machine affects all of them equally."""
        runs = {name: [] for name in rows}
        for _ in range(self.rounds):
            for name, (command, options) in rows.items():
                runs[name].append(self.bench.measure(command, **{**traffic, **options}))
        print(f"\n{title:58} ns/record         range   ratio  delivered  peak MiB")
        floor = statistics.median(result.cost for result in next(iter(runs.values())))
        for name, results in runs.items():
            costs, delivered = sorted(each.cost for each in results), min(each.delivered for each in results)
            cost, spread = statistics.median(costs), f"{costs[0]:.0f}-{costs[-1]:.0f}"
            print(f"  {name:56} {cost:9.1f} {spread:>13} {cost / floor:7.2f} {delivered:10.2%}"
                  f" {max(each.peak_mib for each in results):9.0f}")
            self.complete &= delivered == 1 or not name.startswith("weir")
            self.groups.setdefault(title, {})[name] = cost / floor

    def line(self, text, ok=True):
        print(f"  {text}")
        self.complete &= ok


def installed(rows):
    for name, (command, _) in rows.items():
        if not shutil.which(command[0]):
            print(f"({name} is not installed)")
    return {name: row for name, row in rows.items() if shutil.which(row[0][0])}


def given(bench, peers):
    return {name: (shlex.split(command.format(port=bench.in_port, to=bench.out_port)), {})
            for name, command in (peer.split("=", 1) for peer in peers)}


def udp(report, bench, options):
    receivers = bench.file(f"id=1 ip=127.0.0.1:{bench.out_port}\n")
    tee = bench.file(f"nfacctd_ip: 127.0.0.1\nnfacctd_port: {bench.in_port}\nnfacctd_pipe_size: 16777216\n"
                     f"plugins: tee\ntee_receivers: {receivers}\nplugin_pipe_size: 134217728\n")
    repeater = ["nfcapd", "-b", "127.0.0.1", "-p", bench.in_port, "-w", ".", "-B", 1 << 24,
                "-R", f"127.0.0.1/{bench.out_port}"]
    slower = {"rate": 20000, "messages": 48000}
    report.compare("UDP to UDP", UDP, {
        "bare relay": (bench.relay("udp"), {}),
        "weir: forward": (bench.weir("udp", "udp"), {}),
        "weir: filter, remove two fields": (bench.weir("udp", "udp", FILTER), {"filtered": True}),
        "weir: filter, Crypto-PAn on both addresses": (bench.weir("udp", "udp", PAN), {"filtered": True}),
        **installed({"nfacctd tee": (["nfacctd", "-f", tee], slower), "nfcapd repeater": (repeater, slower)}),
        **given(bench, options.udp_peer)})


def tcp(report, bench, options):
    report.compare("TCP to TCP", TCP, {
        "bare relay": (bench.relay("tcp"), {}),
        "weir: forward": (bench.weir("tcp", "tcp"), {}),
        "weir: filter, remove two fields": (bench.weir("tcp", "tcp", FILTER), {"filtered": True}),
        **given(bench, options.tcp_peer)})


def tls(report, bench, options):
    tunnel = bench.file(f"foreground = quiet\n[in]\naccept = 127.0.0.1:{bench.in_port}\n"
                        f"connect = 127.0.0.1:{bench.out_port}\ncert = {bench.tls['certificate']}\n"
                        f"key = {bench.tls['key']}\nCAfile = {bench.tls['ca']}\nverifyChain = yes\n")
    report.compare("mutual TLS to TCP", {**TCP, "over": "tls", "messages": 320000}, {
        **installed({"stunnel": (["stunnel", tunnel], {})}), "weir: forward": (bench.weir("tls", "tcp"), {})})


def replayed(bench, scheme):
    """Returns settings that use `weir send` as the sender, for a transport that the source does not support."""
    def sender(messages, rate, **_):
        with contextlib.closing(bench.source(over="file", path=bench.folder / "flows", messages=messages,
                                             exporters=1)) as source:
            figures = source.ask()
        flags = [word for key, path in bench.tls.items() for word in (f"--{key}", path)] * ("tls" in scheme)
        command = [WEIR, "send", bench.folder / "flows", f"{scheme}://127.0.0.1:{bench.in_port}",
                   "--rate", rate, *flags]
        return lambda: start(command, 0, stderr=subprocess.DEVNULL).wait() or figures
    return {"sender": sender, "rate": 20000, "messages": 48000}


def others(report, bench, options):
    aggregate = {"steps": {"aggregate": {"by": ["src_ip/24", "proto"], "every": "1s"}}}
    report.compare("other work, to UDP", UDP, {
        "bare relay": (bench.relay("udp"), {}),
        "weir: NetFlow v9": (bench.weir("udp", "udp"), {"format": "netflow9"}),
        "weir: variable-length records, filter, remove": (bench.weir("udp", "udp", FILTER),
                                                          {"format": "variable", "filtered": True}),
        "weir: aggregate by /24 and protocol": (bench.weir("udp", "udp", aggregate), {"aggregated": True}),
        "weir: from DTLS": (bench.weir("dtls", "udp"), replayed(bench, "dtls")),
        "weir: from SCTP in UDP": (bench.weir("sctp-udp", "udp"), replayed(bench, "sctp-udp"))})


def growth(report, bench, options):
    rows = {f"weir: {count:,} exporters": (bench.weir("udp", "udp"), {"exporters": max(int(count * bench.scale), 4)})
            for count in (4, 1000, 10000)}
    rows["weir: 10,000 exporters, with each template's first use"] = (
        bench.weir("udp", "udp"), {**rows["weir: 10,000 exporters"][1], "warm": 0})
    report.compare("exporters taking turns, 10 templates each",
                   {**UDP, "templates": 10, "run": 1, "messages": 200000, "warm": 1}, rows)
    report.compare("outputs", {**UDP, "rate": 10000, "messages": 24000}, {
        "bare relay": (bench.relay("udp"), {}),
        **{f"weir: {count}": (bench.weir("udp", "udp", outputs=count), {"copies": count}) for count in (1, 2, 10)}})


def workers(report, bench, options):
    """weir is not pinned to a core here. The source has a fixed rate, or it could leave the sink no CPU time."""
    for traffic in UDP, {**TCP, "rate": 200000}:
        over = traffic["over"]
        report.compare(f"workers, {over.upper()} to {over.upper()}", {**traffic, "exporters": 16, "core": None}, {
            f"weir: {count}": (bench.weir(over, over, workers=count), {}) for count in (1, 2)})


async def crowd_in(bench, count, message):
    context = ssl.create_default_context(cafile=bench.tls["ca"])
    context.load_cert_chain(bench.tls["certificate"], bench.tls["key"])

    async def exporter(n):
        _, writer = await asyncio.open_connection("127.0.0.1", bench.in_port, ssl=context,
                                                  local_addr=(f"127.2.{n // 250}.{n % 250 + 1}", 0))
        writer.write(message)
        await writer.drain()
        return writer
    for writer in await asyncio.gather(*map(exporter, range(count))):
        writer.close()
        await writer.wait_closed()


def crowd(report, bench, options):
    print("\nTLS exporters that connect at once")
    one_flow = bytes.fromhex("000a0024" + "00" * 12 + "0002000c 01000001 00010004 01000008 00000001")
    for count in (max(int(count * bench.scale), 1) for count in (100, 1000)):
        with contextlib.closing(bench.sink()) as sink, contextlib.closing(
                Mediator(bench.weir("tls", "tcp"), bench.in_port, bench.folder)) as weir:
            started, before = time.monotonic(), weir.cpu()
            asyncio.run(crowd_in(bench, count, one_flow))
            served = await_flows(sink, count)[0]
            report.line(f"{served} of {count} served in {time.monotonic() - started:.2f} s, at "
                        f"{(weir.cpu() - before) / count / 1e6:.2f} ms of CPU each; {weir.peak_mib():.0f} MiB",
                        served == count)


def latency(report, bench, options):
    print("\nage at the collector, 99th percentile")
    for over in "udp", "tcp":
        for rate, burst in (20, 1), (1000, 1), (40000, 32):
            result = bench.measure(bench.weir(over, over), over=over, rate=rate, burst=burst, timed=1,
                                   messages=2 * rate)
            report.line(f"{over.upper()}, {rate * 23:,} records a second: {result.age_ms:.1f} ms",
                        result.delivered == 1)
    for count in 4, max(int(10000 * bench.scale), 1):
        with contextlib.closing(bench.sink()), contextlib.closing(
                Mediator(bench.weir("udp", "udp"), bench.in_port, bench.folder)) as weir, contextlib.closing(
                bench.source(exporters=count, templates=10, messages=0)):
            weir.settle()
            seconds, before = 5 * bench.scale, weir.cpu()
            time.sleep(seconds)
            report.line(f"idle with {count:,} exporters: {(weir.cpu() - before) / seconds / 1e9:.3%} of a core")


def disk(report, bench, options):
    print("\nthe disk queue")
    command = bench.weir("tcp", "tcp", output={"queue": {"disk": "10GiB"}, "retry": "10ms"}, state_dir="state")
    with contextlib.closing(Mediator(command, bench.in_port, bench.folder)) as weir, contextlib.closing(
            bench.source(over="tcp", messages=200000, rate=50000)) as source:
        before = weir.cpu()
        flows = source.ask()[0]
        weir.settle()
        spooled, started = weir.cpu(), time.monotonic()
        with contextlib.closing(bench.sink()) as sink:
            delivered = await_flows(sink, flows)[0]
        report.line(f"in: {(spooled - before) / flows:.0f} ns a record; out, from the page cache: "
                    f"{(weir.cpu() - spooled) / flows:.0f} ns, {flows / (time.monotonic() - started) / 1e6:.1f} "
                    f"million a second; delivered {delivered / flows:.2%}", delivered == flows)


def through_a_topic(bench, format, **traffic):
    """Returns the cost in ns a record of the writing and the reading weir, and the fraction that arrived."""
    with contextlib.ExitStack() as stack:
        def own(part):
            return stack.enter_context(contextlib.closing(part))

        def launch(name, **settings):
            (bench.folder / name).unlink(missing_ok=True)
            weir = own(Mediator(bench.weir("udp", "tcp", admin={"socket": name}, **settings), None, bench.folder))
            wait_for((bench.folder / name).exists)
            return weir

        def status(name):
            return json.loads(output_of(WEIR, "status", "--json", "--socket", bench.folder / name))
        cluster, sink = Cluster(own(Rig(bench.folder)), partitions=8), own(bench.sink())
        weirs = [launch("writer", output={"collectors": cluster.url, "format": format})]
        wait_for(lambda: status("writer")["outputs"][0]["collectors"][0]["active"])
        if format == "ipfix":
            weirs.append(launch("reader", listener={"url": cluster.url}))
            wait_for(lambda: status("reader")["listeners"][0]["kafka"]["partitions"])
        source = own(bench.source(over="udp", **traffic))
        before = [weir.cpu() for weir in weirs]
        flows = source.ask()[0]
        weirs[0].settle()
        wait_for(lambda: not status("writer")["outputs"][0]["queued"]["flow"])
        arrived = await_flows(sink, flows)[0] if weirs[1:] else status("writer")["outputs"][0]["sent"]["flow"]
        return [(weir.cpu() - earlier) / flows for weir, earlier in zip(weirs, before)], arrived / flows


def kafka(report, bench, options):
    print("\nUDP to a topic of librdkafka's mock cluster, and from there to TCP")
    rows = [("IPFIX, 4 exporters", "ipfix", {"rate": 20000, "messages": 96000}),
            ("JSON", "json", {"rate": 2000, "messages": 9600}),
            ("IPFIX, 10,000 exporters", "ipfix", {"rate": 20000, "messages": 200000, "exporters": 10000, "run": 1})]
    for name, format, traffic in rows if bench.scale >= 1 else rows[:2]:
        costs, shares = zip(*(through_a_topic(bench, format, **traffic) for _ in range(report.rounds)))
        figures = "; ".join(f"{side}: {statistics.median(each):.0f} ns a record ({min(each):.0f}-{max(each):.0f})"
                            for side, each in zip(("writing", "reading"), zip(*costs)))
        report.line(f"{name}: {figures}; delivered {min(shares):.2%}", min(shares) == 1)


def ceiling(report, bench, options):
    print("\nthe highest UDP rate without loss, on one core")
    best, rate = 0, 40000
    while True:
        result = bench.measure(bench.weir("udp", "udp"), over="udp", rate=rate, messages=3 * rate)
        best = max(best, result.flows_a_second * (result.delivered == 1))
        outrun = result.flows_a_second < 0.9 * 23 * rate
        if result.delivered < 1 or outrun or bench.scale < 1:
            break
        rate = int(rate * 1.25)
    report.line(f"{best / 1e6:.1f} million records a second" + f"; the source can send no faster, and weir's core was "
                f"{result.cost * best / 1e9:.0%} busy" * (outrun and result.delivered == 1), best > 0)


def floods(report, bench, options):
    print("\npeak memory under one address's floods, while a steady exporter loses nothing")
    every = [*FLOODS, (all_over_udp, "udp", "dropped flows"), (all_over_tcp, "tcp", "dropped flows")]
    for flood, scheme, total in every if bench.scale >= 1 else every[:1]:
        with contextlib.redirect_stdout(io.StringIO()), tempfile.TemporaryDirectory() as folder, contextlib.closing(
                Rig(folder)) as rig:
            flood(siege := Siege(rig, scheme))
            met = siege.finish()[total]
        report.line(f"{flood.__name__.replace('_', ' ')}: {siege.peak:.0f} MiB, {siege.log_lines} lines of log",
                    met > 0)


PARTS = {part.__name__: part
         for part in (udp, tcp, tls, others, growth, workers, crowd, latency, disk, kafka, ceiling, floods)}


def main():
    parser = argparse.ArgumentParser(prog="./run bench", description=__doc__.split(": ", 1)[1])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--rounds", type=int, default=3, help="runs of each row, of which the median counts")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the length of each run")
    parser.add_argument("--ports", type=int, nargs=2, default=(21001, 21002), metavar=("IN", "OUT"))
    parser.add_argument("--chart", type=Path, metavar="FILE.svg", help="draw the parts udp and tcp")
    for over in "udp", "tcp":
        parser.add_argument(f"--{over}-peer", action="append", default=[], metavar="NAME=COMMAND",
                            help="another program, which listens on 127.0.0.1:{port} and sends to 127.0.0.1:{to}")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    if len(CORES) < 2:
        print("With one core, the source and the sink disturb what is measured.")
    resource.setrlimit(resource.RLIMIT_NOFILE, resource.getrlimit(resource.RLIMIT_NOFILE)[1:] * 2)
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as folder:
        report = Report(bench := Bench(Path(folder), options.ports, options.scale), options.rounds)
        for name in options.parts or PARTS:
            PARTS[name](report, bench, options)
    if options.chart:
        options.chart.write_text(draw({title: rows for title, rows in report.groups.items()
                                       if title in ("UDP to UDP", "TCP to TCP")}))
    sys.exit(0 if report.complete else "weir did not deliver every record")


if __name__ == "__main__":
    main()
