"""A million numbered records, while collectors are killed, stalled and cut off a hundred times."""
import random
import time

import pytest

from numbered import numbered, numbers_in
from rig import wait_for
from sinks import Sink
from soak import Soak

RECORDS, FAULTS = 1_000_000, 100


def chaos(rig, seed, **output):
    """Returns how many records are missing, and how many came again."""
    chance, sinks = random.Random(seed), [Sink(rig) for _ in range(3)]
    weir = rig.mediate(sinks, "tcp", state_dir="state", shutdown_timeout="60s", output={
        "timeout": "150ms", "retry": "50ms", "failback": "100ms", **output})
    exporters = [rig.exporter(f"127.0.0.{n}") for n in range(2, 10)]
    for round, start in enumerate(range(0, RECORDS, RECORDS // FAULTS)):
        victims = sinks if round % 25 == 24 else [chance.choice(sinks)]
        ends = [victim.harm(chance.choice(["kill", "stall", "hang", "cut"])) for victim in victims]
        for at in range(start, start + RECORDS // FAULTS, 500):
            chance.choice(exporters).send(*numbered(at, at + 500, each=500))
            time.sleep(0.035 if victims is sinks else 0.01)  # the exporters' pace
        for end in ends:
            end()
    for exporter in exporters:
        exporter.close()
    totals = weir.stop()["output out"]
    assert totals["accepted flows"] == totals["sent flows"] == RECORDS

    def unread():
        ports = {f":{sink.port:04X}" for sink in sinks}
        return [row for row in map(str.split, open("/proc/net/tcp")) if row[1][-5:] in ports and row[3] == "08"]
    wait_for(lambda: not unread(), "the collectors to read to the end")
    seen, count = set(), 0
    for path in (path for sink in sinks for path in sink.folder.iterdir()):
        numbers = numbers_in(path.read_bytes())
        seen.update(numbers)
        count += len(numbers)
    assert max(seen) < RECORDS
    print(f"missing {RECORDS - len(seen)}, duplicates {count - len(seen)}")
    return RECORDS - len(seen), count - len(seen)


@pytest.mark.own_network
@pytest.mark.parametrize("seed, output", [(1, {}), (2, {"mode": "balance", "queue": {"disk": "1GiB"}})],
                         ids=["failover", "balance on disk"])
def test_with_replay_no_record_is_missing(rig, seed, output):
    assert chaos(rig, seed, replay="3s", **output)[0] == 0


def test_a_short_soak(rig):
    soak = Soak(rig, seed=2)
    soak.run(rounds=160)
    assert soak.counts == {"sessions": 40, "reloads": 4, "faults": 3}
