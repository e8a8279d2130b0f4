"""Aggregates and samples count each byte and each flow once."""
from collections import Counter

import pytest

from live import Live
from trial import fields, try_routes, try_steps
from wire import NOW, Template, ipfix, v9

SUMMED = {"aggregate": {"by": ["flowId"]}}
CREATED, DELETED, UPDATED = 1, 2, 5
EVENTS = Template(256, "148/4 233/1 231/4 232/4")


def message(template, *rows, **header):
    return ipfix(template.ipfix(), template.data(*rows), **header)


def sums(trial):
    return [list(fields(flow).values())[1:] for flow in trial.flows]


@pytest.mark.parametrize("first, second, expected", [
    ({1: 100}, {85: 900}, {"octetDeltaCount": 1000}), ({85: 900}, {1: 100}, {"octetDeltaCount": 1000}),
    ({86: 1}, {298: 9}, {"packetTotalCount": 10}), ({85: 100}, {85: 900}, {"octetTotalCount": 1000}),
    ({85: 7000, 1: 100}, {1: 900}, {"octetDeltaCount": 1000}),
    ({1: 100, 23: 90}, {23: 900}, {"octetDeltaCount": 1000, "postOctetDeltaCount": 90}),
    ({1: 100, "29305:1": 5}, {231: 900, 232: 6}, {"octetDeltaCount": 1000, "reverseOctetDeltaCount": 11})])
def test_aggregate_has_each_amount_in_one_counter(rig, first, second, expected):
    trial = try_steps(rig, SUMMED, *(
        message(Template(256 + n, "148/8 " + " ".join(f"{each}/4" for each in flow)), (1, *flow.values()))
        for n, flow in enumerate((first, second))))
    assert list(map(fields, trial.flows)) == [{"flowId": 1, **expected, "deltaFlowCount": 2}]


@pytest.mark.parametrize("events, expected", [
    ([(UPDATED, 81, 6207), (DELETED, 81, 6207)], [81, 6207, 1]),
    ([(UPDATED, 3000, 0), (UPDATED, 500, 0), (DELETED, 3500, 0)], [3500, 0, 1]),
    ([(CREATED, 0, 0), (UPDATED, 3000, 1), (DELETED, 3500, 2)], [3500, 2, 1]),
    ([(DELETED, 81, 763)], [81, 763, 1]),
    ([(UPDATED, 3000, 10), (DELETED, 200, 20)], [3200, 30, 1]),
    ([(UPDATED, 2**32 - 1, 0), (UPDATED, 6, 0), (DELETED, 5, 0)], [2**32 + 5, 0, 1]),
    ([(UPDATED, 10, 0), (DELETED, 10, 0), (DELETED, 20, 0)], [30, 0, 2]),
    ([(UPDATED, 10, 0), (CREATED, 0, 0), (DELETED, 20, 0)], [30, 0, 2])],
    ids=["short", "long", "lost update", "no update", "no total", "overflow", "same ID", "lost teardown"])
def test_firewall_connection_counts_once(rig, events, expected):
    messages = [v9(EVENTS.data((7, *each))) for each in events]
    assert sums(try_steps(rig, SUMMED, v9(EVENTS.v9()), *messages)) == [expected]


LONG = message(EVENTS, (7, UPDATED, 3000, 0), (8, UPDATED, 1, 0), (7, UPDATED, 500, 0), (7, DELETED, 3500, 0))


def test_connection_counts_once_at_each_output_whatever_the_steps_leave(rig):
    steps = [{"rename": {"bytes": "bytes"}}, {"keep": "octetDeltaCount"}, {"aggregate": {"by": ["domain"]}}]
    trial = try_routes(rig, [{"match": "flowId == 7", "steps": steps, "to": ["a", "b"]}], LONG)
    assert sums(trial) == [[3500, 1]] * 2


def test_leaving_out_the_teardowns_gives_the_same_sum(rig):
    assert sums(try_routes(rig, [{"match": "not firewallEvent == 2", "steps": [SUMMED], "to": "a"}], LONG)) == [
        [3500, 0, 1], [1, 0, 1]]


def test_connections_of_other_domains_and_other_firewalls_stay_apart(rig):
    assert sums(try_steps(rig, SUMMED, message(EVENTS, (7, UPDATED, 10, 0)),
                          message(EVENTS, (7, DELETED, 10, 0), domain=2))) == [[20, 0, 2]]
    deltas = Template(256, "148/4 233/1 1/4")
    assert sums(try_steps(rig, SUMMED, message(deltas, (7, UPDATED, 10), (7, DELETED, 10)))) == [[20, 2]]


def test_teardown_does_not_repeat_what_was_counted_before_the_start(rig):
    timed, start = Template(256, "148/4 233/1 231/4 152/8"), (NOW - 600) * 1000
    trial = try_steps(rig, SUMMED, message(timed, (7, UPDATED, 500, start), (7, DELETED, 3500, start)))
    assert trial.values("initiatorOctets") == [500]


def test_full_memory_forgets_the_connection_that_was_silent_longest(rig):
    trial = try_steps(rig, {"aggregate": {"by": ["domain"], "memory": "4KiB"}}, message(
        EVENTS, *((n, UPDATED, 1, 0) for n in range(100)), (99, DELETED, 1, 0), (0, DELETED, 1, 0)))
    assert sums(trial) == [[101, 0, 101]]


def test_connection_is_remembered_through_a_reload(rig):
    collector = rig.collector()
    live = Live(rig, collector, workers=2, route={"steps": {"aggregate": {"by": ["flowId"], "every": "100ms"}}})
    exporter = rig.exporter().send(message(EVENTS, (7, UPDATED, 3000, 0)))
    collector.wait(1)
    live.route["steps"] = [{"remove": "vlan"}, live.route["steps"]]
    live.reload()
    exporter.send(message(EVENTS, (7, DELETED, 3500, 0), sequence=1))
    assert [(flow[231], flow[3]) for flow in collector.wait(2)] == [(3000, 1), (500, 0)]


def test_flow_count_of_zero_is_believed_only_from_an_exporter_that_counts_flows(rig):
    counted = Template(256, "148/8 3/4")
    trial = try_steps(rig, SUMMED, message(counted, (1, 1)), message(counted, (1, 0), (1, 0), (2, 0), sequence=1),
                      message(counted, (3, 0), (3, 0), (2, 0), domain=2))
    assert sums(trial) == [[1], [1], [2]]


BY_TURNS = message(Template(256, "148/8 4/1"), *((n, (17, 6)[n % 2]) for n in range(400)))
HALF = [{"sample": {"one_in": 2}}]


def test_route_neither_samples_nor_counts_what_earlier_routes_took(rig):
    trial = try_routes(rig, [{"name": "tcp", "match": "proto == tcp", "steps": HALF, "to": "a"},
                             {"name": "rest", "steps": HALF, "to": "a"}], BY_TURNS)
    assert Counter(trial.values("protocolIdentifier")) == {6: 100, 17: 100}
    assert trial.table["tcp"] == trial.table["rest"] == [200, 100, 100, 0, 0]


def test_each_output_gets_its_share_of_what_was_not_taken_for_it(rig):
    trial = try_routes(rig, [{"match": "proto == tcp", "steps": HALF, "to": "a"}, {"steps": HALF, "to": ["a", "b"]}],
                       BY_TURNS)
    assert [Counter(trial.values("protocolIdentifier", name)) for name in "ab"] == [{6: 100, 17: 100}] * 2
