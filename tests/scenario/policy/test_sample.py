"""The sample step, and the rate that collectors read."""
import random

import pytest

from peers import Nfcapd
from rig import run_weir
from trial import fields, policy, try_routes, try_steps
from wire import Template, ipfix, v5, v9

FLOWS = Template(256, "82/v 8/4 12/4 7/2 11/2 4/1 1/3 2/1")
TENTH = {"sample": {"one_in": 10}}
PSAMP, PSAMP_FLOWS = Template(257, "305/4 306/4", scope="302/4"), Template(256, "302/4 1/8")


def rows(count):
    return [(b"x" * (n % 5), "10.0.0.1", "10.0.0.2", n, 80, 6, 100, 1) for n in range(count)]


def rates(trial):
    return [line["samplingInterval"] for line in trial.options]


def test_count_keeps_one_in_n_across_messages_and_states_a_rate_where_there_was_none(rig):
    trial = try_steps(rig, TENTH, ipfix(FLOWS.ipfix()), *(ipfix(FLOWS.data(*rows(100)[at:at + 7]))
                                                          for at in range(0, 100, 7)))
    assert trial.values("sourceTransportPort") == list(range(0, 100, 10))
    assert set(trial.values("octetDeltaCount")) == {100} and trial.table["all"] == [100, 10, 90, 0, 0]
    assert trial.lines[0] == trial.options[0] and rates(trial) == [10]
    assert trial.options[0]["observationDomainId"] == trial.flows[0]["_domain"]


@pytest.mark.parametrize("layout, make", [("8/4 12/4", "10.{}.{}.1".format), ("27/16 28/16", "2001:db8::{}:{}".format)])
def test_hash_keeps_both_directions_whatever_the_template(rig, layout, make):
    chance = random.Random(1)
    there, back = Template(256, layout + " 7/2 11/2 4/1 1/4"), Template(257, "82/v " + layout + " 7/4 11/4 4/1 2/4")
    talks = [(*(make(*chance.choices(range(200), k=2)) for _ in "ab"), *chance.choices(range(65536), k=2))
             for _ in range(4000)]
    trial = try_steps(rig, {"sample": {"one_in": 8, "method": "hash"}}, ipfix(there.ipfix()), v9(back.v9()), *(
        message for n, (a, b, x, y) in enumerate(talks)
        for message in (ipfix(there.data((a, b, x, y, 6, n))), v9(back.data((b"", b, a, y, x, 6, n))))))
    forward, reverse = (set(trial.values(name)) - {None} for name in ("octetDeltaCount", "packetDeltaCount"))
    assert forward == reverse and 420 < len(forward) < 580


def test_two_hash_steps_multiply(rig):
    half = {"sample": {"one_in": 2, "method": "hash"}}
    trial = try_steps(rig, [half, half], ipfix(FLOWS.ipfix(), FLOWS.data(*rows(2000))))
    assert 420 < len(trial.flows) < 580 and rates(trial) == [4]


@pytest.mark.parametrize("in_options", [False, True], ids=["record", "options"])
@pytest.mark.parametrize("layout, before, after", [
    ("34/1", [100], [1000]), ("34/4", [0], [0]), ("48/1 49/1 50/2", [7, 2, 10000], [7, 2, 100000]),
    ("305/1 306/1", [2, 98], [2, 998]), ("305/4", [100], [1000]), ("309/1 310/1", [3, 200], [3, 2000]),
    ("311/4", [0x3f000000], [0.05])])
def test_rate_is_multiplied_wherever_it_stands(rig, layout, before, after, in_options):
    template = Template(257, layout, scope="144/4") if in_options else Template(257, "82/v " + layout)
    trial = try_steps(rig, TENTH,
                      ipfix(template.ipfix(), FLOWS.ipfix(), template.data([1 if in_options else b"", *before]),
                            FLOWS.data(*rows(1)) * in_options))
    stating = trial.options[:1] if in_options else trial.flows
    assert [list(fields(line).values())[1:] for line in stating] == [after]


def test_field_case_psamp_rate(rig):
    message = ipfix(PSAMP.ipfix(), PSAMP_FLOWS.ipfix(), PSAMP.data((1, 1, 499)), PSAMP_FLOWS.data((1, 100)))
    for steps, space, derived in ([], 499, []), ([TENTH], 4999, [5000]):
        first, *between, last = try_steps(rig, steps, message).lines
        assert fields(first) == {"selectorId": 1, "samplingPacketInterval": 1, "samplingPacketSpace": space}
        assert fields(last) == {"selectorId": 1, "octetDeltaCount": 100}
        assert [line["samplingInterval"] for line in between] == derived
    assert try_steps(rig, {"aggregate": {"by": "proto"}}, message).values("octetDeltaCount") == [100 * 500]


@pytest.mark.parametrize("steps, octets", [([], 100), ([{"set": {"samplingInterval": 1000}}], 100_000)])
def test_field_case_v5_without_a_rate(rig, steps, octets):
    nfcapd = Nfcapd(rig)
    weir = rig.mediate(nfcapd.url, route={"match": "exporter == 127.0.0.1", "steps": steps})
    rig.exporter().send(v5((100, 0, 0), sampling=0))
    weir.stop()
    assert nfcapd.flows("%byt") == [(str(octets),)]


def exports():
    """Each brings 300 flows of 100 bytes, with their mean rate."""
    plain, sampler = Template(257, "34/4", scope="144/4"), Template(257, "48/1 50/4", scope="1/4")
    named = Template(256, "48/1 8/4 12/4 1/4 2/4")
    lone, other = Template(257, "305/4", scope="144/4"), Template(257, "34/4", scope="149/4")
    own, chunks = Template(256, "34/4 8/4 12/4 1/4 2/4"), [FLOWS.data(*rows(30))] * 10

    def mixed(*kinds):
        return [(kind, "10.0.0.1", "10.0.0.2", 100, 1) for kind in kinds for _ in range(10)]

    return {
        "none": (1, [ipfix(FLOWS.ipfix()), *map(ipfix, chunks)]),
        "options": (50, [ipfix(FLOWS.ipfix(), plain.ipfix(), plain.data((0, 50))), *map(ipfix, chunks)]),
        "v9 sampler": (50, [v9(named.v9(), sampler.v9(), sampler.data((0, 3, 50))),
                            *[v9(named.data(*[(3, "10.0.0.1", "10.0.0.2", 100, 1)] * 30))] * 10]),
        "305 alone": (50, [ipfix(FLOWS.ipfix(), lone.ipfix(), lone.data((0, 50))), *map(ipfix, chunks)]),
        "another domain's": (1, [ipfix(FLOWS.ipfix(), other.ipfix(), other.data((2, 50))), *map(ipfix, chunks)]),
        "mixed in flows": (40, [ipfix(own.ipfix(), own.data(*mixed(100, 19, 1)))] * 10),
        "mixed samplers": (40, [v9(sampler.v9(), sampler.data((0, 1, 100), (0, 2, 19)), domain=6),
                                *[v9(named.v9(), named.data(*mixed(1, 2, 0)), domain=256)] * 10]),
        "v5": (50, [v5(*[(100, 0, 0)] * 30, sampling=0x4000 | 50)] * 10),
        "v5 unsampled": (1, [v5(*[(100, 0, 0)] * 30)] * 10)}


@pytest.mark.parametrize("step", [TENTH, {"aggregate": {"by": ["src_ip", "dst_ip"]}}], ids=["sample", "aggregate"])
@pytest.mark.parametrize("name", exports())
def test_nfcapd_scales_to_the_true_total(rig, name, step):
    rate, messages = exports()[name]
    nfcapd = Nfcapd(rig)
    weir = rig.mediate(nfcapd.url, route={"steps": [step]})
    rig.exporter().send(*messages)
    totals = weir.stop()["route all"]
    assert sum(int(octets) for octets, in nfcapd.flows("%byt")) == 300 * 100 * rate
    assert (totals["passed flows"], totals.get("sampled out")) == ((30, 270) if step is TENTH else (0, None))


def test_rate_follows_an_exporter_that_starts_to_state_one(rig):
    options = Template(257, "34/4", scope="144/4")
    flows = ipfix(FLOWS.ipfix(), FLOWS.data(*rows(10)))
    trial = try_steps(rig, TENTH, flows, flows, ipfix(options.ipfix(), options.data((0, 7))), flows)
    assert [line.get("samplingInterval") for line in trial.lines] == [10, None, None, 70, None]


def test_set_rate_is_multiplied_by_a_later_sample_only(rig):
    message, fixed = ipfix(FLOWS.ipfix(), FLOWS.data(*rows(1))), {"set": {"samplingInterval": 1000}}
    for steps, rate in ([fixed, TENTH], 10000), ([TENTH, fixed], 1000):
        trial = try_steps(rig, steps, message)
        assert rates(trial) == trial.values("samplingInterval") == [rate]
        assert ("set it first" in trial.log) == (rate == 1000)


def test_sampled_out_record_does_not_come_by_a_later_route(rig):
    trial = try_routes(rig, [{"steps": [TENTH], "to": "a"}, {"steps": [{"sample": {"one_in": 10, "method": "hash"}}],
                                                             "to": "a"}, {"to": "b"}],
                       ipfix(FLOWS.ipfix(), FLOWS.data(*rows(100))))
    assert [len(trial.values("octetDeltaCount", output)) for output in "ab"] == [10, 100]


@pytest.mark.parametrize("first, second, valid", [
    ("proto == tcp", "proto == udp", False), ("exporter in 10.0.0.0/8", "exporter in 11.0.0.0/8", True),
    ("exporter in 10.0.0.0/8 and proto == 6", "exporter == 10.1.1.1", False), ("domain == 1", "proto == 6", True),
    ("domain < 5 and port == 1", "domain > 4", True), ("domain < 5 and port == 1", "domain > 3", False),
    ("domain & 1 and proto == 6", "domain & 2", False),
    ('exporter_name like "*.red.net" and proto == 6', 'exporter_name like "edge*"', False),
    ('exporter_name like "*.red.net" and proto == 6', 'exporter_name like "*.blue.net"', True)])
@pytest.mark.parametrize("step", [TENTH, {"set": {"samplingInterval": 5}}, {"aggregate": {"by": "proto"}}], ids=str)
def test_check_refuses_one_exporter_at_two_rates(rig, ca, step, first, second, valid):
    listeners = {"in": {"url": "tls://127.0.0.1", "tls": "site", "allow_names": "any"}}
    result = run_weir("check", "-c", policy(
        rig, [{"match": first, "steps": [step], "to": "a"}, {"match": second, "to": "a"}], listeners=listeners,
        outputs={"a": {"collectors": "udp://127.0.0.1"}}, tls=ca.issue("weir").config()))
    assert (result.returncode, "at different sampling rates" in result.stderr) == ((0, False) if valid else (2, True))
