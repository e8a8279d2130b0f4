"""Floods that test weir's limits. In each, one exporter sends ten times as much as a limit allows. A second, steady
exporter sends at the same time, and must lose nothing."""
import os
import resource
import socket
import struct
import time

from live import Live
from rig import PATIENCE, Collector, is_emptied, peak_mib_of
from wire import Template, a_set, encode, ipfix, unique_id

FLOODER, STEADY = "127.0.0.66", "127.0.0.2"
COUNTER = Template(256, "1/4")
MIB = 1 << 20
IP_PKTINFO, SO_RCVBUFFORCE = 8, 33


class SteadyCollector(Collector):
    """Decodes the steady exporter's domain, and ignores all other messages."""
    DOMAIN = encode(unique_id(STEADY, 0), 4)

    def new_session(self, sender):
        session = super().new_session(sender)
        decode = session.decode
        session.decode = lambda message: message[12:16] == self.DOMAIN and decode(message)
        return session


class Siege:
    """A weir with its default limits, and the two exporters. Datagrams are sent no faster than weir reads them,
    because the kernel would otherwise drop datagrams of both exporters."""

    def __init__(self, rig, scheme, **options):
        resource.setrlimit(resource.RLIMIT_NOFILE, resource.getrlimit(resource.RLIMIT_NOFILE)[1:] * 2)
        self.rig, self.scheme = rig, scheme
        self.collector = rig.add(SteadyCollector("tcp")).start()
        self.live = Live(rig, self.collector, scheme, **options)
        self.steady, self.beats, self.unread = rig.exporter(STEADY).send(ipfix(COUNTER.ipfix())), 0, 0
        self.flooder = rig.exporter(FLOODER).socket
        self.anybody = rig.add(socket.socket(type=socket.SOCK_DGRAM))
        try:
            self.anybody.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 4 * MIB)
        except PermissionError:
            self.anybody.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * MIB)
        self.window = self.anybody.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 4

    def beat(self):
        self.steady.send(ipfix(COUNTER.data((self.beats,)), sequence=self.beats))
        self.beats, self.unread, deadline = self.beats + 1, 0, time.monotonic() + PATIENCE
        while self.scheme == "udp" and not is_emptied(self.rig.port):
            assert time.monotonic() < deadline, "weir has stopped reading"
            time.sleep(0.001)

    def round_trip(self):
        """Sends one more steady record, and waits until the collector has all the steady records."""
        self.beat()
        self.collector.wait(self.beats)

    def send(self, message, via=None, source=None):
        if source:
            self.anybody.sendmsg([message], [(socket.IPPROTO_IP, IP_PKTINFO, bytes(4) + encode(source, 0) + bytes(4))],
                                 0, ("127.0.0.1", self.rig.port))
        else:
            (via or self.flooder).sendall(message)
        self.unread += len(message) + 1024
        if self.unread > self.window:
            self.beat()

    def connect(self):
        """Opens another session from the flooder's address."""
        return self.rig.exporter(FLOODER).socket

    def descriptors(self):
        """Counts weir's open descriptors in /proc. A request for the metrics would itself use a descriptor."""
        return len(os.listdir(f"/proc/{self.live.weir.process.pid}/fd"))

    def peak_mib(self):
        return peak_mib_of(self.live.weir.process)

    def finish(self):
        """Stops weir, and returns the totals of the listener and of the output in one dictionary."""
        self.round_trip()
        self.peak = self.peak_mib()
        totals = self.rig.finish(self.live.weir)
        assert self.collector.values(1) == list(range(self.beats))
        self.log_lines = len(self.live.weir.log.splitlines())
        return {**totals["listener in"], **totals["output out"]}


def tenfold(limit):
    return range(10 * limit)


def templates(siege):
    for n in tenfold(4096):
        template = Template(256 + n, "1/4 2/4")
        siege.send(ipfix(template.ipfix(), template.data((1, 1)), sequence=n))


def wide(id, variant, count=16000):
    return a_set(2, struct.pack(">HH", id, count) + struct.pack(">HH", 1000 + variant, 1) * count)


def wide_templates(siege):
    for n in tenfold(128):
        siege.send(ipfix(wide(256 + n, n)))
        siege.send(ipfix(a_set(256 + n, bytes(16000))))


def redefinitions(siege):
    """Redefines one template many times. Each definition becomes another template at the output."""
    for n in tenfold(32 * MIB // 16000):
        siege.send(ipfix(wide(256, n, 1000), a_set(256, bytes(1000)), sequence=n))


def redefinitions_in_an_outage(siege):
    """The records stay queued during the outage, so the output cannot withdraw any template. The flood therefore
    reaches the limit at any speed."""
    siege.live.weir.wait_log("-> ready")
    siege.collector.stop()
    siege.live.weir.wait_log("ready -> ")
    redefinitions(siege)
    siege.collector.start()


def domains(siege):
    for n in tenfold(4096):
        siege.send(ipfix(COUNTER.ipfix(), COUNTER.data((1,)), domain=n))


def ports(siege, domains_each=1):
    for n in tenfold(2048):
        with socket.socket(type=socket.SOCK_DGRAM) as port:
            port.bind((FLOODER, 2000 + n))
            port.connect(("127.0.0.1", siege.rig.port))
            for domain in range(n * domains_each, (n + 1) * domains_each):
                siege.send(ipfix(COUNTER.ipfix(), COUNTER.data((1,)), domain=domain * (domains_each > 1)), port)


def undecodable_data(siege):
    for n in tenfold(16 * MIB // 60000):
        siege.send(ipfix(a_set(30000 + n, bytes(60000))))


def undecodable_crumbs(siege):
    crumbs = ipfix(*(a_set(50000 + n, b"x") for n in range(10000)))
    for _ in tenfold(6):
        siege.send(crumbs)


def options(siege):
    names = Template(257, "82/v", scope="10/4")
    for n in tenfold(16 * MIB // 60000):
        siege.send(ipfix(names.ipfix(), names.data((n, b"x" * 60000)), domain=5000000 + n % 32))


def unfinished_messages(siege):
    start = ipfix(a_set(256, bytes(65000)))[:-1]
    for _ in tenfold(16 * MIB // 65000):
        siege.send(start, siege.connect())


def all_over_udp(siege):
    for flood in undecodable_data, options, redefinitions, lambda siege: ports(siege, 8), wide_templates:
        flood(siege)


def all_over_tcp(siege):
    for flood in undecodable_data, options, redefinitions, wide_templates, domains, unfinished_messages:
        flood(siege)


# Each entry has a flood, its transport, and the total that shows that the flood has reached its limit.
FLOODS = [(templates, "udp", "rejected templates/limit"), (wide_templates, "udp", "rejected templates/limit"),
          (redefinitions_in_an_outage, "udp", "dropped flows/no_room"),
          (domains, "udp", "rejected messages/domain_limit"),
          (ports, "udp", "evicted sessions"), (undecodable_data, "udp", "undecoded sets/hold_full"),
          (undecodable_crumbs, "udp", "undecoded sets/hold_full"), (options, "tcp", "forgotten options"),
          (unfinished_messages, "tcp", "rejected messages/partial_limit")]
