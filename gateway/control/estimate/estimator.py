"""The estimates of each mode, gathered into one frozen value."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from statistics import fmean
from typing import NamedTuple

from gateway.control import lfp
from gateway.control.estimate.cells import Cells, Resistance
from gateway.control.estimate.loads import Loads, followed
from gateway.control.estimate.obedience import HoldingVoltage, Obedience
from gateway.control.estimate.shares import Factors, Learning, Shares
from gateway.control.estimate.soc import Gauge, mean_pct, most_usable_pct
from gateway.control.memory import Memory, StoredEnergy
from gateway.control.observe.masters import holding_charge
from gateway.control.observe.observed import Observed
from gateway.control.observe.pack import CHARGE, COLD_ALARMS, DIRECTIONS, DISCHARGE, NOISE_A, Pack
from gateway.control.observe.table import Table
from gateway.control.observe.totals import totals
from gateway.control.profile import Watch
from gateway.control.settings import Policy
from gateway.control.timing import Held, Latch, Mean
from gateway.model import Alarm, Direction, Limits, Notice, Totals

HEATER_WITHDRAWN_FOR_S = 1800.0


class Known(NamedTuple):
    stack: Totals  # its SOC is the one that the mode goes by
    #: That SOC with the lost packs counted in full. They fade out of it, which must release nothing.
    unfaded_pct: float
    factors: Mapping[Direction, Sequence[Factors]]
    mean_current_a: float
    # The rest is known only in managed mode.
    soc_rows: Table | None = None  # the table's SOC rows, on the stack's SOC
    soc_pct: Mapping[str, float] = {}  # by pack, as its cells show it
    cells: Mapping[str, Cells] = {}
    is_disputed: bool = False  # a gauge, by its cells
    is_empty: bool = False  # the cells have stopped the discharge
    is_flat: bool = False  # one is past its stop even at rest
    ripple: Mapping[Direction, float] = {}
    told_a: float = inf  # the last charge limit
    holding_v: float = inf  # what holds an inverter that exceeds its current limit
    heater_is_misused: bool = False
    loads: Mapping[Direction, Loads] = {}
    notices: Sequence[Notice] = ()


class Before(NamedTuple):
    """What the step before came to."""

    told: Limits | None
    has_filled: bool  # it completed a charge that leaves the cells full


class Estimator:
    """Table mode's: the shares and the energy. The gauges are believed."""

    _LEARNING = Learning(steady_within=0.1, mean_over_s=0)

    def __init__(self, policy: Policy, memory: Memory) -> None:
        self._policy = policy
        self._shares = {direction: Shares(direction, self._LEARNING) for direction in DIRECTIONS}
        self._current_a = Mean()
        self.energy_kwh = {CHARGE: memory.energy.charged_kwh, DISCHARGE: memory.energy.discharged_kwh}

    def estimate(self, seen: Observed, before: Before, elapsed_s: float) -> Known:
        soc_pct, unfaded_pct = (mean_pct(packs) for packs in _counted(seen.listed))
        stack = totals(
            seen.online,
            (*seen.displaced, *seen.isolated),
            soc_pct,
            whole=not (seen.missing or seen.unmeasured),
        )
        measured_s = min(elapsed_s, max(self._policy.stack.stale_after_s, 3 * seen.round_s))
        self.energy_kwh[CHARGE if stack.current_a > 0 else DISCHARGE] += (
            stack.voltage_v * abs(stack.current_a) * measured_s / 3.6e6
        )
        factors = {direction: shares.follow(seen, elapsed_s) for direction, shares in self._shares.items()}
        mean_a = self._current_a.follow(stack.current_a, elapsed_s, lfp.SETTLES_IN_S)
        return Known(stack, unfaded_pct, factors, mean_a)

    def forget(self, pack_id: str) -> None:
        """Another pack may come at its address."""
        for shares in self._shares.values():
            shares.forget(pack_id)

    def remember(self, memory: Memory) -> Memory:
        energy = StoredEnergy(charged_kwh=self.energy_kwh[CHARGE], discharged_kwh=self.energy_kwh[DISCHARGE])
        return memory.model_copy(update={"energy": energy})


class ManagedEstimator(Estimator):
    _LEARNING = Learning(steady_within=0.25, mean_over_s=90)  # a generator's ripple is 10 % either way

    def __init__(self, policy: Policy, memory: Memory) -> None:
        super().__init__(policy, memory)
        self._gauges = {key: Gauge(policy, points) for key, points in memory.corrections_pct.items()}
        self._resistances: dict[str, Resistance] = {}
        self._cells: dict[str, Cells] = {}
        self._soc_rows = Table().with_rows(row for row in policy.profile.rows if row.watches is Watch.SOC_PCT)
        self._obedience, self._holding = Obedience(), HoldingVoltage()
        self._empty, self._flat, self._is_flat = Held(), Held(), Latch()
        self._heater_misused_s = -inf
        self._loads: dict[Direction, Loads] = {direction: {} for direction in DIRECTIONS}

    def estimate(self, seen: Observed, before: Before, elapsed_s: float) -> Known:
        known, told = super().estimate(seen, before, elapsed_s), before.told
        limit_a = told.charge_a.value if told else inf
        self._follow_packs(seen, elapsed_s, filled=before.has_filled)
        gauges, counted = self._gauges, _counted([*map(self._corrected, seen.listed)])
        soc_pct, unfaded_pct = (mean_pct(_able(packs) or packs) for packs in counted)
        any_able = _able(seen.bounding)
        low = [
            pack
            for pack in seen.bounding
            if (cells := self._cells.get(pack.id)) and cells.could_be_empty(pack)
        ]
        has_stopped = any(
            _is_stopped_by_voltage(pack) for pack in low if not any_able or DISCHARGE not in pack.blocked
        )
        if any(map(takes_charge_when_cold, seen.read)):
            self._heater_misused_s = seen.at_s
        return known._replace(
            stack=replace(known.stack, soc_pct=soc_pct),
            unfaded_pct=unfaded_pct,
            soc_rows=self._follow_rows(soc_pct, unfaded_pct),
            soc_pct={pack.id: gauges[pack.id].usable_pct(pack) for pack in seen.online},
            cells=self._cells,
            ripple={direction: shares.ripple for direction, shares in self._shares.items()},
            is_disputed=any(gauges[pack.id].is_disputed for pack in seen.read),
            is_empty=self._empty.follow(has_stopped, seen.shown_s),
            is_flat=self._follow_flat(
                [pack for pack in low if not (pack.is_lost or CHARGE in pack.blocked)], seen.shown_s
            ),
            told_a=limit_a,
            holding_v=self._holding_v(seen, known.stack, limit_a) if told else inf,
            heater_is_misused=seen.at_s - self._heater_misused_s < HEATER_WITHDRAWN_FOR_S,
            loads=self._follow_loads(seen, known),
            notices=[n for p in seen.read for n in gauges[p.id].notices(p, self._cells[p.id], seen.shown_s)],
        )

    def forget(self, pack_id: str) -> None:
        super().forget(pack_id)
        for each in (self._cells, self._resistances, self._gauges):
            each.pop(pack_id, None)
        self._loads = {
            way: {key: load for key, load in loads.items() if key != pack_id}
            for way, loads in self._loads.items()
        }

    def _follow_packs(self, seen: Observed, elapsed_s: float, *, filled: bool) -> None:
        for key in self._cells.keys() - {pack.id for pack in seen.listed}:
            self.forget(key)  # totals that no longer stand in
        for pack in seen.read:
            if pack.id not in self._resistances:
                self._resistances[pack.id] = Resistance(pack)
                self._gauges.setdefault(pack.id, Gauge(self._policy, self._inherited_pct(pack, seen)))
        self._cells = self._cells | {
            pack.id: self._resistances[pack.id].follow(pack, seen.read, elapsed_s) for pack in seen.read
        }
        most_pct = most_usable_pct(seen.read, self._cells, self._policy)
        for pack in seen.read:
            self._gauges[pack.id].follow(pack, self._cells[pack.id], most_pct, seen.shown_s)
            if filled:
                self._gauges[pack.id].fill(pack, self._cells[pack.id])

    def _inherited_pct(self, pack: Pack, seen: Observed) -> float:
        """A master's totals are made of its packs' gauges, and as far off as those."""
        parts = [each for each in (*seen.displaced, *seen.lost) if each.id in self._gauges]
        if not (parts and pack.reading.whole_stack):
            return 0.0
        return fmean(self._gauges[each.id].correction_pct for each in parts)

    def _follow_rows(self, soc_pct: float, unfaded_pct: float) -> Table:
        before = self._soc_rows
        now, held = before.after({Watch.SOC_PCT: soc_pct}), before.eased({Watch.SOC_PCT: unfaded_pct})
        tighter = {i: max(value, now.engaged.get(i, value)) for i, value in held.engaged.items()}
        self._soc_rows = now._replace(engaged={**now.engaged, **tighter})
        return self._soc_rows

    def _holding_v(self, seen: Observed, stack: Totals, limit_a: float) -> float:
        conduct = self._obedience.follow(seen, self._cells, stack, limit_a, seen.shown_by_any_s)
        return self._holding.follow(conduct, stack, limit_a, seen.round_s, seen.shown_by_any_s)

    def _follow_loads(self, seen: Observed, known: Known) -> Mapping[Direction, Loads]:
        self._loads = {
            way: followed(before, seen, way, known.factors[way][0], self._shares[way].ripple)
            for way, before in self._loads.items()
        }
        return self._loads

    def _corrected(self, pack: Pack) -> Pack:
        return pack.at_soc(self._gauges[pack.id].usable_pct(pack)) if pack.id in self._gauges else pack

    def _follow_flat(self, low: Sequence[Pack], shown_s: float) -> bool:
        """From a cell's stop, or the start of a force charge if that is lower, to the end of one."""
        profile = self._policy.profile
        start_mv, stop_mv = (
            1000 * v / profile.cells for v in (profile.force_charge.start_v, profile.force_charge.stop_v)
        )
        rest_mv = min((pack.lowest_mv - self._cells[pack.id].least_part_mv for pack in low), default=inf)
        is_flat = self._flat.follow(rest_mv < min(start_mv, self._policy.empty_mv[0]), shown_s)
        return self._is_flat.follow(is_flat, rest_mv >= stop_mv)

    def remember(self, memory: Memory) -> Memory:
        points = {key: round(gauge.correction_pct) for key, gauge in self._gauges.items()}
        corrections_pct = {key: value for key, value in points.items() if value}
        return super().remember(memory).model_copy(update={"corrections_pct": corrections_pct})


def _counted(listed: Sequence[Pack]) -> tuple[Sequence[Pack], Sequence[Pack]]:
    """The packs that make the stack's SOC; and the same with the lost ones counted in full."""
    unfaded = [pack._replace(presence=1.0) if pack.is_lost else pack for pack in listed]
    return holding_charge(listed), holding_charge(unfaded)


def _able(packs: Sequence[Pack]) -> list[Pack]:
    return [pack for pack in packs if DISCHARGE not in pack.blocked]


def _is_stopped_by_voltage(pack: Pack) -> bool:
    by_rows = (row.watches in (Watch.LOWEST_CELL_MV, Watch.PACK_V) for row in pack.table.stopping(DISCHARGE))
    by_bms = pack.protections & {Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_UNDERVOLTAGE}
    return any(by_rows) or (bool(by_bms) and DISCHARGE not in pack.outlived)


def takes_charge_when_cold(pack: Pack) -> bool:
    return pack.current_a > NOISE_A and (
        any(row.is_for_cold for row in pack.table.stopping(CHARGE)) or bool(pack.protections & COLD_ALARMS)
    )
