"""No set of CRLs admits a peer that one of them revokes."""
import pytest

from ends import FLOWS, SECURE_SCHEMES, Ends
from pki import Authority
from wire import ipfix

BASE, DELTA = {"number": 1, "issued": -1}, {"number": 2, "issued": -0.04, "delta_of": 1}
PAIRS = {"base and delta": (BASE, DELTA), "delta and base": (DELTA, BASE),
         "two whole lists": (BASE, {"number": 2, "issued": -1})}
every_protected = pytest.mark.parametrize("scheme", SECURE_SCHEMES)


def record(value):
    return ipfix(FLOWS.data((value, b"")))


def lists(issuer, pair, revoked):
    """Returns two CRLs. Each revokes one of the identities."""
    return b"".join(issuer.crl(identity, **kind).read_bytes() for kind, identity in zip(pair, revoked))


@every_protected
@pytest.mark.parametrize("pair", PAIRS)
def test_a_listener_refuses_what_either_list_revokes(rig, ca, scheme, pair):
    revoked = ca.issue("r1"), ca.issue("r2")
    ends = Ends(rig, ca, scheme).start(tls={"crl": rig.file("all.crl", lists(ca, PAIRS[pair], revoked))},
                                       out_scheme="tcp")
    for identity in revoked:
        ends.send(record(666), flags=identity.flags(), status=1)
    ends.send(record(1), flags=ca.issue("good").flags())
    ends.wait(1)
    assert ends.weir.stop()["listener in"]["refused peers/revoked"] == 2 and ends.values() == [1]


@pytest.mark.parametrize("pair", PAIRS)
def test_an_output_passes_over_the_collectors_that_either_list_revokes(rig, ca, pair):
    identities = [ca.issue("127.0.0.1") for _ in range(3)]
    *revoked, good = [rig.collector("tls", context=each.context(server=True)) for each in identities]
    crl = rig.file("all.crl", lists(ca, PAIRS[pair], identities))
    weir = rig.mediate([*revoked, good], output={"tls": "site"}, tls=ca.issue("weir").config(crl=crl))
    weir.wait_log("is revoked", 2)
    rig.exporter().send(ipfix(FLOWS.ipfix(), FLOWS.data((1, b""))))
    good.wait(1)
    assert [each.records for each in revoked] == [[], []]


def test_a_roots_base_and_delta_both_revoke_intermediate_cas(rig, ca):
    branches = [Authority(rig.folder, name, ca) for name in ("first", "second", "good")]
    crl = lists(ca, (BASE, DELTA), branches) + b"".join(each.crl().read_bytes() for each in branches)
    ends = Ends(rig, ca, "tls").start(tls={"crl": rig.file("all.crl", crl)}, out_scheme="tcp")
    for value, branch in enumerate(branches):
        ends.send(record(value), flags=branch.issue("r1").flags(), status=int(value < 2))
    ends.wait(1)
    assert ends.weir.stop()["listener in"]["refused peers/revoked"] == 2 and ends.values() == [2]


def test_a_delta_without_its_base_admits_nobody(rig, ca):
    ends = Ends(rig, ca, "tls").start(tls={"crl": ca.crl(**DELTA)}, out_scheme="tcp")
    ends.send(record(666), status=1)
    assert ends.weir.stop()["listener in"]["refused peers/crl_unusable"] == 1
