"""Names and types of fields: rename, site dictionaries, type records and vendors' elements."""
import pytest

from rig import run_weir
from trial import fields, policy, try_routes, try_steps
from wire import Template, ipfix, v9

TYPES = Template(400, "339/1 341/v", scope="346/4 303/2")
PRIVATE = Template(256, "32473:1/4 32473:2/2 32473:3/v")
PRIVATE_FLOW = ipfix(PRIVATE.ipfix(), PRIVATE.data(("192.0.2.77", 42, b"gold")))
DICTIONARY = "32473,1,subscriber,ipv4Address\n32473,2,tenant,unsigned32\n32473,3,plan,string\n"
TRUNCATE = {"anonymize": {"fields": "addresses", "method": "truncate"}}


def test_rename_keeps_value_width_and_place(rig):
    template, keys = Template(256, "82/v 85/3 225/4 8/4 10/2 14/4"), Template(257, "173/8", scope="145/2")
    trial = try_steps(rig, {"rename": {"octetTotalCount": "bytes", "postNATSourceIPv4Address": "src_ip",
                                       "in_if": "out_if", "out_if": "in_if"}},
                      ipfix(template.ipfix(), keys.ipfix(), keys.data((256, 0b010100)),
                            template.data((b"x", 70000, "192.0.2.1", "10.0.0.1", 1, 2))))
    assert list(fields(trial.flows[0]).items()) == [
        ("interfaceName", "x"), ("octetDeltaCount", 70000), ("sourceIPv4Address", "192.0.2.1"), ("egressInterface", 1),
        ("ingressInterface", 2)]
    assert trial.options[0]["flowKeyIndicator"] == 0b01100


def test_rename_of_an_alias_keeps_the_family(rig):
    both = Template(256, "8/4 27/16")
    trial = try_steps(rig, {"rename": {"src_ip": "next_hop"}}, v9(both.v9(), both.data(("10.0.0.1", "2001:db8::1"))))
    assert fields(trial.flows[0]) == {"ipNextHopIPv4Address": "10.0.0.1", "ipNextHopIPv6Address": "2001:db8::1"}


@pytest.mark.parametrize("content", [
    DICTIONARY, "\ufeffOur fields\r\nName;Type;PEN;ID\r\n\r\nsubscriber; IPV4ADDRESS ;32473;1\r\n"
    '"tenant";"unsigned32";"32473";"2" # billing\r\nplan;string;32473;3;;'], ids=["plain", "spreadsheet"])
def test_site_dictionary_names_and_types_fields(rig, content):
    rig.file("site.csv", content)
    trial = try_routes(rig, [{"match": 'Tenant == 42 and plan like "g*" and subscriber in 192.0.2.0/24', "to": "a",
                              "steps": [TRUNCATE, {"set": {"tenant": 7}}]}], PRIVATE_FLOW, elements="site.csv")
    assert fields(trial.flows[0]) == {"subscriber": "192.0.2.0", "tenant": 7}


@pytest.mark.parametrize("row, words", [
    ("32473,4,x,ipv4Adress", "did you mean 'ipv4Address'?"), ("32473,40000,x,string", "up to 32767"),
    ("32473,1,again,string", "defined twice"), ("32473,4,vlanId,string", "name of an IANA element"),
    ("0,8,mine,string", "cannot be redefined"), ("32473,4,two words,string", "is not a name"),
    ("32473,4,bytes,string", "built-in"), ("32473,4,exporter,string", "built-in"),
    ("32473,4,tenant,string", "another type")])
def test_bad_dictionary_row_is_named(rig, row, words):
    rig.file("site.csv", DICTIONARY + row)
    result = run_weir("check", "-c", policy(rig, [{"to": "a"}], elements="site.csv"))
    assert result.returncode == 2 and "site.csv:4: " in result.stderr and words in result.stderr


def described(*rows):
    return ipfix(TYPES.ipfix(), TYPES.data(*rows))


def test_type_records_tell_addresses_from_what_is_harmless(rig):
    trial = try_steps(rig, TRUNCATE, PRIVATE_FLOW, described((32473, 1, 18, b"subscriber"), (32473, 2, 2, b"")),
                      PRIVATE_FLOW)
    assert list(map(fields, trial.flows)) == [{"subscriber": "192.0.2.0", "32473/2": 42}]
    assert [line["informationElementDataType"] for line in trial.options if "informationElementName" in line] == [18, 2]


def test_type_records_cannot_redefine_contradict_or_impersonate(rig):
    template = Template(256, "8/4 9:12236/4 32473:1/4 32473:2/1 32473:3/1 32473:4/1 32473:5/1")
    trial = try_steps(rig, TRUNCATE, described(
        (0, 8, 3, b"n"), (9, 12236, 3, b"n"), (32473, 1, 18, b"a"), (32473, 1, 3, b"a"), (32473, 2, 1, b"vlanId"),
        (32473, 3, 1, b'"\n'), (32473, 4, 1, b"twin"), (32473, 5, 1, b"twin")),
        ipfix(template.ipfix(), template.data(["192.0.2.77"] * 3 + [2, 3, 4, 5])))
    assert fields(trial.flows[0]) == {"sourceIPv4Address": "192.0.2.0", "clientIPv4Address": "192.0.2.0", "32473/2": 2,
                                      "32473/3": 3, "32473/4": 4, "32473/5": 5}


def test_vendors_names_work_in_ipfix_and_v9(rig):
    cisco, twin = Template(256, "9:12236/4"), Template(256, "45004/4")
    trial = try_routes(rig, [{"match": "clientIPv4Address in 10.0.0.0/8", "to": "a"}],
                       ipfix(cisco.ipfix(), cisco.data(("10.0.0.1",), ("11.0.0.1",))),
                       v9(twin.v9(), twin.data(("10.0.0.2",))))
    assert trial.values("clientIPv4Address") == ["10.0.0.1", "10.0.0.2"]


def test_a_name_covers_every_element_that_has_it(rig):
    template = Template(256, "371/v 39499:7232/v 1/1")
    trial = try_steps(rig, {"remove": "userName"}, ipfix(template.ipfix(), template.data((b"a", b"b", 1))))
    assert fields(trial.flows[0]) == {"octetDeltaCount": 1}
