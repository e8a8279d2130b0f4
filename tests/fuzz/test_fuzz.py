"""Runs each fuzz target on its seeds, on repeatable random changes of them, and on each input that once broke it."""
import os
import subprocess

import pytest

from seeds import HERE, seeds, write

RUNS = {"pipeline": 700, "topic": 400, "lists": 500, "config": 500, "state": 200}


def replay(target, changes, paths, folder):
    result = subprocess.run([os.environ["WEIR_FUZZER"], str(changes), *paths], capture_output=True, text=True,
                            errors="replace", timeout=300,
                            env={**os.environ, "WEIR_FUZZ_TARGET": target, "TMPDIR": folder})
    assert result.returncode == 0, result.stdout[-200:] + result.stderr
    assert len(result.stdout.splitlines()) == len(paths)


@pytest.mark.parametrize("target", seeds())
def test_seeds_and_changes_of_them(tmp_path, target):
    write(tmp_path)
    paths = sorted((tmp_path / target).iterdir())
    replay(target, RUNS.get(target, 2000) // len(paths), paths, tmp_path)


@pytest.mark.parametrize("name", sorted(str(path.relative_to(HERE / "findings")) for path in HERE.glob("findings/*/*")))
def test_finding(tmp_path, name):
    replay(name.split("/")[0], 0, [HERE / "findings" / name], tmp_path)
