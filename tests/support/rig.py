"""The real daemon as a process, with simulated packs, an inverter and a real broker around it."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import paho.mqtt.client as paho

from gateway.sim import broker
from gateway.sim.can_port import CanPort
from gateway.sim.port import PackPort

PACKGATE = (sys.executable, "-m", "gateway")


def wait_for(condition, timeout_s=60):
    """The first true value of `condition()`. The timeout only ends a hang: nothing here measures speed."""
    give_up_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < give_up_s, "the condition never came true"
        time.sleep(0.03)
    return value


def held_port(stack):
    """It refuses connections until a server listens there. Nobody else draws it until `stack` closes."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
    holder.bind((broker.LOOPBACK, 0))
    return holder.getsockname()[1]


def catch_up(port):
    """Waits until a simulated port's thread has dealt with all that was sent to it so far."""
    read, found_nothing = port._read, []
    port._read = lambda wait_s: read(wait_s) or found_nothing.append(True)
    wait_for(lambda: found_nothing)
    del port._read


def toml(settings):
    """A configuration from a dictionary; a list of dictionaries becomes [[tables]]."""

    def pairs(table):
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items() if value is not None)

    text = pairs({key: value for key, value in settings.items() if not isinstance(value, dict | list)})
    for key, value in settings.items():
        if isinstance(value, dict):
            text += f"[{key}]\n{pairs(value)}"
        elif isinstance(value, list):
            text += "".join(f"[[{key}]]\n{pairs(table)}" for table in value)
    return text


class Subscriber:
    """Keeps every message that passes through a broker."""

    def __init__(self, port):
        self.messages = []
        self.latest = {}
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        subscribed = []
        self.client.on_connect = lambda client, *_: client.subscribe("#")
        self.client.on_subscribe = lambda *_: subscribed.append(True)
        self.client.on_message = self._keep
        self.client.connect(broker.LOOPBACK, port)
        self.client.loop_start()
        wait_for(lambda: subscribed)

    def _keep(self, _client, _data, message):
        self.messages.append(message)
        self.latest[message.topic] = message.payload.decode(errors="replace")

    def json(self, topic):
        return json.loads(self.latest.get(topic) or "{}")

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


class Rig:
    """Whatever it starts is stopped when `stack` closes."""

    def __init__(self, folder, stack):
        self.folder = folder
        self.stack = stack
        self._last = stack.enter_context(ExitStack())  # outlasts every process that could reopen it
        self.can = stack.enter_context(CanPort())
        self.log_path = folder / "packgate.log"
        self.config_path = folder / "packgate.toml"

    def packs(self, device, **options):
        """The path of a pty on which `device` answers."""
        return self._last.enter_context(PackPort(device, **options)).path

    def keep_name(self, pty):
        """Once it is unplugged, its path would otherwise go to the next pty, perhaps another test's."""
        self._last.callback(os.close, os.open(pty.path, os.O_RDWR | os.O_NOCTTY))

    def free_port(self):
        return held_port(self._last)

    def broker(self, port=None):
        """Starts Mosquitto, or amqtt where there is none. Returns the port."""
        port = port or self.free_port()
        mosquitto = shutil.which("mosquitto")
        command = (mosquitto, "-p", str(port)) if mosquitto else ()
        self.broker_process = self.stack.enter_context(broker.running(port, command))
        return port

    def subscribe(self, port):
        subscriber = Subscriber(port)
        self.stack.callback(subscriber.close)
        return subscriber

    def configure(self, **sections):
        """Writes the configuration. A section given as None is left out."""
        defaults = {
            "state_dir": str(self.folder / "state"),
            "stack": {"profile": "seplos-polo"},
            "charging": {"mode": "table"},
            "inverter": {"interface": "slcan", "channel": self.can.path},
        }
        self.config_path.write_text(toml(defaults | sections))
        return self.config_path

    def run(self, *arguments, command=PACKGATE, env=None, **sections):
        """Starts `packgate run`; without sections, on the configuration written last."""
        if sections:
            self.configure(**sections)
        log = self.stack.enter_context(self.log_path.open("ab"))
        line = [*command, "run", "--config", self.config_path, *arguments]
        process = subprocess.Popen(
            line, stdout=log, stderr=log, cwd=self.folder, env=os.environ | (env or {})
        )
        self.stack.callback(self._end, process)
        return process

    def _end(self, process):
        process.kill()
        process.wait()
        print(self.log)  # pytest shows it when the test has failed

    @property
    def log(self):
        return self.log_path.read_text()

    def told(self, **expected):
        """Waits until frame 0x351 holds these values, and returns it."""

        def matching():
            told = self.can.told
            return told if told and told == told._replace(**expected) else None

        try:
            return wait_for(matching)
        except AssertionError:
            raise AssertionError(f"expected {expected}, but the inverter is told {self.can.told}") from None
