"""A gauge is a claim, and cells on a knee are evidence. Each gauge has one correction, which they set."""

from collections.abc import Iterable, Iterator, Mapping
from math import inf

from gateway.control import lfp
from gateway.control.estimate.cells import BULK_C, Cells
from gateway.control.observe.pack import DISCHARGE, Pack
from gateway.control.profile import Watch
from gateway.control.settings import Policy
from gateway.control.timing import Held
from gateway.model import Notice

GLIDE_PCT_PER_S = 0.2
GAUGE_WITHIN_PCT = 5.0  # what the makers claim for theirs
#: What is left above the stop is rather overstated, or counting on from it would stop the discharge early.
_BENEFIT_OF_DOUBT = 1.25


def glided(from_pct: float, to_pct: float, elapsed_s: float) -> float:
    most_pct = GLIDE_PCT_PER_S * elapsed_s
    return min(from_pct + most_pct, max(from_pct - most_pct, to_pct))


def mean_pct(packs: Iterable[Pack]) -> float:
    """By capacity. A lost pack leaves it slowly, so that it does not jump."""
    weighted = [(pack.gauge_pct, pack.full_ah * pack.presence) for pack in packs]
    return sum(soc * weight for soc, weight in weighted) / sum(weight for _, weight in weighted)


def most_usable_pct(packs: Iterable[Pack], cells: Mapping[str, Cells], policy: Policy) -> float:
    """The highest SOC that the cells allow: it is at its stop when the first of them is at its own."""
    low_cell_mv, low_mean_mv = policy.empty_mv
    left_pct = inf
    for pack in packs:
        if DISCHARGE not in pack.blocked and cells[pack.id].is_low(pack):
            for mv, stop_mv in ((pack.lowest_mv, low_cell_mv), (pack.typical_mv, low_mean_mv)):
                most_pct, stop_pct = map(lfp.most_soc_pct, (mv - cells[pack.id].least_part_mv, stop_mv))
                if max(most_pct, stop_pct) < 100:  # on the plateau, a voltage shows nothing
                    left_pct = min(left_pct, most_pct - stop_pct)
    return policy.empty_pct + _BENEFIT_OF_DOUBT * max(0.0, left_pct)


class Gauge:
    def __init__(self, policy: Policy, correction_pct: float) -> None:
        self._policy = policy
        self.correction_pct = correction_pct
        #: Its cells show over a point more than it counts, and the correction has yet to follow.
        self.is_disputed = False
        self._contradicted, self._odd_cell = Held(), Held()

    def follow(self, pack: Pack, cells: Cells, most_pct: float, elapsed_s: float) -> None:
        if pack.gauge_pct >= 100:  # it can count no further, though the pack may still be filling
            filled_pct = self.correction_pct + max(0.0, pack.rate_c) * elapsed_s / 36
            self.correction_pct = min(0.0 if cells.could_be_full(pack) else 100.0, filled_pct)
        soc_pct = self.counted_pct(pack)
        shown_pct = max(soc_pct, lfp.least_soc_pct(pack.typical_mv - cells.most_part_mv))
        shown_pct = min(shown_pct, most_pct) if cells.is_low(pack) else shown_pct
        # By the cells, or by going past 0 or 100 %. One odd reading of the gauge does that too.
        is_contradicted = shown_pct != pack.gauge_pct + self.correction_pct and pack.fits_profile
        if self._contradicted.follow(is_contradicted, elapsed_s):
            soc_pct = glided(soc_pct, shown_pct, elapsed_s)
            self.correction_pct = soc_pct - pack.gauge_pct
        self.is_disputed = shown_pct > soc_pct + 1 and pack.fits_profile

    def fill(self, pack: Pack, cells: Cells) -> None:
        """A charge is complete. A pack that took no part in it is not full."""
        if cells.could_be_full(pack) and self.counted_pct(pack) >= lfp.UPPER_PLATEAU_PCT:
            self.correction_pct = 100 - pack.gauge_pct

    def counted_pct(self, pack: Pack) -> float:
        return min(100.0, max(0.0, pack.gauge_pct + self.correction_pct))

    def usable_pct(self, pack: Pack) -> float:
        """If its BMS cuts the output on its own gauge, what lies below is of no use to the house."""
        cut_pct, stop_pct = self._policy.profile.bms_cuts_at_soc_pct, self._policy.empty_pct
        has_not_cut = pack.gauge_pct < cut_pct - 1 and not pack.is_open(DISCHARGE)
        if not cut_pct or has_not_cut or self.correction_pct <= 0:
            return self.counted_pct(pack)
        stretch = (100 - stop_pct) / max(1.0, 100 - stop_pct - self.correction_pct)
        return min(100.0, pack.gauge_pct + max(0.0, pack.gauge_pct - stop_pct) * (stretch - 1))

    def notices(self, pack: Pack, cells: Cells, elapsed_s: float) -> Iterator[Notice]:
        if abs(self.correction_pct) > GAUGE_WITHIN_PCT:
            text = (
                f"its cells show {'more' if self.correction_pct > 0 else 'less'} charge than its gauge does"
            )
            yield Notice(
                "gauge_overruled", f"{text}, so the gauge is overruled; a full charge resets it", pack.id
            )
        is_high = cells.has_high_cell(pack) and not cells.has_full_cell(pack, self.counted_pct(pack))
        is_low = pack.lowest_mv <= self._policy.empty_mv[0] and not cells.could_be_empty(pack)
        if self._odd_cell.follow(is_high or (is_low and pack.rate_c > -BULK_C), elapsed_s):
            cell = pack.place(Watch.HIGHEST_CELL_MV if is_high else Watch.LOWEST_CELL_MV) or "one cell"
            text = f"{cell} reads {'full' if is_high else 'empty'} while the others do not"
            yield Notice("cell_suspect", f"{text}; check its sense wire, and its balance", pack.id)
