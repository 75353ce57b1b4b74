"""Down at once, up gently."""

from math import exp, inf

from gateway.control import lfp
from gateway.control.observe.pack import CHARGE
from gateway.control.profile import Watch
from gateway.control.rules.facts import Caps, Facts, tightest
from gateway.control.timing import ANSWERS_WITHIN_S
from gateway.model import Limit, Reason

RISE_S = 8.0  # from zero to full
#: By phase. A rise on the knee is answered by a cut; one that is slower than the cells settle cannot hunt.
ON_THE_KNEE_S = {"bulk": lfp.SETTLES_IN_S, "absorption": 1800.0, "float": 1800.0}
BY_SHARES_S = 60.0  # several rounds and answers, so that one reading's ripple does not lift the limit
RIPPLE = 0.1  # it moves the rated limit by this much through the shares, and that is not held back
SHORT_BY_V = 0.05  # of a step: what the plateau rises while the limit follows
_SLOWLY = Reason("taper", "the limit rises slowly at the top of the charge")


def risen(before: Limit, target: Limit, full_a: float, elapsed_s: float) -> Limit:
    return Limit(min(target.value, before.value + full_a * elapsed_s / RISE_S), target.reason)


class Recovery:
    """The charge limit's far slower rise where a quick one would only be answered by the next cut."""

    def __init__(self) -> None:
        self._last_a = inf
        self._phase = ""
        self._is_recovering = False

    def follow(self, target: Limit, facts: Facts, elapsed_s: float) -> Limit:
        is_rated, behind_a = target.reason.rule in ("profile", "setting"), target.value - self._last_a
        # The cut itself takes a resistance's voltage away, which must not end the recovery.
        from_mv = lfp.UPPER_PLATEAU_MV if self._is_recovering else lfp.PLATEAU_TOP_MV
        over_s = _recovers_in_s(target, facts, from_mv) if facts.aim.phase == self._phase else None
        self._is_recovering = bool(over_s) and behind_a > RIPPLE * target.value * is_rated
        if over_s and self._is_recovering:
            target = Limit(
                target.value - behind_a * exp(-elapsed_s / over_s), _SLOWLY if is_rated else target.reason
            )
        if facts.aim.phase == "bulk":
            target = tightest([(CHARGE, target), *short_of_a_step(self._last_a, facts, elapsed_s)])[CHARGE]
        self._last_a, self._phase = target.value, facts.aim.phase
        return target


def _recovers_in_s(target: Limit, facts: Facts, from_mv: float) -> float | None:
    stack = facts.known.stack
    if facts.aim.phase not in ON_THE_KNEE_S or stack.current_a < -0.01 * stack.capacity_ah:
        return None
    is_on_knee = stack.highest_cell_mv.value > from_mv
    if target.reason.rule == "share" and (facts.aim.phase == "bulk" or not is_on_knee):
        return BY_SHARES_S
    return ON_THE_KNEE_S[facts.aim.phase] if is_on_knee else None


def short_of_a_step(last_a: float, facts: Facts, elapsed_s: float) -> Caps:
    """Resistance alone can take a pack to a step on its voltage, and the step's cut back below its release.

    So the limit is moved, by a high guess at that resistance, to where the voltage stays just short of it.
    """
    capacity_ah, answer_s = facts.known.stack.capacity_ah, ANSWERS_WITHIN_S + 2 * facts.seen.round_s
    for pack in (pack for pack in facts.seen.online if pack.carries(CHARGE) and pack.fits_profile):
        for index, volts in pack.table.engaged.items():
            row = pack.table.rows[index]
            if row.watches is Watch.PACK_V and row.sign > 0 and volts < inf and row.rate_c.get(CHARGE):
                room_c = 1000 * (row.at - SHORT_BY_V - volts) / pack.cell_count / lfp.MOST_MV_PER_C
                moved_a = last_a + room_c * capacity_ah * (1 - exp(-elapsed_s / answer_s))
                reason = Reason(row.name, row.near_text, pack.id)
                yield CHARGE, Limit(max(moved_a, row.rate_c[CHARGE] * capacity_ah), reason)
