"""The page in headless Chromium. One test tells each story, because a browser is slow to start."""

import gzip
import json
from time import monotonic, time

import pytest

from gateway.model import Alarm, BusHealth, Notice
from gateway.outputs import serving
from gateway.outputs.web import output
from gateway.outputs.web.recordings import Recordings
from tests.outputs.serving import HOSTILE, INGRESS_PATH, PROXY_ADDRESS, Served, chromium, emulate, ingress
from tests.outputs.test_web_status import BUS, FAILURES, FAILURES_IN_WORDS
from tests.support.bench import Bench, cells
from tests.support.blackbox import Flight
from tests.support.history import Pi
from tests.support.rig import wait_for


class Page:
    def __init__(self, browser):
        self.browser = browser

    def each(self, selector, expression):
        script = f"return [...document.querySelectorAll(arguments[0])].map((e) => {expression})"
        return self.browser.execute_script(script, selector)

    def texts(self, selector):
        """Of the elements that can be seen."""
        found = self.each(selector, "e.checkVisibility() ? e.innerText : null")
        return [" ".join(text.split()) for text in found if text is not None]

    def shows(self, selector, *parts):
        try:
            wait_for(lambda: all(part in " ".join(self.texts(selector)) for part in parts))
        except AssertionError:
            raise AssertionError(f"{selector} shows {self.texts(selector)}, not {parts}") from None

    def style(self, selector, name):
        return self.each(selector, f"getComputedStyle(e).{name}")[0]

    def click(self, selector):
        self.browser.find_element("css selector", selector).click()

    def fits(self):
        return self.each("html, .scroll", "e.scrollWidth <= e.clientWidth") == [True] * 3

    def complaints(self):
        """A script error, a missing file or anything that the content policy blocked."""
        messages = (entry["message"] for entry in self.browser.get_log("browser"))
        return [text for text in messages if "AbortError" not in text]  # that one is only a slow machine


@pytest.fixture
def page(monkeypatch):
    monkeypatch.setattr(serving, "STALLED_AFTER_S", 600)
    with chromium() as browser:
        emulate(browser, 1280, 900)
        yield Page(browser)


def test_a_stack_from_healthy_to_trouble(page):
    with Served(Bench(16)) as web:
        for address in range(16):
            web.bench.set(address, current_a=10.0)
        web.publish()
        page.browser.get(web.url)
        page.shows("#charge", "800 A", "55.2 V", "160.0 A flowing")
        page.shows("#battery", "50 %", "charging at 8.4 kW", "16 of 16 packs")
        assert page.texts("#cells .cell") == ["3300"] * 256
        wait_for(lambda: page.texts("#status, #banner, #notices") == ["Live"])
        assert page.texts("#packs tbody tr")[3] == "3 50 % +10.0 6.3 % 22 OK"
        wait_for(lambda: page.each("#plots .line", "e.getAttribute('d').startsWith('M')") == [True] * 8)
        page.click("#plots svg")
        page.shows("#plots figcaption", "Actual 160", "Highest 3300")

        assert "voltage limit" not in page.texts("#charge")[0]
        for address in range(16):
            web.bench.set(address, current_a=10.0, cell_voltages_mv=(3450,) * 16)
        web.publish()
        page.shows("#charge", "at the voltage limit", "Charge voltage")

        for address in range(16):
            web.bench.set(address, current_a=10.0)
        web.bench.set(5, cell_voltages_mv=cells(3610), warnings=frozenset({Alarm.CELL_OVERVOLTAGE}))
        del web.bench.packs[11]
        web.publish(15)
        page.shows("#charge", "Stopped", "0 A", "3600 mV", "Pack 5, cell 7", "above the limit")
        page.shows("#notices", "Pack 11: ", "Pack 5: BMS warning, cell overvoltage")
        assert page.each("#cells .strong", "e.title") == ["Pack 5, cell 7: 3610 mV"]
        assert page.texts("#cells .offline .cell") == [""] * 16
        page.click("#charge a")
        page.shows("#detail", "Pack 5", "3610", "MOSFET 24.0 °C")
        page.shows("#events", "Charge stopped by OV", "online")
        page.click("#filter label:last-child")
        assert "online" not in page.texts("#events")[0]

        light = page.style("body", "backgroundColor")
        for width in (1280, 768, 360):
            emulate(page.browser, width, 800, "dark")
            wait_for(page.fits)
        assert page.style("body", "backgroundColor") != light
        assert page.each("#discharge", "e.getBoundingClientRect().bottom < innerHeight") == [True]
        assert page.complaints() == []
        fetched = page.browser.execute_script(
            "return performance.getEntriesByType('resource').map((e) => e.name)"
        )
        assert fetched and all(url.startswith(web.url) for url in fetched)


def test_old_data_is_unmistakable_and_text_stays_text(page, monkeypatch):
    bench = Bench(2)
    bench.controller.ready = False
    bench.packs.clear()
    with Served(bench) as web:
        bus = BusHealth(HOSTILE, HOSTILE, "pace", "closed", 0, {}, 0)
        web.publish(buses=(bus,), notices=(Notice("port", HOSTILE),))
        page.browser.get(web.url)
        page.shows("#banner", "Waiting for the first reading")
        for selector in ("#notices", "#links", "#events"):
            page.shows(selector, "<img src=x onerror=")
        page.shows("#links", "closed")

        bench.set(0, model=HOSTILE, serial=HOSTILE)
        web.publish()  # in the middle of the first round
        wait_for(lambda: page.texts("#notices") == [])
        assert page.texts("#status") == ["Waiting"]

        bench.controller.ready = True
        web.publish()
        page.shows("#status", "Live")
        page.click("#packs tbody button")
        page.shows("#detail", "Model <img src=x")
        assert (page.each("main img", "1"), page.complaints()) == ([], [])

        monkeypatch.setattr(serving, "STALLED_AFTER_S", 0)
        page.shows("#notices", "has stopped updating")
        page.shows("#banner", "No fresh readings")
        monkeypatch.setattr(serving, "STALLED_AFTER_S", 600)
        bench.packs.clear()
        web.publish(15)
        page.shows("#discharge", "Stopped", "no data")
        wait_for(lambda: page.texts("#status, .cell") == ["Stale"])

    page.shows("#banner", "The gateway is not answering")
    assert page.style("main", "filter") == "grayscale(1)"
    with Served(Bench(), port=web.port) as restarted:
        restarted.publish()
        wait_for(lambda: page.texts("#status, #banner") == ["Live"])


def test_trouble_is_told_in_the_words_of_the_status_command(page):
    with Served(Bench(2)) as web:
        notices = tuple(Notice("trouble", "its alarms cannot be read", name) for name in ("10", "9"))
        web.publish(buses=(BUS._replace(errors=FAILURES),), notices=notices)
        page.browser.get(web.url)
        page.shows("#links", FAILURES_IN_WORDS)
        page.shows("#notices", "Packs 9, 10: each one's alarms cannot be read")
        emulate(page.browser, 360, 800)
        wait_for(page.fits)


def test_after_a_blackout_in_a_frame_behind_a_proxy(page, tmp_path, monkeypatch):
    with Flight(tmp_path) as flight:
        flight.set(1, cell_voltages_mv=cells(3610))
        flight.run(3)
    pi = Pi(tmp_path, time() - 4 * 86400).boot()
    pi.run(2 * 86400, step_s=1800, power_kw=-0.5)
    pi.stop()
    pi.boot(after_s=2 * 86400, uptime_s=monotonic()).run(5, fresh=False, limits=None)
    pi.stop()
    times, state_document = {}, output.state_document

    def with_times(*given):
        state = state_document(*given)
        return state | {"stack": state["stack"] | times}

    monkeypatch.setattr(output, "state_document", with_times)
    served = Served(Bench(), only_from=[PROXY_ADDRESS], plots=pi.plots, recordings=Recordings(tmp_path))
    with served as web, ingress(web.port) as url:
        downloads = {"behavior": "allow", "downloadPath": str(tmp_path)}
        page.browser.execute_cdp_cmd("Browser.setDownloadBehavior", downloads)
        page.browser.get(url)
        page.browser.switch_to.frame(0)
        page.shows("#banner", "Waiting for the first reading")
        page.shows("#span", "30 days")
        page.click("#span label:last-child")
        page.shows("#plots .wide figcaption", "Energy a day", "In 0.0", "Out 23.8")

        page.shows("#events", "Charge stopped by OV", "Download recording")
        page.click("#events a")
        # Chromium reserves the name with an empty file, and then moves the finished download over it.
        (saved,) = wait_for(
            lambda: [f for f in tmp_path.glob("packgate-event-*.json.gz") if f.stat().st_size]
        )
        assert json.loads(gzip.decompress(saved.read_bytes())) == flight.export()

        for key, seconds, words in (
            ("empty", 7500, "Empty in 2 h 5 min"),
            ("full", 3580, "Full in 1 h 0 min"),
        ):
            times = {"time_to_empty_s": None, "time_to_full_s": None, f"time_to_{key}_s": seconds}
            web.publish()
            page.shows("#battery", words)
        assert "Empty in" not in page.texts("#battery")[0]
        emulate(page.browser, 360, 800)
        wait_for(page.fits)
        assert page.complaints() == []
        addresses = page.each("[href], [src]", "e.href || e.src")
        assert addresses and all(each.startswith(url + INGRESS_PATH[1:]) for each in addresses)
        page.browser.get("about:blank")
