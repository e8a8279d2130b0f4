"""softflowd and nfcapd must not notice weir between them."""
import datetime

import pytest

from peers import Nfcapd, softflowd
from wire import NOW, Template, ethernet, ip_packet, ipfix, pcap, traffic, udp, v5, v9

FLOW = "%sa %da %sp %dp %pr %flg %tos %pkt %byt %in %out"

# softflowd's first flow has uptime 0, which nfcapd by itself dates to 1970. This one takes that place.
OVERTURE = ethernet(ip_packet("10.0.0.0", "10.0.0.1", 17, udp(b"")))


def milliseconds(text):
    return round(datetime.datetime.fromisoformat(text).timestamp() * 1000)


@pytest.mark.parametrize("version, options", [(5, ()), (9, ()), (10, ()), (10, ("-A", "milli")), (5, ("-s", 5)),
                                              (9, ("-s", 5)), (10, ("-s", 5))])
def test_nfcapd_gets_the_same_flows_through_weir(rig, version, options):
    frames = rig.file("traffic.pcap", pcap([OVERTURE, *traffic(400)], step_ms=7))
    direct, mediated = Nfcapd(rig), Nfcapd(rig)
    weir = rig.mediate(mediated.url)
    softflowd(rig, frames, f"{direct.port},127.0.0.1:{rig.port}", version, "-a", *options)
    weir.stop()
    expected, got = ([flow if flow[0] != "10.0.0.0" else flow[:-2] for flow in each.flows(FLOW + " %ts %te")]
                     for each in (direct, mediated))
    assert len(expected) == 401 or ("-s" in options and len(expected) > 100)
    assert got == expected


@pytest.mark.parametrize("version", [5, 9, 10])
def test_softflowd_over_tcp(rig, version):
    collector = rig.collector()
    weir = rig.mediate(collector, "tcp")
    softflowd(rig, rig.file("traffic.pcap", pcap(traffic(400))), rig.port, version, "-P", "tcp")
    totals = rig.finish(weir)["listener in"]
    assert sorted(collector.values(7)) == list(range(20000, 20400))
    assert sum(collector.values(2)) == sum(n % 3 + 1 for n in range(400))
    assert "rejected messages" not in totals and "lost upstream" not in totals


@pytest.mark.parametrize("domains", ["unique", "keep"])
def test_nfcapd_keeps_two_layouts_of_one_id_apart(rig, domains):
    nfcapd = Nfcapd(rig)
    weir = rig.mediate(nfcapd.url, output={"domains": domains})
    one, two = Template(256, "8/4 12/4 1/4"), Template(256, "1/4 12/4 8/4")
    first = rig.exporter("127.0.0.2").send(ipfix(one.ipfix()))
    second = rig.exporter("127.0.0.3").send(ipfix(two.ipfix()))
    for n in range(3):
        first.send(ipfix(one.data(("10.0.0.1", "10.0.0.2", 100 + n))))
        second.send(ipfix(two.data((200 + n, "10.0.0.4", "10.0.0.3"))))
    weir.stop()
    assert nfcapd.flows("%sa %da %byt") == [("10.0.0.1", "10.0.0.2", str(100 + n)) for n in range(3)] + [
        ("10.0.0.3", "10.0.0.4", str(200 + n)) for n in range(3)]


def test_nfcapd_scales_each_exporter_by_its_own_rate(rig):
    nfcapd = Nfcapd(rig)
    weir = rig.mediate(nfcapd.url, route={"match": "bytes > 0"})
    rate, flows = Template(257, "34/4", scope="1/4"), Template(256, "8/4 12/4 1/4 2/4")
    for host in 1, 2:
        rig.exporter(f"127.0.1.{host}").send(v9(rate.v9(), flows.v9(), rate.data((0, 2000 * host)),
                                                flows.data((f"10.0.1.{host}", "10.0.0.9", 1, 1))))
    rig.exporter("127.0.0.3").send(v5((7, 99_000, 99_500), sampling=0x4064))
    weir.stop()
    got = nfcapd.flows("%sa %byt %ts")
    assert [flow[:2] for flow in got] == [("10.0.0.1", "700"), ("10.0.1.1", "2000"), ("10.0.1.2", "4000")]
    assert milliseconds(got[0][2]) == NOW * 1000 - 1000
