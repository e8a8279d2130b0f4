"""Captures, drops and changes the packets that the tests themselves send."""
import select
import socket
import subprocess
import threading

from peers import output_of
from rig import free_port
from wire import pcap


def port_of(url):
    return int(url.split("?")[0].rsplit(":", 1)[1])


class Pump:
    """Calls `handle` in a thread for each of `sockets` that is readable."""

    def start(self, *sockets):
        self.sockets, self.running = list(sockets), True
        self.thread = threading.Thread(target=self.run, daemon=True)
        self.thread.start()

    def run(self):
        while (ready := select.select(self.sockets, [], [], 0.01)[0]) or self.running:
            for each in ready:
                try:
                    self.handle(each)
                except ConnectionError:
                    pass
            if not self.running and self.is_caught_up():
                return

    def is_caught_up(self):
        return True

    def close(self):
        self.running = False
        self.thread.join()
        for each in self.sockets:
            each.close()


class Tap(Pump):
    """Captures the loopback packets to and from one port, for tshark."""

    def __init__(self, rig, port):
        self.rig, self.port, self.frames, self.left = rig, port.to_bytes(2, "big"), [], 100_000
        listening = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(0x0800))
        listening.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        listening.bind(("lo", 0x0800))
        self.start(listening)
        rig.add(self)

    def handle(self, listening):
        frame = listening.recv(1 << 17)
        if self.port in (frame[34:36], frame[36:38]):
            self.frames.append(frame)

    def is_caught_up(self):
        self.left -= 1
        return self.left < 0

    def fields(self, *names, options=()):
        """Ends the capture and runs tshark. Returns one row for each packet, with a list of values for each name."""
        self.close()
        text = output_of("tshark", "-n", "-r", self.rig.file("tap.pcap", pcap(self.frames)), *options, "-T", "fields",
                         *(word for name in names for word in ("-e", name)))
        return [[cell.split(",") if cell else [] for cell in line.split("\t")] for line in text.splitlines()]


class Firewall:
    """Drops IPv4 packets to a URL's port, until it is closed. Of the packets that have at least `size` bytes, it drops
    one in `every`."""

    def __init__(self, rig, url, every=1, size=0, host="127.0.0.0/8"):
        protocol = {"sctp-udp": 17, "tcp": 6}.get(url.split(":")[0], 132)
        port, table = port_of(url), f"weir{free_port()}"
        rule = f"ip daddr {host} meta l4proto {protocol} th dport {port} meta length >= {size} numgen inc mod {every} 0"
        self.undo = ["nft", f"delete table ip {table}"]
        chain = f"chain c {{ type filter hook input priority 0; {rule} drop; }}"
        if subprocess.run(["nft", f"table ip {table} {{ {chain}; }}"], capture_output=True).returncode:
            # User-mode Linux has iptables but no nftables.
            rule = (f"INPUT -d {host} -p {'udp' if protocol == 17 else 'sctp'} --dport {port} -m length --length "
                    f"{size}:65535 -m statistic --mode nth --every {every} --packet 0 -j DROP").split()
            subprocess.run(["iptables-legacy", "-A", *rule], check=True)
            self.undo = ["iptables-legacy", "-D", *rule]
        rig.add(self)

    def close(self):
        if self.undo:
            subprocess.run(self.undo, check=True)
        self.undo = None


class Relay(Pump):
    """Relays UDP between clients and a server's port. It sends from one port, so the server sees only one client.
    `tamper` gets each datagram, and whether it goes to the server. It returns the datagrams to send instead."""

    def __init__(self, rig, port, tamper=lambda datagram, upwards: [datagram]):
        self.port, self.tamper, self.client, self.seen = free_port(), tamper, None, []
        self.front, self.back = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
        self.front.bind(("127.0.0.1", self.port))
        self.back.connect(("127.0.0.1", port))
        self.start(self.front, self.back)
        rig.add(self)

    def handle(self, source):
        datagram, sender = source.recvfrom(65536)
        upwards = source is self.front
        self.client = sender if upwards else self.client
        self.seen.append((upwards, datagram))
        for each in self.tamper(datagram, upwards):
            self.back.send(each) if upwards else self.front.sendto(each, self.client)
