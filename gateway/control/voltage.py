"""The two cases in which the voltage limit goes near or below the battery's own voltage.

Both need care: told a voltage below the battery's, some inverters discharge it into the grid.
"""

from collections import deque
from math import ceil, floor, inf

from gateway.model import Limit, Reason, Totals

STEP_V = 0.1  # as fine as inverters can be told
CLEAR_OF_BATTERY_V = 0.2
FLOWING_A = 0.3
DESCENT_STEP_S = 180.0
SLOWEST_INVERTER_S, QUICK_INVERTER_S = 20.0, 6.0  # from a reading to seeing its effect
OVER_BY = 0.02
LEAK_BELOW_C = 0.02
LOWEST_CELL_V_PER_C = (
    0.06  # a low guess at a cell's resistance, so that a correction falls short of a discharge
)
DEEPEST_V = 0.6  # below the battery: enough for an inverter that runs 0.4 V high
TRY_HIGHER_AFTER_S, TRY_HIGHER_C_S = (20.0, 600.0), 1.5
WARY_FOR_S = 600.0


def tenths_up(volts: float) -> float:
    return ceil(volts * 10 - 1e-6) / 10


def tenths_down(volts: float) -> float:
    return floor(volts * 10 + 1e-6) / 10


class FloatDescent:
    """Follows the battery down. It also creeps down by itself, until the battery is seen to discharge."""

    def __init__(self) -> None:
        self._volts = inf
        self._next_step_s: float | None = None

    def limit(self, stack: Totals, float_v: Limit, now_s: float) -> Limit:
        clear_v = tenths_up(stack.voltage_v + CLEAR_OF_BATTERY_V)
        if stack.current_a < -FLOWING_A:
            self._volts, self._next_step_s = clear_v, inf
        elif self._next_step_s is None or now_s >= self._next_step_s:
            self._volts, self._next_step_s = round(self._volts - STEP_V, 1), now_s + DESCENT_STEP_S
        self._volts = min(self._volts, clear_v)
        if self._volts <= float_v.value:
            return float_v
        return Limit(self._volts, Reason("float", "following the battery down to the float voltage"))


class Governor:
    """Holds the current by the voltage limit, once the inverter is seen to exceed its current limit."""

    def __init__(self) -> None:
        self._volts: float | None = None
        self._is_deaf = False  # rather than leaking a little
        #: Current limits that the inverter may still be acting on, highest first, each with when it ended.
        self._recent: deque[tuple[float, float]] = deque()
        self._told_a = inf  # before the start it may have been told anything
        self._raised_s = self._lowered_s = self._undone_s = self._wary_until_s = -inf

    def limit(self, stack: Totals, charge_a: float, otherwise_v: float, now_s: float) -> Limit | None:
        recent_a = self._recent_a(charge_a, now_s)
        leak_a = LEAK_BELOW_C * stack.capacity_ah
        slack_a = max(FLOWING_A, OVER_BY * charge_a, leak_a * (now_s < self._wary_until_s))
        self._is_deaf |= stack.current_a > max(recent_a + slack_a, leak_a)
        ohms = LOWEST_CELL_V_PER_C * stack.cells_per_pack / stack.capacity_ah
        matching_v = tenths_down(stack.voltage_v + (charge_a - stack.current_a) * ohms)
        if stack.current_a > (charge_a if self._is_deaf else recent_a) + slack_a:
            self._lower(stack, matching_v, now_s)
        elif self._volts is not None:
            self._volts = self._raised(self._volts, stack, charge_a, matching_v, now_s)
            if self._volts > otherwise_v + DEEPEST_V:
                self._volts = None
        if self._volts is None or self._volts >= otherwise_v:
            return None
        return Limit(self._volts, Reason("overcurrent", "the inverter exceeds its current limit"))

    def _recent_a(self, charge_a: float, now_s: float) -> float:
        recent = self._recent
        while recent and recent[-1][0] <= self._told_a:
            recent.pop()
        recent.append((self._told_a, now_s))
        while recent[0][1] < now_s - SLOWEST_INVERTER_S:
            recent.popleft()
        self._told_a = charge_a
        return max(recent[0][0], charge_a)

    def _lower(self, stack: Totals, matching_v: float, now_s: float) -> None:
        volts = self._volts
        if now_s - self._undone_s < QUICK_INVERTER_S:
            return
        if (
            volts is not None
            and now_s - self._raised_s < QUICK_INVERTER_S
            and volts <= stack.voltage_v + DEEPEST_V
        ):
            volts, self._undone_s, self._raised_s = volts - STEP_V, now_s, -inf  # that step was one too many
        elif volts is None or matching_v < volts:
            volts = matching_v
        elif now_s - self._lowered_s >= SLOWEST_INVERTER_S and volts > matching_v - DEEPEST_V + 1e-6:
            volts -= STEP_V
        else:
            return
        self._volts, self._lowered_s = round(volts, 1), now_s

    def _raised(self, volts: float, stack: Totals, charge_a: float, matching_v: float, now_s: float) -> float:
        if stack.current_a < -FLOWING_A and volts < stack.voltage_v:
            if now_s - self._lowered_s < SLOWEST_INVERTER_S:  # it discharges when told so
                self._wary_until_s = now_s + WARY_FOR_S
            return tenths_up(stack.voltage_v)
        room_c = (charge_a - stack.current_a) / stack.capacity_ah
        soonest_s, latest_s = TRY_HIGHER_AFTER_S
        wait_s = max(soonest_s, TRY_HIGHER_C_S / max(room_c, TRY_HIGHER_C_S / latest_s))
        if not charge_a or now_s - max(self._raised_s, self._lowered_s) < wait_s:
            return volts
        self._raised_s = now_s
        return max(round(volts + STEP_V, 1), matching_v)
