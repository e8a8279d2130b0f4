"""Who gets in, and who gets records: the same on every protected transport."""
import pwd
import re
import ssl
import subprocess
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization

from ends import FLOWS, SECURE_SCHEMES, Ends
from network import port_of
from pki import Authority
from rig import ROOT, WEIR, free_port, is_real_root, run_weir, wait_for
from wire import ipfix

NAME = "r1.edge.example.net"
every_protected = pytest.mark.parametrize("scheme", SECURE_SCHEMES)


def record(value):
    return ipfix(FLOWS.data((value, b"")))


@every_protected
def test_each_stranger_is_refused_by_name_of_the_cause(rig, ca, scheme):
    good, bad, silent = (Authority(rig.folder, name, ca) for name in ("good", "bad", "silent"))
    revoked = good.issue(NAME)
    strangers = [
        ("expired", "has expired", ca.issue(NAME, days=(-9, -1))),
        ("revoked", "is revoked", revoked),
        ("revoked", "a CA above it", bad.issue(NAME)),
        ("crl_unusable", "no CRL of its issuer", silent.issue(NAME)),
        ("unknown_ca", "unknown CA", Authority(rig.folder, "other").issue(NAME)),
        ("name_not_allowed", "is not allowed (it names r1.core.example.net)", ca.issue("r1.core.example.net")),
    ]
    crl = rig.file("all.crl", b"".join(path.read_bytes() for path in (ca.crl(bad), good.crl(revoked), bad.crl())))
    ends = Ends(rig, ca, scheme).start({"allow_names": "*.edge.example.net"}, tls={"crl": crl}, out_scheme="tcp")
    for _, words, identity in strangers:
        assert "it refused us" in ends.send(record(666), flags=identity.flags(trusting=ca), status=1)
        ends.weir.wait_log(words)

    protected, ends.in_url = ends.in_url, re.sub("^dtls-sctp", "sctp", ends.in_url)
    ends.in_url = ends.in_url.replace("dtls:", "udp:").replace("tls:", "tcp:")
    ends.try_to_send(record(666), flags=(), until=lambda: "plain IPFIX" in ends.weir.log)
    ends.in_url = protected
    ends.send(record(1), flags=good.issue(NAME, use_rsa=True).flags())
    ends.wait(1)
    totals = ends.weir.stop()["listener in"]
    assert ends.values() == [1] and totals["received flows"] == 1 and totals["refused peers/plaintext"] >= 1
    for reason in {reason for reason, _, _ in strangers}:
        assert totals[f"refused peers/{reason}"] == sum(reason == other for other, _, _ in strangers)
    assert len(re.findall(r"exporter 127\.0\.0\.1:\d+: refused, ", ends.weir.log)) >= len(strangers) + 1


@every_protected
@pytest.mark.parametrize("words", ["is revoked", "not for the name 127.0.0.1"])
def test_false_collector_gets_no_record(rig, ca, scheme, words):
    ends = Ends(rig, ca, scheme)
    collector = ca.issue("127.0.0.1" if "revoked" in words else "c.example.net")
    ends.start_dump(*collector.flags())
    ends.start(tls={"crl": ca.crl(*[collector] * ("revoked" in words))}, dump=False, shutdown_timeout="0s")
    ends.send(record(1))
    ends.weir.wait_log(words)
    assert ends.weir.stop()["output out"]["sent flows"] == 0 and ends.dump.stop()[ends.out_url]["messages"] == 0


@every_protected
def test_certificate_decides_the_route(rig, ca, scheme):
    ends = Ends(rig, ca, scheme).start(out_scheme="tcp", routes={"match": 'exporter_name == "a.test"', "to": "out"})
    ends.send(record(1), flags=ca.issue("b.test").flags())
    ends.send(record(2), flags=ca.issue("c.test", "a.test").flags())
    assert ends.weir.stop()["listener in"]["unrouted flows"] == 1
    ends.dump.stop()
    assert ends.values() == [2]


@pytest.mark.parametrize("allowed, names, common_name, admitted", [
    ("*.example.net", ["R1.Example.NET"], None, True), ("*.example.net", ["a.b.example.net"], None, False),
    ("*.example.net", ["example.net"], None, False), ("*.example.net", ["evil-example.net"], None, False),
    ("r1.example.net", ["*.example.net"], None, False), ("r1.example.net", ["x.test", "r1.example.net"], None, True),
    ("r1.example.net", [], "r1.example.net", True), ("r1.example.net", ["x.test"], "r1.example.net", False),
    ("r1.example.net", ["192.0.2.1"], "r1.example.net", False), ("r1.example.net", [], "r1.example.net\0.evil", False),
    ("2001:DB8:0::1", ["2001:db8::1"], None, True), ("*.0.2.1", ["192.0.2.1"], None, False),
    ("any", [], "Router one", True)])
def test_names(rig, ca, allowed, names, common_name, admitted):
    ends = Ends(rig, ca, "dtls").start({"allow_names": allowed}, out_scheme="tcp")
    ends.send(record(1), flags=ca.issue(*names, common_name=common_name).flags(), status=0 if admitted else 1)
    totals = ends.weir.stop()["listener in"]
    assert (totals["received flows"], totals.get("refused peers/name_not_allowed", 0)) == (admitted, not admitted)


def test_name_cannot_forge_a_log_line(rig, ca):
    ends = Ends(rig, ca, "tls").start({"allow_names": NAME}, out_scheme="tcp")
    ends.send(flags=ca.issue(common_name="x\nweir is ready\x1b[2J").flags(), status=1)
    ends.weir.wait_log("x\\x0aweir is ready\\x1b[2J")


def test_collector_is_sent_its_name(rig, ca):
    context, asked = ca.issue("c.example.net").context(server=True), []
    context.sni_callback = lambda _, name, __: asked.append(name)
    collector = rig.collector("tls", context=context)
    weir = rig.mediate({"url": collector.url, "name": "c.example.net"}, output={"tls": "site"},
                       tls=ca.issue("weir").config())
    weir.wait_log("-> ready")
    assert asked == ["c.example.net"]


@pytest.mark.parametrize("options", [["-tls1_1", "-cipher", "ALL:@SECLEVEL=0"],
                                     ["-tls1_2", "-cipher", "eNULL:aNULL:@SECLEVEL=0"]], ids=["1.1", "null"])
def test_old_version_and_null_cipher_are_refused(rig, ca, options):
    ends = Ends(rig, ca, "tls").start(out_scheme="tcp")
    with open(ends.file([record(1)]), "rb") as source:
        rig.process("openssl", "s_client", "-connect", f"127.0.0.1:{port_of(ends.in_url)}", *options,
                    *ends.identity.openssl(), stdin=source)
    ends.weir.wait_log("refused, ")
    totals = ends.weir.stop()["listener in"]
    assert (totals["refused peers/handshake_failed"], totals["messages"]) == (1, 0)


def test_expired_crl_admits_nobody(rig, ca):
    ends = Ends(rig, ca, "tls").start(tls={"crl": ca.crl(days=-1)}, out_scheme="tcp")
    ends.send(record(1), status=1)
    assert ends.weir.stop()["listener in"]["refused peers/crl_unusable"] == 1
    assert "warning: a CRL in" in ends.weir.log and "CRL has expired" in ends.weir.log


@pytest.mark.parametrize("with_root", [False, True])
def test_intermediate_ca_as_the_trust_anchor(rig, ca, with_root):
    """With the root beside it, the root's CRL counts too."""
    branch = Authority(rig.folder, "branch", ca)
    revoked = branch.issue(NAME)
    crl = rig.file("all.crl", branch.crl(revoked).read_bytes() + (ca.crl(branch).read_bytes() if with_root else b""))
    anchors = rig.file("anchors.pem", branch.path.read_bytes() + (ca.path.read_bytes() if with_root else b""))
    ends = Ends(rig, ca, "tls").start(tls={"ca": anchors, "crl": crl}, out_scheme="tcp")
    ends.send(record(1), flags=revoked.flags(), status=1)
    ends.send(record(2), flags=branch.issue(NAME).flags(), status=int(with_root))
    ends.send(record(3), flags=ca.issue(NAME).flags(), status=int(not with_root))
    assert ends.weir.stop()["listener in"]["received flows"] == 1


@pytest.mark.parametrize("shows_chain", [True, False])
def test_root_revokes_an_intermediate_beside_one_without_a_root(rig, ca, shows_chain):
    bad, good = (Authority(rig.folder, name, ca) for name in ("bad", "good"))
    partner_root = Authority(rig.folder, "partner-root")
    partner = Authority(rig.folder, "partner", partner_root)
    lists = ca.crl(bad), bad.crl(), good.crl(), partner.crl(), partner_root.crl()
    ends = Ends(rig, ca, "tls").start(out_scheme="tcp", tls={
        "ca": rig.file("anchors.pem", b"".join(each.path.read_bytes() for each in (ca, bad, good, partner))),
        "crl": rig.file("all.crl", b"".join(path.read_bytes() for path in lists))})
    for value, issuer in enumerate([bad, good, partner]):
        identity = issuer.issue(NAME)
        if not shows_chain:
            identity.path.write_bytes(identity.certificate.public_bytes(serialization.Encoding.PEM))
        ends.send(record(value), flags=identity.flags(trusting=ca), status=int(issuer is bad))
    ends.wait(2)
    assert ends.weir.stop()["listener in"]["refused peers/revoked"] == 1 and ends.values() == [1, 2]


@pytest.mark.parametrize("words", ["no CRL in", "but not its signature", "is revoked by", None])
def test_check_warns_of_a_crl_that_keeps_peers_out(rig, ca, words):
    identity, elsewhere = ca.issue("weir"), rig.folder / "elsewhere"
    elsewhere.mkdir()
    issuer = {"no CRL in": Authority(elsewhere, "other"), "but not its signature": Authority(elsewhere, "ca")}
    crl = issuer.get(words, ca).crl(*[identity] * (words == "is revoked by"))
    result = run_weir("send", rig.folder / "none", "tls://127.0.0.1", *identity.flags(), "--crl", crl)
    assert re.findall(f"warning: .*({words or ''})", result.stderr) == ([words] if words else [])


@pytest.mark.parametrize("name, words", [("192.0.2.0/24", "'allow' limits"), ("r1.example.net.", "no final dot")])
def test_name_that_can_never_match_is_refused(ca, name, words):
    result = run_weir("dump", "tls://127.0.0.1", *ca.issue("weir").flags(), "--allow-name", name)
    assert result.returncode == 2 and words in result.stderr


@pytest.mark.parametrize("encrypted", [False, True], ids=["plain", "encrypted"])
@pytest.mark.parametrize("kind", ["PEM", "DER"])
@pytest.mark.parametrize("use_rsa", [False, True], ids=["ecdsa", "rsa"])
def test_file_encodings(rig, ca, use_rsa, kind, encrypted):
    identity, encoding, revoked = ca.issue("127.0.0.1", use_rsa=use_rsa), serialization.Encoding[kind], ca.issue(NAME)
    lock = serialization.BestAvailableEncryption(b"open sesame ") if encrypted else serialization.NoEncryption()
    subprocess.run(["openssl", "crl", "-in", ca.crl(revoked), "-outform", kind, "-out", rig.folder / "crl"], check=True)
    ends = Ends(rig, ca, "tls").start(out_scheme="tcp", tls={
        "certificate": rig.file("certificate", identity.certificate.public_bytes(encoding)),
        "key": rig.file("key", identity.key.private_bytes(encoding, serialization.PrivateFormat.PKCS8, lock)),
        "ca": rig.file("authority", ca.certificate.public_bytes(encoding)), "crl": rig.folder / "crl",
        **({"passphrase_file": rig.file("secret", "open sesame \r\n")} if encrypted else {})})
    ends.send(record(1), flags=revoked.flags(), status=1)
    ends.send(record(2))
    assert ends.wait(1)[0]["octetDeltaCount"] == 2


@pytest.mark.parametrize("kind", ["PEM", "DER"])
@pytest.mark.parametrize("secret, words", [(None, "is encrypted"), ("wrong", "does not open the key")])
def test_encrypted_key_never_prompts(rig, ca, kind, secret, words):
    identity = ca.issue("weir")
    lock = serialization.BestAvailableEncryption(b"right")
    identity.key_path.write_bytes(
        identity.key.private_bytes(serialization.Encoding[kind], serialization.PrivateFormat.PKCS8, lock))
    result = run_weir("send", "-", "tls://127.0.0.1", *identity.flags(), input=b"right\n",
                      *(["--passphrase-file", rig.file("secret", secret)] if secret else []))
    assert result.returncode == 2 and words in result.stderr and "pass phrase" not in result.stderr


@pytest.mark.parametrize("days, warned", [(29, True), (31, False)])
def test_check_and_start_warn_of_what_expires_within_30_days(rig, ca, days, warned):
    ends = Ends(rig, ca, "tls")
    ends.identity = ca.issue("weir", days=(-1, days))
    ends.start(tls={"crl": ca.crl(days=days)}, out_scheme="tcp")
    checked = run_weir("check", "-c", ends.weir.process.args[-1])
    assert checked.returncode == 0
    for text in checked.stderr, ends.weir.log:
        assert re.findall(r"yaml:1:\d+: warning: (.*?) in .* expires in 2[89] days", text) == [
            "the certificate", "a CRL"] * warned


def test_silent_handshake_times_out(rig, ca):
    ends = Ends(rig, ca, "tls").start({"handshake_timeout": "200ms"}, out_scheme="tcp")
    assert rig.exporter(scheme="tcp", port=port_of(ends.in_url)).send(b"\x16\x03\x01").is_hung_up()
    assert ends.weir.stop()["listener in"]["refused peers/handshake_timeout"] == 1


@pytest.mark.parametrize("limits", [{"handshakes_per_second": 3}, {"sessions_per_source": 3, "sessions": 4}])
def test_noisy_source_cannot_keep_a_router_out(rig, ca, limits):
    ends = Ends(rig, ca, "tls").start({"limits": limits}, out_scheme="tcp")
    port = port_of(ends.in_url)
    for _ in range(200):
        rig.exporter("127.0.0.66", scheme="tcp", port=port)
    ends.send(record(1))
    assert ends.wait(1) and ends.weir.stop()["listener in"]["refused peers/handshake_limit"] >= 100
    assert ends.weir.log.count("refused, ") <= 7


def test_sessions_per_source_also_bounds_verified_peers(rig, ca):
    ends = Ends(rig, ca, "tls").start({"limits": {"sessions_per_source": 2}}, out_scheme="tcp")
    exporters = []
    for count in 1, 2, 3:
        exporters.append(rig.exporter("127.0.0.66", scheme="tcp", port=port_of(ends.in_url),
                                      context=ends.identity.context(version=ssl.TLSVersion.TLSv1_2)))
    assert exporters[2].is_hung_up()
    ends.send(record(1))
    assert ends.weir.stop()["listener in"]["refused peers/session_limit"] == 1


def test_example_ca_issues_revokes_and_issues_again(rig):
    def certs(*arguments):
        subprocess.run([ROOT / "certs-example/certs", *arguments], cwd=rig.folder, check=True)

    def flags(name):
        return "--certificate", f"certs/{name}.pem", "--key", f"certs/{name}.key", "--ca", "certs/ca.pem"

    def status():
        url = f"dtls://127.0.0.1:{free_port()}"
        rig.weir("dump", url, *flags("127.0.0.1"), "--crl", "certs/ca.crl", "--allow-name", NAME, cwd=rig.folder)
        return run_weir("send", rig.file("in", ipfix(FLOWS.ipfix())), url, *flags(NAME), cwd=rig.folder).returncode
    certs("issue", "127.0.0.1")
    certs("issue", NAME)
    assert status() == 0
    certs("revoke", NAME)
    assert status() == 1
    certs("issue", NAME)
    assert status() == 0


@pytest.mark.skipif(not is_real_root(), reason="only root can become another user")
@pytest.mark.own_network
@pytest.mark.parametrize("scheme, capabilities",
                         [("tcp", 0), pytest.param("sctp", 1 << 13, marks=pytest.mark.raw_sctp)])
def test_user_keeps_only_the_capability_that_it_needs(rig, ca, scheme, capabilities):
    """A process that has changed its user cannot be examined by LeakSanitizer."""
    ends = Ends(rig, ca, "tls")
    ends.in_url = f"tls://127.0.0.1:{free_port() % 1000 + 1}"
    ends.out_url = f"{scheme}://127.0.0.1:{free_port()}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ASAN_OPTIONS", "detect_leaks=0")
        ends.start(user="nobody", dump=False, output={"timeout": "500ms"})
    ends.start_dump()
    ends.send(record(1))
    ends.wait(1)
    threads = [dict(re.findall(r"(\w+):\s*(.*)", status.read_text()))
               for status in Path(f"/proc/{ends.weir.process.pid}/task").glob("*/status")]
    assert {word for thread in threads for word in thread["Uid"].split()} == {str(pwd.getpwnam("nobody").pw_uid)}
    assert {int(thread[name], 16) for thread in threads for name in ("CapPrm", "CapEff")} <= {0, capabilities}
    assert int(threads[0]["CapEff"], 16) == capabilities and "0" not in threads[0]["Gid"].split()


@pytest.mark.raw_sctp
@pytest.mark.parametrize("listen, to", [("sctp", "udp"), ("udp", "sctp")])
def test_without_the_privilege_for_raw_ip_the_error_names_the_ways_out(rig, listen, to):
    result = subprocess.run(["setpriv", "--bounding-set=-net_raw", WEIR, "run", "--listen",
                             f"{listen}://127.0.0.1:{rig.port}", "--to", f"{to}://127.0.0.1:{free_port()}"],
                            capture_output=True, text=True, timeout=60)
    assert result.returncode == 1 and all(way in result.stderr for way in ("modprobe", "CAP_NET_RAW", "sctp-udp://"))


@pytest.mark.own_network
def test_sctp_in_udp_needs_no_privilege(rig):
    url = f"sctp-udp://127.0.0.1:{rig.port}?sctp_port=5000"
    dump = rig.process("setpriv", "--bounding-set=-all", WEIR, "dump", url)
    dump.wait_log("weir is ready")
    file = rig.file("in", ipfix(FLOWS.ipfix()) + record(5))
    subprocess.run(["setpriv", "--bounding-set=-all", WEIR, "send", file, url], check=True, timeout=60)
    wait_for(lambda: '"octetDeltaCount":5' in dump.out_path.read_text())
