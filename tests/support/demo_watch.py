"""`./run demo --watch`: gives the status page something to show. It sends traffic on loopback until Ctrl-C, and kills
a collector once a minute."""
import itertools
import math
import random
import shlex
import signal
import ssl
import subprocess
import sys
import time

from rig import ROOT, WEIR, Exporter, free_port
from wire import Template, ipfix, v9

TICKS_A_SECOND = 10
CYCLE, OUTAGE = 60, range(3, 25)  # seconds
FLOW = Template(256, "8/4 12/4 7/2 11/2 4/1 1/8 2/8")
SERVICES = (443, 6), (443, 6), (80, 6), (22, 6), (53, 17)
EDGE_ROUTERS = "ams1.edge.example.net", "fra1.edge.example.net"

CONFIG = """\
admin: {{http: "127.0.0.1:{http}", socket: weir.sock}}
tls:
  site: {{certificate: certs/127.0.0.1.pem, key: certs/127.0.0.1.key, ca: certs/ca.pem}}
listeners:
  routers: {{url: "udp://127.0.0.1:{udp}", allow: 127.0.1.0/24}}
  edge: {{url: "tls://127.0.0.1:{tls}", tls: site, allow_names: "*.edge.example.net"}}
outputs:
  billing:
    collectors: ["tcp://127.0.0.1:{primary}", "tcp://127.0.0.1:{standby}"]
    retry: 1s
    failback: 5s
  vendor:
    collectors: "tcp://127.0.0.1:{vendor}"
routes:
  - name: all-but-dns
    match: not (proto == udp and dst_port == 53)
    to: billing
  - name: anonymised-web
    from: routers
    match: dst_port in [80, 443]
    steps:
      - anonymize: {{fields: addresses, method: crypto-pan, key_file: pan.key}}
    to: vendor
"""

GUIDE = """\
The status page is at http://127.0.0.1:{http}/

Search it for 127.0.1.5, whose template comes {cycle} s late, and for 127.0.9.9, which is not allowed in.
The primary collector is killed once in {cycle} s. In another terminal, try:

    {weir} status -c {config}
    {weir} tap -c {config} 'dst_port == 22' --count 5

Ctrl-C ends the demo.
"""


class Router:
    """Sends about `rate` flows a second, in slow waves. It sends no template in the first `template_after` seconds."""

    def __init__(self, rate, netflow9=False, template_after=0, **endpoint):
        self.rate, self.netflow9, self.template_after, self.endpoint = rate, netflow9, template_after, endpoint
        self.link, self.sequence, self.due, self.phase = None, 0, 0, random.uniform(0, math.tau)

    def message(self, count, seconds):
        rows = [(0x0a000000 + random.getrandbits(16), 0xc6336400 + random.getrandbits(8), random.randrange(1024, 65536),
                 *random.choice(SERVICES), 700 * packets, packets) for packets in random.choices(range(1, 99), k=count)]
        template = (FLOW.v9() if self.netflow9 else FLOW.ipfix()) * (seconds >= self.template_after)
        header = {"sequence": self.sequence % 2**32, "time": int(time.time())}
        self.sequence += 1 if self.netflow9 else count
        if self.netflow9:
            return v9(template, FLOW.data(*rows), count=count + 1, uptime=int(seconds * 1000) % 2**32, **header)
        return ipfix(template, FLOW.data(*rows), **header)

    def tick(self, seconds):
        self.due += self.rate * (1 + math.sin(seconds / 7 + self.phase) / 4) / TICKS_A_SECOND
        count, self.due = divmod(self.due, 1)
        try:
            self.link = self.link or Exporter(**self.endpoint)
            if count:
                self.link.send(self.message(int(count), seconds))
        except OSError:  # The user may have reloaded weir without this listener.
            if self.link:
                self.link.close()
            self.link = None


def client_context(folder, name):
    context = ssl.create_default_context(cafile=folder / "certs/ca.pem")
    context.check_hostname = False
    context.load_cert_chain(folder / f"certs/{name}.pem", folder / f"certs/{name}.key")
    return context


def make_routers(folder, ports):
    udp, tls = ({"scheme": scheme, "port": ports[scheme]} for scheme in ("udp", "tls"))
    return [
        Router(900, source="127.0.1.1", **udp),
        Router(450, source="127.0.1.2", **udp),
        Router(300, source="127.0.1.3", netflow9=True, **udp),
        Router(2, source="127.0.1.5", template_after=CYCLE, **udp),
        Router(0.5, source="127.0.9.9", **udp),
        *(Router(600 / n, source=f"127.0.2.{n}", context=client_context(folder, name), **tls)
          for n, name in enumerate(EDGE_ROUTERS, 1)),
    ]


def start_collector(rig, port):
    """Starts `weir dump` and discards its output, which would fill the disk in a long demo."""
    return rig.weir("dump", f"tcp://127.0.0.1:{port}", wrapper=("sh", "-c", 'exec "$@" >/dev/null', "sh"))


def watch(rig):
    ports = {name: free_port() for name in ("http", "udp", "tls", "primary", "standby", "vendor")}
    for name in "127.0.0.1", *EDGE_ROUTERS:
        subprocess.run([ROOT / "certs-example/certs", "issue", name], cwd=rig.folder, check=True, capture_output=True)
    subprocess.run([WEIR, "keygen", "pan.key"], cwd=rig.folder, check=True)
    primary, _, _ = (start_collector(rig, ports[name]) for name in ("primary", "standby", "vendor"))
    config = rig.file("weir.yaml", CONFIG.format(**ports))
    weir = rig.weir("run", "-c", config)
    routers = make_routers(rig.folder, ports)
    print(GUIDE.format(http=ports["http"], cycle=CYCLE, weir=shlex.quote(WEIR), config=shlex.quote(str(config))))

    for tick in itertools.count():
        seconds = tick / TICKS_A_SECOND
        if weir.process.poll() is not None:
            sys.exit(f"weir has ended:\n{weir.log[-2000:]}")
        is_outage = int(seconds) % CYCLE in OUTAGE
        if primary and is_outage:
            primary.end(signal.SIGKILL)
            rig.parts.remove(primary)
            primary = None
            print(time.strftime("%X"), "Killed the primary collector.")
        elif not primary and not is_outage:
            primary = start_collector(rig, ports["primary"])
            print(time.strftime("%X"), "Started it again.")
        for router in routers:
            router.tick(seconds)
        time.sleep(-time.monotonic() % (1 / TICKS_A_SECOND))
