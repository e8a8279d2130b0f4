"""`./run soak [SECONDS]`: exporters come and go over five transports, while weir is reloaded and its collectors fail.

At the end, the totals must add up and every record must have arrived. Memory and descriptors must not have grown."""
import contextlib
import io
import random
import signal
import statistics
import sys
import tempfile
import time
from pathlib import Path

from live import Live
from numbered import numbered, numbers_in
from pki import Authority
from rig import WEIR, Exporter, Rig, free_port, wait_for
from sinks import Sink

SCHEMES = "udp", "tcp", "tls", "dtls", "sctp-udp"
ROUND_SECONDS, RECORDS_PER_TURN = 0.05, 200
SIDE_STEPS = [[], [{"anonymize": {"fields": "addresses", "method": "crypto-pan", "key_file": "pan.key"}}],
              [{"set": {"vlan": 7}}, {"sample": {"one_in": 10}}], [{"aggregate": {"by": "proto", "every": "1s"}}]]


def listeners(ports):
    return {scheme: {"url": f"{scheme}://127.0.0.1:{port}", "template_lifetime": "10s",
                     **({"tls": "site", "allow_names": "any"} if "tls" in scheme else {})}
            for scheme, port in ports.items()}


class Soak:
    """The output `out` must lose nothing. The output `side` has the other transports, and changing policies."""

    def __init__(self, rig, seed):
        self.rig, self.chance = rig, random.Random(seed)
        self.identity = Authority(rig.folder, "ca").issue("127.0.0.1")
        self.ports, self.far_ports = ({scheme: free_port() for scheme in SCHEMES} for _ in range(2))
        self.sinks, self.repairs = [Sink(rig), Sink(rig)], []
        self.exporters, self.senders, self.sent = [], [], 0
        self.counts = dict.fromkeys(("sessions", "reloads", "faults"), 0)
        rig.file("pan.key", self.chance.randbytes(32).hex())
        self.start_far_end()
        self.live = Live(rig, self.sinks, tls=self.identity.config(), state_dir="state",
                         listeners=listeners(self.ports),
                         output={"replay": "5s", "failback": "1s", "timeout": "1s", "queue": {"disk": "1GiB"}})
        self.side = {"name": "side", "to": "side", "steps": []}
        self.live.config["routes"].append(self.side)
        self.live.config["outputs"]["side"] = {
            "mode": "mirror", "tls": "site", "retry": "200ms", "timeout": "1s", "rehandshake": "5s",
            "queue": {"memory": "1MiB"}, "collectors": [each["url"] for each in listeners(self.far_ports).values()]}
        self.live.reload()

    def start_far_end(self):
        self.far = self.rig.configured({
            "tls": self.identity.config(), "listeners": listeners(self.far_ports),
            "outputs": {"none": {"collectors": "file://" + str(self.rig.folder / "none")}},
            "routes": [{"match": "has(vlan) and vlan == 8 and domain == 1", "to": "none"}]})

    def take(self, count, **header):
        self.sent += count
        return numbered(self.sent - count, self.sent, **header)

    def arrive(self):
        scheme, domain = self.chance.choice(SCHEMES), self.chance.randrange(4)
        self.counts["sessions"] += 1
        if scheme in ("udp", "tcp", "tls"):
            self.exporters.append((domain, Exporter(
                scheme, self.ports[scheme], source=f"127.0.9.{self.chance.randrange(1, 50)}",
                context=self.identity.context() if scheme == "tls" else None)))
            return
        path = self.rig.file(f"{self.sent}.ipfix", b"".join(self.take(1000, domain=domain)))
        self.senders.append(self.rig.process(WEIR, "send", path, f"{scheme}://127.0.0.1:{self.ports[scheme]}",
                                             *(self.identity.flags() if scheme == "dtls" else ())))

    def leave(self):
        self.exporters.pop(self.chance.randrange(len(self.exporters)))[1].close()

    def reload(self):
        self.side["steps"] = self.chance.choice(SIDE_STEPS)
        self.live.output["collectors"].reverse()
        self.live.reload()
        self.counts["reloads"] += 1

    def repair_all(self):
        while self.repairs:
            self.repairs.pop()()

    def fail_or_repair(self):
        if self.repairs:
            return self.repair_all()
        self.counts["faults"] += 1
        self.repairs = [sink.harm(self.chance.choice(["kill", "stall", "hang"]))
                        for sink in self.chance.sample(self.sinks, self.chance.choice([1, 1, 2]))]
        if self.chance.random() < 0.3:
            self.far.end(signal.SIGKILL)
            self.repairs.append(self.start_far_end)

    def round(self, number):
        if number % 4 == 0:
            self.arrive()
        if len(self.exporters) > 30 or (self.exporters and number % 50 == 49):
            self.leave()
        for domain, exporter in self.chance.sample(self.exporters, min(len(self.exporters), 4)):
            exporter.send(*self.take(RECORDS_PER_TURN, domain=domain))
        if number % 43 == 20:
            self.reload()
        if number % 37 == 10:
            self.fail_or_repair()
        if number % 20 == 0:
            assert self.live.get("/metrics").status == 200 and self.live.status()["ready"]
        self.senders = [sender for sender in self.senders if sender.process.poll() != 0]

    def usage(self):
        folder = Path(f"/proc/{self.live.weir.process.pid}")
        return int((folder / "statm").read_text().split()[1]) * 4096 / 2**20, len(list((folder / "fd").iterdir()))

    def calm_descriptors(self):
        """Waits until no exporter is connected, every collector is, and nothing is queued."""
        def is_calm(status):
            return (all(each["transport"] == "udp" for each in status["exporters"])
                    and status["outputs"][0]["sent"]["flow"] == self.sent
                    and all(each["state"] == "ready" for output in status["outputs"] for each in output["collectors"]))
        self.live.until(is_calm)
        return self.usage()[1]

    def arrived(self):
        seen = bytearray(self.sent)
        for path in (path for sink in self.sinks for path in sink.folder.iterdir()):
            for number in numbers_in(path.read_bytes()):
                seen[number] = 1
        return sum(seen)

    def run(self, rounds):
        """Returns (MiB, descriptors) after each round."""
        before, samples = self.calm_descriptors(), []
        for number in range(rounds):
            due = time.monotonic() + ROUND_SECONDS
            self.round(number)
            samples.append(self.usage())
            time.sleep(max(due - time.monotonic(), 0))
        self.repair_all()
        while self.exporters:
            self.leave()
        assert [sender.log for sender in self.senders if sender.process.wait(60)] == []
        self.calm_descriptors()
        wait_for(lambda: self.usage()[1] <= before + 1, f"{before} descriptors, and one for the disk queue")
        totals = self.live.weir.stop()
        received = sum(totals[f"listener {scheme}"]["received flows"] for scheme in SCHEMES)
        assert received == totals["output out"]["accepted flows"] == totals["output out"]["sent flows"] == self.sent
        wait_for(lambda: self.arrived() == self.sent, "every record at a collector")
        return samples


def main(seconds=1200):
    with tempfile.TemporaryDirectory() as folder:
        rig, log = Rig(folder), io.StringIO()
        try:
            soak = Soak(rig, seed=1)
            samples = soak.run(int(float(seconds) / ROUND_SECONDS))
        finally:
            with contextlib.redirect_stdout(log):
                rig.close()
            if sys.exc_info()[0]:
                print(log.getvalue()[-6000:])
    print(f"All {soak.sent:,} records arrived, through "
          + ", ".join(f"{count} {name}" for name, count in soak.counts.items()))
    tenths = [samples[len(samples) * n // 10:len(samples) * (n + 1) // 10] for n in range(10)]
    memory, descriptors = ([statistics.median(each[column] for each in part) for part in tenths] for column in (0, 1))
    print("MiB, in each tenth of the time:", *(f"{each:.1f}" for each in memory))
    print("descriptors:", *(f"{each:.0f}" for each in descriptors))
    if float(seconds) < 600:
        print("This is too short to judge memory by: sessions and buffers take some minutes to level off.")
    elif min(memory[-2:]) > 1.05 * max(memory[2:5]):
        sys.exit("memory has grown by more than 5% in the second half")


if __name__ == "__main__":
    main(*sys.argv[1:])
