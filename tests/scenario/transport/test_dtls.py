"""DTLS over UDP, against OpenSSL's and GnuTLS's tools and on a bad network."""
import random
import re
import signal
import subprocess

import pytest

from ends import FLOWS, Ends
from network import Relay, port_of
from rig import WEIR, free_port, run_weir, sockets_on, wait_for
from wire import Session, ipfix, split_messages

MARK = 0x7778797a


def message(value=MARK):
    return ipfix(FLOWS.ipfix(), FLOWS.data((value, b"")))


def client(rig, tool, port, identity, *options):
    command = {"openssl": ["openssl", "s_client", "-connect", f"127.0.0.1:{port}", "-quiet",
                           *(options or ["-dtls1_2", *identity.openssl()])],
               "gnutls": ["gnutls-cli", "--udp", "-p", port, "--x509cafile", identity.root.path, "--x509certfile",
                          identity.path, "--x509keyfile", identity.key_path, "127.0.0.1"]}[tool]
    return rig.process(*command, stdin=subprocess.PIPE, bufsize=0)


@pytest.mark.parametrize("use_rsa", [False, True], ids=["ecdsa", "rsa"])
@pytest.mark.parametrize("tool", ["openssl", "gnutls"])
def test_tool_exports_to_weir(rig, ca, tool, use_rsa):
    ends = Ends(rig, ca, "dtls").start(out_scheme="tcp")
    exporter = client(rig, tool, port_of(ends.in_url), ca.issue("r1.example.net", use_rsa=use_rsa))
    exporter.process.stdin.write(message(1) + ipfix(FLOWS.data((2, b"")), sequence=1))
    ends.wait(2)
    assert ends.values() == [1, 2] and "(r1.example.net): connected" in ends.weir.log


def test_openssl_server_demands_our_certificate_and_gets_records(rig, ca):
    port = free_port()
    server = rig.process("openssl", "s_server", "-dtls1_2", "-listen", "-accept", f"127.0.0.1:{port}", "-Verify", 2,
                         "-quiet", *ca.issue("127.0.0.1").openssl(), stdin=subprocess.PIPE)
    wait_for(lambda: sockets_on(port, "udp"))
    weir = rig.mediate(f"dtls://127.0.0.1:{port}", output={"tls": "site"},
                       tls=ca.issue("weir.example.net", common_name="our-weir").config())
    rig.exporter().send(message())
    data = wait_for(lambda: MARK.to_bytes(4, "big") in (data := server.out_path.read_bytes()) and data)
    session = Session(reliable=False)
    for each in split_messages(data):
        session.decode(each)
    assert session.records[-1][1] == MARK and "our-weir" in server.log and weir.stop()["output out"]["sent flows"] == 1


def test_gnutls_server_demands_our_certificate_and_gets_records(rig, ca):
    port, identity = free_port(), ca.issue("127.0.0.1")
    server = rig.process("stdbuf", "-o0", "gnutls-serv", "--udp", "-p", port, "--require-client-cert",
                         "--verify-client-cert", "--x509cafile", ca.path, "--x509certfile", identity.path,
                         "--x509keyfile", identity.key_path)
    wait_for(lambda: sockets_on(port, "udp"))
    weir = rig.mediate(f"dtls://127.0.0.1:{port}", output={"tls": "site", "domains": "keep"},
                       tls=ca.issue("weir.example.net").config())
    rig.exporter().send(message())
    wait_for(lambda: re.search(rb"(?s)certificate is trusted.*received\[0001", server.out_path.read_bytes()), "data")
    assert weir.stop()["output out"]["sent flows"] == 1


def test_key_that_does_not_match_is_refused_when_the_configuration_loads(rig, ca):
    result = run_weir("run", "--listen", f"udp://127.0.0.1:{rig.port}", "--to", "dtls://127.0.0.1", "--ca", ca.path,
                      "--certificate", ca.issue("weir").path, "--key", ca.issue("other").key_path)
    assert result.returncode == 2 and "does not match the certificate" in result.stderr


@pytest.mark.parametrize("reason, options", [
    ("no_certificate", ["-dtls1_2"]), ("handshake_failed", ["-dtls1", "-cipher", "ALL:@SECLEVEL=0"]),
    ("handshake_failed", ["-dtls1_2", "-cipher", "eNULL:@SECLEVEL=0"])], ids=["anonymous", "dtls 1.0", "null cipher"])
def test_weak_client_is_refused(rig, ca, reason, options):
    ends = Ends(rig, ca, "dtls").start(out_scheme="tcp")
    credentials = () if reason == "no_certificate" else ends.identity.openssl()
    client(rig, "openssl", port_of(ends.in_url), ends.identity, *options, *credentials).process.stdin.write(message())
    ends.weir.wait_log("refused, ")
    totals = ends.weir.stop()["listener in"]
    assert totals[f"refused peers/{reason}"] >= 1 and totals["messages"] == 0


def test_many_exporters_share_the_port(rig, ca):
    ends = Ends(rig, ca, "dtls").start(out_scheme="tcp")
    for number in range(12):
        client(rig, "openssl", port_of(ends.in_url), ends.identity).process.stdin.write(message(number))
    ends.wait(12)
    assert sorted(ends.values()) == list(range(12))


def through(rig, ends, *tamper):
    relay = Relay(rig, port_of(ends.in_url), *tamper)
    ends.in_url = f"dtls://127.0.0.1:{relay.port}"
    return relay


def test_hello_without_its_cookie_costs_no_state_and_gets_a_short_answer(rig, ca):
    limits = {"handshakes_per_second": 1, "sessions_per_source": 1}
    ends = Ends(rig, ca, "dtls").start(out_scheme="tcp", listener={"limits": limits})
    port = port_of(ends.in_url)
    relay = through(rig, ends)
    ends.send(message())
    without, with_cookie = [datagram for upwards, datagram in relay.seen if upwards and datagram[13] == 1][:2]
    for hello in [without, with_cookie] * 50:  # the cookie is for another port
        answer = rig.exporter(scheme="udp", port=port).send(hello).socket.recv(2000)
        assert answer[13] == 3 and len(answer) < len(hello)
    assert "refused peers" not in ends.weir.stop()["listener in"]


@pytest.mark.parametrize("seed", range(4))
def test_handshake_survives_loss_reordering_and_duplicates(rig, ca, seed):
    chance, held, budget = random.Random(seed), {True: [], False: []}, [6]

    def tamper(datagram, upwards):
        if datagram[0] in (21, 23) or not budget[0] or chance.random() < 0.3:
            sent, held[upwards] = [datagram, *held[upwards]], []
            return sent
        budget[0] -= 1
        fate = chance.choice(["lost", "late", "twice"])
        held[upwards] += [datagram] * (fate == "late")
        return [datagram] * 2 * (fate == "twice")
    ends = Ends(rig, ca, "dtls").start(out_scheme="tcp")
    through(rig, ends, tamper)
    ends.send(message(), flags=ca.issue("r1", *(f"name-{n}.example.net" for n in range(150))).flags())
    assert ends.wait(1)[0]["octetDeltaCount"] == MARK and budget[0] < 4


def test_lost_last_flight_is_sent_again(rig, ca):
    lost = []

    def tamper(datagram, upwards):
        if upwards or datagram[0] != 20 or lost:
            return [datagram]
        lost.append(datagram)
        return []
    ends = Ends(rig, ca, "dtls").start(out_scheme="tcp")
    through(rig, ends, tamper)
    ends.send(message())
    assert ends.wait(1) and lost


def test_restart_on_the_same_port_is_a_new_session_and_a_replay_is_not(rig, ca):
    ends = Ends(rig, ca, "dtls").start(out_scheme="tcp")
    relay = through(rig, ends)
    first = client(rig, "openssl", relay.port, ends.identity)
    first.process.stdin.write(message(1))
    ends.wait(1)
    first.end(signal.SIGKILL)
    recorded = [datagram for upwards, datagram in relay.seen if upwards]

    second = client(rig, "openssl", relay.port, ends.identity)
    second.process.stdin.write(ipfix(FLOWS.data((2, b""))))
    ends.weir.wait_log("holding data for template 256")
    relay.tamper = lambda datagram, upwards: [datagram] * upwards  # s_client would block on a stray answer
    for datagram in recorded:
        relay.back.send(datagram)
    ends.weir.wait_log("forged, replayed")
    second.process.stdin.write(message(3))
    ends.wait(3)
    assert ends.values() == [1, 2, 3] and ends.weir.log.count("started a new session") == 1


def test_idle_session_ends_and_its_exporter_is_told(rig, ca):
    ends = Ends(rig, ca, "dtls").start(out_scheme="tcp", listener={"idle_timeout": "300ms"})
    relay = through(rig, ends)
    exporter = client(rig, "openssl", relay.port, ends.identity)
    exporter.process.stdin.write(message())
    ends.weir.wait_log("idle_timeout")
    assert exporter.process.wait(30) == 0
    relay.back.send(next(datagram for upwards, datagram in relay.seen if upwards and datagram[0] == 23))
    assert ends.weir.stop()["listener in"]["refused peers/no_session"] == 1


def test_datagrams_fit_the_path_with_the_overhead(rig, ca):
    ends = Ends(rig, ca, "dtls")
    ends.start_dump()
    relay = Relay(rig, port_of(ends.out_url))
    ends.start(output={"collectors": f"dtls://127.0.0.1:{relay.port}"}, dump=False)
    ends.send(ipfix(FLOWS.data(*[(n, b"") for n in range(3000)])))
    ends.wait(3000)
    assert 1445 <= max(len(datagram) for _, datagram in relay.seen) <= 1452


def test_rehandshakes_lose_and_double_nothing(rig, ca):
    ends = Ends(rig, ca, "dtls").start(output={"rehandshake": "100ms"})
    file = ends.file(ipfix(FLOWS.data((n, b"")), sequence=n) for n in range(600))
    assert run_weir("send", file, ends.in_url, "--rate", 400, *ends.flags).returncode == 0
    ends.wait(600)
    assert ends.values() == list(range(600)) and "-> down" not in ends.weir.log
    assert ends.dump.log.count(": connected") >= 3


def test_collector_that_restarts_unseen_is_found_by_the_next_handshake(rig, ca):
    """weir is stopped meanwhile, so no ICMP error tells it."""
    ends = Ends(rig, ca, "dtls").start(output={"rehandshake": "1s"})
    ends.send(message(0))
    ends.wait(1)
    ends.weir.process.send_signal(signal.SIGSTOP)
    ends.dump.end(signal.SIGKILL)
    ends.start_dump()
    ends.weir.process.send_signal(signal.SIGCONT)
    file = ends.file(ipfix(FLOWS.data((n, b"")), sequence=n) for n in range(1, 3000))
    rig.process(WEIR, "send", file, ends.in_url, "--rate", 100, *ends.flags)
    ends.wait(10)
    values = ends.values()
    assert values == list(range(values[0], values[0] + len(values))) and "-> down" not in ends.weir.log


def test_collector_without_room_for_a_second_session_keeps_the_first(rig, ca):
    ends, sink = Ends(rig, ca, "dtls"), rig.collector("tcp")
    full = rig.mediate(sink, "dtls", tls=ends.identity.config(),
                       listener={"tls": "site", "allow_names": "any", "limits": {"sessions": 1}})
    ends.start(output={"collectors": f"dtls://127.0.0.1:{rig.port}", "rehandshake": "100ms"}, dump=False)
    file = ends.file(ipfix(FLOWS.data((n, b"")), sequence=n) for n in range(400))
    assert run_weir("send", file, ends.in_url, "--rate", 400, *ends.flags).returncode == 0
    full.wait_log("no room for another session", 2)
    sink.wait(400)
    assert sink.values(1) == list(range(400)) and "-> down" not in ends.weir.log


def test_each_record_of_a_large_datagram_is_read_or_counted(rig, ca):
    held = []

    def tamper(datagram, upwards):
        if not upwards or datagram[0] != 23:
            return [datagram]
        held.append(datagram[:-1] + bytes([datagram[-1] ^ 1]) if len(held) == 3 else datagram)
        return [b"".join(held)] * (len(held) == 6)
    ends = Ends(rig, ca, "dtls").start(out_scheme="tcp")
    through(rig, ends, tamper)
    ends.send(*(ipfix(FLOWS.data((n, b"x" * 9000))) for n in range(5)))
    ends.wait(4)
    assert ends.weir.stop()["listener in"]["rejected messages/bad_record"] == 1 and ends.values() == [0, 1, 3, 4]
