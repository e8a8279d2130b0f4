"""`./run demo`: runs five exporters, a filter and anonymisation on loopback, and kills a collector halfway."""
import argparse
import signal
import subprocess
import sys
import tempfile

from demo_watch import watch
from peers import softflowd
from rig import ROOT, WEIR, Rig, free_port, wait_for
from trial import PAN_KEY
from wire import Template, ipfix, pcap, traffic

FLOWS_EACH = 1200
ROUTERS = {"tls": "mutual TLS", "dtls": "mutual DTLS", "sctp-udp": "SCTP in UDP"}
ROUTER = Template(256, "8/4 12/4 7/2 11/2 4/1 1/8 2/8 56/6 10/4")
ENDINGS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP

CONFIG = """\
tls:
  site: {{certificate: certs/127.0.0.1.pem, key: certs/127.0.0.1.key, ca: certs/ca.pem}}
listeners:
  routers: {{url: "udp://127.0.0.1:{udp}"}}
  edge: {{url: "tls://127.0.0.1:{tls}", tls: site, allow_names: "*.edge.example.net"}}
  branch: {{url: "dtls://127.0.0.1:{dtls}", tls: site, allow_names: "*.edge.example.net"}}
  core: {{url: "sctp-udp://127.0.0.1:{sctp-udp}"}}
outputs:
  billing:
    collectors: ["tcp://127.0.0.1:{primary}", "tcp://127.0.0.1:{standby}"]
  vendor:
    collectors: "tcp://127.0.0.1:{vendor}"
routes:
  - name: all-but-dns
    match: not (proto == udp and dst_port == 53)
    steps:
      - remove: sourceMacAddress
    to: billing
  - name: anonymised
    steps:
      - anonymize: {{fields: addresses, method: crypto-pan, key_file: pan.key}}
    to: vendor
"""


def flow_key(line):
    """Returns the index of the flow's exporter, and the source port, which numbers the flows of one exporter.
    Only NetFlow v5 has engineType. The other exporters have their index in the source address."""
    network = int(line["sourceIPv4Address"].split(".")[1])
    return 0 if "engineType" in line else network, line["sourceTransportPort"]


def flows_at(collector):
    return [line for line in collector.printed() if line["_kind"] == "flow"]


def router_file(rig, network):
    rows = [(f"10.{network}.{n // 250}.{n % 250 + 1}", "198.51.100.7", 20000 + n, *((443, 6) if n % 4 else (53, 17)),
             40 * n, n, bytes(6), 1) for n in range(FLOWS_EACH)]
    return rig.file(f"router{network}.ipfix", ipfix(ROUTER.ipfix()) + b"".join(
        ipfix(ROUTER.data(*rows[at:at + 4]), sequence=at) for at in range(0, FLOWS_EACH, 4)))


def certificate_flags(name):
    return "--certificate", f"certs/{name}.pem", "--key", f"certs/{name}.key", "--ca", "certs/ca.pem"


def report(names, primary, standby):
    """Prints a table of what became of the flows, and returns how many were lost. All figures except the first
    two in a row are counted from what the collectors printed."""
    arrived = [list(map(flow_key, flows_at(collector))) for collector in (primary, standby)]
    wanted = [20000 + n for n in range(FLOWS_EACH) if n % 4]
    rows = []
    for index, name in enumerate(names):
        first, second = ({port for exporter, port in keys if exporter == index} for keys in arrived)
        rows.append([name, FLOWS_EACH, FLOWS_EACH - len(first | second | set(wanted)), len(first), len(second - first),
                     len(set(wanted) - first - second)])
    rows.append(["total", *map(sum, list(zip(*rows))[1:])])
    print(f"\n{'':32}{'':17}{'delivered to':^20}")
    for row in [["exporter", "sent", "filtered", "primary", "standby", "lost"], *rows]:
        print("  {:30}{:>7}{:>10}{:>10}{:>10}{:>7}".format(*row))
    everything = arrived[0] + arrived[1]
    print(f"\nRecords that arrived twice: {len(everything) - len(set(everything))}")
    return rows[-1][-1]


def report_anonymised(shared, real):
    """Prints some NetFlow v5 addresses before and after anonymisation. The unchanged ports identify the flows."""
    def addresses(flows):
        return {flow[name] for flow in flows for name in ("sourceIPv4Address", "destinationIPv4Address")}
    print(f"\nThe vendor got {len(shared)} flows, anonymised. Neighbours stay neighbours:")
    before, after = ({flow["sourceTransportPort"]: flow["sourceIPv4Address"] for flow in flows if "engineType" in flow}
                     for flows in (real, shared))
    for port in sorted(before)[:3]:
        print(f"    {before[port]:12} -> {after[port]}")
    print(f"Real addresses at the vendor: {len(addresses(shared) & addresses(real))}")


def show(rig):
    ports = {name: free_port() for name in ("udp", *ROUTERS, "primary", "standby", "vendor")}
    for name in "127.0.0.1", "r1.edge.example.net":
        subprocess.run([ROOT / "certs-example/certs", "issue", name], cwd=rig.folder, check=True, capture_output=True)
    # The key is fixed. With one random key in 150, a pseudonym equals a real address and would count as a leak.
    rig.file("pan.key", PAN_KEY).chmod(0o600)
    config = CONFIG.format(**ports)
    print("weir runs with this configuration:\n\n" + "".join(f"    {line}\n" for line in config.splitlines()))
    primary, standby, vendor = (rig.weir("dump", f"tcp://127.0.0.1:{ports[name]}")
                                for name in ("primary", "standby", "vendor"))
    weir = rig.weir("run", "-c", rig.file("weir.yaml", config))
    weir.wait_log("-> ready", 3)

    print(f"Each exporter sends {FLOWS_EACH} flows, a quarter of them DNS. The collectors are 'weir dump'.")
    frames = rig.file("traffic.pcap", pcap(traffic(FLOWS_EACH)))
    routers = [rig.process(WEIR, "send", router_file(rig, network), f"{scheme}://127.0.0.1:{ports[scheme]}",
                           "--rate", 75, *certificate_flags("r1.edge.example.net") * ("tls" in scheme))
               for network, scheme in enumerate(ROUTERS, 2)]
    softflowd(rig, frames, ports["udp"], 5)
    line = wait_for(lambda: len(flows := flows_at(primary)) > FLOWS_EACH * 15 // 8 and flows)[-1]
    print("A record at the primary:", ", ".join(f"{name} {line[name]}" for name in (
        "sourceIPv4Address", "destinationTransportPort", "octetDeltaCount")))

    print("Killing the primary with SIGKILL, while records flow. weir says:")
    primary.end(signal.SIGKILL)
    softflowd(rig, frames, ports["udp"], 9)
    for router in routers:
        assert router.process.wait(30) == 0, router.log
    weir.stop()
    standby.stop()
    vendor.stop()
    for line in weir.log.splitlines():
        if "ready -> down" in line or f"sending to tcp://127.0.0.1:{ports['standby']}" in line:
            print("   ", line.split(" ", 1)[1])

    lost = report(["softflowd, NetFlow v5, UDP", "softflowd, NetFlow v9, UDP",
                   *(f"weir send, IPFIX, {name}" for name in ROUTERS.values())], primary, standby)
    if lost:
        print("The lost ones had reached the primary, which died before it printed them.")
    report_anonymised(flows_at(vendor), flows_at(primary) + flows_at(standby))


def interrupt(*_):
    """Raises KeyboardInterrupt, and ignores further signals so that a second Ctrl-C cannot stop the clean-up."""
    for number in ENDINGS:
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def main():
    parser = argparse.ArgumentParser(prog="./run demo", description="Shows records passing through weir on loopback.")
    parser.add_argument("--watch", action="store_true", help="keep running until Ctrl-C, to show the status page")
    scene = watch if parser.parse_args().watch else show
    sys.stdout.reconfigure(line_buffering=True)
    for number in ENDINGS:
        signal.signal(number, interrupt)
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(folder)
        try:
            scene(rig)
        except KeyboardInterrupt:
            sys.exit(0 if scene is watch else 130)
        finally:
            for part in reversed(rig.parts):
                part.end()


if __name__ == "__main__":
    main()
