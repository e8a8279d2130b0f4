"""Every capture of the corpus gives the same flows, scaled counters and times at a real collector, directly and through
weir with the collector's profile. The tables name each capture for which the direct figure is the wrong one, and why.
The figure through weir is then held against the tests' own reading of the capture."""
import pytest

from corpus import CASES
from figures import FastnetmonFigures, NfacctdFigures, NfcapdFigures
from matrix import compare, first_counter, send_corpus
from wire import sets_of

pytestmark = [pytest.mark.skipif(not CASES, reason="WEIR_CORPUS is not set"), pytest.mark.own_network]

XR_WITH_BOOT_TIME = """cisco-xr-24-ipfix cisco-xr-mpls-1-ipfix cisco-xr-mpls-2-ipfix cisco-xr-mpls-3-ipfix
    cisco-xr-srv6-1-ipfix cisco-xr-srv6-2-ipfix cisco-xr-srv6-3-ipfix cisco-xr-srv6-4-ipfix"""
XR_WITHOUT_BOOT_TIME = "cisco-asr9k-sampling-ipfix cisco-xr-ipv6-ipfix cisco-xr-srv6-5-ipfix"

NFCAPD = {
    "slack": 0,
    "totals": {
        "it reads no table of samplers": "cisco-asr9k-sampling-ipfix fluentd-sampler-v9",
        "it ignores a rate that comes with an algorithm": "graylog-1-v9 logstash-invalid01-v9",
        "it loses flows that come before their template": "nprobe-4-v9"},
    "times": {
        "it dates a flow without any time to 1970": """barracuda-uniflow-ipfix cisco-1941-v9 cisco-wlc-v9
            logstash-macaddr-v9""",
        "it dates uptimes without a boot time to 1970": f"{XR_WITHOUT_BOOT_TIME} barracuda-ipfix mikrotik-ipfix",
        "it dates an uptime of 0 to 1970": "nprobe-2-v9 nprobe-mixed-v5-v9",
        "it reads no times in seconds or microseconds": """citrix-netscaler-ipfix logstash-ie150-v9 procera-ipfix
            viptela-ipfix""",
        "it ends an event in 1970": "cisco-asa-v9 cisco-asa-2-v9 nokia-bras-ipfix",
        "it swaps the start and the end of uptimes in IPFIX": f"{XR_WITH_BOOT_TIME} huawei-vrf-ipfix softflowd-ipfix",
        "it loses flows that come before their template": "nprobe-4-v9"}}

NFACCTD = {
    "slack": 1000,  # It cuts the times of NetFlow to whole seconds.
    "totals": {
        "it multiplies by a rate of 0": f"""{XR_WITH_BOOT_TIME} cisco-asr9k-sampling-ipfix cisco-xr-srv6-5-ipfix
            cesnet-example-ipfix cesnet-long-ipfix cesnet-short-ipfix cesnet-short-2-ipfix h3c-v9 h3c-varstring-v9""",
        "it does not read a firewall's counters": "cisco-asa-2-v9",
        "it stops at the header's count of records, which is too low": """graylog-1-v9 graylog-2-v9
            logstash-invalid01-v9""",
        "it misreads a repeated element beside a variable length": "huawei-vrf-ipfix yaf-2-ipfix",
        "it loses flows that come before their template": "nprobe-4-v9"},
    "times": {
        "it ends a flow without an end in 1970": """barracuda-uniflow-ipfix cisco-1941-v9 cisco-asa-v9 cisco-asa-2-v9
            logstash-macaddr-v9 nokia-bras-ipfix""",
        "it reads uptimes in IPFIX only with a boot time in the flow": f"""{XR_WITH_BOOT_TIME} {XR_WITHOUT_BOOT_TIME}
            barracuda-ipfix cesnet-two-domains-ipfix mikrotik-ipfix nprobe-pen-ipfix softflowd-ipfix""",
        "it reads no times in microseconds": "citrix-netscaler-ipfix",
        "it takes an uptime that is ahead of the header's for 49 days old": "fortigate-521-v9 nprobe-dpi-v9",
        "it has lost flows": "graylog-1-v9 graylog-2-v9 logstash-invalid01-v9 nprobe-4-v9 yaf-2-ipfix"}}

FASTNETMON = {  # It keeps no times.
    "totals": {
        "it reads no set with a field of variable length": """barracuda-uniflow-ipfix cesnet-long-ipfix
            cesnet-short-ipfix cesnet-short-2-ipfix cesnet-two-domains-ipfix citrix-netscaler-ipfix h3c-varstring-v9
            huawei-vrf-ipfix ixia-256-ipfix ixia-271-ipfix nokia-bras-ipfix nprobe-pen-ipfix procera-ipfix yaf-ipfix
            yaf-2-ipfix""",
        "it reads only the delta counters": "cisco-asa-v9 cisco-asa-2-v9",
        "it reads no rate from samplingPopulation": "cisco-asr9k-sampling-ipfix",
        "it stops at the header's count of records, which is too low": """graylog-1-v9 graylog-2-v9
            logstash-invalid01-v9""",
        "it loses flows that come before their template": "nprobe-4-v9"}}


def both_directions(flow):
    return first_counter(flow) + sum(flow[element] for element in (23, 232) if element in flow)


def test_collectors_get_the_same_figures_through_weir(rig):
    compare(rig, {NfcapdFigures: {**NFCAPD, "counters": both_directions}, NfacctdFigures: NFACCTD,
                  FastnetmonFigures: FASTNETMON})


def test_every_flow_passes_the_profiles_whose_collectors_are_not_run(rig):
    collectors = {profile: rig.collector("tcp") for profile in ("logstash", "go-ipfix")}
    weir = rig.configured({
        "listeners": {"in": {"url": f"udp://127.0.0.1:{rig.port}"}}, "workers": 2, "routes": [{"to": list(collectors)}],
        "outputs": {profile: {"collectors": each.url, "profile": profile} for profile, each in collectors.items()}})
    send_corpus(rig, [rig.port], [])
    rig.finish(weir)
    for collector in collectors.values():
        flows = collector.flows
        assert len(flows) == sum(int(row["flow_records"]) + 1 for row in CASES)  # A marker follows each capture.
        assert all(flow[34] and 152 in flow and 153 in flow for flow in flows)
    assert all(len(list(sets_of(message[16:]))) == 1 for message in collectors["go-ipfix"].messages)
