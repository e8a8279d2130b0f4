"""Files as people save them, and files that have grown beyond reason."""
import os
import re
import threading

import pytest
from cryptography.hazmat.primitives import serialization

from pki import PEM, Authority
from rig import run_weir
from trial import PAN_KEY, Trial
from wire import Template, ethernet, ip_packet, ipfix, pcap, udp

MIB = 1 << 20

# AddressSanitizer ends a weir that outgrows the cap, which run_weir notices.
CAPPED = {**os.environ, "ASAN_OPTIONS": os.environ.get("ASAN_OPTIONS", "") + ":hard_rss_limit_mb=400"}

CONFIG = """\
listeners:
  in:
    url: udp://127.0.0.1
    hold: 5s
outputs:
  out:
    collectors: tcp://192.0.2.1
    queue: {memory: 64MiB}
elements: site.csv
routes:
  - name: all
    match: src_ip in file("nets.txt") and tenant == 7
    steps:
      - anonymize: {fields: src_ip, method: crypto-pan, key_file: pan.key}
    to: out
"""
MATCH = 'src_ip in file("nets.txt") and tenant == 7'
CLEAN = {"weir.yaml": CONFIG, "nets.txt": "128.11.0.0/16\n129.118.74.4\n", "pan.key": PAN_KEY + "\n",
         "site.csv": "pen,id,name,type\n32473,1,tenant,unsigned32\n32473,2,site,string\n"}

FLOWS = Template(256, "8/4 32473:1/4 32473:2/v")
MESSAGE = ipfix(FLOWS.ipfix(), FLOWS.data(("128.11.68.132", 7, b"a#1"), ("10.0.0.1", 7, b"b"),
                                          ("128.11.0.1", 8, b"c"), ("129.118.74.4", 7, b'd, "e"')))
RESULT = [("135.242.180.132", 7, "a#1"), ("134.136.186.123", 7, 'd, "e"')]  # published Crypto-PAn vectors

# What any text file may have been through.
SAVINGS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: f"# café – “à” 5 €…\n{text}".encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: ("\n" + text).replace("\n", "\n\n \t\n\t\n").encode(),
    "comments": lambda text: ("\n" + text).replace("\n", "\n# a, b; \"c\n\t# d\n").encode(),
    "trailing spaces": lambda text: text.replace("\n", " \t \n").encode(),
    "joined by copy": lambda text: text.replace("\n", "\n\ufeff", 1).encode() + b"\x1a",
}


def lay_out(rig, files):
    for name, content in {**CLEAN, **files}.items():
        rig.file(name, content)
    return rig.folder / "weir.yaml"


def result_of(rig, files):
    trial = Trial(lay_out(rig, files), rig.file("in.ipfix", MESSAGE))
    return [(flow["sourceIPv4Address"], flow["tenant"], flow["site"]) for flow in trial.flows]


def refusal_of(config):
    result = run_weir("check", "-c", config, env=CAPPED)
    assert (result.returncode, result.stdout) == (2, ""), result.stderr
    return result.stderr


def edited(*changes):
    text = CONFIG
    for old, new in zip(changes[::2], changes[1::2]):
        assert old in text
        text = text.replace(old, new)
    return {"weir.yaml": text}


def cases(table):
    return pytest.mark.parametrize("case", table.values(), ids=table.keys())


@cases(SAVINGS)
def test_every_text_file_however_saved(rig, case):
    assert result_of(rig, {name: case(text) for name, text in CLEAN.items()}) == RESULT


@cases({
    "letter case": edited("listeners", "Listeners", "url: udp", "URL: UDP", "anonymize", "Anonymize", "to:", "TO:",
                          "crypto-pan", "Crypto-PAn", "src_ip in file", "SRC_IP IN File", " and ", " AND "),
    "units": edited("5s", "5 s\n    template_lifetime: 2 Hours", "64MiB}", "64MB}\n    max_message: 1 kib"),
    "anchors": edited("  out:", "  spare: &base {collectors: &url 'tcp://192.0.2.1', mode: wrong}\n  out:",
                      "collectors: tcp://192.0.2.1", "<<: [{mode: mirror}, *base]", "&base {", "{<<: &base {",
                      "wrong}", "wrong}, mode: balance}", "name: all", "name: *url"),
    "anchor named again": edited("  in:", "  &x in:", "outputs:", "outputs: &x", "  out:", "  &x out:",
                                 "to: out", "to: *x"),
    "document marks and tags": edited("listeners:", "%YAML 1.1\n---\nlisteners: !!map", "all", "!!str null",
                                      "to: out", "to: out\n...\n---"),
    "pasted match": edited(MATCH, "'" + MATCH.replace(" ", "\xa0") + "'"),
    "list from a spreadsheet": {"nets.txt": '"128.11.0.0/16";;\n;;\n\xa0129.118.74.4 .. 129.118.74.5,, # lab\n'},
    "list of texts": {**edited(MATCH, 'site in file("nets.txt")'), "nets.txt": '"a#1"\n"d, ""e""" # both\n'},
    "semicolons and a title": {"site.csv": "Our fields, 2026;;;\n;;;\nPEN;ID;Name;Type\n32473;1;tenant;Unsigned32\n"
                                           "32473;2;site;string\n"},
    "other columns": {"site.csv": 'sep=,\nNote,Name,Data Type,Element ID,Enterprise\n"a; b,\n#""c""",tenant,unsigned32,'
                                  '1.0,32473\n,"site",string,2.0,32473\n'},
    "tabs, no header": {"site.csv": "32473\t1\ttenant\tunsigned32\n 32473 \t2\tsite\tstring\n"},
    "key in groups": {"pan.key": "0X" + re.sub("(.{30})", "\\1\n", re.sub("(..)", "\\1 ", PAN_KEY.upper()))},
})
def test_other_spelling_gives_the_clean_result(rig, case):
    assert result_of(rig, case) == RESULT


def test_typed_key_is_the_same_with_a_line_end(rig):
    phrase = "thirty-two characters, typed in!"
    results = [result_of(rig, {"pan.key": key}) for key in (phrase + "\r\n", phrase.encode().hex())]
    assert results[0] == results[1] != RESULT


@cases({
    "tab": (edited("    hold", "\thold"), "weir.yaml:4:1: a tab is used as indent"),
    "no-break indent": (edited("    hold", "\xa0\xa0\xa0\xa0hold"), "no-break space"),
    "zero-width space": (edited("hold", "\u200bhold"), "weir.yaml:4:5: there is a zero-width space"),
    "! for not": (edited("match: ", "match: ! "), "weir.yaml:12:12: YAML reads a leading ! as a tag"),
    "tag on a list": (edited("steps:", "steps: !include"), "weir.yaml:13:12: YAML reads a leading ! as a tag"),
    "null": (edited("name: all", "name: NULL"), "'name' has no value"),
    "line separator": (edited("5s", "5s # é\u2028x"), "weir.yaml:4:17: there is an invisible line separator"),
    "control character": (edited("5s", "5s # é\x1b"), "weir.yaml:4:17: there is an invisible control character"),
    "curly quotes": (edited("all", "“all”"), "weir.yaml:11:11: these are a word processor's quotes"),
    "curly quotes in a match": (edited('"nets.txt"', "“nets.txt”"), "weir.yaml:12:27: these are a word processor's"),
    "anchor on a match": (edited("match: ", "match: &x >\n      x"), "weir.yaml:13:7: unknown field 'xsrc_ip'"),
    "markdown": ({"weir.yaml": f"```yaml\n{CONFIG}```\n"}, "delete this Markdown fence"),
    "backslash": (edited("site.csv", '"data\\site.csv"'), "use single ones"),
    "code page in a value": ({"weir.yaml": CONFIG.replace("all", "café").encode("cp1252")}, "save the file as UTF-8"),
    "utf-32": ({"weir.yaml": CONFIG.encode("utf-32")}, "not a text file in UTF-8 or UTF-16"),
    "key in two cases": (edited("hold: 5s", "hold: 5s\n    Hold: 6s"), "the key 'Hold' is repeated"),
    "two merges": (edited("hold: 5s", "<<: {}\n    <<: {}"), "<< is repeated"),
    "alias of itself": (edited("to: out", "to: &a [*a]"), "*a stands inside its own anchor"),
    "two documents": (edited("routes:", "---\nroutes:"), "weir.yaml:10:1: a second document"),
    "only comments": ({"weir.yaml": "---\n# later\n"}, "the file is empty"),
    "folder": (edited("site.csv", "."), "it is a folder"),
    "device": (edited("pan.key", "/dev/zero"), "it is a device"),
    "host bits": ({"nets.txt": "\r\n10.0.0.1/8\r\n"}, "nets.txt:2: '10.0.0.1/8' has host bits set"),
    "netmask": ({"nets.txt": "10.0.0.0/255.0.0.0"}, "not a netmask"),
    "leading zeros": ({"nets.txt": "010.0.0.1"}, "without leading zeros"),
    "title of a list": ({"nets.txt": "Prefix\n10.0.0.0/8\n"}, "if it is a title, start it with #"),
    "two values": ({"nets.txt": "10.0.0.0/8;10.1.0.0/16\n"}, "nets.txt:1: a line holds one value"),
    "failed formula": ({"nets.txt": "10.0.0.0/8\n#N/A\n"}, "nets.txt:2: '#N/A' is a spreadsheet's error"),
    "# in a text": ({**edited(MATCH, 'site in file("nets.txt")'), "nets.txt": "a#1\n"}, "is this # part of the value?"),
    "thousands": ({"site.csv": 'pen,id,name,type\n"32,473",1,tenant,unsigned32\n'}, "site.csv:2: the pen is a whole"),
    "mistyped first row": ({"site.csv": "3247e,2,site,string\n32473,1,tenant,unsigned32\n"}, "site.csv:1: this is nei"),
    "open quote": ({"site.csv": CLEAN["site.csv"] + '1,3,"x,string\n'}, "site.csv:4: a quote in this row is never"),
})
def test_doubt_gives_a_message_with_the_cause(rig, case):
    files, words = case
    assert words in refusal_of(lay_out(rig, files))


def test_key_from_a_pipe(rig):
    os.mkfifo(pipe := rig.folder / "pipe")
    threading.Thread(target=pipe.write_text, args=[PAN_KEY], daemon=True).start()
    assert result_of(rig, edited("pan.key", "pipe")) == RESULT


def test_pipe_without_a_writer_does_not_hang(rig):
    os.mkfifo(rig.folder / "pipe")
    assert "a pipe that did not end" in refusal_of(lay_out(rig, edited("nets.txt", "pipe")))


def credentials(ca):
    """The files of a tls entry. The CA that matters, and its CRL, come second in theirs."""
    identity, other = ca.issue("weir"), Authority(ca.folder, "other")
    key = identity.key.private_bytes(PEM, serialization.PrivateFormat.TraditionalOpenSSL,
                                     serialization.BestAvailableEncryption(b"open sesame"))
    files = {"certificate": identity.chain, "key": key, "passphrase_file": b"open sesame\n",
             "ca": other.chain + ca.chain, "crl": other.crl().read_bytes() + ca.crl().read_bytes()}
    return {name: content.decode() for name, content in files.items()}


def with_tls(files, entries=1):
    entry = ", ".join(f"{name}: {name}" for name in files)
    return {**files, "weir.yaml": CONFIG + "tls:\n" + "".join(f"  t{n}: {{{entry}}}\n" for n in range(entries))}


def test_credentials_however_saved_let_a_peer_in(rig, ca):
    savings = [*SAVINGS.values(), lambda text: re.sub("(?m)^", "    ", text).encode(),
               lambda text: text.replace("-\n-----BEGIN", "------BEGIN").encode()]
    files, peer = credentials(ca), ca.issue("router").context()
    tls = {f"t{n}": {name: rig.file(f"{name}-{n}", save(text)) for name, text in files.items()}
           for n, save in enumerate(savings)}
    hosts = {name: f"127.0.0.{n + 1}" for n, name in enumerate(tls)}
    collector = rig.collector()
    weir = rig.configured({
        "tls": tls, "outputs": {"out": {"collectors": collector.url}}, "routes": [{"to": "out"}],
        "listeners": {name: {"url": f"tls://{host}:{rig.port}", "tls": name, "allow_names": "router"}
                      for name, host in hosts.items()}})
    for host in hosts.values():
        rig.exporter(scheme="tcp", host=host, context=peer).send(MESSAGE)
    collector.wait(4 * len(tls))
    totals = rig.finish(weir)
    assert [totals[f"listener {name}"]["received flows"] for name in tls] == [4] * len(tls)


@cases({
    "first line damaged": ("ca", lambda text: text[1:], "has no whole line '-----BEGIN"),
    "cut short": ("ca", lambda text: text[:-100], "holds a damaged certificate"),
    "end lost in the middle": ("ca", lambda text: re.sub("-----END.*\n", "", text, count=1), "no whole line '-----END"),
    "empty passphrase": ("passphrase_file", lambda text: "\n", "there is no passphrase in that file"),
    "too many certificates": ("ca", lambda text: text * 5120, "more than 1024 certificates"),
    "too many CRLs": ("crl", lambda text: text * 5120, "more than 1024 CRLs"),
})
def test_credentials_that_are_refused(rig, ca, case):
    name, change, words = case
    files = credentials(ca)
    assert words in refusal_of(lay_out(rig, with_tls({**files, name: change(files[name])})))


@cases({
    "configuration": ("weir.yaml", 160 * MIB, "weir.yaml is larger than 16"),
    "list": ("nets.txt", 1280 * MIB, "nets.txt is larger than 128"),
    "dictionary": ("site.csv", 160 * MIB, "site.csv is larger than 16"),
    "key_file": ("pan.key", 640 << 10, "pan.key is larger than 64"),
    "passphrase": ("passphrase_file", 640 << 10, "passphrase_file is larger than 64"),
    "certificate": ("certificate", 160 * MIB, "tls entries are larger than 128"),
    "certificate, just over": ("certificate", 17 * MIB, "certificate is larger than 16"),
    "key, just over": ("key", 17 * MIB, "key is larger than 16"),
    "crl": ("crl", 640 * MIB, "tls entries are larger than 128"),
    "crl, just over": ("crl", 65 * MIB, "crl is larger than 64"),
})
def test_file_of_ten_times_the_size(rig, ca, case):
    name, size, words = case
    config = lay_out(rig, with_tls(credentials(ca)))
    os.truncate(rig.folder / name, size)
    assert words in refusal_of(config)


def many(item, count):
    return "[" + (item + ",") * count + "]"


def named(pattern, count):
    return "".join(pattern.format(n) for n in range(count))


def alias_bomb(bottom):
    return f"a0: &a0 {bottom}\n" + "".join(f"a{n + 1}: &a{n + 1} {many(f'*a{n} ', 9)}\n" for n in range(30))


STEP = "      - anonymize"


@cases({
    "values": (lambda: edited("to: out", "to: " + many("a", 2_500_000)), "more than 250000 keys and values"),
    "alias bomb": (lambda: {"weir.yaml": alias_bomb("x")}, "more than 250000 keys and values"),
    "alias bomb of text": (lambda: {"weir.yaml": alias_bomb("x" * MIB)}, "with its aliases written out"),
    "merge bomb": (lambda: {"weir.yaml": alias_bomb("{a: 1}").replace("[", "{<<: [").replace("]", "]}")},
                   "more than 250000 keys and values"),
    "directives": (lambda: {"weir.yaml": named("%TAG !t{}! x\n", 200_000)}, "takes no %TAG"),
    "nested lists": (lambda: {"weir.yaml": "[" * MIB}, "nested more than 32 deep"),
    "nested blocks": (lambda: {"weir.yaml": "- " * MIB}, "nested more than 32 deep"),
    "keys": (lambda: edited("listeners:\n", "listeners:\n" + named("  l{}: {{}}\n", 10_240)), "at most 1024 keys"),
    "collectors": (lambda: edited("tcp://192.0.2.1", many("a", 640)), "at most 64 collectors"),
    "all collectors": (lambda: edited("outputs:\n", f"outputs:\n  o: &o {{collectors: {many('udp://h', 64)}}}\n"
                                      + named("  o{}: *o\n", 640)), "more than 4096 collectors"),
    "url": (lambda: edited("192.0.2.1", "h" * 5110), "at most 511 bytes"),
    "names": (lambda: edited("hold: 5s", "allow_names: " + many("a", 163_840)), "at most 16384 items"),
    "routes": (lambda: edited("routes:\n", "routes:\n" + "  - {}\n" * 100_000), "at most 10000 items"),
    "steps": (lambda: edited(STEP, "      - remove: vlan\n" * 2560 + STEP), "at most 256 items"),
    "fields": (lambda: edited(STEP, f"      - keep: {many('vlan', 40_960)}\n{STEP}"), "at most 4096 items"),
    "anonymized fields": (lambda: edited("fields: src_ip", "fields: " + many("ip", 40_960)), "at most 4096 items"),
    "anonymize steps": (lambda: edited(STEP, "      - anonymize: {fields: src_ip, method: zero}\n" * 80 + STEP),
                        "at most 8 anonymize steps"),
    "keys of an aggregate": (lambda: edited(STEP, f"      - aggregate: {{by: [{named('9/{},', 320)}]}}\n{STEP}"),
                             "at most 32 keys"),
    "brackets": (lambda: edited(MATCH, "(" * MIB), "nested more than 64 deep"),
    "nots": (lambda: edited(MATCH, "not " * 100_000 + MATCH), "nested more than 64 deep"),
    "words": (lambda: edited(MATCH, "port in " + many("1", 1_250_000)), "more than 250000 words"),
    "words by alias": (lambda: edited("routes:\n", f"routes:\n  - &r {{to: out, match: 'vlan in {many('1', 12_500)}'}}"
                                      + "\n  - *r" * 100 + "\n"), "more than 250000 words"),
    "text": (lambda: edited(MATCH, f'site == "{"x" * 40_960}"'), "at most 4096 bytes"),
    "lines of a list": (lambda: {"nets.txt": b"\n" * 50_000_000}, "the lists have more than 5000000 lines"),
    "bytes of all lists": (lambda: {**edited('file("nets.txt")', many('file("nets.txt")', 1280)),
                                    "nets.txt": "#" * MIB}, "the lists are larger than 128"),
    "lines of a dictionary": (lambda: {"site.csv": "1,1,a,string\n" * 1_000_000}, "more than 100000 lines"),
    "bytes of all dictionaries": (lambda: {**edited("site.csv", "[" + named("{}.csv,", 16) + "site.csv," * 144 + "]"),
                                           **{f"{n}.csv": f"1,{n},f{n},string\n" + "#" * MIB for n in range(16)}},
                                  "the dictionaries are larger than 16"),
    "bytes of all credentials": (lambda: with_tls(dict.fromkeys(["certificate", "key", "ca"], "#" * MIB), 427),
                                 "tls entries are larger than 128"),
})
def test_ten_times_the_limit(rig, case):
    make, words = case
    config = lay_out(rig, files := make())
    try:
        assert words in refusal_of(config)
    finally:
        for name in files:
            (rig.folder / name).unlink()


def test_configuration_at_the_limits_is_valid(rig):
    config = lay_out(rig, {"weir.yaml": "listeners:\n" + named("  l{0}: {{url: 'udp://127.0.0.1:1{0:04}'}}\n", 1024)
                           + "outputs:\n" + named("  o{0}: {{collectors: udp://h{0}}}\n", 1024)
                           + "routes:\n" + named("  - to: o{}\n", 1024) + "  - to: o0\n" * 8976})
    assert "1024 listeners, 10000 routes, 1024 outputs" in run_weir("check", "-c", config, env=CAPPED).stdout


def test_ten_times_the_unfinished_datagrams(rig):
    """The oldest make way, so the last datagram is still put together."""
    whole = udp(MESSAGE)
    pieces = [(id, 0, whole[:16]) for id in range(2560)] + [(2559, 16, whole[16:]), (0, 16, whole[16:])]
    frames = [ethernet(ip_packet("192.0.2.1", "192.0.2.2", 17, data, id, at, not at)) for id, at, data in pieces]
    result = run_weir("dump", rig.file("in.pcap", pcap(frames)), env=CAPPED)
    assert (result.returncode, result.stdout.count("\n")) == (0, 4)
    assert "2560 datagrams with missing IP fragments" in result.stderr
