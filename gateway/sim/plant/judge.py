"""Scores a run by what happened in the plant, not by what the gateway believed.

docs/simulation.md defines each figure.
"""

from collections import deque
from math import inf
from statistics import fmean, median

from gateway.control.profile import Watch
from gateway.model import Alarm, Direction, Snapshot
from gateway.sim.plant.loop import FINE_S, ClosedLoop, Scenario
from gateway.sim.plant.scoring.allowed import ENDS, Allowed
from gateway.sim.plant.scoring.day import Day, gauge_headroom_pct
from gateway.sim.plant.scoring.figures import Score
from gateway.sim.plant.site import DAY_S, HOUR_S
from gateway.sim.plant.stack import LEAST_DISCHARGE_C
from gateway.sim.plant.usual import UsualGateway

CHARGE, DISCHARGE = Direction.CHARGE, Direction.DISCHARGE
CHARGING_A, SEEN_FROM_A = 0.05, 0.1
OVER_BY, OVER_BY_A = 1.02, 0.5
WATCH_FOR_S = 60.0  # second by second, until a miss is beyond doubt
REVERSAL, SMALLEST_REVERSAL_A = 0.1, 1.0
DARK_BELOW_C, COULD_CARRY_FROM_PCT = 0.02, 20.0
# Frost, or a load that bypasses the inverter, sets these off whatever the limits are. So they count only
# under the inverter's current, with this sign.
_ONLY_UNDER = {
    Alarm.CHARGE_UNDERTEMPERATURE: 1,
    **dict.fromkeys((Alarm.DISCHARGE_UNDERTEMPERATURE, Alarm.AMBIENT_UNDERTEMPERATURE), -1),
    **dict.fromkeys((Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_UNDERVOLTAGE, Alarm.LOW_SOC), -1),
}
_BY_CURRENT = (Alarm.CHARGE_OVERCURRENT, Alarm.DISCHARGE_OVERCURRENT, Alarm.CELL_IMBALANCE)


def score(scenario: Scenario, days: int = 3, *, usual: bool = False, longest_step_s: float = 300.0) -> Score:
    loop = ClosedLoop(scenario, UsualGateway(scenario.policy()) if usual else None, longest_step_s)
    judge = Judge(loop, scenario)
    for _ in range(days):
        judge.day()
    return judge.score


class Judge:
    def __init__(self, loop: ClosedLoop, scenario: Scenario) -> None:
        self.score = Score(overload_allowed_s=loop.build.age_s + 2 * loop.source.round_s + 2)
        self._loop, self._plant, self._policy = loop, loop.plant, loop.policy
        loop.observer = self._observe
        packs, profile = self._plant.packs, loop.policy.profile
        self._allowed = [Allowed(loop.policy, pack.capacity_ah) for pack in packs]
        self._cold_c = profile.stop(Watch.COLDEST_CELL_C) if profile.cells == 16 else None
        self._cold_ah, self._over_s = [0.0] * len(packs), [0.0] * len(packs)
        self._cold_s = self._starved_s = 0.0
        self._connected, self._parted_s = 0, -inf
        self._reaction_s = self._plant.kind.delay_s + self.score.overload_allowed_s
        self._runner = next((f for f in scenario.faults if f.kind == "runner" and f.amount > 0), None)
        self._reversed_s: deque[float] = deque()
        self._extreme_a, self._trend = 0.0, 0
        self._snapshot, self._gateway = Snapshot(0.0), loop.gateway
        self._note_lead()

    def day(self) -> None:
        """From one dawn to the next."""
        name = f"day {1 + self._plant.now_s // DAY_S:.0f}"
        self._day = Day(self._plant, self._policy, self._allowed)
        for snapshot in self._loop.run(1):
            self._snapshot = snapshot
            self._follow_tables()
            self._count_reversals()
            self._day.hear(self._snapshot)
        self._day.enter_in(self.score, name)
        self.score.dumped_ah = self._plant.dumped_ah
        if self._day.could_fill:
            self._note_lead()

    def _blame(self, target: str, direction: Direction) -> None:
        plant, limits = self._plant, self._snapshot.limits
        day, hour = divmod(plant.now_s / HOUR_S, 24)
        cause = f"day {day + 1:.0f} {int(hour):02}:{int(hour % 1 * 60):02}, {plant.inverter_a:+.1f} A"
        if limits:
            limit = limits.charge_a if direction is CHARGE else limits.discharge_a
            cause += f" at a limit of {limit.value:.1f} A ({limit.reason.rule}), SOC {limits.soc_pct:.0f}"
        self.score.causes[target] = cause

    def _note_lead(self) -> None:
        if runner := self._runner:
            cells = self._plant.packs[runner.pack].cells
            lead_ah = cells.ahead_ah[runner.cell - 1] - median(cells.ahead_ah)
            self.score.lead_pct.append(100 * lead_ah / cells.nominal_ah)
            self.score.causes["lead"] = f"by day: {', '.join(f'{pct:.2f}' for pct in self.score.lead_pct)} %"

    def _follow_tables(self) -> None:
        readings, stack = self._loop.readings, self._snapshot.totals
        socs_pct = [reading.soc_pct or 0.0 for reading in readings if reading]
        if self._gateway is not self._loop.gateway:  # a restart forgets what had latched
            self._gateway = self._loop.gateway
            for allowed in self._allowed:
                allowed.forget()
        for reading, heard, allowed in zip(readings, self._loop.heard, self._allowed, strict=True):
            if reading:
                allowed.follow(reading, heard, stack.soc_pct if stack else fmean(socs_pct))

    def _count_reversals(self) -> None:
        plant, snapshot = self._plant, self._snapshot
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
        if self.score.reversals is None or len(self._reversed_s) > self.score.reversals:
            self.score.reversals = len(self._reversed_s)
            self._blame("hunting", CHARGE)

    def _observe(self, duration_s: float) -> bool:
        """Returns whether something is going on that a long step would misjudge."""
        self._day.follow(duration_s)
        self._watch_packs()
        watches = (self._watch_cold, self._watch_overload, self._watch_house)
        return any([watch(duration_s) for watch in watches])  # noqa: C419 (each must be called)

    def _watch_packs(self) -> None:
        plant, score = self._plant, self.score
        highest_mv = max(max(pack.cells_mv) for pack in plant.packs)
        # A charger that lags, and ignores the voltage limit too, can be held by nothing.
        is_held = plant.kind.obeys_charge_v or plant.now_s > plant.lagging_until_s + 1e-6
        if highest_mv > score.highest_cell_mv and is_held:
            score.highest_cell_mv = highest_mv
            self._blame("cell", CHARGE)
        connected = sum(pack.connected for pack in plant.packs)
        self._parted_s, self._connected = (
            plant.now_s if connected < self._connected else self._parted_s,
            connected,
        )
        for pack, alarm in [(each, alarm) for each in plant.packs for alarm in each.tripped]:
            others_carry_on = alarm is Alarm.LOW_SOC and any(each.bounds_a[0] for each in plant.packs)
            is_ours = alarm not in _ONLY_UNDER or _ONLY_UNDER[alarm] * plant.inverter_a > CHARGING_A
            is_between_packs = abs(plant.inverter_a) < DARK_BELOW_C * plant.capacity_ah
            is_sudden = alarm.endswith("overcurrent") and plant.now_s - self._parted_s <= self._reaction_s
            if is_sudden or (is_between_packs and alarm in _BY_CURRENT):
                score.sudden_trips += 1
            elif is_ours and not others_carry_on and not pack.loose_mv:  # no limit reaches a sense wire
                score.trips[alarm] += 1
                self._blame("trips", CHARGE if plant.inverter_a > 0 else DISCHARGE)
                score.causes["trips"] += f": {alarm}"
        if not any(pack.awake for pack in plant.packs):
            score.woke = False
            self._blame("wake", CHARGE)
        elif score.woke is False and all(pack.awake and pack.gauge_pct > 10 for pack in plant.packs):
            score.woke = True

    def _watch_cold(self, duration_s: float) -> bool:
        plant = self._plant
        frozen = {
            index: pack
            for index, pack in enumerate(plant.packs)
            if self._cold_c is not None and pack.temperatures_c[0] <= self._cold_c and pack.bounds_a[1]
        }
        self.score.could_charge_frozen |= bool(frozen) and plant.offered_a > 0
        cold = [
            index
            for index, pack in frozen.items()
            if plant.inverter_a > CHARGING_A and pack.current_a > SEEN_FROM_A and not pack.reads_none
        ]
        if plant.now_s <= plant.lagging_until_s + 1e-6:  # the charger is not obeying its limit just then
            most_a = max((plant.packs[index].current_a for index in cold), default=0.0)
            self.score.lag_charge_ah += most_a * duration_s / HOUR_S
            return False
        # The first step is the one in which it began; the gateway has had no look at it yet.
        duration_s = duration_s if self._cold_s else min(duration_s, FINE_S)
        self._cold_s = self._cold_s + duration_s if cold else 0.0
        for index in cold:
            self._cold_ah[index] += plant.packs[index].current_a * duration_s / HOUR_S
            if self._cold_ah[index] > self.score.cold_charge_ah:
                self.score.cold_charge_ah = self._cold_ah[index]
                self._blame("cold", CHARGE)
        return 0 < self._cold_s < WATCH_FOR_S and self.score.cold_charge_ah < 1

    def _watch_overload(self, duration_s: float) -> bool:
        plant, score = self._plant, self.score
        direction, sign = (CHARGE, 1) if plant.inverter_a > 0 else (DISCHARGE, -1)
        for index, (pack, allowed) in enumerate(zip(plant.packs, self._allowed, strict=True)):
            # Both truly and by its own sensor. What flows between packs, no limit can stop.
            over_a = sign * pack.current_a * min(1.0, pack.current_gain)
            over_a -= allowed.amperes(direction) * OVER_BY + OVER_BY_A
            if not 0 < over_a < abs(plant.inverter_a):
                self._over_s[index] = 0.0
                continue
            self._over_s[index] += duration_s if self._over_s[index] else min(duration_s, FINE_S)
            if not self._is_obeyed(direction):
                late_s = self._over_s[index] - self._reaction_s
                score.unheld_overload_s = max(score.unheld_overload_s, late_s)
            elif self._over_s[index] - plant.kind.delay_s > score.overload_s:
                score.overload_s = self._over_s[index] - plant.kind.delay_s
                self._blame("overload", direction)
                score.causes["overload"] += f": pack {index} has {pack.current_a:+.1f} A"
        worst_s = score.overload_s if self._is_obeyed(direction) else score.unheld_overload_s
        return any(self._over_s) and worst_s < score.overload_allowed_s + WATCH_FOR_S

    def _is_obeyed(self, direction: Direction) -> bool:
        kind, order = self._plant.kind, self._plant.order
        if direction is CHARGE or order is None:
            return kind.obeys_charge_a
        return not kind.goes_by_soc or order.discharge_a >= LEAST_DISCHARGE_C * self._plant.capacity_ah

    def _watch_house(self, duration_s: float) -> bool:
        """The house is starved while it wants power and gets next to none."""
        plant, score, order = self._plant, self.score, self._plant.order
        least_a = min(-plant.offered_a, DARK_BELOW_C * plant.capacity_ah) / 2
        if order is None or least_a <= 0 or -plant.inverter_a >= least_a or plant.is_buying:
            self._starved_s = 0.0
            return False
        was_s = self._starved_s
        self._starved_s += duration_s if was_s else min(duration_s, FINE_S)
        able = [(p, a) for p, a in zip(plant.packs, self._allowed, strict=True) if p.bounds_a[0]]
        if not all(a.amperes(DISCHARGE, ENDS) and p.answering and not p.reads_empty for p, a in able):
            return False  # too cold, too hot, unread or misread: neither empty, nor able to carry it
        could_carry = (
            able
            and fmean(pack.cells.soc_pct for pack, _ in able) > COULD_CARRY_FROM_PCT
            and fmean(gauge_headroom_pct(pack) for pack, _ in able) > 2
            and all(allowed.amperes(DISCHARGE, (Watch.SOC_PCT,)) for _, allowed in able)
        )
        self._starved_s *= bool(could_carry)
        if self._starved_s > self._reaction_s:
            score.dark_s += duration_s
            self._blame("dark", DISCHARGE)
        elif not could_carry and order.soc_pct > (score.empty_soc_pct or -1) and self._is_empty():
            score.empty_soc_pct = order.soc_pct
            self._blame("empty", DISCHARGE)
        return bool(could_carry) and self._starved_s < WATCH_FOR_S

    def _is_empty(self) -> bool:
        """Unless it is the weather that has stopped a pack."""
        packs = zip(self._plant.packs, self._allowed, strict=True)
        return all(allowed.amperes(DISCHARGE, ENDS) for pack, allowed in packs if pack.connected)
