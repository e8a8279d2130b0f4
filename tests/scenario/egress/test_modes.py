"""balance and mirror, replay, and what a collector is told of losses."""
from collections import Counter

import pytest

from numbered import NUMBERS, PADDED, numbered
from rig import wait_for
from wire import Template, ipfix

RATE = Template(257, "48/1 50/4", scope="144/4")
BALANCE = {"mode": "balance", "retry": "100ms", "failback": "200ms"}


def places(rig, collectors, exporters, round):
    """Each exporter sends one flow; returns which collector got it."""
    for number, exporter in enumerate(exporters):
        exporter.send(ipfix(NUMBERS.ipfix(), NUMBERS.data((1000 * round + number,))))

    def found():
        seen = [(value % 1000, index) for index, each in enumerate(collectors) for value in each.values(1)
                if value // 1000 == round]
        return len(seen) == len(exporters) and dict(seen)
    return wait_for(found, "every exporter's flow")


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
def test_balance_moves_only_a_dead_collectors_exporters_and_brings_them_back(rig, scheme):
    collectors = [rig.collector(scheme) for _ in range(3)]
    weir = rig.mediate(collectors, output=BALANCE)
    exporters = [rig.exporter(f"127.0.1.{n}") for n in range(1, 91)]
    before = places(rig, collectors, exporters, 0)
    collectors[0].stop()
    for exporter in exporters:
        exporter.send(ipfix(NUMBERS.data((9000,))))
    weir.wait_log("-> down")
    during = places(rig, collectors, exporters, 1)
    assert all(during[n] == index for n, index in before.items() if index)
    assert {during[n] for n, index in before.items() if not index} == {1, 2}
    collectors[0].joined_late = True
    collectors[0].start()
    weir.wait_log("failback")
    assert places(rig, collectors, exporters, 2) == before
    weir.stop()
    rig.mediate(collectors[::-1], output=BALANCE)
    assert places(rig, collectors, exporters, 3) == before


def test_weights(rig):
    collectors = [rig.collector("tcp") for _ in range(2)]
    rig.mediate([{"url": each.url, "weight": weight} for each, weight in zip(collectors, (1, 4))], output=BALANCE)
    shares = Counter(places(rig, collectors, [rig.exporter(f"127.0.{n // 200 + 1}.{n % 200 + 1}") for n in range(500)],
                            0).values())
    assert 60 < shares[0] < 140


def test_field_case_each_collector_gets_templates_and_samplers_first(rig):
    """Its sessions raise on data before a template."""
    collectors = [rig.collector("tcp") for _ in range(3)]
    weir = rig.mediate(collectors, output={**BALANCE, "failback": "never"})
    exporter = rig.exporter().send(ipfix(NUMBERS.ipfix(), RATE.ipfix(), RATE.data((0, 1, 100))))
    for round in range(3):
        exporter.send(*(ipfix(NUMBERS.data((10 * round + n,))) for n in range(10)))
        serving = wait_for(lambda: next((each for each in collectors if 10 * round + 9 in each.values(1)), None))
        serving.stop()
        weir.wait_log("ready -> down", round + 1)
    assert sorted(value for each in collectors for value in each.values(1)) == list(range(30))
    assert [[record[50] for record in each.records[1:2]] for each in collectors] == [[100]] * 3


@pytest.mark.parametrize("queue", [{"memory": "3MiB"}, {"memory": "1MiB", "disk": "1GiB"}], ids=["memory", "disk"])
def test_stalled_collector_of_a_balance_holds_nobody_up(rig, queue):
    collectors = [rig.collector("tcp", buffer=4096), rig.collector("tcp")]
    weir = rig.mediate(collectors, "tcp", output={**BALANCE, "timeout": "1h", "queue": queue}, state_dir="state")
    exporters = [rig.exporter(f"127.0.1.{n}") for n in range(1, 25)]
    owners = places(rig, collectors, exporters, 0)
    stalled, healthy = (next(exporters[n] for n in owners if owners[n] == index) for index in (0, 1))
    collectors[0].reading = False
    stalled.send(*numbered(10_000, 28_000, PADDED))
    healthy.send(ipfix(NUMBERS.data((5000,))))
    wait_for(lambda: {5000, 27_999} <= set(collectors[1].values(1)), "both exporters at the healthy collector")
    collectors[0].reading = True
    assert "dropped flows" not in rig.finish(weir)["output out"] and len(collectors[0].sessions) == 1
    assert sorted(value for each in collectors
                  for value in each.values(1) if value >= 10_000) == list(range(10_000, 28_000))


def test_field_case_mirror_with_one_stuck_collector(rig):
    stuck, healthy = rig.collector("tcp", buffer=4096), rig.collector("tcp")
    stuck.reading = False
    weir = rig.mediate([stuck, healthy], "tcp", output={"mode": "mirror", "queue": {"memory": "1MiB"}},
                       shutdown_timeout="100ms")
    exporter = rig.exporter()
    for start in range(0, 30000, 2000):
        exporter.send(*numbered(start, start + 2000, PADDED))
        healthy.wait(start + 2000)
    totals = weir.stop()
    assert healthy.values(1) == list(range(30000)) and "dropped flows" not in totals[f"output out, queue {healthy.url}"]
    assert totals[f"output out, queue {stuck.url}"]["dropped flows/queue_full"] > 15000


@pytest.mark.parametrize("replay, expected", [("0s", range(100, 101)), ("1h", range(101))])
def test_replay_brings_what_a_collector_took_but_never_read(rig, replay, expected):
    primary, standby = rig.collector("tcp"), rig.collector("tcp")
    weir = rig.mediate([primary, standby], output={"replay": replay})
    exporter = rig.exporter().send(ipfix(RATE.ipfix(), RATE.data((0, 1, 10))), *numbered(0, 50),
                                   ipfix(RATE.data((0, 1, 20))), *numbered(50, 100))
    primary.wait(100)
    primary.stop()
    weir.wait_log("-> down")
    exporter.send(*numbered(100, 101))
    totals = rig.finish(weir)
    assert standby.values(1) == list(expected) and totals["output out"]["sent flows"] == 101
    assert totals[f"output out, collector {standby.url}"].get("resent flows", 0) == len(expected) - 1
    rate, rates = None, []
    for record in standby.records[1:]:
        rate = record[50] if record.scope_count else rate
        rates += [rate] * (not record.scope_count)
    assert rates == [10 if n < 50 else 20 for n in expected]


def test_replay_survives_a_stop_with_a_disk_queue(rig):
    collector, output = rig.collector("tcp"), {"replay": "1h", "queue": {"disk": "1GiB"}}
    weir = rig.mediate(collector, output=output, state_dir="state")
    rig.exporter().send(*numbered(0, 10))
    collector.wait(10)
    collector.stop()
    weir.wait_log("-> down")
    weir.stop()
    rig.mediate(collector.start(), output=output, state_dir="state")
    collector.wait(20)
    assert collector.values(1) == list(range(10)) * 2


def test_loss_with_nothing_after_it_is_still_reported(rig):
    collector, large = rig.collector(), Template(256, "1/4 2/1 82/v")
    rig.mediate(collector, "tcp")
    rig.exporter().send(ipfix(large.ipfix()), ipfix(large.data((700, 3, b"x" * 65500))))
    report = wait_for(lambda: collector.loss_reports)[0]
    assert report.elements == [144, 166, 167, 168, 323, 323] and report.scope_count == 1
    assert [report[element] for element in (166, 167, 168)] == [1, 3, 700] and collector.sessions[0].gaps == 1
    assert abs(report[323] / 1000 - report.header["time"]) < 60
