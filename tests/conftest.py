"""Fixtures for all tests, and the closing line of a run."""
import os

import pytest

import guest
from pki import Authority
from rig import Rig


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path)
    yield rig
    rig.close()


@pytest.fixture
def ca(tmp_path):
    return Authority(tmp_path, "ca")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The guest boots once, so its tests all go to one worker; they go first, as they take longest."""
    for item in items:
        if guest.is_needed(item):
            item.add_marker(pytest.mark.xdist_group("guest"))
        elif item.get_closest_marker("raw_sctp") and guest.kernel_has_sctp():
            item.add_marker(pytest.mark.skip(reason="this kernel has SCTP, so weir does not use raw IP"))
        elif "WEIR_OWN_NETWORK" not in os.environ and any(map(item.get_closest_marker, ("raw_sctp", "own_network"))):
            item.add_marker(pytest.mark.skip(reason="no network namespace could be made; run as root"))
    items.sort(key=lambda item: not guest.is_needed(item))


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if guest.is_needed(pyfuncitem):
        guest.report(pyfuncitem)
        return True


def pytest_unconfigure(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if reporter and not hasattr(config, "workerinput"):
        passed, failed, errors, skipped = (len(reporter.stats.get(name, []))
                                           for name in ("passed", "failed", "error", "skipped"))
        print(f"{passed} passed, {failed + errors} failed" + (f", {skipped} skipped" if skipped else ""))
