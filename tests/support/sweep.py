"""The worst reaction over every moment and every pack: the real bus and control code, in virtual time.

A change is invisible until a pack is next asked, so it cannot alter the schedule before then. One run
therefore shows the reaction to a change at any moment, and the worst is just after a pack has answered.
"""

import asyncio
from collections import defaultdict
from contextlib import contextmanager
from itertools import pairwise
from random import Random
from typing import NamedTuple

import pytest

from gateway.control.controller import Controller
from gateway.sim.healthy import healthy
from gateway.sim.wire.line import Master
from gateway.sim.wire.wirings import WIRINGS
from tests.support.bench import cells, policy
from tests.support.virtual import Reading, VirtualPort

NEAR_MV, OVER_MV = 3400, 3610
#: Each with the fields of a reading that show it.
SHOWN_BY = {
    "cells": ("cell_voltages_mv", "cell_max_mv"),
    "temperatures": ("cell_temperatures_c", "cell_max_temperature_c"),
    "current": ("current_a",),
    "alarms": ("protections",),
    "limits": ("charge_allowed",),
    "every cell": ("cell_voltages_mv",),
}


def pack(address, count, odd_mv=3300, **values):
    return healthy(address, cell_voltages_mv=cells(odd_mv, count), **values)


class Worst(NamedTuple):
    took_s: float
    address: int
    at_s: float  # the moment of the change


class Sweep(Reading):
    """Wired as the service wires it. `near` is nearest a limit; without one, noise decides which is."""

    def __init__(self, port, near=None, restless_a=0.1, **settings):
        self.cell_count = len(next(iter(port.packs.values())).cell_voltages_mv)
        controller = Controller(policy(f"generic-lfp-{self.cell_count}s", capacity_ah=100))
        super().__init__(port, controller=controller, **settings)
        self.near, self.restless_a = near, restless_a
        self.held = set()  # the packs that are left as they are
        self.first_limits_s = self.snapshot = None
        self.shown = defaultdict(list)  # by quantity and address: when it was sampled, and the exchange
        self.troubles = set()  # every notice that the control has given
        self.stopped = asyncio.Event()
        self._chance, self._hear = Random(1), port.device.hear
        port.device.hear = self._sample
        self._tick()

    def _sample(self, request):
        self._sampled_s = self.port.loop.time()
        return self._hear(request)

    def _tick(self):
        for address in self.port.packs:
            odd_mv = NEAR_MV if address == self.near else self._chance.randint(3300, 3304)
            current_a = round(self._chance.gauss(10, self.restless_a), 1)
            if address not in self.held:  # only now, so that the others get the same noise either way
                self.port.packs[address] = pack(address, self.cell_count, odd_mv, current_a=current_a)
        self._step()
        self.reader.focus = self.controller.nearest_a_limit().get("bus")
        self.port.loop.call_later(1, self._tick)

    def _step(self):
        self.snapshot = self.controller.step(self.port.loop.time())
        self.troubles |= {notice.code for notice in self.snapshot.notices}
        if self.snapshot.limits and not self.snapshot.limits.charge_a.value:
            self.stopped.set()

    def _round_ended(self):
        if self.reader.had_valid_round:
            self.controller.ready, self.first_limits_s = True, self.port.loop.time()

    def _take(self, exchange):
        is_cut = False
        for pack_id, reading in exchange.readings:
            is_cut |= self.controller.take(pack_id, reading, exchange.source, exchange.at_s)
            for quantity, fields in SHOWN_BY.items():
                if any(getattr(reading, field) is not None for field in fields):
                    self.shown[quantity, reading.address].append((self._sampled_s, exchange))
        if is_cut and self.held:
            self._step()
        return is_cut

    def worst(self, quantity="cells", addresses=None, after_s=0.0):
        """The longest from a change until it is known, from `after_s` after the first limits on."""
        since_s, found = self.first_limits_s + after_s, []
        for address in addresses or self.port.packs:
            shown = [each for each in self.shown[quantity, address] if each[0] > since_s]
            moments_s = [since_s, *(sampled_s for sampled_s, _ in shown)]
            known_s = [*(exchange.at_s for _, exchange in shown), self.port.loop.time()]
            found += (
                Worst(end_s - at_s, address, at_s) for at_s, end_s in zip(moments_s, known_s, strict=True)
            )
        return max(found)

    def overdue(self, quantity, allowed_s):
        """The packs whose value has ever been older than `allowed_s(the round that came with it)`."""
        return {
            address
            for address in self.port.packs
            for (_, earlier), (_, later) in pairwise(self.shown[quantity, address])
            if later.at_s - earlier.at_s > allowed_s(earlier.source.round_s)
        }

    @property
    def floor_s(self):
        """One round of the shortest reads that show cells, temperatures and current, and nothing else."""
        socket_s = self.port.wire._turnaround_s + self.reader._driver.gap_s
        reads = {
            min((len(each.request + each.reply), each.request) for _, each in self.shown[quantity, address])
            for quantity in ("cells", "temperatures", "current")
            for address in self.port.packs
        }
        return sum(size * 10 / self.port.baud + socket_s for size, _ in reads)

    def react(self, address, at_s):
        """Puts a cell past its limit just after that moment. Returns the seconds until the charge stops."""
        self.run(at_s + 1e-4 - self.port.loop.time())
        assert self.snapshot.limits is None or self.snapshot.limits.charge_a.value
        self.held, self.port.packs[address] = (
            {address},
            pack(address, self.cell_count, OVER_MV, current_a=10.0),
        )
        self.stopped.clear()
        self.port.run(asyncio.wait_for(self.stopped.wait(), 60))
        return self.port.loop.time() - at_s


def is_polled(name):
    """Whether this wiring has one port, and no master that talks on it."""
    socket, *others = WIRINGS[name].sockets
    address = WIRINGS[name].addresses[0]
    return not others and not isinstance(socket.device({address: healthy(address)}), Master)


@contextmanager
def swept(name, present=None, **options):
    """The largest stack of a wiring, or the packs at these addresses."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        sweep = Sweep(VirtualPort.wired(monkeypatch, name, present), **options)
        try:
            yield sweep
        finally:
            sweep.stop()
