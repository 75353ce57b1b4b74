"""Packs that shut down empty go silent, and zero limits would keep them so for ever."""

from collections.abc import Mapping, Sequence
from math import ceil, inf
from typing import NamedTuple

from gateway.control import lfp
from gateway.control.memory import StoredEmptyStack
from gateway.control.observe.lost import NEARLY_EMPTY_PCT
from gateway.control.observe.observed import Observed
from gateway.control.observe.pack import CHARGE, FLOWING_A, Pack
from gateway.control.profile import Watch
from gateway.control.rules.facts import Allowed, Caps, Facts, Volts
from gateway.control.rules.pack import LAST_RATE_C, charge_faults
from gateway.control.settings import Policy
from gateway.control.timing import Held
from gateway.model import Alarm, Extreme, Limit, Limits, Notice, Reason, Totals

FIRST_AFTER_S, OFFER_FOR_S, OFFER_EVERY_S = 10.0, 60.0, 600.0
ABOVE_BATTERY_V = 0.5  # a charger any lower goes unnoticed
TEMPERATURE_HOLDS_FOR_S = 3 * 3600.0
EMPTY_CELL_MV, LOW_CELL_MV, FAR_FROM_EMPTY_CELL_MV = 2900, 3200, 3300
STANDBY_S = 24 * 3600.0  # some packs switch off after two days without current
_EMPTY_ALARMS = {Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_UNDERVOLTAGE, Alarm.LOW_SOC}
_ASLEEP = Notice(
    "stack_asleep",
    "the packs went silent when empty; a small charge is offered every 10 minutes, which needs sun or grid",
)
_WAITING = Notice(
    "wake_held_back",
    "the packs were too cold or hot to charge when last heard, so waking them waits for up to 3 hours",
)
_REFUSED = Notice(
    "wake_held_back",
    "a pack had a fault or a full cell when last heard, so no charge is offered; check the packs, "
    "or send pack_removed for any that is out of the rack, and then wake",
)


class Refusals(NamedTuple):
    """What stopped any pack's charge when it was last heard."""

    by_temperature: bool  # which passes with the weather
    by_fault: bool  # anything else, or a cell that is nearly full


class Waker:
    def __init__(self, policy: Policy, stored: StoredEmptyStack | None) -> None:
        self._policy = policy
        #: Set if silence would mean sleep, and not a pulled cable.
        self.empty = stored
        self._silent_s = stored.silent_s if stored else 0.0
        self._standby = Held()
        self._offered_s = -inf
        self.notices: tuple[Notice, ...] = ()

    def remember(self) -> StoredEmptyStack | None:
        return self.empty and self.empty.model_copy(update={"silent_s": self._silent_s})

    def watch(self, facts: Facts, elapsed_s: float) -> None:
        """While packs answer."""
        online, lost, stack = facts.seen.online, facts.seen.lost, facts.known.stack
        self._silent_s, self._offered_s, self.notices = 0.0, -inf, ()
        refusals = self._refusals(facts.seen)
        is_idle = abs(stack.current_a) < FLOWING_A * stack.pack_count and stack.soc_pct <= NEARLY_EMPTY_PCT
        before, self.empty = self.empty, None
        has_stood = self._standby.follow(is_idle, elapsed_s, STANDBY_S) or (is_idle and before)
        if not (has_stood or all(map(self._is_empty, online))) or refusals.by_fault:
            return
        if all(pack.gauge_pct <= NEARLY_EMPTY_PCT or self._is_empty(pack) for pack in lost):
            kept = before if before and 0 <= before.voltage_v - stack.voltage_v < 1.5 else None
            count = facts.seen.pack_count
            self.empty = StoredEmptyStack(
                pack_count=count,
                capacity_ah=max(1, round(count * _smallest_ah(facts.seen.bounding))),
                voltage_v=kept.voltage_v if kept else max(1, ceil(stack.voltage_v)),
                soc_pct=kept.soc_pct if kept else int(min(stack.soc_pct, NEARLY_EMPTY_PCT)),
                too_cold_or_hot=refusals.by_temperature,
            )

    def is_offering(self, seen: Observed, elapsed_s: float, *, asked: bool) -> bool:
        """While there are no fresh limits. Packs may answer all the same, in the first round."""
        now_s, heard = seen.at_s, bool(seen.online) or seen.only_impossible
        refusals = self._refusals(seen)  # a pack that gives no measurements may still give alarms
        self.empty = self.empty and self.empty.model_copy(update={"too_cold_or_hot": refusals.by_temperature})
        self._silent_s = 0.0 if heard else min(self._silent_s + elapsed_s, now_s - seen.heard_s)
        if self._offered_s == -inf:  # as if the last had been so long ago that the first is soon due
            self._offered_s = now_s + FIRST_AFTER_S - OFFER_EVERY_S
        is_asleep = self.empty is not None and self._policy.wakes and not refusals.by_fault
        must_wait = self._silent_s < TEMPERATURE_HOLDS_FOR_S and refusals.by_temperature
        held_back = _REFUSED if refusals.by_fault else _WAITING if must_wait else None
        may_sleep = self._policy.wakes and (self.empty or any(map(self._is_empty, seen.lost)))
        is_wanted = may_sleep or asked or held_back in self.notices
        self.notices = (_ASLEEP,) * is_asleep + ((held_back,) if held_back and is_wanted else ())
        if heard:
            self.notices = ()
        if heard or held_back:
            return False
        since_s = now_s - self._offered_s
        if (is_asleep and since_s >= OFFER_EVERY_S) or (asked and since_s >= 2 * OFFER_FOR_S):
            self._offered_s = now_s
        return now_s - self._offered_s < OFFER_FOR_S

    def waking(self, stack: Totals, seen: Observed, own: Mapping[str, Allowed]) -> Caps:
        """The offer: for one pack, since only one may wake, and never below the battery."""
        policy, volts = self._policy, self._policy.profile.voltage.activation_v
        pack_ah = min(
            stack.capacity_ah / stack.pack_count, _smallest_ah(seen.bounding), policy.capacity_ah(None) or inf
        )
        limits_a = (own[pack.id][CHARGE].value / pack.units for pack in seen.bounding)
        most_a = min([policy.pack_a(CHARGE, pack_ah).value, *filter(None, limits_a)])
        tops_v = (own[pack.id].get(Volts.TOP, policy.charge_v).value for pack in seen.bounding)
        volts = max(volts, min(stack.voltage_v + ABOVE_BATTERY_V, policy.charge_v.value, *tops_v))
        reason = Reason("waking", "a small charge is offered to packs that may have shut down")
        yield CHARGE, Limit(min(LAST_RATE_C * pack_ah, most_a), reason)
        yield Volts.TOP, Limit(volts, reason)

    def recall(self) -> tuple[Totals, Limits]:
        """What to tell an inverter of packs that have not been heard since the start."""
        policy, profile = self._policy, self._policy.profile
        empty = self.empty or StoredEmptyStack(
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

    def _refusals(self, seen: Observed) -> Refusals:
        policy, unmeasured = self._policy, [pack for pack in seen.unmeasured if pack.on_busbar]
        heard = (*seen.bounding, *unmeasured)
        rows = [row for pack in heard for row in pack.table.stopping(CHARGE)]
        faults = [fault for pack in seen.bounding for fault in charge_faults(pack, policy)]
        faults += [fault for pack in unmeasured for fault in charge_faults(pack, policy, is_whole=False)]
        passing = [r.watches.endswith("_c") for r in rows] + [f.text.endswith("temperature") for f in faults]
        was_stored = bool(self.empty and self.empty.too_cold_or_hot and not seen.bounding)
        # A lost pack's cell falls with the others', but is not taken to rise with them.
        is_full = any(min(p.values[Watch.HIGHEST_CELL_MV] or 0, p.highest_mv) >= lfp.KNEE_MV for p in heard)
        return Refusals(by_temperature=was_stored or any(passing), by_fault=is_full or not all(passing))

    def _is_empty(self, pack: Pack) -> bool:
        """So empty that it may shut down, and not being charged."""
        current_a, gauge_pct = pack.current_a / pack.units, pack.reading.soc_pct or 0.0
        if pack.highest_mv >= FAR_FROM_EMPTY_CELL_MV or current_a >= FLOWING_A:
            return False
        is_not_sag = -current_a <= LAST_RATE_C * pack.capacity_ah or gauge_pct <= NEARLY_EMPTY_PCT
        return (
            bool(pack.protections & _EMPTY_ALARMS)
            or (pack.lowest_mv <= EMPTY_CELL_MV and is_not_sag)
            or (pack.lowest_mv < LOW_CELL_MV and gauge_pct < self._policy.profile.force_charge.start_soc_pct)
        )


def _smallest_ah(packs: Sequence[Pack]) -> float:
    return min((pack.full_ah / pack.units for pack in packs), default=inf)
