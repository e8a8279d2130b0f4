"""`weir try`, and through it: large policies, and compiled routes against a naive reading of the rules."""
import ipaddress
import random

import pytest

from rig import run_weir
from trial import Trial, fields, policy, try_routes
from wire import Template, capture, ipfix

FLOWS = Template(256, "8/4 4/1 1/4")
MESSAGE = ipfix(FLOWS.ipfix(), FLOWS.data(("10.0.0.1", 6, 1), ("10.0.0.2", 17, 2), ("10.0.0.3", 1, 3),
                                          ("10.0.0.4", 47, 4)))


def test_lines_table_and_warnings(rig):
    trial = try_routes(rig, [
        {"name": "hide", "match": "proto == udp", "drop": True}, {"name": "web", "match": "proto < 10", "to": "a"},
        {"name": "tagged", "match": "vlan == 5", "to": "b",
         "steps": [{"set": {"in_if": 1}}, {"keep": ["in_if", "out_if"]}]}
    ], MESSAGE)
    assert [(flow["_route"], flow["_output"], flow["octetDeltaCount"]) for flow in trial.flows] == [
        ("web", "a", 1), ("web", "a", 3)]
    assert trial.table == {"hide": [1, 0, 0, 0, 1], "web": [2, 2, 0, 0, 0], "tagged": [0] * 5, "unrouted": [1]}
    assert [line for line in trial.log.splitlines() if line.startswith("warning")] == [
        *(f"warning: route tagged names the field {name}, which no template in the capture has"
          for name in ("vlan", "out_if")), "warning: route tagged matched nothing"]


def test_it_prints_what_the_daemon_sends(rig):
    steps = [{"sample": {"one_in": 2}}, {"anonymize": {"fields": "addresses", "method": "truncate"}}]
    tried = try_routes(rig, [{"steps": steps, "to": "a"}], MESSAGE, flags=("--exporter", "127.0.0.1"))
    dump = rig.weir("dump", url := f"tcp://127.0.0.1:{rig.port}")
    weir = rig.mediate(url, route={"steps": steps})
    rig.exporter().send(MESSAGE)
    weir.stop()
    dump.stop()
    sent = [line for line in dump.printed() if "originalObservationDomainId" not in line]
    assert [(line["_domain"], line["_template"], fields(line)) for line in sent] == [
        (line["_domain"], line["_template"], fields(line)) for line in tried.lines]


def test_listener_is_chosen_by_name(rig):
    config = policy(rig, [{"name": "second", "from": "two", "to": "a"}],
                    listeners={"one": {"url": "udp://127.0.0.1"}, "two": {"url": "tcp://127.0.0.1"}})
    file = rig.file("in.ipfix", MESSAGE)
    assert "does not take records from the listener one" in Trial(config, file).log
    assert len(Trial(config, file, "--listener", "two").flows) == 4
    assert run_weir("try", "-c", config, file, "--listener", "three").returncode == 2
    assert run_weir("try", "-c", config, rig.folder / "none").returncode == 1


def test_a_million_prefixes(rig):
    """Every other /28 from 32.0.0.0 on, out of order."""
    numbers = (0x20000000 + n * 7919 % 1_000_000 * 32 for n in range(1_000_000))
    rig.file("many.txt", "".join(f"{n >> 24}.{n >> 16 & 255}.{n >> 8 & 255}.{n & 255}/28\n" for n in numbers))
    probes = random.Random(3).sample(range(0x20000000 - 99, 0x20000000 + 33_000_000), 5000)
    trial = try_routes(rig, [{"match": 'src_ip in file("many.txt")', "to": "a"}],
                       ipfix(FLOWS.ipfix(), FLOWS.data(*((n, 6, n) for n in probes))))
    assert trial.values("octetDeltaCount") == [n for n in probes if 0 <= n - 0x20000000 < 32_000_000 and not n & 16]


def test_empty_prefix_file_gets_a_warning(rig):
    rig.file("none.txt", "# nothing yet\n")
    trial = try_routes(rig, [{"match": 'proto == 6 and not ip in file("none.txt")', "to": "a"}], MESSAGE)
    assert len(trial.flows) == 1 and "none.txt holds no value" in trial.log


def test_500_tenants_each_get_their_own(rig):
    trial = try_routes(rig, [{"match": f"ip in [10.{n // 250}.{n % 250}.0/24, 2001:db8:{n:x}::/48]", "to": f"t{n}"}
                             for n in range(500)], ipfix(FLOWS.ipfix(), FLOWS.data(*(
                                 (f"10.{n // 250}.{n % 250}.9", 6, n) for n in range(510)))))
    assert sorted((flow["octetDeltaCount"], flow["_output"]) for flow in trial.flows) == [
        (n, f"t{n}") for n in range(500)]
    assert trial.table["unrouted"] == [10]


NUMBERS = {"sourceTransportPort": 7, "destinationTransportPort": 11, "vlanId": 58, "ingressInterface": 10}
ADDRESSES = {"sourceIPv4Address": 8, "destinationIPv4Address": 12, "sourceIPv6Address": 27}
ELEMENTS = {**NUMBERS, **ADDRESSES, "interfaceName": 82}
ALIASES = {"port": list(NUMBERS)[:2], "src_ip": ["sourceIPv4Address", "sourceIPv6Address"], "ip": list(ADDRESSES)}
PREFIXES = ["10.0.0.0/8", "10.0.1.0/24", "10.0.1.2/31", "0.0.0.0/0", "2001:db8::/126", "2001:db8:1::/48"]


def covered(name):
    return ALIASES.get(name, [name])


def random_test(chance):
    """An expression's text, and a function of a record's (name, value) pairs."""
    def values(record):
        return [value for each, value in record if each in covered(name)]

    name, a, b = chance.choice([*ELEMENTS, *ALIASES]), chance.randrange(8), chance.randrange(8)
    if name == "interfaceName":
        tests = [(f'== "e{a}"', lambda v: v == f"e{a}"), (f'like "*{a}"', lambda v: v.endswith(str(a)))]
    elif covered(name)[0] in ADDRESSES:
        nets = chance.sample(PREFIXES, 2)
        tests = [(f"in [{', '.join(nets)}]", lambda v: any(ipaddress.ip_address(v) in ipaddress.ip_network(net)
                                                           for net in nets))]
    else:
        tests = [(f"== {a}", lambda v: v == a), (f"< {a}", lambda v: v < a), (f">= {a}", lambda v: v >= a),
                 (f"in [{a}..{a + 2}, {b}]", lambda v: a <= v <= a + 2 or v == b), (f"& {a}", lambda v: v & a),
                 (f"& {a} == {b}", lambda v: v & a == b)]
    text, holds = chance.choice(tests)
    if chance.random() < 0.1:
        return f"has({name})", values
    if text[:2] in ("==", "in", "li") and chance.random() < 0.3:
        return (f"{name} " + (f"!{text[1:]}" if text[0] == "=" else f"not {text}"),
                lambda record: values(record) and not any(map(holds, values(record))))
    return f"{name} {text}", lambda record: any(map(holds, values(record)))


def random_expression(chance, depth=3):
    word = chance.choice(["and", "or", "or", "not", None]) if depth else None
    if not word:
        return random_test(chance)
    texts, tests = zip(*(random_expression(chance, depth - 1) for _ in range(1 if word == "not" else 2)))
    if word == "not":
        return f"not ({texts[0]})", lambda record: not tests[0](record)
    return f"({f' {word} '.join(texts)})", lambda record: (all if word == "and" else any)(t(record) for t in tests)


def random_step(chance):
    """A step, and a function from pairs to pairs."""
    kind, names = chance.choice(["keep", "remove", "set", "rename", "zero", "truncate"]), chance.sample(list(ELEMENTS),
                                                                                                        4)
    old, new = chance.sample(list(NUMBERS)[:3], 2)
    if kind in ("keep", "remove"):
        names = names + ["octetDeltaCount"] if kind == "keep" else names[:2]
        return {kind: names}, lambda record: [pair for pair in record if (pair[0] in names) == (kind == "keep")]
    if kind == "set":
        return {"set": {new: 300}}, lambda record: [(name, 300 if name == new else value) for name, value in record] + [
            (new, 300)] * (new not in dict(record))
    if kind == "rename":
        return {"rename": {old: new}}, lambda record: record if old not in dict(record) else [
            (new if name == old else name, value) for name, value in record if name != new]
    if kind == "zero":
        return ({"anonymize": {"fields": [old, "interfaceName"], "method": "zero"}},
                lambda record: [(name, {old: 0, "interfaceName": ""}.get(name, value)) for name, value in record])
    return {"anonymize": {"fields": "src_ip", "method": "truncate"}}, lambda record: [
        (name, str(ipaddress.ip_network((value, 48 if ":" in value else 24), False)[0])
         if name in ALIASES["src_ip"] else value) for name, value in record]


def random_records(chance):
    """Messages, and their records as pairs. Each record has its own octetDeltaCount."""
    def value(name):
        a, b = chance.randrange(3), chance.randrange(8)
        return b if name in NUMBERS else f"e{b}" if name not in ADDRESSES else (
            ipaddress.ip_address(f"2001:db8:{a}::{b}").compressed if "6" in name else f"{10 + b // 7}.0.{a}.{b}")

    messages, records = [], []
    for id in range(256, 262):
        names = chance.choices(list(ELEMENTS), k=chance.randrange(1, 10))
        template = Template(id, " ".join(f"{ELEMENTS[name]}/" + (
            chance.choice("12") if name in NUMBERS else chance.choice("v4") if name not in ADDRESSES else
            "16" if "6" in name else "4") for name in names) + " 1/2")
        rows = [[(name, value(name)) for name in names] + [("octetDeltaCount", len(records) + n)]
                for n in range(chance.choice([1, 63, 64, 65, 130]))]
        messages.append(ipfix(template.ipfix(), template.data(*(
            [each.encode() if name == "interfaceName" else each for name, each in row] for row in rows))))
        records += rows
    return messages, records


def as_printed(record):
    grouped = {name: [value for each, value in record if each == name] for name, _ in record}
    return [(name, values if len(values) > 1 else values[0]) for name, values in grouped.items()]


@pytest.mark.parametrize("seed", range(60))
def test_compiled_routes_agree_with_a_naive_evaluator(rig, seed):
    chance, routes, rules, expected = random.Random(seed), [], [], {}
    for number in range(6):
        text, matches = random_expression(chance)
        output = chance.choice("abc") if number != 2 else None
        steps = [random_step(chance) for _ in range(chance.randrange(5) if output else 0)]
        routes.append({"match": text, **({"to": output, "steps": [step for step, _ in steps]} if output else
                                         {"drop": True})})
        rules.append((matches, output, [change for _, change in steps]))
    messages, records = random_records(chance)
    for number, record in enumerate(records):
        for _, output, changes in (rule for rule in rules if rule[0](record)):
            if not output:
                break
            changed = record
            for change in changes:
                changed = change(changed)
            expected.setdefault((output, number), as_printed(changed))
    flows = Trial(policy(rig, routes), rig.file("in.pcap", capture(messages))).flows
    assert len(flows) == len(expected)
    assert {(flow["_output"], flow["octetDeltaCount"]): list(fields(flow).items()) for flow in flows} == expected
