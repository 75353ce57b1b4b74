"""The two cases in which the voltage limit goes near or below the battery's own voltage.

Both need care: told a voltage below the battery's, some inverters discharge it into the grid.
"""

from collections import deque
from math import ceil, floor, inf

from gateway.model import Limit, Reason, Totals

STEP_V = 0.1  # as fine as inverters can be told
CLEAR_OF_BATTERY_V = 0.2
FLOWING_A = 0.3
NOISE_PER_PACK_A = 0.1  # the stack's current is a sum of readings, and so of their errors
DESCENT_STEP_S = 180.0
SLOWEST_INVERTER_S, QUICK_INVERTER_S = 20.0, 6.0  # from a reading to seeing its effect
OVER_BY = 0.02
LEAK_BELOW_C = 0.02
# A low guess at a cell's resistance, so that a correction falls short of a discharge.
LOWEST_CELL_V_PER_C = 0.06
DEEPEST_V = 0.6  # below the battery: enough for an inverter that runs 0.4 V high
TRY_HIGHER_AFTER_S, TRY_HIGHER_C_S = (20.0, 600.0), 0.6
WARY_FOR_S = 600.0
FULL_CELL_MV, CREEP_MV = 3540, 10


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
        self._over_since_s = self._calm_mv = inf
        self._raised_s = self._lowered_s = self._undone_s = self._wary_until_s = -inf

    def limit(
        self, stack: Totals, charge_a: float, otherwise_v: float, oldest_s: float, now_s: float
    ) -> Limit | None:
        """`oldest_s` is when the oldest part of the stack's current was read."""
        recent_a = self._recent_a(charge_a, now_s)
        leak_a = LEAK_BELOW_C * stack.capacity_ah
        noise_a = max(FLOWING_A, NOISE_PER_PACK_A * stack.pack_count)
        slack_a = max(noise_a, OVER_BY * charge_a, leak_a * (now_s < self._wary_until_s))
        # Until every pack has been read again, the sum may hold the current of one that has dropped out.
        is_over = stack.current_a > recent_a + slack_a
        self._over_since_s = min(self._over_since_s, now_s) if is_over else inf
        is_proven = oldest_s > self._over_since_s
        self._is_deaf |= is_proven and stack.current_a > leak_a
        ohms = LOWEST_CELL_V_PER_C * stack.cells_per_pack / stack.capacity_ah
        matching_v = tenths_down(stack.voltage_v + (charge_a - stack.current_a) * ohms)
        is_creeping = self._is_creeping(stack, recent_a, now_s)
        if is_proven or is_creeping or (self._is_deaf and stack.current_a > charge_a + slack_a):
            self._lower(stack, matching_v, now_s)
        elif self._volts is not None and not is_over:
            self._volts = self._raised(self._volts, stack, charge_a, matching_v, now_s)
            if self._volts > otherwise_v + DEEPEST_V:
                self._volts = None
        if self._volts is None or self._volts >= otherwise_v:
            return None
        return Limit(self._volts, Reason("overcurrent", "the inverter exceeds its current limit"))

    def _is_creeping(self, stack: Totals, recent_a: float, now_s: float) -> bool:
        """Some BMSs report a small current as none. A full cell that goes on rising gives it away."""
        cell_mv = stack.highest_cell_mv.value
        is_watched = recent_a < FLOWING_A and cell_mv >= FULL_CELL_MV and now_s >= self._wary_until_s
        self._calm_mv = min(self._calm_mv, cell_mv) if is_watched else inf
        if cell_mv < self._calm_mv + CREEP_MV:
            return False
        self._calm_mv = cell_mv
        return True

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
