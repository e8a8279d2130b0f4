"""Simulates hosts with network namespaces, and connects them with veth pairs."""
import contextlib
import ctypes
import os
import subprocess

from rig import wait_for

LIBC = ctypes.CDLL(None)


def enter(namespace):
    assert LIBC.setns(namespace.fileno(), 0) == 0


class Host:
    """A network namespace that lasts as long as the rig. To run a command in it, put `wrapper` before the command."""

    def __init__(self, rig):
        self.pid = rig.process("unshare", "--net", "sleep", "600").process.pid
        self.path, self.wrapper = f"/proc/{self.pid}/ns/net", ("nsenter", "-n", "-t", str(self.pid))
        wait_for(lambda: os.readlink(self.path) != os.readlink("/proc/self/ns/net"), "a namespace")
        self.run("ip link set lo up")

    def run(self, script):
        return subprocess.run([*self.wrapper, "sh", "-ec", script], check=True, stdout=subprocess.PIPE,
                              text=True).stdout

    def plug(self, port, other, other_port="eth0"):
        self.run(f"ip link add {port} type veth peer name {other_port} netns {other.pid}; ip link set {port} up")
        other.run(f"ip link set {other_port} up")

    @contextlib.contextmanager
    def entered(self):
        """Sockets that this thread makes inside the `with` block belong to this host."""
        with open("/proc/thread-self/ns/net") as home, open(self.path) as there:
            enter(there)
            try:
                yield
            finally:
                enter(home)
