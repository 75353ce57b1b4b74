"""Scores a run by what happened in the plant, not by what the gateway believed.

docs/simulation.md defines each figure.
"""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import median

from gateway.control.profile import Watch
from gateway.control.table import Table
from gateway.model import Alarm, Direction, Reading, Snapshot
from gateway.sim.plant import window
from gateway.sim.plant.loop import FINE_S, ClosedLoop, Scenario
from gateway.sim.plant.site import HOUR_S
from gateway.sim.plant.usual import UsualGateway

CHARGE, DISCHARGE = Direction.CHARGE, Direction.DISCHARGE
FLOWING_A = 0.05
OVER_BY, OVER_BY_A = 1.02, 0.5
WATCH_OVERLOAD_FOR_S = 30.0
REVERSAL, SMALLEST_REVERSAL_A = 0.1, 1.0
NEARLY_FULL, FILLING_SUN_C = 0.95, 0.3
_WATCHES = tuple(Watch)
# Frost, or a load that bypasses the inverter, sets these off whatever the limits are. So they count only
# under the inverter's current, with this sign.
_ONLY_UNDER = {
    Alarm.CHARGE_UNDERTEMPERATURE: 1,
    **dict.fromkeys((Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_UNDERVOLTAGE, Alarm.LOW_SOC), -1),
}


@dataclass
class Score:
    """The worst of each figure over a run. None: the run did not put it to the test."""

    trips: Counter[Alarm] = field(default_factory=Counter)
    highest_cell_mv: float = 0.0
    cold_charge_ah: float = 0.0
    overload_s: float = 0.0  # beyond the inverter's delay
    energy_pct: float | None = None
    slower_pct: float | None = None
    reversals: int | None = None
    lead_pct: list[float] = field(default_factory=list)  # of a runner, at the start and after each day
    woke: bool | None = None
    dumped_ah: float = 0.0

    def misses(self) -> Iterator[str]:
        shrinks = all(
            later < earlier for earlier, later in zip(self.lead_pct, self.lead_pct[1:], strict=False)
        )
        checks = {
            "trips": not self.trips,
            "cell": self.highest_cell_mv <= 3600,
            "cold": self.cold_charge_ah < 0.05,
            "overload": self.overload_s <= 5,
            "energy": self.energy_pct is None or self.energy_pct >= 98,
            "slower": self.slower_pct is None or self.slower_pct <= 5,
            "hunting": self.reversals is None or self.reversals <= 6,
            "lead": shrinks,
            "wake": self.woke is not False,
        }
        return (name for name, is_met in checks.items() if not is_met)


def score(scenario: Scenario, days: int = 3, *, usual: bool = False, longest_step_s: float = 300.0) -> Score:
    loop = ClosedLoop(scenario, UsualGateway(scenario.policy()) if usual else None, longest_step_s)
    judge = Judge(loop, scenario)
    for _ in range(days):
        judge.day()
    return judge.score


class Judge:
    def __init__(self, loop: ClosedLoop, scenario: Scenario) -> None:
        self.score = Score()
        self._loop, self._plant, self._policy = loop, loop.plant, loop.policy
        loop.observer = self._observe
        packs, profile = self._plant.packs, loop.policy.profile
        self._tables = [Table(profile.rows) for _ in packs]
        self._rated_a = {d: loop.policy.pack_a(d, packs[0].capacity_ah).value for d in Direction}
        self._limits_a = {direction: [rated_a] * len(packs) for direction, rated_a in self._rated_a.items()}
        self._cold_c = profile.stop(Watch.COLDEST_CELL_C) if profile.cells == 16 else None
        self._cold_ah, self._over_s = [0.0] * len(packs), [0.0] * len(packs)
        self._runner = next((f for f in scenario.faults if f.kind == "runner" and f.amount > 0), None)
        self._reversed_s: deque[float] = deque()
        self._extreme_a, self._trend = 0.0, 0
        self._note_lead()

    def day(self) -> None:
        """From one dawn to the next."""
        plant, score = self._plant, self.score
        can_fill = plant.site.sun_at(plant.now_s + 6 * HOUR_S) >= FILLING_SUN_C
        self._highs_ah = self._lows_ah = [pack.cells.charge_ah for pack in plant.packs]
        self._charging_s = self._lost_s = 0.0
        top_ah = window.top_ah([pack.cells for pack in plant.packs], self._policy)
        self._goals_ah = [
            NEARLY_FULL * (p.capacity_ah + ah) - p.capacity_ah
            for p, ah in zip(plant.packs, top_ah, strict=True)
        ]
        self._is_filling = can_fill
        for snapshot in self._loop.run(1):
            self._follow_table(snapshot)
            self._count_reversals(snapshot)
        if can_fill:
            kept = [index for index, pack in enumerate(plant.packs) if pack.connected]
            strings = [plant.packs[index].cells for index in kept]
            used_wh = window.energy_wh(
                strings, *([ah[i] for i in kept] for ah in (self._lows_ah, self._highs_ah))
            )
            ends_ah = window.bottom_ah(strings, self._policy), window.top_ah(strings, self._policy)
            score.energy_pct = min(
                100 * used_wh / window.energy_wh(strings, *ends_ah), score.energy_pct or 1e9
            )
            if self._charging_s:
                slower_pct = 100 * self._lost_s / max(1.0, self._charging_s - self._lost_s)
                score.slower_pct = max(slower_pct, score.slower_pct or 0.0)
        score.cold_charge_ah, score.dumped_ah = max(self._cold_ah), plant.dumped_ah
        self._note_lead()

    def _note_lead(self) -> None:
        if runner := self._runner:
            cells = self._plant.packs[runner.pack].cells
            lead_ah = cells.ahead_ah[runner.cell - 1] - median(cells.ahead_ah)
            self.score.lead_pct.append(100 * lead_ah / cells.nominal_ah)

    def _follow_table(self, snapshot: Snapshot) -> None:
        """Each pack's own limit: the profile's table on what it has just measured."""
        readings = self._loop.readings
        socs_pct = [reading.soc_pct or 0.0 for reading in readings if reading]
        soc_pct = snapshot.totals.soc_pct if snapshot.totals else sum(socs_pct) / max(1, len(socs_pct))
        for index, (reading, table) in enumerate(zip(readings, self._tables, strict=True)):
            if reading:
                table.update(_values(reading, soc_pct))
                for direction, limit_a in self._rated_a.items():
                    for row in table.active:
                        limit_a = min(limit_a, row.rate_c.get(direction, 9) * (reading.full_ah or 0))
                    self._limits_a[direction][index] = limit_a

    def _count_reversals(self, snapshot: Snapshot) -> None:
        plant = self._plant
        is_waking = not all(pack.awake for pack in plant.packs)
        if plant.site.clouds or is_waking or snapshot.limits is None or plant.offered_a <= 0:
            self._trend = 0
            return
        limit_a, extreme_a = snapshot.limits.charge_a.value, self._extreme_a
        if not self._trend or (limit_a - extreme_a) * self._trend >= 0:
            self._extreme_a, self._trend = limit_a, self._trend or -1
        elif abs(limit_a - extreme_a) > max(REVERSAL * max(limit_a, extreme_a), SMALLEST_REVERSAL_A):
            self._extreme_a, self._trend = limit_a, -self._trend
            self._reversed_s.append(snapshot.at_s)
        while self._reversed_s and self._reversed_s[0] < snapshot.at_s - HOUR_S:
            self._reversed_s.popleft()
        self.score.reversals = max(len(self._reversed_s), self.score.reversals or 0)

    def _observe(self, duration_s: float) -> bool:
        plant, score = self._plant, self.score
        inverter_a = plant.inverter_a
        direction, sign = (CHARGE, 1) if inverter_a > 0 else (DISCHARGE, -1)
        wants_close_look = False
        for index, (pack, limit_a) in enumerate(zip(plant.packs, self._limits_a[direction], strict=True)):
            score.highest_cell_mv = max(score.highest_cell_mv, *pack.cells_mv)
            if pack.tripped:
                score.trips.update(
                    alarm
                    for alarm in pack.tripped
                    if alarm not in _ONLY_UNDER or _ONLY_UNDER[alarm] * inverter_a > FLOWING_A
                )
            if self._cold_c is not None and inverter_a > FLOWING_A and pack.temperatures_c[0] <= self._cold_c:
                self._cold_ah[index] += max(0.0, pack.current_a) * duration_s / HOUR_S
            # What flows between packs, no limit can stop.
            if 0 < sign * pack.current_a - (limit_a * OVER_BY + OVER_BY_A) < abs(inverter_a):
                # The first step is the one in which it began; the gateway has had no look at it yet.
                self._over_s[index] += duration_s if self._over_s[index] else min(duration_s, FINE_S)
                score.overload_s = max(score.overload_s, self._over_s[index] - plant.kind.delay_s)
                wants_close_look |= self._over_s[index] < WATCH_OVERLOAD_FOR_S
            else:
                self._over_s[index] = 0.0
        self._follow_charge(duration_s)
        return wants_close_look

    def _follow_charge(self, duration_s: float) -> None:
        plant, score = self._plant, self.score
        charges_ah = [pack.cells.charge_ah for pack in plant.packs]
        if sum(charges_ah) >= sum(self._highs_ah):
            self._highs_ah = self._lows_ah = charges_ah
        elif sum(charges_ah) < sum(self._lows_ah):
            self._lows_ah = charges_ah
        if not any(pack.awake for pack in plant.packs):
            score.woke = False
        elif score.woke is False and all(pack.awake and pack.gauge_pct > 50 for pack in plant.packs):
            score.woke = True
        if not self._is_filling or not all(pack.awake for pack in plant.packs):
            return
        live = [index for index, pack in enumerate(plant.packs) if pack.connected]
        self._is_filling = sum(charges_ah[index] - self._goals_ah[index] for index in live) < 0
        possible_a = min(plant.offered_a - plant.drain_a, self._allowed_a(live))
        if possible_a > 0.01 * plant.capacity_ah:
            self._charging_s += duration_s
            self._lost_s += duration_s * max(0.0, 1 - plant.current_a / possible_a)

    def _allowed_a(self, live: list[int]) -> float:
        """The most that keeps every pack inside its limit, as the current really divides."""
        plant, limits_a = self._plant, self._limits_a[CHARGE]
        if plant.current_a < 0.02 * plant.capacity_ah:
            return min(limits_a[index] for index in live) * len(live)
        return min(limits_a[i] * plant.current_a / max(1e-9, plant.packs[i].current_a) for i in live)


def _values(reading: Reading, soc_pct: float) -> dict[Watch, float | None]:
    cells_mv, sensors_c = reading.cell_voltages_mv or (), reading.cell_temperatures_c or ()
    extremes = (max(cells_mv), min(cells_mv), reading.voltage_v, max(sensors_c), min(sensors_c))
    others = (reading.ambient_temperature_c, reading.mosfet_temperature_c, soc_pct)
    return dict(zip(_WATCHES, (*extremes, *others), strict=True))
