"""What each pack is measured to carry of the stack's current. A silent pack's last measure is kept."""

from collections.abc import Mapping
from typing import NamedTuple

from gateway.control.estimate.shares import Factors, weight
from gateway.control.observe.observed import Observed
from gateway.control.observe.pack import CHARGE
from gateway.control.timing import LAPSES_AFTER_S
from gateway.model import Direction


class Load(NamedTuple):
    """Of one pack, in one direction. Both currents are the recent readings that allow most."""

    stack_a: float
    pack_a: float
    fed_a: float  # what it adds to the others' current, by carrying one the other way
    part: float  # of a change in the stack's current; 0 if it takes no share
    even_part: float  # the same, by capacity alone
    ripple: float
    at_s: float


Loads = Mapping[str, Load]


def followed(before: Loads, seen: Observed, direction: Direction, factors: Factors, ripple: float) -> Loads:
    """Losing a pack must raise no limit, so its load stands until the others show that it has passed."""
    loads = {
        pack.id: load
        for pack in seen.bounding
        if (load := before.get(pack.id)) and pack.id not in seen.spans_a
        if seen.at_s - load.at_s < LAPSES_AFTER_S and direction not in pack.outlived
    }
    sign = 1 if direction is CHARGE else -1
    spans_a = {key: sorted((sign * low_a, sign * high_a)) for key, (low_a, high_a) in seen.spans_a.items()}
    carriers = [pack for pack in seen.online if pack.id in spans_a and pack.carries(direction)]
    # A current the other way ends when the stack's does, and need not pass to the packs that carry this one.
    unseen_a = sum(load.fed_a for load in loads.values())
    stack_a = max(0.0, sum(most_a for _, most_a in spans_a.values()) - unseen_a)
    forward_a = sum(max(0.0, least_a) for least_a, _ in spans_a.values())  # throughout, so no load step
    carried, size_ah = sum(weight(pack, factors) for pack in carriers), sum(p.full_ah for p in carriers)
    parts = {pack.id: (weight(pack, factors) / carried, pack.full_ah / size_ah) for pack in carriers}
    read_s = {pack.id: pack.read_s for pack in seen.online}
    for key, (least_a, most_a) in spans_a.items():
        fed_a = min(forward_a, max(0.0, -most_a))
        if key in before and read_s[key] <= before[key].at_s:  # only its own reading shows that it has ended
            fed_a = max(fed_a, before[key].fed_a)
        loads[key] = Load(stack_a, least_a, fed_a, *parts.get(key, (0.0, 0.0)), ripple, seen.at_s)
    return loads
