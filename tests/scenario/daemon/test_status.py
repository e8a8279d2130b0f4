"""`weir status`, HTTP and the log."""
import fcntl
import json
import os
import pty
import re
import signal
import socket
import stat
import subprocess
import time

import pytest

from live import Live
from numbered import NUMBERS, PADDED, numbered
from rig import ROOT, WEIR, free_port, run_weir, wait_for
from wire import Template, ipfix, v5, v9

HOSTILE = 'a"b\\c\x1b[2J<i>'


@pytest.fixture
def busy(rig):
    """One exporter of each kind, a stranger, and a primary that is down."""
    rig.primary, rig.standby = rig.idle_collector("tcp"), rig.collector("tcp")
    live = Live(rig, [rig.primary, rig.standby], listener={"allow": "127.0.1.0/24"}, route={"match": "bytes != 3"})
    rig.exporter("127.0.1.1").send(*numbered(0, 10, domain=7), ipfix(NUMBERS.data((50,)), domain=7, sequence=15),
                                   ipfix(Template(300, "1/4").data((1,)), domain=7, sequence=16))
    rig.exporter("127.0.1.2").send(v9(NUMBERS.v9(), NUMBERS.data((60,))))
    rig.exporter("127.0.1.3").send(v5((70, 0, 0)), b"junk" * 9)
    rig.exporter("127.0.9.9").send(ipfix())
    live.until(lambda status: status["outputs"][0]["sent"]["flow"] == 12 and status["listeners"][0]["lost_upstream"])
    return live


def test_json_tells_of_each_exporter_route_output_and_collector(rig, busy):
    status = json.loads(busy.command("status", "--json").stdout)
    first, *others = status["exporters"]
    assert (first["address"], first["transport"], first["name"], first["unrouted"]) == ("127.0.1.1", "udp", None, 1)
    assert first["domains"] == [{
        "id": 7, "version": "ipfix", "templates": [256], "waiting_for": [300], "held_sets": 1, "undecoded_sets": 0,
        "lost_upstream": 5, "outgoing": [{"output": "out", "id": rig.standby.wait(1)[0].domain}]}]
    assert first["rate"] > 0 and abs(first["last_seen"] - time.time()) < 60
    assert [each["domains"][0]["version"] for each in others] == ["netflow9", "netflow5"]
    assert {(each["address"], each["reason"]) for each in status["listeners"][0]["turned_away"]} == {
        ("127.0.9.9", "address_not_allowed"), ("127.0.1.3", "unknown_version")}
    assert status["routes"][0]["matched"] == 12 and status["outputs"][0]["state"] == "delivering"
    assert [(each["state"], each["active"]) for each in status["outputs"][0]["collectors"]] == [
        ("down", False), ("ready", True)]
    assert "connection refused" in status["outputs"][0]["collectors"][0]["why"]
    assert [each["subject"] for each in status["problems"]] == [f"collector {rig.primary.url}", *["listener in"] * 2]
    assert json.loads(busy.get("/api/status").text).keys() == status.keys()
    assert "exporters" not in json.loads(busy.get("/api/status?exporters=0").text)

    documented = (ROOT / "docs/reference/status.md").read_text()
    assert [key for key in re.findall(r'"(\w+)":', json.dumps(status)) if f"`{key}`" not in documented] == [
        "unknown_version", "address_not_allowed"]


def test_one_grep_of_the_tables_tells_of_a_router(rig, busy):
    lines = busy.command("status").stdout.splitlines()

    def row(start):
        return " ".join(next(line for line in lines if line.startswith(start)).split())
    assert re.fullmatch(rf"127.0.1.1:\d+ - in udp \d+ 1 \d+s ipfix 7 5 256 1 set for 300 out as "
                        rf"{rig.standby.wait(1)[0].domain}", row("127.0.1.1:"))
    assert row("127.0.9.9").endswith("its address is not allowed (allow)") and lines[2].startswith("PROBLEM")
    assert row(rig.primary.url).endswith("connection refused")


def test_metrics_pass_promtool_and_add_up(busy):
    text, metric = busy.get("/metrics").text, busy.metrics()
    result = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")
    expected = {"records_received_total": 13, "records_lost_upstream_total": 5, "messages_rejected_total": 1,
                "auth_failures_total": 1, "records_unrouted_total": 1, "route_records_total": 12, "queue_records": 0,
                "records_accepted_total": 12, "records_sent_total": 12, "records_dropped_total": 0, "collector_up": 1,
                "sessions": 3, "held_sets": 1, "sets_undecoded_total": 0, "records_resent_total": 0, "ready": 1}
    assert {name: metric(f"weir_{name}") for name in expected} == expected and "127.0.1." not in text
    documented = (ROOT / "docs/reference/metrics.md").read_text()
    assert [name for name in re.findall(r"# TYPE (\w+)", text) if documented.count(f"`{name}`") != 1] == []


def test_text_of_peers_and_users_stays_text(rig, ca):
    live = Live(rig, rig.collector(), "tls", listener={"tls": "site", "allow_names": "any"},
                route={"name": 'a"b\\c'}, tls=ca.issue("127.0.0.1", days=(-1, 10)).config(), log={"format": "json"})
    rig.exporter(context=ca.issue(common_name=HOSTILE).context()).send(*numbered(0, 1))
    status = live.wait_received(1)
    assert status["exporters"][0]["name"] == HOSTILE and "expires in 9d" in status["problems"][0]["text"]
    assert "\x1b" not in (text := live.command("status").stdout) and "\\x1b[2J" in text
    metric = live.metrics()
    assert metric("weir_route_records_total", route='a\\"b\\\\c') == 1
    assert abs(metric("weir_certificate_expiry_timestamp_seconds", file="certificate") - time.time() - 864000) < 600
    lines = list(map(json.loads, live.weir.log.splitlines()))
    assert any(HOSTILE in line["message"] for line in lines) and {"warn", "info"} == {line["level"] for line in lines}


def test_ready_while_it_can_queue_and_not_while_it_drops_or_stops(rig):
    collector = rig.idle_collector("tcp")
    live = Live(rig, collector, "tcp", output={"queue": {"memory": "256KiB"}}, shutdown_timeout="1h")
    exporter = rig.exporter().send(*numbered(0, 10))
    assert live.wait_received(10)["outputs"][0]["state"] == "queueing" and live.get("/readyz").status == 200
    exporter.send(*numbered(0, 5000, PADDED))
    queue = live.wait_received(5010)["outputs"][0]
    assert queue["accepted"]["flow"] == queue["queued"]["flow"] + queue["dropped"]["queue_full"]["flow"]
    wait_for(lambda: live.get("/readyz").status == 503)
    assert "output out" in live.get("/readyz").text and live.get("/healthz").status == 200
    collector.start()
    wait_for(lambda: live.get("/readyz").status == 200)
    collector.stop()
    live.weir.wait_log("-> down", 2)
    exporter.send(*numbered(0, 1))
    live.wait_received(5011)
    live.weir.process.terminate()
    wait_for(lambda: "stopping" in live.get("/readyz").text)
    assert "stopping" in live.reload(status=1)


def test_kernel_drops_are_counted_to_the_datagram(rig):
    live, count = Live(rig, rig.collector()), 800
    live.weir.process.send_signal(signal.SIGSTOP)
    rig.exporter().send(*[bytes(60000)] * count)
    live.weir.process.send_signal(signal.SIGCONT)
    wait_for(lambda: sum(map(live.metrics(), ("weir_kernel_drops_total", "weir_messages_received_total"))) == count)
    assert "the kernel dropped" in live.status()["problems"][0]["text"]


def test_http_is_read_only_and_outlasts_bad_clients(rig):
    live = Live(rig, rig.collector())
    for junk in b"", b"GET /metrics HTTP/1.1\r\n", bytes(range(256)) * 300:
        client = rig.add(socket.create_connection(("127.0.0.1", live.http)))
        client.send(junk)
    assert [live.get(path, method).status for path, method in (
        ("/", "GET"), ("/metrics", "HEAD"), ("/api/status", "POST"), ("/", "DELETE"), ("/../weir.yaml", "GET"))] == [
        200, 200, 405, 405, 404]
    assert "default-src 'none'" in live.get("/").headers["Content-Security-Policy"]


def test_admin_socket_is_private_outlasts_a_kill_and_is_not_taken_from_a_living_daemon(rig):
    live, path = Live(rig, rig.collector()), rig.folder / "weir.sock"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    for junk in b"", b"status", b"nonsense\0\0\0\0":
        client = rig.add(socket.socket(socket.AF_UNIX))
        client.connect(str(path))
        client.send(junk)
    live.listener["url"], live.config["admin"] = f"udp://127.0.0.1:{free_port()}", {"socket": "weir.sock"}
    assert "another weir is using it" in run_weir("run", "-c", live.write()).stderr and live.status()["ready"]
    live.weir.end(signal.SIGKILL)
    assert "is it running" in live.command("status", status=1).stderr
    live.start()
    assert live.status()["ready"] and live.weir.stop() and not path.exists()
    path.write_text("mine")
    assert "in the way" in run_weir("run", "-c", live.write()).stderr and path.read_text() == "mine"
    del live.config["admin"]
    live.write()
    assert "admin: {socket: PATH}" in live.command("status", status=2).stderr


def test_socket_in_a_deep_folder(rig):
    (rig.folder / ("d" * 150)).mkdir()
    live = Live(rig, rig.collector(), admin={"socket": "d" * 150 + "/weir.sock"})
    assert "no problems" in live.command("status").stdout


def test_log_level_changes_with_a_reload_and_a_flag_overrides_it(rig):
    live = Live(rig, rig.collector(), log={"level": "error"})
    rig.exporter().send(b"junk", *numbered(0, 1))
    live.wait_received(1)
    assert len(live.weir.log.splitlines()) == 1
    live.config["log"]["level"] = "debug"
    live.reload()
    rig.exporter().send(*numbered(0, 1))
    live.weir.wait_log("new flow template 256")
    live.weir.end()
    weir = rig.weir("run", "-c", live.write(), "--log-level", "WARN", "--log-format=json")
    assert json.loads(weir.log)["message"].startswith("weir is ready")


def test_journal_gets_priorities_and_no_times(rig):
    wrapper = "sh", "-c", 'JOURNAL_STREAM=$(stat -L -c %d:%i /proc/$$/fd/2) exec "$@"', "sh"
    weir = Live(rig, rig.idle_collector("tcp"), wrapper=wrapper).weir
    weir.wait_log("<4>output out, collector")
    assert "<6>weir is ready" in weir.log


@pytest.mark.parametrize("command", ["send", "dump", "try"])
def test_long_run_shows_progress_on_a_terminal(rig, command):
    """The input goes on until the progress has shown."""
    near, far = pty.openpty()
    fcntl.fcntl(near, fcntl.F_SETFL, os.O_NONBLOCK)
    arguments = {"send": ["-", rig.collector("tcp").url], "dump": ["-"],
                 "try": ["-c", ROOT / "policies/relay.yaml", "-"]}
    process = subprocess.Popen([WEIR, command, *arguments[command]], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL,
                               stderr=far, env={**os.environ, "TERM": "xterm"}, bufsize=0)

    def shown():
        process.stdin.write(ipfix(NUMBERS.ipfix()))
        try:
            return re.search(rb"\d+ messages\x1b\[K\r", os.read(near, 4096))
        except BlockingIOError:
            return False
    try:
        wait_for(shown, "a line of progress")
    finally:
        process.stdin.close()
        assert process.wait(30) == 0
        os.close(near)
        os.close(far)
