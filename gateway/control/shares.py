"""How parallel packs divide the current, and the stack limit that keeps each inside its own."""

from collections.abc import Sequence
from math import inf

from gateway.control.pack import Pack, lowest
from gateway.model import Direction, Limit, Reason

LEARN_FROM_C = 0.04
SHORTEST_ROUND_S = 1.5  # packs refresh once a second, each in its own time
STEADY_WITHIN, STEADY_WITHIN_A = 0.1, 0.3
SMALLEST_FACTOR = 0.02
TRUSTED_FOR_S = 600.0


class Shares:
    """A pack's weight is its capacity times a learnt factor for each direction.

    Packs are read one after another, so a load step would look like one pack carrying it all.
    Factors are therefore learnt only when two whole rounds in a row agree for every pack.
    """

    def __init__(self) -> None:
        self._factors: dict[Direction, dict[str, float]] = {direction: {} for direction in Direction}
        self._learnt_s = dict.fromkeys(Direction, -inf)
        self._round: dict[str, tuple[float, float]] = {}  # the lowest and highest current seen
        self._previous: dict[str, tuple[float, float]] = {}
        self._round_started_s = -inf

    def sample(self, pack_id: str, current_a: float) -> None:
        low_a, high_a = self._round.get(pack_id, (current_a, current_a))
        self._round[pack_id] = (min(low_a, current_a), max(high_a, current_a))

    def learn(self, packs: Sequence[Pack], now_s: float) -> None:
        if now_s - self._round_started_s < SHORTEST_ROUND_S or any(
            pack.id not in self._round for pack in packs
        ):
            return
        rounds = (self._previous, self._round)
        self._previous, self._round, self._round_started_s = self._round, {}, now_s
        for pack in packs:
            if pack.id not in rounds[0]:
                return
            seen_a = (*rounds[0][pack.id], *rounds[1][pack.id])
            if max(seen_a) - min(seen_a) > max(STEADY_WITHIN_A, STEADY_WITHIN * abs(seen_a[-1])):
                return
        currents_a = {pack.id: sum(rounds[1][pack.id]) / 2 for pack in packs}
        charging = sum(currents_a.values()) > 0
        direction, sign = (Direction.CHARGE, 1) if charging else (Direction.DISCHARGE, -1)
        carriers = [pack for pack in packs if _carries(pack, direction)]
        carried_a = [sign * currents_a[pack.id] for pack in carriers]
        enough_a = LEARN_FROM_C * sum(pack.full_ah for pack in carriers)
        if not carriers or sum(carried_a) < enough_a or min(carried_a) < -STEADY_WITHIN_A:
            return
        # Their total weight stays as it was, so that a lost pack's weight keeps its meaning.
        factors = self._factors[direction]
        weight_per_a = sum(factors.get(pack.id, 1.0) * pack.full_ah for pack in carriers) / sum(carried_a)
        for pack, current_a in zip(carriers, carried_a, strict=True):
            factors[pack.id] = max(SMALLEST_FACTOR, current_a * weight_per_a / pack.full_ah)
        self._learnt_s[direction] = now_s

    def stack_limit(
        self, direction: Direction, online: Sequence[Pack], lost: Sequence[Pack], now_s: float
    ) -> Limit:
        """The lowest of (pack limit ÷ its share).

        Only packs known to conduct freely are counted on to carry current. One that is lost or
        on its limiter may carry some as well, so it still bounds the stack.
        """
        conducting = [pack for pack in online if not pack.blocks(direction)]
        if not conducting:
            only = online[0].id if len(online) == 1 else None
            own = lowest([pack.limits_a[direction] for pack in online])
            return own if not own.value else Limit(0.0, Reason("BMS", f"{direction} is switched off", only))
        carriers = [pack for pack in conducting if _carries(pack, direction)] or conducting
        absent = [pack for pack in lost if not pack.blocks(direction)]
        doubtful = [pack for pack in conducting if pack not in carriers] + absent
        bound = self._bound(self._factors[direction], direction, carriers, doubtful, absent)
        if now_s - self._learnt_s[direction] > TRUSTED_FOR_S and self._factors[direction]:
            return lowest([bound, self._bound({}, direction, carriers, doubtful, absent)])
        return bound

    @staticmethod
    def _bound(
        factors: dict[str, float],
        direction: Direction,
        carriers: Sequence[Pack],
        doubtful: Sequence[Pack],
        lost: Sequence[Pack],
    ) -> Limit:
        weights = {pack.id: factors.get(pack.id, 1.0) * pack.full_ah for pack in (*carriers, *doubtful)}
        carried = sum(weights[pack.id] for pack in carriers)
        everything = carried + sum(weights[pack.id] for pack in lost)
        bounds = [(pack.limits_a[direction].value * carried / weights[pack.id], pack) for pack in carriers]
        for pack in doubtful:
            total = everything if pack in lost else carried + weights[pack.id]
            bounds.append((pack.limits_a[direction].value * total / weights[pack.id], pack))
        value_a, pack = min(bounds, key=lambda bound: round(bound[0], 6))
        reason = pack.limits_a[direction].reason
        if pack in lost:
            reason = reason._replace(text=f"{reason.text}, when last heard", pack=pack.id)
        elif reason.pack is None and value_a < 0.9 * sum(each.limits_a[direction].value for each in carriers):
            reason = Reason("share", "one pack carries more than its part of the current", pack.id)
        return Limit(value_a, reason)


def _carries(pack: Pack, direction: Direction) -> bool:
    return not pack.is_open(direction) and not pack.is_throttled(direction)
