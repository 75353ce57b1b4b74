"""The figures that take a whole day, from one dawn to the next: energy, speed, and a complete charge."""

from collections import Counter
from collections.abc import Sequence
from math import inf

from gateway.control.profile import Watch
from gateway.control.settings import Policy
from gateway.model import Direction, Snapshot
from gateway.sim.plant.makes import SEPLOS
from gateway.sim.plant.pack import SimPack
from gateway.sim.plant.scoring import window
from gateway.sim.plant.scoring.allowed import ENDS, Allowed
from gateway.sim.plant.scoring.figures import Score
from gateway.sim.plant.site import DAY_S, HOUR_S
from gateway.sim.plant.stack import Plant

CHARGE, DISCHARGE = Direction.CHARGE, Direction.DISCHARGE
NEARLY_FULL, STOP_PCT = 0.95, 10.0
SPARE_C, SPARE_S = 0.05, 3 * HOUR_S  # a day allows a complete charge with this much left from there on
KEPT_UP_S = 120.0
SHORTEST_CHARGE_S = HOUR_S  # a shorter one says nothing of speed


def gauge_headroom_pct(pack: SimPack) -> float:
    """How far its gauge is above the stop, if its BMS cuts the output by that gauge."""
    return pack.gauge_pct - STOP_PCT if pack.make is SEPLOS else 100.0


class Day:
    def __init__(self, plant: Plant, policy: Policy, allowed: Sequence[Allowed]) -> None:
        self._plant, self._policy, self._allowed = plant, policy, allowed
        self._highs_ah = self._lows_ah = [pack.cells.charge_ah for pack in plant.packs]
        self._headroom_pct = [0.0] * len(plant.packs)
        top_ah = window.top_ah([pack.cells for pack in plant.packs], policy)
        self._goals_ah = [
            NEARLY_FULL * (pack.cells.nominal_ah + ah) - pack.cells.nominal_ah
            for pack, ah in zip(plant.packs, top_ah, strict=True)
        ]
        self._is_filling, self._floated = True, False
        self._dawn_s = self._filling_until_s = plant.now_s
        self._charging_s = self._spare_s = self._forgone_ah = self._wanted_ah = 0.0
        self._lost_s: Counter[str] = Counter()  # by the rule that held the charge
        rows = (row for row in policy.profile.rows if row.watches is Watch.PACK_V and row.at > row.release)
        self._voltage_steps = [row for row in rows if row.charge_c]
        self._top = self._bottom = self._rule = ""

    def hear(self, snapshot: Snapshot) -> None:
        if limits := snapshot.limits:
            says_full = limits.soc_pct >= 99.5 and snapshot.phase in ("float", "table")
            self._floated |= says_full and not self._is_filling
            self._rule = f"{limits.charge_a.reason.rule} (voltage: {limits.charge_v.reason.rule})"
            if self._lows_ah is self._highs_ah:
                self._top = f"{snapshot.phase}, {self._rule}"
            if self._plant.inverter_a < 0 or not limits.discharge_a.value:
                self._bottom = limits.discharge_a.reason.rule

    def follow(self, duration_s: float) -> None:
        plant = self._plant
        live = [index for index, pack in enumerate(plant.packs) if pack.connected]
        charges_ah = [pack.cells.charge_ah for pack in plant.packs]
        if sum(charges_ah) >= sum(self._highs_ah):
            self._highs_ah = self._lows_ah = charges_ah
            self._wanted_ah = 0.0
        elif sum(charges_ah) < sum(self._lows_ah):
            self._lows_ah = charges_ah
            self._headroom_pct = [gauge_headroom_pct(pack) for pack in plant.packs]
        if plant.offered_a < 0:
            most_a = len(live) * min((self._allowed[i].amperes(DISCHARGE, ENDS) for i in live), default=0.0)
            self._wanted_ah += min(-plant.offered_a, most_a) * duration_s / HOUR_S
        elif all(plant.packs[index].awake for index in live):
            short_ah = sum(self._goals_ah[index] - charges_ah[index] for index in live)
            self._is_filling &= short_ah > 0
            if self._is_filling:
                self._filling_until_s = plant.now_s
            self._follow_charge(live, short_ah, duration_s)

    def _follow_charge(self, live: list[int], short_ah: float, duration_s: float) -> None:
        plant = self._plant
        supply_a = plant.offered_a - plant.drain_a
        may_fill = all(
            self._allowed[index].amperes(CHARGE, ENDS) and not plant.packs[index].loose_mv for index in live
        )
        if may_fill and short_ah <= self._forgone_ah and supply_a > SPARE_C * plant.capacity_ah:
            self._spare_s += duration_s
        possible_a = min(supply_a, plant.most_a, self._allowed_a(live))
        reads_full = any(plant.packs[index].loose_mv for index in live)  # then no charge is the right result
        if self._is_filling and not reads_full and possible_a > 0.01 * plant.capacity_ah:
            lost_s = duration_s * max(0.0, 1 - plant.current_a / possible_a)
            self._charging_s += duration_s
            self._lost_s[self._rule] += lost_s  # type: ignore[assignment]
            self._forgone_ah += lost_s * possible_a / HOUR_S

    def _allowed_a(self, live: list[int]) -> float:
        """The most that keeps every pack inside its limit, as the current really divides."""
        plant, limits_a = self._plant, {index: self._allowed[index].amperes(CHARGE) for index in live}
        limits_a = {index: min(a, self._held_by_voltage_a(index)) for index, a in limits_a.items()}
        taking = [index for index in live if plant.packs[index].bounds_a[1]]
        least_a = min((limits_a[index] for index in taking), default=0.0)
        if plant.current_a < min(0.02 * plant.capacity_ah, least_a / 2):  # too little to show how it divides
            return least_a * len(taking)
        return min(
            (limits_a[i] * plant.current_a / max(1e-9, plant.packs[i].current_a) for i in taking), default=0.0
        )

    def _held_by_voltage_a(self, index: int) -> float:
        """Where a step watches the pack's voltage, no current can be kept up that takes it there."""
        pack, most_a = self._plant.packs[index], inf
        for row in self._voltage_steps:
            volts, ohms = pack.cells.equivalent(pack.current_a, KEPT_UP_S)
            most_a = min(most_a, max((row.at - volts) / ohms, (row.charge_c or 0) * pack.capacity_ah))
        return most_a

    @property
    def could_fill(self) -> bool:
        return self._spare_s >= SPARE_S

    def enter_in(self, score: Score, name: str) -> None:
        if self._charging_s >= SHORTEST_CHARGE_S and (not self._is_filling or self._spare_s):
            lost_s = self._lost_s.total()
            if (slower_pct := 100 * lost_s / max(1.0, self._charging_s - lost_s)) >= (score.slower_pct or 0):
                score.slower_pct = slower_pct
                score.causes["slower"] = f"{name}: mostly under {self._lost_s.most_common(1)[0][0]}"
        if self._dawn_s < DAY_S and not self._is_filling and self._charging_s >= SHORTEST_CHARGE_S:
            score.filled_after_s = self._filling_until_s - self._dawn_s
        if not self.could_fill:
            return
        if score.floated is not False:
            score.floated, score.causes["float"] = self._floated, f"{name}: at its fullest in {self._top}"
        worst_pct = inf if score.energy_pct is None else score.energy_pct
        if (energy_pct := self._energy_pct()) is not None and energy_pct < worst_pct:
            score.energy_pct = energy_pct
            score.causes["energy"] = f"{name}: fullest in {self._top}; emptiest under {self._bottom}"

    def _energy_pct(self) -> float | None:
        """None if the house did not ask for all of it."""
        kept = [index for index, pack in enumerate(self._plant.packs) if pack.connected]
        strings = [self._plant.packs[index].cells for index in kept]
        lows_ah, highs_ah = ([ah[index] for index in kept] for ah in (self._lows_ah, self._highs_ah))
        by_gauges_ah = [
            low_ah - cells.nominal_ah * self._headroom_pct[index] / 100
            for index, cells, low_ah in zip(kept, strings, lows_ah, strict=True)
        ]
        bottom_ah = list(map(max, window.bottom_ah(strings, self._policy), by_gauges_ah))
        top_ah = window.top_ah(strings, self._policy)
        if self._wanted_ah < 1.1 * (sum(top_ah) - sum(bottom_ah)):
            return None
        return (
            100 * window.energy_wh(strings, lows_ah, highs_ah) / window.energy_wh(strings, bottom_ah, top_ah)
        )
