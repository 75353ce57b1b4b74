"""Cell voltages with the current's part taken out, and what they are evidence of."""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from gateway.control import lfp
from gateway.control.observe.pack import CHARGE, DISCHARGE, FLOWING_A, Pack
from gateway.control.profile import Watch
from gateway.control.timing import Mean

HOLD_BELOW_STOP_MV = 40  # room for what flows while the inverter answers
HELD_WITHIN_MV = 60  # a cell this near its hold lets so little through that the stack can get no fuller
BULK_C = 0.15  # a cell that is high at more than this has a resistance, not a full charge
STILL_C = 0.01  # next to nothing


def hold_mv(pack: Pack) -> float:
    return pack.table.full_cell_mv - HOLD_BELOW_STOP_MV


class Cells(NamedTuple):
    """Of one pack."""

    mv_per_c: float  # the highest cell's resistance, as far as it has been shown
    #: The current's part of a cell's voltage lies between these, whatever the cell.
    least_part_mv: float
    most_part_mv: float

    def part_mv(self, pack: Pack) -> float:
        """The best guess at it while charging."""
        return self.mv_per_c * max(0.0, pack.rate_c)

    def could_be_full(self, pack: Pack) -> bool:
        return pack.typical_mv - self.least_part_mv >= lfp.UPPER_PLATEAU_MV

    def could_be_empty(self, pack: Pack) -> bool:
        return pack.typical_mv - self.least_part_mv < lfp.LOWER_PLATEAU_MV

    def is_low(self, pack: Pack) -> bool:
        return pack.typical_mv - self.least_part_mv < lfp.LOW_KNEE_MV

    def has_high_cell(self, pack: Pack) -> bool:
        return pack.highest_mv >= hold_mv(pack) - HELD_WITHIN_MV and pack.rate_c <= BULK_C

    def has_full_cell(self, pack: Pack, soc_pct: float) -> bool:
        """A loose sense wire reads high too. So its neighbours must bear it out, or they and the gauge."""
        is_held = pack.highest_mv < pack.table.full_cell_mv  # a real one is never let past the stop
        is_likely = is_held and self.could_be_full(pack) and soc_pct >= lfp.UPPER_PLATEAU_PCT
        return self.has_high_cell(pack) and (is_likely or pack.typical_mv > lfp.PLATEAU_TOP_MV)


class Resistance:
    """Whatever a heavy charge has for some minutes added to the plateau. The knee comes faster than that."""

    def __init__(self, pack: Pack) -> None:
        # At the start there is only the gauge to say whether a high voltage may be the knee.
        is_far_from_full = pack.gauge_pct < lfp.UPPER_PLATEAU_PCT - 25
        self._mv_per_c = Mean(lfp.MOST_MV_PER_C if is_far_from_full else lfp.LEAST_MV_PER_C)
        self._settled_c = Mean()

    def follow(self, pack: Pack, stack: Sequence[Pack], elapsed_s: float) -> Cells:
        rate_c, most = pack.rate_c, lfp.MOST_MV_PER_C * lfp.coldness(pack.values[Watch.COLDEST_CELL_C] or 0.0)
        shown = lfp.LEAST_MV_PER_C
        if rate_c > BULK_C:
            shown = min(most, max(0.0, pack.highest_mv - lfp.PLATEAU_TOP_MV) / rate_c)
        # A part of the voltage still answers to the current of some minutes ago.
        may_c = _may_carry_c(pack, stack)
        low_c, _, high_c = sorted((rate_c, may_c, self._settled_c.follow(may_c, elapsed_s, lfp.SETTLES_IN_S)))
        return Cells(
            mv_per_c=self._mv_per_c.follow(shown, elapsed_s, lfp.SETTLES_IN_S),
            least_part_mv=min(low_c * most, low_c * lfp.LEAST_MV_PER_C),
            most_part_mv=max(high_c * most, high_c * lfp.LEAST_MV_PER_C),
        )


def _may_carry_c(pack: Pack, stack: Sequence[Pack]) -> float:
    """If it reads no current, its sensor may be stuck, and it may carry what the others do."""
    if abs(pack.current_a) >= FLOWING_A:
        return pack.rate_c
    others_c = fmean([each.rate_c for each in stack if abs(each.current_a) >= FLOWING_A] or [pack.rate_c])
    return others_c if pack.carries(CHARGE if others_c > 0 else DISCHARGE) else pack.rate_c
