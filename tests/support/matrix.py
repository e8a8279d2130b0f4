"""Sends every capture of the corpus to real collectors, directly and through weir with their profiles, and compares
what the collectors work out. WEIR_CORPUS names the corpus."""
from collections import defaultdict

from corpus import CASES, CORPUS, datagrams, expected_records
from figures import FastnetmonFigures, start, wait_emptied
from wire import Template, ipfix

# A flow from 240.0.0.N follows capture N. FastNetMon does not show the exporter, so these flows divide its log.
MARKER = Template(256, "8/4 12/4 1/4 2/4")

# The rates that these captures state in options records. All others state theirs in the flows, or have none.
RATES = {"cisco-asr9k-sampling-ipfix": 256, "fluentd-sampler-v9": 5000, "graylog-1-v9": 100,
         "logstash-invalid01-v9": 100}


def has_marker(number):
    return lambda figures: any(figure.source == f"240.0.0.{number}" for figure in figures)


def send_corpus(rig, ports, collectors):
    """Capture N comes from 127.0.1.N. The pauses keep the collectors' sockets from overflowing."""
    unread = 0
    for number, row in enumerate(CASES, 1):
        case = list(datagrams(CORPUS / f"{row['name']}.pcap"))
        case.append((None, ipfix(MARKER.ipfix(), MARKER.data((f"240.0.0.{number}", "192.0.2.1", 1, 1)))))
        exporters = {source: [rig.exporter(f"127.0.{1 if source else 2}.{number}", port=port) for port in ports]
                     for source in dict(case)}
        for source, message in case:
            for exporter in exporters[source]:
                exporter.send(message)
            if (unread := unread + len(message) + 1000) > 30_000:
                wait_emptied(rig.port, *(collector.port for collector in collectors))
                unread = 0
        for exporter in sum(exporters.values(), []):
            exporter.close()


def by_capture(collector, names):
    found, number = defaultdict(list), 0
    for figure in collector.figures(has_marker(len(CASES))):
        if figure.source.startswith("240.0.0."):
            number += 1
        else:
            found[CASES[number]["name"] if isinstance(collector, FastnetmonFigures) else names[figure.exporter]].append(
                figure)
    return found


def totals(figures):
    return tuple(sum(getattr(figure, name) for figure in figures) for name in ("flows", "bytes", "packets"))


def times_agree(ours, theirs, slack):
    ours, theirs = ({(figure.start, figure.end) for figure in figures} for figures in (ours, theirs))
    return all(any(abs(start - other[0]) <= slack and abs(end - other[1]) <= slack for other in others)
               for some, others in ((ours, theirs), (theirs, ours)) for start, end in some - others)


def true_times(records, element, uptime, seconds):
    """Returns the starts or the ends that the router has stated as absolute times, or by its boot time. None stands for
    the flows that have neither."""
    boot, times = None, set()
    for record in records:
        boot = record[160] if 160 in record else boot
        if record.scope_count:
            continue
        if element in record or seconds in record:
            times.add(record[element] if element in record else record[seconds] * 1000)
        elif uptime in record and boot:
            times.add(boot + record[uptime])
        else:
            times.add(None)
    return times


def has_true_totals(row, records, figures, counters):
    octets = sum(counters(flow) * ((flow[34] if 34 in flow else 0) or RATES.get(row["name"], 1))
                 for flow in records if not flow.scope_count)
    return totals(figures)[:2] == (int(row["flow_records"]), octets)


def has_true_times(row, records, figures):
    """Times are compared without the wraps of a 32-bit uptime. A flow without a time ends about when it is exported."""
    starts, ends = true_times(records, 152, 22, 150), true_times(records, 153, 21, 151)
    for got, true in ({figure.start for figure in figures}, starts), ({figure.end for figure in figures}, ends):
        got, stated = ({time % 2**32 for time in times - {None}} for times in (got, true))
        if 0 in got or not stated <= got or (None not in true and got != stated):
            return False
    exported = [int.from_bytes(message[8:12] if message[1] != 10 else message[4:8], "big") * 1000
                for _, message in datagrams(CORPUS / f"{row['name']}.pcap")]
    return all(min(exported) - 60_000 <= figure.end <= max(exported) + 1000 for figure in figures
               if None in starts and figure.end not in ends)


def first_counter(flow):
    return next((flow[element] for element in (1, 85, 231, 23, 352) if element in flow), 0)


def compare(rig, judges):
    """`judges` maps a kind of collector to its `slack` for times, to how it sums a flow's `counters`, and to the
    reasons why its direct `totals` or `times` are wrong, each with its captures. The differences must be exactly
    those, and there the tests' own reading of the capture judges the figure through weir."""
    collectors = start(rig, *judges, *judges)
    direct, mediated = collectors[:len(judges)], collectors[len(judges):]
    weir = rig.configured({
        "listeners": {"in": {"url": f"udp://127.0.0.1:{rig.port}"}}, "workers": 1,
        "outputs": {each.profile: {"collectors": each.url, "profile": each.profile, "source": "transparent"}
                    for each in mediated},
        "routes": [{"to": [each.profile for each in mediated]}]})
    send_corpus(rig, [rig.port, *(each.port for each in direct)], collectors)
    weir.stop()

    records = {row["name"]: list(expected_records(list(datagrams(CORPUS / f"{row['name']}.pcap")))) for row in CASES}
    # nfacctd goes by the address that a router gives itself in an options record.
    names = {record.ip(130): name for name in records for record in records[name]
             if record.scope_count and 130 in record}
    names.update((f"127.0.1.{number}", row["name"]) for number, row in enumerate(CASES, 1))
    found, named, wrong = set(), set(), set()
    for judge, *sides in zip(judges.values(), direct, mediated):
        profile, (without, through) = sides[0].profile, (by_capture(side, names) for side in sides)
        named |= {(profile, aspect, name) for aspect in ("totals", "times")
                  for captures in judge.get(aspect, {}).values() for name in captures.split() if name in records}
        for row in CASES:
            name = row["name"]
            if totals(without[name]) != totals(through[name]):
                found.add((profile, "totals", name))
                if not has_true_totals(row, records[name], through[name], judge.get("counters", first_counter)):
                    wrong.add((profile, "totals", name))
            if "slack" in judge and not times_agree(without[name], through[name], judge["slack"]):
                found.add((profile, "times", name))
                if not has_true_times(row, records[name], through[name]):
                    wrong.add((profile, "times", name))
    assert not wrong and found == named, (f"wrong through weir: {sorted(wrong)}; not explained: "
                                          f"{sorted(found - named)}; no longer different: {sorted(named - found)}")
