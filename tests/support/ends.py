"""Tests a transport with weir at both ends: `weir send` sends to `weir run`, which sends to `weir dump`."""
import pytest

from rig import WEIR, free_port, run_weir, url_of, wait_for
from wire import Template, ipfix

FLOWS = Template(256, "1/4 82/v")
SECURE = {"tls", "dtls", "dtls-sctp"}


def on_both_stacks(scheme):
    return [pytest.param(scheme, id=f"{scheme}-raw", marks=pytest.mark.raw_sctp),
            pytest.param(scheme, id=f"{scheme}-kernel", marks=pytest.mark.kernel_sctp)]


SECURE_SCHEMES = ["tls", "dtls", *on_both_stacks("dtls-sctp")]
SCTP_SCHEMES = ["sctp-udp", *on_both_stacks("sctp"), *on_both_stacks("dtls-sctp")]
SCHEMES = ["udp", "tcp", "tls", "dtls", *SCTP_SCHEMES]


class Ends:
    """The mediator listens at `in_url`, and sends to a `weir dump` at `out_url`."""

    def __init__(self, rig, ca, scheme, host="127.0.0.1", names=None):
        self.rig, self.secure = rig, scheme in SECURE
        self.identity = ca.issue(*(names or [host]))
        self.flags = self.identity.flags() if self.secure else ()
        self.allow = ("--allow-name", "any") if self.secure else ()
        self.in_url, self.out_url = (url_of(scheme, host, free_port()) for _ in range(2))

    def start_dump(self, *flags):
        tls_flags = (*(flags or self.flags), *self.allow) if self.out_url.split(":")[0] in SECURE else ()
        self.dump = self.rig.weir("dump", self.out_url, *tls_flags)

    def start(self, listener={}, output={}, tls={}, out_scheme=None, dump=True, **top):
        if out_scheme:
            self.out_url = url_of(out_scheme, "127.0.0.1", free_port())
        if dump:
            self.start_dump()
        self.weir = self.rig.configured({
            "tls": self.identity.config(**tls),
            "listeners": {"in": {"url": self.in_url, **({"tls": "site", "allow_names": "any"} if self.secure else {}),
                                 **listener}},
            "outputs": {"out": {"collectors": self.out_url, "retry": "200ms",
                                **({"tls": "site"} if self.out_url.split(":")[0] in SECURE else {}), **output}},
            "routes": [{"to": "out"}], **top})
        return self

    def file(self, messages):
        return self.rig.file("flows.ipfix", b"".join([ipfix(FLOWS.ipfix()), *messages]))

    def send(self, *messages, flags=None, status=0):
        result = run_weir("send", self.file(messages), self.in_url, *(self.flags if flags is None else flags))
        assert result.returncode == status, result.stderr
        return result.stderr

    def try_to_send(self, *messages, until, flags=None):
        """Sends until the condition `until` holds. Use it if the sender may get no answer, and so never exit."""
        sender = self.rig.process(WEIR, "send", self.file(messages), self.in_url,
                                  *(self.flags if flags is None else flags))
        wait_for(until, "the refusal")
        sender.close()

    def flows(self):
        return [line for line in self.dump.printed() if line["_kind"] == "flow"]

    def values(self):
        return [flow["octetDeltaCount"] for flow in self.flows()]

    def wait(self, count):
        return wait_for(lambda: len(flows := self.flows()) >= count and flows, f"{count} flows")
