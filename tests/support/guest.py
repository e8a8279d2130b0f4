"""Runs the tests that need the kernel's SCTP in User-mode Linux, if the host's kernel has no SCTP. This guest system
sees the files of the host."""
import functools
import os
import shlex
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

from rig import ROOT, Process

BOOT = """\
#!/bin/sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/run TMPDIR=/run PYTHONDONTWRITEBYTECODE=1 WEIR_OWN_NETWORK=1
export WEIR={weir}
mount -t proc proc /proc
mount -t tmpfs tmpfs /run
mount -t hostfs -o {folder} hostfs {folder}
mkdir -p /run/kernel/lib
ln -s /usr/lib/uml/modules /run/kernel/lib/modules
printf '#!/bin/sh\\nexec modprobe -d /run/kernel "$@"\\n' >/run/modprobe
chmod +x /run/modprobe
echo /run/modprobe >/proc/sys/kernel/modprobe
/run/modprobe -a sctp hmac md5 sha1_generic sha256_generic
ip link set lo mtu 1500 gso_max_size 1500 up
ip addr add 127.0.0.7/32 dev lo  # SCTP's wildcard covers only the addresses that are configured
cd {root}
{commands}
busybox poweroff -f
"""


@functools.cache
def kernel_has_sctp():
    try:
        socket.socket(proto=socket.IPPROTO_SCTP).close()
    except OSError:
        return False
    return True


def is_needed(item):
    return bool(item.get_closest_marker("kernel_sctp")) and not kernel_has_sctp()


class Guest(Process):
    """Runs shell commands, then powers off. It can write only to `folder`."""

    def __init__(self, folder, commands, *kernel_arguments):
        init = Path(folder, "init")
        init.write_text(BOOT.format(weir=shlex.quote(os.environ["WEIR_IN_GUEST"]), folder=shlex.quote(str(folder)),
                                    root=shlex.quote(str(ROOT)), commands=commands))
        init.chmod(0o755)
        self.sockets = tempfile.TemporaryDirectory()  # The path of a Unix socket must be short.
        shim = Path(folder, "wide_xstate.so")
        subprocess.run(["cc", "-D_GNU_SOURCE", "-O2", "-shared", "-fPIC", "-Wl,-z,now", "-o", shim,
                        ROOT / "tests/support/wide_xstate.c"], check=True)
        super().__init__(Path(folder, "guest"), [
            "env", f"LD_PRELOAD={shim}", "linux.uml", "mem=1024M", "rootfstype=hostfs", "rootflags=/", "ro",
            f"init={init}", "con=null", "con0=null,fd:1", "quiet", f"uml_dir={self.sockets.name}", *kernel_arguments],
            start_new_session=True)

    @property
    def console(self):
        return self.out_path.read_text(errors="replace") + self.log

    def close(self):
        """Kills the guest's process group. Each process in the guest is also a process on the host."""
        if self.process.poll() is None:
            os.killpg(self.process.pid, 9)
        self.process.wait()
        self.sockets.cleanup()


def id_of(item):
    return item.nodeid.removesuffix("@guest")


@functools.cache
def outcomes(session):
    """Runs all the session's kernel tests in one boot. Returns each test's failure text, or None if it passed."""
    with tempfile.TemporaryDirectory() as folder:
        results = Path(folder, "results.xml")
        ids = [id_of(item) for item in session.items if is_needed(item)]
        guest = Guest(folder, shlex.join([sys.executable, "-m", "pytest", "-q", "--tb=short", f"--junitxml={results}",
                                          "-o", "junit_logging=system-out", *ids]))
        try:
            guest.process.wait(600)
        finally:
            guest.close()
        assert results.exists(), "the guest did not run the tests:\n" + guest.console[-4000:]
        return {(case.get("classname").rsplit(".", 1)[1], case.get("name")):
                "\n".join(part.text or "" for part in case) if {part.tag for part in case} - {"system-out"} else None
                for case in ElementTree.parse(results).iter("testcase")}


def report(item):
    failure = outcomes(item.session)[item.path.stem, id_of(item).split("::", 1)[1]]
    if failure is not None:
        pytest.fail("in the guest:\n" + failure, pytrace=False)
