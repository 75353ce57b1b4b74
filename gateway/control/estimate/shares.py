"""How parallel packs divide the current."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gateway.control.observe.pack import CHARGE, NOISE_A
from gateway.control.observe.roster import Observed
from gateway.control.timing import Held, Peak, Trend
from gateway.model import Direction

#: A pack's weight is its capacity times its factor here; 1 if it has none.
Factors = Mapping[str, float]
LEARN_FROM_C = 0.04  # below this, current between the packs outweighs their shares
SMALLEST_FACTOR = 0.02
TRUSTED_FOR_S = 600.0  # the packs' charges, and with them their shares, have moved on by then


class Learning(NamedTuple):
    steady_within: float  # of its current, for each pack over two rounds
    mean_over_s: float  # at that much ripple; 0: the newest rounds alone


class Shares:
    """For one direction. A load step looks like one pack carrying it all, so only steady rounds count."""

    def __init__(self, direction: Direction, learning: Learning) -> None:
        self._direction, self._learning = direction, learning
        self._factors: dict[str, float] = {}
        self._trends: dict[str, Trend] = {}
        self._unlearnt, self._ripples = Held(), Peak()
        #: From the lowest to the highest reading of a steady current, as a part of it.
        self.ripple = 0.0

    def follow(self, seen: Observed, elapsed_s: float) -> Sequence[Factors]:
        """The ways in which the current may divide: as learnt, and once that is old, by capacity too."""
        spreads = (
            (high_a - low_a) / max(high_a, -low_a)
            for low_a, high_a in seen.spans_a.values()
            if high_a - low_a > NOISE_A
        )
        ripple = max(spreads, default=0.0)
        is_steady = ripple <= self._learning.steady_within and len(seen.spans_a) == len(seen.online)
        measured = self._measured(seen) if is_steady else {}
        if self._unlearnt.follow(not measured, elapsed_s, TRUSTED_FOR_S) and self._factors:
            self._trends.clear()
            return self._factors, {}
        if measured:
            # Their total weight stays as it was, so that a lost pack's weight keeps its meaning.
            carriers = [pack for pack in seen.online if pack.id in measured]
            total = sum(self._factors.get(pack.id, 1.0) * pack.full_ah for pack in carriers)
            if self._learning.mean_over_s:
                # No longer than the ripple calls for: near the top the shares move fast.
                ripple = self.ripple = self._ripples.follow(ripple, elapsed_s, self._learning.mean_over_s)
                over_s = (
                    self._learning.mean_over_s * ripple / self._learning.steady_within + 3 * seen.round_s + 1
                )
                if measured.keys() != self._trends.keys():
                    self._trends = {key: Trend() for key in measured}
                measured = {
                    key: self._trends[key].follow(part, elapsed_s, over_s) for key, part in measured.items()
                }
            scale = total / sum(measured.values())
            learnt = {p.id: max(SMALLEST_FACTOR, scale * measured[p.id] / p.full_ah) for p in carriers}
            self._factors = self._factors | learnt
        return (self._factors,)

    def _measured(self, seen: Observed) -> dict[str, float]:
        """Each carrier's part of the current, if that can be told just now."""
        sign = 1 if self._direction is CHARGE else -1
        carriers = [pack for pack in seen.online if pack.carries(self._direction)]
        carried_a = [sign * pack.current_a for pack in carriers]
        enough_a = LEARN_FROM_C * sum(pack.full_ah for pack in carriers)
        if not carriers or sum(carried_a) < enough_a or min(carried_a) < -NOISE_A:
            return {}
        return {pack.id: a / sum(carried_a) for pack, a in zip(carriers, carried_a, strict=True)}
