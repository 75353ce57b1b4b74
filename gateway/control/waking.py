"""Packs that shut down empty go silent, and zero limits would keep them so for ever."""

from math import inf
from typing import NamedTuple

from gateway.control.memory import StoredEmptyStack
from gateway.control.pack import CHARGE, DISCHARGE, Pack
from gateway.control.profile import Watch
from gateway.control.roster import Roster
from gateway.control.settings import Policy
from gateway.model import Alarm, Extreme, Limit, Limits, Notice, Reason, Totals

FIRST_AFTER_S, OFFER_FOR_S, OFFER_EVERY_S = 10.0, 60.0, 600.0
ASKED_AGAIN_AFTER_S = 120.0
OFFER_C = 0.05  # of one pack, since only one may wake
ABOVE_BATTERY_V = 0.5  # a charger any lower goes unnoticed
TEMPERATURE_HOLDS_FOR_S = 3 * 3600.0
EMPTY_CELL_MV, LOW_CELL_MV, FAR_FROM_EMPTY_CELL_MV = 2900, 3200, 3300
EMPTY_SOC_PCT, LOW_SOC_PCT = 5.0, 15.0
LIGHT_LOAD_C, FLOWING_A = 0.05, 1.0
STANDBY_S = 24 * 3600.0  # some packs switch off after two days without current
_EMPTY_ALARMS = {Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_UNDERVOLTAGE, Alarm.LOW_SOC}
_TEMPERATURES = (Watch.COLDEST_CELL_C, Watch.HOTTEST_CELL_C, Watch.AMBIENT_C, Watch.MOSFET_C)
_ASLEEP = Notice(
    "stack_asleep",
    "the packs went silent when empty; a small charge is offered every 10 minutes, which needs sun or grid",
)
_WAITING = Notice(
    "wake_held_back",
    "the packs were too cold or hot to charge when last heard, so waking them waits for up to 3 hours",
)


class Offer(NamedTuple):
    charge_a: Limit
    charge_v: Limit


class Waker:
    def __init__(self, policy: Policy, stored: StoredEmptyStack | None) -> None:
        self._policy = policy
        self._empty = stored
        self._seen: tuple[Totals, list[Pack]] | None = None
        self._silent_s = stored.silent_s if stored else 0.0
        self._standby_s = 0.0
        self._first_s = inf
        self._offered_s = -inf
        self.notices: tuple[Notice, ...] = ()

    def remember(self) -> StoredEmptyStack | None:
        return self._empty and self._empty.model_copy(update={"silent_s": self._silent_s})

    def watch(self, stack: Totals, roster: Roster, elapsed_s: float) -> None:
        """While packs answer: note whether silence would mean sleep, or only a pulled cable."""
        online, lost = roster.online, roster.lost.values()
        self._seen = stack, [*online, *(each.pack for each in lost)]
        self._silent_s, self._first_s, self._offered_s, self.notices = 0.0, inf, -inf, ()
        is_stopped = stack.soc_pct <= LOW_SOC_PCT and not online[0].limits_a[DISCHARGE].value
        is_idle = is_stopped and abs(stack.current_a) < FLOWING_A * stack.pack_count
        self._standby_s = self._standby_s + elapsed_s if is_idle else 0.0
        is_empty = (
            (self._standby_s >= STANDBY_S or all(map(_is_empty, online)))
            and all(each.soc_pct <= LOW_SOC_PCT or _is_empty(each.pack) for each in lost)
            and not self._is_unfit()
        )
        before, self._empty = self._empty, None
        if is_empty:
            moved = before is None or abs(before.voltage_v - stack.voltage_v) >= 1
            self._empty = StoredEmptyStack(
                pack_count=stack.pack_count + len(lost),
                capacity_ah=max(1, round(sum(pack.full_ah for pack in self._seen[1]))),
                voltage_v=before.voltage_v if before and not moved else max(1, round(stack.voltage_v)),
                soc_pct=before.soc_pct if before and not moved else int(min(stack.soc_pct, LOW_SOC_PCT)),
                too_cold_or_hot=self._is_too_cold_or_hot(),
            )

    def _is_unfit(self) -> bool:
        """Whether a pack refused charge for a cause that does not pass with the weather."""
        return any(
            any(row.watches not in _TEMPERATURES for row in pack.stopping_rows(CHARGE))
            or any(not fault.text.endswith("temperature") for fault in pack.faults(CHARGE))
            for pack in (self._seen[1] if self._seen else ())
        )

    def _is_too_cold_or_hot(self) -> bool:
        if self._seen is None:
            return bool(self._empty and self._empty.too_cold_or_hot)
        return any(
            any(row.watches in _TEMPERATURES for row in pack.stopping_rows(CHARGE))
            or any(fault.text.endswith("temperature") for fault in pack.faults(CHARGE))
            for pack in self._seen[1]
        )

    def offer(self, now_s: float, elapsed_s: float, *, asked: bool, heard: bool) -> Offer | None:
        """While there are no fresh limits. `heard` says that a pack answers all the same."""
        self._silent_s += elapsed_s
        self._first_s = min(self._first_s, now_s + FIRST_AFTER_S)
        is_asleep = self._empty is not None and self._policy.wakes
        must_wait = self._silent_s < TEMPERATURE_HOLDS_FOR_S and self._is_too_cold_or_hot()
        is_waiting = must_wait and (is_asleep or asked or _WAITING in self.notices)
        self.notices = () if heard else (_ASLEEP,) * is_asleep + (_WAITING,) * is_waiting
        if heard or must_wait or self._is_unfit():
            return None
        since_s = now_s - self._offered_s
        is_due = is_asleep and now_s >= self._first_s and since_s >= OFFER_EVERY_S
        if is_due or (asked and since_s >= ASKED_AGAIN_AFTER_S):
            self._offered_s = now_s
        if now_s - self._offered_s >= OFFER_FOR_S:
            return None
        policy, stack = self._policy, self._seen[0] if self._seen else self.recall()[0]
        pack_ah = min(stack.capacity_ah / stack.pack_count, policy.capacity_ah(None) or inf)
        volts = policy.profile.voltage.activation_v
        if self._seen and self._empty is None:  # never below a battery that may be awake
            volts = max(volts, min(policy.charge_v.value, stack.voltage_v + ABOVE_BATTERY_V))
        reason = Reason("waking", "a small charge is offered to packs that may have shut down")
        return Offer(
            Limit(min(OFFER_C * pack_ah, policy.pack_a(CHARGE, pack_ah).value), reason), Limit(volts, reason)
        )

    def recall(self) -> tuple[Totals, Limits]:
        """What to tell an inverter of packs that have not been heard since the start."""
        policy, profile = self._policy, self._policy.profile
        empty = self._empty or StoredEmptyStack(
            pack_count=1,
            capacity_ah=policy.capacity_ah(None) or 50.0,
            voltage_v=policy.discharge_v.value,
            soc_pct=profile.force_charge.stop_soc_pct,
        )
        cell = Extreme(round(1000 * empty.voltage_v / profile.cells), "")
        soc_pct = max(1.0, empty.soc_pct)  # told 0, some inverters shut down
        stack = Totals(
            empty.voltage_v, 0.0, soc_pct, empty.capacity_ah, empty.pack_count, profile.cells, cell, cell
        )
        none = Limit(0.0, Reason("no data", "no pack is being read"))
        return stack, Limits(none, none, policy.charge_v, policy.discharge_v, soc_pct)


def _is_empty(pack: Pack) -> bool:
    """So empty that it may shut down, and not being charged."""
    low_mv, high_mv = pack.values[Watch.LOWEST_CELL_MV] or 0, pack.values[Watch.HIGHEST_CELL_MV] or 0
    current_a = (pack.reading.current_a or 0.0) / pack.units
    if high_mv >= FAR_FROM_EMPTY_CELL_MV or current_a >= FLOWING_A:
        return False
    return (
        bool(pack.protections & _EMPTY_ALARMS)
        or (
            low_mv <= EMPTY_CELL_MV
            and (-current_a <= LIGHT_LOAD_C * pack.capacity_ah or (pack.soc_pct or 0) <= LOW_SOC_PCT)
        )
        or (low_mv < LOW_CELL_MV and (pack.soc_pct or 0.0) < EMPTY_SOC_PCT)
    )
