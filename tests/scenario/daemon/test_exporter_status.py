"""What the status, the metrics, the alerts, taps and topics say about exporters' labels, rates and silence."""
import json
import re
import subprocess
import time

import pytest

from browser import CHROMIUM, DRIVER, Browser
from kafka import Cluster
from live import Live
from rig import ROOT, free_port, wait_for
from wire import Template, ipfix

FLOW, RATE = Template(256, "1/4"), Template(300, "34/4", scope="149/4")
MARKUP = '<img src=x>"\\'


def flows(*octets, options=b"", ahead=0, **header):
    return ipfix(options, FLOW.ipfix(), FLOW.data(*((each,) for each in octets)), time=int(time.time()) + ahead,
                 **header)


def counts(live, label):
    metric = live.metrics()
    return [metric(f"weir_exporter_{name}_total", exporter=label) for name in ("records", "unrouted", "lost_upstream")]


def test_counts_cover_listeners_and_workers_and_follow_the_name(rig):
    port = free_port()
    live = Live(rig, rig.collector(), route={"match": "bytes > 1"}, workers=2,
                exporters={"edge": {"address": "127.0.1.0/24"}, "spare": {"address": "127.0.2.1"}})
    live.config["listeners"]["stream"] = {"url": f"tcp://127.0.0.1:{port}"}
    live.reload()
    routers = [rig.exporter(f"127.0.1.{n}").send(flows(1, 2)) for n in range(1, 9)]
    rig.exporter("127.0.1.9", scheme="tcp", port=port).send(flows(2), flows(2, sequence=6)).close()
    rig.exporter("127.0.9.9").send(flows(1))
    wait_for(lambda: counts(live, "edge") == [18, 8, 5], "the counts")
    metric = live.metrics()
    assert metric("weir_exporter_last_seen_timestamp_seconds", exporter="edge") == pytest.approx(time.time(), abs=30)
    assert metric("weir_exporter_last_seen_timestamp_seconds", exporter="spare") == 0

    del live.config["listeners"]["stream"]
    live.config["exporters"] = {"added": {"address": "127.0.1.1"}, "edge": {"address": "127.0.1.0/25"}}
    live.reload()
    for router in routers:
        router.send(flows(2, sequence=2))
    wait_for(lambda: counts(live, "edge") == [25, 8, 5] and counts(live, "added") == [1, 0, 0], "the new counts")
    text = live.get("/metrics").text
    assert "spare" not in text and "127.0.9.9" not in text
    result = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")
    rules = (ROOT / "packaging/prometheus/exporter-alerts.yaml").read_text()
    assert [name for name in re.findall(r"weir_\w+", rules) if f"\n{name}{{exporter=" not in text] == []


def test_the_alert_rules_pass_their_tests():
    for arguments in ("check", "rules", "--lint-fatal", "exporter-alerts.yaml"), (
            "test", "rules", "exporter-alerts-test.yaml"):
        subprocess.run(["promtool", *arguments], cwd=ROOT / "packaging/prometheus", check=True, timeout=120)


def test_silence_is_a_problem_until_a_message_comes(rig):
    live = Live(rig, rig.collector(), exporters={"edge": {"address": "127.0.0.1"},
                                                 "lab": {"address": "127.0.0.2", "silent_after": "never"}})
    problem, = live.status()["problems"]
    assert problem["subject"] == "exporter edge" and "since weir started" in problem["text"]
    rig.exporter().send(flows(1))
    assert live.wait_received(1)["problems"] == []
    live.config["exporters"]["edge"]["silent_after"] = "100ms"
    live.reload()
    status = live.until(lambda status: status["problems"])
    assert "its last message came" in status["problems"][0]["text"] and status["ready"]
    assert [each["silent"] for each in status["named_exporters"]] == [True, False]

    live.config["exporters"] = {f"r{n}": {"address": f"10.0.{n // 256}.{n % 256}"} for n in range(2000)}
    live.reload()
    problems = live.status()["problems"]
    assert len(problems) == 51 and problems[-1]["text"] == "further names that are silent: 1950"


def test_an_entry_shows_its_worst_clock_until_that_is_right(rig):
    live = Live(rig, rig.collector(), workers=2, exporters={"edge": {"address": "127.0.1.0/24"}})
    wrong = rig.exporter("127.0.1.1").send(flows(1, ahead=-7200))
    live.wait_received(1)
    for n in range(2, 9):
        rig.exporter(f"127.0.1.{n}").send(flows(1))
    assert re.search(r"127.0.1.1 is 2h 0m behind", live.wait_received(8)["problems"][0]["text"])
    wrong.send(flows(1, sequence=1))
    assert live.wait_received(9)["problems"] == []


@pytest.fixture
def sampled(rig):
    live = Live(rig, rig.collector(), exporters={
        MARKUP: {"address": "127.0.1.1", "sampling": {"default": 500}, "clock": "receive"}})
    rig.exporter("127.0.1.1").send(flows(1, ahead=8 * 3600 + 50))
    rig.exporter("127.0.1.2").send(flows(1, options=RATE.ipfix() + RATE.data((0, 10))), flows(1, domain=1))
    live.wait_received(3)
    return live


def test_the_status_shows_each_rate_and_its_source(sampled):
    status = sampled.status()
    assert [(each["label"], each["sampling_rate"], each["sampling_source"], each["clock_corrected"])
            for exporter in status["exporters"] for each in exporter["contexts"]] == [
        (MARKUP, 500, "default", True), (None, 10, "domain", False), (None, 1, "none", False)]
    documented = (ROOT / "docs/reference/status.md").read_text()
    assert [key for key in re.findall(r'"(\w+)":', json.dumps(status)) if f"`{key}`" not in documented] == []
    text = sampled.command("status").stdout
    assert re.search(r"(?m)^<img.* 127.0.1.1:\d+ +0 +- +500 +default +8h 0m ahead, corrected$", text)
    assert re.search(r"(?m)^- +127.0.1.2:\d+ +0 +- +10 +domain ", text)


@pytest.mark.xdist_group("browser")
@pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="chromium and chromedriver are not on PATH")
def test_the_page_shows_the_label_the_rate_and_the_clock(rig, sampled, tmp_path_factory):
    page = rig.add(Browser(tmp_path_factory.mktemp("browser")))
    page.open(f"http://127.0.0.1:{sampled.http}/#q=%3Cimg")
    page.wait_text("#count", "1 of 2")
    page.wait_text(".exporter", MARKUP)
    page.click(".exporter")
    page.wait_text(".detail", "1 in 500, from sampling.default")
    assert "ahead; weir corrects its times" in page.text(".detail")
    assert page.run("return document.querySelectorAll('img').length") == 0 and not page.errors()


def test_taps_and_topics_have_the_current_label(rig):
    cluster = Cluster(rig)
    live = Live(rig, cluster, output={"format": "json"}, exporters={"old": {"address": "127.0.1.1"}})
    taps = [live.tap("exporter_label == new", *flags) for flags in ((), ("--output", "out"))]
    exporter = rig.exporter("127.0.1.1").send(flows(1))
    live.wait_sent(1)
    live.config["exporters"] = {"new": {"address": "127.0.1.1"}}
    live.reload()
    exporter.send(flows(2, sequence=1))
    for tap in taps:
        assert [(line["_exporter_label"], line["octetDeltaCount"]) for line in wait_for(tap.printed)] == [("new", 2)]
    live.wait_sent(2)
    live.route["steps"] = [{"anonymize": {"fields": "exporter", "method": "truncate"}}]
    live.reload()
    exporter.send(flows(3, sequence=2))
    live.wait_sent(3)
    lines = [json.loads(message.value) for message in cluster.messages()]
    assert {line["octetDeltaCount"]: line.get("_exporter_label") for line in lines if line["_kind"] == "flow"} == {
        1: "old", 2: "new", 3: None}
