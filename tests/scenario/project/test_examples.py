"""The files in policies/, and the examples in the manual."""
import json
import re
import shutil
import subprocess

import pytest

from rig import ROOT, run_weir
from trial import PAN_KEY, Trial, fields
from wire import Template, capture, encode, ipfix

V4, V6 = Template(256, "8/4 12/4 7/2 1/4 56/6 16/4"), Template(257, "27/16 28/16 1/4")
OPTIONS = Template(258, "34/4 83/v", scope="10/4")
MAC = bytes.fromhex("00005e005301")
ROWS = [("203.0.113.1", "10.0.0.1", 1), ("203.0.113.2", "203.0.113.200", 2), ("10.0.0.1", "203.0.113.201", 4),
        ("10.0.0.1", "10.0.0.2", 8)]
FLOWS = ipfix(V4.ipfix(), V6.ipfix(), V4.data(*((a, b, 80, octets, MAC, 64500) for a, b, octets in ROWS)),
              V6.data(("2001:db8:a:1::1", "::2", 16)))
RATE = ipfix(OPTIONS.ipfix(), OPTIONS.data((1, 10, b"customer blue")))


@pytest.fixture
def folder(rig):
    """A copy of policies/, with the certificates and keys that its README says to make. The keys are fixed, because
    now and then a random one maps a network onto itself."""
    folder = shutil.copytree(ROOT / "policies", rig.folder / "policies",
                             ignore=shutil.ignore_patterns("certs", "*.key"))
    subprocess.run([ROOT / "certs-example/certs", "-d", folder / "certs", "issue", "weir.example.net"], check=True)
    for name in "pan.key", "hash.key":
        rig.file(f"policies/{name}", PAN_KEY).chmod(0o600)
    return folder


@pytest.fixture
def example(rig, folder):
    return lambda name, *flags, messages=(RATE, FLOWS): Trial(folder / f"{name}.yaml",
                                                              rig.file("in.pcap", capture(messages)), *flags)


def octets(trial, output):
    return trial.values("octetDeltaCount", output)


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "policies").glob("*.yaml")))
def test_example_is_valid_and_listed(folder, example, name):
    result = run_weir("check", "-c", folder / f"{name}.yaml")
    assert (result.returncode, result.stderr) == (0, "") and f"({name}.yaml)" in (folder / "README.md").read_text()
    assert example(name, "--exporter-name", "r1.red.example.net").flows


def test_tls_termination(example):
    trial = example("tls-termination")
    assert octets(trial, "collector") == [1, 2, 4, 8, 16] and trial.options[0]["samplingInterval"] == 10


@pytest.mark.parametrize("name, outputs", [("r1.red.example.net", {"red"}), ("R2.Blue.example.net", {"blue"}),
                                           ("red.example.net.evil.test", set())])
def test_tenants_by_name(example, name, outputs):
    assert {line["_output"] for line in example("tenants-by-name", "--exporter-name", name).lines} == outputs


def test_tenants_by_prefix(example):
    trial = example("tenants-by-prefix")
    assert [octets(trial, name) for name in ("archive", "red", "blue")] == [[1, 2, 4, 8, 16], [1, 2, 16], [2, 4]]
    assert [(line["samplingInterval"], "interfaceDescription" in line) for line in trial.options] == [
        (10, True), (10, False), (10, False)]


def test_anonymized(example):
    trial = example("anonymized")
    shared = json.dumps([line for line in trial.lines if line["_output"] == "vendor"])
    assert octets(trial, "vendor") == octets(trial, "archive") == [1, 2, 4, 8, 16]
    for secret in '"203.0.113.', '"2001:db8:', '"192.0.2.1"', MAC.hex(":"), "bgpSourceAsNumber", "customer":
        assert secret in trial.text and secret not in shared
    first, second = (encode(address, 4) for address in trial.values("sourceIPv4Address", "vendor")[:2])
    assert first[:3] == second[:3] and first != second


@pytest.mark.parametrize("exporter, options, rate", [("192.0.2.1", [RATE], 1000), ("192.0.2.1", [], 100),
                                                     ("192.0.2.7", [], 100_000)])
def test_sampled(example, exporter, options, rate):
    many = ipfix(V4.ipfix(), V4.data(*(("10.0.0.1", "10.0.0.2", port, 1, MAC, 0) for port in range(2500))))
    trial = example("sampled", "--exporter", exporter, messages=[*options, many])
    assert len(octets(trial, "archive")) == 2500 and 12 < len(octets(trial, "dashboard")) < 40
    assert [line["samplingInterval"] for line in trial.options if line["_output"] == "dashboard"] == [rate]


def test_billing(example):
    assert [(flow["_route"], *list(fields(flow).values())[:3]) for flow in example("billing").flows] == [
        ("sent", "203.0.113.0", 28, 30), ("sent", "2001:db8:a::", 48, 160), ("received", "203.0.113.192", 28, 40)]


def test_whole_configurations_in_the_docs_are_valid(folder):
    blocks = [block for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
              for block in re.findall(r"```yaml\n(.*?)```", page.read_text(), re.S) if "\nroutes:" in block]
    assert blocks
    for block in blocks:
        (folder / "block.yaml").write_text(block)
        result = run_weir("check", "-c", folder / "block.yaml")
        assert (result.returncode, result.stderr) == (0, "")


PAGES = "".join((ROOT / "docs/reference" / name).read_text() for name in ("policy.md", "steps.md"))
WORKED = re.findall(r"```yaml\n(steps:.*?)```\n+```text\n(.*?)```", PAGES, re.S)
LAYOUTS = {"sourceIPv4Address": "8/4", "destinationIPv4Address": "12/4", "sourceIPv6Address": "27/16",
           "destinationTransportPort": "11/2", "octetDeltaCount": "1/8", "octetTotalCount": "85/8", "vlanId": "58/2",
           "userName": "371/v", "samplingInterval": "34/4", "tcpControlBits": "6/2", "9/999": "9:999/v"}


def try_route(rig, text, messages):
    rig.file("pan.key", PAN_KEY)
    rig.file("nets.txt", "10.0.0.0/8")
    config = rig.file("docs.yaml",
                      "listeners: {in: {url: udp://127.0.0.1}}\noutputs: {out: {collectors: udp://192.0.2.9}}\n"
                      "routes:\n  to: out\n" + re.sub("(?m)^", "  ", text))
    return Trial(config, rig.file("in.pcap", capture(messages)))


def test_every_step_has_a_worked_example():
    assert len(WORKED) == PAGES.count("```yaml\nsteps:") and set(re.findall(r"- (\w+):", str(WORKED))) == {
        "keep", "remove", "set", "rename", "anonymize", "sample", "scale", "aggregate"}


@pytest.mark.parametrize("steps, records", WORKED, ids=[steps.split()[2] for steps, _ in WORKED])
def test_worked_example_gives_what_the_manual_shows(rig, steps, records):
    given, shown = ([json.loads(text) for text in re.findall(rf"(?ms)^{word} +(\{{.*?\}})$", records)]
                    for word in ("in", "out"))
    messages = []
    for id, record in enumerate(given, 256):
        template = Template(id, " ".join(LAYOUTS[name] for name in record))
        messages.append(ipfix(template.ipfix(), template.data([
            value.encode() if name == "userName" else bytes.fromhex(value) if "/" in name else value
            for name, value in record.items()])))
    assert list(map(fields, try_route(rig, steps, messages).flows)) == shown


def test_expressions_in_the_manual_are_valid(rig):
    table = re.search(r"\| syntax \| example \| meaning \|\n.*?\n(.*?)\n\n", PAGES, re.S)[1]
    examples = [text for row in table.splitlines() for text in re.findall("`(.*?)`", row.split("|")[2])]
    assert len(examples) > 10
    assert try_route(rig, "match: " + json.dumps(" or ".join(examples)), [FLOWS]).flows
