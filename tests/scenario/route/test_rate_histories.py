"""Short histories of an exporter after which a collector once worked out a wrong rate. Each flow has 100 bytes."""
from live import Live
from model_reader import Recorder, read_all
from wire import NOW, Template, ipfix

FLOWS = Template(256, "7/2 1/4 10/4")
DOMAIN_RATE = Template(300, "34/4", scope="149/4")


def flow(interface=1, template=FLOWS):
    return template.ipfix() + template.data((1, 100, interface))


def options(template, *rows):
    return template.ipfix() + template.data(*rows)


def start(rig, **settings):
    rig.recorder = rig.add(Recorder("udp")).start()
    return Live(rig, rig.recorder, **settings)


def billed(rig, live, count):
    live.wait_sent(count)
    rig.finish(live.weir)
    return [reading.octets for reading in read_all([rig.recorder], across_ports=True)]


def test_a_rate_from_before_a_restart_is_taken_back(rig):
    live = start(rig, scheme="tcp", state_dir="state")
    rig.exporter().send(ipfix(options(DOMAIN_RATE, (0, 1000)), flow()))
    live.wait_sent(1)
    live.weir.stop()
    live.start()
    rig.exporter().send(ipfix(flow()))
    assert billed(rig, live, 1) == [100_000, 100]


def test_a_new_port_does_not_revive_a_rate_from_before_a_reboot(rig):
    live = start(rig)
    rig.exporter().send(ipfix(options(DOMAIN_RATE, (0, 1000)), flow(), sequence=5000))
    rig.exporter().send(ipfix(flow(), sequence=5002), ipfix(flow(), sequence=0))
    rig.exporter().send(ipfix(flow(), sequence=1))
    assert billed(rig, live, 4) == [100_000, 100_000, 100, 100]


def test_a_rate_for_another_domain_does_not_hold_in_its_own_under_netflow9(rig):
    live = start(rig, output={"format": "netflow9"})
    rig.exporter().send(ipfix(options(DOMAIN_RATE, (2, 1000)), flow(), domain=1))
    assert billed(rig, live, 1) == [100]


def test_a_rate_from_another_domain_does_not_overtake_a_flow(rig):
    live, late = start(rig), Template(257, "7/2 1/4 10/4")
    exporter = rig.exporter().send(ipfix(options(DOMAIN_RATE, (2, 10)), domain=1), ipfix(flow(), domain=2))
    live.wait_sent(1)
    exporter.send(ipfix(late.data((1, 100, 1)), domain=2, sequence=1),
                  ipfix(DOMAIN_RATE.data((2, 1000)), flow(), domain=1, sequence=1))
    live.wait_sent(2)
    exporter.send(ipfix(late.ipfix(), domain=2, sequence=2))
    assert billed(rig, live, 3) == [1000, 100, 1000]


def test_a_domain_keeps_its_own_rate_on_a_new_port(rig):
    live = start(rig)
    rig.exporter().send(ipfix(options(DOMAIN_RATE, (1, 10)), domain=1),
                        ipfix(options(Template(300, "34/4", scope="144/4"), (0, 1000)), domain=2))
    rig.exporter().send(ipfix(flow(), domain=1, sequence=1))
    assert billed(rig, live, 1) == [1000]


def test_a_collector_need_not_guess_the_rate_of_a_removed_interface(rig):
    live = start(rig, route={"steps": [{"keep": ["src_port", "bytes"]}]})
    rig.exporter().send(ipfix(options(Template(300, "34/4", scope="10/4"), (1, 10), (2, 1000)), flow(interface=2)))
    assert billed(rig, live, 1) == [100_000]


def test_a_reload_leaves_the_later_of_two_rates_in_force(rig):
    live = start(rig, route={"steps": [{"scale": True}]})
    exporter = rig.exporter().send(ipfix(options(Template(299, "34/4 35/1", scope="149/4"), (0, 16, 1)),
                                         options(DOMAIN_RATE, (0, 1)), flow()))
    live.wait_sent(1)
    live.route["steps"] = []
    live.reload()
    exporter.send(ipfix(flow(), sequence=3))
    assert billed(rig, live, 2) == [100, 100]


def test_a_new_collector_does_not_get_an_outdated_rate_alone(rig):
    live, by_interface = start(rig), Template(300, "34/4", scope="10/4")
    exporter = rig.exporter().send(ipfix(options(Template(300, "34/4 35/1", scope="149/4"), (0, 128, 1)), flow()),
                                   ipfix(options(by_interface, (1, 16)), sequence=2))
    live.wait_sent(1)
    live.route["steps"] = [{"scale": True}, {"keep": ["src_port", "bytes"]}]
    live.reload()
    exporter.send(ipfix(flow(), options(by_interface, (1, 16)), sequence=3))
    live.wait_sent(2)
    rig.recorder = rig.add(Recorder("udp")).start()
    live.output["collectors"] = [rig.recorder.url]
    live.reload()
    exporter.send(ipfix(flow(), sequence=5))
    assert billed(rig, live, 3) == [1600]


def test_the_first_rate_for_another_domain_does_not_overtake_its_queued_flows(rig):
    rig.recorder = rig.add(Recorder("tcp"))
    live = Live(rig, rig.recorder)
    rig.exporter().send(ipfix(flow(), domain=1), ipfix(flow(), domain=2),
                        ipfix(options(DOMAIN_RATE, (2, 1000)), domain=1, sequence=1), ipfix(flow(), domain=3))
    live.wait_received(3)
    rig.recorder.start()
    assert billed(rig, live, 3) == [100, 100, 100]


def test_a_new_collector_does_not_miss_a_rate_of_1_from_before_a_restart(rig):
    live = start(rig, scheme="tcp", state_dir="state")
    rig.exporter().send(ipfix(options(Template(300, "34/4", scope="10/4"), (1, 1)), flow()))
    live.wait_sent(1)
    live.weir.stop()
    rig.recorder = rig.add(Recorder("udp")).start()
    live.output["collectors"] = [rig.recorder.url]
    live.start()
    rig.exporter().send(ipfix(options(Template(300, "34/4", scope="143/4"), (1, 1), (2, 1000)),
                              options(Template(256, "7/2 1/4 10/4 143/4"), (1, 100, 1, 1))))
    assert billed(rig, live, 1) == [100]


def test_a_reboot_does_not_end_the_rate_of_flows_that_wait_after_a_restart(rig):
    live, boot = start(rig, state_dir="state"), Template(299, "160/8", scope="149/4")
    exporter = rig.exporter().send(ipfix(options(Template(300, "34/4", scope="144/4"), (0, 1000)), sequence=5000),
                                   ipfix(flow(), domain=2))
    live.wait_sent(1)
    live.weir.stop()
    live.start()
    exporter.send(ipfix(FLOWS.data(*[(1, 100, 1)] * 2), domain=2, sequence=1),
                  ipfix(options(boot, (1, (NOW + 30) * 1000)), time=NOW + 60))
    assert billed(rig, live, 2) == [100_000] * 3
