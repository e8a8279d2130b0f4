"""Edge instances write a topic of the mock cluster; others read it, and run the policy."""
import json
import re
import signal
import subprocess

import pytest

from kafka import OFFSET_COMMIT, QUICK_GROUP, Cluster, Front
from live import Live, Stream
from numbered import NUMBERS, PADDED, numbered
from rig import ROOT, run_weir, wait_for
from wire import Template, a_set, capture, ipfix, v5, v9

RATE, NAMES = Template(300, "34/4", scope="149/4"), Template(301, "82/v", scope="10/4")
SOURCES = [f"127.0.0.{n}" for n in range(2, 10)]
SUM = {"steps": {"aggregate": {"by": "exporter", "every": "1s"}}}
NOT_AUTHORISED = 30


class Site:
    def __init__(self, rig, **cluster):
        self.rig, self.cluster = rig, Cluster(rig, **cluster)

    def edge(self, output={}, **options):
        return Live(self.rig.annex(), self.cluster, "tcp", output=output, **options)

    def core(self, collectors, kafka={}, listener={}, **options):
        listener = {"url": self.cluster.url, "kafka": {**QUICK_GROUP, **kafka}, **listener}
        return Live(self.rig.annex(), collectors, listener=listener, **options)

    def fill(self, count, template=NUMBERS, sources=SOURCES):
        """Puts the numbers up to `count` into the topic, spread over the exporters."""
        edge, each = self.edge({"max_message": 8000}), count // len(sources)
        for index, source in enumerate(sources):
            edge.rig.exporter(source).send(*numbered(index * each, (index + 1) * each, template))
        edge.wait_sent(count)
        edge.weir.stop()


@pytest.fixture
def site(rig):
    return Site(rig)


def topic_of(status):
    return status["listeners"][0]["kafka"]


def reading(core, partitions):
    core.until(lambda status: topic_of(status)["partitions"] == partitions)


def content(records):
    return sorted((record.domain, record.template, record.fields) for record in records)


@pytest.mark.parametrize("domains", ["unique", "keep"])
def test_a_collector_cannot_tell_that_there_was_a_hop(rig, site, domains):
    direct, via_kafka = rig.collector("tcp"), rig.collector("tcp")
    edge = site.edge({"domains": domains, "max_message": 600})
    edge.config["outputs"]["direct"] = {"collectors": direct.url}
    edge.route["to"] = ["out", "direct"]
    edge.reload()
    for source, template in zip(SOURCES, (NUMBERS, PADDED)):
        edge.rig.exporter(source).send(*(
            ipfix(RATE.ipfix(), NAMES.ipfix(), RATE.data((domain, 10 + domain)), NAMES.data((3, b"uplink")),
                  template.ipfix(), domain=domain) for domain in (0, 7)),
            *(message for domain in (0, 7) for message in numbered(2, 302, template, domain=domain)))
    edge.rig.exporter(SOURCES[2]).send(v5((100, 1, 2), sampling=0x4064, engine=5), v9(
        NUMBERS.v9(), NUMBERS.data((9,)), domain=3, count=2))
    core = site.core(via_kafka)
    direct.wait(1202), via_kafka.wait(1202)
    listener = core.status()["listeners"][0]
    assert content(via_kafka.records) == content(direct.records)
    assert (listener["lost_upstream"], listener["received"]) == (0, {"flow": 1202, "options": 9})


def test_policy_sees_the_routers_own_address_and_domain(rig, site):
    collector, edge = rig.collector("tcp"), site.edge()
    core = site.core(collector, route={"match": "exporter == 127.0.0.3 and domain == 7"},
                     output={"stamp_exporter": True}, listener={"allow": "127.0.0.2/31"})
    for number, (source, domain) in enumerate([("127.0.0.2", 7), ("127.0.0.3", 8), ("127.0.0.3", 7), ("127.0.0.4", 7)]):
        edge.rig.exporter(source).send(*numbered(number, number + 1, domain=domain))
    edge.wait_sent(4)
    site.cluster.wait_committed()
    status = core.status()
    assert [(flow[1], flow.ip(130)) for flow in collector.wait(1)] == [(2, "127.0.0.3")]
    assert [(each["address"], each["transport"]) for each in status["exporters"]] == [
        ("127.0.0.2", "kafka"), ("127.0.0.3", "kafka")]
    assert status["listeners"][0]["refused"] == {"address_not_allowed": 1}


def test_a_reader_that_joins_late_has_the_rate_and_a_stop_doubles_nothing(rig, site):
    collector, edge = rig.collector("tcp"), site.edge()
    messages = numbered(1, 1001)
    exporter = edge.rig.exporter().send(ipfix(RATE.ipfix(), RATE.data((0, 10))), *messages[:2])
    core = site.core(collector, route={"steps": {"sample": {"one_in": 2}}})
    collector.wait(250)
    core.weir.stop()
    exporter.send(*messages[2:])
    core.start()
    collector.wait(500)
    late = collector.sessions[1].records
    assert core.weir.stop()["listener in"]["received flows"] == 500
    assert [record[34] for record in late if 34 in record] == [20] and 34 in late[1]


def test_offsets_wait_for_the_collector_and_a_kill_loses_nothing(rig, site):
    site.fill(4000)
    collector = rig.idle_collector("tcp")
    core = site.core(collector)
    core.wait_received(4000)
    core.weir.end(signal.SIGKILL)
    assert site.cluster.committed() == 0
    collector.start()
    core.start()
    site.cluster.wait_committed()
    assert sorted(flow[1] for flow in collector.wait(4000)) == list(range(4000))


def test_a_stop_commits_nothing_that_it_has_dropped(rig, site):
    site.fill(800)
    core = site.core(rig.idle_collector("tcp"), shutdown_timeout="300ms")
    core.wait_received(800)
    assert core.weir.stop()["output out"]["dropped flows/shutdown"] == 800 and site.cluster.committed() == 0


def test_offsets_are_committed_once_their_records_are_on_disk(rig, site):
    site.fill(4000)
    collector = rig.idle_collector("tcp")
    core = site.core(collector, output={"queue": {"disk": "10MB"}}, state_dir="state")
    site.cluster.wait_committed()
    core.weir.end(signal.SIGKILL)
    collector.start()
    core.start()
    assert sorted(flow[1] for flow in collector.wait(4000)) == list(range(4000))
    assert core.weir.stop()["listener in"]["received flows"] == 0


@pytest.mark.parametrize("queue", [{"memory": "16KiB"}, {"memory": "1MiB"}, {"memory": "64KiB", "disk": "1MB"}],
                         ids=str)
def test_a_full_queue_pauses_the_consumer_which_stays_in_its_group(rig, site, queue):
    site.fill(24_000, PADDED)
    quick, slow = rig.collector("tcp"), rig.idle_collector("tcp")
    core = site.core([quick, slow], kafka={"max.poll.interval.ms": 3000}, state_dir="state",
                     output={"queue": queue, "mode": "mirror"})
    status = core.until(lambda status: topic_of(status)["paused"])
    assert status["listeners"][0]["received"]["flow"] < 12_000 and topic_of(status)["lag"] > 0
    assert any("is paused" in problem["text"] for problem in status["problems"])
    assert core.metrics()("weir_kafka_paused") == 1
    assert re.search(r"TOPIC +LISTENER +PARTITIONS +LAG\n\S+/flows +in +4 +[1-9]", core.command("status").stdout)
    core.run_for(3500)  # beyond max.poll.interval.ms
    slow.start()
    site.cluster.wait_committed()
    for collector in quick, slow:
        assert sorted(flow[1] for flow in collector.wait(24_000)) == list(range(24_000))
    assert core.weir.log.count("reads 4 partitions") == 1


def test_an_output_of_another_listener_holds_nothing_up(rig, site):
    site.fill(800)
    collector = rig.collector("tcp")
    core = site.core(collector, route={"from": "in"}, shutdown_timeout="100ms")
    core.config["listeners"]["routers"] = {"url": f"tcp://127.0.0.1:{core.rig.port}"}
    core.config["outputs"]["dead"] = {"collectors": rig.idle_collector("tcp").url, "queue": {"memory": "16KiB"}}
    core.config["routes"].append({"from": "routers", "to": "dead"})
    core.reload()
    core.rig.exporter(scheme="tcp").send(*numbered(0, 10_000))
    site.cluster.wait_committed()
    assert len(collector.wait(800)) == 800


def test_offsets_wait_for_the_aggregates_that_hold_their_records(rig, site):
    site.fill(800)
    collector = rig.collector("tcp")
    core = site.core(collector, route={"steps": {"aggregate": {"by": "exporter", "every": "1d"}}})
    core.wait_received(800)
    core.run_for(1000)
    assert site.cluster.committed() == 0
    core.weir.stop()
    assert sum(flow[1] for flow in collector.wait(8)) == sum(range(800))
    assert site.cluster.committed() == len(site.cluster.messages())


def test_aggregates_of_two_edges_share_the_topic(rig, site):
    collector = rig.collector("tcp")
    core = site.core(collector)
    edges = [site.edge(route={"steps": {"aggregate": {"by": by, "every": "1s"}}}) for by in ("exporter", "domain")]
    exporters = [edge.rig.exporter() for edge in edges]
    for count, message in enumerate(numbered(0, 750), 1):
        for edge, exporter in zip(edges, exporters):
            exporter.send(message)
            edge.wait_sent(count)
    assert sum(flow[1] for flow in collector.wait(6)) == 2 * sum(range(750))
    assert {message.key for message in site.cluster.messages()} == {"none"} and collector.flows[0].domain == 0
    assert "lost upstream" not in core.weir.stop()["listener in"]


@pytest.mark.parametrize("strategy", ["range", "cooperative-sticky"])
def test_members_come_and_are_killed_under_load_and_nothing_is_lost(rig, site, strategy):
    collector, edge, kafka = rig.collector("tcp"), site.edge(), {"partition.assignment.strategy": strategy}
    streams = [Stream(rig, edge.rig.exporter(source), n * 10**6, each=1) for n, source in enumerate(SOURCES[:6])]
    first = site.core(collector, kafka)
    reading(first, 4)
    second = site.core(collector, kafka)
    reading(second, 2), reading(first, 2)
    second.wait_received(100)
    second.weir.end(signal.SIGKILL)
    reading(first, 4)
    sent = {number for stream in streams for number in stream.close()}
    wait_for(lambda: set(collector.values(1)) == sent, "every number")
    assert "lost upstream" not in first.weir.stop()["listener in"]


def test_partitions_go_to_a_member_that_works_although_their_records_are_queued(rig, site):
    site.fill(4000)
    collector = rig.collector("tcp")
    stuck = site.core(rig.idle_collector("tcp"), kafka={"session.timeout.ms": 5000}, shutdown_timeout="100ms")
    stuck.wait_received(4000)
    site.core(collector, kafka={"session.timeout.ms": 5000})
    stuck.weir.wait_log("still queued; they will be read again")
    stuck.weir.stop()
    wait_for(lambda: set(collector.values(1)) == set(range(4000)), "every number")


def test_workers_share_the_partitions(rig, site):
    """The group settles first: the mock makes a member that syncs after the leader join again, and meanwhile
    refuses commits."""
    collector = rig.collector("tcp")
    core = site.core(collector, workers=2)
    reading(core, 4)
    shares = re.findall(r"reads (\d+) partition", core.weir.log)
    site.fill(4000)
    site.cluster.wait_committed()
    assert sorted(flow[1] for flow in collector.wait(4000)) == list(range(4000))
    assert re.findall(r"reads (\d+) partition", core.weir.log) == shares and set(shares) == {"2"}
    assert core.metrics()("weir_kafka_partitions") == 4


def test_reloads_keep_the_membership_unless_its_settings_change(rig, site):
    collector, edge = rig.collector("tcp"), site.edge()
    core, stream = site.core(collector), Stream(rig, edge.rig.exporter())
    for change in ({}, {"max_message": 1000}, {"domains": "keep"}):
        core.wait_received(stream.next)
        core.output.update(change)
        core.reload()
    assert core.weir.log.count("reads 4 partitions") == 1
    core.listener["kafka"]["client.id"] = "another"
    core.reload()
    core.weir.wait_log("reads 4 partitions", 2)
    sent = stream.close()
    assert sorted(flow[1] for flow in collector.wait(len(sent))) == sent


def test_offsets_wait_for_a_queue_that_a_reload_has_replaced(rig, site):
    site.fill(800)
    core = site.core(rig.idle_collector("tcp"), shutdown_timeout="300ms")
    core.wait_received(800)
    core.output["domains"] = "keep"
    core.reload()
    core.weir.stop()
    assert site.cluster.committed() == 0


def test_what_an_output_drops_as_a_reload_renames_it_is_read_again(rig, site):
    site.fill(800)
    collector = rig.idle_collector("tcp")
    core = site.core(collector, shutdown_timeout="300ms")
    core.wait_received(800)
    core.config["outputs"], core.route["to"] = {"renamed": core.output}, "renamed"
    core.reload()
    core.weir.wait_log("reads again from its committed offsets")
    collector.start()
    site.cluster.wait_committed()
    assert sorted(flow[1] for flow in collector.wait(800)) == list(range(800))


def with_routers(core):
    core.config["listeners"]["routers"] = {"url": f"tcp://127.0.0.1:{core.rig.port}"}
    core.reload()
    return core.rig.exporter(scheme="tcp")


@pytest.mark.parametrize("queue", [{"memory": "1MiB"}, {"memory": "64KiB", "disk": "1MB"}], ids=str)
def test_what_another_listeners_records_push_out_is_read_again(rig, site, queue):
    collector = rig.idle_collector("tcp")
    core = site.core(collector, output={"queue": queue}, state_dir="state")
    router = with_routers(core)
    site.fill(800)
    core.wait_received(800)
    if "disk" in queue:  # what is on disk shares the fate of all else there
        site.cluster.wait_committed()
    router.send(*numbered(1000, 21_000, PADDED))
    core.until(lambda status: status["outputs"][0]["dropped"])
    core.wait_received(20_800)
    collector.start()
    site.cluster.wait_committed()
    wait_for(lambda: set(collector.values(1)) >= {20_999, *([] if "disk" in queue else range(800))}, "the records")
    assert ("reads again" in core.weir.log) == ("disk" not in queue)


def test_a_shared_queue_that_is_too_small_does_not_hold_the_topic_up_for_ever(rig, site):
    core = site.core(rig.collector("tcp"), output={"queue": {"memory": "16KiB"}},
                     route={"steps": {"set": {"interfaceName": "x" * 200}}})
    with_routers(core)
    site.cluster.put(b"".join(numbered(0, 10_000)), "-k", "192.0.2.1")
    site.cluster.wait_committed()
    status = core.status()
    assert status["listeners"][0]["received"]["flow"] == 30_000 and status["outputs"][0]["dropped"]


def test_a_listener_in_another_group_takes_no_records_from_the_one_it_replaces(rig, site):
    old, new, edge = rig.collector("tcp"), rig.collector("tcp"), site.edge()
    core = site.core(old, kafka={"fetch.wait.max.ms": 5})
    stream, before = Stream(rig, edge.rig.exporter(), each=2), core.config
    old.wait(100)
    audit = {**core.listener, "kafka": {**core.listener["kafka"], "group.id": "audit"}}
    core.config = {**before, "listeners": {"audit": audit}, "outputs": {"audit": {"collectors": new.url}},
                   "routes": [{"to": "audit"}]}
    core.reload()
    new.wait(1)
    core.config = before
    core.reload()
    sent = stream.close()
    wait_for(lambda: set(old.values(1)) == set(sent), "every number")


def test_a_sync_that_failed_is_not_made_good_by_the_next(rig, site):
    collector, edge, trace = rig.idle_collector("tcp"), site.edge(), rig.folder / "trace"
    core = site.core(collector, output={"queue": {"disk": "10MB"}}, state_dir=rig.folder / "state", wrapper=[
        "env", "ASAN_OPTIONS=detect_leaks=0", "strace", "--daemonize", "--follow-forks", "--output", trace,
        "--trace", "fsync", "--inject", "fsync:error=EIO:when=1",
        "--trace-path", rig.folder / f"state/queues/out/{0:016}-{0:016}.ipfix"])
    first, second = numbered(0, 500)
    exporter = edge.rig.exporter().send(first)
    core.weir.wait_log("cannot sync the disk queue")
    exporter.send(second)
    wait_for(lambda: "= 0" in trace.read_text(), "a sync that works")
    core.run_for(500)
    assert site.cluster.committed() == 0
    collector.start()
    site.cluster.wait_committed()


def test_a_message_that_was_damaged_in_the_topic_is_counted_and_passed_over(rig, site):
    collector, edge, front = rig.collector("tcp"), site.edge(), Front(rig, site.cluster)
    exporter, front.spoils = edge.rig.exporter(), b"\xde\xad\xbe\xef"
    for count, number in enumerate((1, 0xdeadbeef, 3)):
        exporter.send(ipfix(NUMBERS.ipfix(), NUMBERS.data((number,)), sequence=count))
        edge.wait_sent(count + 1)
    core = site.core(collector, listener={"url": front.url})
    assert [flow[1] for flow in collector.wait(2)] == [1, 3]
    listener = core.until(lambda status: status["listeners"][0]["lost_upstream"])["listeners"][0]
    # Sequence numbers count options too: the gap is the flow, and the origin record that every message repeats.
    assert (listener["rejected_messages"], listener["lost_upstream"]) == ({"damaged": 1}, 2)


@pytest.mark.parametrize("domains", ["unique", "keep"])
def test_a_rate_stated_in_another_domain_reaches_each_reader(rig, site, domains):
    collector, edge = rig.collector("tcp"), site.edge({"domains": domains})
    first, second = numbered(1, 3, each=1, domain=256)
    exporter = edge.rig.exporter().send(ipfix(RATE.ipfix(), RATE.data((256, 100))), first)
    core = site.core(collector, route=SUM)
    collector.wait(1)
    core.weir.stop()
    exporter.send(second)
    core.start()
    assert [flow[1] for flow in collector.wait(2)] == [100, 200]


def test_exporters_that_are_anonymised_alike_keep_their_own_rates(rig, site):
    collector = rig.collector("tcp")
    site.core(collector, route=SUM)
    edge = site.edge(route={"steps": {"anonymize": {"fields": "addresses", "method": "truncate", "ipv4": 24}}})
    edge.rig.exporter("127.0.0.2").send(ipfix(RATE.ipfix(), RATE.data((0, 1000))), *numbered(1, 2))
    collector.wait(1)
    edge.rig.exporter("127.0.0.3").send(*numbered(1, 2))
    assert [flow[1] for flow in collector.wait(2)] == [1000, 1]


def test_an_outage_is_shown_and_failed_commits_are_repeated(rig, site):
    collector = rig.collector("tcp")
    core = site.core(collector)
    reading(core, 4)
    site.cluster.do("broker_set_down", 1)
    status = core.until(lambda status: not topic_of(status)["up"])
    assert any("no broker answers" in problem["text"] for problem in status["problems"])
    assert core.metrics()("weir_kafka_up") == 0
    site.cluster.do("broker_set_up", 1)
    core.until(lambda status: topic_of(status)["up"])
    site.cluster.fail(OFFSET_COMMIT, *[NOT_AUTHORISED] * 5)
    site.fill(800)
    site.cluster.wait_committed()
    assert set(collector.values(1)) == set(range(800)) and "cannot commit its offsets" in core.weir.log


def test_a_cluster_that_hangs_is_shown_once_the_group_session_ends(rig, site):
    front, collector = Front(rig, site.cluster), rig.collector("tcp")
    core = site.core(collector, listener={"url": front.url})
    reading(core, 4)
    front.awake.clear()
    status = core.until(lambda status: not topic_of(status)["up"])
    assert any("no broker answers" in problem["text"] for problem in status["problems"])
    front.awake.set()
    core.until(lambda status: topic_of(status)["up"])


def test_a_stop_says_that_the_topic_keeps_what_it_drops(rig, site):
    site.fill(800)
    core = site.core(rig.idle_collector("tcp"), shutdown_timeout="100ms")
    core.wait_received(800)
    assert core.weir.stop()["output out"]["dropped flows/shutdown"] == 800
    assert "the topic keeps it for the next reader" in core.weir.log and not site.cluster.committed()


def test_a_stop_does_not_wait_for_brokers_that_are_gone(rig, site):
    site.fill(800)
    collector = rig.idle_collector("tcp")
    core = site.core(collector)
    core.wait_received(800)
    site.cluster.do("broker_set_down", 1)
    collector.start().wait(800)
    core.weir.stop()
    assert "read again" in core.weir.log


def test_what_an_edge_drops_shows_as_lost_upstream(rig, site):
    text = Template(256, "1/4 82/v")
    core, edge = site.core(rig.collector("tcp")), site.edge({"kafka": {"message.max.bytes": 1000}})
    exporter = edge.rig.exporter().send(ipfix(text.ipfix(), text.data((1, b"a"), (2, b"b" * 2000))))
    edge.until(lambda status: status["outputs"][0]["dropped"])
    exporter.send(ipfix(text.data((3, b"c")), sequence=2))
    core.wait_received(2)
    assert core.weir.stop()["listener in"]["lost upstream"] == 1


def test_other_producers_messages_are_read_and_bad_ones_counted(rig, site):
    collector, put = rig.collector("tcp"), site.cluster.put
    put(b"".join(numbered(0, 500)), "-k", "192.0.2.1")
    put(v5((500, 1, 2)))
    put(numbered(501, 502)[0], "-k", "<b>", "-H", "weir-domain=x", "-H", "weir-repeats=99999999999")
    megabyte = ipfix(PADDED.ipfix(), a_set(256, bytes(60_000))) * 18
    for bad in b'{"a":1}', b"\0\x0a\xff", b"\0\x09" + bytes(70_000), megabyte:
        put(bad, "-k", "192.0.2.1", "-z", "gzip", "-X", "message.max.bytes=2000000")
    core = site.core(collector)
    site.cluster.wait_committed()
    assert sorted(flow[1] for flow in collector.wait(502)) == list(range(502))
    assert core.status()["listeners"][0]["rejected_messages"] == {"json": 1, "truncated": 1, "too_long": 2}


def test_more_exporters_than_sessions_lose_nothing(rig, site):
    site.fill(800)
    collector = rig.collector("tcp")
    site.core(collector, listener={"limits": {"sessions": 2}})
    assert sorted(flow[1] for flow in collector.wait(800)) == list(range(800))


def test_dump_reads_what_send_wrote_and_leaves_the_group_alone(rig, site):
    messages = capture(numbered(0, 500, domain=7), "192.0.2.1", 1) + capture(
        numbered(500, 600, PADDED, domain=7), "192.0.2.1", 2)[24:]
    assert run_weir("send", rig.file("in.pcap", messages), site.cluster.url).returncode == 0
    dump = rig.weir("dump", site.cluster.url)
    wait_for(lambda: len(dump.printed()) == 600)
    dump.stop()
    assert [(line["_exporter"], line["_domain"], line["octetDeltaCount"]) for line in dump.printed()] == [
        ("192.0.2.1", 7, n) for n in range(600)]
    assert site.cluster.committed() == 0 and {message.key for message in site.cluster.messages()} == {"192.0.2.1"}


@pytest.mark.parametrize("sources, warns", [("topic", True), (["topic", "edge"], False)], ids=str)
def test_check_warns_of_a_route_that_needs_a_name_from_a_topic(rig, sources, warns):
    subprocess.run([ROOT / "certs-example/certs", "-d", rig.folder, "issue", "me"], check=True)
    result = run_weir("check", "-c", rig.file("names.yaml", json.dumps({
        "tls": {"site": {"certificate": "me.pem", "key": "me.key", "ca": "ca.pem"}},
        "listeners": {"topic": {"url": "kafka://127.0.0.1/flows", "tls": "site"},
                      "edge": {"url": "tls://127.0.0.1", "tls": "site", "allow_names": "any"}},
        "outputs": {"out": {"collectors": "tcp://127.0.0.1"}},
        "routes": [{"from": sources, "match": 'port == 1 and not exporter_name like "lab*"', "to": "out"}]})))
    assert (result.returncode, "have no exporter_name" in result.stderr) == (0, warns)
