"""Down at once, up gently."""

from math import exp, inf

from gateway.control import lfp
from gateway.control.rules.facts import Facts
from gateway.model import Limit, Reason

RISE_S = 8.0  # from zero to full
#: By phase. A rise on the knee is answered by a cut; one that is slower than the cells settle cannot hunt.
ON_THE_KNEE_S = {"bulk": lfp.SETTLES_IN_S, "absorption": 1800.0, "float": 1800.0}
BY_SHARES_S = 60.0  # several rounds and answers, so that one reading's ripple does not lift the limit
RIPPLE = 0.1  # it moves the rated limit by this much through the shares, and that is not held back
_SLOWLY = Reason("taper", "the limit rises slowly at the top of the charge")


def risen(before: Limit, target: Limit, full_a: float, elapsed_s: float) -> Limit:
    return Limit(min(target.value, before.value + full_a * elapsed_s / RISE_S), target.reason)


class Recovery:
    """The charge limit's far slower rise where a quick one would only be answered by the next cut."""

    def __init__(self) -> None:
        self._last_a = inf
        self._phase = ""

    def follow(self, target: Limit, facts: Facts, elapsed_s: float) -> Limit:
        is_rated, behind_a = target.reason.rule in ("profile", "setting"), target.value - self._last_a
        over_s = _recovers_in_s(target, facts) if facts.aim.phase == self._phase else None
        if over_s and behind_a > RIPPLE * target.value * is_rated:
            target = Limit(
                target.value - behind_a * exp(-elapsed_s / over_s), _SLOWLY if is_rated else target.reason
            )
        self._last_a, self._phase = target.value, facts.aim.phase
        return target


def _recovers_in_s(target: Limit, facts: Facts) -> float | None:
    stack = facts.known.stack
    if facts.aim.phase not in ON_THE_KNEE_S or stack.current_a < -0.01 * stack.capacity_ah:
        return None
    if stack.highest_cell_mv.value > lfp.PLATEAU_TOP_MV:
        return ON_THE_KNEE_S[facts.aim.phase]
    return BY_SHARES_S if target.reason.rule == "share" else None
