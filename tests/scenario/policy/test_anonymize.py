"""The anonymize step. Expected values come from published vectors, or from Python's own AES and HMAC."""
import hashlib
import hmac
import ipaddress
import random
import re
import struct

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from peers import ipfixdump_count, tshark_count
from rig import run_weir
from trial import PAN_KEY, fields, policy, try_routes, try_steps
from wire import Template, encode, ipfix, v5, v9

KEY = bytes.fromhex(PAN_KEY)
VECTORS = {
    "128.11.68.132": "135.242.180.132", "129.118.74.4": "134.136.186.123", "192.0.2.1": "252.255.2.112",
    "0.0.0.0": "120.255.240.1", "255.255.255.255": "206.120.97.255", "::1": "78ff:f001:9fc0:20df:8380:b1f1:704:ed",
    "2001:db8::1": "4401:2bc:603f:d91d:27f:ff8e:e6f1:dc1e", "2001:db8::2": "4401:2bc:603f:d91d:27f:ff8e:e6f1:dc1c",
    "800b:4484::": "87f2:b484:1fc0:e0:ffff:de00:f9ff:1d1c",
    "::ffff:192.0.2.1": "78ff:f001:9fc0:20df:8380:7db:c808:def2"}
A, HIDDEN_A, B, HIDDEN_B = "128.11.68.132", VECTORS["128.11.68.132"], "2001:db8::1", VECTORS["2001:db8::1"]
V4, V6 = Template(256, "8/4"), Template(257, "27/16")


def step(names="addresses", method="crypto-pan", **more):
    key = {"key_file": "pan.key"} if method in ("crypto-pan", "hash") else {}
    return {"anonymize": {"fields": names, "method": method, **key, **more}}


def crypto_pan(text):
    address, cipher = ipaddress.ip_address(text), Cipher(algorithms.AES(KEY[:16]), modes.ECB()).encryptor()
    bits, number, pad = address.max_prefixlen, int(address), int.from_bytes(cipher.update(KEY[16:]), "big")
    for i in range(bits):
        block = int(address) >> (bits - i) << (128 - i) | pad % 2**(128 - i)
        number ^= cipher.update(block.to_bytes(16, "big"))[0] >> 7 << (bits - 1 - i)
    return str(type(address)(number))


def one(template, *row):
    return ipfix(template.ipfix(), template.data(row))


def each_address(addresses):
    return [one(V6 if ":" in address else V4, address) for address in addresses]


def sources(trial):
    return [flow.get("sourceIPv4Address") or flow["sourceIPv6Address"] for flow in trial.flows]


def test_ten_vectors(rig):
    assert sources(try_steps(rig, step("src_ip"), *each_address(VECTORS))) == list(VECTORS.values())


def test_cache_never_changes_a_result(rig):
    chance = random.Random(4)
    pool = [str(ipaddress.ip_address(chance.getrandbits(32) & chance.choice([-1, 0x0a00ffff, 0xff000007])))
            for _ in range(3000)]
    known, addresses = {address: crypto_pan(address) for address in pool}, chance.choices(pool, k=9000)
    trial = try_steps(rig, step("src_ip"), ipfix(V4.ipfix(), V4.data(*zip(addresses))))
    assert sources(trial) == [known[address] for address in addresses]


@pytest.mark.parametrize("more, expected", [({}, ["128.11.68.0", "2001:db8:aaaa::"]),
                                            ({"ipv4": 13, "ipv6": 57}, ["128.8.0.0", "2001:db8:aaaa:bb80::"]),
                                            ({"ipv4": 0, "ipv6": 128}, ["0.0.0.0", "2001:db8:aaaa:bbbb::1"])])
def test_truncate(rig, more, expected):
    assert sources(try_steps(rig, step("ip", "truncate", **more),
                             *each_address([A, "2001:db8:aaaa:bbbb::1"]))) == expected


def test_hash_is_the_same_however_a_value_is_padded_or_reduced(rig):
    def digest(value):
        return hmac.digest(KEY, value, "sha256")
    mac, narrow, wide = bytes.fromhex("00005e005301"), Template(256, "371/v 56/6 10/1 8/4"), Template(
        257, "371/40 56/6 10/4 8/4")
    trial = try_steps(rig, step(["userName", "sourceMacAddress", "in_if", "src_ip"], "hash"),
                      *(one(template, b"alice", mac, 7, A) for template in (narrow, wide)))
    assert list(map(fields, trial.flows)) == 2 * [{
        "userName": digest(b"alice").hex()[:32], "sourceMacAddress": digest(mac)[:6].hex(":"),
        "ingressInterface": int.from_bytes(digest(encode(7, 8))[:4], "big"),
        "sourceIPv4Address": str(ipaddress.ip_address(digest(encode(A, 4))[:4]))}]


def test_zero_leaves_no_length_to_tell_by(rig):
    template = Template(256, "371/v 7/2 27/16 1/4")
    trial = try_steps(rig, step(["userName", "src_port", "src_ip"], "zero"), one(template, b"alice", 80, B, 9))
    assert fields(trial.flows[0]) == {"userName": "", "sourceTransportPort": 0, "sourceIPv6Address": "::",
                                      "octetDeltaCount": 9}


def test_every_occurrence_reverse_list_and_options_record(rig):
    inner, options = Template(300, "8/4 7/2"), Template(258, "27/16 82/v", scope="8/4")
    outer = Template(256, "82/v 8/4 29305:8/4 8/4 291/v 292/v 293/v 12/4")
    nested = b"\3" + struct.pack(">HH", 292, 65535) + encode(b"\3\x01\x2c" + inner.records((A, 3)))
    trial = try_steps(rig, step("src_ip"), ipfix(
        inner.ipfix(), outer.ipfix(), options.ipfix(), options.data((A, B, b"lo")),
        outer.data((b"eth0", A, A, A, b"\3\0\x08\0\4" + encode(A, 4) * 2, b"\3\x01\x2c" + inner.records((A, 1)),
                    b"\3" + inner.data((A, 2)), "192.0.2.9"), (b"", A, A, A, nested, b"", b"", "192.0.2.9"))))
    assert A not in trial.text and B not in trial.text and trial.values("destinationIPv4Address") == ["192.0.2.9"] * 2
    assert trial.text.count(f'"{HIDDEN_A}"') == 1 + (3 + 4) + (3 + 1) and trial.text.count(HIDDEN_B) == 1


def test_addresses_covers_vendors_and_removes_what_it_cannot_read(rig):
    template = Template(256, "8/4 225/4 9:12236/4 9:12235/v 9:999/4 313/v 12/3 460/v 82/v 1/4")
    row = A, A, A, A.encode(), A, encode(A, 4), 5, A.encode(), b"eth0", 9
    trial = try_steps(rig, step(), one(template, *row))
    assert fields(trial.flows[0]) == {"sourceIPv4Address": HIDDEN_A, "postNATSourceIPv4Address": HIDDEN_A,
                                      "clientIPv4Address": HIDDEN_A, "interfaceName": "eth0", "octetDeltaCount": 9}
    assert "removed 5 field values" in trial.log
    spared = try_steps(rig, step(**{"except": ["9/999", "postNATSourceIPv4Address"]}), one(template, *row)).flows[0]
    assert (spared["9/999"], spared["postNATSourceIPv4Address"]) == (encode(A, 4).hex(), A)


def test_any_address_takes_packet_bytes_with_it(rig):
    trial = try_steps(rig, step("src_ip", "truncate"), one(Template(256, "8/4 315/v 9:999/1"), A, encode(A, 4), 1))
    assert fields(trial.flows[0]) == {"sourceIPv4Address": "128.11.68.0", "9/999": "01"}


def test_list_that_cannot_be_read_is_emptied(rig):
    template = Template(256, "292/v 291/v 1/4")
    trial = try_steps(rig, step(), one(template, b"\3\x01\x2c" + encode(A, 4),
                                       b"\3\x83\xe7\0\4\0\0\0\x09" + encode(A, 4), 9))
    assert trial.values("octetDeltaCount") == [9] and encode(A, 4).hex() not in trial.text


def test_vendors_declared_list_goes(rig):
    rig.file("site.csv", "32473,1,ours,subTemplateList")
    message = one(Template(256, "32473:1/v 1/4"), b"\3\x01\x2c" + encode(A, 4), 9)
    assert fields(try_steps(rig, step("src_ip"), message, elements="site.csv").flows[0]) == {"octetDeltaCount": 9}


@pytest.mark.parametrize("steps", [[step(), {"aggregate": {"by": "observationDomainId"}}],
                                   [step(), {"rename": {"observationDomainId": "originalObservationDomainId"}}]])
def test_domain_id_that_is_an_address_is_hidden_wherever_it_goes(rig, steps):
    template, number = Template(256, "149/4"), int(ipaddress.ip_address(A))
    flow = try_steps(rig, steps, ipfix(template.ipfix(), template.data((A,)), domain=number)).flows[0]
    assert list(fields(flow).values())[0] == int(ipaddress.ip_address(HIDDEN_A))


def test_mac_addresses_covers_all_and_try_names_what_is_left(rig):
    message = one(Template(256, "8/4 225/4 365/6 56/6"), A, A, b"abcdef", b"abcdef")
    trial = try_steps(rig, [step("ip"), step("mac_addresses", "zero")], message)
    assert list(fields(trial.flows[0]).values()) == [HIDDEN_A, A] + ["00:00:00:00:00:00"] * 2
    assert "leaves postNATSourceIPv4Address as" in trial.log and "leaves" not in try_steps(
        rig, step(["addresses", "mac_addresses"], "zero"), message).log


def test_v5_and_v9(rig):
    template = Template(256, "82/v 8/16 40001/4")
    trial = try_steps(rig, step(), v5((1, 0, 0)), v9(template.v9(), template.data((b"x", B, A))))
    assert [trial.flows[0][name] for name in ("sourceIPv4Address", "destinationIPv4Address", "ipNextHopIPv4Address")
            ] == [crypto_pan(f"10.0.0.{host}") for host in (1, 2, 254)]
    assert list(fields(trial.flows[1]).values()) == ["x", HIDDEN_B, HIDDEN_A]


def test_steps_apply_in_order(rig):
    template = Template(256, "8/4 9:1/4")
    trial = try_steps(rig, [{"rename": {"9/1": "dst_ip"}}, {"set": {"next_hop": A}}, step("addresses", "truncate"),
                            step("addresses"), {"set": {"exporterIPv4Address": A}}], one(template, A, A))
    assert list(fields(trial.flows[0]).values()) == [crypto_pan("128.11.68.0")] * 3 + [A]


def mediate(rig, collector, steps, **output):
    rig.file("pan.key", PAN_KEY)
    return rig.mediate(collector, route={"steps": steps}, output=output)


@pytest.mark.parametrize("domains", ["unique", "keep"])
@pytest.mark.parametrize("names", ["addresses", "exporter", "exporterIPv4Address"])
def test_nothing_gives_the_exporter_away(rig, names, domains):
    """It puts its address where routers do: in the domain ID, in v9's system scope, and in a field."""
    collector, address = rig.collector("tcp"), "127.11.68.132"
    weir = mediate(rig, collector, [step(names)], domains=domains)
    number, options, flows = int(ipaddress.ip_address(address)), Template(257, "34/4", scope="1/4"), Template(
        256, "130/4 149/4 1/4")
    rig.exporter(address).send(v9(options.v9(), flows.v9(), options.data((address, 10)),
                                  flows.data((address, number, 9)),
                                  domain=number))
    rig.finish(weir)
    hidden, sent = encode(crypto_pan(address), 4), b"".join(collector.messages)
    assert encode(address, 4) not in sent and collector.flows[0].raw(130) == hidden
    expected = hashlib.sha256(hidden * 2).digest()[:4] if domains == "unique" else hidden
    assert {encode(record.domain, 4) for record in collector.records} == {expected} == {collector.flows[0].raw(149)}
    assert [record.raw(403) for record in collector.records if record.is_origin] == [hidden] * (domains == "unique")


def test_exporters_that_look_alike_keep_their_domains_apart(rig):
    collector = rig.collector("tcp")
    weir = mediate(rig, collector, [step(method="zero")])
    for source in "127.0.0.2", "127.0.0.3":
        rig.exporter(source).send(one(V4, A))
    rig.finish(weir)
    assert len({flow.domain for flow in collector.flows}) == 2


def test_each_session_is_told_how_fields_were_anonymised_and_flow_keys_follow(rig):
    primary, standby = rig.collector("tcp"), rig.collector("tcp")
    weir = mediate(rig, [primary, standby], [step("dst_ip", "truncate"), step(["addresses"], **{"except": "dst_ip"})])
    flows, keys = Template(256, "9:999/4 8/4 1/4 12/4 9:12236/4"), Template(257, "173/8", scope="145/2")
    exporter = rig.exporter().send(ipfix(flows.ipfix(), keys.ipfix(), keys.data((256, 0b01011)),
                                         flows.data((0, A, 1, A, A))))
    primary.wait(1)
    primary.stop()
    weir.wait_log("-> down")
    exporter.send(ipfix(flows.data((0, A, 2, A, A))))
    standby.wait(1)
    assert rig.finish(weir)["route all"]["withheld fields"] == 2
    for collector in primary, standby:
        told = [record for record in collector.options if 286 in record and record[145] == collector.flows[0].template]
        assert [tuple(record[element] for element in (346, 303, 287, 285, 286)) for record in told] == [
            (0, 8, 0, 3, 6), (0, 12, 2, 3, 2), (9, 12236, 3, 3, 6)]
        assert all(record.elements[:record.scope_count] == [145, 303, 346, 287] for record in told)
        assert [record[173] for record in collector.options if 173 in record] == [0b101]
        assert ipfixdump_count(rig, collector.messages) == tshark_count(rig,
                                                                        collector.messages) == len(collector.records)


def test_other_outputs_get_the_record_as_it_was(rig):
    trial = try_routes(rig, [{"steps": [step()], "to": "vendor"}, {"to": "billing"}], one(V4, A))
    assert [(flow["_exporter"], flow["sourceIPv4Address"]) for flow in trial.flows] == [
        (VECTORS["192.0.2.1"], HIDDEN_A), ("192.0.2.1", A)]


def test_check_refuses_one_exporter_under_two_addresses(rig):
    result = run_weir("check", "-c", policy(rig, [{"match": "proto == 6", "steps": [step()], "to": "a"}, {"to": "a"}]))
    assert result.returncode == 2 and "anonymise it differently" in result.stderr


@pytest.mark.parametrize("content", [KEY, PAN_KEY.upper() + " \r\n", "0x" + PAN_KEY, PAN_KEY.encode("utf-16")])
def test_key_spellings(rig, content):
    rig.file("other.key", content)
    assert sources(try_steps(rig, step(key_file="other.key"), one(V4, A))) == [HIDDEN_A]


@pytest.mark.parametrize("content, words", [(PAN_KEY[:32], "too short"), (PAN_KEY[:62] + "\n", "too short"),
                                            (PAN_KEY + "00", "too long"), ("", "too short"),
                                            (PAN_KEY[:31] + "\n", "too short"), ("g" + PAN_KEY[1:], "malformed")])
def test_bad_key_is_refused_and_not_shown(rig, content, words):
    rig.file("other.key", content)
    result = run_weir("check", "-c", policy(rig, [{"steps": [step(key_file="other.key")], "to": "a"}]))
    assert result.returncode == 2 and re.search(rf"policy.yaml:\d+:\d+: .*{words}", result.stderr)
    assert PAN_KEY[2:10] not in result.stderr


def test_keygen_makes_a_private_key_and_overwrites_none(rig):
    path = rig.folder / "new.key"
    assert run_weir("keygen", path).returncode == 0 and path.stat().st_mode & 0o777 == 0o600
    key = path.read_text()
    assert run_weir("keygen", path).returncode == 1 and path.read_text() == key
    assert re.fullmatch(r"([0-9a-f]{64}\n)(?!\1)[0-9a-f]{64}\n", key + run_weir("keygen").stdout)
    assert sources(try_steps(rig, step(key_file="new.key"), one(V4, A)))[0] not in (A, HIDDEN_A)
