"""The alert rules and the dashboard in packaging/, against promtool and a live /metrics."""
import json
import re
import subprocess
from collections import defaultdict
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml

from rig import ROOT, free_port

ALERTS, ALERT_TESTS = ROOT / "packaging/prometheus/alerts.yaml", ROOT / "packaging/prometheus/alerts-test.yaml"
RULES = [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]
DASHBOARD = json.loads((ROOT / "packaging/grafana/dashboard.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]

ADDED_BY_PROMETHEUS = {"job", "instance"}
GROUPING = r"\b(by|without|on|ignoring) \((.*?)\)"


def promtool(*arguments):
    result = subprocess.run(["promtool", *arguments], capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.fixture
def metrics(rig):
    """{metric: {label: values}} of a weir that has every part."""
    subprocess.run([ROOT / "certs-example/certs", "-d", rig.folder, "issue", "weir.example.net"], check=True)
    http = f"127.0.0.1:{free_port()}"
    rig.mediate(rig.collector("tcp"), listener={"url": f"kafka://127.0.0.1:{free_port()}/flows", "tls": "site"},
                output={"queue": {"disk": "10MB"}}, state_dir="state", admin={"http": http},
                tls={"site": {"certificate": "weir.example.net.pem", "key": "weir.example.net.key", "ca": "ca.pem"}})
    with build_opener(ProxyHandler({})).open(f"http://{http}/metrics", timeout=30) as response:
        text = response.read().decode()
    found = {"up": {}}
    for name, labels in re.findall(r"(?m)^(\w+)(\S*) ", text):
        values = found.setdefault(name, defaultdict(set))
        for label, value in re.findall(r'(\w+)="(.*?)"', labels):
            values[label].add(value)
    return found


def mistakes(metrics, expression, shown=()):
    """What a query names and weir lacks. `shown` are the labels that a legend or an annotation takes from it."""
    found, labels = [], set(ADDED_BY_PROMETHEUS)
    bare = re.sub(rf"{GROUPING}|\[.*?\]|\b(and|or|unless)\b|\w+(?=\(| by | without )", " ", expression)
    selectors = re.findall(r"\b([a-z_]\w*)(\{.*?\})?", bare)
    assert selectors, expression
    for name, matchers in selectors:
        if name not in metrics:
            found.append(name)
            continue
        labels |= set(metrics[name])
        for label, values in re.findall(r'(\w+)[=!~]+"(.*?)"', matchers):
            if label not in ADDED_BY_PROMETHEUS:
                found += [f"{label}={value}" for value in values.split("|")
                          if value not in metrics[name].get(label, ())]
    for _, named in re.findall(GROUPING, expression):
        found += sorted(set(named.split(", ")) - labels)
    if outermost := re.match(rf"\w+ {GROUPING}", expression):
        named = set(outermost[2].split(", "))
        labels = labels & named if outermost[1] == "by" else labels - named
    return found + sorted(set(shown) - labels)


def test_rules_pass_promtool_and_each_has_a_test():
    promtool("check", "rules", "--lint-fatal", ALERTS)
    promtool("test", "rules", ALERT_TESTS)
    assert set(re.findall(r"Weir\w+", ALERT_TESTS.read_text())) == {rule["alert"] for rule in RULES}


def test_dashboard_queries_are_valid_promql(rig):
    rules = [{"record": f"query{number}", "expr": re.sub(r"\$__\w+", "5m", target["expr"])}
             for number, target in enumerate(TARGETS)]
    promtool("check", "rules", rig.file("queries.yaml", json.dumps({"groups": [{"name": "all", "rules": rules}]})))
    variables = {variable["name"] for variable in DASHBOARD["templating"]["list"]}
    assert set(re.findall(r"\$\{?([a-z]+)", json.dumps(DASHBOARD))) == variables


def test_rules_and_dashboard_name_only_what_weir_has(metrics):
    queries = [(rule["expr"], re.findall(r"\$labels\.(\w+)", str(rule["annotations"]))) for rule in RULES]
    queries += [(target["expr"], re.findall(r"\{\{(\w+)\}\}", target.get("legendFormat", ""))) for target in TARGETS]
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            queries.append((selector, [label]))
    assert {query: found for query, shown in queries if (found := mistakes(metrics, query, shown))} == {}


def test_a_wrong_name_would_be_noticed(metrics):
    query = 'sum by (lstener) (rate(weir_records_received_total{kind="flows",route="all"}[5m])) / weir_session'
    assert mistakes(metrics, query, ["kind"]) == ["kind=flows", "route=all", "weir_session", "lstener", "kind"]
