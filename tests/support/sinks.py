"""Runs collectors as separate processes, so that a test can kill them, stop them or cut their network."""
import signal
import sys

from network import Firewall
from rig import ROOT, free_port


class Sink:
    def __init__(self, rig):
        self.rig, self.port = rig, free_port()
        self.url, self.folder = f"tcp://127.0.0.1:{self.port}", rig.folder / f"sink{self.port}"
        self.start()

    def start(self):
        self.process = self.rig.process(sys.executable, "-S", ROOT / "tests/support/sink.py", "127.0.0.1", self.port,
                                        self.folder)
        self.process.wait_log("ready")

    def harm(self, kind):
        """Starts a fault, and returns a function that ends it. After "kill" and "hang", that function restarts the
        collector, which loses what it had not read. After "stall" and "cut", the same process continues."""
        if kind == "cut":
            return Firewall(self.rig, self.url).close
        self.process.process.send_signal(signal.SIGKILL if kind == "kill" else signal.SIGSTOP)
        if kind == "stall":
            return lambda: self.process.process.send_signal(signal.SIGCONT)
        return lambda: (self.process.end(signal.SIGKILL), self.start())
