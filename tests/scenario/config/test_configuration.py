"""`weir check`, the command line, and the examples that ship."""
import re
import signal
import subprocess
import sys

import pytest

from rig import ROOT, run_weir

GOOD = """\
listeners:
  in:
    url: udp://127.0.0.1:4739
outputs:
  out:
    collectors: tcp://192.0.2.1
routes:
  - name: all
    to: out
"""

# What to replace in GOOD, the replacement with @ at the place of the mistake, and words of the message.
MISTAKES = [
    ("listeners:", "@listners:", "did you mean 'listeners'?"),
    ("    url:", "    @ulr:", "did you mean 'url'?"),
    ("  - name: all", "  - name: all\n    @name: again", "repeated"),
    ("  out:", "  out: {collectors: udp://192.0.2.2}\n  @out:", "repeated"),
    ("    url: udp://127.0.0.1:4739", "    @hold: 1s", "needs 'url'"),
    ("    url:", "@\turl:", "tab"),
    ("url: ", "@url:\xa0", "no-break space"),
    ("udp://127.0.0.1:4739", "@udp://127.0.0.1:70000", "port must be"),
    ("udp://127.0.0.1:4739", "@udp://::1", "brackets"),
    ("udp://127.0.0.1:4739", "@127.0.0.1", "not a URL"),
    ("udp://127.0.0.1:4739", "@tls://127.0.0.1", "needs 'tls'"),
    ("4739", "4739\n    allow_names: @any", "would do nothing"),
    ("4739", "4739\n    allow: [10.0.0.0/8, @10.0.0.1/8]", "host bits"),
    ("4739", "4739\n    hold: @30", "not a duration"),
    ("4739", "4739\n    tls: @site", "no tls entry named 'site'"),
    ("4739", "4739\n    proxy_protocol: @true", "needs 'allow'"),
    ("udp://127.0.0.1:4739", "tcp://127.0.0.1\n    ignore_source_port: @true", "would do nothing"),
    ("udp://127.0.0.1:4739", "@file:///tmp", "is for outputs"),
    ("tcp://192.0.2.1", "@file://flows", "whole path"),
    ("tcp://192.0.2.1", "file:///flows\n    format: @netflow9", "IPFIX only"),
    ("tcp://192.0.2.1", "{url: 'udp://192.0.2.1', weight: @2}", "'mode: balance'"),
    ("tcp://192.0.2.1", "{url: 'udp://192.0.2.1', health: @'tcp://192.0.2.1'}", "tcp://HOST:PORT"),
    ("tcp://192.0.2.1", "{url: 'udp://192.0.2.1', health: @'http://h/a b'}", "%20"),
    ("192.0.2.1", "192.0.2.1\n    source: @transparent", "only udp://"),
    ("192.0.2.1", "192.0.2.1\n    source: @'::1'", "address families"),
    ("192.0.2.1", "192.0.2.1\n    source: @eth0", "an address of this host, a prefix or 'transparent'"),
    ("192.0.2.1", "192.0.2.1\n    rotate: @{size: 1GiB}", "would do nothing"),
    ("192.0.2.1", "192.0.2.1\n    queue: {drain_rate: @1MB}", "would do nothing"),
    ("tcp://192.0.2.1\nroutes:\n  - name: all", "udp://192.0.2.1\n    source: @transparent\nroutes:\n"
     "  - steps: {anonymize: {fields: addresses, method: zero}}", "would show the exporters"),
    ("tcp://192.0.2.1", "@quic://192.0.2.1", "not supported"),
    ("tcp://192.0.2.1", "@kafka://broker", "topic is missing"),
    ("tcp://192.0.2.1", "@kafka://broker/a/b", "a topic has up to"),
    ("tcp://192.0.2.1", "@kafka://a,b:0/t", "from 1 to 65535"),
    ("tcp://192.0.2.1", "@kafka://a,/t", "host is missing"),
    ("192.0.2.1", "192.0.2.1\n    format: @json", "for kafka:// only"),
    ("192.0.2.1", "192.0.2.1\n    kafka: @{linger.ms: 1}", "would do nothing"),
    ("4739", "4739\n    kafka: @{group.id: a}", "would do nothing"),
    ("tcp://192.0.2.1", "kafka://b/t\n    source: @192.0.2.7", "cannot choose"),
    ("tcp://192.0.2.1", "[kafka://b/t, tcp://c]\n    domains: @keep", "cannot share a queue"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: @[a]", "is a map of librdkafka's settings"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {@lingr.ms: 1}", "did you mean 'linger.ms'"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {client.id: a, @linger.ms: soon}", "Invalid value"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {client.id: a, @Client.ID: b}", "set twice"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {client.id: @[a]}", "plain value"),
    *(("tcp://192.0.2.1", f"kafka://b/t\n    kafka: {{@{setting}}}", "in plain digits, without a unit")
      for setting in ("linger.ms: 5s", "message.max.bytes: 1MiB", "batch.size: 1e6", "request.timeout.ms: 01000",
                      "message.timeout.ms: 30 000")),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {@topic.partitioner: random}", "must stay in order"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {@acks: 1}", "must stay all"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {@topic.request.required.acks: 0}", "must stay all"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {@enable.idempotence: false}", "must stay true"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: @{max.in.flight: 6}", "librdkafka refuses these settings"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {@bootstrap.servers: c}", "in the URL"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {@ssl.ca.location: ca.pem}", "come from 'tls'"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {@enable.ssl.certificate.verification: false}", "nothing turns"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {@security.protocol: ssl}", "follows from 'tls'"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {@sasl.username: a}", "without 'sasl.mechanism'"),
    ("tcp://192.0.2.1", "kafka://b/t\n    kafka: {sasl.password_file: @none}", "none"),
    ("udp://127.0.0.1:4739", "kafka://b/t\n    kafka: {@enable.auto.commit: true}", "must stay false"),
    ("udp://127.0.0.1:4739", "kafka://b/t\n  twin:\n    url: @kafka://b/t", "in the same group"),
    ("udp://127.0.0.1:4739\noutputs:\n  out:\n    collectors: tcp://192.0.2.1",
     "kafka://b/t\noutputs:\n  out:\n    collectors: @kafka://b/t", "own listener"),
    ("tcp://192.0.2.1", "@udp://127.0.0.1:4739", "own listener"),
    ("tcp://192.0.2.1", "@udp://localhost", "own listener"),
    ("tcp://192.0.2.1", "@tcp://192.0.2.1,192.0.2.2", "several addresses"),
    ("tcp://192.0.2.1", "@sctp://192.0.2.1:1,192.0.2.2", "the port comes once"),
    ("tcp://192.0.2.1", "@sctp-udp://192.0.2.1?port=1", "?sctp_port=N"),
    ("tcp://192.0.2.1", "sctp://192.0.2.1\n    sctp: @{rto_min: 9s, rto_max: 1s}", "must rise"),
    ("192.0.2.1", "192.0.2.1\n    sctp: @{streams: 2}", "would do nothing"),
    ("192.0.2.1", "192.0.2.1\n    rehandshake: @1m", "would do nothing"),
    ("4739", "4739\n    idle_timeout: @1m", "would do nothing"),
    ("routes:", "user: @no-such-user\nroutes:", "no user"),
    ("tcp://192.0.2.1", "@[]", "empty list"),
    ("192.0.2.1", "192.0.2.1\n    mode: @pool", "failover or balance or mirror"),
    ("192.0.2.1", "192.0.2.1\n    queue: {disk: @1GiB}", "'state_dir'"),
    ("192.0.2.1", "192.0.2.1\n    queue: {memory: @lots}", "not a size"),
    ("192.0.2.1", "192.0.2.1\n    max_message: @70000", "at most 65535"),
    ("192.0.2.1", "192.0.2.1\n    retry: @{first: 9s, max: 1s}", "longer than"),
    ("192.0.2.1", "192.0.2.1\n    plaintext: @maybe", "true or false"),
    ("routes:", "admin: {http: @localhost}\nroutes:", "an address and a port"),
    ("routes:", "log: {level: @loud}\nroutes:", "debug or info or warn or error"),
    ("routes:", "state_dir: @/dev/null\nroutes:", "not a folder"),
    ("tcp://192.0.2.1", "[tcp://192.0.2.1, @tcp://192.0.2.1:4739]", "named twice"),
    ("routes:", "workers: @many\nroutes:", "a number or auto"),
    ("to: out", "to: @otu", "did you mean 'out'?"),
    ("to: out", "to: out\n    from: [in, @nowhere]", "no listener named"),
    ("name: all\n    to: out", "@name: all", "either 'to' or 'drop: true'"),
    ("to: out", "to: out\n    match: proto == tcp and @dst_prot == 80", "did you mean 'dst_port'?"),
    ("to: out", "to: out\n    match: \"dst_port == @70000\"", "0 to 65535"),
    ("to: out", "to: out\n    match: >\n      proto == tcp and\n      src_ip in @10.0.0/8", "not an IP address"),
    ("to: out", "to: out\n    match: ip in file(@\"missing.txt\")", "cannot read"),
    ("to: out", "to: out\n    steps:\n      - remove: [vlan, @sourceMacAdress]", "'sourceMacAddress'?"),
    ("to: out", "to: out\n    steps:\n      - set: {src_port: @http}", "takes a number"),
    ("to: out", "to: out\n    steps:\n      - set: {sourceIPv4Address: @'::1'}", "cannot hold"),
    ("to: out", "to: out\n    steps:\n      - keep: vlan\n        @remove: vlan", "list item of its own"),
]

STEP_MISTAKES = [
    ("@anonymise: {fields: ip, method: zero}", "did you mean 'anonymize'?"),
    ("anonymize: {fields: [src_ip, @dst_pi], method: zero}", "did you mean 'dst_ip'?"),
    ("anonymize: {fields: @dst_port, method: truncate}", "truncate cannot apply to dst_port, whose type is unsigned16"),
    ("anonymize: {fields: @sourceMacAddress, method: crypto-pan}", "cannot apply"),
    ("anonymize: {fields: @basicList, method: zero}", "name the fields inside it"),
    ("anonymize: {fields: @samplingInterval, method: zero}", "must stay true"),
    ("anonymize: @{fields: ip, method: crypto-pan}", "needs 'key_file'"),
    ("anonymize: {fields: ip, method: hash, key_file: @none.key}", "cannot read"),
    ("anonymize: {fields: ip, method: truncate, ipv4: @33}", "at most 32"),
    ("anonymize: {fields: ip, method: zero, ipv6: @64}", "would do nothing"),
    ("anonymize: {fields: ip, method: @cryptopan}", "crypto-pan"),
    ("sample: {one_in: @0}", "at least 1"),
    ("sample: @{method: hash}", "needs 'one_in'"),
    ("sample: {one_in: 100000}\n      - @sample: {one_in: 100000}", "would exceed"),
    ("aggregate: {by: [@dst_port/24]}", "not an IP address"),
    ("aggregate: {by: [@sourceIPv4Address/48]}", "0 to 32"),
    ("aggregate: {by: [@bytes]}", "cannot be a key"),
    ("aggregate: {by: [@ip]}", "one end"),
    ("aggregate: {by: proto}\n      - @sample: {one_in: 2}", "cannot be sampled"),
    ("rename: {bytes: @vlan}", "cannot hold the values"),
    ("rename: {src_ip: @interfaceName}", "cannot hold the values"),
    ("set: {samplingInterval: @0}", "at least 1"),
]
MISTAKES += [("to: out", f"to: out\n    steps:\n      - {step}", words) for step, words in STEP_MISTAKES]


def check(rig, text):
    return run_weir("check", "-c", rig.file("weir.yaml", text))


def assert_mistake(rig, marked, words, command="check"):
    before = marked[:marked.index("@")].split("\n")
    result = run_weir(command, "-c", rig.file("weir.yaml", marked.replace("@", "")))
    assert result.returncode == 2 and not result.stdout
    assert result.stderr.startswith(f"{rig.folder}/weir.yaml:{len(before)}:{len(before[-1]) + 1}: "), result.stderr
    assert words in result.stderr


@pytest.mark.parametrize("old, new, words", MISTAKES, ids=[new for _, new, _ in MISTAKES])
def test_mistake_gives_file_line_column_and_cause(rig, old, new, words):
    assert_mistake(rig, GOOD.replace(old, new), words)


@pytest.mark.parametrize("content", [
    GOOD.encode("utf-8-sig"), GOOD.encode("utf-16"), GOOD.encode("utf-16-be"), GOOD.replace("\n", "\r\n").encode(),
    ("# café\n" + GOOD).encode("cp1252"), GOOD.replace("tcp", "TCP").encode(),
    GOOD.replace("  out:", "  b: &base {timeout: 5 s, collectors: udp://192.0.2.2}\n  out:\n    <<: *base").encode(),
], ids=["bom", "utf-16", "utf-16-be", "crlf", "code page", "case", "anchors"])
def test_files_as_people_save_them(rig, content):
    result = check(rig, content)
    assert result.returncode == 0 and "is valid: 1 listener, 1 route" in result.stdout, result.stderr


def protected(identity, key=None, marks=("", "")):
    files = f"certificate: {identity.path.name}, key: {marks[0]}{(key or identity.key_path).name}, ca: ca.pem"
    listener = "tls://127.0.0.1\n    tls: site\n    allow_names: any"
    return f"tls:\n  site: {{{files}}}\n" + GOOD.replace("udp://127.0.0.1:4739", listener).replace(
        "tcp:", marks[1] + "tcp:")


@pytest.mark.parametrize("command", ["check", "run"])
def test_key_that_does_not_match_its_certificate(rig, ca, command):
    text = protected(ca.issue("weir"), ca.issue("other").key_path, ("@", "")).replace("192.0.2.1", "127.0.0.1:9")
    assert_mistake(rig, text, "does not match the certificate", command)


def test_plaintext_guard(rig, ca):
    identity = ca.issue("weir")
    assert_mistake(rig, protected(identity, marks=("", "@")), "plaintext: true")
    for collector in "192.0.2.1\n    plaintext: true", "127.0.0.9", "[::1]", "localhost":
        assert check(rig, protected(identity).replace("192.0.2.1", collector)).returncode == 0
    result = run_weir("run", "--listen", "tls://127.0.0.1", "--to", "udp://192.0.2.1", "--allow-name", "any",
                      *identity.flags())
    assert result.returncode == 2 and "--plaintext" in result.stderr


def test_tls_listener_needs_allow_names(rig, ca):
    assert_mistake(rig, protected(ca.issue("weir")).replace("\n    allow_names: any", "").replace("tls://", "@tls://"),
                   "needs 'allow_names'")


@pytest.mark.parametrize("arguments, words", [
    ("", "Usage"), ("rnu", "did you mean 'run'?"), ("run", "it needs -c FILE"), ("check", "it needs -c FILE"),
    ("run --lisen x", "did you mean '--listen'?"), ("run --lis x", "unknown option"), ("run --to", "needs a value"),
    ("run -c x --to udp://127.0.0.1", "not both"), ("check -c /nonexistent", "cannot read /nonexistent"),
    ("run --listen udp://127.0.0.1:1 --to udp://127.0.0.1:2 --match proto=6", "--match: column 6: write '=='"),
    ("dump", "a file or a URL"), ("dump tls://127.0.0.1", "--certificate, --key and --ca"), ("dump a b", "unexpected"),
    ("send a udp://127.0.0.1 --rate fast", "--rate"), ("send a udp://127.0.0.1 --key k", "go together")])
def test_bad_usage(arguments, words):
    result = run_weir(*arguments.split())
    assert (result.returncode, result.stdout) == (2, "") and words in result.stderr


@pytest.mark.parametrize("command", ["", "run", "check", "dump", "send"])
def test_help_has_examples(command):
    result = run_weir(*command.split(), "--help")
    assert result.returncode == 0 and re.search(rf"Examples?:\n  weir {command}", result.stdout)


def test_version():
    assert re.fullmatch(r"weir \d+\.\d+\.\d+\n", run_weir("--version").stdout)


def test_sighup_does_not_end_the_daemon(rig):
    weir = rig.mediate(rig.collector())
    weir.process.send_signal(signal.SIGHUP)
    weir.wait_log("reloaded")
    assert weir.process.poll() is None


def test_demo_accounts_for_every_record():
    result = subprocess.run([sys.executable, ROOT / "tests/support/demo.py"], capture_output=True, text=True,
                            timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr
    total = re.search(r"^ *total((?: +\d+){5})$", result.stdout, re.M)[1]
    sent, filtered, primary, standby, lost = map(int, total.split())
    assert filtered and primary and standby and sent == filtered + primary + standby + lost
    assert f"vendor got {sent} flows" in result.stdout and "Real addresses at the vendor: 0" in result.stdout
