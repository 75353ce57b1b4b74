"""Managed mode: within what the table allows, the charge is steered by current and voltage together.

Either alone is enough to hold the stack, since some inverters heed only one of the two.
"""

from math import exp, inf
from typing import NamedTuple

from gateway.control.cycle import Cycle
from gateway.control.heater import HeaterOffer
from gateway.control.memory import StoredCharge
from gateway.control.pack import CHARGE, URGENT_BELOW, Pack, lowest
from gateway.control.profile import Watch
from gateway.control.roster import Roster
from gateway.control.settings import Policy
from gateway.control.voltage import FloatDescent, Governor, tenths_up
from gateway.model import Limit, Reason, Totals

KNEE_MV = 3400  # full current up to here
HOLD_BELOW_STOP_MV = 40
HELD_WITHIN_MV = 60
NARROWEST_TAPER_MV = 50  # per cell
NO_CURRENT_ABOVE_TARGET_V = 0.2
TOP_SOC_PCT, RECOVERS_IN_S, DISCHARGING_C = 90.0, 1800.0, 0.01
EVENING_OUT_A = 2.0
_NONE = Limit(inf, Reason("", ""))


def _taper(room: float, span: float) -> float:
    """The part of the full current that is left.

    A square, so that the gain falls as the curve steepens: a straight line would hunt with a slow inverter.
    """
    return max(0.0, room / span) ** 2 if room < span else inf


class _Peak(NamedTuple):
    """A pack's highest cell, against where it is to be held."""

    room_mv: float
    part: float
    pack: Pack


def _peak(pack: Pack, cell_mv: float) -> _Peak:
    hold_mv = pack.table.full_cell_mv - HOLD_BELOW_STOP_MV
    room_mv = hold_mv - cell_mv
    return _Peak(room_mv, _taper(room_mv, max(NARROWEST_TAPER_MV, hold_mv - KNEE_MV)), pack)


class Managed:
    """Each step, `charge_a` is called first and then `charge_v`."""

    def __init__(self, policy: Policy, stored: StoredCharge) -> None:
        self._policy = policy
        self.cycle = Cycle(policy, stored)
        self._heater = HeaterOffer(policy.charging.heater_current_a)
        self._descent = FloatDescent()
        self._governor = Governor()
        self._peak: _Peak | None = None
        self._last_a = self._own_a = inf
        self._was_tapered = False
        self._aim_v = self._top_v = self._target_v = policy.full_charge_v

    def is_urgent(self, pack: Pack) -> bool:
        """Whether this pack's newest reading will cut the charge."""
        part = _peak(pack, pack.values[Watch.HIGHEST_CELL_MV] or 0).part
        told_part = min(1.0, self._peak.part) if self._peak else 1.0
        return (part < told_part * URGENT_BELOW and not pack.blocks(CHARGE)) or self._heater.is_misused(pack)

    def charge_a(
        self, allowed: Limit, stack: Totals, roster: Roster, ceiling_v: Limit, elapsed_s: float, now_s: float
    ) -> Limit:
        """What is left of the current that the packs allow. `ceiling_v` is the most that their BMSs do."""
        cells_mv = [(pack, pack.values[Watch.HIGHEST_CELL_MV]) for pack in roster.online]
        cells_mv += [(lost.pack, lost.highest_cell_mv) for lost in roster.lost.values()]
        peaks = [_peak(pack, mv) for pack, mv in cells_mv if mv and not pack.blocks(CHARGE)]
        peak = self._peak = min(peaks, key=lambda peak: peak.room_mv, default=None)
        if peak:
            is_held = peak.room_mv <= HELD_WITHIN_MV and peak.part < 1 and peak.pack.id not in roster.lost
        else:  # every pack has switched the charge off by itself
            is_held = all(_peak(pack, mv or 0).room_mv <= HELD_WITHIN_MV for pack, mv in cells_mv)
        self.cycle.advance(stack, roster.online, elapsed_s, ceiling_v=ceiling_v.value, cell_held=is_held)
        floating, target_before = self.cycle.phase == "float", self._target_v
        # Float starts from where the charge ended, which after a full charge is above the daily voltage.
        self._aim_v = self._aim_v if floating else self.cycle.charge_v
        self._top_v = lowest([self._aim_v, ceiling_v])
        self._target_v = lowest([self._policy.float_v, ceiling_v]) if floating else self._top_v
        full_a = sum(
            self._policy.pack_a(CHARGE, pack.capacity_ah).value * pack.units for pack in roster.online
        )
        if not allowed.value:
            allowed = self._heater.offer(roster, now_s) or allowed
        else:
            self._heater.withdraw()
        taper = lowest([self._held_a(full_a), self._approach_a(stack, full_a)])
        limit = lowest([allowed, taper])
        own_a = sum(pack.limits_a[CHARGE].value for pack in roster.online)
        has_new_cause = own_a > self._own_a or self._was_tapered
        is_topping = taper is not _NONE or (stack.soc_pct >= TOP_SOC_PCT and not has_new_cause)
        is_discharging = stack.current_a < -DISCHARGING_C * stack.capacity_ah
        # At the top every rise is answered by a cut, and shares swing; a limit that rises slowly cannot hunt.
        if (
            is_topping
            and not is_discharging
            and self._target_v == target_before
            and limit.value > self._last_a
        ):
            behind_a = (limit.value - self._last_a) * exp(-elapsed_s / RECOVERS_IN_S)
            limit = Limit(limit.value - behind_a, limit.reason)
        self._last_a, self._own_a, self._was_tapered = limit.value, own_a, limit.reason is taper.reason
        return limit

    def _held_a(self, full_a: float) -> Limit:
        peak = self._peak
        return Limit(peak.part * full_a, _holding(peak.pack)) if peak and peak.part < 1 else _NONE

    def _approach_a(self, stack: Totals, full_a: float) -> Limit:
        end_v, cells = self._target_v.value + NO_CURRENT_ABOVE_TARGET_V, stack.cells_per_pack
        part = _taper(
            end_v - stack.voltage_v, max(NARROWEST_TAPER_MV * cells, end_v * 1000 - KNEE_MV * cells) / 1000
        )
        if part >= 1:
            return _NONE
        if self.cycle.phase == "float":
            return Limit(part * full_a, Reason("float", "the charge is complete"))
        return Limit(part * full_a, Reason("taper", "the stack is near its charge voltage"))

    def charge_v(self, stack: Totals, roster: Roster, charge_a: float, now_s: float) -> Limit:
        limits = [self._top_v]
        if self.cycle.phase == "float":
            limits.insert(0, self._descent.limit(stack, self._target_v, now_s))
        else:
            self._descent = FloatDescent()
        if (peak := self._peak) and peak.part < 1:
            # As if all cells rose alike; but above the battery, or some inverters would discharge it.
            room_v = max(NO_CURRENT_ABOVE_TARGET_V, peak.room_mv * stack.cells_per_pack / 1000)
            limits.append(Limit(tenths_up(stack.voltage_v + room_v), _holding(peak.pack)))
        limit = lowest(limits)
        oldest_s = min(pack.current_at_s for pack in roster.online)
        if any((pack.reading.current_a or 0.0) < -EVENING_OUT_A for pack in roster.online):
            oldest_s = -inf  # a sum of large opposed currents, read in turn, proves nothing
        return self._governor.limit(stack, charge_a, limit.value, oldest_s, now_s) or limit


def _holding(pack: Pack) -> Reason:
    text = f"the highest cell is kept below {pack.table.full_cell_mv - HOLD_BELOW_STOP_MV:g} mV"
    return Reason("cell hold", text, pack.id, pack.place(Watch.HIGHEST_CELL_MV))
