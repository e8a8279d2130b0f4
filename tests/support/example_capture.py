"""Makes examples/flows.pcap, the capture that the README and the tutorials use. Run this file to write it again.

Three routers export to one collector. Each has 12 flows: 6 of web traffic, 4 of DNS and 2 of SSH.

    192.0.2.1  IPFIX       IPv4 flows with MAC addresses
    192.0.2.2  NetFlow v9  IPv4 flows, sampled 1 in 100
    192.0.2.3  IPFIX       IPv6 flows

Their domain IDs differ, so they stay apart when `weir send` replays them all from one address.
"""
from pathlib import Path

from wire import NOW, Template, ethernet, ip_packet, ipfix, pcap, udp, v9

PATH = Path(__file__).resolve().parents[2] / "examples/flows.pcap"
COLLECTOR, PORT = "192.0.2.99", 2055
TCP, UDP = 6, 17

# A service is its protocol, its port, the last part of its server's address, and the bytes in a packet.
HTTPS, HTTP, DNS, SSH = (TCP, 443, 80, 900), (TCP, 80, 80, 600), (UDP, 53, 53, 70), (TCP, 22, 22, 120)
SERVICES = [HTTPS, DNS, HTTP, SSH, HTTPS, DNS] * 2

# After the two addresses: the ports, the protocol, packets, bytes, and the times of the first and last packet.
COUNTS = "7/2 11/2 4/1 2/4 1/4"
IPV4_WITH_MACS = Template(256, f"8/4 12/4 {COUNTS} 150/4 151/4 56/6 80/6")
IPV4_NETFLOW = Template(256, f"8/4 12/4 {COUNTS} 22/4 21/4")
IPV6 = Template(256, f"27/16 28/16 {COUNTS} 150/4 151/4")
SAMPLING = Template(257, "34/4 35/1", scope="1/4")
UPTIME_MS = 3_600_000


def flows(router, clients, servers, now, second):
    """`clients` and `servers` are the starts of addresses. `now` and `second` are in the router's unit of time."""
    for n, (protocol, port, server, size) in enumerate(SERVICES):
        packets, duration = (1, 0) if protocol == UDP else (10 * router + n, 5)
        start = now - (30 - n) * second
        yield (f"{clients}{10 * router + n % 5}", f"{servers}{server}", 50000 + 100 * router + n, port, protocol,
               packets, packets * size, start, start + duration * second)


def mac(last):
    """Returns a MAC address from the range that RFC 7042 sets aside for documentation."""
    return bytes.fromhex("00005e0053") + bytes([last])


def messages():
    """Yields (exporter, message). Each router sends its templates, and then its flows."""
    rows = [(*flow, mac(0x10 + n % 5), mac(1)) for n, flow in enumerate(flows(1, "198.51.100.", "203.0.113.", NOW, 1))]
    yield "192.0.2.1", ipfix(IPV4_WITH_MACS.ipfix(), domain=1)
    yield "192.0.2.1", ipfix(IPV4_WITH_MACS.data(*rows), domain=1)

    rows = list(flows(2, "198.51.100.", "203.0.113.", UPTIME_MS, 1000))
    yield "192.0.2.2", v9(IPV4_NETFLOW.v9(), SAMPLING.v9(), SAMPLING.data(("192.0.2.2", 100, 2)), domain=2,
                          uptime=UPTIME_MS, count=3)
    yield "192.0.2.2", v9(IPV4_NETFLOW.data(*rows), domain=2, uptime=UPTIME_MS, count=len(rows), sequence=1)

    yield "192.0.2.3", ipfix(IPV6.ipfix(), domain=3)
    yield "192.0.2.3", ipfix(IPV6.data(*flows(3, "2001:db8:a::", "2001:db8:b::", NOW, 1)), domain=3)


def content():
    return pcap(ethernet(ip_packet(exporter, COLLECTOR, UDP, udp(message, destination_port=PORT)))
                for exporter, message in messages())


if __name__ == "__main__":
    PATH.write_bytes(content())
