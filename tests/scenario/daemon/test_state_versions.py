"""Folders under states/ were written by the weir of each format version, and must open whole in every later one.

All three exporters hash alike, so their domain IDs and source addresses are known only from the folder. Each has sent
a rate of ten times its last number, and one flow of that number, while the collector was down.
"""
import shutil
from pathlib import Path

import pytest

from numbered import NUMBERS
from wire import ipfix

STATES = Path(__file__).parents[1] / "states"
FIRST_DOMAIN, FIRST_PLACE = 2941612277, 177


def mediate(rig, collector):
    return rig.mediate(collector, state_dir="state", listener={"ignore_source_port": True},
                       route={"steps": [{"anonymize": {"fields": "exporter", "method": "zero"}}]},
                       output={"source": "127.9.0.0/24", "queue": {"disk": "1GiB"}})


@pytest.mark.parametrize("version", sorted(path.name for path in STATES.iterdir()))
def test_stored_state_opens_whole(rig, version):
    shutil.copytree(STATES / version, rig.folder / "state", copy_function=shutil.copy)
    collector = rig.collector()
    weir = mediate(rig, collector)
    collector.wait(3)
    for n in 4, 3, 2:
        rig.exporter(f"127.0.0.{n}").send(ipfix(NUMBERS.data((100 + n,)), sequence=2))
    collector.wait(6)
    assert rig.finish(weir)["output out"]["found on disk"] == 6 and "warn" not in weir.log
    got = {sender[0]: {(record.domain, record[34 if 34 in record else 1]) for record in session.records
                       if not record.is_origin} for sender, session in zip(collector.senders, collector.sessions)}
    assert got == {f"127.9.0.{FIRST_PLACE + n - 2}": {(FIRST_DOMAIN + n - 2, value) for value in (10 * n, n, 100 + n)}
                   for n in (2, 3, 4)}
