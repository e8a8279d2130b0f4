"""The requirements in docs/reference/conformance.md that no other file tests, and that page's references."""
import os
import re
import signal
import socket
import ssl
import struct
import subprocess
import time
import urllib.request

import pytest

from ends import FLOWS, SECURE, Ends
from network import Tap, port_of
from rig import PATIENCE, ROOT, free_port, sockets_on, wait_for
from trial import fields, try_routes, try_steps
from wire import NOW, Session, Template, a_set, encode, ipfix, sets_of, split_messages, v9

COUNTER = Template(256, "1/4")
GOOD = ipfix(COUNTER.ipfix(), COUNTER.data((1,)))
TYPES = Template(400, "339/1", scope="346/4 303/2")
KEEP = {"domains": "keep"}
NTP_AT_1970 = 2208988800


def through(rig, *messages, scheme="udp", **options):
    """Returns weir, stopped, and its collector."""
    collector = rig.collector("tcp")
    weir = rig.mediate(collector, scheme, **{"output": KEEP, **options})
    rig.exporter().send(*messages)
    rig.finish(weir)
    return weir, collector


def set_ids(message):
    return [set_id for set_id, _ in sets_of(message[16:])]


def test_every_test_that_the_page_names_exists():
    defined = {name for path in (ROOT / "tests").rglob("test_*") if path.suffix in (".py", ".c")
               for name in re.findall(r"(?m)^(?:def test_|static void (?=\w+\(\s*void \*\*state\)))(\w+)",
                                      path.read_text())}
    tables = re.findall(r"(?m)^\|.*\| test \|\n.*\n((?:\|.*\n)+)", (ROOT / "docs/reference/conformance.md").read_text())
    rows = "".join(tables).splitlines()
    assert len(rows) > 80
    for row in rows:
        named = set(re.findall(r"`(.*?)`", row.split("|")[-2]))
        assert named and not named - defined, row


def test_header_has_the_time_of_sending_and_sets_have_no_padding(rig):
    odd, before = Template(256, "4/1 7/2"), int(time.time())
    messages = through(rig, ipfix(odd.ipfix(), odd.data((6, 80)), sequence=77, domain=5))[1].messages
    assert b"".join(message[16:] for message in messages) == odd.ipfix() + odd.data((6, 80))
    for message in messages:
        sent = struct.unpack_from(">I", message, 4)[0]
        assert before <= sent <= time.time() and message == ipfix(message[16:], time=sent, domain=5)


@pytest.mark.parametrize("make", [ipfix, v9], ids=["ipfix", "v9"])
def test_padding_is_accepted_whatever_its_bytes(rig, make):
    flows, options = Template(256, "1/8"), Template(257, "34/4", scope="2/4" if make is v9 else "10/4")
    definitions = [flows.ipfix(), options.ipfix()] if make is ipfix else [flows.v9(), options.v9()[:-2]]
    weir, collector = through(rig, *(make(
        *(a_set(each[1], each[4:] + padding) for each in definitions for padding in (bytes(8), fill * 3)),
        a_set(256, flows.records((1,)) + fill * 7), a_set(257, options.records((3, 10)) + fill * 7))
        for fill in (b"\0", b"\xee")))
    assert [record.fields for record in collector.records] == [
        [(1, encode(1, 8))], [(10, encode(3, 4)), (34, encode(10, 4))]] * 2
    assert not any("rejected" in name or "undecoded" in name for name in weir.totals["listener in"])


def test_reserved_sets_are_stepped_over_and_counted(rig):
    weir, collector = through(rig, ipfix(COUNTER.ipfix(), *(a_set(id, Template(256, "1/2").ipfix()[4:])
                                                            for id in (0, 1, 4, 255)), COUNTER.data((7,))))
    assert collector.values(1) == [7] and weir.totals["listener in"]["undecoded sets"] == 4


def test_template_ids_mean_nothing_beyond_their_domain(rig):
    templates = [(domain, Template(id, f"{element}/4")) for domain, id, element in [
        (1, 65535, 1), (1, 256, 2), (2, 256, 10), (2, 65535, 14), (1, 40000, 16)]]
    collector = through(rig, *(ipfix(each.ipfix(), domain=domain) for domain, each in templates),
                        *(ipfix(each.data((9,)), domain=domain) for domain, each in templates))[1]
    assert sorted((flow.domain, flow.template, flow.elements) for flow in collector.flows) == sorted(
        (domain, each.id, [each.fields[0][0]]) for domain, each in templates)


def test_scopes_keep_their_order_and_none_is_refused(rig):
    scopes = [(149, 4), (144, 4), (143, 4), (145, 2), (141, 4), (130, 4), (131, 16), (10, 4)]
    orders = scopes, scopes[::-1]
    templates = [Template(300 + n, "41/8", scope=" ".join(f"{element}/{length}" for element, length in order))
                 for n, order in enumerate(orders)]
    unscoped = a_set(3, struct.pack(">HHHHH", 310, 1, 0, 41, 8))
    weir, collector = through(rig, GOOD, ipfix(unscoped, a_set(310, bytes(8)), *(
        each.ipfix() + each.data([256] * 9) for each in templates)))
    assert [(record.scope_count, record.fields[:8]) for record in collector.options] == [
        (8, [(element, encode(256, length)) for element, length in order]) for order in orders]
    assert weir.totals["listener in"]["rejected templates/invalid"] == 1


def test_an_exporters_statistics_pass_and_name_the_new_domain(rig):
    reports = [Template(300, "41/8 42/8 40/8", scope="149/4 143/4"),
               Template(301, "164/8 165/8 322/4 322/4", scope="149/4 143/4"),
               Template(302, "166/8 167/8 168/8 323/8 323/8", scope="130/4")]
    collector = rig.collector("tcp")
    rig.mediate(collector)
    rig.exporter().send(ipfix(*(each.ipfix() + each.data(range(7, 7 + len(each.fields))) for each in reports),
                              domain=7))
    wait_for(lambda: collector.loss_reports, "the last of them")
    origin, *records = collector.records
    assert origin.is_origin and origin.domain != 7
    assert [record.fields for record in records] == [
        [(element, encode(origin.domain if element == 149 else 7 + n, length))
         for n, (element, length) in enumerate(each.fields)] for each in reports]


def test_times_are_right_beyond_the_ntp_era(rig):
    later, template = 2_300_000_000, Template(256, "158/4 157/8")
    message = ipfix(template.ipfix(), template.data((500_000, (later + NTP_AT_1970) % 2**32 << 32)), time=later)
    assert through(rig, message)[1].flows[0][154] == (later - 1 + NTP_AT_1970) % 2**32 << 32 | 1 << 31
    assert fields(try_steps(rig, [], message).flows[0]) == {"flowStartMicroseconds": later * 10**6 - 500_000,
                                                            "flowEndNanoseconds": later * 10**9}


def test_low_bits_of_microseconds_are_ignored_and_written_as_zero(rig):
    times, second = Template(256, "154/8 159/4"), NOW + NTP_AT_1970 << 32
    message = ipfix(times.ipfix(), times.data((second | 0x800, 999_999), (second | 0xfff, 999_999)))
    assert try_steps(rig, [], message).values("flowStartMicroseconds") == [NOW * 10**6] * 2
    assert try_steps(rig, {"aggregate": {"by": "flowStartMicroseconds"}}, message).values("deltaFlowCount") == [2]
    assert through(rig, message)[1].values(155) == [second - 2**32 | 0x1800] * 2


def test_values_that_weir_writes_have_their_types_encoding(rig):
    values = [(2, 258, "0000000000000102"), (434, -2, "fffffffe"), (56, "00:00:5e:00:53:01", "00005e005301"),
              (8, "192.0.2.1", "c0000201"), (28, "::1", "00" * 15 + "01"), (320, 0.5, "3fe0000000000000"),
              (276, True, "01"), (333, False, "02"), (82, "\u00e9", "c3a9"), (150, 5, "00000005"),
              (152, 5, "0000000000000005"), (154, 500_000, "83aa7e8080000000"), (156, 250_000_000, "83aa7e8040000000")]
    short = Template(256, "150/2 152/4 56/3 8/2 2/1")
    step = {"set": {f"0/{element}": value for element, value, _ in values}}
    flow, = through(rig, ipfix(short.ipfix(), short.data([0] * 5)), route={"steps": [step]})[1].flows
    assert {element: value.hex() for element, value in flow.fields} == {element: raw for element, _, raw in values}


def test_reduced_sizes_are_read_by_their_type(rig):
    template = Template(256, " ".join(f"1/{length}" for length in range(1, 9)) + " 434/1 320/4")
    message = ipfix(template.ipfix(), template.data((*range(248, 256), 0xfd, struct.pack(">f", 0.25))))
    trial = try_routes(rig, [{"match": "mibObjectValueInteger < 0 and absoluteError == 0.25", "to": "out"}], message)
    assert list(fields(trial.flows[0]).values()) == [list(range(248, 256)), -3, 0.25]


def test_repeated_and_unknown_elements_pass_in_order_and_the_unknown_are_logged(rig):
    template = Template(256, "8/4 32473:9/2 8/4 30000/1 82/v 82/v")
    weir, collector = through(rig, ipfix(template.ipfix(), template.data((1, 2, 3, 4, b"outer", b"inner"))))
    assert collector.flows[0].fields == [(8, b"\0\0\0\1"), ((32473, 9), b"\0\2"), (8, b"\0\0\0\3"), (30000, b"\4"),
                                         (82, b"outer"), (82, b"inner")]
    assert "template 256 has elements that are not built in: 32473/9, 0/30000" in weir.log


VALID_UTF8 = "a\u00e9\u20ac\ud7ff\ue000\U0010ffff".encode()
INVALID_UTF8 = {b"caf\xe9": b"caf?", b"\xc0\xaf": b"??", b"\xe0\x80\xaf": b"???", b"\xed\xa0\x80": b"???",
                b"\xf4\x90\x80\x80": b"????", b"\x80": b"?", b"12345678\xff\xc3\xa9": b"12345678?\xc3\xa9",
                b"ok\0\xfe": b"ok\0?", b"cut at the end\xe2\x82": b"cut at the end??"}


@pytest.mark.parametrize("output", [KEEP, {**KEEP, "stamp_exporter": True}], ids=["copied", "rebuilt"])
@pytest.mark.parametrize("layout", ["82/16 313/16 83/16", "82/16 313/v 83/v", "82/v 313/v 83/16"])
def test_invalid_utf8_never_leaves(rig, layout, output):
    flows, options = Template(256, layout), Template(257, layout, scope="10/4")
    texts = {**INVALID_UTF8, VALID_UTF8: VALID_UTF8}
    rows = [[text] * 3 for text in texts]
    weir, collector = through(rig, ipfix(flows.ipfix(), options.ipfix(), flows.data(*rows),
                                         options.data(*([n, *row] for n, row in enumerate(rows)))), output=output)
    for records in collector.flows, collector.options:
        assert [[record.raw(element).rstrip(b"\0") for element in (82, 313, 83)] for record in records] == [
            [repaired, text, repaired] for text, repaired in texts.items()]
    assert weir.totals["route all"]["mended strings"] == 4 * len(INVALID_UTF8) and "is not UTF-8" in weir.log


def test_invalid_utf8_is_repaired_inside_lists(rig):
    outer, inner = Template(256, "291/v 291/v 292/v 293/v"), Template(300, "82/v 313/1")
    row = b"a\xff", b"\xff"
    weir, collector = through(rig, ipfix(outer.ipfix(), inner.ipfix(), outer.data((
        b"\3\0\x52\xff\xff\2a\xff\2\xc3\xa9", b"\3\0\x52\0\1\xc3\xa9", b"\3\1\x2c" + inner.records(row),
        b"\3" + inner.data(row)))))
    assert [items for _, (_, items) in collector.flows[0].fields] == [
        [b"a?", b"\xc3\xa9"], [b"?", b"?"], *[[[(82, b"a?"), (313, b"\xff")]]] * 2]
    assert weir.totals["route all"]["mended strings"] == 5


@pytest.mark.parametrize("steps", [[], [{"aggregate": {"by": ["interfaceName", "32473/1", "32473/2"]}}]],
                         ids=["flows", "aggregates"])
def test_invalid_utf8_is_repaired_in_whatever_is_made_or_declared_a_string(rig, steps):
    rig.file("site.csv", "32473,1,plan,string\n")
    flows = Template(256, "32473:9/1 32473:1/1 32473:2/1")
    collector = through(rig, ipfix(TYPES.ipfix(), TYPES.data((32473, 2, 13)), flows.ipfix(), flows.data([0xff] * 3)),
                        route={"steps": [{"rename": {"32473/9": "interfaceName"}}, *steps]}, elements="site.csv")[1]
    assert collector.flows[0].fields[:3] == [(82, b"?"), ((32473, 1), b"?"), ((32473, 2), b"?")]


def test_a_late_type_record_holds_for_options_too(rig):
    names = Template(257, "32473:2/1", scope="10/4")
    collector = through(rig, ipfix(names.ipfix(), names.data((1, 0xff)), TYPES.ipfix(), TYPES.data((32473, 2, 13)),
                                   names.data((2, 0xff))))[1]
    assert [record.raw((32473, 2)) for record in collector.options if 10 in record] == [b"\xff", b"?"]


def test_repaired_strings_are_a_metric(rig):
    collector, port = rig.collector(), free_port()
    rig.mediate(collector, admin={"http": f"127.0.0.1:{port}"})
    rig.exporter().send(ipfix(FLOWS.ipfix(), FLOWS.data((1, b"\xff\xff"))))
    collector.wait(1)
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as answer:
        assert b'weir_route_events_total{route="all",event="mended_string"} 1\n' in answer.read()


def test_templates_that_belong_together_share_a_message(rig):
    outer, inner, keys = Template(256, "1/4 292/v"), Template(300, "7/2"), Template(257, "173/8", scope="145/2")
    collector = through(rig, ipfix(inner.ipfix()), ipfix(outer.ipfix()), ipfix(
        keys.ipfix(), keys.data((256, 1)), outer.data((1, b"\3\1\x2c\0\x50"))))[1]
    assert sorted(set_ids(collector.messages[0])[:3]) == [2, 2, 3]
    assert {id for _, id, _ in collector.sessions[0].announced} == {256, 257, 300}


@pytest.mark.parametrize("set_id, survivor", [(2, 257), (3, 256)])
def test_withdrawing_all_of_one_kind_spares_the_other_kind_and_other_domains(rig, set_id, survivor):
    options = Template(257, "41/4", scope="144/4")
    data = COUNTER.data((1,)), options.data((0, 1))
    collector = through(rig, *(ipfix(COUNTER.ipfix(), options.ipfix(), domain=domain) for domain in (1, 2)),
                        ipfix(a_set(set_id, struct.pack(">HH", set_id, 0)), *data, domain=1), ipfix(*data, domain=2),
                        scheme="tcp")[1]
    assert [(record.domain, record.template) for record in collector.records] == [(1, survivor), (2, 256), (2, 257)]


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
def test_odd_template_actions_are_logged_on_a_stream_and_routine_over_udp(rig, scheme):
    changed, late = Template(256, "2/2"), Template(300, "1/4")
    weir, collector = through(rig, GOOD, ipfix(late.withdrawal(), late.data((2,)), late.ipfix(), COUNTER.ipfix()),
                              ipfix(changed.ipfix(), changed.data((3,))), scheme=scheme, log={"level": "debug"})
    assert [flow.fields for flow in collector.flows] == [[(1, b"\0\0\0\1")], [(1, b"\0\0\0\2")], [(2, b"\0\3")]]
    for words in "withdrawal of unknown template 300", "256 was sent again", "256 redefined without a withdrawal":
        assert (words in weir.log) == (scheme == "tcp")


def test_over_udp_a_new_template_goes_twice_and_the_first_copy_alone(rig):
    collector, second = rig.collector(), Template(257, "2/4")
    weir = rig.mediate(collector, output=KEEP)
    exporter = rig.exporter()
    for count, message in enumerate([GOOD, ipfix(second.ipfix(), second.data((2,))), ipfix(second.data((3,)))], 1):
        exporter.send(message)
        collector.wait(count)
    rig.finish(weir)
    assert [id for _, id, _ in collector.sessions[0].announced] == [256, 256, 257, 257]
    assert set_ids(collector.messages[0]) == [2] and list(map(set_ids, collector.messages[-3:])) == [
        [2], [2, 257], [257]]


def test_messages_out_of_sequence_are_logged_and_used(rig):
    weir, collector = through(rig, ipfix(COUNTER.ipfix()), *(ipfix(COUNTER.data((n,)), sequence=n)
                                                             for n in (0, 1, 1, 2, 2**30, 3, 4)))
    assert collector.values(1) == [0, 1, 1, 2, 2**30, 3, 4]
    assert "message 1 is out of sequence" in weir.log and "records lost upstream" in weir.log


def test_no_state_passes_from_one_transport_to_another(rig):
    primary, standby = rig.collector("tcp"), rig.collector()
    weir = rig.configured({
        "listeners": {scheme: {"url": f"{scheme}://127.0.0.1:{rig.port}"} for scheme in ("udp", "tcp")},
        "outputs": {"out": {"collectors": [primary.url, standby.url], **KEEP}}, "routes": [{"to": "out"}]})
    weir.wait_log("-> ready", 2)
    stream = rig.exporter(scheme="tcp").send(GOOD)
    primary.wait(1)
    with socket.socket(type=socket.SOCK_DGRAM) as twin:
        twin.bind(stream.socket.getsockname())
        twin.sendto(ipfix(COUNTER.data((9,))), ("127.0.0.1", rig.port))
    primary.stop()
    weir.wait_log("-> down")
    stream.send(ipfix(COUNTER.data((2,)), sequence=1))
    assert [(flow[1], flow.header["sequence"]) for flow in standby.wait(1)] == [(2, 0)]
    assert weir.stop()["listener udp"]["undecoded sets/no_template"] == 1


@pytest.mark.own_network
@pytest.mark.parametrize("scheme", ["udp", "tcp", "tls", "dtls", *(pytest.param(each, marks=pytest.mark.raw_sctp)
                                                                   for each in ("sctp", "dtls-sctp"))])
def test_default_ports(rig, ca, scheme):
    """The ports are fixed, so each worker of pytest has addresses of its own."""
    near, far = (f"127.47.{rig.port // 1000}.{n}" for n in (1, 2))
    ends, port = Ends(rig, ca, scheme, names=[near, far]), 4740 if scheme in SECURE else 4739
    ends.in_url, ends.out_url = f"{scheme}://{near}:{port}", f"{scheme}://{far}:{port}"
    ends.start({"url": f"{scheme}://{near}"}, {"collectors": f"{scheme}://{far}"})
    ends.send(ipfix(FLOWS.data((1, b""))))
    assert ends.wait(1)[0]["octetDeltaCount"] == 1


@pytest.mark.own_network
def test_datagrams_have_a_checksum_and_fit_the_path(rig):
    collector = rig.collector(host="127.0.76.1")
    route = "local", collector.host, "dev", "lo", "table", "local"
    subprocess.run(["ip", "route", "add", *route, "mtu", "lock", "600"], check=True)
    try:
        tap, weir = Tap(rig, collector.port), rig.mediate(collector, "tcp")
        rig.exporter().send(ipfix(COUNTER.ipfix(), COUNTER.data(*((n,) for n in range(1000)))))
        rig.finish(weir)
        tap.close()
    finally:
        subprocess.run(["ip", "route", "del", *route], check=True)
    assert len(collector.flows) == 1000 and max(map(len, collector.messages)) == 600 - 28
    assert tap.frames and all(any(frame[40:42]) for frame in tap.frames)


def reset(stream):
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    stream.close()


@pytest.mark.parametrize("scheme", ["tcp", "tls"])
def test_resets_are_logged_and_outlived_and_a_stop_closes_in_order(rig, ca, scheme):
    identity, secure, port = ca.issue("127.0.0.1"), scheme == "tls", free_port()
    server, tls = rig.add(socket.create_server(("127.0.0.1", port))), {"tls": "site"} if secure else {}
    server.settimeout(PATIENCE)

    def accept():
        stream = server.accept()[0]
        stream.settimeout(PATIENCE)
        context = identity.context(server=True)
        context.options &= ~getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
        return rig.add(context.wrap_socket(stream, server_side=True, suppress_ragged_eofs=False) if secure else stream)

    def export(octets):
        exporter = rig.exporter(context=identity.context() if secure else None)
        return exporter.send(ipfix(COUNTER.ipfix(), COUNTER.data((octets,))))
    weir = rig.mediate(f"{scheme}://127.0.0.1:{port}", scheme, listener={**tls, "allow_names": "any"} if secure else {},
                       output={"retry": "50ms", **tls}, tls=identity.config())
    collector, exporter = accept(), export(1)
    assert collector.recv(4096)
    reset(exporter.socket)
    weir.wait_log("connection lost, connection reset")
    reset(collector)
    weir.wait_log("-> down, connection reset")
    collector, exporter = accept(), export(2)
    weir.wait_log(": connected", 2)
    assert weir.stop()["listener in"]["received flows"] == 2 and exporter.socket.recv(1) == b""
    session = Session(reliable=True)
    for message in split_messages(b"".join(iter(lambda: collector.recv(4096), b""))):
        session.decode(message)
    assert session.records[-1].fields == [(1, encode(2, 4))]


def test_lost_association_is_logged_and_the_listener_goes_on(rig, ca):
    hasty = {"rto_initial": "100ms", "rto_min": "100ms", "rto_max": "500ms", "heartbeat": "100ms"}
    ends = Ends(rig, ca, "sctp-udp").start({"sctp": hasty}, out_scheme="tcp")
    exporter = rig.weir("run", "--listen", f"udp://127.0.0.1:{free_port()}", "--to", ends.in_url)
    ends.weir.wait_log(": connected")
    exporter.end(signal.SIGKILL)
    ends.weir.wait_log("connection lost, ")
    ends.send(ipfix(FLOWS.data((1, b""))))
    assert ends.wait(1)[0]["octetDeltaCount"] == 1


def test_idle_connection_is_kept_alive(rig):
    collector = rig.collector("tcp")
    rig.mediate(collector)
    port = wait_for(lambda: collector.senders)[0][1]
    timer, = wait_for(lambda: [row[5] for row in sockets_on(port, "tcp") if row[5].startswith("02:")], "a keepalive")
    assert int(timer[3:], 16) <= 15 * os.sysconf("SC_CLK_TCK")


@pytest.mark.parametrize("scheme", ["tls", "dtls"])
def test_version_1_2_with_its_mandatory_cipher_suite(rig, ca, scheme):
    ends = Ends(rig, ca, scheme)
    ends.identity = ca.issue("127.0.0.1", use_rsa=True)
    ends.start(out_scheme="tcp")
    with open(ends.file([ipfix(FLOWS.data((1, b"")))]), "rb") as source:
        rig.process("openssl", "s_client", "-connect", f"127.0.0.1:{port_of(ends.in_url)}", "-quiet", f"-{scheme}1_2",
                    "-cipher", "AES128-SHA", *ends.identity.openssl(), stdin=source)
    assert ends.wait(1)[0]["octetDeltaCount"] == 1


def described(trial, name):
    """What the options say under this name about each flow's template."""
    return [[line[name] for line in trial.options if name in line and line["templateId"] == flow["_template"]]
            for flow in trial.flows]


def by(*keys):
    return {"aggregate": {"by": keys}}


@pytest.mark.parametrize("after", [[], [by("src_ip", "proto")]], ids=["flows", "aggregates"])
def test_equal_layouts_that_are_anonymised_differently_are_two_templates(rig, after):
    flows = Template(256, "8/4 4/1")
    methods = {6: {"method": "truncate"}, 17: {"method": "crypto-pan", "key_file": "pan.key"}}
    routes = [{"match": f"proto == {proto}", "steps": [{"anonymize": {"fields": "src_ip", **method}}, *after],
               "to": "out"} for proto, method in methods.items()]
    trial = try_routes(rig, [*routes, {"steps": after, "to": "out"}],
                       ipfix(flows.ipfix(), flows.data(*(("10.0.0.1", proto) for proto in (6, 17, 1)))))
    assert trial.values("protocolIdentifier") == [6, 17, 1]
    assert described(trial, "anonymizationTechnique") == [[2], [6], []]


def test_aggregates_tell_their_own_keys(rig):
    flows, keys = Template(256, "4/1 8/4 1/4 148/8"), Template(257, "173/8", scope="145/2")
    steps = {1: [by("src_ip"), {"rename": {"bytes": "flowId"}}], 2: [by("src_ip", "flowId"), {"remove": "bytes"}],
             3: [by("proto", "src_ip/24"), {"remove": "proto"}]}
    trial = try_routes(rig, [{"match": f"proto == {proto}", "steps": steps[proto], "to": "out"} for proto in steps],
                       ipfix(flows.ipfix(), keys.ipfix(), keys.data((256, 0b011)),
                             flows.data(*((proto, "10.0.0.1", 5, 5) for proto in steps))))
    assert list(fields(trial.flows[0]).items()) == list(fields(trial.flows[1]).items())
    assert described(trial, "flowKeyIndicator") == [[0b1], [0b11], [0b11]] and len(trial.options) == 3
