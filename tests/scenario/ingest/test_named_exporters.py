"""The sampling rates and clocks that the operator gives under `exporters`, as a collector works them out."""
import struct
import time

import pytest

from live import Live
from trial import try_steps
from wire import NOW, Template, ipfix, v5, v9

FLOW, RATED, SAMPLED = Template(256, "1/4"), Template(257, "1/4 34/4"), Template(258, "1/4 48/4")
SPACED, SELECTED = Template(259, "1/4 305/4 306/4"), Template(260, "1/4 302/4")
RATE, SAMPLER = Template(300, "34/4", scope="149/4"), Template(301, "48/4 50/4", scope="149/4")
SELECTOR, SYSTEM = Template(302, "305/4 306/4", scope="302/4"), Template(303, "34/4", scope="1/4")
HOURS_8, NTP_1970 = 8 * 3600, 2208988800


def both(template, *rows):
    return template.ipfix() + template.data(*rows)


def stated_rate(record):
    if 305 in record and record[305]:
        return (record[305] + record[306]) // record[305]
    return next((record[element] for element in (34, 50) if element in record and record[element]), None)


def billed(collector):
    """Returns the bytes times the rate of each flow, by exporter. The rate is the flow's own, or else that of its
    sampler or its domain in the options before it."""
    rates, bills = {}, {}
    for record in collector.records:
        sampler = next((record[element] for element in (48, 302) if element in record), None)
        if not record.scope_count:
            rate = stated_rate(record) or rates.get((record.domain, sampler)) or rates.get((record.domain, None), 1)
            bills.setdefault(record.ip(130), []).append(record[1] * rate)
        elif stated_rate(record):
            rates[record.domain, sampler] = stated_rate(record)
    return bills


# Each case has a message with two flows of 100 bytes, and the rates that it states for them.
CASES = [
    (ipfix(both(FLOW, (100,), (100,))), [None, None]),
    (ipfix(both(RATED, (100, 10), (100, 10))), [10, 10]),
    (ipfix(both(RATED, (100, 0), (100, 10))), [None, 10]),
    (ipfix(both(SPACED, (100, 2, 18), (100, 2, 18))), [10, 10]),
    (ipfix(both(RATE, (0, 10)), both(FLOW, (100,), (100,))), [10, 10]),
    (ipfix(both(RATE, (0, 0)), both(FLOW, (100,), (100,))), [None, None]),
    (ipfix(both(RATE, (0, 1)), both(FLOW, (100,), (100,))), [1, 1]),
    (ipfix(both(SAMPLER, (0, 1, 10), (0, 2, 20)), both(SAMPLED, (100, 1), (100, 2))), [10, 20]),
    (ipfix(both(SAMPLER, (0, 1, 10), (0, 2, 20)), both(SAMPLED, (100, 1), (100, 3))), [10, None]),
    (ipfix(both(SELECTOR, (5, 1, 9)), both(SELECTED, (100, 5), (100, 5))), [10, 10]),
    (v9(FLOW.v9(), FLOW.data((100,), (100,))), [None, None]),
    (v9(SYSTEM.v9(), SYSTEM.data((0, 10)), FLOW.v9(), FLOW.data((100,), (100,))), [10, 10]),
    (v5((100, 1, 2), (100, 1, 2)), [None, None]),
    (v5((100, 1, 2), (100, 1, 2), sampling=0x4000 | 10), [10, 10])]
STEPS = {"plain": [], "kept": [{"keep": "bytes"}], "scaled": [{"scale": True}], "whole": [{"sample": {"one_in": 1}}],
         "halved": [{"sample": {"one_in": 2}}], "summed": [{"aggregate": {"by": ["exporter"]}}],
         "scaled and summed": [{"scale": True}, {"aggregate": {"by": ["exporter"]}}]}


def test_default_and_override_give_the_bill_through_every_step(rig):
    collectors = {name: rig.collector("tcp") for name in STEPS}
    live = Live(rig, [], workers=2, exporters={
        "default": {"address": "127.0.1.0/24", "sampling": {"default": 500}},
        "override": {"address": "127.0.2.0/24", "sampling": {"override": 7}},
        "unsampled": {"address": "127.0.3.0/24", "sampling": {"override": 1}}},
        outputs={name: {"collectors": each.url, "stamp_exporter": True} for name, each in collectors.items()},
        routes=[{"steps": steps, "to": name} if steps else {"to": name} for name, steps in STEPS.items()])
    expected = {}
    for n, (message, stated) in enumerate(CASES, 1):
        for net, rates in enumerate([[rate or 500 for rate in stated], [7, 7], [1, 1], [r or 1 for r in stated]], 1):
            rig.exporter(f"127.0.{net}.{n}").send(message)
            expected[f"127.0.{net}.{n}"] = [100 * rate for rate in rates]
    status = live.wait_received(2 * len(expected))
    unknown = sum(stated.count(None) for _, stated in CASES)
    assert status["listeners"][0]["flows_without_rate"] == live.metrics()("weir_flows_without_rate_total") == unknown
    rig.finish(live.weir)
    bills = {name: billed(each) for name, each in collectors.items()}
    halved = bills.pop("halved")
    assert len(halved) > len(expected) / 2
    assert {each: got for each, got in halved.items() if not {bill / 2 for bill in got} <= set(expected[each])} == {}
    for name, got in bills.items():
        assert {each: sum(got[each]) for each in got} == {each: sum(expected[each]) for each in expected}, name


@pytest.mark.parametrize("options, stated", [(b"", None), (both(RATE, (0, 10)), 10), (both(SAMPLER, (0, 1, 10)), 10)],
                         ids=["none", "domain", "sampler"])
def test_each_reload_and_restart_takes_the_new_setting(rig, options, stated):
    collector = rig.collector("udp")
    live = Live(rig, collector, output={"stamp_exporter": True}, state_dir="state")
    exporter, expected = rig.exporter().send(ipfix(options, both(SAMPLED, (1, 1)))), [stated or 1]
    for restart in False, True:
        for sampling in {"override": 7}, {"default": 500}, {"override": 9}, None:
            collector.wait(len(expected))
            live.config["exporters"] = {"edge": {"address": "127.0.0.1", "sampling": sampling}} if sampling else {}
            if restart:
                live.weir.stop()
                live.start()
            else:
                live.reload()
            exporter.send(ipfix(SAMPLED.data((1, 1)), sequence=len(expected) + bool(options)))
            expected.append((sampling or {}).get("override") or stated or (sampling or {}).get("default", 1))
    collector.wait(len(expected))
    assert billed(collector) == {"127.0.0.1": expected}


def test_only_a_trusted_origin_gets_its_entry(rig):
    origin, collector = Template(310, "403/4 405/4", scope="149/4"), rig.collector("tcp")
    live = Live(rig, collector, output={"stamp_exporter": True}, exporters={
        "mediator": {"address": "127.0.0.1"}, "router": {"address": "192.0.2.7", "sampling": {"default": 500}}})
    exporter = rig.exporter().send(ipfix(both(origin, (3, "192.0.2.7", 8)), both(FLOW, (1,)), domain=3))
    domain = live.wait_received(1)["exporters"][0]["contexts"][0]
    assert (domain["label"], domain["original_exporter"]) == ("mediator", {"address": "192.0.2.7", "domain": 8})
    live.listener["trust_origin"] = True
    live.reload()
    exporter.send(ipfix(FLOW.data((1,), (1,)), domain=3, sequence=2))
    status = live.wait_received(3)
    assert (status["exporters"][0]["label"], status["exporters"][0]["contexts"][0]["label"]) == ("mediator", "router")
    assert {each["label"]: each["flows"] for each in status["named_exporters"]} == {"mediator": 1, "router": 2}
    collector.wait(3)
    assert billed(collector) == {"192.0.2.7": [1, 500, 500]}


def ntp(seconds):
    return (seconds + NTP_1970) % 2**32 << 32


def seconds_of(flow, element):
    return (flow[element] if element in (150, 322) else flow[element] / 1000 if element in (152, 323) else
            ((flow[element] >> 32) - NTP_1970) % 2**32)


def dated_messages(clock):
    """Returns messages for a router whose clock shows `clock`. Each has one flow that began 50 s before, and comes with
    the elements in which a collector gets that time."""
    start, booted = clock - 50, (clock - 100) * 1000
    every = Template(256, "150/4 322/4 152/8 323/8 154/8 156/8 153/8")
    uptime, boot = Template(256, "22/4"), Template(300, "160/8", scope="149/4")
    absolute = Template(256, "152/8")
    return [(ipfix(both(every, (start, start, start * 1000, start * 1000, ntp(start), ntp(start), 0)), time=clock),
             (150, 322, 152, 323, 154, 156)),
            (ipfix(both(Template(256, "158/4"), (50 * 10**6,)), time=clock), (154,)),
            (ipfix(both(Template(256, "22/4 160/8"), (50_000, booted)), time=clock), (152,)),
            (ipfix(both(boot, (0, booted)), both(uptime, (50_000,)), time=clock), (152,)),
            (v9(uptime.v9(), uptime.data((50_000,)), time=clock), (152,)),
            (v9(absolute.v9(), absolute.data((start * 1000,)), time=clock), (152,)),
            (v5((100, 50_000, 60_000), time=clock), (152,))]


def test_a_clock_that_is_hours_off_is_shown_and_can_be_corrected(rig):
    collector = rig.collector("tcp")
    live = Live(rig, collector, output={"stamp_exporter": True}, exporters={
        "ahead": {"address": "127.0.1.0/24", "clock": "receive"}, "left": {"address": "127.0.3.0/24"},
        "unset": {"address": "127.0.2.0/24", "clock": "receive"}})
    now, sent = int(time.time()), {}
    for net, clock in (1, now + HOURS_8), (2, 1000), (3, now + HOURS_8), (4, now + HOURS_8):
        for n, (message, elements) in enumerate(dated_messages(clock), 1):
            rig.exporter(f"127.0.{net}.{n}").send(message)
            sent[f"127.0.{net}.{n}"] = elements, (now if net < 3 else clock) - 50
    flows, status = collector.wait(len(sent)), live.status()
    slack = time.time() - now + 1
    for flow in flows:
        elements, start = sent[flow.ip(130)]
        times = [seconds_of(flow, each if each in flow else 152) for each in elements]
        assert times == pytest.approx([start] * len(times), abs=slack), flow.ip(130)
        assert 150 not in flow or flow[153] == 0
    boots = sorted(record[160] / 1000 for record in collector.options if 160 in record)
    assert boots == pytest.approx([now - 100] * 2 + [now + HOURS_8 - 100] * 2, abs=slack)

    metric, skews = live.metrics(), {"ahead": HOURS_8, "left": HOURS_8, "unset": 1000 - now}
    assert {name: metric("weir_exporter_clock_skew_seconds", exporter=name) for name in skews} == pytest.approx(
        skews, abs=slack)
    assert status["exporters"][-1]["clock_skew"] == pytest.approx(HOURS_8, abs=slack)
    assert [(each["level"], each["subject"]) for each in status["problems"]] == [("warn", "exporter left")]
    assert "ahead; correct it" in status["problems"][0]["text"]
    warned = [line for line in live.weir.log.splitlines() if "clock skew" in line]
    assert warned and not any("127.0.1." in line or "127.0.2." in line for line in warned)


def corrected(rig, *messages):
    return try_steps(rig, [], *messages, exporters={"edge": {"address": "192.0.2.1", "clock": "receive"}})


def test_a_held_set_keeps_the_skew_of_its_arrival(rig):
    dated = Template(256, "152/8")
    trial = corrected(rig, ipfix(dated.data(((NOW + HOURS_8 - 50) * 1000,)), time=NOW + HOURS_8),
                      ipfix(both(dated, ((NOW - 50) * 1000,)), sequence=1))
    assert trial.lines == try_steps(rig, [], ipfix(both(dated, *[((NOW - 50) * 1000,)] * 2)),
                                    exporters={"edge": {"address": "192.0.2.1"}}).lines


def test_times_in_lists_move_too_and_none_falls_before_1970(rig):
    inner, outer = Template(400, "150/4"), Template(256, "291/v 292/v 152/8")

    def message(clock, early):
        return ipfix(inner.ipfix(), both(outer, (struct.pack(">BHHI", 3, 151, 4, clock - 1),
                                                 struct.pack(">BHI", 3, 400, clock - 2), early)), time=clock)
    assert corrected(rig, message(NOW + HOURS_8, 1000)).flows == corrected(rig, message(NOW, 0)).flows != []


def test_a_right_clock_moves_no_time(rig):
    """The capture has a packet each millisecond, so the message arrives 950 ms into the second of its header."""
    late = [b"not a flow"] * 950 + [ipfix(both(Template(256, "152/8"), (NOW * 1000,)))]
    assert corrected(rig, *late).values("flowStartMilliseconds") == try_steps(rig, [], *late).values(
        "flowStartMilliseconds") != []
