"""Routers on different links that have the same link-local address."""
import signal
import socket
import struct
import subprocess

import pytest

from hosts import Host
from live import Live
from rig import wait_for
from trial import Trial, policy
from wire import Template, ip_packet, ipfix, pcap, udp, unique_id

LAYOUTS, RATE = (Template(256, "8/4 1/4"), Template(256, "1/4 8/4")), Template(257, "34/4", scope="149/4")
ROWS = ("10.0.0.1", 100), (200, "10.0.0.2")
FIRST = [ipfix(RATE.ipfix(), LAYOUTS[n].ipfix(), RATE.data((1, rate)), domain=1) for n, rate in enumerate((10, 1000))]
SCALED = [("10.0.0.1", 1000), ("10.0.0.2", 200_000)]


def flow(n, sequence):
    return ipfix(LAYOUTS[n].data(ROWS[n]), domain=1, sequence=sequence)


def router(rig, scheme):
    """Returns a socket from [fe80::1]:2055 to weir, on a new link."""
    host = Host(rig)
    link = f"link{host.pid}"
    subprocess.run(["sh", "-ec", f"ip link add {link} type veth peer name eth0 netns {host.pid}; "
                    f"ip address add fe80::2/64 dev {link} nodad; ip link set {link} up"], check=True)
    host.run("ip address add fe80::1/64 dev eth0 nodad; ip link set eth0 up")
    wait_for(lambda: "state UP" in host.run("ip link show eth0"), "the link")
    with host.entered():
        sender = rig.add(socket.socket(socket.AF_INET6, socket.SOCK_DGRAM if scheme == "udp" else socket.SOCK_STREAM))
        index = socket.if_nametoindex("eth0")
    sender.bind(("fe80::1", 2055, 0, index))
    sender.connect(("fe80::2", rig.port, 0, index))
    return sender


@pytest.mark.own_network
@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_two_routers_with_one_address_are_two_exporters(rig, scheme):
    collector = rig.collector("tcp")
    live = Live(rig, collector, scheme, route={"steps": [{"scale": True}]}, state_dir="state", workers=2,
                listener={"url": f"{scheme}://[::]:{rig.port}"})
    routers = [router(rig, scheme) for _ in LAYOUTS]

    def exchange(order, sequence):
        """Returns the address, the bytes and the domain of one more flow of each router."""
        for n in order:
            count = len(collector.flows)
            routers[n].send(flow(n, sequence))
            collector.wait(count + 1)
        return sorted((each.ip(8), each[1], each.domain) for each in collector.flows[-2:])

    for n, each in enumerate(routers):
        each.send(FIRST[n])
        live.until(lambda status: len(status["exporters"]) > n)
    expected = [(*SCALED[n], unique_id("fe80::1", 1) + n) for n in (0, 1)]
    assert exchange((0, 1), 1) == expected
    exporters = live.status()["exporters"]
    assert [each["address"] for each in exporters] == ["fe80::1"] * 2 and exporters[0]["zone"] != exporters[1]["zone"]
    live.reload()
    assert exchange((1, 0), 2) == expected
    if scheme == "udp":
        live.weir.end(signal.SIGTERM)
        live.start()
        assert exchange((1, 0), 3) == expected


def test_a_cooked_capture_names_the_link(rig):
    frames = [struct.pack(">HHIHBB8x", 0x86dd, 0, 3 + n, 1, 0, 6)
              + ip_packet("fe80::1", "fe80::2", 17, udp(message, 2055))
              for n, message in [*enumerate(FIRST), (0, flow(0, 1)), (1, flow(1, 1))]]
    trial = Trial(policy(rig, [{"steps": [{"scale": True}], "to": "out"}]), rig.file("any.pcap", pcap(frames, 276)))
    assert [(each["sourceIPv4Address"], each["octetDeltaCount"]) for each in trial.flows] == SCALED
    assert trial.values("_exporter") == ["fe80::1"] * 2 and len(set(trial.values("_domain"))) == 2
