"""How long it will be until the gateway stops the current, if that goes on as of late."""

from gateway.control.observe.pack import CHARGE
from gateway.control.rules.facts import Facts
from gateway.model import Controls, Direction, Limits

IDLE_C = 0.005  # at less, the answer would be weeks


def time_left_s(direction: Direction, facts: Facts, controls: Controls, limits: Limits) -> float | None:
    """None unless the stack is going that way."""
    soc_pct, current_a = facts.known.stack.soc_pct, facts.known.mean_current_a
    if direction is CHARGE:
        left_pct = (100.0 if facts.aim.passes_ceiling else controls.soc_ceiling_pct) - soc_pct
        is_allowed = bool(limits.charge_a.value) and facts.aim.phase != "float"
    else:
        left_pct = soc_pct - max(facts.policy.empty_pct, controls.soc_floor_pct)
        is_allowed = bool(limits.discharge_a.value)
    sign = 1 if direction is CHARGE else -1
    size_ah = sum(pack.full_ah for pack in facts.seen.online if direction not in pack.blocked)
    if not is_allowed or min(sign * current_a, sign * facts.known.stack.current_a) <= IDLE_C * size_ah:
        return None
    return 36 * max(0.0, left_pct) * size_ah / abs(current_a)
