"""The disk queue, through outages, restarts and damage."""
import os
import signal
import struct
import subprocess
import time

import pytest

from network import Firewall
from numbered import NUMBERS, PADDED, numbered
from peers import ipfixdump_count
from rig import PATIENCE, WEIR, run_weir, wait_for
from wire import Session, Template, ipfix, split_messages

RATE = Template(257, "34/4", scope="144/4")


class Outage:
    """A weir whose only collector is down until the test starts it."""

    def __init__(self, rig, scheme="tcp", output={}, **queue):
        self.rig, self.collector = rig, rig.idle_collector(scheme)
        self.output = {"retry": "100ms", "queue": {"memory": "1MiB", "disk": "1GiB", **queue}, **output}
        self.folder = rig.folder / "state/queues/out"

    def start(self, **options):
        self.weir = self.rig.mediate(self.collector, "tcp", output=self.output, state_dir="state", **options)
        self.exporter = self.rig.exporter()
        return self

    def send(self, *messages):
        """Returns once weir has read them."""
        seen = self.weir.log.count("disconnected")
        self.exporter.send(*messages).close()
        self.weir.wait_log("disconnected", seen + 1)
        self.exporter = self.rig.exporter()
        return self

    def segments(self):
        return sorted(self.folder.glob("*.ipfix"))

    def wait_spooled(self, count):
        """By the trailer of the last whole message."""
        def spooled():
            messages = list(split_messages(self.segments()[-1].read_bytes())) if self.segments() else []
            return messages and sum(struct.unpack(">QH", messages[-1][-18:-8])) >= count
        wait_for(spooled, f"{count} records on disk")
        return self

    def kill(self):
        wait_for((self.folder / "checkpoint").exists)
        self.weir.end(signal.SIGKILL)
        return self

    def totals(self):
        return self.rig.finish(self.weir)["output out"]


def test_healthy_output_touches_no_file(rig):
    outage = Outage(rig, memory="64MiB")
    outage.collector.start()
    outage.start().weir.wait_log("-> ready")
    before = outage.folder.stat().st_mtime_ns
    outage.send(*numbered(0, 20000)).collector.wait(20000)
    assert outage.totals()["sent flows"] == 20000 and outage.folder.stat().st_mtime_ns == before


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
def test_outage_of_ten_times_the_memory_with_a_kill_in_its_middle(rig, scheme):
    outage = Outage(rig, scheme, memory="512KiB").start()
    outage.send(*numbered(0, 26500, PADDED)).wait_spooled(26500).kill().start()
    outage.send(*numbered(26500, 53000, PADDED))
    outage.collector.start().wait(53000)
    wait_for(lambda: not outage.segments(), "the segments to go")
    totals = outage.totals()
    assert outage.collector.values(1) == list(range(53000)) and not list(outage.folder.iterdir())
    assert (totals["found on disk"], totals["accepted flows"], totals["sent flows"]) == (26500, 53000, 53000)


def test_segments_are_ipfix_files_each_by_itself(rig):
    outage = Outage(rig, disk="4MiB").start().send(*numbered(0, 10000, PADDED)).wait_spooled(10000)
    values = []
    assert len(outage.segments()) > 2
    for path in outage.segments():
        session, messages = Session(reliable=True), list(split_messages(path.read_bytes()))
        for message in messages:
            session.decode(message)
        assert ipfixdump_count(rig, messages) == len(session.records) and not session.gaps
        assert session.records[0].ip(130) == "127.0.0.1"
        values += [record[1] for record in session.records if not record.scope_count]
    assert values == list(range(10000))


def test_rates_lists_and_origin_survive_a_kill_and_keep_their_places(rig):
    """The first rate was sent before the outage, and a new exporter then wants the list's template ID. That
    exporter states no rate, so weir takes the old one back."""
    inner, outer, empty = Template(300, "7/2"), Template(258, "1/4 292/v"), b"\3\x01\x2c"
    outage = Outage(rig)
    outage.collector.start()
    outage.start().exporter.send(ipfix(RATE.ipfix(), inner.ipfix(), outer.ipfix(), RATE.data((0, 10)),
                                       outer.data((0, empty))))
    outage.collector.wait(1)
    outage.collector.stop().sessions.clear()
    outage.weir.wait_log("-> down")
    outage.exporter.send(ipfix(outer.data((1, b"\3\x01\x2c\0\x50")), RATE.data((0, 20)), outer.data((2, empty))))
    wait_for((rig.folder / "state/rates").exists)
    outage.wait_spooled(3).kill().start().send(ipfix(Template(300, "1/4 2/4").ipfix(),
                                                     Template(300, "1/4 2/4").data((3, 1))))
    outage.collector.start().wait(3)
    records = outage.collector.records
    assert records[0].ip(130) == "127.0.0.1" and len({record.domain for record in records}) == 1
    assert [record[34] if 34 in record else record[1] for record in records[1:]] == [10, 1, 20, 2, 1, 3]
    assert records[2].raw(292) == (3, [[(7, b"\0\x50")]])


def test_clean_stops_neither_lose_nor_double(rig):
    outage = Outage(rig, drain_rate="200KB").start().send(*numbered(0, 5000, PADDED))
    assert outage.weir.stop()["output out"]["queued flows"] == 5000
    outage.collector.start()
    outage.start(shutdown_timeout="1s").collector.wait(100)
    first = outage.weir.stop()["output out"]
    del outage.output["queue"]["drain_rate"]
    outage.start().collector.wait(5000)
    assert outage.totals()["found on disk"] == first["queued flows"] > 0
    assert outage.collector.values(1) == list(range(5000))


def test_drain_rate_is_a_cap_on_the_backlog_alone(rig):
    outage = Outage(rig, drain_rate="100KB").start().send(*numbered(0, 1)).wait_spooled(1)
    outage.send(*numbered(1, 50000))
    started = time.monotonic()
    outage.collector.start().wait(50000)
    assert time.monotonic() - started > 1.5 and outage.collector.values(1) == list(range(50000))


def test_collector_that_is_only_slow_loses_nothing_and_the_disk_is_left_again(rig):
    outage = Outage(rig, memory="256KiB")
    outage.collector.buffer, outage.collector.reading = 4096, False
    outage.collector.start()
    outage.start().weir.wait_log("-> ready")
    outage.send(*numbered(0, 30000, PADDED)).wait_spooled(20000)
    outage.collector.reading = True
    outage.send(*numbered(30000, 31000, PADDED)).collector.wait(31000)
    wait_for(lambda: not outage.segments(), "the segments to go")
    assert outage.collector.values(1) == list(range(31000)) and len(outage.collector.sessions) == 1


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 0xff
    path.write_bytes(data)


@pytest.mark.parametrize("harm, most", [
    (lambda paths: os.truncate(paths[-1], paths[-1].stat().st_size - 10), 170),
    (lambda paths: os.truncate(paths[1], paths[1].stat().st_size - 10), 170),
    (lambda paths: flip(paths[1], 50000), 170),
    (lambda paths: flip(paths[0], 30), 0), (lambda paths: paths[1].unlink(), 3000),
    (lambda paths: paths[1].write_bytes(bytes(999)), 3000)],
    ids=["torn tail", "torn middle", "flipped bit", "templates", "missing", "zeros"])
def test_damage_costs_only_itself_and_is_counted(rig, harm, most):
    outage = Outage(rig, disk="4MiB").start().send(*numbered(0, 10000, PADDED))
    outage.weir.stop()
    harm(outage.segments())
    outage.start().send(*numbered(10000, 10001, PADDED))
    outage.collector.start()
    wait_for(lambda: outage.collector.values(1)[-1:] == [10000])
    lost, values = outage.totals().get("dropped flows/damaged", 0), outage.collector.values(1)
    assert lost == 10001 - len(values) == outage.collector.sessions[0].gaps and bool(most) <= lost <= most
    assert values == sorted(set(values)) and "damaged" in outage.weir.log


@pytest.mark.parametrize("harm", [os.unlink, lambda path: flip(path, 40)], ids=["missing", "damaged"])
def test_checkpoint_is_not_needed_for_the_records(rig, harm):
    outage = Outage(rig, disk="4MiB").start().send(*numbered(0, 10000, PADDED))
    outage.weir.stop()
    harm(outage.folder / "checkpoint")
    outage.start().collector.start().wait(10000)
    assert outage.collector.values(1) == list(range(10000)) and outage.collector.records[0].is_origin
    assert "checkpoint is missing or damaged" in outage.weir.log


def assert_oldest_went(outage, count, reason):
    outage.collector.start()
    wait_for(lambda: outage.collector.values(1)[-1:] == [count - 1])
    totals, values = outage.totals(), outage.collector.values(1)
    lost = totals["dropped flows"]
    assert lost == totals[f"dropped flows/{reason}"] and values == list(range(lost, count))
    assert outage.collector.sessions[0].gaps == lost + totals.get("dropped options", 0)
    assert [outage.collector.loss_reports[-1][element] for element in (166, 167, 168)] == [lost, lost, sum(range(lost))]
    return len(values)


def test_quota_drops_the_oldest_but_keeps_what_their_options_said(rig):
    outage = Outage(rig, disk="1MiB").start()
    outage.send(ipfix(RATE.ipfix(), RATE.data((0, 77))), *numbered(0, 40000, PADDED)).wait_spooled(40001)
    assert sum(path.stat().st_size for path in outage.segments()) <= 2**20
    assert 8000 < assert_oldest_went(outage, 40000, "disk_full") < 10500
    assert [record[34] for record in outage.collector.options] == [77]


def test_drops_before_a_restart_are_told_after_it(rig):
    outage = Outage(rig, disk="1MiB").start().send(*numbered(0, 40000, PADDED)).wait_spooled(40000)
    lost = outage.weir.stop()["output out"]["dropped flows"]
    outage.start().collector.start().wait(40000 - lost)
    assert outage.collector.sessions[0].gaps == outage.collector.loss_reports[-1][166] == lost > 0


def test_replay_of_what_was_found_on_disk_outlasts_its_exporter(rig):
    """A withdrawal at another output shows that unused templates have been looked at since."""
    outage = Outage(rig, output={"replay": "1h"}, memory="64MiB").start().send(*numbered(0, 1000))
    outage.weir.stop()
    witness = rig.collector("tcp")
    outage.start(outputs={"out": {"collectors": outage.collector.url, **outage.output},
                          "witness": {"collectors": witness.url}}, routes=[{"to": "witness"}])
    outage.collector.start().wait(1000)
    wait_for(lambda: not outage.segments(), "the segments to go")
    rig.exporter("127.0.0.2").send(*numbered(0, 1)).close()
    wait_for(lambda: witness.sessions[-1].withdrawn)
    outage.collector.stop().start().wait(2000)
    assert outage.collector.values(1) == list(range(1000)) * 2


@pytest.mark.own_network
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_records_of_one_cut_off_collector_of_a_balance_are_spooled_and_the_others_not_doubled(rig, how):
    collectors, output = [rig.collector("tcp") for _ in range(2)], {"mode": "balance", "timeout": "1h"}
    outage = Outage(rig, output=output, memory="64MiB")
    outage.collector = collectors
    outage.start(shutdown_timeout="100ms").weir.wait_log("-> ready", 2)
    wall, exporters = Firewall(rig, collectors[0].url), [rig.exporter(f"127.0.1.{n}") for n in range(1, 41)]
    for n, exporter in enumerate(exporters):
        exporter.send(*numbered(n, n + 1))
    outage.weir.wait_log("wait too long")
    wait_for(outage.segments)
    outage.kill() if how == signal.SIGKILL else outage.weir.stop()
    collectors[0].stop()
    wall.close()
    collectors[0].start()
    outage.start()
    wait_for(lambda: sum(len(each.flows) for each in collectors) >= 40)
    assert outage.totals()["found on disk"] == len(collectors[0].flows) > 0
    assert sorted(collectors[0].values(1) + collectors[1].values(1)) == list(range(40))


@pytest.mark.own_network
def test_stop_keeps_only_what_a_stalled_collector_of_a_balance_still_lacks(rig):
    collectors, output = [rig.collector("tcp") for _ in range(2)], {"mode": "balance", "timeout": "1h"}
    outage = Outage(rig, output=output, memory="64MiB")
    outage.collector = collectors
    outage.start(shutdown_timeout="100ms").weir.wait_log("-> ready", 2)
    wall, exporters = Firewall(rig, collectors[0].url), [rig.exporter(f"127.0.1.{n}") for n in range(1, 41)]
    collectors[1].reading, slow = False, Firewall(rig, collectors[1].url)
    for n, exporter in enumerate(exporters):
        exporter.send(*numbered(n, n + 1))
    outage.wait_spooled(40)
    slow.close()
    collectors[1].reading = True
    early = len(collectors[1].wait(1))
    outage.weir.stop()
    collectors[0].stop()
    wall.close()
    collectors[0].start()
    outage.start()
    wait_for(lambda: sum(len(each.flows) for each in collectors) >= 40)
    assert outage.totals()["found on disk"] <= 40 - early
    assert sorted(collectors[0].values(1) + collectors[1].values(1)) == list(range(40))


@pytest.mark.own_network
def test_full_disk_drops_the_oldest_and_weir_goes_on(rig):
    (rig.folder / "state").mkdir()
    outage = Outage(rig, disk="8MiB").start(wrapper=[
        "unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=2m none "$0" && exec "$@"', rig.folder / "state"])
    outage.send(*numbered(0, 60000, PADDED)).weir.wait_log("No space left")
    outage.weir.wait_log("its disk is full")
    assert assert_oldest_went(outage, 60000, "disk_full") > 10000


def test_disk_that_takes_nothing_leaves_a_queue_in_memory(rig):
    outage = Outage(rig).start()
    outage.folder.rmdir()
    outage.send(*numbered(0, 20000, PADDED)).weir.wait_log("cannot write the disk queue")
    outage.collector.start().wait(20000)
    assert "dropped flows" not in outage.totals() and outage.collector.values(1) == list(range(20000))


@pytest.mark.own_network
def test_disk_that_turns_read_only_loses_nothing_and_is_refused_at_start(rig):
    (state := rig.folder / "state").mkdir()
    mounted = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o "$1" none "$0" && shift && exec "$@"', state]
    outage = Outage(rig).start(wrapper=[*mounted, "size=64m"])
    subprocess.run(["nsenter", "--mount", "--target", str(outage.weir.process.pid),
                    "mount", "-o", "remount,bind,ro", state], check=True)
    outage.send(*numbered(0, 20000, PADDED)).weir.wait_log("Read-only file system")
    outage.collector.start().wait(20000)
    assert "dropped flows" not in outage.totals() and outage.collector.values(1) == list(range(20000))
    refused = rig.process(*mounted, "ro", WEIR, "run", "-c", outage.weir.process.args[-1])
    assert refused.process.wait(PATIENCE) == 1 and "Read-only file system" in refused.log


def test_what_cannot_be_written_at_the_stop_is_counted(rig):
    outage = Outage(rig).start()
    outage.folder.rmdir()
    assert outage.send(*numbered(0, 100)).weir.stop()["output out"]["dropped flows/shutdown"] == 100


def test_record_too_large_for_a_message_on_disk_is_counted(rig):
    large, outage = Template(258, "1/4 82/v"), Outage(rig).start().send(*numbered(0, 1)).wait_spooled(1)
    outage.send(ipfix(large.ipfix()), ipfix(large.data((1, b"x" * 65400))), ipfix(large.data((2, b"x" * 65500))))
    outage.collector.start().wait(2)
    assert outage.totals()["dropped flows/too_large"] == 1 and outage.collector.values(1) == [0, 1]


def test_two_daemons_cannot_share_a_state_dir(rig):
    outage = Outage(rig).start()
    result = run_weir("run", "-c", outage.weir.process.args[-1])
    assert result.returncode == 1 and "in use by another weir" in result.stderr


def test_later_format_is_refused_and_left_alone(rig):
    outage = Outage(rig).start().send(ipfix(NUMBERS.ipfix(), NUMBERS.data((1,))))
    outage.weir.stop()
    rig.file("state/version", "2\n")
    result = run_weir("run", "-c", outage.weir.process.args[-1])
    assert result.returncode == 1 and "format version '2'" in result.stderr and outage.segments()


def test_queue_that_is_no_longer_configured_is_told_of(rig):
    outage = Outage(rig).start().send(*numbered(0, 1))
    outage.weir.stop()
    del outage.output["queue"]
    assert "not configured" in outage.start().weir.log and outage.segments()


def test_mirror_has_a_disk_queue_for_each_collector(rig):
    up, down = rig.collector("tcp"), rig.idle_collector("tcp")
    output = {"mode": "mirror", "retry": "100ms", "queue": {"disk": "1GiB"}}
    weir = rig.mediate([up, down], output=output, state_dir="state")
    rig.exporter().send(*numbered(0, 10))
    up.wait(10)
    weir.stop()
    weir = rig.mediate([up, down.start()], output=output, state_dir="state")
    down.wait(10)
    rig.finish(weir)
    assert up.values(1) == down.values(1) == list(range(10))
    assert not list(rig.folder.glob("state/queues/*/*"))
