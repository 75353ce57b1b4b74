"""Simulated packs, their frames, the controller and a black box, all in virtual time."""

import json
import time

from click.testing import CliRunner

from gateway.cli import main
from gateway.control.controller import Controller
from gateway.model import Exchange, Snapshot, Source
from gateway.outputs.blackbox.archive import Archive
from gateway.outputs.blackbox.output import BlackboxOutput
from gateway.outputs.blackbox.recording import bus_document, setup_document
from gateway.outputs.blackbox.settings import BlackboxSettings
from gateway.outputs.events import changes
from gateway.packs.driver import Wiring
from gateway.packs.seplos_v2 import IDENTITY, STATUS, TELEMETRY, SeplosV2
from gateway.packs.ydt1363 import Frame
from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos_v2 import SeplosV2Bus
from tests.support.bench import policy


def packgate(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


class Flight:
    """`packs` is what each address reports. Leaving the `with` block stores whatever is still waiting."""

    def __init__(self, folder, count=2, max_size_mb=32, overheard=False, **settings):
        self.packs = {address: healthy(address) for address in range(count)}
        self.controller = Controller(policy(**settings))
        self.controller.ready = True
        self.archive = Archive(folder)
        self.now_s = 5000.0
        self._driver = SeplosV2(Wiring(19200, cells=16))
        self._source = Source("bus1", overheard, 1.0, 0.1)
        self._wire = SeplosV2Bus(self.packs)
        self._shown = Snapshot(self.now_s)
        setup = setup_document(self.controller.policy, [bus_document("bus1", None, None, self._driver)])
        self.box = BlackboxOutput(BlackboxSettings(max_size_mb=max_size_mb), folder, setup)

    def __enter__(self):
        self.box.start()
        for address in self.packs:
            self.ask(address, IDENTITY)
        return self

    def __exit__(self, *_):
        self.box.stop(timeout_s=60)

    def set(self, address, **values):
        self.packs[address] = healthy(address, **values)

    def ask(self, address, command):
        request = Frame(0x20, address, command, b"" if command == IDENTITY else bytes([address])).encode()
        (reply,) = self._wire.hear(request)
        (reading,) = self._driver.decode(request, reply)
        self.controller.take(str(address), reading, self._source, self.now_s)
        readings = ((str(address), reading),)
        self.box.record(Exchange(self.now_s, self._source, "seplos-v2", request, reply, readings))

    def run(self, seconds=1, events=()):
        """Reads every pack once a second. `events` are published beside those that really happen."""
        for _ in range(seconds):
            self.now_s += 1
            for address in self.packs:
                self.ask(address, TELEMETRY)
                self.ask(address, STATUS)
            snapshot = self.controller.step(self.now_s)
            self.publish(snapshot, [*changes(self._shown, snapshot), *events])
            self._shown = snapshot

    def publish(self, snapshot, events):
        while not self.box._writer.has_room:  # virtual time outruns any disk
            time.sleep(0.001)
        self.box.publish(snapshot, events)

    def export(self, event_id=None):
        return json.loads("".join(self.archive.export(event_id)))
