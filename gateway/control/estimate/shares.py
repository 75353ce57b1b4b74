"""How parallel packs divide the current."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from gateway.control.observe.observed import Observed
from gateway.control.observe.pack import CHARGE, FLOWING_A, NOISE_A, SENSOR_ERROR, Pack
from gateway.control.observe.track import REFRESH_S
from gateway.control.timing import ANSWERS_WITHIN_S, Held, Peak, Trend
from gateway.model import Direction

#: A pack's weight is its capacity times its factor here; 1 if it has none.
Factors = Mapping[str, float]
Parts = Mapping[str, float]  # of the current, by pack
LEARN_FROM_C = 0.04  # below this, current between the packs outweighs their shares
HIDDEN_BY_RIPPLE = 0.25  # so much of the ripple is left in a trend, and a share can grow as far unseen
SMALLEST_FACTOR = 0.02
TRUSTED_FOR_S = 600.0  # the packs' charges, and with them their shares, have moved on by then


class Learning(NamedTuple):
    steady_within: float  # of its current, for each pack over two rounds
    mean_over_s: float  # at that much ripple; 0: the newest rounds alone


def weight(pack: Pack, factors: Factors) -> float:
    return factors.get(pack.id, 1.0) * pack.full_ah


class Shares:
    """For one direction. A load step looks like one pack carrying it all, so only steady rounds count."""

    def __init__(self, direction: Direction, learning: Learning) -> None:
        self._direction, self._learning = direction, learning
        self._factors: Factors = {}
        self._trends: dict[str, Trend] = {}
        self._ages_s: dict[str, float] = {}  # of each factor
        self._same_carriers, self._ripples = Held(), Peak()
        #: From the lowest to the highest reading of a steady current, as a part of it.
        self.ripple = 0.0

    def follow(self, seen: Observed, elapsed_s: float) -> Sequence[Factors]:
        """The ways in which the current may divide: as learnt; as it is heading; in doubt, by capacity."""
        self._ages_s = {key: age_s + elapsed_s for key, age_s in self._ages_s.items()}
        learnt = self._learn(seen, elapsed_s)
        old = {key for key, age_s in self._ages_s.items() if age_s > TRUSTED_FOR_S}
        self._trends = {key: trend for key, trend in self._trends.items() if key not in old}
        is_old = any(pack.id in old and self._direction not in pack.blocked for pack in seen.bounding)
        is_doubted = self._factors and (is_old or self._has_unshown_share(seen))
        return [*(learnt or [self._factors]), *([{}] if is_doubted else [])]

    def forget(self, pack_id: str) -> None:
        """The others' factors are centred on 1 again, which is a newcomer's."""
        others = {key: factor for key, factor in self._factors.items() if key != pack_id}
        self._factors = {key: factor / fmean(others.values()) for key, factor in others.items()}
        self._ages_s.pop(pack_id, None)

    def _has_unshown_share(self, seen: Observed) -> bool:
        """A small share needs a current to bear it out, since the pack's sensor may be stuck."""
        carriers = [pack for pack in seen.bounding if pack.carries(self._direction)]
        return any(abs(pack.current_a) >= FLOWING_A for pack in carriers) and any(
            abs(pack.current_a) < NOISE_A and self._factors.get(pack.id, 1.0) < 1 for pack in carriers
        )

    def _learn(self, seen: Observed, elapsed_s: float) -> Sequence[Factors]:
        spreads = (
            (high_a - low_a) / max(high_a, -low_a)
            for low_a, high_a in seen.spans_a.values()
            if high_a - low_a > NOISE_A
        )
        ripple = max(spreads, default=0.0)
        is_steady = ripple <= self._learning.steady_within and len(seen.spans_a) == len(seen.online)
        measured = self._measured(seen) if is_steady else {}
        if not measured:
            return ()
        divisions = [measured]
        if longest_s := self._learning.mean_over_s:
            # No longer than the ripple calls for: near the top the shares move fast.
            self.ripple = self._ripples.follow(ripple, elapsed_s, longest_s)
            over_s = longest_s * self.ripple / self._learning.steady_within
            # A pack's switch can be seen to close before its current is, so the first rounds start no mean.
            is_same = measured.keys() == self._trends.keys()
            if not self._same_carriers.follow(is_same, elapsed_s, 2 * seen.round_s + REFRESH_S):
                self._trends = {key: Trend() for key in measured}
            divisions = self._trending(measured, elapsed_s, over_s + max(3 * seen.round_s, ANSWERS_WITHIN_S))
        self._ages_s |= dict.fromkeys(measured, 0.0)
        self._factors, *heading = (self._as_factors(seen, parts) for parts in divisions)
        return self._factors, *heading

    def _trending(self, measured: Parts, elapsed_s: float, over_s: float) -> list[Parts]:
        means, ahead = zip(
            *(self._trends[k].follow(part, elapsed_s, over_s) for k, part in measured.items()), strict=True
        )
        by_chance = SENSOR_ERROR / 3 + HIDDEN_BY_RIPPLE * self.ripple
        is_moving = any(later > now * (1 + by_chance) for now, later in zip(means, ahead, strict=True))
        return [dict(zip(measured, parts, strict=True)) for parts in (means, ahead)[: 1 + is_moving]]

    def _as_factors(self, seen: Observed, parts: Parts) -> Factors:
        """Their total weight stays as it was, so that a lost pack's weight keeps its meaning."""
        sizes_ah = {pack.id: pack.full_ah for pack in seen.online if pack.id in parts}
        total = sum(self._factors.get(key, 1.0) * size_ah for key, size_ah in sizes_ah.items())
        weights = {
            key: max(SMALLEST_FACTOR * size_ah, total * parts[key]) for key, size_ah in sizes_ah.items()
        }
        scale = total / sum(weights.values())
        return {**self._factors, **{key: scale * weights[key] / size_ah for key, size_ah in sizes_ah.items()}}

    def _measured(self, seen: Observed) -> Parts:
        """Each carrier's part of the current, if that can be told just now."""
        sign = 1 if self._direction is CHARGE else -1
        carriers = [pack for pack in seen.online if pack.carries(self._direction)]
        carried_a = [sign * pack.current_a for pack in carriers]
        # Shares that hold the limit down must not keep the current too small to learn better ones.
        largest = max([1.0, *(self._factors.get(pack.id, 1.0) for pack in carriers)])
        enough_a = LEARN_FROM_C * sum(pack.full_ah for pack in carriers) / largest
        if not carriers or sum(carried_a) < enough_a or min(carried_a) < -NOISE_A:
            return {}
        return {pack.id: a / sum(carried_a) for pack, a in zip(carriers, carried_a, strict=True)}
