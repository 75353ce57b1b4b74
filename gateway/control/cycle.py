"""Bulk, absorption, float and back; the periodic full charge; and the SOC that the inverter is told."""

from collections.abc import Sequence
from math import inf

from gateway.control.memory import StoredCharge
from gateway.control.pack import Pack
from gateway.control.profile import Watch
from gateway.control.settings import Policy
from gateway.model import Limit, Totals

DAY_S = 86400.0
AT_TARGET_WITHIN_V = 0.1
TAIL_FOR_S, FULL_TAIL_FOR_S = 600.0, 1800.0
BALANCED_WITHIN_MV = 60
ABSORPTION_UNDONE_BY_PCT = 2.0
BULK_ABOVE_C = 0.15  # a cell that is high at this current has a resistance, not a full charge
FLAT_CELL_MV, WELL_BELOW_V = 3345, 0.5
SURELY_NOT_FULL_CELL_V = 3.25  # ends the float even if the gauges are stuck
INCOMPLETE_SOC_PCT = 99.0  # some inverters stop charging at 100
DRIFTED_BELOW_PCT, RESET_GAUGES_EVERY_S = 96.0, 3 * DAY_S
GAUGES_AGREE_WITHIN_PCT = 5.0
# Pylontech's rule for asking the grid to fill a stack that the sun does not.
NEARLY_FULL_PCT, ASK_GRID_AFTER_S = 97.0, 30 * DAY_S


class Cycle:
    def __init__(self, policy: Policy, stored: StoredCharge) -> None:
        self._policy = policy
        self.phase = stored.phase
        self.told_soc_pct = 0.0
        self._absorbing_s = stored.absorbing_s
        self._full_due, self._full_asked = stored.full_due, stored.full_asked
        self._since_full_s, self._since_nearly_full_s = stored.since_full_s, stored.since_nearly_full_s
        self._complete_at_pct = stored.complete_at_pct
        #: Packs that were full while their gauge said otherwise. They are left out of the stack's SOC.
        self.drifted = stored.drifted
        self._since_gauge_reset_s = inf
        self._tail_s = 0.0
        self._peak_pct = stored.complete_at_pct  # the stack may have been used while the gateway was off

    def remember(self) -> StoredCharge:
        return StoredCharge(
            phase=self.phase,
            absorbing_s=self._absorbing_s,
            full_due=self._full_due,
            full_asked=self._full_asked,
            since_full_s=self._since_full_s,
            since_nearly_full_s=self._since_nearly_full_s,
            complete_at_pct=round(self._complete_at_pct),
            drifted=self.drifted,
        )

    @property
    def charge_v(self) -> Limit:
        """What bulk and absorption aim for."""
        return self._policy.full_charge_v if self._full_due else self._policy.charge_v

    @property
    def wants_grid(self) -> bool:
        return self._full_asked or self._since_nearly_full_s >= ASK_GRID_AFTER_S

    def ask_for_full(self) -> None:
        self._full_asked = True
        self._start_full()

    def _start_full(self) -> None:
        if not self._full_due:
            self._full_due, self.phase = True, "bulk"

    def advance(
        self, stack: Totals, packs: Sequence[Pack], elapsed_s: float, *, ceiling_v: float, cell_held: bool
    ) -> None:
        """`cell_held` says that one cell is full, so that the stack can get no nearer its voltage."""
        self._keep_calendar(stack, packs, elapsed_s)
        if self.drifted:
            reset = {pack.id for pack in packs if (pack.soc_pct or 0.0) >= NEARLY_FULL_PCT}
            self.drifted = tuple(pack_id for pack_id in self.drifted if pack_id not in reset)
        is_bulk_current = stack.current_a > BULK_ABOVE_C * stack.capacity_ah
        short_v = min(ceiling_v, self.charge_v.value) - stack.voltage_v
        at_top = short_v <= AT_TARGET_WITHIN_V + 1e-6 or (cell_held and not is_bulk_current)
        if self.phase == "bulk" and at_top:
            self.phase, self._absorbing_s, self._tail_s, self._peak_pct = "absorption", 0.0, 0.0, 0.0
        elif self.phase == "absorption":
            self._peak_pct = max(self._peak_pct, stack.soc_pct)
            is_used = stack.soc_pct <= self._peak_pct - ABSORPTION_UNDONE_BY_PCT
            is_far = short_v > WELL_BELOW_V and (
                is_bulk_current or stack.highest_cell_mv.value < FLAT_CELL_MV
            )
            if not at_top and (is_used or is_far):
                self.phase = "bulk"
            else:
                self._absorb(stack, packs, elapsed_s, at_top=at_top)
        # Stretched, not shifted: a gauge that is short of 100 when full must not flatter an empty stack.
        self._complete_at_pct = max(self._complete_at_pct, stack.soc_pct)
        soc_pct = 100 * stack.soc_pct / self._complete_at_pct
        low_v = min(SURELY_NOT_FULL_CELL_V * stack.cells_per_pack, self._policy.float_v.value - WELL_BELOW_V)
        is_low = stack.voltage_v < low_v
        if self.phase == "float" and (soc_pct <= self._policy.charging.rebulk_soc_pct or is_low):
            self.phase = "bulk"
        self.told_soc_pct = min(soc_pct, 100.0 if self.phase == "float" else INCOMPLETE_SOC_PCT)

    def _keep_calendar(self, stack: Totals, packs: Sequence[Pack], elapsed_s: float) -> None:
        self._since_full_s += elapsed_s
        self._since_gauge_reset_s += elapsed_s
        nearly_full = stack.soc_pct >= NEARLY_FULL_PCT or self.phase == "float"
        self._since_nearly_full_s = 0.0 if nearly_full else self._since_nearly_full_s + elapsed_s
        is_due = 0 < self._policy.charging.full_charge_every_days * DAY_S <= self._since_full_s
        if is_due or (self.phase == "bulk" and any(pack.reading.full_charge_request for pack in packs)):
            self._start_full()

    def _absorb(self, stack: Totals, packs: Sequence[Pack], elapsed_s: float, *, at_top: bool) -> None:
        self._absorbing_s += elapsed_s
        # A small current counts only at the top: below it, it is a cloud.
        if at_top and stack.current_a <= self._policy.profile.current.tail_c * stack.capacity_ah:
            self._tail_s += elapsed_s
        has_tailed = self._tail_s >= (FULL_TAIL_FOR_S if self._full_due else TAIL_FOR_S)
        is_overdue = self._absorbing_s >= self._policy.charging.absorption_max_s
        if is_overdue or (has_tailed and all(map(_is_balanced, packs))):
            self._complete(stack, packs)

    def _complete(self, stack: Totals, packs: Sequence[Pack]) -> None:
        has_drifted = any((pack.soc_pct or 0.0) < DRIFTED_BELOW_PCT for pack in packs)
        best_pct = max(pack.soc_pct or 0.0 for pack in packs)
        self.drifted = tuple(
            pack.id
            for pack in packs
            if (pack.soc_pct or 0.0) < best_pct - GAUGES_AGREE_WITHIN_PCT
            and (pack.values[Watch.HIGHEST_CELL_MV] or 0) >= FLAT_CELL_MV
        )
        would_help = self._policy.full_charge_v.value > self.charge_v.value
        self.phase, self._complete_at_pct = "float", max(1.0, stack.soc_pct)
        if self._full_due:
            self._full_due = self._full_asked = False
            self._since_full_s = self._since_gauge_reset_s = 0.0
        elif has_drifted and would_help and self._since_gauge_reset_s >= RESET_GAUGES_EVERY_S:
            self._start_full()


def _is_balanced(pack: Pack) -> bool:
    values = pack.values
    return (values[Watch.HIGHEST_CELL_MV] or 0) - (values[Watch.LOWEST_CELL_MV] or 0) <= BALANCED_WITHIN_MV
