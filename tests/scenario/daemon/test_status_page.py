"""The status page in headless Chromium, served by the real daemon."""
import json
import re
import signal
import urllib.request

import pytest

from browser import CHROMIUM, DRIVER, ENTER, Browser
from kafka import QUICK_GROUP, Cluster
from rig import Exporter, free_port, wait_for
from wire import Template, ipfix

pytestmark = [pytest.mark.xdist_group("browser"),
              pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="chromium and chromedriver are not on PATH")]

FLOW = Template(256, "1/4")
MARKUP = "\"'></td></script><img src=x onerror=alert(1)><u>&amp;"


class Site:
    """The admin port, which outlasts the daemons that serve it."""

    def __init__(self):
        self.admin = {"http": f"127.0.0.1:{free_port()}"}
        self.url = f"http://{self.admin['http']}/"

    def status(self, query=""):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{self.url}api/status{query}") as reply:
            return json.load(reply)

    def wait_flows(self, count):
        wait_for(lambda: self.status("?exporters=0")["listeners"][0]["received"]["flow"] == count, f"{count} flows")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp("browser"))
    yield browser
    browser.close()


@pytest.fixture
def site():
    return Site()


@pytest.fixture
def page(browser, site):
    """Every test also shows that the page throws nothing, and asks for nothing but the status."""
    browser.resize(1280, 900)
    yield browser
    browser.open("about:blank")
    errors, requests = browser.errors(), {url.split("#")[0] for url in browser.requests() if url != "data:,"}
    assert not errors
    assert requests == {site.url + path for path in ("", "api/status", "api/status?exporters=0")}


def flows(count=1, **header):
    return ipfix(FLOW.ipfix(), FLOW.data(*[(1,)] * count), **header)


def node(key):
    return f'#columns [data-key="{key}"]'


def search(page, text):
    page.run("document.getElementById('search').select()")
    page.press(text)


def rate_of(page, key):
    shown = re.match(r"[\d,]+", page.text(node(key) + " .rate"))
    return shown and int(shown[0].replace(",", ""))


def fits_its_window(page):
    return page.run("return document.documentElement.scrollWidth <= document.documentElement.clientWidth")


def test_a_down_collector_is_on_top_and_the_rates_are_live(rig, site, page):
    primary, standby = rig.idle_collector("tcp"), rig.collector("tcp")
    rig.mediate([primary, standby], admin=site.admin, output={"retry": "100ms", "failback": "100ms"})
    page.open(site.url)
    page.wait_text("main > :first-child", primary.url)
    page.wait_text(node(f"collector out {primary.url}"), "down")
    assert "problem" in page.call("/title", method="GET")
    assert page.texts("#columns b") == ["in", "all", "out", primary.url, standby.url]

    exporter, path = rig.exporter(), ["listener in", "route all", "output out", f"collector out {standby.url}"]
    wait_for(lambda: exporter.send(flows(10)) and all(rate_of(page, key) for key in path), "rates along the path")
    assert rate_of(page, f"collector out {primary.url}") == 0
    assert page.run("return ['flowing', 'broken'].map(style => document.querySelector(`path.${style}`)"
                    ".getAttribute('d').split('M').length - 1)") == [3, 1]

    primary.start()
    page.wait_text(node(f"collector out {primary.url}"), "active")
    page.wait_text(node(f"collector out {standby.url}"), "standby")
    assert primary.url not in page.text("#health")


def test_markup_in_certificate_names_stays_text(rig, ca, site, page):
    rig.mediate(rig.collector(), "tls", admin=site.admin, tls=ca.issue("127.0.0.1").config(),
                listener={"tls": "site", "allow_names": "*.example.net"})
    rig.exporter(context=ca.issue(MARKUP + ".example.net").context()).send(flows())
    rig.exporter("127.0.0.9", context=ca.issue(MARKUP).context()).is_hung_up()
    site.wait_flows(1)
    page.open(site.url)
    page.wait_text(".exporter", MARKUP)
    page.wait_text("#turned-away", MARKUP)
    page.click(".exporter")
    assert MARKUP in page.text(".detail")
    search(page, "<img")
    assert page.text("#count") == "1 of 1 session"
    assert page.run("return document.querySelectorAll('img, u').length") == 0
    assert "site, certificate expires in" in page.text("#certificates")


def test_it_tells_why_a_router_is_not_seen_by_keyboard_on_a_phone(rig, site, page):
    collector = rig.collector("tcp")
    rig.mediate(collector, admin=site.admin, listener={"allow": "127.0.1.0/24"},
                route={"match": "exporter != 127.0.1.3"}).wait_log("-> ready")
    rig.exporter("127.0.9.9").send(flows())
    rig.exporter("127.0.1.2").send(flows(domain=7), ipfix(Template(300, "1/4").data((1,)), domain=7, sequence=1))
    rig.exporter("127.0.1.3").send(flows())
    rig.exporter("127.0.1.40").send(flows())
    site.wait_flows(3)
    outgoing = collector.wait(2)[0].domain
    page.resize(360, 700)
    page.open(site.url)
    page.wait_text("#count", "3 sessions")

    page.press("/127.0.1.2")
    assert "waiting for template" in page.text(".exporter") and not page.text("#turned-away")
    while not page.run("return document.activeElement.matches('.exporter button')"):
        page.press("\t")
    page.press(ENTER)
    for fact in "Domain 7, IPFIX", "Templates 256", "1 set for template 300", f"domain {outgoing} → {collector.url}":
        assert fact in page.text(".detail")
    assert fits_its_window(page)

    search(page, str(outgoing))
    assert [row.split(":")[0] for row in page.texts(".exporter")] == ["127.0.1.2"]
    search(page, "127.0.1.3")
    assert "no route" in page.text(".exporter")
    search(page, "127.0.9.9")
    assert "127.0.9.9 at in" in page.text("#turned-away") and not page.text(".exporter, #no-match")
    search(page, "127.0.1.4")
    assert "127.0.1.4 has no session" in page.text("#no-match") and "127.0.1.40" in page.text(".exporter")


def test_ten_thousand_exporters_are_searched_sorted_and_paged(rig, site, page):
    rig.mediate(f"file://{rig.folder}/flows", admin=site.admin)
    for network in range(50):
        for host in range(1, 201):
            exporter = Exporter("udp", rig.port, source=f"127.1.{network}.{host}")
            exporter.send(flows(2 if (network, host) == (49, 200) else 1)).close()
        site.wait_flows(200 * (network + 1) + (network == 49))  # or the socket's buffer could overflow

    def addresses():
        return [text.split(":")[0] for text in page.texts(".exporter button")]
    page.open(site.url + "#q=127.1.42.17")
    page.wait_text("#count", "11 of 10,000")
    assert addresses()[:2] == ["127.1.42.17", "127.1.42.170"]
    search(page, "127.1.")
    assert page.text("#count") == "10,000 of 10,000 sessions"
    assert addresses() == [f"127.1.0.{host}" for host in range(1, 51)]
    assert page.run("return document.querySelectorAll('*').length") < 1500
    page.click("#pages button:last-child")
    assert addresses()[0] == "127.1.0.51"
    page.click("#headings [data-value=flows]")
    assert addresses()[0] == "127.1.49.200"


def test_a_reload_to_500_routes_is_drawn_folded(rig, site, page):
    def write(routes):
        return rig.file("weir.yaml", json.dumps({
            "admin": site.admin, "listeners": {"in": {"url": f"udp://127.0.0.1:{rig.port}"}},
            "outputs": {"out": {"collectors": [each.url for each in collectors], "mode": "mirror"}},
            "routes": [{"name": name, "match": f"domain == {n}", "to": "out"} for n, name in enumerate(routes)]}))
    collectors, names = [rig.collector(), rig.collector()], [f"{'w' * 55}{n}" for n in range(500)]
    weir = rig.weir("run", "-c", write(["old"]))
    page.open(site.url)
    page.wait_text("#columns", "old")
    page.click(node("route old") + " button")
    assert "Matched 0 flows" in page.text("#counters")

    write(names)
    weir.process.send_signal(signal.SIGHUP)
    wait_for(lambda: site.status()["reload"]["succeeded"], "the reload")
    rig.exporter().send(flows(domain=321))
    page.wait_text("#columns", names[321])
    assert page.texts("#columns b") == ["in", *names[:5], names[321], "out", *(each.url for each in collectors)]
    assert not page.text("#counters") and fits_its_window(page)
    page.click(node("more route") + " button")
    assert len(page.texts(".node")) == 504


def test_a_topic_shows_its_partitions_and_lag(rig, site, page):
    rig.mediate(rig.collector("tcp"), listener={"url": Cluster(rig).url, "kafka": QUICK_GROUP}, admin=site.admin)
    page.open(site.url)
    page.wait_text("#columns", "kafka://")
    page.click(node("listener in") + " button")
    page.wait_text("#counters", "Reading 4 partitions Lag 0 messages")


def test_it_says_when_the_daemon_is_gone_and_recovers(rig, site, page):
    collector = rig.collector()
    weir = rig.mediate(collector, admin=site.admin)
    rig.exporter().send(flows(300))
    site.wait_flows(300)
    page.open(site.url)
    page.wait_text("#count", "1 session")
    weir.stop()
    page.wait_text("#unreachable", "weir cannot be reached")
    assert set(page.texts(".rate")) == {"– flows/s"}

    rig.mediate(collector, admin=site.admin)
    page.wait_text("#count", "0 sessions")
    assert not page.text("#unreachable")
    wait_for(lambda: rate_of(page, "listener in") is not None, "a rate")
    assert page.text(node("listener in") + " .rate") == "0 flows/s"


def test_it_does_not_poll_while_hidden(rig, site, page):
    def count_requests(hidden):
        return page.run("""
            const real = fetch;
            let count = 0;
            fetch = (...parts) => (count++, real(...parts));
            Object.defineProperty(document, 'hidden', {value: arguments[0], configurable: true});
            document.dispatchEvent(new Event('visibilitychange'));
            fetch = real;
            return count""", hidden)
    rig.mediate(rig.collector(), admin=site.admin)
    page.open(site.url)
    page.wait_text("#count", "0 sessions")
    assert count_requests(hidden=True) == 0
    wait_for(lambda: count_requests(hidden=False), "polling to resume")
