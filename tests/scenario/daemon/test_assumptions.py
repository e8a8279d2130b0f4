"""What the host can take away: descriptors, a steady wall clock, a reader of the log, and memory to stalled peers."""
import contextlib
import fcntl
import os
import re
import resource
import signal
import socket
import struct
import subprocess
import time
from pathlib import Path

import pytest

from ends import Ends
from live import Live
from network import Relay, port_of
from numbered import numbered, numbers_in
from rig import PATIENCE, ROOT, WEIR, Weir, peak_mib_of, wait_for
from stallers import (COOKIE_ACK, COOKIE_ECHO, STALLERS, DtlsStaller, SctpGapStaller, SctpStaller, TlsStaller,
                      dtls_record)

HOUR = 3600


def threads_of(weir, name):
    """A value of /proc/PID/status, for each thread; the main one comes first."""
    pid = str(weir.process.pid)
    tasks = sorted(Path("/proc", pid, "task").iterdir(), key=lambda task: task.name != pid)
    return [re.search(rf"{name}:\s*(\w+)", (task / "status").read_text())[1] for task in tasks]


def secured(rig, ca, scheme, listener={}, **options):
    identity, collector = ca.issue("127.0.0.1"), rig.collector("tcp")
    live = Live(rig, collector, scheme, {"tls": "site", "allow_names": "any", **listener}, tls=identity.config(),
                **options)
    return live, collector, identity


# No descriptors

@contextlib.contextmanager
def descriptors_left(weir, count):
    pid = weir.process.pid
    limits, used = resource.prlimit(pid, resource.RLIMIT_NOFILE), set(map(int, os.listdir(f"/proc/{pid}/fd")))
    free = [fd for fd in range(max(used) + count + 1) if fd not in used]
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (free[count - 1] + 1 if count else 3, limits[1]))
    yield
    if weir.process.poll() is None:
        resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)


def test_without_descriptors_nothing_spins_and_those_who_waited_are_served(rig):
    collector = rig.collector("tcp")
    live = Live(rig, collector, "tcp")
    live.weir.wait_log("-> ready")
    with descriptors_left(live.weir, 0):
        rig.exporter().send(*numbered(0, 10))
        browser = rig.exporter(port=live.http).send(b"GET /metrics HTTP/1.0\r\n\r\n")
        admin = rig.add(socket.socket(socket.AF_UNIX))
        admin.settimeout(PATIENCE)
        admin.connect(str(rig.folder / "weir.sock"))
        admin.sendall(b"status --json" + bytes(4))
        for who in "listener in", "admin HTTP", "admin socket":
            live.weir.wait_log(f"{who}: cannot accept connections, too many open files")
        wait_for(lambda: set(threads_of(live.weir, "State")) == {"S"}, "every thread to sleep")
    assert b" 200 " in browser.socket.recv(100) and admin.recv(1) == b"{"
    assert [flow[1] for flow in collector.wait(10)] == list(range(10))


def test_stop_reads_the_exporters_that_wait_for_a_descriptor(rig):
    collector = rig.collector("tcp")
    weir = rig.mediate(collector, "tcp", wrapper=["env", "ASAN_OPTIONS=detect_leaks=0"], workers=1)
    weir.wait_log("-> ready")
    with descriptors_left(weir, 1):
        for number in range(5):
            rig.exporter().send(*numbered(number, number + 1))
        weir.wait_log("cannot accept connections")
        rig.finish(weir)
    assert sorted(collector.values(1)) == list(range(5))


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_probe_without_a_descriptor_leaves_the_collector_up(rig, host):
    collector, probed = rig.collector(), rig.collector("tcp")
    weir = rig.mediate({"url": collector.url, "health": f"tcp://{host}:{probed.port}"})
    weir.wait_log("-> ready")
    with descriptors_left(weir, 0):
        weir.wait_log("too many open files; the last verdict stands")
        rig.exporter().send(*numbered(0, 1))
        collector.wait(1)
    assert "-> down" not in weir.log


def test_dtls_session_outlasts_a_rehandshake_without_a_descriptor(rig, ca):
    ends = Ends(rig, ca, "dtls")
    ends.start_dump()
    weir = rig.mediate(ends.out_url, output={"tls": "site", "rehandshake": "100ms"}, tls=ends.identity.config())
    weir.wait_log("-> ready")
    with descriptors_left(weir, 0):
        weir.wait_log("cannot start a fresh handshake")
        rig.exporter().send(*numbered(0, 1))
        ends.wait(1)
        sessions = ends.dump.log.count(": connected")
    ends.dump.wait_log(": connected", sessions + 1)
    assert "-> down" not in weir.log


def test_file_that_is_completed_without_a_descriptor_is_not_written_twice(rig):
    folder = rig.folder / "flows"
    weir = rig.mediate(f"file://{folder}", "tcp", output={"rotate": {"interval": "1000d", "size": "16KiB"},
                                                          "retry": "100ms"})
    exporter = rig.exporter().send(*numbered(0, 250))
    wait_for(lambda: [path for path in folder.glob(".*.part") if path.stat().st_size > 1000])
    with descriptors_left(weir, 0):
        exporter.send(*numbered(250, 10_000, each=10_000))  # fills the file in one write
        weir.wait_log("too many open files")
    weir.wait_log("-> up again")
    weir.stop()
    numbers = [number for path in folder.iterdir() for number in numbers_in(path.read_bytes())]
    assert len(numbers) == len(set(numbers)) == 10_000


# A stepped wall clock

@pytest.fixture(scope="session")
def clock_library(tmp_path_factory):
    library = tmp_path_factory.mktemp("clock") / "stepped_clock.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, ROOT / "tests/support/stepped_clock.c"], check=True)
    return library


class Clock:
    """The wall clock of the processes that are started with `wrapper`."""

    def __init__(self, rig, library):
        self.path = rig.file("clock", bytes(8))
        self.wrapper = ["env", f"LD_PRELOAD={library}", f"STEPPED_CLOCK={self.path}",
                        "ASAN_OPTIONS=verify_asan_link_order=0"]

    def step_to(self, seconds):
        with open(self.path, "r+b") as file:
            file.write(struct.pack("=q", seconds))


@pytest.fixture
def clock(rig, clock_library):
    return Clock(rig, clock_library)


def dtls_exporter(rig, identity):
    return rig.process("openssl", "s_client", "-dtls1_2", "-quiet", "-connect", f"127.0.0.1:{rig.port}",
                       *identity.openssl(), stdin=subprocess.PIPE, bufsize=0)


def test_step_forward_ends_no_dtls_session_and_shows_in_the_export_time(rig, ca, clock):
    live, collector, identity = secured(rig, ca, "dtls", {"idle_timeout": "30m", "handshake_timeout": "1s"},
                                        wrapper=clock.wrapper)
    exporter, before = dtls_exporter(rig, identity), int(time.time())
    live.weir.wait_log("): connected")
    clock.step_to(HOUR)
    DtlsStaller(rig.port).begin(1)
    live.weir.wait_log("did not finish its handshake in time")  # by then, idle sessions have been looked for
    assert "idle_timeout" not in live.weir.log
    exporter.process.stdin.write(numbered(0, 1)[0])
    collector.wait(1)
    assert int.from_bytes(collector.messages[-1][4:8], "big") >= before + HOUR


def test_step_back_keeps_no_stalled_handshake_or_idle_session_alive(rig, ca, clock):
    live, _, identity = secured(rig, ca, "dtls", {"idle_timeout": "500ms", "handshake_timeout": "1s"},
                                wrapper=clock.wrapper)
    DtlsStaller(rig.port).begin(1)
    dtls_exporter(rig, identity)
    live.weir.wait_log("): connected")
    clock.step_to(-HOUR)
    live.weir.wait_log("idle_timeout")
    live.weir.wait_log("did not finish its handshake in time")


def test_step_back_does_not_stop_the_retransmissions_of_dtls(rig, ca, clock):
    ends, lost = Ends(rig, ca, "dtls"), []

    def tamper(datagram, upwards):
        if len(lost) == 2:  # the first may leave before OpenSSL starts its timer
            return [datagram]
        lost.append(datagram)
        clock.step_to(-HOUR * len(lost))
        return []
    ends.start_dump()
    relay = Relay(rig, port_of(ends.out_url), tamper)
    weir = rig.mediate(f"dtls://127.0.0.1:{relay.port}", output={"tls": "site"}, tls=ends.identity.config(),
                       wrapper=clock.wrapper)
    weir.wait_log("-> ready")
    assert "-> down" not in weir.log and len(lost) == 2


def test_step_forward_does_not_spoil_a_cookie_of_usrsctp(rig, clock):
    rig.mediate(rig.collector(), "sctp-udp", wrapper=clock.wrapper)
    exporter = rig.add(SctpStaller(rig.port, in_udp=True))
    cookie = exporter.get_cookie()
    clock.step_to(HOUR)
    assert exporter.ask(COOKIE_ECHO, cookie)[0] == COOKIE_ACK


# What weir inherits

class Unheard(Live):
    """Its log does not reach the rig, so its admin socket tells that it is ready."""

    def start(self, wrapper=()):
        self.weir = self.rig.add(Weir(self.rig.stem("weir"), ["run", "-c", self.write()], wrapper))
        wait_for((self.rig.folder / "weir.sock").exists, "the admin socket")
        wait_for(self.is_answering, "an answer")

    def is_answering(self):
        with contextlib.suppress(ConnectionRefusedError):
            return self.status()


def redirected(redirection):
    return ["sh", "-c", f'exec "$@" {redirection}', "sh"]


def test_no_socket_or_file_takes_the_number_of_a_closed_standard_stream(rig):
    collector = rig.collector("tcp")
    live = Unheard(rig, collector, wrapper=redirected("<&- >&- 2>&-"))
    rig.exporter().send(*numbered(0, 10))
    collector.wait(10)
    assert [os.readlink(f"/proc/{live.weir.process.pid}/fd/{fd}") for fd in range(3)] == ["/"] * 3
    assert live.weir.end() == 0


@pytest.fixture
def log_pipe(rig):
    """The reading end of a pipe of one page."""
    os.mkfifo(rig.folder / "log")
    with open(rig.folder / "log", "rb", 0, opener=lambda path, flags: os.open(path, flags | os.O_NONBLOCK)) as pipe:
        fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 4096)
        yield pipe


def fill_log(live, lines):
    """With refused reloads, which no rate limit holds back. Each line quotes the long key."""
    live.rig.file("weir.yaml", "x" * 900 + ": 1")
    for _ in range(lines):
        live.ask("reload")


def test_reader_of_the_log_that_leaves_costs_no_record(rig, log_pipe):
    collector = rig.collector("tcp")
    live = Unheard(rig, collector, "tcp", wrapper=redirected(f"2>{rig.folder}/log"))
    log_pipe.close()
    rig.exporter().send(*numbered(0, 10))
    collector.wait(10)
    assert live.weir.end() == 0


def test_log_that_nobody_reads_holds_up_no_record_and_its_gap_is_counted(rig, log_pipe):
    collector, text = rig.collector("tcp"), bytearray()
    live = Unheard(rig, collector, "tcp", wrapper=redirected(f"2>{rig.folder}/log"), log={"level": "error"})
    fill_log(live, 400)
    rig.exporter().send(*numbered(0, 10))
    collector.wait(10)

    def gap():
        text.extend(log_pipe.read() or b"")
        return re.search(rb"warn  the log lost (\d+) lines here.*\n", text)
    assert int(wait_for(gap, "the gap")[1]) + text.count(b"reload refused") == 400
    assert all(re.match(rb"\S+Z (info|warn|error) ", line) for line in text.splitlines())


def test_log_that_nobody_reads_does_not_prevent_a_stop(rig, log_pipe):
    live = Unheard(rig, rig.collector(), wrapper=redirected(f"2>{rig.folder}/log"))
    fill_log(live, 20)
    assert live.weir.end() == 0


def test_exit_waits_for_the_last_lines_of_the_log(rig, log_pipe):
    live = Unheard(rig, rig.collector(), wrapper=redirected(f"2>{rig.folder}/log"))
    fill_log(live, 20)
    live.weir.process.terminate()
    wait_for(lambda: not (rig.folder / "weir.sock").exists())
    os.set_blocking(log_pipe.fileno(), True)
    assert b"totals, output out" in log_pipe.read() and live.weir.end() == 0


def test_signals_work_although_the_parent_had_blocked_them(rig):
    weir = rig.mediate(rig.collector(), wrapper=["env", "--block-signal"])
    assert weir.end() == 0


def test_thread_of_usrsctp_takes_no_signal(rig):
    weir = rig.mediate(rig.collector(), "sctp-udp")
    masks = threads_of(weir, "SigBlk")[1:]
    assert masks and all(int(mask, 16) >> (signal.SIGTERM - 1) & 1 for mask in masks)


# Floods of handshakes. The unit tests have the limits that take many addresses or many seconds.

SCHEMES = ["tls", "dtls", pytest.param("dtls-sctp", marks=pytest.mark.raw_sctp)]


def flood(rig, ca, scheme, count, greedy, kind=None, refuses=0):
    """Under the default limits; a router connects halfway. Returns how many handshakes weir refused or ended.
    WEIR_FLOOD replaces the count, for measuring."""
    count = int(os.environ.get("WEIR_FLOOD", count))
    # AddressSanitizer would keep what is freed, and a stack trace of everything.
    live, collector, identity = secured(rig, ca, scheme, wrapper=[
        "env", "ASAN_OPTIONS=quarantine_size_mb=1:malloc_context_size=0"])
    staller = rig.add((kind or STALLERS[scheme])(rig.port))
    staller.begin(count // 2, greedy)
    router = rig.process(WEIR, "send", rig.file("flows.ipfix", b"".join(numbered(0, 1000, each=10))),
                         live.listener["url"], "--rate", 5000, *identity.flags())
    staller.begin(count // 2, greedy)
    assert router.process.wait(PATIENCE) == 0, router.log
    collector.wait(1000)
    # A stop would close the handshakes that weir has not read yet, without refusing them.
    live.until(lambda status: sum(status["listeners"][0]["refused"].values()) >= refuses)
    peak_mib = peak_mib_of(live.weir.process)
    refused = rig.finish(live.weir)["listener in"]["refused peers"]
    print(f"{scheme}: peak {peak_mib:.0f} MiB, {refused} of {count} refused")
    assert collector.values(1) == list(range(1000)) and peak_mib < 150 and live.weir.log.count("\n") < 40
    return refused


@pytest.mark.parametrize("scheme", SCHEMES)
def test_flood_of_idle_handshakes_is_bounded_and_costs_a_router_no_record(rig, ca, scheme):
    assert flood(rig, ca, scheme, 1000, greedy=False)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_handshakes_that_ask_for_ten_times_the_memory_of_a_source_do_not_get_it(rig, ca, scheme):
    count = 2000 if scheme == "tls" else 400
    assert flood(rig, ca, scheme, count, greedy=True, refuses=0.9 * count) >= 0.9 * count


@pytest.mark.raw_sctp
def test_data_behind_a_gap_counts_as_memory_of_its_handshake(rig, ca):
    assert flood(rig, ca, "dtls-sctp", 80, greedy=True, kind=SctpGapStaller, refuses=50) >= 50


@pytest.mark.raw_sctp
def test_few_refused_associations_are_kept_for_an_orderly_close(rig, ca):
    """64 at once, and five more each second."""
    secured(rig, ca, "dtls-sctp")
    staller, start, aborted = rig.add(SctpStaller(rig.port)), time.monotonic(), 0
    for _ in range(640):
        staller.associate()
        staller.send_data(0, dtls_record(1, 0, b"no ClientHello"))
        aborted += staller.is_aborted()
    assert 64 <= 640 - aborted <= 65 + 5 * (time.monotonic() - start)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_ten_times_the_handshakes_that_a_source_may_have_leave_it_its_limit(rig, ca, scheme):
    live, _, _ = secured(rig, ca, scheme, {"limits": {"sessions_per_source": 8}, "handshake_timeout": "10m"})
    rig.add(STALLERS[scheme](rig.port)).begin(80)
    wait_for(lambda: live.metrics()("weir_auth_failures_total") >= 72)
    assert live.weir.stop()["listener in"]["refused peers/handshake_limit"] == 72


def test_handshakes_of_one_source_leave_descriptors_for_others(rig, ca):
    live, collector, identity = secured(rig, ca, "tls", {"handshake_timeout": "10m"},
                                        wrapper=["prlimit", "--nofile=128"], workers=1)
    rig.add(TlsStaller(rig.port)).begin(320)
    rig.exporter(context=identity.context()).send(*numbered(0, 10))
    collector.wait(10)
    assert live.weir.stop()["listener in"]["refused peers/handshake_limit"] == 320 - 32
    assert "cannot accept" not in live.weir.log
