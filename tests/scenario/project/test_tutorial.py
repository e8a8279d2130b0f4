"""The README and the tutorials: their commands run as printed, and print what the pages say."""
import json
from collections import Counter

import pytest

import example_capture
from pages import Reader, missing_line
from rig import run_weir, wait_for


def records_in(text, kind="flow"):
    """Leaves out the log, and a last line that is not whole yet."""
    records = [json.loads(line) for line in text.split("\n")[:-1] if line.startswith("{")]
    return [record for record in records if record["_kind"] == kind]


def ports_of(flows):
    return Counter(flow["destinationTransportPort"] for flow in flows)


def has_macs(flows):
    return any(name.endswith("MacAddress") for flow in flows for name in flow)


def wait_flows(terminal, count):
    wait_for(lambda: len(records_in(terminal.log)) >= count, f"{count} flows")
    return records_in(terminal.log)


def test_sample_capture_is_what_its_generator_makes():
    assert example_capture.PATH.read_bytes() == example_capture.content()


def test_sample_capture_has_what_the_tutorial_describes():
    printed = run_weir("dump", example_capture.PATH).stdout
    for exporter, field, macs in (("192.0.2.1", "sourceIPv4Address", True), ("192.0.2.2", "sourceIPv4Address", False),
                                  ("192.0.2.3", "sourceIPv6Address", False)):
        flows = [flow for flow in records_in(printed) if flow["_exporter"] == exporter and field in flow]
        assert ports_of(flows) == {443: 4, 80: 2, 53: 4, 22: 2} and has_macs(flows) == macs
    assert [(each["_exporter"], each["samplingInterval"]) for each in records_in(printed, "options")] == [
        ("192.0.2.2", 100)]


@pytest.mark.parametrize("shown, missing", [("a 1\nc   3", None), ("a ...\n...\n... 3", None), ("a 2", "a 2"),
                                            ("a", "a"), ("c 3\na 1", "a 1"), ("a .", "a .")])
def test_shown_output_must_match_whole_lines_in_order(shown, missing):
    assert missing_line(shown, "a 1\nb 2\nc 3\n") == missing


@pytest.mark.own_network
def test_readme(rig):
    reader = Reader(rig, "README.md")
    weir, collector = reader.start("weir run"), reader.start("weir dump")
    reader.run("weir send")
    assert ports_of(wait_flows(collector, 18)) == {443: 12, 80: 6}
    totals = weir.interrupt().log
    assert "received flows 36" in totals and "sent flows 18" in totals and "dropped flows 18" in totals
    assert len(records_in(collector.interrupt().log)) == 18

    reader.save("weir.yaml")
    flows = records_in(reader.run("weir try").log)
    assert ports_of(flows) == {443: 12, 80: 6, 22: 6} and not has_macs(flows)
    reader.finish()


@pytest.mark.own_network
def test_first_mediator(rig):
    reader = Reader(rig, "docs/tutorial/first-mediator.md")
    reader.sees(reader.run("weir dump"))
    reader.save("weir.yaml")
    reader.sees(reader.run("weir check"))
    flows = records_in(reader.sees(reader.run("weir try")).log)
    assert len(flows) == 24 and not has_macs(flows)

    collector, weir = reader.start("weir dump"), reader.start("weir run")
    reader.sees(weir)
    reader.run("weir send")
    reader.sees(collector)
    assert ports_of(wait_flows(collector, 24)) == {443: 12, 80: 6, 22: 6}
    assert any(each.get("samplingInterval") == 100 for each in records_in(collector.log, "options"))

    status = reader.take("sh", "weir status").text
    assert reader.sees(lambda: reader.type(status).wait()).log.count("\n127.0.0.1:") == 3
    assert "<title>" in reader.type("curl -fsS --noproxy '*' http://127.0.0.1:9739/").wait().log

    tap = reader.start("weir tap", until="waiting for records")
    reader.run("weir send")
    assert len(records_in(reader.sees(tap.wait()).log)) == 2
    wait_flows(collector, 48)

    reader.sees(reader.run("weir reload", status=2))
    reader.sees(reader.run("weir reload"))
    reader.run("weir send")
    reader.sees(weir.interrupt())
    flows = records_in(collector.interrupt().log)
    assert ports_of(flows[48:]) == {22: 6} and not has_macs(flows)
    reader.finish()


@pytest.mark.own_network
def test_mutual_tls(rig):
    reader = Reader(rig, "docs/tutorial/mutual-tls.md")
    reader.sees(reader.run("certs issue"))
    reader.save("weir.yaml")
    reader.sees(reader.run("weir check"))
    collector, weir = reader.start("weir dump"), reader.start("weir run")
    reader.sees(weir)

    reader.run("certs/r1.edge.example.net.pem")
    assert ports_of(wait_flows(collector, 36)) == {443: 12, 80: 6, 53: 12, 22: 6}
    assert reader.sees(weir).log.count("(r1.edge.example.net): connected") == 3

    reader.sees(reader.run("certs/pc.office.example.net.pem", status=1))
    reader.sees(weir)

    reader.sees(reader.run("certs revoke"))
    reader.run("certs/r1.edge.example.net.pem", status=1)
    reader.sees(weir)

    reader.sees(reader.run("weir status"))
    reader.sees(weir.interrupt())
    assert len(records_in(collector.interrupt().log)) == 36
    reader.finish()
