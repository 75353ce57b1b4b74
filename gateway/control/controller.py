"""Readings in, one Snapshot out. Safety is applied here, after every driver and before every dialect."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from math import inf

from gateway.control.energy import EnergyMeter
from gateway.control.force_charge import ForceChargeLatch
from gateway.control.managed import Managed
from gateway.control.memory import Memory, StoredControls, StoredEnergy
from gateway.control.overload import Overloads
from gateway.control.pack import Pack, lowest
from gateway.control.profile import FEWEST_CELLS, Watch
from gateway.control.remote import Remote
from gateway.control.roster import Roster
from gateway.control.settings import Policy
from gateway.control.shares import Shares
from gateway.control.totals import totals
from gateway.control.waking import Offer, Waker
from gateway.model import Controls, Direction, Limit, Limits, Reading, Reason, Snapshot, Source, Totals

CHARGE, DISCHARGE = Direction.CHARGE, Direction.DISCHARGE
RISE_S = 8.0  # from zero to full
# How much of each quantity counts as equally near a stop; negative where the stop lies below.
_NEARNESS = {Watch.HIGHEST_CELL_MV: 100, Watch.LOWEST_CELL_MV: -100}
_NEARNESS |= {Watch.HOTTEST_CELL_C: 5, Watch.COLDEST_CELL_C: -5}


class Controller:
    """`take` costs the same however large the stack; `step` is called each second and on each cut."""

    def __init__(self, policy: Policy, expected: Iterable[str] = (), memory: Memory | None = None) -> None:
        memory = memory or Memory()
        self.policy = policy
        self.roster = Roster(policy, expected)
        self.remote = Remote(Controls(**memory.controls.model_dump()))
        #: Set once a first round has ended with a valid reading. Until then there are no limits.
        self.ready = False
        self._shares = Shares()
        self._overloads = Overloads()
        self._force_charge = ForceChargeLatch(policy.profile.force_charge)
        self._energy = EnergyMeter(**memory.energy.model_dump())
        self._stored_charge = memory.charge
        self._managed = Managed(policy, memory.charge) if policy.managed else None
        self._waker = Waker(policy, memory.empty)
        self._stack_soc_pct: float | None = None  # stays unknown in table mode
        self._stops = {watch: at for watch in _NEARNESS if (at := policy.profile.stop(watch)) is not None}
        self._last: Snapshot | None = None
        self._charge_v = policy.charge_v  # as last told with packs to go by
        soc_rows = [row for row in policy.profile.rows if row.watches is Watch.SOC_PCT]
        #: Between these no SOC row has any effect.
        self._plain_soc_pct = (
            max((row.release for row in soc_rows if row.release > row.at), default=0.0),
            min((row.release for row in soc_rows if row.release < row.at), default=100.0),
        )
        self._grace_a = 0.0
        self._stale_since_s = inf

    def take(self, pack_id: str, reading: Reading, source: Source, now_s: float) -> bool:
        """Returns whether the reading may have cut a limit, so that `step` should not wait."""
        pack = self.roster.take(pack_id, reading, source, now_s)
        if pack is None:
            return False
        if reading.current_a is not None:
            self._shares.sample(pack.id, reading.current_a)
        is_cut = pack.assess(self._stack_soc_pct)
        if self._managed is None:
            return is_cut
        self._overloads.sample(pack, now_s)
        return is_cut or self._managed.is_urgent(pack)

    def step(self, now_s: float) -> Snapshot:
        roster, last = self.roster, self._last
        roster.refresh(now_s)
        missing = roster.missing(now_s) if self.ready else []
        elapsed_s = now_s - last.at_s if last else 0.0
        stack, limits = (last.totals, last.limits) if last else (None, None)
        fresh = self.ready and bool(roster.online)
        offer, pressed = None, self.remote.pressed.copy()
        self.remote.pressed.clear()
        if self._managed and "full_charge" in pressed:
            self._managed.cycle.ask_for_full()
        if fresh:
            self._stale_since_s = inf
            drifted = self._managed.cycle.drifted if self._managed else ()
            stack = totals(roster.online, roster.soc_pct(now_s, drifted), whole=not missing)
            limits = self._limits(stack, limits, elapsed_s, now_s)
            self._energy.add(
                stack.voltage_v * stack.current_a, min(elapsed_s, roster.online[0].stale_after_s)
            )
            if not last or roster.heard_s >= last.at_s:
                self._grace_a = limits.discharge_a.value
            self._waker.watch(stack, roster, elapsed_s)
        else:
            offer = self._waker.offer(now_s, elapsed_s, asked="wake" in pressed, heard=bool(roster.online))
            if offer and not (stack and limits):
                stack, limits = self._waker.recall()
            if stack and limits:
                self._stale_since_s = min(self._stale_since_s, now_s)
                stack = replace(stack, current_a=0.0, warnings=frozenset(), protections=frozenset())
                limits = self._fail_safe(stack, limits, now_s)
                limits = self._waking(stack, limits, offer) if offer else limits
        self._last = Snapshot(
            at_s=now_s,
            fresh=fresh,
            stale_for_s=max(0.0, now_s - self._stale_since_s),
            totals=stack,
            limits=limits,
            packs=roster.states(),
            packs_online=sum(pack.units for pack in roster.online),
            packs_missing=max(len(missing), self.ready and not fresh),
            phase="waking" if offer else self._managed.cycle.phase if self._managed else "table",
            energy_charged_kwh=self._energy.charged_kwh,
            energy_discharged_kwh=self._energy.discharged_kwh,
            controls=self.remote.controls,
            notices=(*missing, *roster.notices(now_s, ready=self.ready), *self._waker.notices),
        )
        return self._last

    def remember(self) -> Memory:
        return Memory(
            energy=StoredEnergy(**asdict(self._energy)),
            controls=StoredControls(**self.remote.controls._asdict()),
            charge=self._managed.cycle.remember() if self._managed else self._stored_charge,
            empty=self._waker.remember(),
        )

    def parting(self, now_s: float) -> Snapshot:
        """The last word before the gateway stops: no charging with nobody watching.

        It takes no new step, since a bug in that may be why the gateway stops.
        """
        snapshot = self._last or Snapshot(now_s)
        if snapshot.limits is None:
            return snapshot
        stop = Limit(0.0, Reason("stopping", "the gateway is shutting down"))
        is_fresh = snapshot.fresh and now_s - snapshot.at_s <= self.policy.stack.stale_after_s
        keeps_discharge = is_fresh and not self.policy.failsafe.stop_discharge_on_exit
        discharge = snapshot.limits.discharge_a if keeps_discharge else stop
        limits = replace(
            snapshot.limits,
            charge_a=stop,
            discharge_a=discharge,
            force_charge=False,
            full_charge_request=False,
        )
        return replace(snapshot, limits=limits)

    def nearest_a_limit(self) -> dict[str, int]:
        """By bus, the address of the pack that deserves the most turns."""
        ranked = sorted(self.roster.online, key=self._headroom, reverse=True)
        return {pack.source.bus: pack.reading.address for pack in ranked}

    def _headroom(self, pack: Pack) -> float:
        values = pack.values
        return min((at - (values[watch] or 0.0)) / _NEARNESS[watch] for watch, at in self._stops.items())

    def _limits(self, stack: Totals, before: Limits | None, elapsed_s: float, now_s: float) -> Limits:
        policy, managed, online = self.policy, self._managed, self.roster.online
        self._shares.learn(online, now_s)
        if managed:
            self._go_by_stack_soc(stack.soc_pct)
        for each in self.roster.lost.values():
            each.follow(online, self._stack_soc_pct, now_s)
        lost = [each.pack for each in self.roster.lost.values()]
        floors, tops = zip(*(pack.window_v for pack in (*online, *lost)), strict=True)
        currents = {
            d: lowest([self._shares.stack_limit(d, online, lost, now_s), *self.roster.displaced_caps(d)])
            for d in (CHARGE, DISCHARGE)
        }
        if managed:
            currents = {d: lowest([a, *self._overloads.caps(d, online, now_s)]) for d, a in currents.items()}
            currents[CHARGE] = managed.charge_a(
                currents[CHARGE], stack, self.roster, lowest(tops), elapsed_s, now_s
            )
        for direction, limit in currents.items():
            currents[direction] = self._capped(direction, limit, stack)
            if before:
                last = before.charge_a if direction is CHARGE else before.discharge_a
                currents[direction] = self._rise(direction, last, currents[direction], elapsed_s)
        charge_a = currents[CHARGE].value
        wants_full = any(pack.reading.full_charge_request for pack in online) or bool(
            managed and managed.cycle.wants_grid
        )
        needy = self._force_charge.wanted(online, self._stack_soc_pct)
        self._charge_v = (
            managed.charge_v(stack, self.roster, charge_a, now_s)
            if managed
            else lowest([policy.charge_v, *tops])
        )
        discharge_v = max([policy.discharge_v, *floors], key=lambda limit: limit.value)
        if self._charge_v.value < policy.discharge_v.value:  # an inverter would dump the battery, or fault
            self._charge_v = self._charge_v._replace(value=policy.discharge_v.value)
        for pack in (*online, *lost):
            if FEWEST_CELLS <= pack.cell_count < policy.profile.cells:
                # Some inverters go by the voltage alone. Below the proper packs, it would discharge those.
                part, reason = pack.cell_count / policy.profile.cells, next(pack.faults(CHARGE))
                proper_v = stack.voltage_v if stack.cells_per_pack == policy.profile.cells else 0.0
                top_v = max(round(part * policy.float_v.value, 1), proper_v)
                self._charge_v = lowest([self._charge_v, Limit(top_v, reason)])
                discharge_v = lowest([discharge_v, Limit(round(part * policy.discharge_v.value, 1), reason)])
        return Limits(
            charge_a=currents[CHARGE],
            discharge_a=currents[DISCHARGE],
            charge_v=self._charge_v,
            discharge_v=discharge_v,
            soc_pct=managed.cycle.told_soc_pct if managed else stack.soc_pct,
            force_charge=needy and policy.force_charge and charge_a > 0,
            full_charge_request=wants_full and policy.full_charge_request and charge_a > 0,
        )

    def _go_by_stack_soc(self, soc_pct: float) -> None:
        before_pct, self._stack_soc_pct = self._stack_soc_pct, soc_pct
        lowest_pct, highest_pct = self._plain_soc_pct
        is_plain = (
            before_pct is not None
            and lowest_pct <= min(before_pct, soc_pct) <= max(before_pct, soc_pct) <= highest_pct
        )
        for pack in self.roster.online:
            judged_pct = pack.judged[Watch.SOC_PCT]
            if judged_pct is None or (judged_pct != soc_pct and not is_plain):
                pack.assess(soc_pct)

    def _capped(self, direction: Direction, limit: Limit, stack: Totals) -> Limit:
        caps = [limit, self.policy.stack_a(direction), *self.remote.caps(direction, stack.soc_pct)]
        return lowest(filter(None, caps))

    def _waking(self, stack: Totals, limits: Limits, offer: Offer) -> Limits:
        charge_a = self._capped(CHARGE, offer.charge_a, stack)
        if not charge_a.value:
            return replace(limits, charge_a=charge_a)
        return replace(
            limits, charge_a=charge_a, charge_v=offer.charge_v, force_charge=self.policy.force_charge
        )

    def _rise(self, direction: Direction, last: Limit, target: Limit, elapsed_s: float) -> Limit:
        """Down at once, up gently."""
        if target.value <= last.value:
            return target
        full_a = sum(self.policy.pack_a(direction, p.capacity_ah).value * p.units for p in self.roster.online)
        return Limit(min(target.value, last.value + full_a * elapsed_s / RISE_S), target.reason)

    def _fail_safe(self, stack: Totals, last: Limits, now_s: float) -> Limits:
        """No current, and the voltages as they were: a low charge voltage makes inverters discharge."""
        settings = self.policy.failsafe
        discharge = stop = Limit(0.0, Reason("no data", "no pack is being read"))
        if now_s - self._stale_since_s < settings.offgrid_grace_s and self._grace_a:
            reason = Reason("off-grid grace", "no pack is being read; discharge goes on for a limited time")
            grace = Limit(min(self._grace_a, settings.offgrid_grace_current_a), reason)
            discharge = self._capped(DISCHARGE, grace, stack)
        return replace(
            last,
            charge_a=stop,
            discharge_a=discharge,
            charge_v=self._charge_v,
            force_charge=False,
            full_charge_request=False,
        )
