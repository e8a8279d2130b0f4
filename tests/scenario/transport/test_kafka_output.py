"""Writing to a topic of librdkafka's mock cluster, which kcat reads back."""
import ctypes
import json
import signal
import struct
from collections import Counter

import pytest

from kafka import PRODUCE, Cluster, Front
from live import Live, Stream
from numbered import NUMBERS, PADDED, numbered
from peers import ipfixdump_count, softflowd, tshark_count
from rig import capped, run_weir, wait_for
from trial import PAN_KEY, fields
from wire import Template, a_set, capture, encode, ipfix, pcap, sets_of, traffic, v5

RATE, NAMES = Template(300, "34/4", scope="149/4"), Template(301, "82/v", scope="10/4")
NOT_ENOUGH_REPLICAS, TOO_LARGE, NOT_AUTHORISED, UNKNOWN_TOPIC = 19, 10, 29, 3


@pytest.fixture
def cluster(rig):
    return Cluster(rig)


def collector_of(status):
    return status["outputs"][0]["collectors"][0]


def test_each_message_of_a_real_meter_is_read_alone_by_other_decoders(rig, cluster):
    live = Live(rig, cluster, output={"max_message": 3000})
    softflowd(rig, rig.file("traffic.pcap", pcap(traffic(200))), rig.port, 10)
    live.wait_sent(200)
    messages = cluster.messages()
    assert len(messages) > 3 and sum(len(message.flows) for message in messages) == 200
    assert {message.key for message in messages} == {"127.0.0.1"} and max(len(each.value) for each in messages) <= 3000
    for message in messages[0], messages[-1]:
        assert ipfixdump_count(rig, [message.value]) == tshark_count(rig, [message.value]) == len(message.records)
    for message in messages:
        assert [record.ip(403) for record in message.records if record.is_origin] == ["127.0.0.1"]
        assert not message.flows or any(305 in record for record in message.records)


@pytest.mark.parametrize("domains", ["unique", "keep"])
def test_exporters_with_the_same_ids_keep_their_key_partition_and_order(rig, cluster, domains):
    live = Live(rig, cluster, "tcp", output={"domains": domains, "max_message": 1000})
    layouts = {f"127.0.0.{n}": PADDED if n % 2 else NUMBERS for n in range(2, 10)}
    for source, template in layouts.items():
        rig.exporter(source).send(*numbered(0, 500, template, domain=7))
    live.wait_sent(4000)
    messages = cluster.messages()
    for source, template in layouts.items():
        own = [message for message in messages if message.key == source]
        flows = [flow for message in own for flow in message.flows]
        assert [flow[1] for flow in flows] == list(range(500)) and len(flows[0].fields) == len(template.fields)
        assert len({(message.partition, message.headers["weir-domain"]) for message in own}) == 1
        assert own[0].headers["weir-domain"] == "7" and (flows[0].domain == 7) == (domains == "keep")
    assert len({message.partition for message in messages}) > 1


def test_each_message_has_the_rate_of_its_own_flows_before_any_is_acknowledged(rig, cluster):
    live = Live(rig, cluster, "tcp", output={"max_message": 400})
    live.until(lambda status: collector_of(status)["state"] == "ready")
    cluster.do("broker_set_rtt", 1, 300)
    rig.exporter().send(ipfix(RATE.ipfix(), NUMBERS.ipfix(), *(
        RATE.data((0, rate)) + NUMBERS.data(*[(rate,)] * 200) for rate in (10, 20, 30))))
    live.wait_sent(600)
    cluster.do("broker_set_rtt", 1, 0)
    for message in cluster.messages():
        rate = None
        for record in message.records:
            rate = record[34] if 34 in record else rate
            assert record.scope_count or record[1] == rate
        assert sum(34 in record for record in message.records[:int(message.headers["weir-repeats"])]) <= 1


def test_templates_of_lists_and_notices_of_anonymisation_are_in_each_message(rig, cluster):
    rig.file("pan.key", PAN_KEY)
    inner, outer = Template(400, "7/2"), Template(401, "8/4 292/v")
    live = Live(rig, cluster, "tcp", output={"max_message": 500},
                route={"steps": {"anonymize": {"fields": "src_ip", "method": "crypto-pan", "key_file": "pan.key"}}})
    row = "192.0.2.1", struct.pack(">BH", 3, 400) + inner.records((80,))
    rig.exporter().send(ipfix(inner.ipfix(), outer.ipfix(), outer.data(*[row] * 200)))
    live.wait_sent(200)
    messages = cluster.messages()
    assert len(messages) > 3
    for message in messages:
        assert {flow.raw(292)[1][0][0] for flow in message.flows} == {(7, b"\0\x50")}
        assert [record[145] for record in message.records if 286 in record] == [message.flows[0].template]


def test_other_options_come_again_at_each_refresh(rig, cluster):
    live = Live(rig, cluster, output={"template_refresh": "200ms"})
    rig.exporter().send(ipfix(NAMES.ipfix(), NAMES.data((3, b"uplink"))))
    live.until(lambda status: collector_of(status)["resent"]["options"] >= 3)
    first, *later = cluster.messages()
    assert later and all(message.records[-1].raw(82) == b"uplink" for message in [first, *later])
    assert all(int(message.headers["weir-repeats"]) == len(message.records) for message in later)


def test_the_rate_of_a_domain_without_flows_comes_again_too(rig, cluster):
    Live(rig, cluster, output={"template_refresh": "200ms"})
    rig.exporter().send(ipfix(RATE.ipfix(), RATE.data((0, 10))))
    wait_for(lambda: sum(34 in record for message in cluster.messages() for record in message.records) >= 3)


def test_a_reload_that_anonymises_ends_the_repeats_under_the_real_key(rig, cluster):
    live = Live(rig, cluster, "tcp", output={"template_refresh": "100ms", "kafka": {"linger.ms": 100}})
    stream = Stream(rig, rig.exporter("127.0.0.2").send(ipfix(NAMES.ipfix(), NAMES.data((1, b"x")))), each=1)
    live.wait_sent(10)
    live.route["steps"] = {"anonymize": {"fields": "addresses", "method": "truncate", "ipv4": 8}}
    live.reload()
    live.wait_sent(stream.next)
    live.run_for(200)
    before = Counter(message.key for message in cluster.messages())
    live.run_for(500)
    assert set(Counter(message.key for message in cluster.messages()) - before) == {"127.0.0.0"}
    stream.close()


def test_options_that_name_large_templates_in_turn_are_composed_in_pieces(rig, cluster):
    live = Live(rig, cluster, "tcp", shutdown_timeout="100ms", wrapper=capped(150))
    about = Template(500, "4/1", scope="145/2")
    exporter = rig.exporter().send(*(ipfix(Template(id, "2/1 " * 2000).ipfix(), a_set(id, bytes(2000)))
                                     for id in range(300, 320)))
    exporter.send(ipfix(about.ipfix(), about.data(*((300 + n % 20, n % 251) for n in range(20_000)))))
    assert live.until(lambda status: status["outputs"][0]["sent"]["options"] >= 20_000)["outputs"][0]["dropped"] == {}


@pytest.mark.parametrize("queue", [{}, {"memory": "64KiB", "disk": "10MB"}], ids=["memory", "disk"])
def test_json_of_empty_fields_is_composed_in_pieces(rig, cluster, queue):
    wide = Template(256, "4/1 " + " ".join(f"{4 * 10**9}:{30000 + n}/0" for n in range(64)))
    live = Live(rig, cluster, "tcp", output={"format": "json", "queue": queue}, state_dir="state",
                shutdown_timeout="100ms", wrapper=capped(120))
    rig.exporter().send(ipfix(wide.ipfix()), *[ipfix(a_set(256, bytes([6]) * 60_000))] * 2)
    assert live.wait_sent(20_000)["outputs"][0]["dropped"] == {}


def test_domains_that_have_ended_keep_no_options(rig, cluster):
    live = Live(rig, cluster, "tcp", wrapper=capped(150))
    rate = Template(300, "34/4 82/7000", scope="10/4")
    for turn in range(1, 9):
        exporter = rig.exporter().send(*(ipfix(rate.ipfix(), rate.data(*((n, 10, b"x" * 7000) for n in range(9))),
                                               domain=turn * 200 + domain) for domain in range(200)))
        live.until(lambda status: status["outputs"][0]["sent"]["options"] == turn * 1800)
        exporter.close()
    assert "dropped options" not in live.weir.stop()["output out"]


def test_an_exporter_cannot_make_each_record_cost_a_whole_message(rig, cluster):
    live = Live(rig, cluster, "tcp")
    opaque = Template(256, "1/4 9:1/v")
    exporter = rig.exporter().send(*(ipfix(Template(id, "2/1 " * 2000).ipfix()) for id in range(300, 320)))
    exporter.send(ipfix(opaque.ipfix(), opaque.data(*((n, b"") for n in range(5000)))))
    live.wait_sent(5000)
    assert cluster.numbers() == list(range(5000)) and len(cluster.messages()) <= 5
    live.weir.wait_log("more templates than each message can repeat")


def test_a_record_beyond_the_message_limit_is_counted(rig, cluster):
    text = Template(256, "1/4 82/v")
    live = Live(rig, cluster, "tcp", output={"kafka": {"message.max.bytes": 2000}})
    rig.exporter().send(ipfix(text.ipfix(), text.data((1, b"a"), (2, b"b" * 1900), (3, b"c" * 1400))))
    live.wait_sent(2)
    assert cluster.numbers() == [1, 3] and live.weir.stop()["output out"]["dropped flows/too_large"] == 1


def test_json_is_what_dump_prints(rig, cluster):
    types = Template(302, "339/1 341/v", scope="303/2 346/4")
    flow = Template(256, "1/8 8/4 82/v 32473:1/2 32473:2/2 152/8")
    sent = [ipfix(types.ipfix(), types.data((1, 32473, 2, b"shoeSize")), RATE.ipfix(), RATE.data((7, 100)),
                  flow.ipfix(), flow.data((2**64 - 1, "192.0.2.1", b'"\n</x>', 44, 5, 10**12),
                                          (1, "192.0.2.2", b"", 45, 6, 0)), domain=7),
            v5((100, 1, 2))]
    live = Live(rig, cluster, output={"format": "json"})
    exporter = rig.exporter("127.0.0.2").send(sent[0])
    live.wait_sent(2)
    exporter.send(sent[1])
    live.wait_sent(3)
    messages = cluster.messages()
    printed = run_weir("dump", rig.file("in.pcap", capture(sent, "127.0.0.2"))).stdout
    assert [message.value.decode() for message in messages] == printed.splitlines() and '"shoeSize":44' in printed
    assert {message.key for message in messages} == {"127.0.0.2"}


def test_json_takes_the_site_dictionary_and_hides_an_anonymised_exporter(rig, cluster):
    rig.file("names.csv", "32473,1,shoeSize,unsigned16\n")
    flow = Template(256, "8/4 32473:1/2")
    live = Live(rig, cluster, output={"format": "json"}, elements="names.csv",
                route={"steps": {"anonymize": {"fields": "addresses", "method": "truncate", "ipv4": 8}}})
    live.reload()
    rig.exporter("127.0.0.2").send(ipfix(flow.ipfix(), flow.data(("192.0.2.1", 44))))
    live.wait_sent(1)
    messages = cluster.messages()
    assert fields(json.loads(messages[-1].value)) == {"sourceIPv4Address": "192.0.0.0", "shoeSize": 44}
    assert {(each.key, json.loads(each.value)["_exporter"]) for each in messages} == {("127.0.0.0", "127.0.0.0")}


def test_json_waits_for_the_librarys_queue(rig, cluster):
    live = Live(rig, cluster, "tcp", output={"format": "json", "kafka": {"queue.buffering.max.messages": 100}})
    rig.exporter().send(*numbered(0, 3000))
    live.wait_sent(3000)
    assert [json.loads(message.value)["octetDeltaCount"] for message in cluster.messages()] == list(range(3000))


def test_netflow9_messages_stand_alone_too(rig, cluster):
    live = Live(rig, cluster, "tcp", output={"format": "netflow9", "max_message": 600})
    rig.exporter().send(ipfix(RATE.ipfix(), RATE.data((0, 10))), *numbered(0, 500))
    live.wait_sent(500)
    last = cluster.messages()[-1].value
    flows = dict(sets_of(last[20:]))[256]
    assert last[:2] == b"\0\x09" and flows.endswith(encode(499, 4)) and len(last) <= 600
    assert tshark_count(rig, [last]) == len(flows) // 4 + 2


def test_records_stay_queued_until_all_replicas_have_them(rig, cluster):
    live = Live(rig, cluster, "tcp")
    cluster.fail(PRODUCE, *[NOT_ENOUGH_REPLICAS] * 1000)
    rig.exporter().send(*numbered(0, 1000))
    live.wait_received(1000)
    assert cluster.messages() == []
    output = live.status()["outputs"][0]
    assert (output["queued"]["flow"], output["sent"]["flow"]) == (1000, 0)
    cluster.heal(PRODUCE)
    live.wait_sent(1000)
    assert cluster.numbers() == list(range(1000))


def test_a_broker_that_fails_under_load_costs_and_doubles_nothing(rig):
    cluster = Cluster(rig, brokers=3, partitions=1)
    live = Live(rig, cluster, "tcp")
    stream = Stream(rig, rig.exporter())
    for leader in 2, 3, 1:
        live.wait_sent(stream.next + 500)
        cluster.do("broker_set_down", (leader + 1) % 3 + 1)
        cluster.do("partition_set_leader", "flows", 0, leader)
        live.wait_sent(stream.next + 500)
        cluster.do("broker_set_up", (leader + 1) % 3 + 1)
    sent = stream.close()
    assert collector_of(live.wait_sent(len(sent)))["resent"]["flow"] == 0 and cluster.numbers() == sent


@pytest.mark.parametrize("error, words", [(NOT_AUTHORISED, "authorization failed"), (TOO_LARGE, "message.max.bytes")])
def test_a_refused_message_is_sent_again_and_the_cause_named(rig, cluster, error, words):
    live = Live(rig, cluster, "tcp")
    cluster.fail(PRODUCE, error)
    rig.exporter().send(*numbered(0, 200))
    live.wait_sent(200)
    assert words in live.weir.log and cluster.numbers() == list(range(200))


def test_messages_that_one_broker_refuses_double_no_others(rig):
    cluster = Cluster(rig, brokers=2, partitions=2)
    live = Live(rig, cluster, "tcp")
    for _ in range(3):
        cluster.do("broker_push_request_error_rtts", 1, PRODUCE, ctypes.c_size_t(1), TOO_LARGE, 100)
    for index in range(8):
        rig.exporter(f"127.0.0.{index + 2}").send(*numbered(index * 10, index * 10 + 10))
    live.wait_sent(80)
    assert sorted(cluster.numbers()) == list(range(80)) and "is tried again" in live.weir.log


def test_an_outage_of_the_cluster_and_a_kill_lose_nothing_from_the_disk_queue(rig, cluster):
    live = Live(rig, cluster, "tcp", output={"queue": {"disk": "10MB"}}, state_dir="state")
    live.until(lambda status: collector_of(status)["state"] == "ready")
    cluster.do("broker_set_down", 1)
    down = collector_of(live.until(lambda status: collector_of(status)["state"] == "down"))
    assert "no broker answers" in down["why"]
    assert live.metrics()("weir_collector_up") == 0
    rig.exporter("127.0.0.2").send(ipfix(RATE.ipfix(), RATE.data((5, 10)), domain=5), *numbered(0, 5000, domain=5))
    folder = rig.folder / "state/queues/out"
    wait_for(lambda: (folder / "checkpoint").exists() and any(
        encode(4999, 4) in path.read_bytes() for path in folder.glob("*.ipfix")))
    live.weir.end(signal.SIGKILL)
    live.start()
    cluster.do("broker_set_up", 1)
    live.wait_sent(5000)
    assert cluster.numbers() == list(range(5000))
    for message in cluster.messages():
        assert (message.key, message.headers["weir-domain"]) == ("127.0.0.2", "5")
        assert [record[34] for record in message.records if 34 in record] == [10]


def test_a_collector_takes_over_from_a_cluster_that_hangs(rig, cluster):
    standby = rig.collector("tcp")
    live = Live(rig, [cluster, standby], "tcp", output={"timeout": "2s"})
    messages = numbered(0, 1000)
    exporter = rig.exporter().send(*messages[:2])
    live.wait_sent(500)
    cluster.do("broker_set_rtt", 1, 60_000)
    exporter.send(*messages[2:])
    assert [flow[1] for flow in standby.wait(500)] == list(range(500, 1000))


def test_a_cluster_that_hangs_is_down_though_none_can_take_over(rig, cluster):
    front = Front(rig, cluster)
    live = Live(rig, front, "tcp", output={"timeout": "2s", "retry": "100ms"})
    messages = numbered(0, 1000)
    exporter = rig.exporter().send(*messages[:2])
    live.wait_sent(500)
    front.awake.clear()
    exporter.send(*messages[2:])
    live.weir.wait_log("ready -> down, it took no bytes")
    front.awake.set()
    live.wait_sent(1000)
    assert set(cluster.numbers()) == set(range(1000))


def test_messages_fit_a_small_buffer_of_the_library(rig, cluster):
    live = Live(rig, cluster, "tcp", output={"kafka": {
        "queue.buffering.max.kbytes": 1, "linger.ms": 0.5, "client.id": "7a"}})
    rig.exporter().send(*numbered(0, 2000))
    live.wait_sent(2000)
    assert cluster.numbers() == list(range(2000)) and "-> down" not in live.weir.log


def test_a_stop_without_a_broker_counts_what_is_left(rig):
    live = Live(rig, "kafka://127.0.0.1:9/flows", shutdown_timeout="200ms")
    rig.exporter().send(*numbered(0, 100))
    live.wait_received(100)
    live.weir.wait_log("Connection refused")
    assert live.weir.stop()["output out"]["dropped flows/shutdown"] == 100


def test_a_topic_that_is_missing_is_named(rig, cluster):
    cluster.set_error(UNKNOWN_TOPIC)
    Live(rig, cluster).weir.wait_log("topic flows: Broker: Unknown topic or partition")


def test_new_settings_take_over_without_a_loss_or_a_duplicate(rig, cluster):
    live = Live(rig, cluster, "tcp")
    stream = Stream(rig, rig.exporter())
    for settings in {}, {"compression.type": "lz4"}, {"linger.ms": 50}:
        live.wait_sent(stream.next + 200)
        live.output["kafka"] = settings
        live.reload()
    sent = stream.close()
    live.wait_sent(len(sent))
    assert sorted(cluster.numbers()) == sent and live.weir.log.count("connecting -> ready") == 3
