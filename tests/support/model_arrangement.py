"""Arranges one or two weirs by chance for the model test, and disturbs them in ways that must lose no flow."""
import math
from collections import Counter

from live import Live
from model_reader import Recorder
from rig import is_emptied, run_weir, url_of, wait_for

TIMES = [f"flow{edge}{unit}" for edge in ("Start", "End") for unit in ("Seconds", "Milliseconds", "Microseconds")]
KEPT = ["src_port", "bytes", "exporterIPv4Address", *TIMES]
REMOVABLE = ["dst_ip", "ingressInterface", "samplerId", "selectorId", "selectionSequenceId", "meteringProcessId",
             "samplingInterval", "systemInitTimeMilliseconds"]
HIDE_EXPORTER = {"anonymize": {"fields": "addresses", "method": "truncate"}}
PROFILES = ["standard"] * 12 + ["nfcapd", "nfacctd", "fastnetmon", "goflow2", "logstash"]


def lasting_steps(random):
    """Returns the steps that change what a collector must see of a flow."""
    steps = [{"sample": {"one_in": random.choice([1, 2, 3])}}] if random.random() < 0.3 else []
    return steps + ([HIDE_EXPORTER] if random.random() < 0.15 else [])


def with_neutral_steps(random, steps, may_aggregate):
    """Adds steps after which a collector must still work out the same figures."""
    choices = [{"keep": KEPT + random.sample(REMOVABLE, random.randint(0, 2))},
               {"remove": random.sample(REMOVABLE, random.randint(1, 3))}, {"scale": True},
               {"anonymize": {"fields": "addresses", "method": "truncate", "except": "exporter"}}]
    steps = steps + [step for step in choices if random.random() < 0.22]
    random.shuffle(steps)
    if may_aggregate and random.random() < 0.3:
        first = max((at + 1 for at, step in enumerate(steps) if "sample" in step), default=0)
        steps.insert(random.randint(first, len(steps)), {"aggregate": {"by": ["exporter", "src_port"], "every": "1d"}})
    return steps


class Stage:
    """One weir. Its counts go on across its restarts."""

    def __init__(self, rig, random, collectors, lasting, may_aggregate, listener={}, **top):
        self.rig, self.random, self.lasting, self.may_aggregate = rig.annex(), random, lasting, may_aggregate
        self.port, self.earlier, self.is_running = self.rig.port, Counter(), True
        self.is_file = collectors[0].startswith("file")
        self.has_disk = not self.is_file and random.random() < 0.5
        output = {"retry": "50ms", "failback": "never", "profile": random.choice(PROFILES),
                  "format": "ipfix" if self.is_file else random.choice(["ipfix", "ipfix", "netflow9"]),
                  **({"queue": {"disk": "16MB"}} if self.has_disk else {}),
                  **({"template_refresh": {"messages": 3}} if random.random() < 0.3 else {})}
        self.live = Live(self.rig, collectors, output=output,
                         route={"steps": with_neutral_steps(random, lasting, may_aggregate)},
                         listeners={scheme: {"url": url_of(scheme, "127.0.0.1", self.port), **listener}
                                    for scheme in ("udp", "tcp")},
                         workers=random.choice([1, 2]), state_dir="state", shutdown_timeout="200ms", **top)

    def __str__(self):
        config = self.live.config
        return f"{config['listeners']['udp']}, {config['workers']} workers, {self.live.route}, {self.live.output}"

    def counts(self):
        if not self.is_running:
            return self.earlier
        status = self.live.status()
        output = status["outputs"][0]
        return self.earlier + Counter(received=sum(each["received"]["flow"] for each in status["listeners"]),
                                      sampled_out=status["routes"][0]["sampled_out"], sent=output["sent"]["flow"],
                                      queued=sum(output["queued"].values()))

    def wait_received(self, count):
        wait_for(lambda: self.counts()["received"] >= count and is_emptied(self.port), f"weir to get {count} flows")

    def wait_sent(self):
        wait_for(lambda: not self.counts()["queued"], "weir's queue to empty")

    def wait_until_cut_off(self):
        self.live.until(lambda status: all(each["state"] in ("down", "removed", "connecting")
                                           for each in status["outputs"][0]["collectors"]))

    def reload(self):
        self.live.reload()

    def flush(self):
        if any("aggregate" in step for step in self.live.route["steps"]):
            self.reload()

    def change_steps(self):
        self.live.route["steps"] = with_neutral_steps(self.random, self.lasting, self.may_aggregate)
        if self.random.random() < 0.3:
            self.live.output["profile"] = self.random.choice(PROFILES)

    def stop(self):
        self.earlier = self.counts()
        del self.earlier["queued"]
        self.live.weir.stop()
        self.is_running = False

    def start(self):
        self.live.write()
        self.live.start()
        self.is_running = True


class Arrangement:
    """The routers send to `first`, and `last` sends to the collectors. They are the same weir if there is no chain."""

    def __init__(self, rig, random, history):
        self.rig, self.random, self.history = rig, random, history
        self.link = random.choice([None, None, None, "tcp", "tcp", "udp", "file"])
        self.scheme = random.choice(["tcp", "tcp", "udp"])
        self.recorders = [rig.add(Recorder(self.scheme)) for _ in range(2 if self.scheme == "tcp" else 1)]
        self.recorder, self.is_cut_off, self.flows_sent = self.recorders[0].start(), False, 0
        trusts = bool(self.link) and random.random() < 0.6
        # Only a weir that sees the routers, or trusts the origin records, can aggregate by exporter.
        last_aggregates = not self.link or (trusts and random.random() < 0.5)
        self.overrides = {"127.0.2.2": 77} if random.random() < 0.2 else {}
        first_keys = {"exporters": {f"at-{address}": {"address": address, "sampling": {"override": rate}}
                                    for address, rate in self.overrides.items()}}
        self.first = self.last = Stage(rig, random, [each.url for each in self.recorders], lasting_steps(random),
                                       last_aggregates, {"trust_origin": trusts}, **({} if self.link else first_keys))
        if self.link:
            self.archive = rig.stem("archive")
            self.archive.mkdir()
            url = f"file://{self.archive}" if self.link == "file" else url_of(self.link, "127.0.0.1", self.last.port)
            self.first = Stage(rig, random, [url], lasting_steps(random), not last_aggregates, **first_keys)
        self.stages = [self.first, self.last] if self.link else [self.first]
        history += [f"weir {number}: {stage}" for number, stage in enumerate(self.stages, 1)]
        history.append(f"the first weir overrides the rates of {self.overrides}")

    @property
    def one_in(self):
        """Returns the share of the flows that the steps keep of those that are sent now."""
        return math.prod(step["sample"]["one_in"] for stage in self.stages for step in stage.lasting
                         if "sample" in step)

    @property
    def hides_exporter(self):
        return any(HIDE_EXPORTER in stage.lasting for stage in self.stages)

    def settle(self):
        """Waits until each flow has got as far as it can."""
        self.first.wait_received(self.flows_sent)
        if self.link and self.last.is_running:
            self.first.wait_sent()
            if self.link != "file":
                self.last.wait_received(self.first.counts()["sent"])
        if self.last.is_running and not self.is_cut_off:
            self.last.wait_sent()

    def can_send(self, stage):
        return not self.is_cut_off if stage is self.last else self.last.is_running

    def change_steps(self, stage):
        # A flow can wait anywhere before the second weir, so only the first changes what becomes of a flow.
        if stage is self.first:
            stage.lasting = lasting_steps(self.random)
        stage.change_steps()

    def stop(self, stage):
        stage.flush()
        self.settle()
        stage.stop()
        if stage is not self.first and self.link == "tcp":
            self.first.wait_until_cut_off()

    def reload(self, stage):
        self.change_steps(stage)
        stage.reload()

    def restart(self, stage):
        self.stop(stage)
        if self.random.random() < 0.3:
            self.change_steps(stage)
        stage.start()

    def stop_collector(self, stage):
        self.recorder.stop()
        self.is_cut_off = True
        stage.wait_until_cut_off()

    def start_collector(self, stage):
        """Either the same collector returns, or the other one takes over."""
        if stage.has_disk and stage.counts()["queued"]:
            wait_for(lambda: stage.live.metrics()("weir_queue_bytes", store="disk"), "the disk queue")
        self.recorder, self.is_cut_off = self.random.choice(self.recorders).start(), False

    def fail_over(self, stage):
        self.stop_collector(stage)
        self.recorder = next(each for each in self.recorders if each is not self.recorder).start()
        self.is_cut_off = False

    def replace_collector(self, stage):
        self.recorders.append(self.rig.add(Recorder("udp")).start())
        stage.live.output["collectors"] = [self.recorders[-1].url]
        stage.reload()

    def start(self, stage):
        stage.start()

    def possible_disturbances(self):
        """An outage loses flows over UDP, and a restart loses a queue that is only in memory."""
        running = [stage for stage in self.stages if stage.is_running]
        choices = [(self.reload, stage) for stage in running]
        choices += [(self.restart, stage) for stage in running if self.can_send(stage) or stage.has_disk]
        if not self.last.is_running:
            return choices + [(self.start, self.last)]
        if self.is_cut_off:
            return choices + [(self.start_collector, self.last)]
        if self.link == "tcp":
            choices.append((self.stop, self.last))
        return choices + ([(self.replace_collector, self.last)] if self.scheme == "udp" else
                          [(self.stop_collector, self.last), (self.fail_over, self.last)])

    def disturb(self):
        """Returns whether the routers have lost their connections."""
        self.settle()
        action, stage = self.random.choice(self.possible_disturbances())
        self.history.append(f"{action.__name__}, weir {self.stages.index(stage) + 1}")
        action(stage)
        self.history.append(f"    its steps are {stage.live.route['steps']}, under {stage.live.output['profile']}")
        return action == self.restart and stage is self.first

    def send_files(self):
        self.stop(self.first)
        for path in sorted(self.archive.iterdir()):
            result = run_weir("send", path, url_of("tcp", "127.0.0.1", self.last.port))
            assert result.returncode == 0, result.stderr
        self.last.wait_received(self.first.counts()["sent"])

    def finish(self):
        """Brings every flow to a collector. Returns how many the weirs have counted as sampled out."""
        if not self.last.is_running:
            self.last.start()
        if self.is_cut_off:
            self.start_collector(self.last)
        for stage in self.stages:
            self.settle()
            stage.flush()
        self.settle()
        if self.link == "file":
            self.send_files()
            self.last.flush()
            self.last.wait_sent()
        sampled_out = sum(stage.counts()["sampled_out"] for stage in self.stages)
        for recorder in self.recorders:
            recorder.stop()
        return sampled_out
