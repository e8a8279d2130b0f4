"""Each flow keeps its sampling rate, whatever scope the exporter gave it and whatever happens on the way."""
import json

import pytest

from billing import billed
from live import Live
from peers import Nfcapd
from rig import run_weir, wait_for
from trial import try_steps
from wire import NOW, Template, capture, ipfix, v5, v9

SUMMED = [{"aggregate": {"by": ["flowId"]}}]
PLAIN = Template(256, "148/8 1/4")
DOMAIN, SYSTEM, SYSTEM9 = (Template(300, "34/4", scope=scope) for scope in ("149/4", "144/4", "1/4"))


def with_field(field):
    return Template(256, f"148/8 1/4 {field}")


def sets(template, *rows):
    return template.ipfix() + template.data(*rows)


def sets9(template, *rows):
    return template.v9() + template.data(*rows)


def flow(id, *more):
    return id, 100, *more


def one(*parts, **header):
    return ipfix(*parts, **{"domain": 1, **header})


def by_scope(field):
    rates = Template(300, "34/4", scope=field)
    return [one(sets(rates, (1, 10), (2, 1000)), sets(with_field(field), flow(1, 1), flow(2, 2)))]


SELECTORS = Template(300, "304/2 305/4 306/4", scope="302/4")
HASHES = Template(300, "329/8 330/8 331/8 332/8", scope="302/4")
FLOW_SAMPLERS = Template(300, "302/1 390/1 396/1 397/2", scope="149/4")
INTERFACES, INTERFACES9 = (Template(301, "34/4", scope=scope) for scope in ("10/4", "2/4"))
ON_INTERFACE, OF_PROCESS, IN_SEQUENCE = map(with_field, ("10/4", "144/4", "301/4"))
OLD, FRESH = {"uptime": 9_000_000, "sequence": 70}, {"uptime": 500, "time": NOW + 3}
NEW_PORT = None

# Each case has the true rate of each flow, and the messages. Those after NEW_PORT come from another source port.
CASES = {
    "metering process": ([10, 1000], by_scope("143/4")),
    "line card": ([10, 1000], by_scope("141/4")),
    "observation point": ([10, 1000], by_scope("138/8")),
    "interface": ([10, 1000], by_scope("10/4")),
    "egress interface": ([10, 1000], by_scope("14/4")),
    "selection sequence": ([10, 1000], [one(sets(SELECTORS, (5, 1, 1, 9), (6, 1, 1, 999)),
                                            sets(Template(301, "10/4 302/4", scope="301/4"), (1, 3, 5), (2, 4, 6)),
                                            sets(IN_SEQUENCE, flow(1, 1), flow(2, 2)))]),
    "two selectors and a filter": ([500], [one(sets(Template(301, "302/4 302/4 302/4", scope="301/4"), (1, 5, 9, 6)),
                                               sets(SELECTORS, (5, 1, 1, 9), (6, 1, 2, 98)),
                                               sets(IN_SEQUENCE, flow(1, 1)))]),
    "hash range": ([8], [one(sets(HASHES, (1, 0, 1023, 256, 383)), sets(with_field("302/4"), flow(1, 1)))]),
    "flow sampling": ([100], [one(sets(FLOW_SAMPLERS, (1, 1, 1, 1, 99)), sets(with_field("302/1"), flow(1, 1)))]),
    "zero says nothing": ([1000], [one(sets(DOMAIN, (1, 1000)), sets(INTERFACES, (7, 0)),
                                       sets(ON_INTERFACE, flow(1, 7)))]),
    "zero in the flow": ([1000, 7], [one(sets(DOMAIN, (1, 1000)), sets(with_field("34/4"), flow(1, 0), flow(2, 7)))]),
    "new source port": ([1000, 1000], [one(sets(DOMAIN, (1, 1000)), sets(PLAIN, flow(1))),
                                       NEW_PORT, one(sets(PLAIN, flow(2)))]),
    "new port, new options": ([1000, 10], [one(sets(INTERFACES, (7, 1000)), sets(ON_INTERFACE, flow(1, 7))),
                                           NEW_PORT, one(sets(DOMAIN, (1, 10)), sets(ON_INTERFACE, flow(2, 7)))]),
    "held flow": ([10, 1000], [one(sets(DOMAIN, (1, 10))), one(PLAIN.data(flow(1)), sequence=1),
                               one(DOMAIN.data((1, 1000)), sequence=2), one(sets(PLAIN, flow(2)), sequence=3)]),
    "held from before any rate": ([10], [one(PLAIN.data(flow(1))),
                                         one(sets(DOMAIN, (1, 10)), PLAIN.ipfix(), sequence=1)]),
    "other process": ([1], [one(sets(SYSTEM, (1, 1000))), NEW_PORT, one(sets(OF_PROCESS, flow(1, 2)), domain=5)]),
    "same process": ([1000], [one(sets(SYSTEM, (1, 1000))), NEW_PORT, one(sets(OF_PROCESS, flow(1, 1)), domain=5)]),
    "v9 reboot": ([10], [v9(sets9(INTERFACES9, (7, 1000)), **OLD),
                         v9(sets9(SYSTEM9, (0, 10)), sets9(ON_INTERFACE, flow(1, 7)), **FRESH)]),
    "v9 reboot without new options": ([1000, 1], [v9(sets9(SYSTEM9, (0, 1000)), sets9(PLAIN, flow(1)), **OLD),
                                                  v9(sets9(PLAIN, flow(2)), **FRESH)]),
    "v9 reboot to another port": ([1000, 1], [v9(sets9(SYSTEM9, (0, 1000)), sets9(PLAIN, flow(1)), **OLD),
                                              NEW_PORT, v9(sets9(PLAIN, flow(2)), **FRESH)]),
    "v9 line card reboots alone": ([1, 1000], [v9(sets9(SYSTEM9, (0, 1000)), **OLD),
                                               v9(sets9(PLAIN, flow(1)), domain=7, **FRESH),
                                               v9(sets9(PLAIN, flow(2)), domain=8, uptime=9_003_000, time=NOW + 3)]),
    "IPFIX reboot": ([1000, 10], [one(sets(INTERFACES, (7, 1000)), sets(ON_INTERFACE, flow(1, 7)), sequence=900),
                                  one(sets(DOMAIN, (1, 10)), sets(ON_INTERFACE, flow(2, 7)))]),
    "templates counted apart": ([1000, 1000], [one(sets(DOMAIN, (1, 1000)), sets(PLAIN, flow(1)), sequence=900),
                                               one(PLAIN.ipfix()), one(PLAIN.data(flow(2)), sequence=902)]),
    "v5 stops sampling": ([50, 1], [v5((100, 0, 0), sampling=0x4032), NEW_PORT, v5((100, 0, 0))]),
}
STEPS = {"none": [], "summed": SUMMED, "sampled": [{"sample": {"one_in": 1}}], "scaled": [{"scale": True}],
         "keep": [{"keep": ["flowId", "bytes"]}],
         "remove": [{"remove": ["samplingInterval", "selectorId", "samplingPacketSpace"]}]}


@pytest.mark.parametrize("name", CASES)
def test_collector_bills_the_true_rate_after_any_step(rig, name):
    rates, messages = CASES[name]
    collectors = {step: rig.collector("tcp") for step in STEPS}
    weir = rig.configured({
        "listeners": {"in": {"url": f"udp://127.0.0.1:{rig.port}"}},
        "outputs": {step: {"collectors": collector.url} for step, collector in collectors.items()},
        "routes": [{"steps": steps, "to": step} for step, steps in STEPS.items()]})
    exporter = rig.exporter()
    for message in messages:
        exporter = rig.exporter() if message is NEW_PORT else exporter.send(message)
    rig.finish(weir)
    true = [100 * rate for rate in rates]
    expected = {step: [sum(true)] if step == "summed" and name.startswith("v5") else true for step in STEPS}
    if name == "hash range":  # the collector cannot read this statement without weir either
        expected = {step: true for step in ("summed", "sampled", "scaled")}
    assert {step: billed(collectors[step].records) for step in expected} == expected


@pytest.mark.parametrize("name", [name for name, (_, messages) in CASES.items() if NEW_PORT not in messages])
def test_dump_and_try_show_the_rate(rig, name):
    rates, messages = CASES[name]
    printed = run_weir("dump", rig.file("rates.pcap", capture(messages))).stdout
    assert [line["_rate"] for line in map(json.loads, printed.splitlines()) if line["_kind"] == "flow"] == rates
    assert try_steps(rig, [], *messages).values("_rate") == rates
    assert try_steps(rig, [{"scale": True}], *messages).values("_rate") == [1] * len(rates)


def test_tap_shows_the_rate_before_and_after_the_steps(rig):
    live = Live(rig, rig.collector(), route={"steps": [{"set": {"samplingInterval": 7}}]})
    taps = live.tap("--count", 1, "bytes == 100"), live.tap("--output", "out", "--count", 1, "bytes == 100")
    rig.exporter().send(one(sets(DOMAIN, (1, 10)), sets(PLAIN, flow(1))))
    assert [wait_for(lambda: [line["_rate"] for line in tap.printed() if "_rate" in line])
            for tap in taps] == [[10], [7]]


def test_flow_sampling_is_multiplied_wherever_it_is_stated(rig):
    flows = with_field("302/1")
    collector = rig.collector()
    weir = rig.mediate(collector, route={"steps": [{"sample": {"one_in": 10}}]})
    rig.exporter().send(one(sets(FLOW_SAMPLERS, (1, 1, 1, 1, 99)), sets(flows, *[flow(1, 1)] * 10)))
    rig.finish(weir)
    assert [record[34] if 34 in record else record[397] + 1 for record in collector.options] == [1000, 1000]
    assert billed(collector.records) == [100_000]


def test_sequence_is_multiplied_once_by_a_sample_step(rig):
    second = rig.annex()
    collector = second.collector("tcp")
    core = second.mediate(collector, "tcp", route={"steps": SUMMED})
    edge = rig.mediate(f"tcp://127.0.0.1:{second.port}", route={"steps": [{"sample": {"one_in": 3}}]})
    rig.exporter().send(*CASES["two selectors and a filter"][1])
    edge.stop()
    second.finish(core)
    assert collector.values(1) == [100 * 500 * 3]


def test_each_sampler_is_described_once_in_another_domain(rig):
    samplers, flows = Template(300, "48/1 49/1 50/4", scope="1/4"), with_field("48/1")
    collector = rig.collector("tcp")
    weir = rig.mediate(collector)
    rig.exporter().send(v9(sets9(samplers, (0, 1, 2, 100), (0, 9, 2, 100))),
                        *[v9(sets9(flows, *[flow(1, 1), flow(2, 9)] * 25), domain=256, sequence=n) for n in range(4)])
    rig.finish(weir)
    domain = collector.flows[0].domain
    assert [record[48] for record in collector.options if record.domain == domain and 48 in record] == [1, 9]
    assert billed(collector.records) == [10_000] * 200


def test_two_connections_of_one_address_keep_their_own_rates(rig):
    collector = rig.collector("tcp")
    weir = rig.mediate(collector, "tcp")
    exporters = [
        rig.exporter().send(one(*parts, PLAIN.ipfix()))
        for parts in ([sets(DOMAIN, (1, 10))],
                      [sets(SYSTEM, (1, 1000))],
                      [])]
    for n in range(9):
        exporters[n % 3].send(one(PLAIN.data(flow(n))))
        collector.wait(n + 1)
    rig.finish(weir)
    assert billed(collector.records) == [1000, 100_000, 100] * 3


def test_refresh_never_puts_an_older_rate_after_a_newer_one(rig):
    nfcapd, flows = Nfcapd(rig), Template(256, "8/4 12/4 1/4 2/4 10/4")
    live = Live(
        rig, nfcapd.url, route={"steps": [{"sample": {"one_in": 1}}]},
        output={"template_refresh": {"messages": 5}})
    exporter = rig.exporter().send(one(sets(INTERFACES, (1, 10), (2, 1000))))
    live.until(lambda status: status["outputs"][0]["sent"]["options"] == 2)
    exporter.send(one(sets(flows, *[("10.0.0.1", "10.0.0.2", 100, 1, 1)] * 1000), sequence=2))
    live.weir.stop()
    assert nfcapd.flows("%byt") == [("1000",)] * 1000


@pytest.mark.parametrize("used", [False, True])
def test_rate_expires_unless_it_is_refreshed_or_used(rig, used):
    collector = rig.collector("tcp")
    live = Live(rig, collector, listener={"template_lifetime": "1s"}, route={"steps": [{"scale": True}]})
    rig.exporter().send(one(sets(SYSTEM, (1, 1000))))
    other = rig.exporter()
    live.until(lambda status: status["listeners"][0]["received"]["options"])
    while "expired" not in live.weir.log:
        other.send(one(sets(PLAIN, flow(1)) if used else PLAIN.ipfix(), domain=5))
        live.run_for(50)
    other.send(one(sets(PLAIN, flow(2)), domain=5))
    rig.finish(live.weir)
    assert (collector.flows[-1][148], collector.flows[-1][1]) == (2, 100_000 if used else 100)


def restart(live):
    live.weir.stop()
    live.start()


@pytest.mark.parametrize("steps", [[], SUMMED], ids=["none", "summed"])
def test_restart_keeps_the_rate_of_another_domain(rig, steps):
    collector = rig.collector("tcp")
    live = Live(rig, collector, route={"steps": steps}, state_dir="state")
    exporter = rig.exporter().send(v9(sets9(SYSTEM9, (0, 1000))), v9(sets9(PLAIN, flow(1)), domain=256))
    for count in 2, 3:
        restart(live)
        exporter.send(v9(PLAIN.data(flow(count)), domain=256, sequence=count - 1))
    rig.finish(live.weir)
    assert [billed(session.records) for session in collector.sessions] == [[100_000]] * 3


def test_restart_does_not_bring_back_a_rate_from_before_a_reboot(rig):
    collector = rig.collector()
    live = Live(rig, collector, state_dir="state")
    exporter = rig.exporter().send(*CASES["IPFIX reboot"][1])
    restart(live)
    exporter.send(one(ON_INTERFACE.data(flow(3, 7)), sequence=2))
    rig.finish(live.weir)
    assert billed(collector.records) == [100_000, 1000, 1000]


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_restart_takes_back_the_rate_that_weir_has_stated(rig, scheme):
    nfcapd, flows = Nfcapd(rig), Template(256, "8/4 12/4 1/4 2/4")
    live = Live(rig, nfcapd.url, scheme, route={"steps": [{"set": {"samplingInterval": 50}}]}, state_dir="state")
    for address in "10.0.0.1", "10.0.0.2":
        rig.exporter().send(one(sets(flows, (address, "10.0.0.9", 100, 1))))
        live.wait_sent(1)
        live.route["steps"] = []
        restart(live)
    assert nfcapd.flows("%sa %byt") == [("10.0.0.1", "5000"), ("10.0.0.2", "100")]


def test_standby_gets_a_rate_whose_first_session_has_ended(rig):
    first, standby = rig.collector("tcp"), rig.collector("tcp")
    live = Live(rig, [first, standby], listener={"template_lifetime": "1s"})
    rig.exporter().send(one(sets(DOMAIN, (1, 1000)), sets(PLAIN, flow(1))))
    later = rig.exporter()
    while live.weir.log.count("expired") < 1:
        later.send(one(sets(PLAIN, flow(2))))
        live.run_for(50)
    first.stop()
    live.weir.wait_log("-> down")
    later.send(one(sets(PLAIN, flow(3))))
    wait_for(lambda: 3 in standby.values(148))
    assert set(billed(standby.records)) == {100_000}


def test_boot_time_from_before_a_reboot_dates_no_flow(rig):
    boot, flows, days = Template(300, "160/8", scope="149/4"), with_field("22/4 21/4"), 86_400_000
    trial = try_steps(rig, [], one(sets(boot, (1, NOW * 1000 - 10 * days)), sequence=500),
                      one(boot.ipfix(), sets(flows, flow(1, 58_000, 59_000))),
                      one(boot.data((1, NOW * 1000 - 60_000)), flows.data(flow(2, 58_000, 59_000)), sequence=1))
    assert trial.values("flowStartMilliseconds") == [None, NOW * 1000 - 2000]


def test_scale_multiplies_every_counter_in_64_bits(rig):
    template = Template(256, "309/1 310/4 1/4 2/1 29305:1/2 7/2")
    trial = try_steps(rig, [{"sample": {"one_in": 1}}, {"scale": True}],
                      ipfix(sets(template, (1, 4000, 2**32 - 1, 255, 3, 80), (2, 3, 101, 1, 0, 80))))
    assert [list(line.values())[-6:] for line in trial.flows] == [[1, 1, (2**32 - 1) * 4000, 255 * 4000, 12000, 80],
                                                                  [1, 1, 152, 2, 0, 80]]


@pytest.mark.parametrize("steps, octets, rate", [
    ([{"sample": {"one_in": 5}}, {"scale": True}], 5000, 1), ([{"scale": True}, {"sample": {"one_in": 5}}], 1000, 5),
    ([{"set": {"samplingInterval": 7}}, {"scale": True}], 700, 1), ([{"scale": True}, {"scale": True}], 1000, 1),
    ([{"scale": True}, *SUMMED], 1000, 1), ([*SUMMED, {"scale": True}], 1000, 1), ([{"scale": False}], 100, 10)])
def test_scale_among_other_steps(rig, steps, octets, rate):
    trial = try_steps(rig, steps, one(sets(DOMAIN, (1, 10)), sets(PLAIN, flow(1))))
    assert (trial.values("octetDeltaCount"), trial.values("_rate")) == ([octets], [rate])
