"""The section `exporters`: its errors and limits, the longest match, and `exporter_label` in routes."""
import ipaddress
import json
import random

import pytest

from rig import run_weir
from trial import Trial, policy, try_routes
from wire import Template, ethernet, ip_packet, ipfix, pcap, udp

FLOW = Template(256, "1/4")
MESSAGE = ipfix(FLOW.ipfix(), FLOW.data((100,)))
HEAD = "listeners: {in: {url: 'udp://127.0.0.1'}}\noutputs: {out: {collectors: 'udp://127.0.0.1:9'}}\n"


def check(rig, exporters, routes="{to: out}"):
    return run_weir("check", "-c", rig.file("weir.yaml", f"{HEAD}routes: {routes}\nexporters:\n{exporters}"))


def try_senders(rig, routes, senders, exporters):
    frames = [ethernet(ip_packet(each, "::1" if ":" in each else "192.0.2.99", 17, udp(MESSAGE))) for each in senders]
    return Trial(policy(rig, routes, exporters=exporters), rig.file("in.pcap", pcap(frames)))


@pytest.mark.parametrize("exporters, error", [
    ("  b: {address: 10.0.0.0/8}\n  a: {address: [10.1.0.0/16, 10.0.0.0/8]}",
     ":6:30: 10.0.0.0/8 is an address of both a and, on line 5, b"),
    ("  a: {address: 10.0.0.1}\n  b: {address: '::ffff:10.0.0.1'}", "is an address of both b and, on line 5, a"),
    ("  a: {address: 10.0.0.1}\n  a: {address: 10.0.0.2}", ":6:3: the key 'a' is repeated; it is on line 5 too"),
    ("  a: {address: 10.0.0.1, sampling: {default: 2, override: 3}}", "'default' would do nothing"),
    ("  a: {address: 10.0.0.1, sampling: {default: 0}}", "'default' must be at least 1"),
    ("  a: {address: 10.0.0.1, sampling: {override: 4294967296}}", "'override' must be at most 4294967295"),
    ("  a: {address: 10.0.0.1, sampling: {default: '1:1000'}}", "such as 1000 for one packet in 1000"),
    ("  a: {address: 10.0.0.1, sampling: 1000}", "sampling is a map of keys, such as 'default: ...'"),
    ("  a: {address: 10.0.0.1, clock: ntp}", "use exporter or receive"),
    ("  a: {address: 10.0.0.1, silent_after: 0s}", "'silent_after' must be at least 1ms"),
    ("  a: {address: 10.0.0.1/8}", "has host bits set"),
    ("  a: {address: []}", "'address' is an empty list"),
    ("  a: {clock: receive}", "an exporter needs 'address'"),
    ("  - {address: 10.0.0.1}", "'exporters' is a map from names"),
    ("  '': {address: 10.0.0.1}", "an exporter needs a name"),
    (f"  {'x' * 256}: {{address: 10.0.0.1}}", "at most 255 bytes"),
    ("".join(f"  r{n}:\n" for n in range(16385)), "'exporters' has at most 16384 entries"),
    ("  a: &a {address: [" + "1," * 1024 + "]}\n" + "".join(f"  r{n}: *a\n" for n in range(128)),
     "at most 131072 addresses")], ids=lambda value: value[-40:])
def test_a_mistake_is_refused_with_its_cause(rig, exporters, error):
    result = check(rig, exporters)
    assert result.returncode == 2 and error in result.stderr, result.stderr


def test_the_section_may_be_empty_and_an_unknown_label_is_a_warning(rig):
    assert check(rig, "").returncode == 0
    result = check(rig, "  edge: {address: 10.0.0.1}", "{match: 'exporter_label in [edge, Edge]', to: out}")
    assert result.returncode == 0 and result.stderr.count("warning") == 1 and "is named 'Edge'" in result.stderr


def test_the_longest_prefix_wins_among_thousands(rig):
    chance, networks = random.Random(1), set()

    def address():
        return ipaddress.ip_address(chance.choice([10 << 24, 0x20010db8 << 96]) + chance.getrandbits(20))
    while len(networks) < 5000:
        host = address()
        networks.add(ipaddress.ip_network((host, host.max_prefixlen - chance.choice([0, 1, 3, 6, 7, 8])), False))
    networks = sorted(networks, key=str) + [ipaddress.ip_network("10.0.0.0/13")]
    senders = list({*(address() for _ in range(200)), *(each[end] for each in networks[::100] for end in (0, -1))})
    labels = {network: f"r{n}" for n, network in enumerate(networks)}
    expected = [next((labels[network] for bits in range(20)
                      if (network := ipaddress.ip_network((each, each.max_prefixlen - bits), False)) in labels), None)
                for each in senders]
    trial = try_senders(rig, [{"to": "out"}], map(str, senders),
                        {label: {"address": network} for network, label in labels.items()})
    assert trial.values("_exporter_label") == expected and None in expected and "r5000" in expected


def test_routes_match_the_label(rig):
    matches = {"equal": "exporter_label == edge-1", "like": "exporter_label like 'edge-*'",
               "other": "exporter_label != edge-1", "unnamed": "not has(exporter_label)"}
    trial = try_senders(rig, [{"match": match, "to": name} for name, match in matches.items()],
                        ["10.0.0.1", "10.0.0.2", "2001:db8::1", "192.0.2.1"],
                        {"edge-1": {"address": "10.0.0.1"}, "edge-2": {"address": "10.0.0.0/8"},
                         "Edge-1": {"address": "::/0"}})
    assert {name: trial.values("_exporter", name) for name in matches} == {
        "equal": ["10.0.0.1"], "like": ["10.0.0.1", "10.0.0.2"], "other": ["10.0.0.2", "2001:db8::1"],
        "unnamed": ["192.0.2.1"]}


def test_a_dictionarys_field_keeps_the_name_exporter_label(rig):
    flow, dictionary = Template(256, "32473:1/1"), rig.file("fields.csv", "32473,1,exporter_label,unsigned8\n")
    trial = try_routes(rig, [{"match": "exporter_label == 2", "to": "out"}], ipfix(flow.ipfix(), flow.data((1,), (2,))),
                       elements=str(dictionary))
    assert trial.values("exporter_label") == [2]


def test_the_label_is_hidden_with_the_address(rig):
    hide = {"anonymize": {"fields": "exporter", "method": "crypto-pan", "key_file": "pan.key"}}
    trial = try_routes(rig, [{"to": "clear"}, {"match": "has(exporter_label)", "steps": [hide], "to": "hidden"}],
                       MESSAGE, exporters={'a "b"': {"address": "192.0.2.1"}})
    assert trial.values("_exporter_label") == ['a "b"', None]
    assert not any("_exporter_label" in line for line in trial.lines if line["_output"] == "hidden")


@pytest.mark.parametrize("first, second, conflict", [
    ("exporter_label == wide", "exporter_label == narrow", False),
    ("exporter_label == wide", "exporter in 10.0.0.0/24", False),
    ("exporter_label == wide", "exporter in 10.0.0.0/23", True),
    ("exporter_label like 'n*'", "exporter_label like '*w'", True),
    ("not has(exporter_label)", "exporter in 10.0.0.0/7", True),
    ("not has(exporter_label)", "exporter in 10.0.0.0/8", False)])
def test_labels_keep_routes_with_different_rates_apart(rig, first, second, conflict):
    result = check(rig, "  wide: {address: 10.0.0.0/8}\n  narrow: {address: 10.0.0.0/24}", json.dumps([
        {"match": f"{first} and proto == 6", "steps": [{"sample": {"one_in": 2}}], "to": "out"},
        {"match": second, "to": "out"}]))
    assert (result.returncode, "would bring one exporter" in result.stderr) == (2 * conflict, conflict), result.stderr
