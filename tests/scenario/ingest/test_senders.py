"""Who sent it: on the way in, and as collectors are told."""
import hmac
import ipaddress
import struct
import subprocess

import pytest

from ends import SCHEMES, Ends
from numbered import NUMBERS
from peers import Nfacctd, Nfcapd
from rig import WEIR
from trial import PAN_KEY
from wire import Template, encode, ipfix, v5, v9

PAIR = Template(256, "8/4 12/4")
ONE = ipfix(PAIR.ipfix(), PAIR.data(("10.0.0.1", "10.0.0.2")))


def number(value):
    return ipfix(NUMBERS.ipfix(), NUMBERS.data((value,)))


def senders(collector):
    """The address that each value came from."""
    return {record[1]: sender[0] for session, sender in zip(collector.sessions, collector.senders)
            for record in session.records if not record.scope_count}


def test_field_case_stamp_is_the_true_sender_on_a_dual_stack_listener(rig):
    collector, own, options = rig.collector("tcp"), Template(257, "82/v 130/4"), Template(258, "34/4", scope="144/4")
    weir = rig.mediate(collector, host="::", output={"stamp_exporter": True})
    rig.exporter("127.0.0.2", host="127.0.0.1").send(v5((1, 0, 0)))
    rig.exporter("127.0.0.3", host="127.0.0.1").send(v9(PAIR.v9(), PAIR.data(("10.0.0.1", "10.0.0.2"))))
    rig.exporter(host="::1").send(ONE, ipfix(own.ipfix(), options.ipfix(), own.data((b"x", "192.0.2.9")),
                                             options.data((0, 5))))
    rig.finish(weir)
    assert [(record.elements[-1],
             record.ip(record.elements[-1])) for record in collector.flows + collector.options] == [
        (130, "127.0.0.2"), (130, "127.0.0.3"), (131, "::1"), (130, "192.0.2.9"), (131, "::1")]
    origins = {record.domain: record.fields[-1] for record in collector.records if record.is_origin}
    assert all(origins[flow.domain] == flow.fields[-1] for flow in collector.flows[:3])


def test_stamp_is_anonymised_and_stays_out_of_lists(rig):
    collector, inner, outer = rig.collector("tcp"), Template(300, "7/2"), Template(256, "292/v")
    weir = rig.mediate(collector, output={"stamp_exporter": True, "domains": "keep"},
                       route={"steps": [{"anonymize": {"fields": "addresses", "method": "truncate"}}]})
    rig.exporter("127.0.5.5").send(ipfix(inner.ipfix(), outer.ipfix(), outer.data((b"\3\x01\x2c\0\x50",))))
    rig.finish(weir)
    assert collector.flows[0].fields == [(292, (3, [[(7, b"\0\x50")]])), (130, encode("127.0.5.0", 4))]


def test_domain_key(rig):
    collector = rig.collector("tcp")
    rig.mediate(collector, output={"domain_key_file": rig.file("domain.key", PAN_KEY)})
    rig.exporter().send(ONE)
    assert encode(collector.wait(1)[0].domain, 4) == hmac.digest(bytes.fromhex(PAN_KEY), b"\x7f\0\0\1" + bytes(4),
                                                                 "sha256")[:4]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_source_address_on_every_transport(rig, ca, scheme):
    ends = Ends(rig, ca, scheme).start(output={"source": "127.0.0.9"})
    ends.send(number(1))
    assert ends.wait(1)[0]["_exporter"] == "127.0.0.9"


def test_source_that_is_not_ours_is_named(rig):
    rig.mediate(rig.collector("tcp"),
                output={"source": "192.0.2.77"}).wait_log("192.0.2.77 is not an address of this host")


@pytest.mark.own_network
@pytest.mark.parametrize("domains", ["unique", "keep"])
@pytest.mark.parametrize("host, exporters", [("127.0.0.1", ["203.0.113.1", "203.0.113.2"]),
                                             ("::1", ["2001:db8::1", "2001:db8::2"])])
def test_transparent_source_needs_no_such_address_here(rig, host, exporters, domains):
    collector = rig.collector(host=host)
    weir = rig.mediate(collector, listener={"proxy_protocol": True, "allow": "127.0.0.1"},
                       output={"source": "transparent", "domains": domains})
    for value in range(6):
        rig.exporter().send(proxy_header(exporters[value % 2]) + number(value))
    rig.finish(weir)
    assert senders(collector) == {value: exporters[value % 2] for value in range(6)}
    assert [session.gaps for session in collector.sessions] == [0, 0]
    assert all((flow.domain == 0, flow.template) == (domains == "keep", 256) for flow in collector.flows)


@pytest.mark.own_network
def test_transparent_source_without_the_privilege_is_refused(rig):
    config = rig.file("weir.yaml", f"listeners: {{in: {{url: 'udp://127.0.0.1:{rig.port}'}}}}\nroutes: {{to: out}}\n"
                                   "outputs: {out: {collectors: 'udp://127.0.0.1:9', source: transparent}}")
    result = subprocess.run(["setpriv", "--bounding-set=-all", WEIR, "run", "-c", config], capture_output=True,
                            text=True,
                            timeout=60)
    assert result.returncode == 1 and "CAP_NET_RAW" in result.stderr


def test_prefix_gives_each_exporter_an_address_of_its_own_for_good(rig):
    found = []
    for order in range(2, 8), range(7, 1, -1):
        collector = rig.collector()
        weir = rig.mediate(collector, output={"source": "127.9.0.0/29"}, state_dir="state")
        for n in order:
            rig.exporter(f"127.0.0.{n}").send(number(n), ipfix(NUMBERS.ipfix(), NUMBERS.data((100 + n,)), domain=9))
        rig.finish(weir)
        found.append(senders(collector))
    assert found[0] == found[1] and all(found[0][n] == found[0][100 + n] for n in range(2, 8))
    assert set(found[0].values()) == set(map(str, ipaddress.ip_network("127.9.0.0/29").hosts()))


def test_prefix_that_runs_out_is_shared_and_icmp_errors_still_count(rig):
    dead, collector = rig.idle_collector(), rig.collector()
    weir = rig.mediate([dead, collector], output={"source": "127.9.0.0/30", "replay": "1m"})
    for n in range(2, 6):
        rig.exporter(f"127.0.0.{n}").send(number(n))
    collector.wait(4)
    assert set(senders(collector).values()) == {"127.9.0.1", "127.9.0.2"} and "no address left" in weir.log


def proxy_header(source, extra=b"", command=0x21):
    address = encode(source, 0)
    body = address * 2 + struct.pack(">HH", 4000, 4739) + extra
    return b"\r\n\r\n\0\r\nQUIT\n" + struct.pack(">BBH", command, 0x11 if len(address) == 4 else 0x21, len(body)) + body


@pytest.mark.parametrize("scheme", ["udp", "tcp", "tls"])
def test_proxy_protocol(rig, ca, scheme):
    collector, identity = rig.collector("tcp"), ca.issue("r1")
    weir = rig.mediate(collector, scheme, output={"stamp_exporter": True}, tls=identity.config(), listener={
        "proxy_protocol": True, "allow": "127.0.0.2",
        **({"tls": "site", "allow_names": "any"} if scheme == "tls" else {})})
    headers = [proxy_header("192.0.2.7"), proxy_header("2001:db8::7", b"\4\1\0" + bytes(256)),
               proxy_header("::ffff:192.0.2.8"), proxy_header("192.0.2.9", command=0x20)]
    for count, header in enumerate(headers, 1):
        exporter = rig.exporter("127.0.0.2")
        if scheme == "tls":
            exporter.socket = identity.context().wrap_socket(exporter.send(header[:5], header[5:]).socket)
        exporter.send(ONE if scheme == "tls" else header + ONE)
        collector.wait(count)
    for start in b"", b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n", proxy_header("192.0.2.7", command=0x22):
        rig.exporter("127.0.0.2").send(start + ONE)
    rig.exporter("127.0.0.3").send(headers[0] + ONE)
    totals = rig.finish(weir)["listener in"]
    assert [flow.ip(flow.elements[-1]) for flow in collector.flows] == ["192.0.2.7", "2001:db8::7", "192.0.2.8",
                                                                        "127.0.0.2"]
    assert (totals["refused peers/proxy_header"], totals["refused peers/address_not_allowed"]) == (3, 1)


def test_proxy_header_that_never_ends_times_out(rig):
    weir = rig.mediate(rig.collector(), "tcp", listener={"proxy_protocol": True, "allow": "127.0.0.1",
                                                         "handshake_timeout": "100ms"})
    assert rig.exporter().send(proxy_header("192.0.2.7")[:20]).is_hung_up()
    assert weir.stop()["listener in"]["refused peers/handshake_timeout"] == 1


@pytest.mark.parametrize("ignored", [False, True])
def test_field_case_templates_and_data_from_different_ports(rig, ignored):
    collector = rig.collector()
    weir = rig.mediate(collector, listener={"ignore_source_port": ignored})
    rig.exporter().send(v9(PAIR.v9(), domain=256))
    for sequence in 1, 2:
        rig.exporter().send(v9(PAIR.data(("10.0.0.1", "10.0.0.2")), domain=256, sequence=sequence))
    totals = rig.finish(weir)["listener in"]
    assert (len(collector.flows), totals.get("undecoded sets/no_template")) == ((2, None) if ignored else (0, 2))
    assert ("'ignore_source_port: true'" in weir.log) != ignored


def sampled_exports():
    """For each exporter its messages, and the true bytes of each flow of 10 by its source address."""
    samplers, bare = Template(257, "48/2 49/1 50/4", scope="1/4"), Template(257, "34/4", scope="1/4")
    short, psamp = Template(257, "48/1 50/4", scope="1/4"), Template(257, "305/4 306/4", scope="302/4")

    def flows(field, *ids):
        template = Template(256, f"{field} 8/4 12/4 1/4 2/4")
        return template, template.data(*((id, f"10.0.0.{id}", "10.0.1.1", 10, 1) for id in ids))

    def in_v9(template, data, domain=0):
        return v9(template.v9(), data, domain=domain, count=9)
    selected = flows("302/4", 1)
    return {
        "127.0.0.2": ([in_v9(samplers, samplers.data((0, 1, 2, 2000), (0, 2, 2, 4000))), in_v9(*flows("48/2", 1, 2))],
                      [20000, 40000]),
        "127.0.0.3": ([in_v9(samplers, samplers.data((0, 1, 2, 100))), in_v9(*flows("48/2", 1))], [1000]),
        "127.0.0.4": ([in_v9(short, short.data((0, 1, 300)), 6), in_v9(*flows("48/1", 1), 256)], [3000]),
        "127.0.0.5": ([in_v9(*flows("48/1", 1), 256)], [10]),
        "127.0.0.6": ([in_v9(bare, bare.data((0, 30))), in_v9(*flows("5/1", 1))], [300]),
        "127.0.0.7": ([v5((10, 0, 0), sampling=0x4007)], [70]),
        "127.0.0.8": ([ipfix(psamp.ipfix(), psamp.data((1, 1, 49)), selected[0].ipfix(), selected[1])], [500])}


@pytest.mark.own_network
@pytest.mark.parametrize("format", ["ipfix", "netflow9"])
def test_field_cases_nfcapd_and_nfacctd_attribute_and_scale_each_exporter(rig, format):
    """With the settings that the manual gives for each."""
    nfcapd, nfacctd, exports = Nfcapd(rig), Nfacctd(rig), sampled_exports()
    weir = rig.configured({
        "listeners": {"in": {"url": f"udp://127.0.0.1:{rig.port}"}},
        "outputs": {"nfcapd": {"collectors": nfcapd.url, "source": "transparent", "format": format},
                    "nfacctd": {"collectors": nfacctd.url, "format": format}},
        "routes": [{"steps": [{"sample": {"one_in": 1}}], "to": "nfcapd"}, {"to": "nfacctd"}]})
    for address, (messages, _) in exports.items():
        rig.exporter(address).send(*messages)
    weir.stop()
    expected = [(address, f"10.0.0.{n}", octets) for address, (_, sizes) in exports.items()
                for n, octets in enumerate(sizes, 1)]
    assert nfacctd.flows(len(expected)) == expected
    assert [(exporter, source, int(octets)) for exporter, source, octets in nfcapd.flows("%ra %sa %byt")] == expected


def test_system_rate_reaches_each_domain_of_its_exporter_once_and_follows_changes(rig):
    collector, short, flows = rig.collector("tcp"), Template(257, "48/1 50/4", scope="1/4"), Template(256, "48/1 1/4")
    weir = rig.mediate(collector, output={"domains": "keep"})
    exporter = rig.exporter()
    for rate in 100, 100, 200:
        exporter.send(v9(short.v9(), short.data((0, 1, rate)), domain=6),
                      v9(flows.v9(), flows.data((1, 0)), domain=256))
    rig.finish(weir)
    assert [record[50] if 50 in record else None for record in collector.records
            if record.domain == 256 and 34 not in record] == [100, None, None, 200, None]
