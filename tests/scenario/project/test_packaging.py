"""What gets installed: the Debian package, `cmake --install`, the unit, the manual pages and completion."""
import json
import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from kafka import Cluster
from numbered import numbered
from rig import ROOT, WEIR, free_port, run_weir, wait_for
from wire import capture

# One worker builds the package, once.
pytestmark = pytest.mark.xdist_group("packaging")
needs_debian = pytest.mark.skipif(not shutil.which("dpkg-buildpackage"), reason="this is not Debian or Ubuntu")
PREFIX = "opt/weir"


def output_of(*command, **options):
    result = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
                            timeout=900, **options)
    assert result.returncode == 0, result.stdout
    return result.stdout


def cmake_install(build, root, prefix):
    return output_of("cmake", "--install", build, "--prefix", prefix, env={**os.environ, "DESTDIR": str(root)})


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """weir.deb, the same unpacked in deb/, and `cmake --install` in cmake/, from a clone that is then deleted."""
    folder = tmp_path_factory.mktemp("built")
    origin, clone = folder / "origin.git", folder / "clone"

    # A repository of its own, so that the clone has the work that is not committed yet.
    env = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    env.update(GIT_CONFIG_GLOBAL=os.devnull, GIT_CONFIG_NOSYSTEM="1")
    git = "git", "--git-dir", origin, "--work-tree", ROOT, "-c", "user.name=test", "-c", "user.email=test@weir.example"
    output_of("git", "init", "--bare", origin, env=env)
    output_of(*git, "add", "--all", cwd=ROOT, env=env)
    output_of(*git, "commit", "--message=Snapshot", env=env)
    output_of("git", "clone", origin.as_uri(), clone, env=env)

    output_of(clone / "run", "package", env=env)
    assert output_of("git", "status", "--porcelain", cwd=clone, env=env) == ""
    package, = clone.glob("build/weir_*.deb")
    shutil.copy(package, folder / "weir.deb")
    output_of("dpkg-deb", "--raw-extract", package, folder / "deb")
    cmake_install(clone / "build/package/source/build", folder / "cmake", f"/{PREFIX}")
    shutil.rmtree(clone)
    shutil.rmtree(origin)
    return folder


def unit_in(root):
    return next(root.glob("**/systemd/system/weir.service"))


def settings(unit, name):
    return re.findall(rf"(?m)^{name}=(.*)", unit.read_text())


class Service:
    """Runs the unit's commands as systemd would, with its paths moved into the test's folder and free ports."""

    def __init__(self, rig, root):
        self.rig, self.root, self.unit = rig, root, unit_in(root)
        self.path = settings(self.unit, "ExecStart")[0].split()[-1]
        text = (root / self.path[1:]).read_text()
        self.collector = rig.collector()
        for old, new in ((":4739", f":{rig.port}"), (":9995", f":{self.collector.port}"), (":9739", f":{free_port()}"),
                         (f"/run/{settings(self.unit, 'RuntimeDirectory')[0]}/", ""),
                         (f"/var/lib/{settings(self.unit, 'StateDirectory')[0]}\n", "state\n")):
            assert old in text
            text = text.replace(old, new)
        self.config = rig.file("weir.yaml", text)
        self.manager = rig.add(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self.manager.bind(str(rig.folder / "notify"))
        self.manager.settimeout(30)

    def command(self, name):
        program, *arguments = settings(self.unit, name)[0].split()
        return [self.root / program[1:], *(self.config if each == self.path else each for each in arguments)]

    def notified(self):
        return self.manager.recv(4096).decode().split()

    def start(self, *wrapper):
        self.process = self.rig.process(*wrapper, *self.command("ExecStart"),
                                        env={"NOTIFY_SOCKET": self.manager.getsockname()})
        assert "READY=1" in self.notified()

    def reload(self):
        output_of(*self.command("ExecReload"), "--socket", self.rig.folder / "weir.sock")
        assert "RELOADING=1" in self.notified() and "READY=1" in self.notified()

    def send(self, scheme, start, stop):
        output_of(self.command("ExecStart")[0], "send", self.rig.file("in.pcap", capture(numbered(start, stop))),
                  f"{scheme}://127.0.0.1:{self.rig.port}", cwd=self.rig.folder)

    def stop(self):
        assert self.process.end() == 0 and "STOPPING=1" in self.notified(), self.process.log


@needs_debian
@pytest.mark.parametrize("way", ["deb", "cmake"])
def test_installed_weir_mediates_and_reloads_away_from_the_checkout(rig, built, way):
    service = Service(rig, built / way)
    service.start()
    service.send("udp", 0, 500)
    service.collector.wait(500)
    service.config.write_text(service.config.read_text().replace("    to: ", "    match: bytes >= 900\n    to: "))
    service.reload()
    service.send("tcp", 500, 1000)
    service.collector.wait(600)
    service.stop()
    assert service.collector.stop().values(1) == [*range(500), *range(900, 1000)]


def test_default_configuration_stays_on_loopback():
    text = re.sub("#.*", "", (ROOT / "packaging/weir.yaml").read_text())
    assert set(re.findall(r"(?:://|http: )(\S+):\d+", text)) == {"127.0.0.1"}
    assert re.search(r"socket: (\S+)", text)[1] in run_weir("reload", "--help").stdout


@needs_debian
def test_package_is_lintian_clean(built):
    output_of("lintian", "--pedantic", "--display-info", "--fail-on", "error,warning,info,pedantic", built / "weir.deb")


@needs_debian
def test_package_sets_the_service_up_and_keeps_the_configuration(built):
    control = {path.name: path.read_text() for path in (built / "deb/DEBIAN").iterdir()}
    assert control["conffiles"] == "/etc/weir/weir.yaml\n"
    assert f"\nVersion: {run_weir('--version').stdout.split()[1]}\n" in control["control"]
    assert re.search(r"(?s)systemd-sysusers .* enable 'weir.service'.*deb-systemd-invoke", control["postinst"])
    assert "stop 'weir.service'" in control["prerm"]


def test_package_depends_on_every_library_that_the_build_does():
    libraries = re.findall(r"lib\S+-dev", re.search(r"(?s)BUILD_PACKAGES=\((.*?)\)", (ROOT / "run").read_text())[1])
    assert {"libc6-dev", *re.findall(r"lib\S+-dev", (ROOT / "packaging/debian/control").read_text())} == set(libraries)


@needs_debian
@pytest.mark.parametrize("prefix", ["deb/usr", f"cmake/{PREFIX}"])
def test_everything_is_installed(rig, built, prefix):
    share = built / prefix / "share"
    for pattern in ("man/man8/weir.8*", "man/man5/weir.yaml.5*", "bash-completion/completions/weir", "weir/alerts.yaml",
                    "weir/dashboard.json", "doc/weir/delivery.md", "doc/weir/examples/flows.pcap",
                    "../lib/sysusers.d/weir.conf"):
        assert list(share.glob(pattern)), pattern

    examples, weir = shutil.copytree(share / "doc/weir/examples", rig.folder / "examples"), share / "../bin/weir"
    output_of(examples / "certs-example/certs", "-d", examples / "policies/certs", "issue", "weir.example.net")
    for name in "pan.key", "hash.key":
        output_of(weir, "keygen", examples / "policies" / name)
    for policy in (ROOT / "policies").glob("*.yaml"):
        output_of(weir, "check", "-c", examples / "policies" / policy.name)


@pytest.mark.parametrize("prefix, etc", [("/usr", "/etc"), ("/usr/local", "/etc"), ("/srv/weir", "/srv/weir/etc")])
def test_cmake_install_follows_the_prefix_and_never_overwrites_the_configuration(tmp_path, prefix, etc):
    build, config = Path(WEIR).parent, tmp_path / etc[1:] / "weir/weir.yaml"
    assert "Warning" not in cmake_install(build, tmp_path, prefix)
    assert settings(unit_in(tmp_path), "ExecStart") == [f"{prefix}/bin/weir run -c {etc}/weir/weir.yaml"]
    assert config.read_text() == (ROOT / "packaging/weir.yaml").read_text()
    config.write_text("mine")
    cmake_install(build, tmp_path, prefix)
    assert config.read_text() == "mine"


@needs_debian
def test_unit_is_valid_and_confined(rig, built):
    unit = rig.file("weir.service", unit_in(built / "deb").read_text().replace("=/usr/", f"={built}/deb/usr/"))
    env = {**os.environ, "MANPATH": f"{built}/deb/usr/share/man"}
    assert "weir.service" not in output_of("systemd-analyze", "verify", unit, env=env)
    if "--offline" in output_of("systemd-analyze", "--help"):
        output_of("systemd-analyze", "security", "--offline=true", "--threshold=15", unit)


def calls_in(name):
    if not name.startswith("@"):
        return {name}
    members = re.findall(r"(?m)^    ([@\w-]+)$", output_of("systemd-analyze", "syscall-filter", name))
    return set().union(*map(calls_in, members))


@needs_debian
@pytest.mark.parametrize("workers, schemes", [(1, ("tls", "dtls", "sctp-udp")), (2, ("tls", "dtls"))], ids=["1", "2"])
def test_unit_allows_the_system_calls_and_sockets_that_weir_uses(rig, built, workers, schemes):
    """An output on usrsctp needs a single worker."""
    service, trace, late = Service(rig, built / "deb"), rig.folder / "trace", rig.idle_collector("tcp")
    output_of(ROOT / "certs-example/certs", "-d", rig.folder, "issue", "localhost")
    urls = {scheme: f"{scheme}://localhost:{free_port()}" for scheme in schemes}
    tls, http = {"tls": {"tls": "site"}, "dtls": {"tls": "site"}, "sctp-udp": {}}, f"127.0.0.1:{free_port()}"
    urls["kafka"], tls["kafka"] = Cluster(rig).url, {}
    rig.file("weir.yaml", json.dumps({
        "tls": {"site": {"certificate": "localhost.pem", "key": "localhost.key", "ca": "ca.pem", "crl": "ca.crl"}},
        "listeners": {"in": {"url": f"udp://127.0.0.1:{rig.port}"}, **{
            name: {"url": url, **tls[name], **({"allow_names": "any"} if tls[name] else {})}
            for name, url in urls.items()}},
        "outputs": {"udp": {"collectors": {"url": service.collector.url, "health": f"http://{http}/healthz"}},
                    "disk": {"collectors": late.url, "queue": {"disk": "10MB"}, "retry": "100ms"},
                    "files": {"collectors": rig.folder.as_uri()},
                    **{name: {"collectors": url, **tls[name], "retry": "100ms"} for name, url in urls.items()}},
        "routes": [{"from": "in", "to": list(urls)}, {"from": list(urls), "to": ["udp", "disk", "files"]}],
        "admin": {"http": http, "socket": "weir.sock"}, "state_dir": "state", "workers": workers}))

    service.start("strace", "--daemonize", "--follow-forks", "--output", trace)
    service.send("udp", 0, 100)
    service.collector.wait(100 * len(urls))
    wait_for(lambda: list(rig.folder.glob("state/queues/disk*/*.ipfix")), "the disk queue")
    late.start().wait(100 * len(urls))
    service.reload()
    service.stop()
    wait_for(lambda: re.search(rf"(?m)^{service.process.process.pid} +\+\+\+ exited", trace.read_text()), "the trace")

    allowed = set()
    for line in settings(service.unit, "SystemCallFilter"):
        calls = set().union(*map(calls_in, line.lstrip("~").split()))
        allowed = allowed - calls if line.startswith("~") else allowed | calls
    used = set(re.findall(r"(?m)^\d+ +(\w+)\(", trace.read_text()))
    assert "recvmmsg" in used and used - allowed == set()
    families = set(re.findall(r" socket(?:pair)?\((\w+)", trace.read_text()))
    assert families <= set(settings(service.unit, "RestrictAddressFamilies")[0].split())


def commands():
    return re.findall(r"(?m)^  (\w+) ", re.search(r"(?s)Commands:\n(.*?)\n\n", run_weir("--help").stdout)[1])


def options_in_help(command):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", run_weir(command, "--help").stdout.split("\nExample")[0]))


@needs_debian
@pytest.mark.parametrize("manual, pages", [
    ("man8/weir.8.gz", ["reference/commands", "how-to/monitor", "how-to/troubleshoot", "how-to/reload",
                        "reference/status", "reference/metrics", "reference/log"]),
    ("man5/weir.yaml.5.gz", ["reference/configuration", "reference/policy", "reference/steps", "reference/kafka"])])
def test_manual_page_fits_a_terminal_and_loses_no_word(built, manual, pages):
    text = output_of("man", "--warnings", "--local-file", built / "deb/usr/share/man" / manual,
                     env={"PATH": os.environ["PATH"], "MANWIDTH": "80", "LC_ALL": "C.UTF-8"})
    assert text.startswith("WEIR") and [line for line in text.splitlines() if len(line) > 80 or "\\f" in line] == []
    source = "".join((ROOT / f"docs/{page}.md").read_text() for page in pages)
    source = re.sub(r"(?m)!\[.*?\]\(.*?\)|\]\(.*?\)|^```\w+|^\|.*\n\| ---.*", " ", source)
    assert set(re.findall(r"\w+", source.lower())) - set(re.findall(r"\w+", text.lower())) == set()
    if "weir.8" in manual:
        assert set(re.findall(r"weir (\w+)", text.split("SYNOPSIS")[1].split("DESCRIPTION")[0])) == set(commands())


TAB, INSERT_ALL = "\t", "\x1b*"


def typed(folder, *lines):
    """What each line has become once an interactive bash has read its keys."""
    keys = (f". /usr/share/bash-completion/bash_completion; . '{ROOT}/packaging/completion.bash'\n"
            r"""bind -x '"\C-t": printf "%s\n" "$READLINE_LINE"'""" "\n" + "".join(f"{line}\x14\x15" for line in lines))
    env = {"PATH": os.environ["PATH"], "TERM": "dumb", "INPUTRC": os.devnull, "HISTFILE": os.devnull}
    return subprocess.run(["bash", "--norc", "-i"], input=keys, capture_output=True, text=True, timeout=60, cwd=folder,
                          env=env, start_new_session=True).stdout.splitlines()


def test_completion_offers_the_commands_and_options_that_weir_has(tmp_path):
    names = commands()
    first, *rest = typed(tmp_path, f"weir {INSERT_ALL}", *(f"weir {name} --{INSERT_ALL}" for name in names))
    assert set(first.split()[1:]) == {*names, "help", "--help", "--version"}

    # weir reads options in order, and stops at one that the command lacks or else at a --help.
    known = set().union(*map(options_in_help, names), *(line.split()[2:] for line in rest))
    for name, line in zip(names, rest, strict=True):
        accepted = {option for option in known if run_weir(name, option, "--help", "--help").returncode == 0}
        assert set(line.split()[2:]) == accepted >= options_in_help(name)


def test_completion_of_values_and_files(tmp_path):
    for name in "site.yaml", "site.pcap", "two words.pem", "folder/ca.pem":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    cases = {"weir ch": "eck ", "weir help ke": "ygen ", "weir check --con": "fig ", "weir check -c si": "te.yaml ",
             "weir run --config=si": "te.yaml ", "weir run --key tw": r"o\ words.pem ", "weir run --ca fo": "lder/",
             "weir run --listen ud": "p://", "weir run --listen tls:": "//", "weir run --to fi": "le://",
             "weir run --to ka": "fka://", "weir run --listen ka": "fka://",
             "weir run --listen fi": "", "weir run --listen udp://[::]:2055 --pl": "aintext ",
             "weir run --plaintext --log-level w": "arn ", "weir run --log-format=j": "son ", "weir run --match si": "",
             "weir try -c site.yaml site.p": "cap ", "weir try site.pcap si": "", "weir dump site.p": "cap ",
             "weir dump tc": "p://", "weir send --rate 5 site.p": "cap ", "weir send --rate=5 site.pcap tl": "s://",
             "weir status --socket fo": "lder/", "weir nonsense si": ""}
    assert typed(tmp_path, *(line + TAB for line in cases)) == [line + rest for line, rest in cases.items()]
