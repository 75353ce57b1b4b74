"""A pack that is measured above its own limit, which learnt shares are too slow to prevent.

It happens when a neighbour drops out: that one counts as a carrier until it is stale.
"""

from collections.abc import Iterator, Sequence

from gateway.control.pack import CHARGE, DISCHARGE, Pack
from gateway.model import Direction, Limit, Reason

OVER_BY, OVER_BY_A = 1.01, 0.3
SHORTEST_WAIT_S, WAIT_ROUNDS = 2.0, 1.5
KEPT_FOR_S = 15.0  # after the last sign of it, beyond the time that a pack takes to go stale


class Overloads:
    def __init__(self) -> None:
        self._since_s: dict[tuple[str, Direction], float] = {}
        self._shares: dict[tuple[str, Direction], tuple[float, float]] = {}  # each with its end

    def sample(self, pack: Pack, now_s: float) -> None:
        current_a = pack.reading.current_a or 0.0
        direction, other = (CHARGE, DISCHARGE) if current_a > 0 else (DISCHARGE, CHARGE)
        self._since_s.pop((pack.id, other), None)
        if abs(current_a) > pack.limits_a[direction].value * OVER_BY + OVER_BY_A:
            self._since_s.setdefault((pack.id, direction), now_s)
        else:
            self._since_s.pop((pack.id, direction), None)

    def caps(self, direction: Direction, online: Sequence[Pack], now_s: float) -> Iterator[Limit]:
        for pack in online if self._since_s or self._shares else ():
            key = (pack.id, direction)
            if key in self._since_s and (share := self._share(pack, self._since_s[key], online, now_s)):
                self._shares[key] = share, now_s + pack.stale_after_s + KEPT_FOR_S
            share, until_s = self._shares.get(key, (0.0, now_s))
            if until_s <= now_s:
                self._shares.pop(key, None)
            elif not pack.blocks(direction):
                reason = Reason("share", "one pack was measured above its own limit", pack.id)
                yield Limit(pack.limits_a[direction].value / share, reason)

    @staticmethod
    def _share(pack: Pack, since_s: float, online: Sequence[Pack], now_s: float) -> float | None:
        """Known once the others have been read again or missed their turn: it may be a load step."""
        wait_s = max(SHORTEST_WAIT_S, WAIT_ROUNDS * pack.source.round_s)
        heard = [
            each for each in online if each.current_at_s > max(since_s, now_s - 2 * wait_s) or each is pack
        ]
        if now_s - since_s < (1.0 if len(heard) == len(online) else wait_s) - 1e-6:
            return None
        own_a = pack.reading.current_a or 0.0
        return 1 / max(1.0, sum(each.reading.current_a or 0.0 for each in heard) / own_a)
