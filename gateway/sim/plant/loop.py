"""The plant and a gateway in closed loop, in virtual time.

Steps are long where nothing happens and one second where something does. A long step hides nothing
from the plant: readings keep their age and the inverter its delay, and the gateway merely looks less often.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple, Protocol

from gateway.control.controller import Controller
from gateway.control.profile import built_in
from gateway.control.settings import ChargingSettings, Policy, StackSettings
from gateway.model import Reading, Snapshot, Source
from gateway.sim.plant.build import Build
from gateway.sim.plant.faults import Fault
from gateway.sim.plant.inverter import KINDS, Kind, Order
from gateway.sim.plant.pack import BMS_DRAW_A
from gateway.sim.plant.site import DAY_S, HOUR_S, Site
from gateway.sim.plant.stack import Plant

FINE_S = 1.0
TURN_S = 0.15  # one pack's, on a quick bus
CELL_MOVES_MV, SOC_MOVES_PCT = 4.0, 2.0  # in one step, at most
GROWTH = 4  # from one step to the next
TURNING_S = 30.0  # at most, while the sun is about to start a charge that is forbidden
JOLT_C = 0.02  # a change of current, or of a limit that bites, after which steps start small again
WATCH_AFTER_FAULT_S = 30.0
LIMITED_S, RIPPLING_S = 60.0, 15.0  # a step at most, while a current limit bites
RIPPLE_MATTERS_FROM = 0.02
RESTART_S = 8.0  # for which the inverter keeps the parting limits


class Gateway(Protocol):
    ready: bool

    def take(self, pack_id: str, reading: Reading, source: Source, now_s: float) -> bool: ...

    def step(self, now_s: float) -> Snapshot: ...


class Command(NamedTuple):
    """A remote control, or "restart". Only packgate itself takes them."""

    name: str
    payload: str = ""
    after_s: float = 0.0


@dataclass(frozen=True)
class Scenario:
    profile: str = "seplos-polo"
    packs: int = 3
    inverter: str | Kind = "obedient"  # one of inverter.KINDS, or a kind of your own
    site: Site = field(default_factory=Site)
    faults: tuple[Fault, ...] = ()
    soc_pct: float = 30.0
    start_h: float = 6.0
    seed: int = 1
    stack: Mapping[str, Any] = field(default_factory=dict)  # the [stack] settings
    charging: Mapping[str, Any] = field(default_factory=dict)  # the [charging] settings
    build: Build = field(default_factory=Build)
    commands: tuple[Command, ...] = ()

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
            KINDS[scenario.inverter] if isinstance(scenario.inverter, str) else scenario.inverter,
            scenario.site,
            soc_pct=scenario.soc_pct,
            start_s=scenario.start_h * HOUR_S,
            seed=scenario.seed,
            build=scenario.build,
        )
        #: Called after every step of the plant with its length. Returning True asks for a short one next.
        self.observer: Callable[[float], bool] = lambda duration_s: False
        self.build = scenario.build
        round_s = scenario.build.round_s or TURN_S * scenario.packs
        self.source = Source("sim", round_s=round_s, turn_s=round_s / scenario.packs)
        self._start_s = self.plant.now_s
        events: list[Fault | Command] = [*scenario.faults, *scenario.commands]
        self._events = sorted(events, key=lambda event: event.after_s)[::-1]
        self._looked_s = self._away_until_s = -inf
        self._longest_step_s = longest_step_s
        self._step_s = inf
        self._fine_until_s = self._start_s + 5
        #: What each pack measures now, whether or not it is its turn on the bus.
        self.readings: list[Reading | None] = []
        #: What the gateway was given at its last look.
        self.heard: list[Reading | None] = []
        self._apply_events()

    def run(self, days: float) -> Iterator[Snapshot]:
        """Every snapshot of the gateway. It can be called again to go on."""
        plant = self.plant
        end_s = plant.now_s + days * DAY_S
        while plant.now_s < end_s:
            if plant.now_s >= self._away_until_s:
                snapshot = self._look()
                yield snapshot
                if snapshot.limits:
                    self._tell(Order.of(snapshot.limits), snapshot.at_s)
            self._apply_events()
            self._step_s = self._next_step_s()
            fault_s = self._start_s + self._events[-1].after_s if self._events else inf
            weather_s = plant.spell.until_s if plant.spell.until_s > plant.now_s + 1e-6 else inf
            self._advance(min(plant.now_s + self._step_s, fault_s, weather_s))

    def _look(self) -> Snapshot:
        """Each pack is read in its turn. In short steps, half of the readings are from the step before."""
        earlier, readings = self.readings, [pack.reading() for pack in self.plant.packs]
        self.readings, half, source = readings, (len(readings) + 1) // 2, self.source
        if self._step_s <= FINE_S:
            readings = earlier[:half] + readings[half:]
        now_s = (
            self.plant.now_s + self.build.age_s - FINE_S + (source.round_s if source.round_s <= FINE_S else 0)
        )
        self.heard = [
            reading if (now_s - index * source.turn_s) % source.round_s < now_s - self._looked_s else None
            for index, reading in enumerate(readings)
        ]
        for reading in filter(None, self.heard):
            self.gateway.take(str(reading.address), reading, source, now_s)
            self.gateway.ready = True
        self._looked_s = now_s
        return self.gateway.step(now_s)

    def _apply_events(self) -> None:
        plant = self.plant
        while self._events and self._start_s + self._events[-1].after_s <= plant.now_s + 1e-6:
            if isinstance(event := self._events.pop(), Fault):
                event.apply(plant)
            elif isinstance(self.gateway, Controller):
                self._command(self.gateway, event)
            self._fine_until_s = plant.now_s + WATCH_AFTER_FAULT_S

    def _command(self, controller: Controller, command: Command) -> None:
        if command.name != "restart":
            with suppress(ValueError):  # the daemon only logs a refusal
                controller.remote.command(command.name, command.payload)
            return
        if limits := controller.parting(self._looked_s).limits:
            self._tell(Order.of(limits), self._looked_s)
        self.gateway = Controller(self.policy, memory=controller.remember())
        self._looked_s, self._away_until_s = -inf, self.plant.now_s + RESTART_S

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
        supply_jumps = abs(plant.surplus_a - plant.offered_a) > 5 * JOLT_C * plant.capacity_ah  # a generator
        if plant.now_s <= self._fine_until_s or plant.spell.until_s <= plant.now_s + 1e-6 or supply_jumps:
            return FINE_S
        step_s = min(self._longest_step_s, GROWTH * self._step_s)
        may_start = not plant.kind.obeys_charge_a and plant.order and not plant.order.charge_a
        if may_start and plant.site.sun_at(plant.now_s) and abs(plant.offered_a) < JOLT_C * plant.capacity_ah:
            step_s = min(step_s, TURNING_S)
        if self._is_near_a_limit():
            is_heavy = abs(plant.inverter_a) >= 5 * JOLT_C * plant.capacity_ah
            ripples = is_heavy and self.build.ripple >= RIPPLE_MATTERS_FROM
            step_s = min(step_s, RIPPLING_S if ripples else LIMITED_S)
        for pack in plant.packs:
            if (current_a := abs(pack.current_a)) > BMS_DRAW_A:
                steepness = max(1e-9, pack.cells.steepness_mv_per_ah(pack.current_a))
                moves_ah = min(CELL_MOVES_MV / steepness, pack.capacity_ah * SOC_MOVES_PCT / 100)
                step_s = min(step_s, HOUR_S * moves_ah / current_a)
        return max(FINE_S, step_s)

    def _is_near_a_limit(self) -> bool:
        order, current_a = self.plant.order, self.plant.inverter_a
        if order is None or abs(current_a) < JOLT_C * self.plant.capacity_ah:
            return False
        return abs(current_a) > 0.8 * (order.charge_a if current_a > 0 else order.discharge_a)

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
