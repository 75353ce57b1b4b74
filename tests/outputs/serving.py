"""The web and Modbus servers in this process, fed from a bench, and a browser for the page."""

import http.client
import os
import shutil
import socket
import threading
import urllib.error
import urllib.request
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from time import monotonic

import pytest

from gateway.model import Snapshot
from gateway.outputs.events import changes
from gateway.outputs.history.plots import Plots
from gateway.outputs.web.output import WebOutput
from gateway.outputs.web.settings import WebSettings
from gateway.sim.broker import LOOPBACK
from tests.support.rig import held_port, wait_for

HOSTILE = '<img src=x onerror="document.title=1">[bold]"\\\n\x1b[2J'
CHROMIUM_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server"
)
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def get(port, path, method="GET"):
    """The status, the text and the headers."""
    request = urllib.request.Request(f"http://{LOOPBACK}:{port}{path}", method=method)
    try:
        response = direct.open(request, timeout=60)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read().decode(), response.headers


def connect(port):
    return socket.create_connection((LOOPBACK, port), timeout=60)


def is_listening(port):
    with suppress(OSError), connect(port):
        return True
    return False


class Served:
    """A running server on a free port."""

    def __init__(self, bench, kind=WebOutput, settings=WebSettings, port=None, only_from=None, **options):
        self.bench, self._held = bench, ExitStack()
        self.port = port or held_port(self._held)
        self.url = f"http://{LOOPBACK}:{self.port}/"
        listen = settings(listen=f"{LOOPBACK}:{self.port}", **({"only_from": only_from} if only_from else {}))
        self.plots = options.setdefault("plots", Plots("boot")) if kind is WebOutput else Plots("unused")
        self.output = kind(listen, bench.controller.policy.profile, **options)
        self._shown = Snapshot(0)

    def __enter__(self):
        self.output.start()
        wait_for(lambda: is_listening(self.port))
        return self

    def __exit__(self, *_):
        with self._held:
            self.output.stop()

    def publish(self, seconds=1, **changed):
        """Runs the bench, and hands over its last snapshot as the service would."""
        snapshot = replace(self.bench.run(seconds), **{"at_s": monotonic()} | changed)
        self.plots.add(snapshot)
        self.output.publish(snapshot, list(changes(self._shown, snapshot)))
        self._shown = snapshot

    def get(self, path, method="GET"):
        return get(self.port, path, method)


INGRESS_PATH, PROXY_ADDRESS = "/api/hassio_ingress/a-token/", "127.0.0.2"
_FRAME = f"""<!doctype html><link rel="icon" href="data:,"><body style="margin: 0">
<iframe src="{INGRESS_PATH}" style="display: block; border: 0; width: 100%; height: 100vh"></iframe>"""


@contextmanager
def ingress(port):
    """The address of a page that frames the gateway's, through a proxy that strips a prefix."""

    class Proxy(BaseHTTPRequestHandler):
        def do_GET(self):
            status, headers, body = 200 if self.path == "/" else 404, [], _FRAME.encode()
            if self.path.startswith(INGRESS_PATH):
                with closing(http.client.HTTPConnection(LOOPBACK, port, 60, (PROXY_ADDRESS, 0))) as gateway:
                    gateway.request("GET", self.path[len(INGRESS_PATH) - 1 :], headers=dict(self.headers))
                    answer = gateway.getresponse()
                    status, headers, body = answer.status, answer.getheaders(), answer.read()
            self.send_response_only(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

    with ThreadingHTTPServer((LOOPBACK, 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://{LOOPBACK}:{proxy.server_port}/"
        finally:
            proxy.shutdown()


@contextmanager
def chromium():
    browser_path = shutil.which("chromium") or shutil.which("chromium-browser")
    driver_path = shutil.which("chromedriver")
    if not (browser_path and driver_path):
        pytest.skip("needs chromium and chromedriver on PATH (Debian: chromium, chromium-driver)")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = browser_path
    for flag in CHROMIUM_FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver_path)) as browser:
        yield browser


def emulate(browser, width, height, scheme="light"):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    media = {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", media)
