"""One suite for every transport. weir's own `send` and `dump` stand at the far ends, so each runs both roles."""
import pytest

from rig import free_port, run_weir, url_of, wait_for
from wire import Template, ipfix

SCHEMES = ["udp", "tcp", "tls"]
SECURE = {"tls"}
LARGEST = {"udp": 65507}
FLOWS = Template(256, "1/4 82/v")


class Ends:
    """weir send -> weir run -> weir dump"""

    def __init__(self, rig, ca, scheme, host="127.0.0.1"):
        self.rig, self.scheme = rig, scheme
        self.flags = ca.issue(host).flags() if scheme in SECURE else ()
        self.names = ("--allow-name", host) if scheme in SECURE else ()
        self.entrance, self.exit = (url_of(scheme, host, free_port()) for _ in range(2))

    def start_dump(self):
        self.dump = self.rig.weir("dump", self.exit, *self.flags, *self.names)

    def start(self):
        self.start_dump()
        self.weir = self.rig.weir("run", "--listen", self.entrance, "--to", self.exit, *self.flags, *self.names)
        return self

    def send(self, *messages):
        file = self.rig.file("flows.ipfix", b"".join([ipfix(FLOWS.ipfix()), *messages]))
        result = run_weir("send", file, self.entrance, *self.flags)
        assert result.returncode == 0, result.stderr

    def wait(self, count):
        def flows():
            found = [line for line in self.dump.printed() if line["_kind"] == "flow"]
            return len(found) >= count and found
        return wait_for(flows, f"{count} flows")


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_records_pass_in_order(rig, ca, scheme, host):
    ends = Ends(rig, ca, scheme, host).start()
    ends.send(*(ipfix(FLOWS.data(*[(n * 10 + i, b"x" * (n % 100)) for i in range(10)]), sequence=n * 10)
                for n in range(300)))
    flows = ends.wait(3000)
    assert [(flow["octetDeltaCount"], len(flow["interfaceName"])) for flow in flows] == [
        (n, n // 10 % 100) for n in range(3000)]
    assert flows[0]["_exporter"] == host and flows[0].get("_exporter_name") == (host if scheme in SECURE else None)
    assert ends.weir.stop()[f"output {ends.exit}"]["sent flows"] == 3000
    assert not any(word in name for name in ends.dump.stop()[ends.exit] for word in ("lost", "rejected", "undecoded"))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_largest_message(rig, ca, scheme):
    ends, length = Ends(rig, ca, scheme).start(), LARGEST.get(scheme, 65535) - 16 - 4 - 4 - 3
    ends.send(ipfix(FLOWS.data((1, b"y" * length))))
    assert ends.wait(1)[0]["interfaceName"] == "y" * length


@pytest.mark.parametrize("scheme", SCHEMES)
def test_restarted_collector_gets_templates_and_the_records_of_its_outage(rig, ca, scheme):
    ends = Ends(rig, ca, scheme).start()
    ends.send(ipfix(FLOWS.data((1, b""))))
    ends.wait(1)
    ends.dump.stop()
    ends.send(ipfix(FLOWS.data((2, b""))))
    ends.weir.wait_log("-> down")
    ends.start_dump()
    assert [flow["octetDeltaCount"] for flow in ends.wait(1)] == [2]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_port_in_use_is_said_in_those_words(rig, ca, scheme):
    ends = Ends(rig, ca, scheme).start()
    result = run_weir("run", "--listen", ends.entrance, "--to", ends.exit, *ends.flags, *ends.names)
    assert result.returncode == 1 and "is already in use" in result.stderr and "weir is ready" not in result.stderr
