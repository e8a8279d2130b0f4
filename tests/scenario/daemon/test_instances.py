"""Two instances behind one address, set up by the very lines of docs/how-to/deployment.md. One of them dies."""
import re
import signal

import pytest

from hosts import Host
from live import Live
from peers import tshark_count
from rig import ROOT, wait_for
from wire import Template, ipfix, unique_id, v9

pytestmark = pytest.mark.own_network

SERVICE, COLLECTOR, DOMAIN, EACH = "192.0.2.10", "192.0.2.1", 7, 5
LAYOUTS, RATE = ["1/4 8/4", "8/4 2/2 1/8", "2/4 1/6 8/4"], Template(300, "34/4", scope="1/4")


def from_the_manual(word):
    page = (ROOT / "docs/how-to/deployment.md").read_text()
    return next(block for block in re.findall(r"(?ms)^```\w*\n(.*?)^```", page) if word in block)


class Router:
    """All use the same domain and template IDs, for different layouts and rates. Every other one speaks NetFlow v9."""

    def __init__(self, rig, index):
        self.address, self.rate, self.is_v9 = f"198.51.100.{index + 1}", 100 + index, index % 2
        self.exporter = rig.exporter(self.address, host=SERVICE, port=2055)
        self.template, self.sequence = Template(256, LAYOUTS[index % 3]), 0
        self.domain = unique_id(self.address, DOMAIN)

    def send(self, *sets, records):
        try:
            self.exporter.send((v9 if self.is_v9 else ipfix)(*sets, domain=DOMAIN, sequence=self.sequence))
        except ConnectionRefusedError:  # of the datagram before; this one has not left
            return self.send(*sets, records=records)
        self.sequence += 1 if self.is_v9 else records

    def announce(self):
        rate = RATE if self.is_v9 else Template(300, "34/4", scope="149/4")
        self.send(*(each.v9() if self.is_v9 else each.ipfix() for each in (rate, self.template)),
                  rate.data((DOMAIN, self.rate)), records=1)

    def export(self, round):
        self.send(self.template.data(*([{1: number, 2: 1, 8: self.address}[id] for id, _ in self.template.fields]
                                       for number in numbers_of(round))), records=EACH)


def numbers_of(*rounds):
    return [100 * round + n for round in rounds for n in range(EACH)]


class Site:
    """The routers' addresses and the collector are on `hub`, which is on one segment with the two mediators."""

    def __init__(self, rig, **listener):
        self.hub, self.hosts = Host(rig), [Host(rig), Host(rig)]
        self.hub.run(f"ip link add lan type bridge; ip addr add {COLLECTOR}/24 dev lan; ip link set lan up\n"
                     "ip route add local 198.51.100.0/24 dev lo")
        for index, host in enumerate(self.hosts):
            self.hub.plug(f"port{index}", host)
            self.hub.run(f"ip link set port{index} master lan")
            host.run(f"ip addr add 192.0.2.{11 + index}/24 dev eth0; ip route add default via {COLLECTOR}")
        with self.hub.entered():
            self.collector = rig.collector("tcp", COLLECTOR)
        self.weirs = [Live(rig.annex(), self.collector, listener={"url": "udp://0.0.0.0:2055", **listener},
                           wrapper=host.wrapper, admin={"socket": "weir.sock", "http": "127.0.0.1:9739"})
                      for host in self.hosts]
        self.rig, self.routers = rig, []

    def start_routers(self):
        with self.hub.entered():
            self.routers = [Router(self.rig, index) for index in range(40)]
        self.announce()
        self.export(1)
        self.collector.wait(EACH * len(self.routers))

    def announce(self):
        for router in self.routers:
            router.announce()

    def export(self, round):
        for router in self.routers:
            router.export(round)

    def served_by(self, weir):
        addresses = {exporter["address"] for exporter in weir.status()["exporters"]}
        return [router for router in self.routers if router.address in addresses]

    def assert_arrived(self, moved, of_moved, of_others):
        """Judges each flow by its own session alone, as the strictest collector would."""
        expected = {router.domain: numbers_of(*(of_moved if router in moved else of_others)) for router in self.routers}
        self.collector.wait(sum(map(len, expected.values())))
        self.rig.finish(self.weirs[1].weir)
        routers, arrived = {router.domain: router for router in self.routers}, {}
        for session in self.collector.sessions:
            rates, origins = {}, {}
            for record in session.records:
                router = routers[record.domain]
                if record.is_origin:
                    origins[router] = record.ip(403), record[405]
                elif record.scope_count:
                    rates[router] = record[34]
                else:
                    assert (record.ip(8), record.elements) == (router.address, [id for id, _ in router.template.fields])
                    assert (origins[router], rates[router]) == ((router.address, DOMAIN), router.rate)
                    arrived.setdefault(record.domain, []).append(record[1])
            assert tshark_count(self.rig, session.messages) == len(session.records)
        assert {domain: sorted(numbers) for domain, numbers in arrived.items()} == expected


def wait_for_the_void(host, count):
    wait_for(lambda: int(re.search(r"Udp: \d+ (\d+)", host.run("cat /proc/net/snmp"))[1]) >= count,
             "datagrams for a port without a listener")


@pytest.mark.parametrize("hold", ["30m", "0s"])
def test_ecmp_moves_the_routers_of_an_instance_that_is_gone(rig, hold):
    """Round 2 still goes to the dead one. Round 3 reaches the other before their templates, round 4 after them."""
    site = Site(rig, hold=hold)
    for host in site.hosts:
        host.run(from_the_manual("dev lo"))
    site.hub.run(from_the_manual("nexthop"))
    site.start_routers()
    moved, others = map(site.served_by, site.weirs)
    assert moved and others and len(moved) + len(others) == len(site.routers)

    site.weirs[0].weir.end(signal.SIGKILL)
    site.export(2)
    wait_for_the_void(site.hosts[0], len(moved))
    site.hub.run(f"ip route replace {SERVICE}/32 via 192.0.2.12")
    site.export(3)
    status = site.weirs[1].until(lambda status: len(status["exporters"]) == len(site.routers))
    listener = status["listeners"][0]
    assert (listener["held_sets"], listener["undecoded_sets"]) == (
        (len(moved), {}) if hold == "30m" else (0, {"no_template": len(moved)}))
    site.collector.wait(EACH * (len(moved) + 3 * len(others)))

    site.announce()
    site.export(4)
    site.assert_arrived(moved, (1, 3, 4) if hold == "30m" else (1, 4), (1, 2, 3, 4))


def test_keepalived_moves_all_routers_to_the_standby(rig):
    site = Site(rig)

    def start_keepalived(index):
        stem = rig.stem("keepalived")
        config = rig.file(f"{stem.name}.conf", from_the_manual("vrrp_instance"))
        config.chmod(0o600)
        rig.process(*site.hosts[index].wrapper, "keepalived", "-nlGP", "-f", config, "-p", f"{stem}.pid", "-r",
                    f"{stem}-vrrp.pid").wait_log("Entering BACKUP STATE")

    def wait_for_address(index):
        wait_for(lambda: [SERVICE in host.run("ip addr") for host in site.hosts] == [index == 0, index == 1],
                 "the address to move")
        mac = re.search(r"link/ether (\S+)", site.hosts[index].run("ip link show eth0"))[1]
        wait_for(lambda: re.match(rf"$|.*{mac}", site.hub.run(f"ip neigh show {SERVICE}")), "its announcement")

    start_keepalived(0)
    wait_for_address(0)
    start_keepalived(1)
    site.start_routers()
    assert list(map(site.served_by, site.weirs)) == [site.routers, []]

    site.weirs[0].weir.end(signal.SIGKILL)
    wait_for_address(1)
    site.export(3)
    site.weirs[1].until(lambda status: status["listeners"][0]["held_sets"] == len(site.routers))
    site.announce()
    site.export(4)
    site.assert_arrived(site.routers, (1, 3, 4), ())
