"""Readings in, one Snapshot out. Safety is applied here, after every driver and before every dialect."""

from collections.abc import Iterable, Iterator

from gateway.control.estimate.estimator import Before, Estimator, ManagedEstimator
from gateway.control.memory import Memory, StoredControls
from gateway.control.observe.observed import Observed
from gateway.control.observe.pack import CHARGE, DIRECTIONS, DISCHARGE, Pack
from gateway.control.observe.roster import Roster
from gateway.control.observe.table import Table
from gateway.control.profile import Watch
from gateway.control.remote import Remote
from gateway.control.rules import modes
from gateway.control.rules.facts import Allowed, Facts, Judged
from gateway.control.rules.pack import threshold_notices, with_soc_rows
from gateway.control.rules.urgency import has_cut, is_routine
from gateway.control.settings import Policy
from gateway.control.tell.fail_safe import stopping
from gateway.control.tell.outlook import time_left_s
from gateway.control.tell.phases import FixedCharge, Phases
from gateway.control.tell.teller import Teller, Told
from gateway.model import Controls, Direction, Limit, PackState, Reading, Reason, Snapshot, Source

#: All that sets the modes apart.
MODES = {
    "table": (Estimator, modes.TABLE, FixedCharge),
    "managed": (ManagedEstimator, modes.MANAGED, Phases),
}
# How much of each quantity counts as equally near a stop; negative where the stop lies below.
_NEARNESS = {Watch.HIGHEST_CELL_MV: 100, Watch.LOWEST_CELL_MV: -100}
_NEARNESS |= {Watch.HOTTEST_CELL_C: 5, Watch.COLDEST_CELL_C: -5}


class Controller:
    """`take` is called for each reply; `step` each second, and at once on each cut."""

    def __init__(self, policy: Policy, expected: Iterable[str] = (), memory: Memory | None = None) -> None:
        memory, (estimator, self._rules, phases) = memory or Memory(), MODES[policy.charging.mode]
        self.policy = policy
        #: Set once a first round has ended with a valid reading. Until then there are no limits.
        self.ready = False
        self.roster = Roster(policy, expected, memory.off_busbar)
        self.remote = Remote(
            Controls(**memory.controls.model_dump())._replace(grid_charge=False),
            may_buy=policy.force_charge,
            lowest_v=policy.discharge_v.value,
            remove_pack=self._remove_pack,
        )
        self._estimator = estimator(policy, memory)
        self._phases = phases(policy, memory.charge)
        self._teller = Teller(policy, self.remote, memory)
        self._judged: dict[str, Judged] = {}
        self._facts: Facts | None = None  # of the last step, if that had fresh readings
        self._last: Snapshot | None = None

    def step(self, now_s: float) -> Snapshot:
        elapsed_s, before = (now_s - self._last.at_s, self._last.limits) if self._last else (0.0, None)
        aim = self._phases.aim
        # Observe: what is true now?
        seen = self.roster.observe(now_s, elapsed_s, before.soc_pct if before else None)
        if self.ready and seen.online:
            # Estimate: what has been shown over time?
            known = self._estimator.estimate(seen, Before(before, aim.has_filled), elapsed_s)
            # Rules: what does each concern allow, for each pack and then for the stack in its phase?
            own = self._allow_packs(seen, known.soc_rows)
            facts = Facts(self.policy, seen, known, aim, own)
            aim = self._phases.advance(facts, elapsed_s, self.remote.controls)
            self._facts = facts = facts._replace(aim=aim)
            allowed = self._rules.allow(facts)
            # Tell: what is sent?
            soc_pct = self._phases.soc_pct(known, before.soc_pct if before else None, elapsed_s)
            told = self._teller.tell(allowed, facts, soc_pct, before, elapsed_s)
        else:
            self._facts, own = None, self._allow_packs(seen, None)
            told = self._teller.fail_safe(aim, seen, own, elapsed_s)
        self.remote.pressed.clear()
        self._last = self._snapshot(seen, own, told)
        return self._last

    def take(self, pack_id: str, reading: Reading, source: Source, now_s: float) -> bool:
        """Returns whether the reading may have cut a limit, so that `step` should not wait."""
        if not (pack := self.roster.take(pack_id, reading, source, now_s)):
            return False
        if not ((before := self._judged.get(pack.id)) and self._facts):
            return True
        cells = self._facts.known.cells.get(pack.id)
        return not is_routine(before.pack, pack) and has_cut(before, self._judge(pack), cells)

    def remember(self) -> Memory:
        controls = StoredControls(**self.remote.controls._asdict())
        memory = Memory(
            controls=controls, charge=self._phases.remember(), empty=self._teller.waker.remember()
        )
        return self._estimator.remember(memory.model_copy(update={"off_busbar": self.roster.busbar.off}))

    def parting(self, now_s: float) -> Snapshot:
        """The last word. It takes no new step, since a bug in that may be why the gateway stops."""
        return stopping(self.policy, self._last or Snapshot(now_s), now_s)

    def nearest_a_limit(self) -> dict[str, int]:
        """By bus, the address of the pack that deserves the most turns."""
        stops = [(watch, at) for watch in _NEARNESS if (at := self.policy.profile.stop(watch)) is not None]

        def headroom(pack: Pack) -> float:
            return min([(at - (pack.values[watch] or 0.0)) / _NEARNESS[watch] for watch, at in stops])

        ranked = sorted(self.roster.online, key=headroom, reverse=True)
        return {pack.source.bus: pack.reading.address for pack in ranked}

    def _remove_pack(self, pack_id: str) -> None:
        if self.roster.remove(pack_id):
            self._estimator.forget(pack_id)

    def _judge(self, pack: Pack) -> Judged:
        """A `Pack` is frozen, so the rules for one pack run once for each."""
        judged = self._judged.get(pack.id)
        if not judged or judged.pack is not pack:
            is_known = judged and _sizing(judged.pack) == _sizing(pack)
            notices = judged.notices if judged and is_known else tuple(threshold_notices(pack, self.policy))
            judged = self._judged[pack.id] = Judged(pack, self._rules.allow_pack(pack, self.policy), notices)
        return judged

    def _allow_packs(self, seen: Observed, soc_rows: Table | None) -> dict[str, Allowed]:
        self._judged = {pack.id: self._judge(pack) for pack in seen.listed}
        return {key: with_soc_rows(j.own, j.pack, self.policy, soc_rows) for key, j in self._judged.items()}

    def _snapshot(self, seen: Observed, own: dict[str, Allowed], told: Told) -> Snapshot:
        facts, controls, energy_kwh = self._facts, self.remote.controls, self._estimator.energy_kwh
        left_s = {
            d: time_left_s(d, facts, controls, told.limits) for d in DIRECTIONS if facts and told.limits
        }
        notices = (
            *self.roster.notices(seen.at_s, ready=self.ready),
            *(n for pack in seen.listed if not pack.is_lost for n in self._judge(pack).notices),
            *(facts.known.notices if facts else ()),
            *self._phases.notices(),
            *self._teller.waker.notices,
        )
        return Snapshot(
            at_s=seen.at_s,
            fresh=facts is not None,
            stale_for_s=told.stale_for_s,
            totals=told.stack,
            limits=told.limits,
            packs=tuple(self._pack_states(seen, own)),
            packs_online=seen.answering,
            packs_missing=max(len(seen.missing), facts is None) * self.ready,
            phase="waking" if told.is_waking else self._phases.aim.phase,
            energy_charged_kwh=energy_kwh[CHARGE],
            energy_discharged_kwh=energy_kwh[DISCHARGE],
            time_to_empty_s=left_s.get(DISCHARGE),
            time_to_full_s=left_s.get(CHARGE),
            controls=controls,
            notices=notices,
        )

    def _pack_states(self, seen: Observed, own: dict[str, Allowed]) -> Iterator[PackState]:
        for pack in sorted(seen.listed, key=lambda pack: (pack.source.bus, pack.reading.address)):
            if not pack.reading.whole_stack:
                limits = (_shown_a(pack, direction, own[pack.id][direction]) for direction in DIRECTIONS)
                yield PackState(pack.id, not pack.is_lost, self.roster.shown(pack), pack.full_ah, *limits)


def _sizing(pack: Pack) -> object:
    return pack.trips, pack.capacity_ah


def _shown_a(pack: Pack, direction: Direction, own: Limit) -> Limit:
    if direction not in pack.blocked or not own.value:
        return own
    text = f"it has switched {direction} off" if pack.on_busbar else "it is not on the busbar"
    return Limit(0.0, Reason("BMS" if pack.on_busbar else "share", text, pack.id))
