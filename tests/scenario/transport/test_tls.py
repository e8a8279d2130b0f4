"""Mutual TLS, in both directions."""
import ssl
import subprocess

import pytest
from cryptography import x509

from pki import Authority
from rig import ROOT, free_port, run_weir, sockets_on, wait_for
from wire import Session, Template, ipfix, split_messages

COUNTER = Template(256, "1/4")
VERSIONS = pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=["1.2", "1.3"])


def message(value):
    return ipfix(COUNTER.ipfix(), COUNTER.data((value,)))


def listen(rig, ca, collector, names="*.edge.example.net", **options):
    return rig.mediate(collector, "tls", listener={"tls": "site", "allow_names": names}, tls=ca.issue("weir").config(),
                       **options)


def anonymous(ca, version):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.maximum_version = False, version
    context.load_verify_locations(ca.path)
    return context


STRANGERS = {
    "expired": lambda ca: ca.issue("r1.edge.example.net", days=(-9, -1)),
    "not_yet_valid": lambda ca: ca.issue("r1.edge.example.net", days=(1, 9)),
    "unknown_ca": lambda ca: Authority(ca.folder, "other").issue("r1.edge.example.net"),
    "name_not_allowed": lambda ca: ca.issue("r1.core.example.net"),
    "bad_certificate": lambda ca: ca.issue("r1.edge.example.net", usage=x509.ExtendedKeyUsageOID.CODE_SIGNING),
}


@VERSIONS
@pytest.mark.parametrize("reason", [*STRANGERS, "no_certificate", "plaintext"])
def test_stranger_gets_no_record_through(rig, ca, reason, version):
    collector = rig.collector()
    weir = listen(rig, ca, collector)
    context = (STRANGERS[reason](ca).context(version=version, trusting=ca) if reason in STRANGERS else
               anonymous(ca, version) if reason == "no_certificate" else None)
    with pytest.raises(OSError):
        if rig.exporter(context=context).send(message(666)).is_hung_up():
            raise ConnectionResetError
    rig.exporter(context=ca.issue("r2.edge.example.net").context(version=version)).send(message(1))
    collector.wait(1)
    totals = rig.finish(weir)["listener in"]
    assert collector.values(1) == [1] and totals["refused peers"] == totals[f"refused peers/{reason}"] == 1


def test_certificate_name_decides_the_route(rig, ca):
    collector = rig.collector()
    weir = listen(rig, ca, collector, route={"match": 'exporter_name like "r1.*"'})
    for value, name in enumerate(["R1.edge.example.net", "r2.edge.example.net"]):
        rig.exporter(context=ca.issue(name).context()).send(message(value))
    weir.wait_log("connected", 2)
    rig.finish(weir)
    assert collector.values(1) == [0]


def send_to(rig, ca, collectors, **output):
    weir = rig.mediate(collectors, output={"tls": "site", "retry": "100ms", **output}, tls=ca.issue("weir").config(),
                       shutdown_timeout="0s")
    rig.exporter().send(message(1))
    return weir


@VERSIONS
@pytest.mark.parametrize("name, given", [("127.0.0.1", None), ("c.example.net", "c.example.net"),
                                         ("*.example.net", "C.example.net")])
def test_collector_is_verified_by_its_name_or_host(rig, ca, name, given, version):
    collector = rig.collector("tls", context=ca.issue(name).context(server=True, version=version))
    send_to(rig, ca, {"url": collector.url, **({"name": given} if given else {})})
    assert collector.wait(1)[0][1] == 1


@VERSIONS
@pytest.mark.parametrize("words, make", [
    ("not for the name 127.0.0.1", lambda ca: ca.issue("c.example.net")),
    ("has expired", lambda ca: ca.issue("127.0.0.1", days=(-9, -1))),
    ("unknown CA", lambda ca: Authority(ca.folder, "other").issue("127.0.0.1"))], ids=["name", "expired", "ca"])
def test_false_collector_gets_no_record(rig, ca, words, make, version):
    collector = rig.collector("tls", context=make(ca).context(server=True, version=version, trusting=ca))
    weir = send_to(rig, ca, collector)
    weir.wait_log(words)
    assert rig.finish(weir)["output out"]["sent flows"] == 0 and not collector.messages


@VERSIONS
def test_records_outlast_a_collector_that_refuses_us(rig, ca, version):
    """Under TLS 1.3 the refusal comes after our handshake has ended."""
    identity = ca.issue("127.0.0.1")
    collector = rig.collector("tls", context=identity.context(True, version, Authority(ca.folder, "other")))
    weir = send_to(rig, ca, collector)
    wait_for(lambda: len(collector.refusals) >= 2)
    collector.context = identity.context(server=True)
    assert collector.wait(1)[0][1] == 1 and "-> down" in weir.log


def test_openssl_tools_at_both_ends_with_the_example_ca(rig):
    for names in ["weir.example.net"], ["r1.example.net"], ["collector.example.net", "127.0.0.1"]:
        subprocess.run([ROOT / "certs-example/certs", "issue", *names], cwd=rig.folder, check=True)

    def tool(name):
        return "-cert", f"certs/{name}.example.net.pem", "-key", f"certs/{name}.example.net.key", "-CAfile", \
            "certs/ca.pem", "-verify_return_error", "-quiet"
    port = free_port()
    server = rig.process("openssl", "s_server", "-accept", f"127.0.0.1:{port}", "-Verify", 2, *tool("collector"),
                         stdin=subprocess.PIPE)
    wait_for(lambda: sockets_on(port, "tcp"))
    rig.weir("run", "--listen", f"tls://127.0.0.1:{rig.port}", "--to", f"tls://127.0.0.1:{port}", "--allow-name",
             "*.example.net", "--certificate", "certs/weir.example.net.pem", "--key", "certs/weir.example.net.key",
             "--ca", "certs/ca.pem", cwd=rig.folder)
    with open(rig.file("message", message(0x01020304)), "rb") as source:
        rig.process("openssl", "s_client", "-connect", f"127.0.0.1:{rig.port}", "-verify_hostname", "weir.example.net",
                    *tool("r1"), stdin=source)
    data = wait_for(lambda: (data := server.out_path.read_bytes()).endswith(b"\1\2\3\4") and data, "the record")
    session = Session(reliable=True)
    for each in split_messages(data):
        session.decode(each)
    assert session.records[-1][1] == 0x01020304


def test_send_fails_when_a_tls_port_hangs_up_on_plain_messages(rig, ca):
    listen(rig, ca, rig.collector())
    result = run_weir("send", rig.file("many", message(1) * 20), f"tcp://127.0.0.1:{rig.port}", "--rate", 20)
    assert result.returncode == 1
