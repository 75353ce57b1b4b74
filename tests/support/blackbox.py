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
from gateway.packs.seplos.v2 import IDENTITY, STATUS, TELEMETRY, SeplosV2
from gateway.packs.ydt1363 import Frame
from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.support.bench import policy

START_S = 5000.0


def packgate(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


class Flight:
    """`packs` is what each address reports. Leaving the `with` block stores whatever is still waiting."""

    def __init__(self, folder, count=2, first=0, overheard=False, **settings):
        self.packs = {address: healthy(address) for address in range(first, first + count)}
        self.controller = Controller(policy(**settings))
        self.controller.ready = True
        self.archive = Archive(folder)
        self.now_s = START_S
        self._driver, self._wire = self._connect()
        self._source = Source("bus1", overheard, 1.0, 0.1)
        self._shown = Snapshot(self.now_s)
        setup = setup_document(self.controller.policy, [bus_document("bus1", None, None, self._driver)])
        self.box = BlackboxOutput(BlackboxSettings(), folder, setup)

    def _connect(self):
        return SeplosV2(Wiring(19200, cells=16)), SeplosV2Bus(self.packs)

    def _requests(self, address):
        if self.now_s == START_S:
            return [Frame(0x20, address, IDENTITY).encode()]
        return [Frame(0x20, address, command, bytes([address])).encode() for command in (TELEMETRY, STATUS)]

    def __enter__(self):
        self.box.start()
        self._read_all()
        return self

    def __exit__(self, *_):
        self.box.stop(timeout_s=60)

    def set(self, address, **values):
        self.packs[address] = healthy(address, **values)

    def _read_all(self):
        for request in [request for address in self.packs for request in self._requests(address)]:
            reply = b"".join(self._wire.hear(request))
            readings = tuple((str(each.address), each) for each in self._driver.decode(request, reply))
            for pack_id, reading in readings:
                self.controller.take(pack_id, reading, self._source, self.now_s)
            self.box.record(Exchange(self.now_s, self._source, self._driver.name, request, reply, readings))

    def run(self, seconds=1, events=()):
        """Reads every pack once a second. `events` are published beside those that really happen."""
        for _ in range(seconds):
            self.now_s += 1
            self._read_all()
            snapshot = self.controller.step(self.now_s)
            self.publish(snapshot, [*changes(self._shown, snapshot), *events])
            self._shown = snapshot

    def publish(self, snapshot, events):
        while not self.box._writer.has_room:  # virtual time outruns any disk
            time.sleep(0.001)
        self.box.publish(snapshot, events)

    def export(self, event_id=None):
        return json.loads("".join(self.archive.export(event_id)))
