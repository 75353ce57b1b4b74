"""The real bus code against the simulated line, in virtual time."""

import asyncio
import math
import selectors
from collections import defaultdict
from contextlib import asynccontextmanager
from itertools import pairwise

from gateway.bus.reader import BusReader
from gateway.bus.settings import BusSettings
from gateway.packs import driver_class
from gateway.packs.driver import Wiring
from gateway.port import Port
from gateway.sim.healthy import healthy
from gateway.sim.wire import line as simulated
from gateway.sim.wire.wirings import WIRINGS


class VirtualLoop(asyncio.SelectorEventLoop):
    """Jumps to the next timer instead of waiting for it."""

    def __init__(self):
        self.now_s = 1000.0
        selector = selectors.SelectSelector()
        selector.select = self._jump
        super().__init__(selector)

    def _jump(self, timeout_s):
        self.now_s += timeout_s + 1e-7
        return []

    def time(self):
        return self.now_s


class VirtualPort:
    """Stands in for whichever port is opened. `sent` holds the time and bytes of each request."""

    def __init__(self, monkeypatch, device, baud=19200, turnaround_s=0.02, faults=simulated.NO_FAULTS):
        self.device, self.baud = device, baud
        self.wire = simulated.Line(device, baud, turnaround_s, faults)
        self.loop = VirtualLoop()
        self.sent = []
        self._readable = self._timer = None
        self._unread, self._is_open = b"", False
        for name in ("read", "write", "watch"):
            monkeypatch.setattr(Port, name, getattr(self, f"_{name}"))
        monkeypatch.setattr(Port, "opened_off_loop", lambda port, baud: self._opened(port, baud))

    @asynccontextmanager
    async def _opened(self, port, baud):
        self.wire.gateway_baud = self.baud if port.is_bridge else baud
        self._pump()
        self._is_open, self.hung = True, False
        try:
            yield
        finally:
            self._is_open, self._readable = False, None

    @classmethod
    def wired(cls, monkeypatch, name, addresses=None, faults=simulated.NO_FAULTS, **values):
        wiring = WIRINGS[name]
        cells = 15 if wiring.protocol == "pylontech" and name != "pylontech-clone" else 16
        packs = {
            address: healthy(address, cells=cells, **values) for address in addresses or wiring.addresses
        }
        socket = wiring.sockets[0]
        port = cls(monkeypatch, socket.device(packs), socket.baud, socket.turnaround_s, faults)
        port.packs, port.protocol = packs, wiring.protocol
        return port

    def _advance(self):
        if self._timer:
            self._timer.cancel()
        self._unread += self.wire.advance(self.loop.time())
        if not self._is_open:
            self._unread = b""
        if self.wire.due_s < math.inf:
            self._timer = self.loop.call_at(self.wire.due_s, self._pump)

    def _pump(self):
        self._advance()
        if self._unread and self._readable:
            self._readable()

    def _read(self, _wait_s=0.0):
        self._advance()
        data, self._unread = self._unread, b""
        return data

    def _write(self, data):
        self.sent.append((self.loop.time(), data))
        if not self.hung:  # until it is opened again
            self.wire.send(data, self.loop.time())
        self._advance()

    def _watch(self, readable):
        self._readable = readable
        self.loop.call_soon(self._pump)

    def run(self, coroutine):
        return self.loop.run_until_complete(coroutine)


class Reading:
    """A BusReader at work on a VirtualPort. `heard[address]` holds the time and reading of each reply."""

    def __init__(self, port, protocol=None, baud=None, controller=None, path="/dev/virtual", **settings):
        self.controller = controller
        self.port, self.heard, self.first_round_s = port, defaultdict(list), None
        bus = BusSettings(port=path, **settings)
        driver = driver_class(protocol or port.protocol)(Wiring(baud or port.baud, bus.mode))
        self.reader = BusReader(bus, "bus", driver, self._take, self._round_ended)
        self._started_s = port.loop.time()
        self._task = port.loop.create_task(self.reader.run())

    def _take(self, exchange):
        for _, reading in exchange.readings:
            self.heard[reading.address].append((exchange.at_s, reading))
        if self.controller:
            for pack_id, reading in exchange.readings:
                self.controller.take(pack_id, reading, exchange.source, exchange.at_s)
        return False

    def _round_ended(self):
        if self.reader.had_valid_round:
            self.first_round_s = self.first_round_s or self.port.loop.time() - self._started_s

    def run(self, seconds):
        """Forgets what was heard, and goes on for this long."""
        self.heard.clear()
        self._since_s = self.port.loop.time()
        self.port.run(asyncio.sleep(seconds))
        assert not self._task.done(), self._task.exception()
        return self

    def longest_wait_s(self, address, field="current_a"):
        times_s = [at_s for at_s, reading in self.heard[address] if getattr(reading, field) is not None]
        ends_s = [self._since_s, *times_s, self.port.loop.time()]
        return max(later - earlier for earlier, later in pairwise(ends_s))

    @property
    def notices(self):
        return " ".join(notice.text for notice in self.reader.notices)

    def stop(self):
        self._task.cancel()
        self.port.run(asyncio.wait([self._task]))
