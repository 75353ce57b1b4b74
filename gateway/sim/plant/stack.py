"""Packs in parallel behind an inverter: who carries what."""

from collections import deque
from collections.abc import Sequence
from math import inf
from random import Random
from typing import NamedTuple

from gateway.control.profile import Profile
from gateway.sim.plant.build import Build
from gateway.sim.plant.inverter import Kind, Order
from gateway.sim.plant.pack import WAKING_V, SimPack
from gateway.sim.plant.site import Site

NOMINAL_CELL_V = 3.2
INVERTER_C, GRID_CHARGE_C = 0.8, 0.2  # the most that it can move, and what it buys when asked
OPEN_CIRCUIT_CELL_V = 3.75  # where a charger ends up that heeds no voltage limit and finds no load
STOPS_AT_SOC_PCT, LEAST_DISCHARGE_C = 10, 0.1  # of an inverter that goes by SOC


class Branch(NamedTuple):
    volts: float
    ohms: float
    lowest_a: float
    highest_a: float


def _currents_a(branches: Sequence[Branch], bus_v: float) -> list[float]:
    return [max(low, min(high, (bus_v - volts) / ohms)) for volts, ohms, low, high in branches]


def _bus_v(branches: Sequence[Branch], total_a: float, highest_v: float) -> float:
    """Open switches are diodes, so the total current is a line with corners. Find its piece."""
    live = [branch for branch in branches if branch.lowest_a or branch.highest_a]
    corners_v = [b.volts + a * b.ohms for b in live for a in (b.lowest_a, b.highest_a) if abs(a) < inf]
    from_v, from_a = 0.0, sum(_currents_a(live, 0.0))
    for to_v in (*sorted(corners_v), highest_v):
        to_a = sum(_currents_a(live, to_v))
        if from_a <= total_a <= to_a and from_a < to_a:
            return from_v + (to_v - from_v) * (total_a - from_a) / (to_a - from_a)
        from_v, from_a = to_v, to_a
    return highest_v if total_a > 0 else 0.0


class Plant:
    """Everything but the gateway. `tell` it limits, `advance` it, and read its `packs`."""

    def __init__(
        self,
        profile: Profile,
        addresses: Sequence[int],
        kind: Kind,
        site: Site,
        *,
        soc_pct: float,
        start_s: float,
        seed: int,
        build: Build | None = None,
    ) -> None:
        random = Random(seed)
        self.kind, self.site, self.now_s = kind, site, start_s
        self.packs = [SimPack(address, profile, soc_pct, random, build or Build()) for address in addresses]
        self.capacity_ah = sum(pack.capacity_ah for pack in self.packs)
        self.bus_v = sum(self.packs[0].cells_mv) / 1000
        self.current_a = self.inverter_a = 0.0  # into the packs, and out of the inverter
        #: What the sun left for the battery in the last step, or the house wanted from it.
        self.offered_a = 0.0
        #: A load wired straight to the battery, which no limit reaches.
        self.drain_a = 0.0
        #: What the inverter sent to the grid because the voltage limit was below the battery.
        self.dumped_ah = 0.0
        #: The most that the inverter could have charged with in the last step, at the profile's voltage.
        self.most_a = inf
        #: Until then the charger goes on making what a load that has stopped was taking.
        self.lagging_until_s = -inf
        self._lagging_a = 0.0
        self._charge_v = profile.voltage.charge_v
        self.order: Order | None = None
        self._orders: deque[tuple[float, Order]] = deque()
        self._cells = profile.cells
        self._spells = site.spells(start_s, Random(random.random()))
        self.spell = next(self._spells)
        for pack in self.packs:
            pack.cells.temperature_c = site.room_at(start_s - 3 * 3600)  # cells lag behind the room
            pack.carry(0.0, 0.0, site.room_at(start_s), 1e-3)

    def tell(self, order: Order, at_s: float) -> None:
        if order != (self._orders[-1][1] if self._orders else self.order):
            self._orders.append((at_s + self.kind.delay_s, order))

    @property
    def next_order_s(self) -> float:
        return self._orders[0][0] if self._orders else inf

    @property
    def is_buying(self) -> bool:
        return self.site.grid and self.order is not None and self.order.buy

    @property
    def surplus_a(self) -> float:
        """What the sun leaves for the battery, or the house wants from it."""
        power_c = self.site.sun_at(self.now_s) * self.spell.sunshine - self.spell.load_c
        power_w = power_c * NOMINAL_CELL_V * self._cells * self.capacity_ah - self.spell.appliance_w
        most_a = INVERTER_C * self.capacity_ah
        return max(-most_a, min(most_a, self.kind.charger_a, power_w / max(self.bus_v, 2.5 * self._cells)))

    def advance(self, until_s: float) -> None:
        """One step, which ends early if an order takes effect or the weather changes."""
        while self.next_order_s <= self.now_s + 1e-6:
            self.order = self._orders.popleft()[1]
        if self.spell.until_s <= self.now_s + 1e-6:
            if self.spell.appliance_w:
                self.lagging_until_s = self.now_s + self.kind.lag_s
                self._lagging_a = self.inverter_a + self.spell.appliance_w / max(self.bus_v, WAKING_V)
            self.spell = next(self._spells)
        lag_ends_s = self.lagging_until_s if self.lagging_until_s > self.now_s + 1e-6 else inf
        until_s = min(until_s, self.next_order_s, self.spell.until_s, lag_ends_s)
        duration_s, packs = until_s - self.now_s, self.packs
        branches = []
        for pack in packs:
            if self.current_a != pack.current_a:  # then a neighbour conducts
                pack.compare(self.bus_v)
            volts, ohms = pack.cells.equivalent(pack.current_a, duration_s)
            branches.append(Branch(volts, ohms + pack.ohms_to_bus, *pack.bounds_a))
        heaters_a = [pack.heater_a * pack.wants_heat for pack in packs]
        total_a, charger_v = self._inverter_a(branches, sum(heaters_a), duration_s)
        heating = max(0.0, min(1.0, total_a / sum(heaters_a))) if any(heaters_a) else 0.0
        open_v = OPEN_CIRCUIT_CELL_V * self._cells
        self.bus_v = _bus_v(branches, total_a - heating * sum(heaters_a) - self.drain_a, open_v)
        currents_a, room_c = _currents_a(branches, self.bus_v), self.site.room_at(until_s)
        is_held = any(branch.highest_a for branch in branches)
        for pack, current_a, heater_a in zip(packs, currents_a, heaters_a, strict=True):
            pack.carry(current_a, heating * heater_a * self.bus_v, room_c, duration_s)
            if charger_v:
                pack.offer(self.bus_v if is_held else charger_v)
        self.current_a, self.inverter_a, self.now_s = sum(currents_a), total_a, until_s

    def _inverter_a(
        self, branches: Sequence[Branch], heaters_a: float, duration_s: float
    ) -> tuple[float, float]:
        """Its current, and the voltage that it would drive open terminals to (0 if it is not charging)."""
        order, kind = self.order, self.kind
        if order is None:
            return 0.0, 0.0
        wanted_a = self.offered_a = self.surplus_a
        if self.is_buying:
            wanted_a = max(wanted_a, GRID_CHARGE_C * self.capacity_ah)
        wanted_a = self._within_currents(wanted_a, order)
        top_v = order.charge_v + kind.offset_v if kind.obeys_charge_v else OPEN_CIRCUIT_CELL_V * self._cells
        others_a = self.drain_a + heaters_a
        if wanted_a < 0:
            floor_v = order.discharge_v + kind.offset_v
            wanted_a = max(wanted_a, min(0.0, self._holding_a(branches, floor_v, self.drain_a)))
        elif kind.obeys_charge_v:
            self.most_a = self._holding_a(branches, self._charge_v + kind.offset_v, others_a)
        holding_a = self._holding_a(branches, top_v, others_a)
        total_a = min(wanted_a, max(holding_a, -INVERTER_C * self.capacity_ah if kind.dumps else 0.0))
        self.dumped_ah += max(0.0, min(wanted_a, 0.0) - total_a) * duration_s / 3600
        return total_a, top_v if wanted_a > 0 else 0.0

    def _within_currents(self, wanted_a: float, order: Order) -> float:
        kind, charge_a, discharge_a = self.kind, order.charge_a, order.discharge_a
        if kind.goes_by_soc:
            charge_a *= order.soc_pct < 100
            discharge_a = max(discharge_a, LEAST_DISCHARGE_C * self.capacity_ah)
            discharge_a *= order.soc_pct > STOPS_AT_SOC_PCT
        if self.now_s < self.lagging_until_s - 1e-6:
            charge_a = max(charge_a, self._lagging_a)
        return max(-discharge_a, min(wanted_a, max(charge_a, kind.leak_a) if kind.obeys_charge_a else inf))

    def _holding_a(self, branches: Sequence[Branch], volts: float, others_a: float) -> float:
        """The current at which the inverter's end of its cable has this voltage."""
        if ohms := self.kind.cable_ohms:
            bus_v = _bus_v([*branches, Branch(volts, ohms, -inf, inf)], -others_a, 2 * volts)
            return (volts - bus_v) / ohms
        return sum(_currents_a(branches, volts)) + others_a
