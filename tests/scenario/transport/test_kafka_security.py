"""TLS and SASL towards brokers, secrets, and a build without Kafka."""
import os
import ssl
import subprocess

import pytest
from cryptography.hazmat.primitives import serialization

from kafka import QUICK_GROUP, Cluster, Front
from live import Live
from numbered import numbered
from pki import Authority
from rig import ROOT, is_real_root, run_weir, wait_for
from wire import capture

PASSWORD = "c0rrect #horse battery"
LOGIN = {"sasl.mechanism": "PLAIN", "sasl.username": "edge", "sasl.password_file": "password"}


@pytest.fixture
def cluster(rig):
    return Cluster(rig)


def front_of(rig, cluster, identity, trusting=None, **options):
    return Front(rig, cluster, identity.context(server=True, trusting=trusting), **options)


def why(status):
    return status["outputs"][0]["collectors"][0]["why"] or ""


def assert_delivers(rig, live, cluster):
    rig.exporter().send(*numbered(0, 100))
    live.wait_sent(100)
    assert cluster.numbers() == list(range(100))


def test_both_ends_use_the_named_credentials_whatever_their_encoding(rig, ca, cluster):
    """Our chain has a CA that the broker lacks, the key is encrypted DER, and the trusted CA is no root."""
    brokers = Authority(rig.folder, "brokers", ca)
    own = Authority(rig.folder, "clients", ca).issue("weir.example.net")
    key = rig.file("key.der", own.key.private_bytes(serialization.Encoding.DER, serialization.PrivateFormat.PKCS8,
                                                    serialization.BestAvailableEncryption(b"open")))
    tls = own.config(ca=brokers.path, key=key, passphrase_file=rig.file("phrase", "open\n"), crl=brokers.crl())
    front, collector = front_of(rig, cluster, brokers.issue("127.0.0.1")), rig.collector("tcp")
    assert_delivers(rig, Live(rig, front, output={"tls": "site"}, tls=tls), cluster)
    rig.mediate(collector, listener={"url": front.url, "tls": "site", "kafka": QUICK_GROUP}, tls=tls)
    assert len(collector.wait(100)) == 100 and set(front.clients) == {"weir.example.net"}


@pytest.mark.parametrize("fault, words", [
    ("another CA", "unknown CA"), ("another name", "not for the name 127.0.0.1 (it names b.example.net)"),
    ("expired", "has expired"), ("revoked", "is revoked"), ("its CA revoked", "is revoked")])
def test_a_broker_that_is_not_the_right_one_gets_nothing(rig, ca, cluster, fault, words):
    issuer = Authority(rig.folder, "other", None if fault == "another CA" else ca)
    broker = issuer.issue("b.example.net" if fault == "another name" else "127.0.0.1",
                          days=(-9, -1 if fault == "expired" else 9))
    crl = rig.file("all.crl", issuer.crl(*[broker] * (fault == "revoked")).read_bytes() + ca.crl(
        *[issuer] * (fault == "its CA revoked")).read_bytes())
    front = front_of(rig, cluster, broker, trusting=ca)
    live = Live(rig, front, output={"tls": "site"}, shutdown_timeout="10ms",
                tls=ca.issue("weir").config(**{"crl": crl} if "revoked" in fault else {}))
    rig.exporter().send(*numbered(0, 100))
    live.until(lambda status: words in why(status))
    assert front.clients == [] and cluster.messages() == []


def test_name_and_allow_names_admit_brokers_by_other_names(rig, ca, cluster):
    front, tls = front_of(rig, cluster, ca.issue("b1.kafka.example.net")), ca.issue("weir").config()
    live = Live(rig, [{"url": front.url, "name": "b1.kafka.example.net"}], output={"tls": "site"}, tls=tls)
    assert_delivers(rig, live, cluster)
    collector = rig.collector("tcp")
    live.config["listeners"] = {"in": {"url": front.url, "tls": "site", "allow_names": "*.edge.example.net",
                                       "kafka": QUICK_GROUP}}
    live.config["outputs"] = {"out": {"collectors": collector.url}}
    live.reload()
    live.weir.wait_log("the name in its certificate is not allowed (it names b1.kafka.example.net)")
    live.config["listeners"]["in"]["allow_names"] = "*.kafka.example.net"
    live.reload()
    assert len(collector.wait(100)) == 100


def test_a_reload_takes_a_new_certificate_and_a_revocation(rig, ca, cluster):
    broker = ca.issue("127.0.0.1")
    front = front_of(rig, cluster, broker)
    live = Live(rig, front, output={"tls": "site"}, tls=ca.issue("old").config())
    assert_delivers(rig, live, cluster)
    live.config["tls"] = ca.issue("new").config()
    live.reload()
    wait_for(lambda: "new" in front.clients)
    live.config["tls"]["site"]["crl"] = ca.crl(broker)
    live.reload()
    live.until(lambda status: "is revoked" in why(status))


def test_a_delta_crl_without_its_base_admits_no_broker(rig, ca, cluster):
    live = Live(rig, front_of(rig, cluster, ca.issue("127.0.0.1")), output={"tls": "site"},
                tls=ca.issue("weir").config(crl=ca.crl(number=2, delta_of=1)))
    live.until(lambda status: "CRL" in why(status))


@pytest.mark.skipif(not is_real_root(), reason="only root can become another user")
def test_a_key_that_only_root_can_read_serves_after_weir_has_dropped_root(rig, ca, cluster):
    own, collector = ca.issue("weir"), rig.collector("tcp")
    own.key_path.chmod(0o600)
    front = front_of(rig, cluster, ca.issue("127.0.0.1"))
    cluster.put(numbered(0, 100)[0])
    weir = rig.mediate(collector, listener={"url": front.url, "tls": "site", "kafka": QUICK_GROUP}, tls=own.config(),
                       user="nobody", wrapper=("env", "ASAN_OPTIONS=detect_leaks=0"))
    collector.wait(100)
    threads = f"/proc/{weir.process.pid}/task"
    assert all("CapPrm:\t0000000000000000" in open(f"{threads}/{each}/status").read() for each in os.listdir(threads))


def test_the_commands_take_credentials_for_a_topic(rig, ca, cluster):
    front, flags = front_of(rig, cluster, ca.issue("127.0.0.1")), ca.issue("tool").flags()
    assert run_weir("send", rig.file("in.pcap", capture(numbered(0, 100))), front.url, *flags).returncode == 0
    assert cluster.numbers() == list(range(100)) and set(front.clients) == {"tool"}


@pytest.mark.parametrize("output, words", [
    ({}, "give the output 'tls'"), ({"tls": "site"}, ""), ({"plaintext": True}, "")])
@pytest.mark.parametrize("listener", [{"url": "tls://127.0.0.1", "allow_names": "any"}, {"url": "kafka://b/in"}])
def test_protected_records_reach_a_remote_broker_only_with_tls_or_consent(rig, ca, listener, output, words):
    result = run_weir("check", "-c", rig.file("weir.yaml", str({
        "tls": {"site": {name: str(path) for name, path in ca.issue("weir").config()["site"].items()}},
        "listeners": {"in": {**listener, "tls": "site"}}, "routes": [{"to": "out"}],
        "outputs": {"out": {"collectors": "kafka://127.0.0.1,192.0.2.1/flows", **output}}})))
    assert result.returncode == 2 * bool(words) and words in result.stderr


@pytest.mark.parametrize("saved", [PASSWORD.encode(), f"\n{PASSWORD}\r\n\r\n".encode("utf-16")],
                         ids=["plain", "notepad"])
def test_a_password_goes_from_its_file_to_the_broker_and_nowhere_else(rig, ca, cluster, saved):
    rig.file("password", saved), rig.file("other", "an0ther-secret\n")
    front = front_of(rig, cluster, ca.issue("127.0.0.1"), sasl=True)
    live = Live(rig, front, tls=ca.issue("weir").config(), log={"level": "debug"}, output={"tls": "site", "kafka": {
        **LOGIN, "debug": "all", "client.rack_file": "other"}})
    assert_delivers(rig, live, cluster)
    shown = live.ask("status") + live.ask("status --json") + live.get("/metrics").text
    live.weir.stop()
    assert set(front.logins) == {("edge", PASSWORD)} and "client.rack = [secret]" in live.weir.log
    assert not [word for word in ("horse", "an0ther", "PRIVATE KEY") if word in live.weir.log + shown]


def test_a_self_signed_certificate_does_for_a_broker_that_asks_for_none(rig, ca, cluster):
    subprocess.run(["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=weir", "-days", "3650",
                    "-keyout", "own.key", "-out", "own.pem"], cwd=rig.folder, check=True, capture_output=True)
    rig.file("password", PASSWORD)
    front = front_of(rig, cluster, ca.issue("127.0.0.1"), sasl=True)
    front.context.verify_mode = ssl.CERT_NONE
    assert_delivers(rig, Live(rig, front, tls=ca.config(certificate="own.pem", key="own.key"),
                              output={"tls": "site", "kafka": LOGIN}), cluster)
    assert set(front.clients) == {None} and set(front.logins) == {("edge", PASSWORD)}


@pytest.mark.parametrize("url, settings, content, status, words", [
    ("kafka://b/t", {"check.crcs": "true"}, "", 0, "one damaged batch"),
    ("kafka://b/t", {"linger.ms_file": "password"}, "horse", 2, "does not take this value for 'linger.ms'"),
    ("kafka://b/t", LOGIN, "# mine\nhorse\n", 2, "more than one line"),
    ("kafka://b/t", LOGIN, " \n", 2, "is empty"),
    ("kafka://b/t", LOGIN, "horsé".encode("cp1252"), 2, "not saved as UTF-8"),
    ("kafka://b/t", LOGIN, "horse \n", 0, "ends with a space"),
    ("kafka://b/t", LOGIN, "horse\n", 0, "is not protected"),
    ("kafka://b/t", {"sasl.mechanism": "PLAIN", "sasl.username": "a", "sasl.password": "horse"}, "", 0,
     "a file of its own"),
    ("kafka://me:horse@b/t", {}, "", 2, "takes no user or password")])
def test_no_message_about_a_secret_shows_it(rig, url, settings, content, status, words):
    rig.file("password", content)
    result = run_weir("check", "-c", rig.file("weir.yaml", str({
        "listeners": {"in": {"url": "udp://127.0.0.1"}}, "routes": [{"to": "out"}],
        "outputs": {"out": {"collectors": url, "kafka": settings}}})))
    assert result.returncode == status and words in result.stderr
    assert "hors" not in result.stderr.replace(str(rig.folder), "")


def test_a_build_without_kafka_needs_no_library_and_says_what_it_lacks(rig):
    build = rig.folder / "build"
    subprocess.run(["cmake", "-S", ROOT, "-B", build, "-DWEIR_KAFKA=OFF", "-DWEIR_WERROR=ON",
                    "-DCMAKE_BUILD_TYPE=Debug", "-DCMAKE_C_FLAGS_DEBUG=-O0"], check=True, capture_output=True)
    subprocess.run(["cmake", "--build", build, "--target", "weir", "-j", "2"], check=True, capture_output=True)
    assert b"librdkafka.so" not in (build / "weir").read_bytes()
    for listen, to in ("kafka://b/t", "udp://127.0.0.1:9"), ("udp://127.0.0.1", "kafka://b/t"):
        result = subprocess.run([build / "weir", "run", "--listen", listen, "--to", to], capture_output=True, text=True,
                                timeout=30)
        assert result.returncode == 2 and "kafka://b/t needs Kafka, and this weir was built without it" in result.stderr
