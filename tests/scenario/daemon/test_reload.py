"""Changing the configuration of a running weir."""
import shutil
import signal
import socket

import pytest

from ends import SECURE_SCHEMES
from live import Live, Stream
from numbered import NUMBERS, PADDED, numbered
from rig import WEIR, free_port, url_of, wait_for
from wire import Template, ipfix, v5

RATE, NAMES = Template(257, "34/4", scope="144/4"), Template(258, "82/v", scope="10/4")
PAIR = Template(256, "1/4 8/4")


def flow(number):
    return ipfix(NUMBERS.data((number,)))


def rates_of_flows(collector):
    rate, rates = 1, []
    for record in collector.records:
        rate = record[34] if 34 in record else rate
        rates += [rate] * (not record.scope_count)
    return rates


@pytest.mark.parametrize("workers", [1, 2])
def test_hundred_reloads_under_load_lose_double_and_leak_nothing(rig, ca, workers):
    """LeakSanitizer judges the memory when weir stops."""
    steady, spare, (left, right) = rig.collector("tcp"), rig.collector("tcp"), (rig.collector("tcp") for _ in range(2))
    ports = {"tcp": free_port(), "tls": free_port()}
    live = Live(rig, steady, output={"queue": {"disk": "1GiB"}}, tls=ca.issue("127.0.0.1").config(),
                state_dir="state", workers=workers)
    listeners, outputs, routes = (live.config[key] for key in ("listeners", "outputs", "routes"))
    listeners["tcp"] = {"url": url_of("tcp", rig.host, ports["tcp"])}
    listeners["tls"] = {"url": url_of("tls", rig.host, ports["tls"]), "tls": "site", "allow_names": "any"}
    outputs["moving"] = {"collectors": left.url}
    live.route["to"] = ["out", "moving"]
    live.reload()
    exporters = [rig.exporter("127.0.0.2"), rig.exporter("127.0.0.3", scheme="tcp", port=ports["tcp"]),
                 rig.exporter("127.0.0.4", scheme="tcp", port=ports["tls"], context=ca.issue("r1").context())]
    streams = [Stream(rig, exporter, n * 10**6, each=5) for n, exporter in enumerate(exporters)]
    wait_for(lambda: {value // 10**6 for value in left.values(1)} == {0, 1, 2})
    before = live.descriptors()
    for round in range(1, 101):
        outputs["moving"] = {"collectors": (left, right)[round % 2].url, "domains": ("unique", "keep")[round // 5 % 2]}
        live.route["steps"] = [{"set": {"vlan": round}}] * (round % 3 == 0) or [{"remove": "vlan"}]
        if round % 2:
            listeners["extra"] = {"url": url_of("udp", rig.host, free_port())}
            outputs[f"extra{round}"] = {"collectors": spare.url}
            routes.append({"name": f"extra{round}", "to": f"extra{round}", "match": "bytes & 1"})
        else:
            del listeners["extra"], outputs[f"extra{round - 1}"], routes[1]
        live.write()
        assert "reloaded" in live.ask("reload")
        seen = streams[0].next
        wait_for(lambda: streams[0].next > seen + 50)
    sent = sorted(number for stream in streams for number in stream.close())
    live.wait_sent(len(sent))
    wait_for(lambda: live.descriptors() <= before, "the descriptors of former collectors to go")
    totals = rig.finish(live.weir)
    assert sorted(steady.values(1)) == sent == sorted(left.values(1) + right.values(1))
    assert len(steady.sessions) == workers and not any(session.gaps for session in steady.sessions)
    assert totals["route all"]["passed flows"] == totals["output moving"]["sent flows"] == len(sent)


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
@pytest.mark.parametrize("output", [{}, {"stamp_exporter": True}], ids=["plain", "stamped"])
def test_what_has_not_changed_is_not_said_again(rig, scheme, output):
    """A withdrawal of the other exporter's template shows that unused ones have been looked at since."""
    collector = rig.collector("tcp")
    live = Live(rig, collector, scheme, output=output,
                route={"steps": {"anonymize": {"fields": "ip", "method": "zero"}}})
    exporter = rig.exporter().send(ipfix(PAIR.ipfix(), RATE.ipfix(), NAMES.ipfix(), RATE.data((0, 10)),
                                         NAMES.data((1, b"eth0")), PAIR.data((1, "10.0.0.1"))))
    other = rig.exporter("127.0.0.2").send(ipfix(NUMBERS.ipfix(), NUMBERS.data((2,))))
    live.wait_sent(2)
    collector.wait(2)
    session = collector.sessions[0]
    announced, options = len(session.announced), len(collector.options)
    live.reload()
    live.weir.process.send_signal(signal.SIGHUP)
    live.weir.wait_log("reloaded", 2)
    other.send(ipfix(PADDED.ipfix()))
    wait_for(lambda: session.withdrawn)
    exporter.send(ipfix(PAIR.data((3, "10.0.0.1"))))
    collector.wait(3)
    assert (len(session.announced), len(collector.options), len(session.withdrawn)) == (announced, options, 1)
    assert len(collector.sessions) == 1


def test_new_policy_holds_from_the_next_record_and_counts_go_on(rig):
    collector, prefixes = rig.collector(), rig.file("nets.txt", "10.0.0.0/8\n")
    live = Live(rig, collector, route={"match": 'src_ip in file("nets.txt")'})
    both = ipfix(PAIR.ipfix(), PAIR.data((1, "10.0.0.1"), (2, "192.0.2.1")))
    exporter = rig.exporter().send(both)
    collector.wait(1)
    prefixes.write_text("192.0.2.0/24\n")
    live.route["steps"] = {"remove": "src_ip"}
    live.reload()
    exporter.send(ipfix(PAIR.data((1, "10.0.0.1"), (2, "192.0.2.1")), sequence=2))
    totals = rig.finish(live.weir)
    assert [(each[1], each.elements) for each in collector.flows] == [(1, [1, 8]), (2, [1])]
    assert totals["route all"]["passed flows"] == totals["listener in"]["unrouted flows"] == 2


@pytest.mark.parametrize("stated", [ipfix(RATE.ipfix(), RATE.data((0, 10))), ipfix()], ids=["options", "none"])
def test_the_rate_that_a_collector_reads_follows_each_change_of_sampling(rig, stated):
    collector = rig.collector("tcp")
    live, base, expected = Live(rig, collector), 10 if len(stated) > 16 else 1, []
    exporter = rig.exporter().send(ipfix(NUMBERS.ipfix()), stated)
    for one_in in 1, 4, 2, 1, 1, 4:
        live.route["steps"] = {"sample": {"one_in": one_in}} if one_in > 1 else {"remove": "vlan"}
        live.reload()
        exporter.send(*map(flow, range(4)))
        expected += [base * one_in] * (4 // one_in)
        collector.wait(len(expected))
    assert rates_of_flows(collector) == expected


def test_rate_that_weir_stated_is_taken_back_after_a_rename_and_a_reconnection(rig):
    collector = rig.collector("tcp")
    live = Live(rig, collector, "tcp", route={"steps": {"sample": {"one_in": 4}}})
    rig.exporter().send(*numbered(0, 4)).close()
    live.weir.wait_log("disconnected")
    live.config["routes"] = [{"name": "other", "to": "out"}]
    live.reload()
    rig.exporter().send(*numbered(4, 6))
    collector.wait(3)
    assert rates_of_flows(collector) == [4, 1, 1]


def test_collector_that_comes_with_anonymisation_learns_nothing_from_before(rig):
    hosts, old, new = Template(259, "10/4", scope="8/4"), rig.collector("tcp"), rig.collector("tcp")
    live = Live(rig, old)
    exporter = rig.exporter("127.0.0.77").send(ipfix(NUMBERS.ipfix(), hosts.ipfix(), hosts.data(("10.1.2.3", 7)),
                                                     NUMBERS.data((1,))))
    live.wait_sent(1)
    live.route["steps"] = {"anonymize": {"fields": "addresses", "method": "truncate"}}
    live.output["collectors"] = new.url
    live.reload()
    exporter.send(flow(2))
    new.wait(1)
    assert {record.ip(8 if 8 in record else 130) for record in new.records if 8 in record or 130 in record} == {
        "10.1.2.0", "127.0.0.0"}


def test_new_output_gets_templates_and_options_that_came_long_before(rig):
    first, second = rig.collector("tcp"), rig.collector("tcp")
    live = Live(rig, first)
    exporter = rig.exporter().send(ipfix(NUMBERS.ipfix(), RATE.ipfix(), RATE.data((0, 10)), NUMBERS.data((1,))))
    old = rig.exporter("127.0.0.2").send(v5((2, 0, 0), sampling=0x4000 | 50))
    first.wait(2)
    live.config["outputs"]["new"] = {"collectors": second.url}
    live.route["to"] = ["out", "new"]
    live.reload()
    exporter.send(flow(3))
    old.send(v5((4, 0, 0), sampling=0x4000 | 50, sequence=1))
    second.wait(2)
    assert sorted(record[34] for record in second.options) == [10, 50] and second.values(1) == [3, 4]


def test_options_that_are_now_anonymised_are_not_repeated_as_they_were(rig):
    hosts, collector = Template(259, "10/4", scope="8/4"), rig.collector("tcp")
    live = Live(rig, collector)
    exporter = rig.exporter().send(ipfix(NUMBERS.ipfix(), hosts.ipfix(), hosts.data(("10.1.2.3", 7)),
                                         NUMBERS.data((1,))))
    live.wait_sent(1)
    live.route["steps"] = {"anonymize": {"fields": "src_ip", "method": "truncate"}}
    live.reload()
    wait_for(lambda: len([record for record in collector.options if 8 in record]) == 2)
    collector.stop().sessions.clear()
    live.weir.wait_log("-> down")
    collector.start()
    exporter.send(flow(2))
    collector.wait(1)
    assert [record.ip(8) for record in collector.options if 8 in record] == ["10.1.2.0"]


def test_aggregates_are_sent_and_not_lost(rig):
    collector = rig.collector()
    live = Live(rig, collector, route={"steps": {"aggregate": {"by": "vlan", "every": "1d"}}})
    exporter = rig.exporter().send(*numbered(0, 10))
    live.wait_received(10)
    live.reload()
    exporter.send(flow(100))
    rig.finish(live.weir)
    assert collector.values(1) == [45, 100]


@pytest.mark.parametrize("queue", [{}, {"disk": "1GiB"}], ids=["memory", "disk"])
def test_queue_goes_to_the_collector_that_replaces_a_dead_one(rig, queue):
    dead, alive = rig.idle_collector("tcp"), rig.collector("tcp")
    live = Live(rig, dead, "tcp", output={"queue": queue}, state_dir="state")
    rig.exporter().send(*numbered(0, 5000))
    live.wait_received(5000)
    live.output["collectors"] = alive.url
    live.reload()
    assert [each[1] for each in alive.wait(5000)] == list(range(5000))
    collectors = live.wait_sent(5000)["outputs"][0]["collectors"]
    assert [(each["url"], each["state"]) for each in collectors] == [(alive.url, "ready"), (dead.url, "removed")]


@pytest.mark.parametrize("before, after", [({}, {"domains": "keep"}), ({}, {"queue": {"disk": "1GiB"}}),
                                           ({"queue": {"disk": "1GiB"}}, {}), ({}, {"mode": "mirror"})])
def test_output_that_changes_its_fixed_settings_in_an_outage_keeps_what_it_had_queued(rig, before, after):
    collector = rig.idle_collector("tcp")
    live = Live(rig, rig.idle_collector("tcp"), "tcp", output=before, state_dir="state", shutdown_timeout="0s")
    exporter = rig.exporter().send(*numbered(0, 1000))
    live.wait_received(1000)
    live.config["outputs"]["out"] = {"collectors": collector.url, "retry": "100ms", **after}
    live.reload()
    exporter.send(*numbered(1000, 2000))
    assert live.wait_received(2000)["outputs"][0]["queued"]["flow"] == 2000
    assert sorted(each[1] for each in collector.start().wait(2000)) == list(range(2000))


def test_queue_with_old_settings_does_not_go_to_a_collector_revoked_since(rig, ca):
    identity = ca.issue("127.0.0.1")
    collector = rig.idle_collector("tls", context=identity.context(server=True))
    live = Live(rig, collector, output={"tls": "site"}, tls=ca.issue("weir").config(crl=ca.crl()))
    rig.exporter().send(*numbered(0, 10))
    live.wait_received(10)
    live.output["domains"] = "keep"
    live.reload()
    ca.crl(identity)
    live.reload()
    collector.start()
    live.weir.wait_log("revoked", 2)
    assert live.status()["outputs"][0]["queued"]["flow"] == 10 and not collector.sessions


def test_output_that_is_put_back_goes_on_with_its_queue(rig):
    collector = rig.idle_collector("tcp")
    live = Live(rig, collector, shutdown_timeout="1h")
    rig.exporter().send(*numbered(0, 10))
    live.wait_received(10)
    for name in "other", "out":
        live.config["outputs"], live.route["to"] = {name: live.output}, name
        live.reload()
    collector.start()
    live.wait_sent(10)
    live.weir.wait_log("totals, output other")
    assert rig.finish(live.weir)["output out"]["sent flows"] == 10 and len(collector.sessions) == 1


def test_removed_output_counts_what_it_could_not_send_or_keeps_it_on_disk(rig):
    collector, late = rig.collector("tcp"), rig.idle_collector("tcp")
    live = Live(rig, collector, shutdown_timeout="100ms", state_dir="state")
    extra = {"memory": {"collectors": late.url}, "disk": {"collectors": late.url, "queue": {"disk": "1GiB"}}}
    live.config["outputs"].update(extra)
    live.route["to"] = ["out", *extra]
    live.reload()
    rig.exporter().send(*numbered(0, 10))
    collector.wait(10)
    live.config["outputs"], live.route["to"] = {"out": live.output}, "out"
    live.reload()
    live.weir.wait_log("totals, output memory: accepted flows 10")
    live.weir.wait_log("queued flows 10")
    assert "dropped flows 10 (shutdown 10)" in live.weir.log
    live.config["outputs"]["disk"] = extra["disk"]
    late.start()
    live.reload()
    assert [each[1] for each in late.wait(10)] == list(range(10))


@pytest.mark.parametrize("change", [{"url": "udp://127.0.0.1:{other}"}, {"url": "udp://0.0.0.0:{port}"}, "rename"])
def test_udp_listener_keeps_its_templates_through_a_move_or_a_new_name(rig, change):
    collector, other = rig.collector(), free_port()
    live = Live(rig, collector, state_dir="state")
    exporter = rig.exporter().send(*numbered(0, 1))
    collector.wait(1)
    if change == "rename":
        live.config["listeners"] = {"routers": live.listener}
    else:
        live.listener["url"] = change["url"].format(other=other, port=rig.port)
    live.reload()
    exporter.socket.connect(("127.0.0.1", int(live.listener["url"].split(":")[-1])))
    exporter.send(flow(1))
    assert collector.wait(2)[1][1] == 1 and live.status()["listeners"][0]["received"]["flow"] == 2
    wait_for(lambda: list(rig.folder.glob(f"state/templates/{[*live.config['listeners']][0]}/*")))


@pytest.mark.parametrize("workers", [1, 2])
def test_tcp_listener_becomes_tls_on_its_port(rig, ca, workers):
    collector = rig.collector()
    live = Live(rig, collector, "tcp", tls=ca.issue("127.0.0.1").config(), workers=workers)
    plain = rig.exporter().send(*numbered(0, 10))
    live.listener.update(url=url_of("tls", rig.host, rig.port), tls="site", allow_names="any")
    live.reload()
    rig.exporter(context=ca.issue("r1").context()).send(*numbered(10, 20))
    assert plain.is_hung_up() and sorted(each[1] for each in collector.wait(20)) == list(range(20))


def test_port_that_cannot_be_had_changes_nothing(rig):
    collector, taken = rig.collector(), rig.add(socket.socket())
    live = Live(rig, collector, "tcp")
    exporter = rig.exporter().send(*numbered(0, 1))
    taken.bind(("127.0.0.1", free_port()))
    taken.listen()
    live.route["match"] = "bytes == 999"
    for url, words in (("tcp://%s:%d" % taken.getsockname(), "already in use"),
                       (f"tcp://192.0.2.1:{rig.port}", "not an address of this host")):
        live.listener["url"] = url
        assert words in live.reload(status=1)
    exporter.send(flow(1))
    collector.wait(2)


def test_listener_that_made_way_in_vain_comes_back(rig):
    collector, rival = rig.collector(), rig.add(socket.socket(type=socket.SOCK_DGRAM))
    live = Live(rig, collector)
    exporter = rig.exporter().send(*numbered(0, 1))
    rival.bind(("127.0.0.2", rig.port))
    live.listener["url"] = f"udp://0.0.0.0:{rig.port}"
    assert "already in use" in live.reload(status=1)
    exporter.send(flow(1))
    assert len(collector.wait(2)) == 2 and live.get("/readyz").status == 200


def test_bad_file_changes_nothing_and_its_error_is_printed_and_shown(rig):
    collector = rig.collector()
    live = Live(rig, collector)
    live.route["match"] = "dst_prot == 1"
    assert "weir.yaml:" in (error := live.reload(status=2)) and "did you mean 'dst_port'?" in error
    live.weir.process.send_signal(signal.SIGHUP)
    live.weir.wait_log("reload refused", 2)
    rig.exporter().send(*numbered(0, 1))
    collector.wait(1)
    assert "dst_prot" in live.status()["problems"][0]["text"] and live.metrics()("weir_last_reload_successful") == 0
    rig.file("weir.yaml", "{")
    assert "weir.yaml:" in live.ask("reload")
    del live.route["match"]
    live.reload()
    status = live.status()
    assert not status["problems"] and (status["reload"]["failed"], status["reload"]["succeeded"]) == (3, 1)


@pytest.mark.parametrize("key, value", [("workers", 2), ("user", "nobody"), ("state_dir", "other"),
                                        ("admin", {"socket": "weir.sock"}), ("format", "netflow9")])
def test_setting_that_needs_a_restart_says_so(rig, key, value):
    live = Live(rig, rig.collector(), output={"queue": {"disk": "1GiB"}}, state_dir="state")
    (live.output if key == "format" else live.config)[key] = value
    assert f"changing '{key}'" in (error := live.reload(status=1)) and "needs a restart" in error


def test_field_case_new_certificate_while_an_exporter_streams(rig, ca):
    collector, old, new = rig.collector("tcp"), ca.issue("127.0.0.1"), ca.issue("127.0.0.1")
    live = Live(rig, collector, "tls", listener={"tls": "site", "allow_names": "any"}, tls=old.config())
    stream = Stream(rig, rig.exporter(context=ca.issue("r1").context()))
    collector.wait(1)
    shutil.copy(new.path, old.path)
    shutil.copy(new.key_path, old.key_path)
    live.reload()
    shown = rig.exporter(context=ca.issue("r2").context()).socket.getpeercert()
    collector.wait(stream.next + 100)
    sent = stream.close()
    assert [each[1] for each in collector.wait(len(sent))] == sent
    assert int(shown["serialNumber"], 16) == new.certificate.serial_number


def test_field_case_third_destination_and_one_that_stops_reading(rig):
    healthy, stuck, third = rig.collector("tcp"), rig.collector("tcp", buffer=4096), rig.collector("tcp")
    live = Live(rig, [healthy, stuck], "tcp", output={"mode": "mirror", "queue": {"memory": "1MiB"}},
                shutdown_timeout="100ms")
    messages = numbered(0, 30000, PADDED)
    exporter = rig.exporter().send(messages[0])
    healthy.wait(250)
    live.output["collectors"].append(third.url)
    live.reload()
    stuck.reading = False
    for at in range(1, 120, 7):
        exporter.send(*messages[at:at + 7])
        wait_for(lambda: len(healthy.flows) == len(third.flows) + 250 == 250 * (at + 7))
    metric = live.metrics()
    assert healthy.values(1) == list(range(30000)) and third.values(1) == list(range(250, 30000))
    assert metric("weir_queue_bytes", queue=stuck.url) <= 2**20
    assert metric("weir_records_dropped_total") == metric("weir_records_dropped_total", queue=stuck.url) > 15000


@pytest.mark.parametrize("scheme", SECURE_SCHEMES)
@pytest.mark.parametrize("reason", ["revoked", "name_not_allowed"])
def test_peer_that_is_no_longer_welcome_is_disconnected_and_the_other_stays(rig, ca, scheme, reason):
    good, bad = ca.issue("good.example.net"), ca.issue("bad.example.net")
    live = Live(rig, rig.collector(), scheme, listener={"tls": "site", "allow_names": "*.example.net"},
                tls=ca.issue("127.0.0.1").config(crl=ca.crl()))
    file = rig.file("flows.ipfix", b"".join(numbered(0, 1)))
    for identity in good, bad:
        rig.process(WEIR, "send", file, live.listener["url"], "--rate", 20, "--repeat", 2000, *identity.flags())
    before = live.until(lambda status: len(status["exporters"]) == 2)["exporters"]
    ca.crl(bad) if reason == "revoked" else live.listener.update(allow_names="good.example.net")
    live.reload()
    status = live.until(lambda status: reason in status["listeners"][0]["refused"])
    assert [each["port"] for each in status["exporters"]] == [
        each["port"] for each in before if each["name"] == "good.example.net"]


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_address_that_is_no_longer_allowed(rig, scheme):
    collector = rig.collector()
    live = Live(rig, collector, scheme)
    good, bad = (rig.exporter(f"127.0.0.{n}").send(*numbered(n, n + 1)) for n in (2, 3))
    collector.wait(2)
    live.listener["allow"] = "127.0.0.2"
    live.reload()
    assert bad.send(flow(9)) if scheme == "udp" else bad.is_hung_up()
    good.send(flow(4))
    assert rig.finish(live.weir)["listener in"]["refused peers/address_not_allowed"] == 1
    assert sorted(collector.values(1)) == [2, 3, 4]


def test_collector_that_is_now_revoked_is_left_for_the_standby(rig, ca):
    identities = [ca.issue("127.0.0.1") for _ in range(2)]
    first, second = (rig.collector("tls", context=each.context(server=True)) for each in identities)
    live = Live(rig, [first, second], output={"tls": "site"}, tls=ca.issue("weir").config(crl=ca.crl()))
    exporter = rig.exporter().send(*numbered(0, 1))
    live.wait_sent(1)
    ca.crl(identities[0])
    live.reload()
    exporter.send(flow(1))
    assert second.wait(1)[0][1] == 1 and first.values(1) == [0] and len(second.sessions) == 1
    assert "revoked" in live.status()["outputs"][0]["collectors"][0]["why"]
