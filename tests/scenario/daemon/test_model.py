"""Sends the flows of simulated routers through random arrangements of weir. A plain collector must then work out the
true exporter, bytes and times of each conversation. WEIR_MODEL_SEEDS chooses other seeds, such as 0-199 or 17."""
import itertools
import os
import socket
import time
from collections import defaultdict
from random import Random

import pytest

from model_arrangement import Arrangement
from model_exporters import make_routers
from model_reader import read_all

ROUNDS = 6


def seeds():
    ranges = [part.split("-") for part in os.environ.get("WEIR_MODEL_SEEDS", "0-5").split(",")]
    return [seed for ends in ranges for seed in range(int(ends[0]), int(ends[-1]) + 1)]


class Wire:
    """Connects the routers to the first weir, and keeps the truth about what they send."""

    def __init__(self, rig, random, arrangement, history):
        self.rig, self.random, self.arrangement, self.history = rig, random, arrangement, history
        self.ports, self.flows = itertools.count(1), defaultdict(list)
        self.expected, self.may_be_sampled_out = {}, set()

    def open(self, router):
        return self.rig.exporter(router.address, scheme=router.transport, port=self.arrangement.first.port)

    def close(self, sessions):
        """A UDP socket stays open, so that no later session gets its port."""
        self.arrangement.first.wait_received(self.arrangement.flows_sent)
        for session in sessions:
            if session.socket.type == socket.SOCK_STREAM:
                session.close()

    def conversations(self, count):
        """Returns a source port for each flow. Under `sample`, nobody could tell which flows of a sum were kept."""
        most = 2 if self.arrangement.one_in == 1 else 1
        return [port for port in itertools.islice(self.ports, count) for _ in range(self.random.randint(1, most))]

    def note(self, flow):
        """Works out what a collector must see. A setting that changes the true figures belongs here."""
        arrangement, flows = self.arrangement, self.flows[flow.port]
        flows.append(flow)
        flow.rate = arrangement.overrides.get(flow.router.address, flow.rate)
        flow.story += f", rate {flow.rate}, after line {len(self.history)}"
        arrangement.flows_sent += 1
        address = flow.router.address
        self.expected[flow.port] = ({address.rpartition(".")[0] + ".0" if arrangement.hides_exporter else address},
                                    sum(each.octets * each.rate for each in flows) * arrangement.one_in,
                                    min(each.start for each in flows), max(each.end for each in flows))
        if arrangement.one_in > 1:
            self.may_be_sampled_out.add(flow.port)
        return flow


def compare(wire, readings, sampled_out):
    by_port = defaultdict(list)
    for reading in readings:
        by_port[reading.port].append(reading)
    wrong = []
    for port, parts in sorted(by_port.items()):
        read = ({each.exporter for each in parts}, sum(each.octets for each in parts),
                min(each.start or 0 for each in parts), max(each.end or 0 for each in parts))
        if read != wire.expected[port]:
            wrong.append(f"port {port} is {wire.expected[port]}: {[each.story for each in wire.flows[port]]}\n"
                         f"    but reads as {read}: {[each.how for each in parts]}")
    assert not wrong, f"{len(wrong)} of {len(by_port)} conversations are wrong\n" + "\n".join(wrong[:3])
    missing = wire.expected.keys() - by_port.keys()
    assert missing <= wire.may_be_sampled_out and len(missing) == sampled_out
    # One flow in two is the most that a step keeps, and each start of a worker can keep one more.
    assert len(wire.may_be_sampled_out) / 2 - 2 * ROUNDS <= sampled_out <= len(wire.may_be_sampled_out) * 0.9 + ROUNDS


def run(rig, seed, history):
    random = Random(seed)
    arrangement = Arrangement(rig, Random(random.random()), history)
    wire = Wire(rig, random, arrangement, history)
    routers = make_routers(random, wire, int(time.time() * 1000))
    for router in routers:
        history.append(f"{router}: {router.describe()}")
        router.announce()
        router.export_everywhere()
    for _ in range(ROUNDS):
        if arrangement.disturb():
            for router in routers:
                if router.transport == "tcp":
                    router.reconnect()
        for router in routers * 2:
            history.append(f"{router.address} {router.act()}")
    sampled_out = arrangement.finish()
    for number, recorder in enumerate(arrangement.recorders):
        for session, data in enumerate(recorder.sessions):
            rig.file(f"collector-{number}-session-{session}.bin", bytes(data))
    for across_ports in (False, True):
        compare(wire, read_all(arrangement.recorders, across_ports), sampled_out)


@pytest.mark.parametrize("seed", seeds())
def test_a_collector_works_out_the_true_bytes_and_times(rig, seed):
    history = []
    try:
        run(rig, seed, history)
    finally:
        print(f"WEIR_MODEL_SEEDS={seed}", *(f"{number:3} {line}" for number, line in enumerate(history)), sep="\n")
