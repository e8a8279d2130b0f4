"""How collectors are found down, and up again."""
import http.server
import itertools
import subprocess
import threading

import pytest

from hosts import Host
from numbered import NUMBERS, numbered, numbers_in
from rig import ROOT, free_port, wait_for
from wire import ipfix


class WebServer(http.server.HTTPServer):
    """Answers with the statuses of an iterator."""

    def __init__(self):
        class Handler(http.server.BaseHTTPRequestHandler):
            def do_GET(handler):
                self.paths.append(handler.path)
                handler.send_response(next(self.statuses))
                handler.end_headers()

            def log_message(*arguments):
                pass
        super().__init__(("127.0.0.1", free_port()), Handler)
        self.statuses, self.paths = itertools.repeat(200), []
        self.url = f"http://127.0.0.1:{self.server_port}/ready?deep=1"
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


def send_until(exporter, condition, numbers):
    wait_for(lambda: exporter.send(ipfix(NUMBERS.ipfix(), NUMBERS.data((next(numbers),)))) and condition())


@pytest.mark.parametrize("replay", ["0s", "1m"])
def test_field_case_icmp_errors_move_udp_traffic_and_templates_come_first(rig, replay):
    first, second, numbers = rig.collector(), rig.collector(), itertools.count()
    weir = rig.mediate([first, second], output={"retry": "100ms", "failback": "300ms", "replay": replay})
    exporter = rig.exporter()
    send_until(exporter, lambda: first.flows, numbers)
    first.stop()
    send_until(exporter, lambda: second.flows, numbers)
    seen = len(first.flows)
    first.start()
    send_until(exporter, lambda: len(first.flows) > seen, numbers)
    rig.finish(weir)
    assert replay == "0s" or set(first.values(1) + second.values(1)) == set(range(next(numbers)))


def test_http_probe_decides_and_one_bad_answer_does_not(rig):
    first, second, server, numbers = rig.collector(), rig.collector(), rig.add(WebServer()), itertools.count()
    server.statuses = itertools.chain([200, 503, 204, 503], itertools.repeat(200))
    weir = rig.mediate([{"url": first.url, "health": server.url}, second], output={"failback": "100ms"})
    exporter = rig.exporter()
    send_until(exporter, lambda: len(server.paths) > 4, numbers)
    assert first.flows and not second.flows and set(server.paths) == {"/ready?deep=1"}
    server.statuses = itertools.repeat(503)
    send_until(exporter, lambda: second.flows, numbers)
    assert "status 503 (health)" in weir.log
    server.statuses, seen = itertools.repeat(200), len(first.flows)
    send_until(exporter, lambda: len(first.flows) > seen, numbers)


def test_collector_gets_nothing_until_its_tcp_probe_connects(rig):
    collector, port = rig.collector(), rig.idle_collector("tcp")
    weir = rig.mediate({"url": collector.url, "health": port.url})
    rig.exporter().send(*numbered(0, 10))
    weir.wait_log("connection refused (health)")
    assert not collector.messages
    port.start()
    assert [flow[1] for flow in collector.wait(10)] == list(range(10))


def test_probe_that_is_never_answered_fails(rig):
    mute = rig.collector("tcp")
    mute.reading = False
    rig.mediate({"url": rig.collector().url, "health": f"http://127.0.0.1:{mute.port}"}).wait_log("no answer within")


@pytest.mark.own_network
def test_packets_that_vanish_between_two_hosts_cost_nothing(rig):
    """The primary is in a network namespace of its own, whose firewall starts to drop everything."""
    far, folder, standby = Host(rig), rig.folder / "far", rig.collector("tcp")
    for command in (f"ip link add weir-near type veth peer name weir-far netns {far.pid}",
                    "ip addr add 198.51.100.1/24 dev weir-near", "ip link set weir-near up"):
        subprocess.run(command.split(), check=True)
    far.run("ip addr add 198.51.100.2/24 dev weir-far; ip link set weir-far up")
    rig.process(*far.wrapper, "/usr/bin/python3", ROOT / "tests/support/sink.py", "198.51.100.2", 4739,
                folder).wait_log("ready")
    weir = rig.mediate(["tcp://198.51.100.2", standby], output={"timeout": "1s", "retry": "100ms", "failback": "100ms"})

    def at_primary():
        return [number for path in sorted(folder.iterdir()) for number in numbers_in(path.read_bytes())]
    weir.wait_log("-> ready", 2)
    exporter = rig.exporter().send(*numbered(0, 1000))
    wait_for(lambda: len(at_primary()) == 1000)
    far.run("nft 'table ip cut { chain c { type filter hook input priority 0; drop; }; }'")
    exporter.send(*numbered(1000, 2000))
    standby.wait(1000)
    far.run("nft delete table ip cut")
    weir.wait_log("failback")
    exporter.send(*numbered(2000, 3000))
    wait_for(lambda: len(at_primary()) >= 2000)
    assert at_primary() == [*range(1000), *range(2000, 3000)] and standby.values(1) == list(range(1000, 2000))
    assert "took no bytes for 1s" in weir.log


@pytest.mark.own_network
def test_udp_collector_whose_host_is_off_is_down_and_gets_no_backlog(rig):
    for command in ("link add weir-off type veth peer name weir-void", "addr add 203.0.113.1/24 dev weir-off",
                    "link set weir-void up", "link set weir-off up",
                    "ntable change name arp_cache dev weir-off retrans 200"):
        subprocess.run(["ip", *command.split()], check=True)
    standby = rig.idle_collector("tcp")
    weir, exporter = rig.mediate(["udp://203.0.113.2", standby], output={"retry": "100ms"}), rig.exporter()
    send_until(exporter, lambda: "no route to host" in weir.log, itertools.count())
    exporter.send(*numbered(10**6, 10**6 + 1000))
    refusals = unreachables()
    wait_for(lambda: unreachables() > refusals + 1, "two more attempts")
    standby.start()
    wait_for(lambda: standby.values(1)[-1000:] == list(range(10**6, 10**6 + 1000)))
    assert weir.log.count("203.0.113.2: connecting -> up again") == 0


def unreachables():
    """Failed address resolutions of our link, by the ARP requests that it has sent."""
    return int(next(line for line in open("/proc/net/dev") if "weir-off:" in line).split()[10]) // 3


def with_hosts(rig, text):
    return ["unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', rig.file("hosts", text)]


@pytest.mark.own_network
@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_name_is_looked_up_again(rig, scheme):
    port, numbers = free_port(), itertools.count()
    old, new = (rig.collector(scheme, host, port) for host in ("127.0.0.2", "127.0.0.3"))
    rig.mediate(f"{scheme}://collector.test:{port}", wrapper=with_hosts(rig, "127.0.0.2 collector.test\n"),
                output={"resolve": "100ms"} if scheme == "udp" else {"retry": "100ms"})
    exporter = rig.exporter()
    send_until(exporter, lambda: old.flows, numbers)
    with open(rig.folder / "hosts", "r+") as hosts:
        hosts.write("127.0.0.3")
    if scheme == "tcp":
        old.stop()
    send_until(exporter, lambda: new.flows, numbers)


@pytest.mark.own_network
@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_every_address_of_a_name_is_tried(rig, scheme):
    collector = rig.collector(scheme, "127.0.0.4")
    rig.mediate(f"{scheme}://collector.test:{collector.port}", output={"retry": "100ms"}, wrapper=[
        "env", "RESOLV_MULTI=on", *with_hosts(rig, "".join(f"127.0.0.{n} collector.test\n" for n in (2, 3, 4, 5)))])
    send_until(rig.exporter(), lambda: collector.flows, itertools.count())
