"""`weir tap`."""
import re
import signal

import pytest

from live import Live
from numbered import NUMBERS, PADDED, numbered
from rig import wait_for
from wire import Template, ipfix

PAIR, RATE = Template(256, "1/4 8/4"), Template(257, "34/4", scope="144/4")


@pytest.mark.parametrize("workers", [1, 3])
def test_records_as_received_and_as_sent(rig, workers):
    collectors = [rig.collector(), rig.collector()]
    live = Live(rig, collectors, output={"mode": "mirror"}, workers=workers, route={
        "match": "bytes > 1", "steps": {"anonymize": {"fields": "src_ip", "method": "truncate"}}})
    everything, chosen = live.tap("exporter in 127.0.1.0/24"), live.tap("bytes == 1", "--count", 3)
    sent = live.tap("--output", "out", "has(bytes)")
    for n in range(1, 9):
        rig.exporter(f"127.0.1.{n}").send(ipfix(PAIR.ipfix(), RATE.ipfix(), RATE.data((0, 5)),
                                                PAIR.data((1, "10.0.0.7"), (2, "10.0.0.7"))))
    rig.finish(live.weir)
    assert [tap.process.wait(30) for tap in (everything, chosen, sent)] == [0] * 3
    assert sorted(line["_kind"] for line in everything.printed()) == ["flow"] * 16 + ["options"] * 8
    assert [(line["octetDeltaCount"], line["sourceIPv4Address"]) for line in chosen.printed()] == [(1, "10.0.0.7")] * 3
    assert sorted((line["_domain"], line["sourceIPv4Address"], line["_route"]) for line in sent.printed()) == sorted(
        (flow.domain, "10.0.0.0", "all") for flow in collectors[0].flows)
    assert "has stopped" in sent.log


def test_tap_that_reads_nothing_loses_its_own_lines_and_is_told_how_many(rig):
    collector, count = rig.collector("tcp"), 60000
    live = Live(rig, collector, "tcp")
    tap = live.tap()
    tap.process.send_signal(signal.SIGSTOP)
    rig.exporter().send(*numbered(0, count, PADDED))
    assert [flow[1] for flow in collector.wait(count)] == list(range(count))
    tap.process.send_signal(signal.SIGCONT)

    def left_out():
        return sum(map(int, re.findall(r"left out (\d+)", tap.log)))
    wait_for(lambda: left_out() and left_out() + tap.out_path.read_text().count("\n") == count)


def test_tap_goes_on_through_a_reload(rig):
    live = Live(rig, rig.collector())
    tap, exporter = live.tap("--output", "out", "--count", 2), rig.exporter().send(*numbered(0, 1))
    live.wait_received(1)
    live.route["steps"] = {"set": {"vlan": 5}}
    live.reload()
    exporter.send(ipfix(NUMBERS.data((1,))))
    assert tap.process.wait(30) == 0 and [line.get("vlanId") for line in tap.printed()] == [None, 5]


def test_mistakes_and_too_many(rig):
    live = Live(rig, rig.collector())
    assert "column 14" in (error := live.command("tap", "bytes > 1 or dst_prot == 1", status=2).stderr)
    assert "'dst_port'?" in error and "'out'?" in live.command("tap", "--output", "otu", status=2).stderr
    taps = [live.tap() for _ in range(8)]
    assert "too many" in live.command("tap", status=1).stderr
    taps[0].end()
    live.tap()
