"""Flows that a real collector once misread through weir, under that collector's profile."""
import time

import pytest

from figures import FastnetmonFigures, NfacctdFigures, NfcapdFigures, milliseconds_of_date, start
from live import Live
from peers import Nfcapd
from wire import NOW, Template, ipfix, v9

FLOW = "8/4 12/4 1/4 2/4"
T = NOW * 1000


def billed(collector, count):
    figures = collector.figures(lambda figures: sum(each.flows for each in figures) >= count)
    return sorted((each.source, each.bytes) for each in figures)


def test_refreshes_do_not_change_the_rate_at_nfcapd(rig):
    nfcapd = Nfcapd(rig)
    live = Live(rig, nfcapd.url, output={"profile": "nfcapd", "template_refresh": {"messages": 5}},
                route={"steps": [{"sample": {"one_in": 1}}]})
    rates, flows = Template(257, "34/4", scope="10/4"), Template(256, FLOW + " 10/4")
    exporter = rig.exporter().send(ipfix(rates.ipfix(), flows.ipfix(), rates.data((1, 10), (2, 1000))))
    live.until(lambda status: status["listeners"][0]["received"]["options"] == 2)
    exporter.send(ipfix(flows.data(*[("10.0.0.1", "10.0.0.2", 100, 1, 1)] * 1000), sequence=2))
    live.weir.stop()
    assert nfcapd.flows("%byt") == [("1000",)] * 1000


def test_nfcapd_gets_the_sum_of_delta_and_total_counters(rig):
    nfcapd = Nfcapd(rig)
    weir = rig.mediate(nfcapd.url, output={"profile": "nfcapd"}, route={"steps": [{"aggregate": {"by": ["src_ip"]}}]})
    for template, octets in (Template(256, "8/4 1/4"), 100), (Template(256, "8/4 85/4"), 900):
        rig.exporter().send(ipfix(template.ipfix(), template.data(("10.0.0.1", octets))))
    weir.stop()
    assert sum(int(octets) for octets, in nfcapd.flows("%byt")) == 1000


@pytest.mark.parametrize("event, address", [(233, 225), (40005, 40001)])
@pytest.mark.parametrize("format", [{}, {"format": "netflow9"}, {"format": "ipfix"}], ids=str)
def test_nfcapd_gets_the_counters_and_events_of_a_cisco_asa(rig, event, address, format):
    nfcapd = Nfcapd(rig)
    weir = rig.mediate(nfcapd.url, output={"profile": "nfcapd", **format})
    events = Template(256, f"148/4 8/4 12/4 {event}/1 323/8 231/4 232/4 298/4 299/4 {address}/4")
    plain, teardown = Template(257, FLOW), (1, "10.0.0.1", "10.0.0.2", 2, T - 5000, 81, 763, 3, 4, "192.0.2.9")
    rig.exporter().send(v9(events.v9(), plain.v9(), events.data(teardown), plain.data(("10.0.0.3", "10.0.0.2", 7, 1)),
                           events.data(teardown)))
    weir.stop()
    *got, other = nfcapd.flows("%sa %ibyt %obyt %ipkt %opkt %xsa %evt %ts")
    assert [flow[:6] for flow in got] == [("10.0.0.1", "81", "763", "3", "4", "192.0.2.9")] * 2
    assert other[:2] == ("10.0.0.3", "7") and milliseconds_of_date(got[0][7]) == T - 5000
    assert (got[0][6] in ("2", "DELETE")) == (format != {"format": "ipfix"})
    assert "Sequence Errors: 0" in nfcapd.daemon.log


@pytest.mark.parametrize("format", ["ipfix", "netflow9"])
def test_each_collector_gets_the_rate_of_each_flow(rig, format):
    """Two routers share weir's address. One has a table of samplers, and the other has no rate."""
    collectors = start(rig, NfcapdFigures, NfacctdFigures, FastnetmonFigures)
    weir = rig.configured({
        "listeners": {"in": {"url": f"udp://127.0.0.1:{rig.port}"}},
        "outputs": {each.profile: {"collectors": each.url, "profile": each.profile, "format": format}
                    for each in collectors},
        "routes": [{"to": [each.profile for each in collectors]}]})
    samplers, flows = Template(257, "48/2 50/4 49/2", scope="1/4"), Template(256, FLOW + " 48/4")
    sampled = rig.exporter("127.0.0.2").send(v9(samplers.v9(), flows.v9(),
                                                samplers.data((0, 1, 5000, 2), (0, 2, 10, 2))))
    totals = Template(256, "8/4 12/4 85/2 86/2")
    unsampled = rig.exporter("127.0.0.3").send(ipfix(totals.ipfix()))
    for n in range(1, 4):
        sampled.send(v9(flows.data(*((f"10.0.{sampler}.{n}", "192.0.2.1", 100, 1, sampler) for sampler in (1, 2))),
                        sequence=n))
        unsampled.send(ipfix(totals.data((f"10.0.3.{n}", "192.0.2.1", 100, 1)), sequence=n - 1))
    weir.stop()
    for collector in collectors:
        assert billed(collector, 9) == [(f"10.0.{sampler}.{n}", 100 * rate)
                                        for sampler, rate in ((1, 5000), (2, 10), (3, 1)) for n in range(1, 4)]


def test_collectors_get_delta_times_and_the_time_of_an_event(rig):
    collectors = start(rig, NfcapdFigures, NfacctdFigures)
    weir = rig.configured({
        "listeners": {"in": {"url": f"udp://127.0.0.1:{rig.port}"}},
        "outputs": {each.profile: {"collectors": each.url, "profile": each.profile} for each in collectors},
        "routes": [{"to": [each.profile for each in collectors]}]})
    deltas, event = Template(256, FLOW + " 158/4 159/4"), Template(257, FLOW + " 225/4 230/1")
    old = Template(258, FLOW + " 22/4 21/4")
    exporter = rig.exporter().send(ipfix(
        deltas.ipfix(), event.ipfix(), deltas.data(("10.0.0.1", "192.0.2.1", 1, 1, 50_000_000, 10_000_000)),
        event.data(("10.0.0.2", "192.0.2.1", 1, 1, "192.0.2.9", 1))))
    day = 86_400_000
    exporter.send(v9(old.v9(), old.data(("10.0.0.3", "192.0.2.1", 1, 1, -25 * day % 2**32, 5 * day - 1000)),
                     uptime=5 * day))
    weir.stop()
    for collector in collectors:
        assert sorted((each.source, each.start - T, each.end - T) for each in collector.figures(
            lambda figures: len(figures) >= 3)) == [
            ("10.0.0.1", -50_000, -10_000), ("10.0.0.2", 0, 0), ("10.0.0.3", -30 * day, -1000)]


@pytest.mark.parametrize("restart", [False, True], ids=["reload", "restart"])
@pytest.mark.parametrize("later", ["nfcapd", "standard"])
def test_nfcapd_forgets_a_rate_that_the_policy_no_longer_sets(rig, restart, later):
    nfcapd, flows = Nfcapd(rig), Template(256, FLOW)
    live = Live(rig, nfcapd.url, output={"profile": "nfcapd"}, route={"steps": [{"set": {"samplingInterval": 50}}]},
                state_dir="state")
    exporter = rig.exporter().send(ipfix(flows.ipfix(), flows.data(("10.0.0.1", "10.0.0.9", 100, 1)),
                                         time=int(time.time())))
    live.wait_sent(1)
    del live.route["steps"]
    live.output["profile"] = later
    if restart:
        live.weir.stop()
        live.start()
    else:
        live.reload()
    exporter.send(ipfix(flows.ipfix(), flows.data(("10.0.0.2", "10.0.0.9", 100, 1)), sequence=1))
    live.weir.stop()
    assert nfcapd.flows("%sa %byt") == [("10.0.0.1", "5000"), ("10.0.0.2", "100")]
