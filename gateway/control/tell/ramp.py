"""Down at once, up gently."""

from math import exp, inf
from typing import Literal

from gateway.control import lfp
from gateway.control.estimate.cells import BULK_C, STILL_C
from gateway.control.observe.pack import CHARGE
from gateway.control.profile import Watch
from gateway.control.rules.facts import Caps, Facts, tightest
from gateway.control.rules.stack import UNEVEN_BELOW
from gateway.control.settings import RATED
from gateway.control.timing import ANSWERS_WITHIN_S
from gateway.model import Limit, Reason

Cause = Literal["voltage", "shares", "other"]
RISE_S = 8.0  # from zero to full
#: By phase. A rise on the knee is answered by a cut; one that is slower than the cells settle cannot hunt.
ON_THE_KNEE_S = {"bulk": lfp.SETTLES_IN_S, "absorption": 1800.0, "float": 1800.0}
BY_SHARES_S = 60.0  # several rounds and answers, so that one reading's ripple does not lift the limit
RIPPLE = 0.1  # it moves a limit by this much through the shares, and that is not held back
SHORT_BY_V = 0.03  # of a step: what the plateau rises while the limit follows
_BY_VOLTAGE_OR_BMS = ("cell hold", "taper", "float", "BMS", "BMS protection", "BMS threshold")
_VOLTAGES = (Watch.HIGHEST_CELL_MV, Watch.PACK_V)
_AT_THE_TOP = Reason("taper", "the limit rises slowly, since a quick rise would be cut again")
_AFTER_SHARES = Reason("share", "the limit rises slowly, since the packs have shared the current unevenly")


def risen(before: Limit, target: Limit, full_a: float, elapsed_s: float) -> Limit:
    return Limit(min(target.value, before.value + full_a * elapsed_s / RISE_S), target.reason)


class Recovery:
    """The charge limit's far slower rise, where a quick one would only be answered by the next cut."""

    def __init__(self) -> None:
        self._last_a = inf
        self._phase = ""
        self._cause: Cause = "other"  # of the cut that it is recovering from

    def follow(self, target: Limit, facts: Facts, elapsed_s: float) -> Limit:
        is_rated, behind_a = target.reason.rule in RATED, target.value - self._last_a
        has_left_float = self._phase == "float" != facts.aim.phase
        over_s = None if has_left_float else _recovers_in_s(self._cause, facts)
        if over_s and behind_a > RIPPLE * target.value * (is_rated or self._cause == "shares"):
            slowly = _AFTER_SHARES if over_s == BY_SHARES_S else _AT_THE_TOP
            target = Limit(
                target.value - behind_a * exp(-elapsed_s / over_s), slowly if is_rated else target.reason
            )
        else:
            self._cause = _cause(target, facts)
        if facts.aim.phase == "bulk":
            target = tightest([(CHARGE, target), *short_of_a_step(self._last_a, facts, elapsed_s)])[CHARGE]
        self._last_a, self._phase = target.value, facts.aim.phase
        return target


def _cause(limit: Limit, facts: Facts) -> Cause:
    seen, rows = facts.seen, facts.policy.profile.rows
    if limit.reason.rule in (*_BY_VOLTAGE_OR_BMS, *(row.name for row in rows if row.watches in _VOLTAGES)):
        return "voltage"
    # A pack that is switched off or isolated counts as if it were back: by then its share is unknown.
    summed_a = sum(
        (facts.policy.pack_a(CHARGE, p.capacity_ah) if CHARGE in p.blocked else facts.own[p.id][CHARGE]).value
        for p in (*seen.online, *seen.isolated)
    )
    return "shares" if limit.value < UNEVEN_BELOW * summed_a else "other"


def _recovers_in_s(cause: Cause, facts: Facts) -> float | None:
    stack, phase = facts.known.stack, facts.aim.phase
    most_a = sum(high_a for _, high_a in facts.seen.spans_a.values())  # current between packs is no discharge
    if phase not in ON_THE_KNEE_S or most_a < -STILL_C * stack.capacity_ah:
        return None
    # The cut itself takes a resistance's voltage away, so the cells need not be on the knee any more.
    highest_mv = max(pack.values[Watch.HIGHEST_CELL_MV] or 0 for pack in facts.seen.bounding)
    if highest_mv > lfp.UPPER_PLATEAU_MV and (cause == "voltage" or phase != "bulk"):
        is_filling = any(pack.rate_c > BULK_C for pack in facts.seen.online)  # one came back emptier
        return ON_THE_KNEE_S["bulk" if is_filling else phase]
    return BY_SHARES_S if cause == "shares" else None


def short_of_a_step(last_a: float, facts: Facts, elapsed_s: float) -> Caps:
    """Resistance alone can take a pack to a step on its voltage, and the step's cut back below its release.

    So the limit is moved to where the voltage stays just short of it. Only the quick half of the highest
    resistance shows within one answer.
    """
    packs = facts.seen.conducting(CHARGE)
    capacity_ah, rated_ah = sum(p.full_ah for p in packs), sum(p.capacity_ah * p.units for p in packs)
    answer_s = ANSWERS_WITHIN_S + 2 * facts.seen.round_s
    for pack in (pack for pack in facts.seen.bounding if pack.carries(CHARGE) and pack.fits_profile):
        for index, volts in pack.table.engaged.items():
            row = pack.table.rows[index]
            if row.watches is Watch.PACK_V and row.sign > 0 and volts < inf and row.rate_c.get(CHARGE):
                room_c = 1000 * (row.at - SHORT_BY_V - volts) / pack.cell_count / (lfp.MOST_MV_PER_C / 2)
                moved_a = last_a + room_c * capacity_ah * (1 - exp(-elapsed_s / answer_s))
                reason = Reason(row.name, row.near_text, pack.id)
                yield CHARGE, Limit(max(moved_a, row.rate_c[CHARGE] * rated_ah), reason)
