"""Bulk, absorption, float and back; the periodic full charge; and the SOC that the inverter is told."""

from math import inf
from typing import Literal, NamedTuple

from gateway.control import lfp
from gateway.control.estimate.cells import BULK_C
from gateway.control.estimate.estimator import Known
from gateway.control.estimate.obedience import READS_OFF_V
from gateway.control.estimate.soc import GAUGE_WITHIN_PCT, glided, mean_pct
from gateway.control.memory import StoredCharge
from gateway.control.observe.observed import Observed
from gateway.control.observe.pack import CHARGE, FLOWING_A, NOISE_A
from gateway.control.observe.plausibility import MIDDLE_CELL_V
from gateway.control.rules.facts import Aim, Facts
from gateway.control.rules.managed import reachable_v
from gateway.control.settings import Policy
from gateway.control.timing import SUSTAINED_S, Held, Latch
from gateway.control.volts import STEP_V, clear_of
from gateway.model import Controls, Notice

Phase = Literal["bulk", "absorption", "float"]
DAY_S = 86400.0
TAIL_FOR_S, FULL_TAIL_FOR_S = 600.0, 1800.0
BALANCED_WITHIN_MV = 60
USED_FROM_PCT = 2.0
DESCENT_STEP_S = 180.0
RESET_GAUGES_EVERY_S = 3 * DAY_S  # at most: it may not work
ASK_GRID_AFTER_S = 30 * DAY_S  # Pylontech's rule, for a stack that the sun does not fill
_SHORT = Notice(
    "charge_falls_short",
    "the inverter stops short of the charge voltage, so it probably reads high; compare its battery voltage "
    "with the packs', and set voltage_offset_v",
)

#: From, on which sign, held for how long, to.
TRANSITIONS: tuple[tuple[Phase, str, float, Phase], ...] = (
    ("bulk", "at_top", SUSTAINED_S, "absorption"),
    ("absorption", "aims_higher", 0, "bulk"),
    ("absorption", "has_left_top", SUSTAINED_S, "bulk"),
    ("absorption", "has_absorbed", 0, "float"),
    ("float", "wants_full", 0, "bulk"),
    ("float", "is_used", SUSTAINED_S, "bulk"),
    ("float", "is_filling", TAIL_FOR_S, "bulk"),
)


class Signs(NamedTuple):
    at_top: bool
    aims_higher: bool
    has_left_top: bool
    has_absorbed: bool
    wants_full: bool
    is_used: bool
    is_filling: bool  # a pack that came back emptier, whatever its gauge says


class FixedCharge:
    """Table mode's: one voltage, and the SOC as it is."""

    def __init__(self, policy: Policy, stored: StoredCharge) -> None:
        self._policy, self._stored = policy, stored
        self.aim = Aim("table", policy.charge_v)

    def advance(self, facts: Facts, elapsed_s: float, controls: Controls) -> Aim:
        """`facts.aim` is the one of the step before."""
        by_bms = _bms_wants_full(facts.seen)
        is_full = facts.known.stack.soc_pct >= 100
        self.aim = self.aim._replace(is_complete=is_full, passes_ceiling=by_bms, wants_grid=by_bms)
        return self.aim

    def soc_pct(self, known: Known, before_pct: float | None, elapsed_s: float) -> float:
        return known.stack.soc_pct

    def notices(self) -> tuple[Notice, ...]:
        return ()

    def remember(self) -> StoredCharge:
        return self._stored


class Phases(FixedCharge):
    def __init__(self, policy: Policy, stored: StoredCharge) -> None:
        super().__init__(policy, stored)
        self.aim = Aim(stored.phase, policy.charge_v, descent_v=inf)
        self._held = {sign: Held() for sign in Signs._fields}
        self._absorbing_s, self._tail_s = stored.absorbing_s, 0.0
        self._balanced, self._bms_asks = Held(), Held()
        self._peak_pct = 100.0  # the stack may have been used while the gateway was off
        self._full_due = stored.full_due
        self._since_full_s, self._since_nearly_full_s = stored.since_full_s, stored.since_nearly_full_s
        self._since_gauge_reset_s = inf
        self._has_discharged, self._stalled, self._falls_short = Latch(), Held(), Latch()

    def advance(self, facts: Facts, elapsed_s: float, controls: Controls) -> Aim:
        policy, before, asked = self._policy, self.aim, controls.full_charge
        self._keep_calendar(facts, elapsed_s)
        wants_full = asked or self._full_due
        charge_v = policy.full_charge_v if wants_full else policy.charge_v
        signs = self._signs(
            facts, elapsed_s, wants_full=wants_full, aims_higher=charge_v.value > before.charge_v.value
        )
        if (controls.max_charge_voltage_v or inf) < charge_v.value:  # then it is not the inverter's doing
            self._stalled, self._falls_short = Held(), Latch()
        phase, shown_s = before.phase, facts.seen.shown_s
        for origin, sign, for_s, to in TRANSITIONS:
            if self._held[sign].follow(origin == before.phase and getattr(signs, sign), shown_s, for_s):
                phase = to if phase == before.phase else phase
        is_complete = phase == "float" != before.phase
        if phase == "absorption" != before.phase:
            self._absorbing_s, self._tail_s, self._peak_pct = self._held["at_top"].seconds, 0.0, 0.0
        # The owner or a BMS may have chosen a voltage below the knee.
        fills = 1000 * reachable_v(facts, before.charge_v) >= lfp.KNEE_MV * policy.profile.cells
        if is_complete:
            self._peak_pct = 100.0 if fills else _chargeable_pct(facts)
            self._complete(facts, was_full=wants_full)
        is_overdue = self._since_nearly_full_s >= ASK_GRID_AFTER_S
        self.aim = Aim(
            phase,
            before.charge_v if phase == "float" else charge_v,  # float starts from where the charge ended
            self._descent_v(facts, elapsed_s) if phase == "float" else inf,
            is_complete,
            passes_ceiling=wants_full or is_overdue,
            wants_grid=asked or is_overdue or _bms_wants_full(facts.seen),
            fills=fills,
        )
        return self.aim

    def _keep_calendar(self, facts: Facts, elapsed_s: float) -> None:
        self._since_full_s += elapsed_s
        self._since_gauge_reset_s += elapsed_s
        is_nearly_full = facts.known.stack.soc_pct >= lfp.NEARLY_FULL_PCT or self.aim.phase == "float"
        self._since_nearly_full_s = 0.0 if is_nearly_full else self._since_nearly_full_s + elapsed_s
        self._full_due |= 0 < self._policy.charging.full_charge_every_days * DAY_S <= self._since_full_s
        is_asked = self.aim.phase == "bulk" and _bms_wants_full(facts.seen)
        self._full_due |= self._bms_asks.follow(is_asked, facts.seen.shown_s)

    def _signs(self, facts: Facts, elapsed_s: float, *, wants_full: bool, aims_higher: bool) -> Signs:
        policy, known, stack, packs = (
            self._policy,
            facts.known,
            facts.known.stack,
            facts.seen.conducting(CHARGE),
        )
        rate_c, short_v = (
            max(p.rate_c for p in packs),
            reachable_v(facts, self.aim.charge_v) - stack.voltage_v,
        )
        # One bad sensor must not supply the voltage, so the cells have to be able to add up to it.
        by_cells_v = stack.highest_cell_mv.value * stack.cells_per_pack / 1000
        is_at_voltage = short_v <= STEP_V + 1e-6 and stack.voltage_v <= by_cells_v + READS_OFF_V
        can_go_no_higher = is_at_voltage or any(
            known.cells[pack.id].has_full_cell(pack, known.soc_pct[pack.id]) for pack in packs
        )
        # An inverter that reads high stops short, but the cells show the knee all the same.
        knee_mv = lfp.PLATEAU_TOP_MV if short_v <= READS_OFF_V and rate_c <= 0.01 else lfp.KNEE_MV
        on_knee = any(p.typical_mv - known.cells[p.id].most_part_mv >= knee_mv for p in packs)
        at_top = rate_c <= BULK_C and (can_go_no_higher or on_knee)
        soc_pct = _chargeable_pct(facts)
        if self.aim.phase == "absorption":
            self._absorbing_s += elapsed_s
            # A small current counts only at the very top: below it, it is a cloud.
            self._tail_s += elapsed_s * (can_go_no_higher and rate_c <= policy.profile.current.tail_c)
            self._peak_pct = max(self._peak_pct, soc_pct)
            is_stalled = (
                on_knee and not can_go_no_higher and abs(stack.current_a) < FLOWING_A * stack.pack_count
            )
            self._falls_short.follow(
                self._stalled.follow(is_stalled, elapsed_s, FULL_TAIL_FOR_S), can_go_no_higher
            )
        spread_mv = max(pack.highest_mv - pack.lowest_mv for pack in packs)
        is_balanced = self._balanced.follow(
            can_go_no_higher and spread_mv <= BALANCED_WITHIN_MV, facts.seen.shown_s
        )
        has_tailed = is_balanced and self._tail_s >= (FULL_TAIL_FOR_S if wants_full else TAIL_FOR_S)
        could_be_full = any(known.cells[pack.id].could_be_full(pack) for pack in packs)
        low_v = min(MIDDLE_CELL_V * stack.cells_per_pack, policy.float_v.value - READS_OFF_V)
        return Signs(
            at_top=at_top,
            aims_higher=aims_higher,
            has_left_top=not at_top and (soc_pct <= self._peak_pct - USED_FROM_PCT or not could_be_full),
            has_absorbed=has_tailed or self._absorbing_s >= policy.charging.absorption_max_s,
            wants_full=wants_full,
            is_used=soc_pct + 100 - self._peak_pct <= policy.charging.rebulk_soc_pct
            or stack.voltage_v < low_v,
            is_filling=rate_c > BULK_C,
        )

    def _complete(self, facts: Facts, *, was_full: bool) -> None:
        policy, known = self._policy, facts.known
        self._full_due = False
        if was_full:
            self._since_full_s = self._since_gauge_reset_s = 0.0
        # A higher voltage makes a BMS reset its gauge. But a voltage that the owner chose stands.
        would_help = (
            policy.stack.charge_voltage_v is None
            and reachable_v(facts, policy.full_charge_v) > policy.charge_v.value
        )
        if would_help and self._since_gauge_reset_s >= RESET_GAUGES_EVERY_S:
            full = [pack for pack in facts.seen.online if known.cells[pack.id].could_be_full(pack)]
            self._full_due = any(pack.gauge_pct < 101 - GAUGE_WITHIN_PCT for pack in full)

    def _descent_v(self, facts: Facts, elapsed_s: float) -> float:
        """Follows the battery down. It also creeps down by itself, until the battery is seen to discharge."""
        stack, before_v = facts.known.stack, self.aim.descent_v
        is_discharging = stack.current_a < -NOISE_A
        if self._has_discharged.follow(is_discharging, before_v == inf):
            return clear_of(stack.voltage_v) if is_discharging else min(before_v, clear_of(stack.voltage_v))
        return min(before_v - STEP_V * elapsed_s / DESCENT_STEP_S, clear_of(stack.voltage_v))

    def soc_pct(self, known: Known, before_pct: float | None, elapsed_s: float) -> float:
        soc_pct = known.stack.soc_pct
        if self.aim.phase == "float":
            soc_pct = min(100.0, soc_pct + 100 - self._peak_pct)
        else:  # some inverters stop charging at 100
            soc_pct = min(soc_pct, self._policy.empty_pct if known.is_empty else 99.0)
        return soc_pct if before_pct is None else glided(before_pct, soc_pct, elapsed_s)

    def notices(self) -> tuple[Notice, ...]:
        return (_SHORT,) * self._falls_short.is_on

    def remember(self) -> StoredCharge:
        return StoredCharge.model_validate(
            {
                "phase": self.aim.phase,
                "absorbing_s": self._absorbing_s,
                "full_due": self._full_due,
                "since_full_s": self._since_full_s,
                "since_nearly_full_s": self._since_nearly_full_s,
            }
        )


def _chargeable_pct(facts: Facts) -> float:
    return mean_pct(facts.seen.conducting(CHARGE), lambda pack: facts.known.soc_pct[pack.id])


def _bms_wants_full(seen: Observed) -> bool:
    return any(pack.reading.full_charge_request for pack in seen.online)
