"""The profile goflow2 against the real program. `./run test go` builds it, and names it in WEIR_GOFLOW2."""
import os
import time

import pytest

from corpus import CASES
from figures import Goflow2Figures, start
from matrix import compare, first_counter
from wire import Template, ipfix

pytestmark = pytest.mark.skipif("WEIR_GOFLOW2" not in os.environ, reason="./run test go runs this")

GOFLOW2 = {
    "totals": {
        "it does not read totals or a firewall's counters": "cisco-asa-v9 cisco-asa-2-v9 yaf-ipfix yaf-2-ipfix",
        "it reads no rate from samplingPopulation": "cisco-asr9k-sampling-ipfix",
        "it lets a post counter of 0 overwrite the delta counter": "fortigate-521-v9 logstash-zero-length-v9",
        "it drops a whole message for one set without a template": "citrix-netscaler-ipfix ipt-netflow-v9",
        "it drops a whole message for the zeros after its last set": "paloalto-81-v9",
        "it loses flows that come before their template": "nprobe-4-v9"},
    "counters": lambda flow: first_counter(flow) or (flow[23] if 23 in flow else 0)}


@pytest.mark.skipif(not CASES, reason="WEIR_CORPUS is not set")
@pytest.mark.own_network
def test_goflow2_gets_the_same_totals_through_weir(rig):
    compare(rig, {Goflow2Figures: GOFLOW2})


@pytest.mark.parametrize("format", ["ipfix", "netflow9"])
def test_goflow2_gets_the_rate_and_the_times_of_each_flow(rig, format):
    goflow2, = start(rig, Goflow2Figures)
    weir = rig.mediate(goflow2.url, output={"profile": "goflow2", "format": format})
    rates, flows = Template(257, "48/1 50/4", scope="149/4"), Template(256, "8/4 12/4 85/4 48/1 158/4 159/4")
    now = int(time.time())
    rig.exporter().send(ipfix(rates.ipfix(), flows.ipfix(), rates.data((0, 1, 10), (0, 2, 1000)), flows.data(
        *((f"10.0.0.{n}", "192.0.2.1", 100, n % 3, 50_000_000, 10_000_000) for n in range(1, 7))), time=now))
    weir.stop()
    assert sorted((each.source, each.bytes, each.start, each.end) for each in goflow2.figures(
        lambda figures: len(figures) >= 6)) == [
        (f"10.0.0.{n}", [100, 1000, 100_000][n % 3], (now - 50) * 1000, (now - 10) * 1000) for n in range(1, 7)]
