"""`./run demo --watch`, used as it tells its reader to."""
import json
import os
import re
import shlex
import signal
import sys
from pathlib import Path

import pytest

from rig import PATIENCE, ROOT, run_weir, wait_for


def is_group_alive(leader):
    try:
        os.killpg(leader, 0)
    except ProcessLookupError:
        return False
    return True


@pytest.fixture
def demo(rig):
    demo = rig.process(sys.executable, "-B", ROOT / "tests/support/demo.py", "--watch", start_new_session=True)
    try:
        wait_for(lambda: "Ctrl-C" in demo.out_path.read_text() or demo.process.poll() is not None, "the demo")
        assert demo.process.poll() is None, demo.log
        yield demo
    finally:
        if is_group_alive(demo.process.pid):
            os.killpg(demo.process.pid, signal.SIGKILL)


def suggested(demo):
    """The arguments of the commands that it prints."""
    return [shlex.split(line)[1:] for line in re.findall(r"^    (.*)", demo.out_path.read_text(), re.M)]


def assert_ends_cleanly(demo):
    assert demo.process.wait(PATIENCE) == 0 and not demo.log
    assert not is_group_alive(demo.process.pid)
    assert not Path(suggested(demo)[0][-1]).parent.exists()


def test_watch_shows_traffic_and_an_outage_until_ctrl_c(demo):
    status, tap = suggested(demo)
    assert re.search(r"http://127.0.0.1:\d+/", demo.out_path.read_text())
    assert len(run_weir(*tap, check=True).stdout.splitlines()) == 5

    def during_outage():
        seen = json.loads(run_weir(*status, "--json").stdout)
        primary, standby = seen["outputs"][0]["collectors"]
        return primary["state"] == "down" and standby["sent"]["flow"] and seen["listeners"][0]["turned_away"] and seen
    seen = wait_for(during_outage, "the outage")
    assert sum(each["received"]["flow"] > 0 for each in seen["exporters"]) == 5
    assert [each["address"] for each in seen["exporters"] if each["held_sets"]] == ["127.0.1.5"]
    assert not any(each["lost_upstream"] for each in seen["exporters"])

    os.killpg(demo.process.pid, signal.SIGINT)  # as a terminal does
    assert_ends_cleanly(demo)


def test_watch_ends_its_children_when_it_alone_is_signalled(demo):
    demo.process.terminate()
    assert_ends_cleanly(demo)
