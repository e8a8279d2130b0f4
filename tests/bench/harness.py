"""Runs one mediator between the benchmark's source and sink, and reads its CPU clock."""
import contextlib
import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))
from rig import ROOT, WEIR, peak_mib_of, sockets_on, wait_for  # noqa: E402

LOAD = os.environ.get("WEIR_LOAD", str(ROOT / "build/tests/bench/weir-load"))
CORES = sorted(os.sched_getaffinity(0))
LIBC = ctypes.CDLL(None)


def start(command, core=None, **options):
    pin = [] if core is None else ["taskset", "-c", CORES[core]]
    return subprocess.Popen(list(map(str, [*pin, *command])), start_new_session=True, text=True, **options)


def end(process):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def load(role, **settings):
    return [LOAD, role, *(f"{key}={value}" for key, value in settings.items())]


class Tool:
    """Runs weir-load as a source or a sink, on a core that the mediator does not use."""

    def __init__(self, role, core=0, **settings):
        self.process = start(load(role, **settings), core, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def ask(self):
        print(file=self.process.stdin, flush=True)
        return list(map(int, self.process.stdout.readline().split()))

    def close(self):
        end(self.process)
        self.process.stdin.close()
        self.process.stdout.close()


class Mediator:
    def __init__(self, command, port, folder, core=-1):
        with open(folder / "mediator.log", "w") as log:
            self.process = start(command, core, stdout=log, stderr=log, cwd=folder)
        wait_for(lambda: not port or sockets_on(port, "udp") or any(row[3] == "0A" for row in sockets_on(port, "tcp"))
                 or self.process.poll() is not None, "its socket")
        assert self.process.poll() is None, (folder / "mediator.log").read_text()

    def members(self):
        for entry in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if os.getsid(int(entry.name)) == self.process.pid:
                    yield int(entry.name)

    def cpu(self):
        """Returns the CPU time in ns of all the mediator's processes and threads, in user space and in the kernel."""
        total, clock = 0, ctypes.c_int()
        for pid in self.members():
            if LIBC.clock_getcpuclockid(pid, ctypes.byref(clock)) == 0:
                total += time.clock_gettime_ns(clock.value)
        return total

    def peak_mib(self):
        return peak_mib_of(self.process)

    def settle(self, pause=0.1):
        """Waits until the mediator uses less than a tenth of a core."""
        before = 0
        while (now := self.cpu()) - before > 0.1 * pause * 1e9:
            before = now
            time.sleep(pause)

    def close(self):
        end(self.process)


@dataclass
class Result:
    cost: float  # nanoseconds of CPU for each flow that was sent
    delivered: float  # the fraction of the expected flows that reached the sink
    peak_mib: float
    age_ms: float  # the 99th percentile of the records' ages at the sink
    flows_a_second: float


def await_flows(sink, wanted, column=0):
    """Returns the sink's figures when `wanted` flows have arrived, or when nothing has arrived for 5 s."""
    last, since = None, time.monotonic()
    while (seen := sink.ask())[column] < wanted and time.monotonic() - since < 5:
        last, since = seen, since if seen == last else time.monotonic()
        time.sleep(0.01)
    return seen


class Bench:
    def __init__(self, folder, ports, scale):
        self.folder, (self.in_port, self.out_port), self.scale = folder, ports, scale
        for command in [WEIR, "keygen", "pan.key"], [ROOT / "certs-example/certs", "issue", "127.0.0.1"]:
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
        self.identity = {"certificate": folder / "certs/127.0.0.1.pem", "key": folder / "certs/127.0.0.1.key"}
        self.tls = {**self.identity, "ca": folder / "certs/ca.pem"}
        self.files = 0

    def file(self, text):
        self.files += 1
        (path := self.folder / f"{self.files}.conf").write_text(text)
        return path

    def relay(self, over):
        return load("relay", over=over, port=self.in_port, to=self.out_port)

    def weir(self, into, out, route={}, output={}, outputs=1, listener={}, **top):
        secure = {"tls": "site", "allow_names": "any"} if "tls" in into else {}
        names = [f"out{n}" for n in range(outputs)]
        return [WEIR, "run", "-c", self.file(json.dumps({
            "tls": {"site": self.tls},
            "listeners": {"in": {"url": f"{into}://127.0.0.1:{self.in_port}", **secure, **listener}},
            "outputs": {name: {"collectors": f"{out}://127.0.0.1:{self.out_port}", **output} for name in names},
            "routes": [{"to": names, **route}], **top}, default=str))]

    def sink(self, **settings):
        sink = Tool("sink", port=self.out_port, **settings)
        sink.ask()
        return sink

    def source(self, **settings):
        settings["messages"] = max(int(settings["messages"] * self.scale), 64)
        source = Tool("source", port=self.in_port, **self.identity, **settings)
        source.warm_flows = int(source.process.stdout.readline().split()[0]) if settings.get("warm") else 0
        assert source.process.stdout.readline() == "announced\n"
        return source

    def measure(self, command, filtered=False, copies=1, aggregated=False, core=-1, sender=None, **traffic):
        """Runs `command` as the mediator and measures it. A `sender` replaces the source: it returns a function
        that sends the flows and returns the same figures as the source."""
        with contextlib.ExitStack() as stack:
            sink = stack.enter_context(contextlib.closing(self.sink(timed=traffic.get("timed", 0))))
            mediator = stack.enter_context(contextlib.closing(Mediator(command, self.in_port, self.folder, core)))
            mediator.settle()
            source = None if sender else stack.enter_context(contextlib.closing(self.source(**traffic)))
            send = sender(**traffic) if sender else source.ask
            mediator.settle()
            early = await_flows(sink, source.warm_flows)[0] if traffic.get("warm") else 0
            before = mediator.cpu()
            flows, tcp_flows, microseconds = send()
            wanted = (tcp_flows if filtered else flows) * copies
            seen = await_flows(sink, early + wanted, aggregated)
            return Result((mediator.cpu() - before) / flows, (seen[aggregated] - early) / wanted, mediator.peak_mib(),
                          seen[2] / 1000, flows / microseconds * 1e6)
