"""Whether the inverter keeps to its charge current limit, and if not, the voltage that makes it."""

from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from gateway.control import lfp
from gateway.control.estimate.cells import HELD_WITHIN_MV, Cells, hold_mv
from gateway.control.observe.observed import Observed
from gateway.control.observe.pack import CHARGE, DISCHARGE, NOISE_A, SENSOR_ERROR
from gateway.control.timing import ANSWERS_WITHIN_S, Held, Mean, Peak
from gateway.control.volts import STEP_V, tenths_up
from gateway.model import Alarm, Totals

OVER_BY = 2 * SENSOR_ERROR  # the packs', and the inverter's
READS_OFF_V = 0.6  # an inverter's voltage, from the cells' at a small current
CREEP_MV = 10  # more than a cell's reading wanders
CHARGER_LAGS_S = 3.0  # when a load stops, its power goes to the battery for less than this


class Conduct(NamedTuple):
    """Of the inverter, at one step."""

    is_proven: bool  # it has exceeded, for long enough, all that it can still be acting on
    is_pressing: bool  # a cell on the knee leaves no time for such proof
    is_over: bool  # the limit that it was told last
    was_cut: bool  # that limit, of late
    is_discharging: bool


class Obedience:
    def __init__(self) -> None:
        self._told_a = Peak()
        self._excess = Mean(0.0)
        self._surge, self._creep = Held(), Held()
        self._calm_mv: dict[str, float] = {}  # by pack near the top, what its highest cell has risen from

    def follow(
        self, seen: Observed, cells: Mapping[str, Cells], stack: Totals, limit_a: float, elapsed_s: float
    ) -> Conduct:
        """`limit_a` is what it was told last."""
        lately_a = self._told_a.follow(limit_a, elapsed_s, ANSWERS_WITHIN_S + seen.round_s)
        current_a = sum(low_a for low_a, _ in seen.spans_a.values())
        noise_a = _noise_a(seen, stack)
        # In units of what may be error, and bounded, so that it takes several readings to pass 1.
        excess = min(3.0, max(-1.0, (current_a - lately_a) / (OVER_BY * lately_a + noise_a)))
        is_sustained = self._excess.follow(excess, elapsed_s, 8 + 4 * seen.round_s) > 1 and excess > 1
        # A BMS may trip before we have seen much. No limit of ours comes near its threshold.
        has_tripped = all(Alarm.CHARGE_OVERCURRENT in pack.protections for pack in seen.online)
        return Conduct(
            is_proven=is_sustained or has_tripped,
            is_pressing=self._is_pressing(seen, cells, lately_a, noise_a, elapsed_s),
            is_over=(has_tripped and lately_a > 0) or current_a > limit_a * (1 + OVER_BY) + noise_a,
            was_cut=limit_a < lately_a * (1 - 2 * OVER_BY),
            is_discharging=stack.current_a < -noise_a,
        )

    def _is_pressing(
        self, seen: Observed, cells: Mapping[str, Cells], lately_a: float, noise_a: float, elapsed_s: float
    ) -> bool:
        """The cell goes on rising while every pack carries too much, or while none should carry anything.

        Some BMSs report a small current as none. But a loose sense wire wanders too, so that needs neighbours
        that could be full, and more than one reading. So small a current leaves time for it.
        """
        packs = [pack for pack in seen.online if pack.carries(CHARGE)]
        top = max(seen.online, key=lambda pack: (CHARGE not in pack.blocked, pack.highest_mv))
        least_a = min((pack.rate_c for pack in packs), default=0.0) * sum(pack.full_ah for pack in packs)
        may_leak = lately_a < 0.1 and top.typical_mv >= lfp.UPPER_PLATEAU_MV  # less is sent as none
        is_surging = least_a > lately_a * (1 + 2 * OVER_BY) + noise_a
        has_surged = self._surge.follow(is_surging, elapsed_s, CHARGER_LAGS_S)
        has_risen = top.highest_mv >= self._calm_mv.get(top.id, inf) + CREEP_MV
        has_crept = self._creep.follow(may_leak and has_risen, seen.shown_s, ANSWERS_WITHIN_S)
        is_pressing = has_crept or (has_surged and has_risen)
        before_mv, self._calm_mv = self._calm_mv if is_surging or may_leak else {}, {}
        for pack in (p for p in seen.online if p.highest_mv >= hold_mv(p) - 2 * HELD_WITHIN_MV):
            # A cell that a load has pulled down comes back by itself.
            unloaded_mv = pack.highest_mv - min(0.0, cells[pack.id].least_part_mv)
            calm_mv = min(unloaded_mv, before_mv.get(pack.id, inf))
            self._calm_mv[pack.id] = pack.highest_mv if is_pressing else calm_mv
        return is_pressing


class HoldingVoltage:
    """Infinite while the inverter obeys. The battery's voltage places it roughly, and the answers exactly."""

    def __init__(self) -> None:
        self._volts = inf
        self._unchanged = Held()

    def follow(
        self, conduct: Conduct, stack: Totals, limit_a: float, round_s: float, elapsed_s: float
    ) -> float:
        volts, room_v = self._volts, _room_v(stack, limit_a)
        if volts == inf and not (conduct.is_proven or conduct.is_pressing):
            return inf
        has_settled = self._unchanged.follow(True, elapsed_s, ANSWERS_WITHIN_S + 2 * round_s)
        if conduct.is_discharging:  # some inverters discharge a battery that is above the limit
            volts = max(volts, tenths_up(stack.voltage_v))
        elif conduct.is_over or conduct.is_pressing or volts == inf:
            matching_v = stack.voltage_v + room_v
            is_new = volts == inf or conduct.was_cut or conduct.is_pressing
            volts = min(volts, matching_v if is_new else stack.voltage_v + 2 * READS_OFF_V)
            if has_settled or conduct.is_pressing:
                volts = min(volts, max(volts + min(room_v, -STEP_V), matching_v - READS_OFF_V))
        elif has_settled and limit_a:  # at the limit too, or one that obeys again could never show it
            volts += max(room_v, STEP_V * limit_a / stack.capacity_ah)
        if limit_a and volts > stack.voltage_v + 3 * READS_OFF_V:  # it is not this that holds the current
            volts = inf
        if volts != self._volts:
            self._volts, self._unchanged = volts, Held()
        return volts


def _noise_a(seen: Observed, stack: Totals) -> float:
    """What flows between packs adds up to nothing. Their sensors' errors do not, and some hide a little."""
    between_a = sum(abs(pack.current_a) for pack in seen.online) - abs(stack.current_a)
    reading_none = sum(pack.carries(DISCHARGE) and not pack.current_a for pack in seen.online)
    return NOISE_A * (max(1, stack.pack_count / 3) + reading_none) + SENSOR_ERROR * between_a


def _room_v(stack: Totals, limit_a: float) -> float:
    """By a low guess at the resistance, so that a correction falls short and starts no discharge."""
    mv_per_c = lfp.LEAST_MV_PER_C * (lfp.coldness(stack.hottest_c.value) if stack.hottest_c else 1.0)
    return (limit_a - stack.current_a) / stack.capacity_ah * mv_per_c * stack.cells_per_pack / 1000
