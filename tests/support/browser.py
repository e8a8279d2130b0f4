"""Headless Chromium, driven through ChromeDriver by the WebDriver protocol."""
import http.client
import json
import os
import shutil
import signal

from rig import PATIENCE, Process, free_port, wait_for

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
DRIVER = shutil.which("chromedriver")
ENTER = "\ue007"

# Without these flags, Chromium would contact its vendor's servers.
FLAGS = ["--headless", "--disable-gpu", "--disable-dev-shm-usage", "--no-first-run", "--disable-quic", "--disable-sync",
         "--disable-background-networking", "--disable-component-update", "--no-proxy-server",
         "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


class Browser:
    def __init__(self, folder):
        self.port, self.session = free_port(), "/session"
        self.driver = Process(folder / "chromedriver", [DRIVER, f"--port={self.port}"], start_new_session=True)
        flags = [*FLAGS, f"--user-data-dir={folder}/profile"]
        if os.geteuid() == 0:  # Chromium's sandbox does not start as root
            flags.append("--no-sandbox")
        try:
            wait_for(lambda: "started successfully" in self.driver.out_path.read_text(), "ChromeDriver")
            self.session += "/" + self.call("", capabilities={"alwaysMatch": {
                "goog:chromeOptions": {"binary": CHROMIUM, "args": flags},
                "goog:loggingPrefs": {"browser": "ALL", "performance": "ALL"}}})["sessionId"]
        except BaseException:
            self.kill()
            raise

    def call(self, path, method="POST", **body):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=2 * PATIENCE)
        try:
            connection.request(method, self.session + path, json.dumps(body) if method == "POST" else None)
            response = connection.getresponse()
            value = json.load(response)["value"]
        finally:
            connection.close()
        assert response.status == 200, value["message"]
        return value

    def devtools(self, command, **parameters):
        return self.call("/goog/cdp/execute", cmd=command, params=parameters)

    def resize(self, width, height):
        self.devtools("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1,
                      mobile=False)

    def open(self, url):
        self.call("/url", url=url)

    def run(self, script, *arguments):
        return self.call("/execute/sync", script=script, args=arguments)

    def texts(self, selector):
        """Returns the text of each matching element that is visible. Repeated white space becomes one space."""
        return [" ".join(text.split()) for text in self.run(
            "return [...document.querySelectorAll(arguments[0])]"
            ".filter(each => each.getClientRects().length).map(each => each.innerText)", selector)]

    def text(self, selector):
        return " ".join(self.texts(selector))

    def wait_text(self, selector, wanted):
        try:
            wait_for(lambda: wanted in self.text(selector), f"'{wanted}' in {selector}")
        except AssertionError:
            print(self.text("body"))
            raise

    def element(self, selector):
        return "/element/" + self.call("/element", using="css selector", value=selector).popitem()[1]

    def click(self, selector):
        self.call(self.element(selector) + "/click")

    def press(self, keys):
        """Types the keys into the element that has the focus."""
        strokes = [{"type": kind, "value": key} for key in keys for kind in ("keyDown", "keyUp")]
        self.call("/actions", actions=[{"type": "key", "id": "keyboard", "actions": strokes}])

    def requests(self):
        """Returns the URLs that were requested since the last call, except by Chromium's own pages."""
        events = (json.loads(entry["message"])["message"] for entry in self.call("/se/log", type="performance"))
        sent = (event["params"] for event in events if event["method"] == "Network.requestWillBeSent")
        return [each["request"]["url"] for each in sent if not each["documentURL"].startswith("chrome")]

    def errors(self):
        """Returns the exceptions and the violations of the content security policy since the last call."""
        return [entry["message"] for entry in self.call("/se/log", type="browser")
                if entry["level"] == "SEVERE" and entry["source"] != "network"]

    def kill(self):
        """Kills the driver's process group, which includes Chromium."""
        os.killpg(self.driver.process.pid, signal.SIGKILL)
        self.driver.close()

    def close(self):
        try:
            self.call("", method="DELETE")
        finally:
            self.kill()
