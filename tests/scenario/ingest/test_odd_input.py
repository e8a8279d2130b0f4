"""Input that real routers send: stray bytes, thousands of templates, and uptimes that are hard to date."""
import pytest

from trial import try_routes
from wire import NOW, Template, ipfix, v5, v9

FLOWS = Template(256, "148/8 1/4 4/1")
T, DAY, WRAP = NOW * 1000, 86_400_000, 2**32


def forward(rig, *messages, **top):
    return try_routes(rig, [{"to": "out"}], *messages, **top)


@pytest.mark.parametrize("stray", [b"\x32", b"\x01\0", b"\x32\x35\x56"])
def test_stray_bytes_after_the_last_set_cost_no_flow(rig, stray):
    sets = FLOWS.ipfix(), FLOWS.data((1, 100, 6))
    trial = forward(rig, v9(FLOWS.v9(), sets[1], stray), ipfix(*sets, stray), ipfix(*sets) + stray)
    assert trial.values("octetDeltaCount") == [100] * 3 and "rejected" not in trial.log


def test_a_cut_set_is_not_taken_for_stray_bytes(rig):
    data = FLOWS.data((1, 100, 6))
    trial = forward(rig, v9(FLOWS.v9(), data, data[:4]), v9(FLOWS.v9(), data[:-2]), v9(data[:3]))
    assert not trial.flows and "set_overrun 3" in trial.log


def switch(domains, templates):
    """Messages as from Open vSwitch: the same wide templates in each domain, and one flow."""
    layouts = [Template(256 + n, "1/4 " + " ".join(f"6876:{1000 + n + k}/1" for k in range(49)))
               for n in range(templates)]
    definitions = b"".join(each.ipfix() for each in layouts)
    return [ipfix(definitions, layouts[-1].data((domain, *[0] * 49)), domain=domain) for domain in range(domains)]


@pytest.mark.parametrize("domains, templates", [(40, 120), (100, 88)])
def test_open_vswitch_fits_the_default_limits(rig, domains, templates):
    assert forward(rig, *switch(domains, templates)).values("octetDeltaCount") == [*range(domains)]


def test_a_written_template_limit_holds_for_the_whole_session(rig):
    trial = forward(rig, *switch(40, 120),
                    listeners={"in": {"url": "udp://127.0.0.1", "limits": {"templates": 4096}}})
    assert len(trial.flows) == 34 and "the session has too many" in trial.log


@pytest.mark.parametrize("limits, count", [({}, 0), ({"templates": 5000}, 1)])
def test_one_domain_has_4096_templates_unless_a_limit_is_written(rig, limits, count):
    layouts = [Template(256 + n, "1/4") for n in range(4097)]
    trial = forward(rig, ipfix(*(each.ipfix() for each in layouts), layouts[-1].data((1,))),
                    listeners={"in": {"url": "udp://127.0.0.1", "limits": limits}})
    assert len(trial.flows) == count and ("the domain has too many" in trial.log) == (not count)


def test_memory_bounds_the_templates_of_many_domains(rig):
    assert "used up its memory for templates" in forward(rig, *switch(150, 120)).log


def times(rig, *messages):
    flows = forward(rig, *messages).flows
    return [(flow["flowStartMilliseconds"], flow["flowEndMilliseconds"]) for flow in flows]


OWN_BOOT, UPTIMES, BOOT = Template(256, "22/4 21/4 160/8"), Template(258, "22/4 21/4"), Template(257, "160/8", "149/4")
FALSE_BOOTS = [0, 1, NOW - 3600, 946_684_800_000, T + DAY, T * 1000, 2**63, 2**64 - 1]


def test_a_false_boot_time_dates_no_flow(rig):
    end = (T - 20 * DAY) % WRAP
    own = ipfix(OWN_BOOT.ipfix(), OWN_BOOT.data(*((end - 5000, end, boot) for boot in FALSE_BOOTS)))
    stated = [ipfix(BOOT.ipfix(), UPTIMES.ipfix(), BOOT.data((0, boot)), UPTIMES.data((end - 5000, end)))
              for boot in FALSE_BOOTS[1:]]
    assert times(rig, own, *stated) == [(T - 5000, T)] * (2 * len(FALSE_BOOTS) - 1)


def test_the_domains_boot_time_replaces_only_a_false_one(rig):
    message = ipfix(BOOT.ipfix(), OWN_BOOT.ipfix(), BOOT.data((0, T - 60_000)),
                    OWN_BOOT.data((1000, 2000, 0), (1000, 2000, T + DAY), (1000, 2000, T - 9000)))
    assert times(rig, message) == [(T - 59_000, T - 58_000)] * 2 + [(T - 8000, T - 7000)]


def test_times_in_seconds_beat_an_estimate(rig):
    both = Template(256, "22/4 21/4 160/8 150/4 151/4")
    assert times(rig, ipfix(both.ipfix(), both.data((1, 2, 0, NOW - 50, NOW - 40)))) == [(T - 50_000, T - 40_000)]


def test_a_router_whose_clock_was_never_set_boots_at_0(rig):
    assert times(rig, ipfix(OWN_BOOT.ipfix(), OWN_BOOT.data((1000, 2000, 0)), time=60)) == [(1000, 2000)]


@pytest.mark.parametrize("days", [6, 30, 49])
def test_a_flow_that_started_before_the_uptime_wrapped(rig, days):
    uptime = 5 * DAY
    stamps = (uptime - days * DAY) % WRAP, uptime - 1000
    assert times(rig, v9(UPTIMES.v9(), UPTIMES.data(stamps), uptime=uptime), v5((100, *stamps), uptime=uptime),
                 ipfix(OWN_BOOT.ipfix(), OWN_BOOT.data((*stamps, T - uptime - WRAP), (*stamps, T - uptime)))) == [
        (T - days * DAY, T - 1000)] * 4


def test_stamps_a_little_ahead_are_not_a_wrap_old(rig):
    message = v9(UPTIMES.v9(), UPTIMES.data((100_500, 100_400), (3_700_000, 3_701_000)), uptime=100_000)
    assert times(rig, message) == [(T + 500, T + 400), (T + 3_600_000, T + 3_601_000)]


def test_an_end_days_ahead_stays_ahead_as_at_a_collector(rig):
    message = v9(UPTIMES.v9(), UPTIMES.data((7 * DAY, 7 * DAY + 9000)), uptime=0)
    assert times(rig, message) == [(T + 7 * DAY, T + 7 * DAY + 9000)]
