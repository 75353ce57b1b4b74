"""A pack that is measured above its own limit, which learnt shares are too slow to prevent.

It happens when a neighbour drops out: that one counts as a carrier until it is stale.
"""

from collections.abc import Iterator, Sequence

from gateway.control.pack import CHARGE, DISCHARGE, Pack
from gateway.model import Direction, Limit, Reason

OVER_BY, OVER_BY_A = 1.01, 0.3
AIM_AT = 0.95  # of its limit: a share that is growing goes on growing while a slow inverter answers
NEAR_ITS_LIMIT = 1.6
SHORTEST_WAIT_S, WAIT_ROUNDS = 2.0, 1.5
KEPT_FOR_S = 15.0  # after the last sign of it, beyond the time that a pack takes to go stale


class Overloads:
    def __init__(self) -> None:
        self._since_s: dict[tuple[str, Direction], float] = {}
        self._guesses: dict[tuple[str, Direction], float] = {}
        self._shares: dict[tuple[str, Direction], tuple[float, float]] = {}  # each with its end

    def sample(self, pack: Pack, now_s: float) -> None:
        current_a = pack.reading.current_a or 0.0
        direction, other = (CHARGE, DISCHARGE) if current_a > 0 else (DISCHARGE, CHARGE)
        self._since_s.pop((pack.id, other), None)
        if abs(current_a) > pack.limits_a[direction].value * OVER_BY + OVER_BY_A:
            if (pack.id, direction) not in self._since_s:
                self._since_s[pack.id, direction], self._guesses[pack.id, direction] = now_s, 0.0
        else:
            self._since_s.pop((pack.id, direction), None)

    def caps(self, direction: Direction, online: Sequence[Pack], now_s: float) -> Iterator[Limit]:
        for pack in online if self._since_s or self._shares else ():
            key = (pack.id, direction)
            if key in self._since_s and (share := self._share(pack, key, online, now_s)):
                self._shares[key] = share, now_s + pack.stale_after_s + KEPT_FOR_S
            share, until_s = self._shares.get(key, (0.0, now_s))
            if until_s <= now_s:
                self._shares.pop(key, None)
            elif not pack.blocks(direction):
                reason = Reason("share", "one pack was measured above its own limit", pack.id)
                yield Limit(AIM_AT * pack.limits_a[direction].value / share, reason)

    def _share(self, pack: Pack, key: tuple[str, Direction], online: Sequence[Pack], now_s: float) -> float:
        """Zero until the others have been read again or have missed their turn."""
        since_s, wait_s = self._since_s[key], max(SHORTEST_WAIT_S, WAIT_ROUNDS * pack.source.round_s)
        heard = [p for p in online if p.current_at_s > max(since_s, now_s - 2 * wait_s) or p is pack]
        total_a = sum(each.reading.current_a or 0.0 for each in heard)
        own_a, aim_a = pack.reading.current_a or 1.0, AIM_AT * pack.limits_a[key[1]].value
        share = 1 / max(1.0, total_a / own_a)
        if key[1] is CHARGE and (own_a < NEAR_ITS_LIMIT * aim_a or own_a > total_a):
            # An emptier pack takes more by a fixed amount, so all must give up as much as it does.
            # For the discharge, the same caution could black out the house.
            share = max(share, aim_a / max(0.1, total_a - (own_a - aim_a) * len(heard)))
        if len(heard) < len(online):
            return share if now_s - since_s >= wait_s - 1e-6 else 0.0
        # Packs are read in turn, so one look alone may have caught a step in the current halfway.
        before, self._guesses[key] = self._guesses[key], share
        return min(before, share)
