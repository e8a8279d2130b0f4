"""Runs a weir that a test can reload, and can query through its admin socket and its HTTP port."""
import http.client
import json
import re
import socket
import threading

from numbered import numbered
from rig import PATIENCE, Weir, free_port, run_weir, url_of, wait_for


class Live:
    """Has the listener `in`, the route `all` and the output `out`, which the test may change in `config`."""

    def __init__(self, rig, collectors, scheme="udp", listener={}, output={}, route={}, wrapper=(), **top):
        collectors = collectors if isinstance(collectors, list) else [collectors]
        self.rig, self.http, rig.scheme = rig, free_port(), scheme
        self.listener = {"url": url_of(scheme, rig.host, rig.port), **listener}
        self.output = {"collectors": [getattr(each, "url", each) for each in collectors], "retry": "100ms", **output}
        self.route = {"name": "all", "to": "out", **route}
        self.config = {"listeners": {"in": self.listener}, "outputs": {"out": self.output}, "routes": [self.route],
                       "admin": {"http": f"127.0.0.1:{self.http}", "socket": "weir.sock"}, **top}
        self.start(wrapper)

    def write(self):
        return self.rig.file("weir.yaml", json.dumps(self.config, default=str, indent=1))

    def start(self, wrapper=()):
        self.weir = self.rig.weir("run", "-c", self.write(), wrapper=wrapper)

    def command(self, name, *arguments, status=0):
        result = run_weir(name, "-c", self.rig.folder / "weir.yaml", *arguments)
        assert result.returncode == status, result.stderr
        return result

    def ask(self, command):
        """Sends a command to the admin socket and returns the answer. This is quicker than starting a process."""
        with socket.socket(socket.AF_UNIX) as admin:
            admin.settimeout(PATIENCE)
            admin.connect(str(self.rig.folder / "weir.sock"))
            admin.sendall(command.encode() + bytes(4))
            return admin.makefile().read()

    def reload(self, status=0):
        self.write()
        return self.command("reload", status=status).stderr

    def tap(self, *arguments, **options):
        tap = Weir(self.rig.stem("tap"), ["tap", "--socket", self.rig.folder / "weir.sock", *arguments], **options)
        self.rig.add(Closer(tap.process))
        tap.wait_log("waiting for records")
        return tap

    def get(self, path, method="GET"):
        connection = http.client.HTTPConnection("127.0.0.1", self.http, timeout=PATIENCE)
        try:
            connection.request(method, path)
            response = connection.getresponse()
            response.text = response.read().decode()
            return response
        finally:
            connection.close()

    def status(self):
        return json.loads(self.ask("status --json").split("\n")[0])

    def until(self, condition):
        return wait_for(lambda: condition(status := self.status()) and status, "the status")

    def run_for(self, milliseconds):
        """Waits until weir's own uptime has grown by this much. Use it to show that something does not happen."""
        until = self.status()["uptime_ms"] + milliseconds
        self.until(lambda status: status["uptime_ms"] > until)

    def wait_received(self, count):
        return self.until(lambda status: sum(each["received"]["flow"] for each in status["listeners"]) >= count)

    def wait_sent(self, count):
        return self.until(lambda status: status["outputs"][0]["sent"]["flow"] >= count)

    def metrics(self):
        """Reads /metrics. Returns a function that takes a metric's name and labels, and sums the matching series."""
        series = [(name, dict(re.findall(r'(\w+)="((?:[^"\\]|\\.)*)"', labels)), float(value))
                  for name, labels, value in re.findall(r"(?m)^(\w+)(.*) (\S+)$", self.get("/metrics").text)]

        def total(wanted, **labels):
            values = [value for name, own, value in series if name == wanted and labels.items() <= own.items()]
            assert values, f"no {wanted} with {labels}"
            return sum(values)
        total.count = len(series)
        return total

    def descriptors(self):
        return self.metrics()("process_open_fds")


class Closer:
    def __init__(self, process):
        self.process = process

    def close(self):
        self.process.kill()
        self.process.wait()


class Stream(threading.Thread):
    """Sends numbered records from `start` on, until it is stopped or has sent a million."""

    def __init__(self, rig, exporter, start=0, each=20):
        super().__init__(daemon=True)
        self.exporter, self.first, self.next, self.each, self.stopped = exporter, start, start, each, threading.Event()
        rig.add(self).start()

    def run(self):
        while not self.stopped.wait(0.002) and self.next < self.first + 10**6:
            messages = numbered(self.next - self.each * (self.next > self.first), self.next + self.each, each=self.each)
            self.exporter.send(messages[-1])
            self.next += self.each

    def close(self):
        """Returns the numbers that it has sent."""
        self.stopped.set()
        self.join()
        return list(range(self.first, self.next))
