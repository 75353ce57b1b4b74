"""Bulk, absorption, float and back; and the SOC that the inverter is told."""

from math import inf
from typing import Literal, NamedTuple

from gateway.control import lfp
from gateway.control.estimate.estimator import Known
from gateway.control.estimate.obedience import READS_OFF_V
from gateway.control.estimate.soc import glided
from gateway.control.memory import StoredCharge
from gateway.control.observe.pack import NOISE_A
from gateway.control.observe.plausibility import MIDDLE_CELL_V
from gateway.control.rules.facts import Aim, Facts
from gateway.control.rules.managed import reachable_v
from gateway.control.settings import Policy
from gateway.control.tell.full_charge import FullCharge, bms_wants_full
from gateway.control.tell.top import Top, top_of
from gateway.control.timing import SUSTAINED_S, Held, Latch
from gateway.control.volts import STEP_V, clear_of
from gateway.model import Controls, Limit, Notice

Phase = Literal["bulk", "absorption", "float"]
TAIL_FOR_S, FULL_TAIL_FOR_S = 600.0, 1800.0
USED_FROM_PCT = 2.0
DESCENT_STEP_S = 180.0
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
    ("float", "wants_more", 0, "bulk"),
    ("float", "is_used", SUSTAINED_S, "bulk"),
    ("float", "is_filling", TAIL_FOR_S, "bulk"),
)


class Signs(NamedTuple):
    at_top: bool
    aims_higher: bool
    has_left_top: bool
    has_absorbed: bool
    wants_more: bool
    is_used: bool
    is_filling: bool  # a pack came back emptier


class FixedCharge:
    """Table mode's: one voltage, and the SOC as it is."""

    def __init__(self, policy: Policy, stored: StoredCharge) -> None:
        self._policy, self._stored = policy, stored
        self.aim = Aim("table", policy.charge_v)

    def advance(self, facts: Facts, elapsed_s: float, controls: Controls) -> Aim:
        """`facts.aim` is the one of the step before."""
        by_bms = bms_wants_full(facts.seen) and not _is_capped(self.aim.charge_v, controls)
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
        # No aim is higher than this one, so a restart alone does not end the phase.
        highest_v = policy.full_charge_v if stored.phase == "absorption" else policy.charge_v
        self.aim = Aim(stored.phase, highest_v, descent_v=inf)
        self._full_charge = FullCharge(stored)
        self._held = {sign: Held() for sign in (*Signs._fields, "is_balanced", "is_stalled")}
        self._absorbing_s, self._tail_s = stored.absorbing_s, 0.0
        self._peak_pct = 100.0  # the stack may have been used while the gateway was off
        self._has_discharged, self._falls_short = Latch(), Latch()

    def advance(self, facts: Facts, elapsed_s: float, controls: Controls) -> Aim:
        policy, before, full_charge, top = self._policy, self.aim, self._full_charge, top_of(facts)
        full_charge.follow(facts, elapsed_s)
        wants_full = controls.full_charge or full_charge.is_due
        charge_v = policy.full_charge_v if wants_full else policy.charge_v
        is_capped = _is_capped(charge_v, controls)
        self._absorb(top, elapsed_s, is_capped=is_capped)
        # The owner or a BMS may have chosen a voltage below the knee.
        highest_v = min(reachable_v(facts, before.charge_v), controls.max_charge_voltage_v or inf)
        reach_mv = round(1000 * highest_v / policy.profile.cells, 3)
        fills, is_floating = reach_mv >= lfp.KNEE_MV, before.phase == "float"
        aims_higher = charge_v.value > before.charge_v.value or (
            is_floating and before.reach_mv < lfp.KNEE_MV <= reach_mv
        )
        signs, phase = self._signs(facts, top, wants_full=wants_full, aims_higher=aims_higher), before.phase
        for origin, sign, for_s, to in TRANSITIONS:
            is_shown = origin == before.phase and getattr(signs, sign)
            if self._held[sign].follow(is_shown, facts.seen.shown_s, for_s) and phase == origin:
                phase = to
        if phase == "absorption" != before.phase:
            self._absorbing_s, self._tail_s, self._peak_pct = self._held["at_top"].seconds, 0.0, 0.0
        is_complete = phase == "float" != before.phase
        # The deadline also ends an absorption that nothing has borne out since it began.
        has_filled = is_complete and fills and (top.is_reached or self._tail_s >= TAIL_FOR_S)
        may_go_full = not _is_capped(policy.full_charge_v, controls)
        if is_complete:
            self._peak_pct = 100.0 if fills else top.soc_pct
            full_charge.complete(facts, was_full=wants_full, checks_gauges=has_filled and may_go_full)
        is_asked = may_go_full and (controls.full_charge or (bms_wants_full(facts.seen) and phase != "float"))
        self.aim = Aim(
            phase,
            before.charge_v if is_floating and phase == "float" else charge_v,  # where the charge ended
            self._descent_v(facts, elapsed_s) if phase == "float" else inf,
            is_complete,
            has_filled,
            passes_ceiling=(wants_full or full_charge.is_overdue) and not is_capped,
            wants_grid=is_asked or (full_charge.is_overdue and not is_capped),
            reach_mv=before.reach_mv if is_floating else reach_mv,
        )
        return self.aim

    def _absorb(self, top: Top, elapsed_s: float, *, is_capped: bool) -> None:
        """Under the owner's voltage cap, falling short is not the inverter's doing."""
        is_absorbing = self.aim.phase == "absorption"
        if is_absorbing:
            self._absorbing_s += elapsed_s
            self._tail_s += elapsed_s * top.is_at_tail
        self._peak_pct = max(self._peak_pct, top.soc_pct)
        is_stalled = is_absorbing and top.is_stalled and not is_capped
        self._falls_short.follow(
            on=self._held["is_stalled"].follow(is_stalled, elapsed_s, FULL_TAIL_FOR_S),
            off=is_capped or (is_absorbing and top.can_go_no_higher),
        )

    def _signs(self, facts: Facts, top: Top, *, wants_full: bool, aims_higher: bool) -> Signs:
        policy, stack = self._policy, facts.known.stack
        is_balanced = self._held["is_balanced"].follow(top.is_balanced, facts.seen.shown_s)
        has_tailed = is_balanced and self._tail_s >= (FULL_TAIL_FOR_S if wants_full else TAIL_FOR_S)
        used_pct = self._peak_pct - top.soc_pct
        low_v = min(MIDDLE_CELL_V * stack.cells_per_pack, policy.float_v.value - READS_OFF_V)
        is_low = stack.voltage_v < low_v or facts.known.is_empty
        return Signs(
            at_top=top.is_reached,
            aims_higher=aims_higher,
            has_left_top=not top.is_reached and (used_pct >= USED_FROM_PCT or not top.could_be_full),
            has_absorbed=has_tailed or self._absorbing_s >= policy.charging.absorption_max_s,
            wants_more=wants_full or aims_higher,
            is_used=100 - used_pct <= policy.charging.rebulk_soc_pct or is_low,
            is_filling=top.is_filling,
        )

    def _descent_v(self, facts: Facts, elapsed_s: float) -> float:
        """Follows the battery down. It also creeps down by itself, until the battery is seen to discharge."""
        stack, before_v = facts.known.stack, self.aim.descent_v
        is_discharging = stack.current_a < -NOISE_A
        if self._has_discharged.follow(is_discharging, before_v == inf):
            return clear_of(stack.voltage_v) if is_discharging else min(before_v, clear_of(stack.voltage_v))
        return min(before_v - STEP_V * elapsed_s / DESCENT_STEP_S, clear_of(stack.voltage_v))

    def soc_pct(self, known: Known, before_pct: float | None, elapsed_s: float) -> float:
        soc_pct = known.stack.soc_pct
        if self.aim.phase == "float" and self.aim.reach_mv >= lfp.UPPER_PLATEAU_MV:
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
                "full_due": self._full_charge.is_due,
                "since_full_s": self._full_charge.since_full_s,
                "since_nearly_full_s": self._full_charge.since_nearly_full_s,
            }
        )


def _is_capped(charge_v: Limit, controls: Controls) -> bool:
    """Then a full charge would never be complete, and so pass the ceiling and buy grid power for ever."""
    return (controls.max_charge_voltage_v or inf) < charge_v.value
