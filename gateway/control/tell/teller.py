"""From what the rules allow to what the inverter is told, with packs to go by and without."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from gateway.control.memory import Memory
from gateway.control.observe.lost import NEARLY_EMPTY_PCT
from gateway.control.observe.observed import Observed
from gateway.control.observe.pack import CHARGE, DISCHARGE
from gateway.control.remote import Remote
from gateway.control.rules import owner
from gateway.control.rules.facts import Aim, Allowed, Facts, Volts, tightest
from gateway.control.settings import Policy
from gateway.control.tell.fail_safe import no_data, off_grid_grace
from gateway.control.tell.ramp import Recovery, risen
from gateway.control.tell.requests import ForceCharge
from gateway.control.tell.waking import Waker
from gateway.control.timing import Held
from gateway.model import Limits, Totals


class Told(NamedTuple):
    stack: Totals | None = None
    limits: Limits | None = None
    stale_for_s: float = 0.0
    is_waking: bool = False


class Teller:
    def __init__(self, policy: Policy, remote: Remote, memory: Memory) -> None:
        self._policy, self._remote = policy, remote
        self.waker = Waker(policy, memory.empty)
        self._recovery, self._force_charge = Recovery(), ForceCharge()
        self._last_good: tuple[Totals, Limits] | None = None
        self._last_heard_a = 0.0  # the discharge limit: it falls to nothing as the packs go stale in turn
        self._stale = Held()

    def tell(
        self, allowed: Allowed, facts: Facts, soc_pct: float, before: Limits | None, elapsed_s: float
    ) -> Told:
        policy, stack = self._policy, facts.known.stack
        self._stale = Held()
        self.waker.watch(facts, elapsed_s)
        allowed = allowed | {CHARGE: self._recovery.follow(allowed[CHARGE], facts, elapsed_s)}
        is_dark = stack.soc_pct <= NEARLY_EMPTY_PCT or not allowed[DISCHARGE].value
        allowed = self._by_owner(allowed, stack, facts.aim, facts, elapsed_s, is_dark=is_dark)
        for direction, last in ((CHARGE, before.charge_a), (DISCHARGE, before.discharge_a)) if before else ():
            allowed[direction] = risen(last, allowed[direction], facts.full_a(direction), elapsed_s)
        may_charge = allowed[CHARGE].value > 0
        wants_force = self._force_charge.is_wanted(facts) or self._remote.controls.grid_charge
        limits = Limits(
            allowed[CHARGE],
            allowed[DISCHARGE],
            allowed[Volts.TOP],
            allowed[Volts.FLOOR],
            soc_pct=soc_pct,
            force_charge=may_charge and policy.force_charge and wants_force,
            full_charge_request=may_charge and policy.full_charge_request and facts.aim.wants_grid,
        )
        self._last_good = stack, limits
        able = (pack for pack in facts.seen.bounding if DISCHARGE not in pack.blocked)
        is_stopped = not all(facts.own[pack.id][DISCHARGE].value for pack in able)
        if not before or is_stopped or facts.seen.heard_s >= facts.seen.at_s - elapsed_s - 1e-6:
            self._last_heard_a = limits.discharge_a.value
        return Told(stack, limits)

    def fail_safe(self, aim: Aim, seen: Observed, own: Mapping[str, Allowed], elapsed_s: float) -> Told:
        waker = self.waker
        is_waking = waker.is_offering(seen, elapsed_s, asked="wake" in self._remote.pressed)
        self._last_good = self._last_good or (waker.recall() if is_waking else None)
        if not self._last_good:
            return Told()
        stack, last = self._last_good
        self._stale.follow(True, elapsed_s)
        # A pack that gives no measurements may still give alarms and limits.
        able_a = [own[pack.id][DISCHARGE].value for pack in seen.lost if DISCHARGE not in pack.blocked]
        self._last_heard_a = min(self._last_heard_a, min(able_a, default=0.0) * len(able_a))
        allowed = no_data(last) | dict(off_grid_grace(self._policy, self._last_heard_a, self._stale.seconds))
        offer = dict(waker.waking(stack, seen, own)) if is_waking else {}
        is_dark = bool(waker.empty) or stack.soc_pct <= NEARLY_EMPTY_PCT or not last.discharge_a.value
        aim = aim._replace(is_complete=False)
        allowed = self._by_owner(allowed | offer, stack, aim, None, elapsed_s, is_dark=is_dark)
        may_charge = allowed[CHARGE].value > 0
        limits = Limits(
            allowed[CHARGE],
            allowed[DISCHARGE],
            allowed[Volts.TOP] if may_charge else last.charge_v,
            last.discharge_v,
            last.soc_pct,
            force_charge=may_charge and self._policy.force_charge,
        )
        stack = replace(stack, current_a=0.0, warnings=frozenset(), protections=frozenset())
        return Told(stack, limits, self._stale.seconds, is_waking)

    def _by_owner(
        self,
        allowed: Allowed,
        stack: Totals,
        aim: Aim,
        facts: Facts | None,
        elapsed_s: float,
        *,
        is_dark: bool,
    ) -> Allowed:
        unfaded_pct = facts.known.unfaded_pct if facts else None
        at_bound = self._remote.follow(stack.soc_pct, unfaded_pct, aim, elapsed_s, is_dark=is_dark)
        remote = owner.remote(self._remote.controls, at_bound, stack.voltage_v, facts)
        allowed = tightest([*allowed.items(), *owner.setting(self._policy), *remote])
        # Told a charge voltage below the discharge voltage, an inverter would dump the battery, or fault.
        top, floor = allowed[Volts.TOP], allowed[Volts.FLOOR]
        return allowed | {Volts.TOP: top._replace(value=max(floor.value, top.value))}
