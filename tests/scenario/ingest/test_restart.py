"""What weir remembers of UDP exporters across a restart."""
import os
import signal

import pytest

from numbered import NUMBERS
from rig import wait_for
from wire import NOW, Template, ipfix, v9

PAIR, RATE = Template(256, "8/4 12/4"), Template(257, "48/1 50/4 42/4", scope="144/4")


def files(rig):
    return [path for path in rig.folder.glob("state/templates/in/*") if path.suffix != ".new"]


def restart(rig, weir, collector, how=signal.SIGKILL, **options):
    wait_for(lambda: files(rig), "the templates to be saved")
    weir.end(how)
    return rig.mediate(collector, state_dir="state", **options)


def pairs(count, start=0):
    return PAIR.data(*((f"10.0.0.{n}", "10.0.1.1") for n in range(start, start + count)))


@pytest.mark.parametrize("remembers", [True, False])
def test_field_case_records_after_a_restart(rig, remembers):
    collector, top = rig.collector("tcp"), {"state_dir": "state"} if remembers else {}
    weir, exporter = rig.mediate(collector, **top), rig.exporter()
    exporter.send(ipfix(PAIR.ipfix(), pairs(5)))
    collector.wait(5)
    wait_for(lambda: files(rig) or not remembers)
    weir.end(signal.SIGKILL)
    weir = rig.mediate(collector, **top)
    exporter.send(ipfix(pairs(5, 5), sequence=5))
    if not remembers:
        weir.wait_log("holding data")
        exporter.send(ipfix(PAIR.ipfix(), sequence=10))
    assert [flow.ip(8) for flow in collector.wait(10)] == [f"10.0.0.{n}" for n in range(10)]


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_latest_options_come_before_the_first_flow_and_scale_aggregates(rig, how):
    collector, flows = rig.collector("tcp"), Template(256, "48/1 1/4")
    route = {"steps": [{"aggregate": {"by": "vlan", "every": "100ms"}}]}
    weir, exporter = rig.mediate(collector, state_dir="state", route=route), rig.exporter()
    exporter.send(ipfix(flows.ipfix(), RATE.ipfix(), RATE.data((0, 1, 10, 0), (0, 2, 20, 0), (0, 1, 30, 0))))
    wait_for(lambda: len(collector.options) == 3)
    weir = restart(rig, weir, collector, how, route=route)
    exporter.send(ipfix(flows.data((1, 1), (2, 100)), sequence=3))
    assert collector.wait(1)[0][1] == 2030
    *rates, keys = collector.options[3:]
    assert [record[48] for record in rates] == [2, 1] and keys.elements == [145, 173]
    assert weir.stop()["listener in"]["received options"] == 0


@pytest.mark.parametrize("before, after", [
    (v9(PAIR.v9(), uptime=9_000_000, sequence=5000), v9(NUMBERS.data((1,), (2,)), time=NOW + 60, uptime=2000)),
    (ipfix(PAIR.ipfix(), sequence=5000), ipfix(NUMBERS.data((1,), (2,)), sequence=40)),
    (ipfix(PAIR.ipfix(), sequence=3_000_000_000), ipfix(NUMBERS.data((1,), (2,)), sequence=40)),
    (ipfix(PAIR.ipfix()), ipfix(NUMBERS.data((1,), (2,), (3,)), sequence=40))],
    ids=["uptime", "sequence", "high sequence", "length"])
def test_router_that_rebooted_meanwhile_is_not_read_by_its_old_layouts(rig, before, after):
    collector = rig.collector("tcp")
    weir, exporter = rig.mediate(collector, state_dir="state"), rig.exporter().send(before)
    weir = restart(rig, weir, collector)
    exporter.send(after)
    weir.wait_log("rebooted")
    exporter.send(v9(NUMBERS.v9(), time=NOW + 61, uptime=3000, sequence=1) if after[1] == 9 else ipfix(NUMBERS.ipfix()))
    assert [flow.fields for flow in collector.wait(2)[:2]] == [[(1, bytes([0, 0, 0, n]))] for n in (1, 2)]


def test_sequence_number_that_wrapped_meanwhile_is_no_reboot(rig):
    collector = rig.collector("tcp")
    weir, exporter = rig.mediate(collector, state_dir="state"), rig.exporter()
    exporter.send(ipfix(PAIR.ipfix(), sequence=2**32 - 100))
    restart(rig, weir, collector)
    exporter.send(ipfix(pairs(1), sequence=40))
    assert collector.wait(1)[0].ip(8) == "10.0.0.0"


def test_field_case_v9_reboot(rig):
    collector, old, new = rig.collector(), Template(256, "8/4 12/4 1/4"), Template(256, "8/4 12/4 1/8 2/4")
    weir = rig.mediate(collector)
    rig.exporter().send(v9(old.v9(), uptime=9_000_000, sequence=5000),
                        v9(new.data(("10.0.0.1", "10.0.0.2", 7, 1)), time=NOW + 60, uptime=2000),
                        v9(new.v9(), time=NOW + 61, uptime=3000, sequence=1))
    rig.finish(weir)
    assert [(flow[1], flow[2]) for flow in collector.flows] == [(7, 1)] and "has rebooted" in weir.log


@pytest.mark.parametrize("harm", [lambda path: os.utime(path, (0, 0)), lambda path: os.truncate(path, 40)],
                         ids=["old", "damaged"])
def test_useless_file_costs_only_its_exporter(rig, harm):
    collector = rig.collector("tcp")
    weir = rig.mediate(collector, state_dir="state")
    exporters = [rig.exporter(f"127.0.0.{n}").send(ipfix(PAIR.ipfix())) for n in (2, 3)]
    weir.stop()
    harm(min(files(rig)))
    weir = rig.mediate(collector, state_dir="state")
    for n, exporter in enumerate(exporters):
        exporter.send(ipfix(pairs(1, n)))
    assert rig.finish(weir)["listener in"]["undecoded sets"] == 1 and len(files(rig)) == 1
    assert [flow.ip(8) for flow in collector.flows] == ["10.0.0.1"] and "discarded the templates of 1" in weir.log


def test_file_goes_when_its_templates_expire(rig):
    rig.mediate(rig.collector(), listener={"template_lifetime": "2s"}, state_dir="state")
    rig.exporter().send(ipfix(PAIR.ipfix()))
    wait_for(lambda: files(rig))
    wait_for(lambda: not files(rig))


def test_exporters_that_collide_keep_their_ids_in_any_order(rig):
    """Under `zero` all hash alike."""
    ids, route = [], {"steps": [{"anonymize": {"fields": "exporter", "method": "zero"}}]}
    for order in (2, 3, 4), (4, 3, 2):
        collector = rig.collector("tcp")
        weir = rig.mediate(collector, route=route, state_dir="state")
        for n in order:
            rig.exporter(f"127.0.0.{n}").send(ipfix(NUMBERS.ipfix(), NUMBERS.data((n,))))
        rig.finish(weir)
        ids.append({flow[1]: flow.domain for flow in collector.flows})
    assert ids[0] == ids[1] and len(set(ids[0].values())) == 3
