"""SCTP, from the kernel and from usrsctp, against the Linux stack, softflowd and tshark."""
import json
import shlex
import signal
import subprocess
from pathlib import Path

import pytest

from ends import FLOWS, SCTP_SCHEMES, Ends
from guest import Guest
from network import Firewall, Relay, Tap, port_of
from peers import softflowd
from rig import WEIR, free_port, run_weir, wait_for
from sctp_peers import Rfc6083Bridge, SctpCollector, SctpExporter, init_packet
from wire import Template, ipfix, pcap, traffic, v9

kernel = pytest.mark.kernel_sctp
own_network = pytest.mark.own_network
every_sctp = pytest.mark.parametrize("scheme", SCTP_SCHEMES)
HASTY = {"rto_initial": "100ms", "rto_min": "100ms", "rto_max": "200ms", "heartbeat": "100ms"}
RATE = Template(257, "34/4", scope="144/4")


def numbered(count, size=1000, start=0, **header):
    return [ipfix(FLOWS.data((n, b"x" * size)), sequence=n, **header) for n in range(start, start + count)]


def decode_as(url):
    """tshark's options for seeing IPFIX in this URL's packets."""
    if url.startswith("sctp-udp"):
        return "-d", f"udp.port=={port_of(url)},sctp", "-d", "sctp.port==4739,cflow"
    return "-d", f"sctp.port=={port_of(url)},{'dtls' if url.startswith('dtls') else 'cflow'}"


@kernel
@pytest.mark.parametrize("version", [9, 10])
def test_softflowd_exports_over_sctp(rig, version):
    collector = rig.collector()
    weir = rig.mediate(collector, "sctp")
    softflowd(rig, rig.file("traffic.pcap", pcap(traffic(400))), rig.port, version, "-P", "sctp")
    collector.wait(400)
    totals = rig.finish(weir)["listener in"]
    assert sorted(collector.values(7)) == list(range(20000, 20400))
    assert "rejected messages" not in totals and "usrsctp" not in weir.log


@kernel
@pytest.mark.parametrize("make", [ipfix, v9], ids=["ipfix", "v9"])
def test_streams_share_templates_and_count_by_themselves(rig, make):
    collector = rig.collector()
    weir = rig.mediate(collector, "sctp")
    exporter = rig.add(SctpExporter(rig.port))
    for n in range(5):
        for stream in 1, 2, 3:
            gap = 7 * (stream == 3 and n > 2)
            exporter.send(make(FLOWS.data((stream, b"")), sequence=1000 * stream + n + gap), stream=stream,
                          unordered=stream == 2, lifetime=20_000)
        if n == 0:
            exporter.send(make(FLOWS.ipfix() if make is ipfix else FLOWS.v9()))
    collector.wait(15)
    assert rig.finish(weir)["listener in"]["lost upstream"] == 7


@kernel
def test_message_boundaries_hold_and_an_oversize_message_costs_only_itself(rig):
    collector = rig.collector("tcp")
    weir = rig.mediate(collector, "sctp")
    largest = ipfix(FLOWS.data((1, b"x" * 65508)))
    rig.add(SctpExporter(rig.port)).send(ipfix(FLOWS.ipfix()), largest, largest + bytes(30000), largest[:-1],
                                         ipfix(FLOWS.data((2, b""))))
    collector.wait(2)
    totals = rig.finish(weir)["listener in"]
    assert len(largest) == 65535 and collector.values(1) == [1, 2]
    assert totals["rejected messages/too_long"] == totals["rejected messages/truncated"] == 1


@kernel
def test_each_domain_has_its_stream_and_the_end_is_orderly(rig):
    collector = rig.add(SctpCollector())
    weir = rig.mediate(collector.url, output={"sctp": {"streams": 3}})
    for domain in range(6):
        rig.exporter().send(ipfix(FLOWS.ipfix(), domain=domain), *numbered(3, domain=domain))
    collector.wait(18)
    weir.stop()
    assert sorted(map(sorted, collector.streams.values())) == [[0], [0], [1], [1], [2], [2]]
    assert wait_for(lambda: collector.endings) == ["shutdown"]
    assert [session.gaps for session in collector.sessions.values()] == [0]


@kernel
@own_network
def test_exporters_abandoned_messages_count_as_lost_upstream(rig):
    collector = rig.collector()
    weir = rig.mediate(collector, "sctp")
    exporter = rig.add(SctpExporter(rig.port)).send(ipfix(FLOWS.ipfix()), *numbered(1))
    collector.wait(1)
    Firewall(rig, f"sctp://127.0.0.1:{rig.port}", size=1000)
    exporter.send(*numbered(1, start=1), lifetime=50).send(*numbered(1, size=0, start=2))
    collector.wait(2)
    assert rig.finish(weir)["listener in"]["lost upstream"] == 1 and collector.values(1) == [0, 2]


@own_network
@every_sctp
def test_tshark_reads_streams_and_auth_chunks_and_sees_a_shutdown(rig, ca, scheme):
    ends = Ends(rig, ca, scheme)
    tap = Tap(rig, port_of(ends.out_url))
    ends.start()
    ends.send(*(message for domain in range(3) for message in [ipfix(FLOWS.ipfix(), domain=domain),
                                                               *numbered(2, domain=domain)]))
    ends.wait(6)
    ends.weir.stop()
    ends.dump.wait_log("disconnected")
    rows = tap.fields("sctp.chunk_type", "sctp.data_sid", "sctp.shared_key_id", "cflow.octets",
                      "dtls.record.content_type", "_ws.malformed", options=decode_as(ends.out_url))
    chunks, streams, _, octets, _, malformed = ([value for row in rows for value in row[i]] for i in range(6))
    assert "7" in chunks and "6" not in chunks and not malformed
    if scheme != "dtls-sctp":
        assert len(set(streams)) == 3 and sorted(octets) == ["0"] * 3 + ["1"] * 3
        return
    keys = [(row[2], set(row[4])) for row in rows if "0" in row[0]]
    assert keys[0][0] == ["0"] and all(key in (["0"], ["1"]) for key, _ in keys)
    assert {key[0] for key, content in keys if "23" in content} == {"1"}
    assert {key[0] for key, content in keys if "20" in content} == {"0"}
    assert not any(b"x" * 100 in frame for frame in tap.frames)


@own_network
@every_sctp
def test_data_with_a_lifetime_is_abandoned_and_counted_but_templates_and_options_are_not(rig, ca, scheme):
    ends = Ends(rig, ca, scheme)
    tap = Tap(rig, port_of(ends.out_url))
    ends.start(output={"sctp": {"lifetime": "20ms", **HASTY, "retransmissions": 1000, "path_retransmissions": 1000}})
    ends.weir.wait_log("-> ready")
    firewall = Firewall(rig, ends.out_url, every=3)
    ends.send(ipfix(RATE.ipfix()), *(part for n, flow in enumerate(numbered(200))
                                     for part in [flow] + [ipfix(RATE.data((n, 10)))] * (n % 20 == 0)))
    ends.weir.wait_log("lifetime ran out")
    firewall.close()
    totals = ends.weir.stop()["output out"]
    received = ends.dump.stop()[ends.out_url]
    assert totals["dropped flows"] == totals["dropped flows/abandoned"] > 0 and "dropped options" not in totals
    assert [line["exportingProcessId"] for line in ends.dump.printed() if "samplingInterval" in line] == list(
        range(0, 200, 20))
    assert totals["sent flows"] <= received["received flows"] < 200 and "undecoded sets" not in received
    assert any("192" in chunks for chunks, in tap.fields("sctp.chunk_type", options=decode_as(ends.out_url)))


@own_network
@every_sctp
def test_lost_association_fails_over_and_resends_exactly_what_was_not_acknowledged(rig, ca, scheme):
    ends, standby = Ends(rig, ca, scheme), Ends(rig, ca, scheme)
    standby.start_dump()
    ends.start(output={"collectors": [ends.out_url, standby.out_url], "timeout": "1h",
                       "sctp": {**HASTY, "rto_max": "1s", "retransmissions": 4}})
    ends.weir.wait_log("-> ready", 2)
    ends.send(*numbered(100))
    ends.wait(100)
    Firewall(rig, ends.out_url)
    ends.send(*numbered(100, start=100))
    standby.wait(100)
    assert (ends.values(), standby.values()) == (list(range(100)), list(range(100, 200)))
    assert "aborted or timed out" in ends.weir.log


@own_network
@every_sctp
def test_heartbeats_find_an_idle_collector_gone(rig, ca, scheme):
    ends = Ends(rig, ca, scheme).start(output={"timeout": "1h", "sctp": {**HASTY, "retransmissions": 4}})
    ends.weir.wait_log("-> ready")
    Firewall(rig, ends.out_url)
    ends.weir.wait_log("ready -> down")


@every_sctp
def test_collector_that_stands_still_for_a_while_loses_nothing(rig, ca, scheme):
    ends = Ends(rig, ca, scheme).start()
    ends.weir.wait_log("-> ready")
    ends.dump.process.send_signal(signal.SIGSTOP)
    ends.send(*numbered(5000))
    ends.dump.process.send_signal(signal.SIGCONT)
    ends.weir.stop()
    assert ends.dump.stop()[ends.out_url]["received flows"] == 5000 and ends.values() == list(range(5000))


@kernel
@own_network
@pytest.mark.parametrize("scheme", ["sctp", "dtls-sctp"])
def test_multi_homed_association_outlives_a_path(rig, ca, scheme):
    ends = Ends(rig, ca, scheme, names=["127.0.1.1"])
    ends.in_url = f"{scheme}://127.0.1.1:{free_port()}"
    ends.out_url = f"{scheme}://127.0.1.1,127.0.1.2:{free_port()}"
    ends.start(output={"sctp": {**HASTY, "retransmissions": 100}})
    ends.send(*numbered(10))
    ends.wait(10)
    wait_for(lambda: any(row.split()[0] == "127.0.1.2" and row.split()[-1] == "2" for row in Path(
        "/proc/net/sctp/remaddr").read_text().splitlines()[1:]), "the second path to be confirmed")
    Firewall(rig, ends.out_url, host="127.0.1.1")
    ends.send(*numbered(10, start=10))
    ends.wait(20)
    assert ends.values() == list(range(20)) and "-> down" not in ends.weir.log


@pytest.mark.raw_sctp
def test_without_kernel_sctp_a_listener_takes_each_address_and_a_link_tries_them_in_turn(rig, ca):
    ends, port = Ends(rig, ca, "sctp"), free_port()
    ends.out_url = f"sctp://127.0.1.2,127.0.1.3:{port}"
    ends.start(output={"collectors": f"sctp://127.0.1.1,127.0.1.3:{port}", "timeout": "500ms"})
    ends.send(*numbered(1))
    assert ends.wait(1) and "uses usrsctp over raw IP" in ends.weir.log and "one path only" in ends.dump.log


@pytest.mark.raw_sctp
@pytest.mark.parametrize("first, second", [("127.0.1.1,127.0.1.2", "127.0.1.3,127.0.1.2"), ("0.0.0.0", "127.0.1.1"),
                                           ("127.0.1.1", "0.0.0.0"), ("[::]", "127.0.1.1")])
def test_two_listeners_cannot_share_any_address(rig, first, second):
    rig.weir("dump", f"sctp://{first}:{rig.port}")
    result = run_weir("dump", f"sctp://{second}:{rig.port}")
    assert result.returncode == 1 and "already in use" in result.stderr
    if first != "[::]":  # which, in one configuration, leaves IPv4 to the other
        result = run_weir("run", "--listen", f"sctp://{first}", f"sctp://{second}", "--to", "udp://127.0.0.1")
        assert result.returncode == 2 and "in use by listener" in result.stderr


def test_flood_of_inits_from_one_address_costs_another_no_handshake(rig, ca):
    """The exporter's cookie is held up until weir has answered more INITs than it can remember."""
    ends, cookies = Ends(rig, ca, "sctp-udp").start(out_scheme="tcp"), []
    port = port_of(ends.in_url)

    def tamper(packet, upwards):
        if upwards and packet[12] == 10:
            cookies.append(packet)
            return []
        return [packet]
    relay = Relay(rig, port, tamper)
    exporter = rig.process(WEIR, "send", ends.file(numbered(1)), f"sctp-udp://127.0.0.1:{relay.port}")
    wait_for(lambda: cookies)
    exporter.process.send_signal(signal.SIGSTOP)
    noisy = rig.exporter("127.0.0.66", scheme="udp", port=port)
    for source_port in range(1, 9000):
        assert noisy.send(init_packet(source_port, 4739)).socket.recv(2000)[12] == 2
    relay.back.send(cookies[0])
    wait_for(lambda: any(packet[12] == 11 for _, packet in relay.seen), "the cookie to be accepted")


def bridged_client(rig, ends, *options, **label):
    bridge = rig.add(Rfc6083Bridge(port_of(ends.in_url), rig.folder / "keys", **label))
    with open(ends.file(numbered(1, size=0)), "rb") as source:
        rig.process("openssl", "s_client", "-dtls1_2", "-quiet", "-connect", f"127.0.0.1:{bridge.port}", "-cipher",
                    bridge.CIPHER, "-keylogfile", "keys", *options, stdin=source)


@kernel
def test_rfc_6083_key_agrees_with_one_derived_elsewhere(rig, ca):
    ends = Ends(rig, ca, "dtls-sctp").start(out_scheme="tcp")
    bridged_client(rig, ends, *ends.identity.openssl())
    assert ends.wait(1)[0]["octetDeltaCount"] == 0


@kernel
@pytest.mark.parametrize("reason", ["handshake_timeout", "no_certificate"])
def test_wrong_auth_key_or_no_certificate_gets_nothing_through(rig, ca, reason):
    ends = Ends(rig, ca, "dtls-sctp").start({"handshake_timeout": "3s"}, out_scheme="tcp")
    bridged_client(rig, ends, *ends.identity.openssl() * (reason != "no_certificate"), label=b"another label")
    ends.weir.wait_log("refused, ")
    totals = ends.weir.stop()["listener in"]
    assert (totals[f"refused peers/{reason}"], totals["messages"]) == (1, 0)


@kernel
def test_dtls_without_sctp_auth_is_refused(rig, ca):
    ends = Ends(rig, ca, "dtls-sctp").start(out_scheme="tcp")
    rig.add(SctpExporter(port_of(ends.in_url))).send(b"\x16\xfe\xfd" + bytes(40))
    ends.weir.wait_log("does not use SCTP-AUTH")


@kernel
@own_network
def test_sctp_in_udp_talks_to_the_linux_stack_both_ways(rig):
    linux_port = free_port()
    setting = Path("/proc/sys/net/sctp/udp_port")
    setting.write_text(str(linux_port))
    try:
        collector = rig.add(SctpCollector())
        weir = rig.mediate(f"sctp-udp://127.0.0.1:{linux_port}?sctp_port={collector.port}", "sctp-udp")
        rig.add(SctpExporter(4739, udp_port=rig.port)).send(ipfix(FLOWS.ipfix()), *numbered(3, size=65000))
        assert [(flow[1], len(flow.raw(82))) for flow in collector.wait(3)] == [(n, 65000) for n in range(3)]
        weir.stop()
    finally:
        setting.write_text("0")


@pytest.mark.raw_sctp
def test_raw_ip_talks_to_the_linux_stack_both_ways(rig, ca):
    """From usrsctp here to the kernel of a guest and back, on a link that only the two of them share."""
    for command in ("link add name weir-host type veth peer name weir-guest", "addr add 192.0.2.1/24 dev weir-host",
                    "link set weir-host up", "link set weir-guest arp off up"):
        subprocess.run(["ip", *command.split()], check=True)
    identity = ca.issue("192.0.2.1", "192.0.2.2")
    ends = {scheme: Ends(rig, ca, scheme) for scheme in ("sctp", "dtls-sctp")}
    config = {"tls": identity.config(), "listeners": {}, "outputs": {}, "routes": []}
    for scheme, each in ends.items():
        each.in_url, each.out_url = (f"{scheme}://192.0.2.{host}:{free_port()}" for host in (2, 1))
        each.flags = identity.flags() if each.secure else ()
        each.start_dump()
        config["listeners"][scheme] = {"url": each.in_url,
                                       **({"tls": "site", "allow_names": "any"} if each.secure else {})}
        config["outputs"][scheme] = {"collectors": each.out_url, **({"tls": "site"} if each.secure else {})}
        config["routes"].append({"from": scheme, "to": scheme})
    path = rig.file("guest.yaml", json.dumps(config, default=str))
    guest = rig.add(Guest(rig.folder, "ip addr add 192.0.2.2/24 dev vec0\nip link set vec0 up\n"
                                      f"$WEIR run -c {shlex.quote(str(path))}", "vec0:transport=raw,ifname=weir-guest"))
    wait_for(lambda: "weir is ready" in guest.console, "the guest's weir", patience=120)
    for each in ends.values():
        each.send(*numbered(20, size=16000))
        assert [(flow["octetDeltaCount"], len(flow["interfaceName"])) for flow in each.wait(20)] == [
            (n, 16000) for n in range(20)]
    assert "usrsctp" not in guest.console and "usrsctp" in ends["sctp"].dump.log
