"""Collectors that die, stall and come back."""
import socket

import pytest

from rig import free_port, wait_for
from wire import Template, ipfix

FLOWS, RATE = Template(256, "1/4 82/996"), Template(257, "34/4", scope="144/4")
QUICK = {"retry": "50ms"}


class NumberedExporter:
    """Numbered records of 1000 bytes, after a sampling rate that is sent only once, in another domain."""

    def __init__(self, rig):
        self.exporter = rig.exporter().send(ipfix(RATE.ipfix(), RATE.data((0, 100)), domain=6), ipfix(FLOWS.ipfix()))
        self.count = 0

    def send(self, count):
        for n in range(self.count, self.count + count):
            self.exporter.send(ipfix(FLOWS.data((n, b"")), sequence=n))
        self.count += count


def assert_rate_comes_first(session):
    records = [record for record in session.records if not record.is_origin]
    assert 34 in records[0] and records[0][34] == 100


@pytest.fixture(params=["tcp", "tls", "udp"])
def pair(request, rig, ca):
    """Starts weir with a primary and a standby."""
    def start(**output):
        secure = request.param == "tls"
        context = ca.issue("127.0.0.1").context(server=True) if secure else None
        collectors = [rig.collector(request.param, context=context) for _ in range(2)]
        weir = rig.mediate(collectors, "tcp", output={**QUICK, **output, **({"tls": "site"} if secure else {})},
                           **({"tls": ca.issue("weir").config()} if secure else {}))
        weir.wait_log("-> ready", 2)
        return weir, *collectors
    return start


def test_failover_and_failback_lose_and_double_nothing(rig, pair):
    weir, primary, standby = pair(failback="300ms")
    router = NumberedExporter(rig)
    router.send(10)
    primary.wait(10)
    assert not standby.messages and len(standby.sessions) == (standby.scheme != "udp")
    primary.stop()
    router.send(10)
    standby.wait(10)
    primary.start()
    weir.wait_log("(failback)")
    router.send(10)
    primary.wait(20)
    rig.finish(weir)
    assert (primary.values(1), standby.values(1)) == ([*range(10), *range(20, 30)], list(range(10, 20)))
    assert len(standby.sessions) == 1
    for session in primary.sessions + standby.sessions:
        assert_rate_comes_first(session)


def test_failback_never_stays_until_the_standby_fails(rig, pair):
    weir, primary, standby = pair(failback="never")
    router = NumberedExporter(rig)
    router.send(1)
    primary.wait(1)
    primary.stop()
    router.send(1)
    standby.wait(1)
    primary.start()
    weir.wait_log("up again")
    router.send(1)
    standby.wait(2)
    standby.stop()
    router.send(1)
    primary.wait(2)
    assert (primary.values(1), standby.values(1)) == ([0, 3], [1, 2])


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
def test_outage_that_fits_the_queue_loses_nothing(rig, scheme):
    collector = rig.collector(scheme)
    weir = rig.mediate(collector, "tcp", output=QUICK)
    router = NumberedExporter(rig)
    router.send(5)
    collector.wait(5)
    collector.stop()
    router.send(2000)
    router.exporter.close()
    weir.wait_log("disconnected")
    weir.wait_log("-> down")
    collector.start().wait(2005)
    assert "dropped flows" not in rig.finish(weir)["output out"]
    assert collector.values(1) == list(range(2005))
    assert_rate_comes_first(collector.sessions[1])


def test_full_queue_drops_the_oldest_and_shows_it_in_the_sequence(rig):
    collector = rig.idle_collector("tcp")
    weir = rig.mediate(collector, "tcp", output={**QUICK, "queue": {"memory": "128KiB"}})
    router = NumberedExporter(rig)
    router.send(1000)
    router.exporter.close()
    weir.wait_log("disconnected")
    collector.start()
    dropped = rig.finish(weir)["output out"]["dropped flows/queue_full"]
    assert collector.values(1) == list(range(dropped, 1000)) and 1000 - 131 <= dropped <= 1000 - 64
    assert collector.sessions[0].gaps == dropped + 1  # and the copy of the rate in their domain
    assert_rate_comes_first(collector.sessions[0])


def test_stalled_primary_is_left_and_what_it_did_not_take_is_resent(rig):
    primary, standby = rig.collector("tcp", buffer=8192), rig.collector("tcp")
    weir = rig.mediate([primary, standby], "tcp", output={"timeout": "300ms", "retry": "1h"})
    weir.wait_log("-> ready", 2)
    primary.reading = False
    NumberedExporter(rig).send(3000)
    wait_for(lambda: 2999 in standby.values(1), "the last record")
    primary.reading = True
    totals = rig.finish(weir)
    assert primary.values(1) + standby.values(1) == list(range(3000))
    assert "took no bytes" in weir.log and totals[f"output out, collector {standby.url}"]["resent flows"] > 0


def test_only_collector_that_is_merely_full_keeps_its_connection_and_slows_no_other(rig):
    slow, quick = rig.collector("tcp", buffer=8192), rig.collector("tcp")
    rig.scheme = "tcp"
    weir = rig.configured({"listeners": {"in": {"url": f"tcp://127.0.0.1:{rig.port}"}},
                           "routes": {"to": ["slow", "quick"]},
                           "outputs": {"slow": {"collectors": slow.url, "timeout": "300ms"},
                                       "quick": {"collectors": quick.url}}})
    slow.reading = False
    NumberedExporter(rig).send(8000)
    quick.wait(8000)
    weir.wait_log("still answers")
    slow.reading = True
    slow.wait(8000)
    assert slow.values(1) == list(range(8000)) and len(slow.sessions) == 1


def test_collector_that_never_finishes_its_handshake_times_out(rig, ca):
    port, standby = free_port(), rig.collector("tcp")
    rig.add(socket.create_server(("127.0.0.1", port)))
    weir = rig.mediate([f"tls://127.0.0.1:{port}", standby], "tcp", output={"tls": "site", "timeout": "200ms"},
                       tls=ca.issue("weir").config())
    NumberedExporter(rig).send(1)
    standby.wait(1)
    weir.wait_log("no connection within 200ms")


def test_collector_by_name(rig):
    collector = rig.collector("tcp")
    rig.mediate(f"tcp://localhost:{collector.port}", "tcp")
    NumberedExporter(rig).send(1)
    assert collector.wait(1)[0][1] == 0


def test_shutdown_waits_for_a_collector_that_comes_back(rig):
    collector = rig.idle_collector("tcp")
    weir = rig.mediate(collector, "tcp", output={"retry": "1h"}, shutdown_timeout="25s")
    NumberedExporter(rig).send(3)
    weir.process.terminate()
    weir.wait_log("stopping")
    collector.start()
    assert weir.process.wait(30) == 0
    assert collector.stop().values(1) == [0, 1, 2]
