"""A stand-in for Home Assistant's Supervisor, all on loopback: it starts the app, and offers it a broker.

The app is a process from this source, or whatever PACKGATE_APP_COMMAND starts: scripts/prove_app.sh names
the image there.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import yaml

from gateway.sim import broker
from gateway.sim.broker import LOOPBACK
from tests.support.patience import AT_EXIT

MANIFEST = yaml.safe_load((Path(__file__).parents[2] / "config.yaml").read_text())
WATCHDOG_PATH = MANIFEST["watchdog"].rpartition("]")[2]
IMAGE = os.environ.get("PACKGATE_APP_COMMAND")
FROM_SOURCE = f"{AT_EXIT}import runpy; runpy.run_module('gateway.app', run_name='__main__')"
INGRESS_CLIENT = "127.0.0.2"
TOKEN, USERNAME, PASSWORD = "the-apps-token", "addons", "the-brokers-secret"


def _innermost(pid):
    """The last in a process's line of descendants."""
    children = subprocess.run(["pgrep", "--parent", str(pid)], capture_output=True).stdout.split()
    return _innermost(int(children[0])) if children else pid


class _Api(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.headers["Authorization"] != f"Bearer {TOKEN}" or self.path != "/services/mqtt":
            status, reply = 403, {"result": "error", "message": "Forbidden"}
        elif self.server.mqtt is None:
            status, reply = 400, {"result": "error", "message": "Service not enabled"}
        else:
            status, reply = 200, {"result": "ok", "data": self.server.mqtt}
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    def log_message(self, *_):
        pass


class Supervisor:
    def __init__(self, rig):
        self._rig, self._port = rig, rig.free_port()
        self.data, self.config = rig.folder / "data", rig.folder / "config"
        self.data.mkdir()
        self.config.mkdir()
        self.api = rig.stack.enter_context(HTTPServer((LOOPBACK, 0), _Api))
        self.api.mqtt = None
        threading.Thread(target=self.api.serve_forever, args=[0.02], daemon=True).start()
        rig.stack.callback(self.api.shutdown)
        self.environment = {
            "SUPERVISOR_TOKEN": TOKEN,
            "PACKGATE_APP_SUPERVISOR": f"http://{LOOPBACK}:{self.api.server_port}",
            "PACKGATE_APP_LISTEN": f"{LOOPBACK}:{self._port}",
            "PACKGATE_APP_INGRESS_CLIENT": INGRESS_CLIENT,
            "PACKGATE_APP_DATA": str(self.data),
            "PACKGATE_APP_CONFIG": str(self.config),
        }

    def fill_in(self, **options):
        assert options.keys() <= MANIFEST["schema"].keys()
        (self.data / "options.json").write_text(json.dumps(MANIFEST["options"] | options))

    def start_app(self):
        command = [IMAGE] if IMAGE else [sys.executable, "-c", FROM_SOURCE]
        log = self._rig.stack.enter_context(self._rig.log_path.open("ab"))
        app = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | self.environment)
        self._rig.stack.callback(self._end, app)
        return app

    def stop_app(self, app):
        """Returns its exit status. The signal goes past buildah, which would make a SIGKILL of it."""
        os.kill(_innermost(app.pid) if IMAGE else app.pid, signal.SIGTERM)
        return app.wait(30)

    def _end(self, app):
        app.terminate() if IMAGE else app.kill()
        app.wait()
        print(self._rig.log)

    def offer_broker(self):
        """Starts a Mosquitto that wants a login of the app. Returns a second port, on which it wants none."""
        if not shutil.which("mosquitto"):
            pytest.skip("mosquitto is not installed")
        logins, settings = self._rig.folder / "logins", self._rig.folder / "mosquitto.conf"
        port, open_port = self._rig.free_port(), self._rig.free_port()
        subprocess.run(["mosquitto_passwd", "-b", "-c", logins, USERNAME, PASSWORD], check=True)
        settings.write_text(
            "user root\nper_listener_settings true\n"  # as root it would turn into one that cannot read here
            f"listener {port} {LOOPBACK}\npassword_file {logins}\n"
            f"listener {open_port} {LOOPBACK}\nallow_anonymous true\n"
        )
        self._rig.stack.enter_context(broker.running(open_port, ("mosquitto", "-c", settings)))
        self.api.mqtt = {"host": LOOPBACK, "port": port, "username": USERNAME, "password": PASSWORD}
        self.api.mqtt |= {"ssl": False, "protocol": "3.1.1", "addon": "core_mosquitto"}
        return open_port

    def get(self, path, client=INGRESS_CLIENT):
        """The status and the text; None for a status if the app does not answer."""
        try:
            with closing(HTTPConnection(LOOPBACK, self._port, 30, (client, 0))) as connection:
                connection.request("GET", path)
                reply = connection.getresponse()
                return reply.status, reply.read().decode()
        except (OSError, HTTPException):
            return None, ""

    def page(self, path="/"):
        return self.get(path)[1]

    @property
    def watchdog_is_content(self):
        return self.get(WATCHDOG_PATH)[0] == 200
