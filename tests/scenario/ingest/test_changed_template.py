"""A router that changes a template while weir is stopped."""
from wire import Template, ipfix

OLD, NEW = Template(256, "8/4 12/4 1/4"), Template(256, "8/4 12/4 1/4 2/4")


def test_no_false_flow_leaves_and_the_true_ones_arrive(rig):
    collector = rig.collector("tcp")
    weir = rig.mediate(collector, state_dir="state")
    exporter = rig.exporter().send(ipfix(OLD.ipfix(), OLD.data(("10.0.0.1", "10.0.0.2", 50))))
    weir.stop()
    weir = rig.mediate(collector, state_dir="state")
    data = NEW.data(*[("10.0.0.1", "10.0.0.2", 100, 1)] * 3)
    exporter.send(ipfix(data, sequence=1), ipfix(data, sequence=4))
    weir.wait_log("template 256 seems to have changed")
    exporter.send(ipfix(NEW.ipfix(), sequence=7))
    rig.finish(weir)
    assert collector.values(1) == [50] + [100] * 6
