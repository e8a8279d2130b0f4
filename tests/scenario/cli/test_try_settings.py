"""`weir try` under the settings of listeners and outputs."""
import json
import struct

import pytest

from trial import Trial, fields
from wire import NOW, Template, encode, ethernet, ip_packet, ipfix, pcap, udp, unique_id, v9

FLOWS = Template(256, "148/8 1/4")
TEMPLATE, DATA = ipfix(FLOWS.ipfix()), ipfix(FLOWS.data((1, 100)))
BOTH = ipfix(FLOWS.ipfix(), FLOWS.data((1, 100)))


def packet(message, after=0, source="192.0.2.1", port=50000):
    """Returns one record of a pcap file, `after` seconds into the capture."""
    return pcap([ethernet(ip_packet(source, "192.0.2.99", 17, udp(message, port)))], start=NOW + after)[24:]


def tried(rig, *packets, listener={}, output={}, flags=(), file=None, **top):
    config = rig.file("weir.yaml", json.dumps({
        "listeners": {"in": {"url": "udp://127.0.0.1", **listener}}, "routes": [{"to": "out"}],
        "outputs": {"out": {"collectors": "udp://127.0.0.1:9995", **output}}, **top}))
    return Trial(config, rig.file("input", file or pcap([]) + b"".join(packets)), *flags)


def proxied(source, message):
    return b"\r\n\r\n\0\r\nQUIT\n\x21\x12\0\x0c" + encode(source, 0) * 2 + struct.pack(">HH", 4000, 4739) + message


@pytest.mark.parametrize("ignores, count", [(True, 1), (False, 0)])
def test_ignore_source_port(rig, ignores, count):
    trial = tried(rig, packet(v9(FLOWS.v9()), port=50001), packet(v9(FLOWS.data((1, 100)), sequence=1), port=50002),
                  listener={"ignore_source_port": ignores})
    assert len(trial.flows) == count


def test_allow_refuses_other_addresses_and_says_so(rig):
    packets, listener = (packet(BOTH), packet(BOTH, source="198.51.100.1")), {"allow": "192.0.2.0/24"}
    trial = tried(rig, *packets, listener=listener)
    assert trial.values("_exporter") == ["192.0.2.1"]
    assert "refused peers 1 (address_not_allowed 1)" in trial.log and "198.51.100.1:50000: refused" in trial.log
    assert len(tried(rig, *packets, listener=listener, flags=("--exporter", "192.0.2.7")).flows) == 2
    assert len(tried(rig, file=BOTH, listener=listener).flows) == 1
    assert not tried(rig, file=BOTH, listener=listener, flags=("--exporter", "198.51.100.1")).flows


@pytest.mark.parametrize("flags, warns", [((), False), (("--exporter-name", "r1.example.net"), False),
                                          (("--exporter-name", "r1.example.org"), True)])
def test_a_name_that_allow_names_would_refuse_gets_a_warning(rig, flags, warns):
    trial = tried(rig, packet(BOTH), flags=flags, tls={"site": {"certificate": "c", "key": "k", "ca": "a"}},
                  listener={"url": "tls://127.0.0.1", "tls": "site", "allow_names": "*.example.net"})
    assert len(trial.flows) == 1 and ("would refuse the name" in trial.log) == warns


def test_proxy_protocol_names_the_exporter(rig):
    listener = {"proxy_protocol": True, "allow": "192.0.2.1"}
    trial = tried(rig, packet(proxied("203.0.113.5", BOTH)), packet(BOTH), packet(proxied("203.0.113.5", b"")),
                  packet(proxied("203.0.113.6", BOTH), source="192.0.2.2"), listener=listener)
    assert trial.values("_exporter") == ["203.0.113.5"]
    assert "messages 1;" in trial.log and "address_not_allowed 1" in trial.log and "proxy_header 1" in trial.log
    assert len(tried(rig, packet(BOTH), listener=listener, flags=("--exporter", "203.0.113.5")).flows) == 1
    stream = {**listener, "url": "tcp://127.0.0.1"}
    assert len(tried(rig, packet(BOTH, source="203.0.113.5"), listener=stream).flows) == 1


@pytest.mark.parametrize("hold, after, count", [("10s", 9, 1), ("10s", 11, 0), ("0s", 0, 0)])
def test_hold_runs_by_the_captures_clock(rig, hold, after, count):
    trial = tried(rig, packet(DATA), packet(TEMPLATE, after), listener={"hold": hold})
    assert len(trial.flows) == count and ("no_template 1" in trial.log) == (not count)


@pytest.mark.parametrize("scheme, after, count", [("udp", 5399, 1), ("udp", 5401, 0), ("udp", 400_000_000, 0),
                                                  ("tcp", 5401, 1)])
def test_templates_expire_by_the_captures_clock(rig, scheme, after, count):
    trial = tried(rig, packet(TEMPLATE), packet(DATA, after), listener={"url": f"{scheme}://127.0.0.1"})
    assert len(trial.flows) == count


def test_ticks_end_a_silent_session_and_its_rate(rig):
    rate = Template(257, "34/4", scope="144/4")
    stated, listener = packet(ipfix(rate.ipfix(), rate.data((1, 1000)))), {"template_lifetime": "5s"}
    assert [tried(rig, stated, packet(ipfix(BOTH[16:], domain=5, time=NOW + after), after, port=50001),
                  listener=listener).values("_rate") for after in (3, 9)] == [[1000], [1]]


@pytest.mark.parametrize("scheme, count", [("udp", 1), ("tcp", 0)])
def test_the_transport_decides_whether_a_withdrawal_counts(rig, scheme, count):
    trial = tried(rig, packet(TEMPLATE), packet(ipfix(FLOWS.withdrawal())), packet(DATA),
                  listener={"url": f"{scheme}://127.0.0.1"})
    assert len(trial.flows) == count


def test_a_topic_has_no_ports(rig):
    trial = tried(rig, packet(TEMPLATE), packet(DATA, port=50001), listener={"url": "kafka://127.0.0.1/flows"})
    assert trial.values("_exporter") == ["192.0.2.1"]


def test_nothing_expires_in_an_ipfix_file_and_no_clock_is_measured(rig):
    trial = tried(rig, file=DATA + ipfix(FLOWS.ipfix(), time=NOW + 9000) + ipfix(DATA[16:], time=NOW + 99000))
    assert len(trial.flows) == 2 and "clock skew" not in trial.log


def test_the_exporters_clock_is_measured_against_the_packet_times(rig):
    assert "clock skew" not in tried(rig, packet(BOTH)).log
    assert "ahead of ours" in tried(rig, packet(ipfix(BOTH[16:], time=NOW + 8 * 3600))).log


def test_limits(rig):
    other = Template(257, "1/4")
    trial = tried(rig, packet(ipfix(BOTH[16:], other.ipfix(), other.data((5,)))), packet(BOTH, source="192.0.2.2"),
                  listener={"limits": {"templates": 1, "sessions": 1}})
    assert trial.values("octetDeltaCount") == [100] and "session_limit 1" in trial.log


@pytest.mark.parametrize("trusts, domains, exporter, domain", [
    (True, "unique", "203.0.113.5", unique_id("203.0.113.5", 7)), (True, "keep", "203.0.113.5", 7),
    (False, "unique", "192.0.2.1", unique_id("192.0.2.1", 0))])
def test_trust_origin_and_domains(rig, trusts, domains, exporter, domain):
    origin = Template(257, "403/4 405/4", scope="149/4")
    flow, = tried(rig, packet(ipfix(origin.ipfix(), origin.data((0, "203.0.113.5", 7)), BOTH[16:])),
                  listener={"trust_origin": trusts}, output={"domains": domains}).flows
    assert (flow["_exporter"], flow["_domain"]) == (exporter, domain)


def test_netflow9_shows_what_a_collector_reads_from_the_daemon(rig):
    flows, names = Template(256, "1/4 82/v 9:1/4"), Template(258, "82/v")
    rate, output = Template(257, "34/4 82/v", scope="10/4"), {"format": "netflow9"}
    message = ipfix(flows.ipfix(), rate.ipfix(), names.ipfix(), rate.data((3, 10, b"eth0")), names.data((b"eth0",)),
                    flows.data((100, b"eth0", 5)))
    trial = tried(rig, packet(message), output=output)
    assert [fields(flow) for flow in trial.flows] == [{"octetDeltaCount": 100}]
    dump = rig.weir("dump", url := f"udp://127.0.0.1:{rig.annex().port}")
    weir = rig.mediate(url, output=output)
    rig.exporter().send(message)
    weir.stop()
    dump.stop()
    own = {"originalObservationDomainId", "notSentFlowTotalCount"}
    assert [fields(line) for line in trial.lines] == [fields(line) for line in dump.printed() if not own & set(line)]
    assert "dropped 1 flow records" in trial.log


@pytest.mark.parametrize("profile", ["nfcapd", "nfacctd", "fastnetmon", "goflow2", "logstash", "go-ipfix"])
def test_a_profile_shows_the_flows_that_the_daemon_sends(rig, profile):
    rate, flows = Template(257, "34/4", scope="10/4"), Template(256, "8/4 10/4 85/4 82/v 150/4")
    events = Template(258, "148/4 8/4 233/1 231/4 232/4")
    message = ipfix(rate.ipfix(), flows.ipfix(), events.ipfix(), rate.data((3, 10)),
                    flows.data(("10.0.0.1", 3, 100, b"eth0", NOW - 5)), events.data((1, "10.0.0.2", 2, 81, 763)))
    trial = tried(rig, packet(message, source="127.0.0.1"), output={"profile": profile})
    dump = rig.weir("dump", url := f"udp://127.0.0.1:{rig.annex().port}")
    weir = rig.mediate(url, output={"profile": profile})
    rig.exporter().send(message)
    weir.stop()
    dump.stop()
    assert trial.values("octetDeltaCount") == ([None, None] if profile == "go-ipfix" else [100, 81])
    assert [fields(flow) for flow in trial.flows] == [fields(line) for line in dump.printed()
                                                      if line["_kind"] == "flow"]


def test_a_source_prefix_gives_netflow9_its_system_scope(rig):
    rate = Template(257, "34/4", scope="144/4")
    message = packet(ipfix(rate.ipfix(), rate.data((1, 10))))
    shared, own = (tried(rig, message, output={"format": "netflow9", **source}).options[0]
                   for source in ({}, {"source": "127.9.0.0/16"}))
    assert "lineCardId" in shared and "exportingProcessId" in own
