"""Runs the real weir on loopback, between exporters and collectors that the test controls."""
import itertools
import json
import os
import re
import select
import signal
import socket
import ssl
import subprocess
import threading
import time
from pathlib import Path

from wire import Session

ROOT = Path(__file__).resolve().parents[2]
WEIR = os.environ.get("WEIR", str(ROOT / "build/weir"))
PATIENCE = 30

# Each pytest worker has its own 1000 ports. They are below the kernel's range of ephemeral ports.
FIRST_PORT = 22000 + 1000 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw9")[2:])
PORTS = itertools.cycle(range(FIRST_PORT, FIRST_PORT + 1000))


def wait_for(condition, what="the condition", patience=PATIENCE):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result


def sockets_on(port, table):
    """Returns the rows of /proc/net/TABLE and TABLE6 with this local port."""
    files = [path for path in (Path("/proc/net", table), Path("/proc/net", table + "6")) if path.exists()]
    return [row for path in files for row in map(str.split, path.read_text().splitlines()[1:])
            if row[1].endswith(f":{port:04X}")]


def is_emptied(port):
    """Returns whether the UDP socket has nothing left to read. A socket that is not listed counts as not empty,
    because /proc/net/udp can skip rows while other sockets close."""
    rows = sockets_on(port, "udp")
    return bool(rows) and rows[0][4].endswith(":00000000")


def free_port():
    return next(port for port in PORTS if not sockets_on(port, "udp") and not sockets_on(port, "tcp"))


def url_of(scheme, host, port):
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def family_of(host):
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def is_real_root():
    return os.geteuid() == 0 and "4294967295" in Path("/proc/self/uid_map").read_text()


def capped(mib):
    """Returns a command prefix that makes AddressSanitizer end the process if it uses more than `mib` MiB."""
    return "env", f"ASAN_OPTIONS=hard_rss_limit_mb={mib}:quarantine_size_mb=1:malloc_context_size=2"


def peak_mib_of(process):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024


def run_weir(*arguments, **options):
    result = subprocess.run([WEIR, *map(str, arguments)], capture_output=True, timeout=120, **options)
    result.stdout, result.stderr = result.stdout.decode(), result.stderr.decode()
    assert "Sanitizer" not in result.stderr and "runtime error" not in result.stderr, result.stderr
    return result


class Process:
    """A child process whose standard output and standard error go to files."""

    def __init__(self, stem, command, **options):
        self.out_path, self.log_path = Path(f"{stem}.out"), Path(f"{stem}.log")
        with open(self.out_path, "wb") as out, open(self.log_path, "wb") as log:
            self.process = subprocess.Popen(list(map(str, command)), stdout=out, stderr=log,
                                            **{"stdin": subprocess.DEVNULL, **options})

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_log(self, text, count=1):
        def seen():
            ended = self.process.poll() is not None
            found = self.log.count(text) >= count
            assert found or not ended, self.log
            return found
        wait_for(seen, f"'{text}' in the log")

    def end(self, how=signal.SIGTERM):
        if self.process.poll() is None:
            self.process.send_signal(how)
        return self.process.wait(PATIENCE)

    def close(self):
        self.end(signal.SIGKILL)
        if self.process.stdin:
            self.process.stdin.close()


class Weir(Process):
    def __init__(self, stem, arguments, wrapper=(), **options):
        super().__init__(stem, [*wrapper, WEIR, *arguments], **options)
        self.totals = None

    def stop(self, how=signal.SIGTERM):
        """Returns the totals as {'listener in': {'received flows': 3, 'rejected messages/sflow': 1}}."""
        assert self.end(how) == 0, self.log
        self.totals = {}
        for subject, text in re.findall(r"totals, (.*?): (.*)", self.log):
            counts = self.totals[subject] = {}
            for name, count, reasons in re.findall(r"(?:^|; )([a-z ]+) (\d+)(?: \((.*?)\))?", text):
                counts[name] = int(count)
                counts.update((f"{name}/{label}", int(n)) for label, n in re.findall(r"(\w+) (\d+)", reasons))
            for kind in ("flows", "options") if "accepted flows" in counts else ():
                assert counts[f"accepted {kind}"] == sum(counts.get(f"{fate} {kind}", 0)
                                                         for fate in ("sent", "queued", "dropped"))
        return self.totals

    def printed(self):
        return [json.loads(line) for line in self.out_path.read_text().split("\n")[:-1]]

    def close(self):
        """Every weir that is still running must stop cleanly, and leak nothing."""
        try:
            if self.process.returncode is None:
                self.stop()
        finally:
            super().close()
            print(self.log[-6000:])


class Collector:
    """Receives in a thread, and checks that weir's output follows the rules of RFC 7011."""

    def __init__(self, scheme="udp", host="127.0.0.1", port=None, context=None, joined_late=False, buffer=None):
        self.scheme, self.host, self.port, self.context = scheme, host, port or free_port(), context
        self.url, self.joined_late, self.buffer = url_of(scheme, host, self.port), joined_late, buffer
        self.sessions, self.senders, self.refusals, self.errors = [], [], [], []
        self.reading, self.thread = True, None

    def start(self):
        self.socket = socket.socket(family_of(self.host), socket.SOCK_DGRAM if self.scheme == "udp" else
                                    socket.SOCK_STREAM)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if self.buffer or self.scheme == "udp":
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self.buffer or 4 << 20)
        self.socket.bind((self.host, self.port))
        if self.scheme != "udp":
            self.socket.listen()
        self.peers, self.running = {}, True
        self.thread = threading.Thread(target=self.serve, daemon=True)
        self.thread.start()
        return self

    def stop(self):
        """Reads what has arrived, then closes."""
        if self.thread:
            self.running = False
            self.thread.join()
            self.thread = None
            for each in [self.socket, *(self.peers if self.scheme != "udp" else ())]:
                each.close()
        if self.errors:
            raise self.errors.pop()
        return self

    close = stop

    def serve(self):
        try:
            while True:
                running = self.running
                streams = list(self.peers) if self.scheme != "udp" and self.reading else []
                ready = select.select([self.socket, *streams], [], [], 0.01)[0]
                if not ready and not running:
                    return
                for each in ready:
                    (self.read if each is not self.socket else self.receive if self.scheme == "udp" else
                     self.accept)(each)
        except Exception as error:
            self.errors.append(error)

    def new_session(self, sender):
        self.senders.append(sender)
        self.sessions.append(Session(self.scheme != "udp", self.joined_late))
        return self.sessions[-1]

    def receive(self, listening):
        message, sender = listening.recvfrom(65536)
        if sender not in self.peers:
            self.peers[sender] = self.new_session(sender)
        self.peers[sender].decode(message)

    def accept(self, listening):
        stream, sender = listening.accept()
        try:
            stream.settimeout(PATIENCE)
            stream = self.context.wrap_socket(stream, server_side=True) if self.context else stream
        except OSError as error:
            self.refusals.append(error)
            return
        stream.setblocking(False)
        self.peers[stream] = self.new_session(sender), bytearray()

    def read(self, stream):
        session, pending = self.peers[stream]
        try:
            data = stream.recv(1 << 20)
        except (ssl.SSLWantReadError, BlockingIOError):
            return
        except OSError:
            data = b""
        if not data:
            del self.peers[stream]
            stream.close()
        pending += data
        while len(pending) >= max(length := int.from_bytes(pending[2:4], "big"), 16):
            session.decode(bytes(pending[:length]))
            del pending[:length]

    @property
    def records(self):
        if self.errors:
            raise self.errors.pop()
        return [record for session in self.sessions for record in session.records]

    @property
    def flows(self):
        return [record for record in self.records if not record.scope_count]

    @property
    def options(self):
        return [record for record in self.records if record.scope_count and not record.is_origin and 166 not in record]

    @property
    def loss_reports(self):
        return [record for record in self.records if record.scope_count and 166 in record]

    @property
    def messages(self):
        return [message for session in self.sessions for message in session.messages]

    def values(self, element):
        return [flow[element] for flow in self.flows]

    def wait(self, count):
        wait_for(lambda: len(self.flows) >= count, f"{count} flows at {self.url}")
        return self.flows


class Exporter:
    def __init__(self, scheme, port, host="127.0.0.1", source=None, context=None):
        self.socket = socket.socket(family_of(host), socket.SOCK_DGRAM if scheme == "udp" else socket.SOCK_STREAM)
        self.socket.settimeout(PATIENCE)
        if source:
            self.socket.bind((source, 0))
        self.socket.connect((host, port))
        if scheme != "udp":
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if context:
            self.socket = context.wrap_socket(self.socket)

    def send(self, *messages):
        for message in messages:
            self.socket.sendall(message)
        return self

    def is_hung_up(self):
        """Waits until weir closes the connection or sends something. Returns true if weir closed it."""
        try:
            return self.socket.recv(1) == b""
        except (ConnectionError, ssl.SSLError):
            return True

    def close(self):
        self.socket.close()


class Rig:
    def __init__(self, folder):
        self.folder, self.port, self.parts = Path(folder), free_port(), []
        self.scheme, self.host = "udp", "127.0.0.1"
        self.numbers = itertools.count()

    def add(self, part):
        self.parts.append(part)
        return part

    def file(self, name, content):
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def stem(self, name):
        return self.folder / f"{Path(name).name}-{next(self.numbers)}"

    def annex(self):
        """Returns a new rig for another weir, with its own folder and port. This rig closes it before the other parts
        that are not a weir."""
        (folder := self.stem("instance")).mkdir()
        self.parts.insert(0, Rig(folder))
        return self.parts[0]

    def process(self, *command, **options):
        return self.add(Process(self.stem(command[0]), command, **{"cwd": self.folder, **options}))

    def weir(self, *arguments, **options):
        weir = self.add(Weir(self.stem("weir"), arguments, **options))
        weir.wait_log("weir is ready")
        return weir

    def configured(self, config, **options):
        """Starts weir with the configuration in a dictionary. The file is written as JSON, which is valid YAML."""
        return self.weir("run", "-c", self.file(f"{self.stem('weir').name}.yaml", json.dumps(config, default=str)),
                         **options)

    def mediate(self, collectors, scheme="udp", host="127.0.0.1", listener={}, output={}, route={}, wrapper=(), **top):
        """Starts a weir with the listener `in`, the route `all` and the output `out`."""
        self.scheme, self.host = scheme, host
        collectors = collectors if isinstance(collectors, list) else [collectors]
        return self.configured({
            "listeners": {"in": {"url": url_of(scheme, host, self.port), **listener}},
            "outputs": {"out": {"collectors": [getattr(each, "url", each) for each in collectors], **output}},
            "routes": [{"name": "all", "to": "out", **route}], **top}, wrapper=wrapper)

    def collector(self, *arguments, **options):
        return self.idle_collector(*arguments, **options).start()

    def idle_collector(self, *arguments, **options):
        return self.add(Collector(*arguments, **options))

    def exporter(self, source=None, **options):
        return self.add(Exporter(**{"scheme": self.scheme, "port": self.port, "host": self.host, "source": source,
                                    **options}))

    def finish(self, weir):
        """Stops weir and then the collectors, so that all that will ever arrive has arrived."""
        totals = weir.stop()
        for part in self.parts:
            if isinstance(part, Collector):
                part.stop()
        return totals

    def close(self):
        errors = []
        for part in sorted(self.parts, key=lambda part: not isinstance(part, Weir)):
            try:
                part.close()
            except Exception as error:
                errors.append(error)
        if errors:
            raise errors[0]
