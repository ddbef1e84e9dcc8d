"""Uses the HTML report of format-1.json in Chromium, by keyboard: browser.py PAGE [SCREENSHOT_DIRECTORY]"""

import base64
import json
import re
import subprocess
import sys
import urllib.request
from pathlib import Path
from typing import Any

TAB, ENTER, ESCAPE, BACKSPACE, RIGHT, DOWN = "\ue004", "\ue007", "\ue00c", "\ue003", "\ue014", "\ue015"
SHOWN = "return [...document.querySelectorAll('.finding')].filter(e => e.offsetParent).map(e => e.dataset.kind)"


class Browser:
    """The little of WebDriver that we need."""

    def __init__(self, port: str) -> None:
        self.address = f"http://127.0.0.1:{port}/session"
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--window-size=1200,900"]
        offline = "--host-resolver-rules=MAP * ~NOTFOUND"
        options = {"goog:chromeOptions": {"args": [*flags, offline]}, "goog:loggingPrefs": {"browser": "ALL"}}
        self.address += "/" + self.call("POST", "", {"capabilities": {"alwaysMatch": options}})["sessionId"]

    def call(self, method: str, path: str, body: object = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(urllib.request.Request(self.address + path, data, method=method), timeout=100) as answer:
            return json.load(answer)["value"]

    def ask(self, script: str) -> Any:
        return self.call("POST", "/execute/sync", {"script": script, "args": []})

    def press(self, keys: str) -> None:
        strokes = [{"type": motion, "value": key} for key in keys for motion in ("keyDown", "keyUp")]
        self.call("POST", "/actions", {"actions": [{"type": "key", "id": "keyboard", "actions": strokes}]})

    def expect(self, script: str, expected: object) -> None:
        found = self.ask(script)
        assert found == expected, f"{script} gave {found!r}, not {expected!r}"

    def photograph(self, name: str) -> None:
        for directory in sys.argv[2:]:
            Path(directory, name).write_bytes(base64.b64decode(self.call("GET", "/screenshot")))


def use(browser: Browser) -> None:
    browser.call("POST", "/url", {"url": Path(sys.argv[1]).resolve().as_uri()})
    everything = ["use-after-free", "overflow", "wild-access", "uninitialized", "leak", "stale"]
    browser.expect(SHOWN, everything)
    browser.expect("return [document.scripts.length, document.images.length]", [1, 0])
    browser.expect("return performance.getEntriesByType('resource').length", 0)
    browser.expect(
        "return ['.access', '.growth .idle', '.finding .path'].map(s => document.querySelectorAll(s).length)", [2, 1, 1]
    )
    browser.photograph("light.png")

    background = "return getComputedStyle(document.body).backgroundColor"
    light = browser.ask(background)
    browser.press(TAB + ENTER)
    assert browser.ask(background) != light, "the theme did not change"
    browser.photograph("dark.png")

    # Past two causes of growth into the flame graph, down to the callees of main, and zoom to the second.
    browser.expect("return document.querySelectorAll('.plot polygon').length", 3)
    browser.press(3 * TAB + DOWN + DOWN + RIGHT + ENTER)
    browser.expect("return document.activeElement.textContent", "print_labels")
    browser.expect("return document.activeElement.offsetWidth == document.getElementById('flame').offsetWidth", True)
    browser.expect(SHOWN, ["leak"])
    browser.press(ESCAPE)
    browser.expect(SHOWN, everything)

    browser.press("/HISTORY" + ENTER)
    browser.expect(SHOWN, ["stale"])
    browser.press(ENTER)
    browser.expect("return document.querySelector('.finding.stale').open", True)
    browser.photograph("stale.png")

    browser.press("/" + BACKSPACE * len("HISTORY") + TAB + TAB + ENTER)
    browser.expect(SHOWN, ["overflow"])
    browser.press(ENTER + "jjjk")
    browser.expect("return document.activeElement.parentElement.id", "finding-2")

    browser.call("POST", "/window/rect", {"width": 500, "height": 900})
    browser.expect("return document.documentElement.scrollWidth <= innerWidth", True)
    browser.photograph("narrow.png")
    complaints = browser.call("POST", "/se/log", {"type": "browser"})
    assert not complaints, complaints


def main() -> None:
    with subprocess.Popen(["chromedriver", "--port=0"], stdout=subprocess.PIPE, text=True) as driver:
        try:
            assert driver.stdout
            started = (re.search(r"successfully on port (\d+)", line) for line in driver.stdout)
            browser = Browser(next(filter(None, started))[1])
            try:
                use(browser)
            finally:
                browser.call("DELETE", "")
        finally:
            driver.terminate()


if __name__ == "__main__":
    main()
