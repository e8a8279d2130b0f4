"""Runs a policy with `weir try`, and parses the records and the table that it prints."""
import json
import re

from rig import run_weir
from wire import capture

# The key of the published Crypto-PAn vectors.
PAN_KEY = "1522178d33a4cf80130a5b1649907d10d8988f837979652762574c2d2a842202"


class Trial:
    def __init__(self, config, source, *flags):
        result = run_weir("try", "-c", config, source, *flags)
        assert result.returncode == 0, result.stderr
        self.text, self.log = result.stdout, result.stderr
        self.lines = [json.loads(line) for line in result.stdout.split("\n")[:-1]]
        self.flows, self.options = ([line for line in self.lines if line["_kind"] == kind]
                                    for kind in ("flow", "options"))
        self.table = {row[0]: list(map(int, row[1:]))
                      for row in map(str.split, re.split(r"(?m)^route +matched.*\n", self.log)[1].splitlines())}

    def values(self, name, output=None):
        return [flow.get(name) for flow in self.flows if output in (None, flow["_output"])]


def fields(line):
    return {name: value for name, value in line.items() if not name.startswith("_")}


def policy(rig, routes, **top):
    """Writes a configuration with the listener `in`, and the outputs that the routes name."""
    rig.file("pan.key", PAN_KEY + "\n")
    targets = [route.get("to", []) for route in routes]
    names = sorted({name for to in targets for name in ([to] if isinstance(to, str) else to)})
    return rig.file("policy.yaml", json.dumps({
        "listeners": {"in": {"url": "udp://127.0.0.1"}}, "routes": routes,
        "outputs": {name: {"collectors": "udp://192.0.2.200"} for name in names}, **top}, indent=1, default=str))


def try_routes(rig, routes, *messages, flags=(), **top):
    return Trial(policy(rig, routes, **top), rig.file("in.pcap", capture(messages)), *flags)


def try_steps(rig, steps, *messages, **options):
    steps = steps if isinstance(steps, list) else [steps]
    return try_routes(rig, [{"name": "all", "steps": steps, "to": "out"}], *messages, **options)
