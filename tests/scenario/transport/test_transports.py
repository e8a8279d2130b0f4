"""One suite for every transport. weir's own `send` and `dump` stand at the far ends, so each runs both roles."""
import signal

import pytest

from ends import FLOWS, SCHEMES, SECURE, Ends
from rig import free_port, run_weir, url_of, wait_for
from wire import ipfix

LARGEST = {"udp": 65507, "dtls": 16384, "dtls-sctp": 16384}


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_records_pass_in_order(rig, ca, scheme, host):
    ends = Ends(rig, ca, scheme, host).start()
    ends.send(*(ipfix(FLOWS.data(*[(n * 10 + i, b"x" * (n % 100)) for i in range(10)]), sequence=n * 10)
                for n in range(300)))
    flows = ends.wait(3000)
    assert [(flow["octetDeltaCount"], len(flow["interfaceName"])) for flow in flows] == [
        (n, n // 10 % 100) for n in range(3000)]
    assert flows[0]["_exporter"] == host and flows[0].get("_exporter_name") == (host if scheme in SECURE else None)
    assert ends.weir.stop()["output out"]["sent flows"] == 3000
    assert not any(word in name for name in ends.dump.stop()[ends.out_url]
                   for word in ("lost", "rejected", "undecoded"))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_largest_message(rig, ca, scheme):
    ends, length = Ends(rig, ca, scheme).start(), LARGEST.get(scheme, 65535) - 16 - 4 - 4 - 3
    ends.send(ipfix(FLOWS.data((1, b"y" * length))))
    assert ends.wait(1)[0]["interfaceName"] == "y" * length


@pytest.mark.parametrize("scheme", SCHEMES)
def test_restarted_collector_gets_templates_and_the_records_of_its_outage(rig, ca, scheme):
    ends = Ends(rig, ca, scheme).start()
    ends.send(ipfix(FLOWS.data((1, b""))))
    ends.wait(1)
    ends.dump.stop()
    ends.send(ipfix(FLOWS.data((2, b""))))
    ends.weir.wait_log("-> down")
    ends.start_dump()
    assert [flow["octetDeltaCount"] for flow in ends.wait(1)] == [2]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_port_in_use_is_said_in_those_words(rig, ca, scheme):
    ends = Ends(rig, ca, scheme).start()
    result = run_weir("run", "--listen", ends.in_url, "--to", ends.out_url, *ends.flags, *ends.allow)
    assert result.returncode == 1 and "is already in use" in result.stderr and "weir is ready" not in result.stderr


@pytest.mark.parametrize("scheme", SCHEMES)
def test_wildcard_listener_takes_both_families_and_answers_from_the_right_address(rig, ca, scheme):
    ends, port = Ends(rig, ca, scheme, names=["127.0.0.7", "::1"]), free_port()
    ends.out_url = url_of(scheme, "::", port)
    ends.start_dump()
    for number, host in enumerate(["127.0.0.7", "::1"]):
        ends.in_url = url_of(scheme, host, port)
        ends.send(ipfix(FLOWS.data((number, b""))))
    assert [flow["_exporter"][:4] for flow in ends.wait(2)] == ["127.", "::1"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_allow_keeps_other_sources_out(rig, ca, scheme):
    ends = Ends(rig, ca, scheme).start(listener={"allow": "192.0.2.0/24"}, out_scheme="tcp")
    ends.try_to_send(ipfix(FLOWS.data((1, b""))), until=lambda: "address is not allowed" in ends.weir.log)
    totals = ends.weir.stop()["listener in"]
    assert totals["refused peers/address_not_allowed"] >= 1 and totals["received flows"] == 0


@pytest.mark.parametrize("scheme", SCHEMES)
def test_failover_when_the_primary_is_killed(rig, ca, scheme):
    ends, standby = Ends(rig, ca, scheme), Ends(rig, ca, scheme)
    standby.start_dump()
    ends.start(output={"collectors": [ends.out_url, standby.out_url], "timeout": "2s"})
    ends.weir.wait_log("-> ready", 2)
    ends.send(ipfix(FLOWS.data((1, b""))))
    ends.wait(1)
    ends.send(ipfix(FLOWS.data((2, b""))))
    ends.wait(2)
    ends.dump.end(signal.SIGKILL)
    ends.send(ipfix(FLOWS.data((3, b""))))
    wait_for(lambda: 3 in standby.values())
    assert standby.values() in ([3], [2, 3])  # the primary may have died before it acknowledged 2
