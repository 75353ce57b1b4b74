"""The plant and a gateway in closed loop, in virtual time.

Steps are long where nothing happens and one second where something does. A long step hides nothing
from the plant: readings keep their age and the inverter its delay, and the gateway merely looks less often.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any, Protocol

from gateway.control.controller import Controller
from gateway.control.profile import built_in
from gateway.control.settings import ChargingSettings, Policy, StackSettings
from gateway.model import Reading, Snapshot, Source
from gateway.sim.plant.faults import Fault
from gateway.sim.plant.inverter import KINDS, Order
from gateway.sim.plant.pack import BMS_DRAW_A
from gateway.sim.plant.site import DAY_S, HOUR_S, Site
from gateway.sim.plant.stack import Plant

FINE_S = 1.0
MEASURES_EVERY_S, TURN_S = 1.0, 0.15  # a BMS's own refresh, and one pack's turn on the bus
CELL_MOVES_MV, SOC_MOVES_PCT = 4.0, 2.0  # in one step, at most
GROWTH = 4  # from one step to the next
TURNING_S = 30.0  # at most, while the sun and the load are about equal
JOLT_C = 0.02  # a change of current, or of a limit that bites, after which steps start small again
WATCH_AFTER_FAULT_S = 30.0


class Gateway(Protocol):
    ready: bool

    def take(self, pack_id: str, reading: Reading, source: Source, now_s: float) -> bool: ...

    def step(self, now_s: float) -> Snapshot: ...


@dataclass(frozen=True)
class Scenario:
    profile: str = "seplos-polo"
    packs: int = 3
    inverter: str = "obedient"  # one of inverter.KINDS
    site: Site = field(default_factory=Site)
    faults: tuple[Fault, ...] = ()
    soc_pct: float = 30.0
    start_h: float = 6.0
    seed: int = 1
    stack: Mapping[str, Any] = field(default_factory=dict)  # the [stack] settings
    charging: Mapping[str, Any] = field(default_factory=dict)  # the [charging] settings

    def policy(self) -> Policy:
        stack = StackSettings(profile=self.profile, **self.stack)
        return Policy(built_in(self.profile), stack, ChargingSettings(**self.charging))


class ClosedLoop:
    """`gateway` may be replaced between snapshots, which is a restart."""

    def __init__(
        self, scenario: Scenario, gateway: Gateway | None = None, longest_step_s: float = 60.0
    ) -> None:
        self.policy = scenario.policy()
        self.gateway: Gateway = gateway or Controller(self.policy)
        self.plant = Plant(
            self.policy.profile,
            range(scenario.packs),
            KINDS[scenario.inverter],
            scenario.site,
            soc_pct=scenario.soc_pct,
            start_s=scenario.start_h * HOUR_S,
            seed=scenario.seed,
        )
        #: Called after every step of the plant with its length. Returning True asks for a short one next.
        self.observer: Callable[[float], bool] = lambda duration_s: False
        self.source = Source("sim", round_s=TURN_S * scenario.packs, turn_s=TURN_S)
        self._start_s = self.plant.now_s
        self._faults = sorted(scenario.faults, key=lambda fault: -fault.after_s)
        self._longest_step_s = longest_step_s
        self._step_s = inf
        self._fine_until_s = self._start_s + 5
        self.readings: list[Reading | None] = []
        self._apply_faults()

    def run(self, days: float) -> Iterator[Snapshot]:
        """Every snapshot of the gateway. It can be called again to go on."""
        plant = self.plant
        end_s = plant.now_s + days * DAY_S
        while plant.now_s < end_s:
            snapshot = self._look()
            yield snapshot
            self._apply_faults()
            if snapshot.limits:
                self._tell(Order.of(snapshot.limits), snapshot.at_s)
            self._step_s = self._next_step_s()
            fault_s = self._start_s + self._faults[-1].after_s if self._faults else inf
            weather_s = plant.spell.until_s if plant.spell.until_s > plant.now_s + 1e-6 else inf
            self._advance(min(plant.now_s + self._step_s, fault_s, weather_s))

    def _look(self) -> Snapshot:
        """Readings arrive as old as they can be, and half of them a second older when steps are short."""
        earlier, readings = self.readings, [pack.reading() for pack in self.plant.packs]
        self.readings, half = readings, len(readings) // 2
        if self._step_s <= FINE_S:
            readings = earlier[:half] + readings[half:]
        now_s = self.plant.now_s + MEASURES_EVERY_S + self.source.round_s
        for reading in filter(None, readings):
            self.gateway.take(str(reading.address), reading, self.source, now_s)
            self.gateway.ready = True
        return self.gateway.step(now_s)

    def _apply_faults(self) -> None:
        while self._faults and self._start_s + self._faults[-1].after_s <= self.plant.now_s + 1e-6:
            self._faults.pop().apply(self.plant)
            self._fine_until_s = self.plant.now_s + WATCH_AFTER_FAULT_S

    def _tell(self, order: Order, at_s: float) -> None:
        plant, before = self.plant, self.plant.order
        plant.tell(order, at_s)
        if before is None:
            return
        surplus_a = plant.surplus_a
        was_a, will_a = (max(-each.discharge_a, min(each.charge_a, surplus_a)) for each in (before, order))
        voltage_bites = order.charge_v != before.charge_v and min(order.charge_v, before.charge_v) < (
            plant.bus_v + 0.05 - plant.kind.offset_v
        )
        starts = will_a > 2 * was_a + 0.5 > 0
        if (
            starts
            or abs(will_a - was_a) > JOLT_C * plant.capacity_ah
            or (voltage_bites and plant.kind.obeys_charge_v)
        ):
            self._fine_until_s = max(self._fine_until_s, at_s + plant.kind.delay_s)

    def _next_step_s(self) -> float:
        plant = self.plant
        if plant.now_s <= self._fine_until_s or plant.spell.until_s <= plant.now_s + 1e-6:
            return FINE_S
        step_s = min(self._longest_step_s, GROWTH * self._step_s)
        if plant.site.sun_at(plant.now_s) and abs(plant.offered_a) < JOLT_C * plant.capacity_ah:
            step_s = min(step_s, TURNING_S)
        for pack in plant.packs:
            if (current_a := abs(pack.current_a)) > BMS_DRAW_A:
                steepness = max(1e-9, pack.cells.steepness_mv_per_ah(pack.current_a))
                moves_ah = min(CELL_MOVES_MV / steepness, pack.capacity_ah * SOC_MOVES_PCT / 100)
                step_s = min(step_s, HOUR_S * moves_ah / current_a)
        return max(FINE_S, step_s)

    def _advance(self, until_s: float) -> None:
        plant = self.plant
        while plant.now_s < until_s - 1e-6:
            from_s, from_a = plant.now_s, plant.current_a
            switches = [pack.bounds_a for pack in plant.packs]
            plant.advance(until_s)
            jolted = abs(plant.current_a - from_a) > JOLT_C * plant.capacity_ah
            jolted |= switches != [pack.bounds_a for pack in plant.packs]
            pending = any(pack.protections.pending_s and pack.awake for pack in plant.packs)
            if self.observer(plant.now_s - from_s) or jolted or pending:
                self._fine_until_s = max(self._fine_until_s, plant.now_s + FINE_S)
                until_s = min(until_s, max(plant.now_s, from_s + FINE_S))
