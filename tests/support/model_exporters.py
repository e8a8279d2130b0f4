"""Simulates routers for the model test. A router knows how it samples, so it knows the true traffic of each flow.

The routers do only what a careful reader of their messages can follow. A comment marks each such restriction.
"""
import struct
from dataclasses import dataclass, field

from wire import Template, encode, ipfix, v9

DAY_MS, WRAP = 86_400_000, 2**32
RATES = (1, 2, 10, 16, 100, 128, 500, 1000, 4096)
KEYS = (1, 2, 9, 17)

# Each way to state a rate has its fields, and a function that gives their values.
NETFLOW_WORDS = [("34/4", lambda rate: (rate,)), ("34/4 35/1", lambda rate: (rate, 1)),
                 ("49/1 50/4", lambda rate: (2, rate))]
PSAMP_WORDS = [("304/2 305/4 306/4", lambda rate: (1, 1, rate - 1) if rate else (1, 0, 0)),
               ("304/2 309/4 310/4", lambda rate: (3, 2, 2 * rate) if rate else (3, 0, 0))]

# A router can sample differently by one property of a flow. Each row has the field that holds the property in a
# flow, and the scope and the further key field of the options records in IPFIX and in NetFlow v9.
PROPERTIES = {
    "interface": ("", {"ipfix": ("10/4", ""), "netflow9": ("2/4", "")}),
    "sampler": ("48/1", {"ipfix": ("48/1", ""), "netflow9": ("3/4", "48/2")}),
    "selector": ("302/4", {"ipfix": ("302/4", "")}),
    "sequence": ("301/4", {"ipfix": ("302/4", "")}),
    "process": ("143/4", {"ipfix": ("143/4", ""), "netflow9": ("4/4", "")}),
    "template": ("", {"ipfix": ("145/2", ""), "netflow9": ("5/2", "")}),
    "record": ("34/4", {"ipfix": None, "netflow9": None}),
    # One table holds for all the domains of the router.
    "system sampler": ("48/1", {"ipfix": ("144/4", "48/2"), "netflow9": ("1/4", "48/2")}),
    "exporting process": ("144/4", {"ipfix": ("144/4", "")}),
}
ROUTER_WIDE = ("system sampler", "exporting process")


def ntp(ms):
    """The fraction is for the middle of the millisecond, so that no rounding can change the millisecond."""
    return (ms // 1000 + 2208988800) % WRAP << 32 | ((2 * (ms % 1000) + 1) << 31) // 1000 & ~0x7ff


# Each way to date a flow has its fields, and a function that gives the value for one moment.
DATINGS = {
    "milliseconds": ("152/8 153/8", lambda router, ms: ms),
    "seconds": ("150/4 151/4", lambda router, ms: ms // 1000),
    "microseconds": ("154/8 155/8", lambda router, ms: ntp(ms)),
    "before the export": ("158/4 159/4", lambda router, ms: (router.now - ms) * 1000),
    "uptime": ("22/4 21/4", lambda router, ms: (ms - router.boot) % WRAP),
    "boot time in options": ("22/4 21/4", lambda router, ms: (ms - router.boot) % WRAP),
    "boot time in the flow": ("22/4 21/4 160/8", lambda router, ms: (ms - router.boot) % WRAP),
}


@dataclass
class Flow:
    """The truth about one flow record. Its source port names its conversation."""
    router: "Router"
    port: int
    octets: int
    rate: int
    start: int
    end: int
    story: str


@dataclass
class Table:
    """Some sampling rates of a router, and the options records that state them."""
    kind: str
    rates: dict  # by the value of the property; 0 means that the wider rate holds
    scope: str = ""
    key_field: str = ""
    words: tuple = NETFLOW_WORDS[0]
    first_stage: int = 1  # the rate of the selector that all selection sequences begin with

    def rate(self, key):
        return self.rates[key] * self.first_stage

    def options(self, template_id, keys):
        """Returns pairs of a template and its rows."""
        if not self.scope:
            return []
        fields, values = self.words
        template = Template(template_id, f"{self.key_field} {fields}", scope=self.scope)
        rows = [(*([0] if self.key_field else []), key, *values(self.rates[key])) for key in keys]
        if self.kind != "sequence":
            return [(template, rows)]
        sequences = Template(template_id + 1, "302/4 302/4", scope="301/4")
        return [(template, [(99, *values(self.first_stage)), *rows]), (sequences, [(key, 99, key) for key in keys])]


@dataclass
class Domain:
    id: int
    session: int
    sequence: int
    by_property: Table | None = None
    whole: Table | None = None
    stated_here: list = field(default_factory=list)  # the tables whose options records travel in this domain
    template_ids: list = field(default_factory=list)


class Router:
    """An IPFIX or NetFlow v9 exporter. `wire` opens its sessions, and is told of each flow that it sends."""

    def __init__(self, random, wire, address, protocol, transport, now):
        self.random, self.wire, self.address = random, wire, address
        self.protocol, self.transport = protocol, transport
        self.skew = random.choice([0, 0, 90, -3600, 8 * 3600]) * 1000
        self.now = now // 1000 * 1000 + self.skew
        self.boot = self.now - random.choice([600_000, 5 * DAY_MS, 30 * DAY_MS, WRAP - 20_000, WRAP + 5_000,
                                              2 * WRAP + DAY_MS]) - random.randrange(1000)
        self.dating = random.choice([each for each in DATINGS if each != "uptime"] if protocol == "ipfix" else
                                    ["uptime", "uptime", "milliseconds"])
        self.session_count, self.sessions, self.next_template_id = random.choice([1, 1, 2]), {}, 1000
        self.domains = [Domain(id, random.randrange(self.session_count), random.randrange(10**4, 10**7))
                        for id in random.sample([0, 1, 2, 256], random.randint(1, 3))]
        self.has_unstated_rates = False
        self.configure()

    def __str__(self):
        return f"{self.address} ({self.protocol} over {self.transport}, {self.dating}, skew {self.skew} ms)"

    def describe(self):
        return "; ".join(
            f"domain {domain.id} in session {domain.session} has "
            + (", ".join(f"{table.kind} {table.rates}" for table in self.tables_of(domain)) or "no rate")
            + f" and states {[table.kind for table in domain.stated_here]}" for domain in self.domains)

    def tables_of(self, domain):
        return [table for table in (domain.by_property, domain.whole) if table]

    def whole_table(self, kind, key):
        scope = {"ipfix": {"system": "144/4", "domain": "149/4"}, "netflow9": {"system": "1/4", "domain": "3/4"}}
        words = self.random.choice(NETFLOW_WORDS + (PSAMP_WORDS if self.protocol == "ipfix" else []))
        return Table(kind, {key: self.random.choice(RATES)}, scope[self.protocol][kind], words=words)

    def property_table(self, kind, has_wider_rate):
        keys = (256, 257) if kind == "template" else KEYS
        table = Table(kind, {key: self.random.choice(RATES) for key in keys},
                      *PROPERTIES[kind][1][self.protocol] or (),
                      words=self.random.choice(PSAMP_WORDS if kind in ("selector", "sequence") else NETFLOW_WORDS))
        if kind == "sequence":
            table.first_stage = self.random.choice([1, 4, 10])
        # Without a wider rate, a 0 in an options record would leave the reader to guess.
        elif (has_wider_rate or kind == "record") and self.random.random() < 0.5:
            table.rates[keys[-1]] = 0
        return table

    def configure(self):
        """Chooses how the router samples, and in which domain it says so."""
        random, home = self.random, self.domains[0]
        kinds = [kind for kind, (_, scopes) in PROPERTIES.items() if self.protocol in scopes]
        # Two connections could come from two routers, so nothing on one says anything about the other.
        reached = [each for each in self.domains if self.transport == "udp" or each.session == home.session]
        system = self.whole_table("system", random.choice([0, 7])) if random.random() < 0.3 else None
        kind = random.choice(kinds)
        is_shared = kind in ROUTER_WIDE and not (system and kind == "exporting process")
        shared = self.property_table(kind, bool(system)) if is_shared else None
        for domain in self.domains:
            domain.stated_here = [table for table in (system, shared) if table and domain is home]
        for domain in self.domains:
            domain.whole, domain.by_property = (system, shared) if domain in reached else (None, None)
            domain.template_ids = [256, 257]
            if not (system and domain is home) and not domain.by_property and random.random() < 0.45:
                domain.whole = self.whole_table("domain", domain.id)
                is_remote = self.protocol == "ipfix" and domain.session == home.session and random.random() < 0.3
                (home if is_remote else domain).stated_here.append(domain.whole)
            if not domain.by_property and random.random() < 0.65:
                domain.by_property = self.property_table(
                    random.choice([each for each in kinds if each not in ROUTER_WIDE]), bool(domain.whole))
                domain.stated_here.append(domain.by_property)
            random.shuffle(domain.stated_here)

    def send(self, domain, sets, records=0):
        if domain.session not in self.sessions:
            self.sessions[domain.session] = self.wire.open(self)
        header = dict(domain=domain.id, sequence=domain.sequence, time=self.now // 1000)
        self.sessions[domain.session].send(
            ipfix(*sets, **header) if self.protocol == "ipfix" else
            v9(*sets, **header, uptime=(self.now - self.boot) % WRAP, count=max(records, 1)))
        domain.sequence += records if self.protocol == "ipfix" else 1

    def definition(self, template):
        return template.ipfix() if self.protocol == "ipfix" else template.v9()

    def flow_template(self, domain, template_id):
        property_field = PROPERTIES[domain.by_property.kind][0] if domain.by_property else ""
        return Template(template_id, f"7/2 8/4 12/4 1/4 2/4 10/4 {property_field} {DATINGS[self.dating][0]}")

    def send_options(self, domain, options):
        for template, rows in options:
            self.send(domain, [self.definition(template), template.data(*rows)], len(rows))

    def state(self, domain, table, keys=None):
        self.send_options(domain, table.options(300 + 2 * domain.stated_here.index(table), keys or table.rates))

    def announce(self, rates=True):
        """Sends all templates, the boot time, and the sampling rates."""
        for domain in self.domains:
            self.send(domain, [self.definition(self.flow_template(domain, id)) for id in domain.template_ids])
            if self.dating == "boot time in options":
                self.send_options(domain, [(Template(299, "160/8", scope="149/4"), [(domain.id, self.boot)])])
        for domain in self.domains if rates else ():
            for table in domain.stated_here:
                self.state(domain, table)
        self.has_unstated_rates = not rates

    def measure(self, domain, key, port):
        """Makes up a flow that has this value of the property that the domain samples by."""
        by_property, whole = domain.by_property, domain.whole
        rate = (by_property and by_property.rate(key)) or (whole and whole.rate(*whole.rates)) or 1
        unit = 1000 if self.dating == "seconds" else 1
        start, end = sorted((self.now - self.random.randrange(min(self.now - self.boot, 120_000))) // unit * unit
                            for _ in range(2))
        story = f"domain {domain.id}, {' and '.join(each.kind for each in self.tables_of(domain))}, key {key}"
        return self.wire.note(Flow(self, port, self.random.randrange(40, 10**6), rate, start, end, story))

    def export(self, domain, template_id=None):
        """Sends one message of flows."""
        random, table = self.random, domain.by_property
        template = self.flow_template(domain, template_id or random.choice(domain.template_ids))
        kind, rows, date = table and table.kind, [], DATINGS[self.dating][1]
        for port in self.wire.conversations(random.randint(1, 6)):
            key = template.id if kind == "template" else random.choice(KEYS)
            flow = self.measure(domain, key, port)
            named = [table.rates[key] if kind == "record" else key] if kind and PROPERTIES[kind][0] else []
            boot = [self.boot] if self.dating == "boot time in the flow" else []
            rows.append((port, "10.1.2.3", "198.51.100.7", flow.octets, 1, key if kind == "interface" else
                         random.choice(KEYS), *named, date(self, flow.start), date(self, flow.end), *boot))
        self.send(domain, [template.data(*rows)], len(rows))

    def export_everywhere(self):
        self.now += self.random.randint(1, 8) * 1000
        for domain in self.random.sample(self.domains, len(self.domains)):
            self.export(domain)

    def change_rate(self):
        choices = [(domain, table) for domain in self.domains for table in domain.stated_here]
        if not choices:
            return
        domain, table = self.random.choice(choices)
        key = self.random.choice([key for key, rate in table.rates.items() if rate])
        table.rates[key] = self.random.choice(RATES)
        # The first rates from a new port must be complete, because they could follow a reboot.
        if self.has_unstated_rates:
            self.announce()
        else:
            self.state(domain, table, self.random.choice([[key], None]))

    def send_data_before_template(self):
        domain = self.random.choice(self.domains)
        if self.transport != "udp" or (domain.by_property and domain.by_property.kind == "template"):
            return
        if self.has_unstated_rates:
            self.announce()
        self.next_template_id += 1
        self.export(domain, self.next_template_id)
        self.change_rate()
        self.send(domain, [self.definition(self.flow_template(domain, self.next_template_id))])
        domain.template_ids.append(self.next_template_id)

    def close_sessions(self):
        self.wire.close(self.sessions.values())
        self.sessions = {}

    def reconnect(self):
        """Goes on from new ports. Over UDP, the options may follow only later."""
        self.close_sessions()
        # A template ID means nothing outside its session.
        is_needed = self.transport == "tcp" or any(table.kind == "template" for domain in self.domains
                                                   for table in domain.stated_here)
        self.announce(rates=is_needed or self.random.random() < 0.5)

    def reboot(self):
        """Comes back with another configuration."""
        # A router lives for more than a few records, or its new sequence numbers could continue the old ones.
        for domain in self.domains:
            domain.sequence += 1000
        self.export_everywhere()
        self.now += 60_000
        self.boot = self.now - self.random.randrange(10_000, 40_000)
        self.configure()
        for domain in self.domains:
            domain.sequence = 0
        # Without an uptime or a boot time, only the sequence numbers of the same port show a reboot.
        shows_boot = self.protocol != "ipfix" or self.dating == "boot time in options"
        if self.transport == "tcp" or (shows_boot and self.random.random() < 0.5):
            self.close_sessions()
        self.announce()

    def act(self):
        """Does one thing by chance, then sends flows in each domain. Returns what it did."""
        action = self.random.choice([self.export_everywhere, self.announce, self.change_rate, self.change_rate,
                                     self.send_data_before_template, self.reconnect, self.reboot])
        action()
        self.export_everywhere()
        return f"{action.__name__}: {self.describe()}"


class Netflow5Router(Router):
    """It has one rate for each engine, and states that rate in each header."""

    def configure(self):
        self.dating = "uptime"
        for domain in self.domains:
            domain.whole = Table("header", {0: self.random.choice([0, *RATES])})

    def announce(self, rates=True):
        pass

    def send_data_before_template(self):
        pass

    def change_rate(self):
        self.random.choice(self.domains).whole.rates[0] = self.random.choice([0, *RATES])

    def export(self, domain, template_id=None):
        flows = [self.measure(domain, 0, port) for port in self.wire.conversations(self.random.randint(1, 6))]
        rate = domain.whole.rates[0]
        header = struct.pack(">HHIIIIHH", 5, len(flows), (self.now - self.boot) % WRAP, self.now // 1000, 0,
                             domain.sequence, domain.id, rate and 0x4000 | rate)
        if domain.session not in self.sessions:
            self.sessions[domain.session] = self.wire.open(self)
        self.sessions[domain.session].send(header + b"".join(
            struct.pack(">4s4s4xHHIIIIHH12x", encode("10.1.2.3", 4), encode("198.51.100.7", 4), 1, 2, 1, flow.octets,
                        (flow.start - self.boot) % WRAP, (flow.end - self.boot) % WRAP, flow.port, 80)
            for flow in flows))
        domain.sequence += len(flows)


def make_routers(random, wire, now):
    """Each router has a /24 of its own, except that two routers on TCP may share an address, as behind NAT."""
    routers = []
    for number in range(1, random.randint(2, 5) + 1):
        protocol, transport = random.choice([("ipfix", "udp"), ("ipfix", "udp"), ("ipfix", "tcp"), ("ipfix", "tcp"),
                                             ("netflow9", "udp"), ("netflow9", "udp"), ("netflow5", "udp")])
        is_behind_nat = routers and transport == routers[-1].transport == "tcp" and random.random() < 0.5
        address = routers[-1].address if is_behind_nat else f"127.0.{number}.{number}"
        routers.append((Netflow5Router if protocol == "netflow5" else Router)(random, wire, address, protocol,
                                                                              transport, now))
    return routers
