"""Runs each cmocka test as a test of its own, so that one report counts them all."""
import os
import re
import subprocess
from pathlib import Path

import pytest

CASES = [(source.stem, name) for source in sorted(Path(__file__).parent.glob("*/test_*.c"))
         for name in re.findall(r"^static void (\w+)\(\s*void \*\*state\)", source.read_text(), re.M)]


@pytest.mark.parametrize("program, name", CASES)
def test_unit(program, name):
    result = subprocess.run([Path(os.environ["WEIR_UNIT_TESTS"]) / program, name], stdout=subprocess.PIPE,
                            stderr=subprocess.STDOUT, text=True, timeout=300)
    assert result.returncode == 0 and f"OK ] {name}\n" in result.stdout, result.stdout[-4000:]
