"""The benchmark at a small size. It judges no speed, only that every part runs and every record arrives."""
import os
import subprocess
import sys
from xml.etree import ElementTree

from rig import ROOT, free_port


def test_every_part_runs_and_delivers(rig):
    chart, peer = rig.folder / "chart.svg", "copy=$WEIR_LOAD relay over=tcp port={port} to={to}"
    result = subprocess.run([sys.executable, ROOT / "tests/bench/bench.py", "--rounds=1", "--scale=0.002",
                             "--chart", chart, "--tcp-peer", os.path.expandvars(peer),
                             "--ports", str(free_port()), str(free_port())],
                            capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "not installed" not in result.stdout and "without loss" in result.stdout
    assert {"copy", "nfacctd tee", "weir: forward"} <= {element.text for element in ElementTree.parse(chart).iter()}
