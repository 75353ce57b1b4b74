"""Weak and unbalanced cells, told apart by where each stands at both ends of a cycle.

A weak cell holds less: it is the first to empty although it is as full as the others at the top.
An unbalanced cell holds as much, but is ahead of the others or behind them.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Annotated

from gateway.model import Notice
from gateway.outputs.early_warnings.sample import (
    EMPTY_FROM_MV,
    FULL_FROM_MV,
    NEVER_S,
    NOT_STORED,
    RESTING_C,
    Sample,
    charge_pct,
)

# Gaps from the pack's middle cell, in percent of capacity. Cells are balanced at the top, so their
# ordinary differences in capacity all show at the bottom.
AHEAD_PCT, BEHIND_PCT, EMPTY_EARLY_PCT, EMPTY_IN_STEP_PCT = 1.5, 2.5, 5.0, 2.0
AHEAD_FROM_MV, EMPTY_EARLY_FROM_MV = 3430, 3130
GENTLE_C, IDLE_C = 0.25, 0.01
WAIT_FOR_OTHER_END_S = 20 * 3600.0
TOP_HOLDS_FOR_S = 48 * 3600.0
_TEXTS = {
    "cell_weak": "{}: first to empty though as full as the others after a charge, so it has lost capacity. "
    "Balancing will not help; ask the pack's supplier",
    "cell_unbalanced": "{}: out of balance with the other cells. Let the stack stay full for some hours "
    "on several days, so that the BMS can balance",
    "cell_empties_first": "{}: first to empty. Charge the stack fully, to tell weak from unbalanced",
}


class Seen(StrEnum):
    AHEAD = auto()
    BEHIND = auto()
    FULL_IN_STEP = auto()
    EMPTY_EARLY = auto()
    EMPTY_IN_STEP = auto()


def _sightings(pack: Sample) -> Iterator[tuple[Seen, int]]:
    rate_c = pack.rate_c
    at_top = pack.highest_mv >= FULL_FROM_MV and -IDLE_C <= rate_c <= GENTLE_C
    at_bottom = pack.lowest_mv <= EMPTY_FROM_MV and -GENTLE_C <= rate_c <= IDLE_C
    if not (at_top or at_bottom):
        return
    middle_mv, resting = pack.middle_mv, abs(rate_c) <= RESTING_C
    middle_pct = charge_pct(middle_mv)
    is_full, is_empty = resting and middle_mv >= FULL_FROM_MV, resting and middle_mv <= EMPTY_FROM_MV
    for number, cell_mv in enumerate(pack.cells_mv, 1):
        gap_pct = charge_pct(cell_mv) - middle_pct
        if at_top and cell_mv >= AHEAD_FROM_MV and gap_pct >= AHEAD_PCT:
            yield Seen.AHEAD, number
        elif is_full and gap_pct <= -BEHIND_PCT:
            yield Seen.BEHIND, number
        elif is_full and cell_mv >= FULL_FROM_MV:
            yield Seen.FULL_IN_STEP, number
        elif at_bottom and cell_mv <= EMPTY_EARLY_FROM_MV and gap_pct <= -EMPTY_EARLY_PCT:
            yield Seen.EMPTY_EARLY, number
        elif is_empty and gap_pct > -EMPTY_IN_STEP_PCT:
            yield Seen.EMPTY_IN_STEP, number


@dataclass(slots=True)
class _Cell:
    """How it stood when it was last seen at each end."""

    top: Seen | None = None
    bottom: Seen | None = None
    top_s: float = NEVER_S
    early_s: float = NEVER_S
    ahead_s: float = NEVER_S

    def see(self, seen: Seen, now_s: float) -> None:
        if seen in (Seen.EMPTY_EARLY, Seen.EMPTY_IN_STEP):
            if seen is Seen.EMPTY_EARLY and self.bottom is not seen:
                self.early_s = now_s
            self.bottom = seen
        else:
            if seen is Seen.AHEAD and self.top is not seen:
                self.ahead_s = now_s
            if self.top is Seen.BEHIND and seen is not Seen.BEHIND:
                self.bottom = None  # it has been balanced, and must show anew how it empties
            self.top, self.top_s = seen, now_s

    def code(self, now_s: float) -> str | None:
        if self.top is Seen.BEHIND:
            return "cell_unbalanced"
        if self.bottom is Seen.EMPTY_EARLY:
            if self.top_s >= self.early_s - TOP_HOLDS_FOR_S:
                return "cell_weak"
            return "cell_empties_first" if now_s - self.early_s >= WAIT_FOR_OTHER_END_S else None
        if self.top is Seen.AHEAD and (self.bottom or now_s - self.ahead_s >= WAIT_FOR_OTHER_END_S):
            return "cell_unbalanced"
        return None


@dataclass
class Cells:
    """The cells of one pack."""

    by_number: dict[int, _Cell] = field(default_factory=dict)
    last: Annotated[set[tuple[Seen, int]], NOT_STORED] = field(default_factory=set)

    def observe(self, pack: Sample, now_s: float) -> None:
        """Only what is seen twice running counts: the cells may have been read before the current changed."""
        sightings = set(_sightings(pack))
        for seen, number in sightings & self.last:
            self.by_number.setdefault(number, _Cell()).see(seen, now_s)
        self.last = sightings

    def notices(self, pack_id: str, now_s: float) -> Iterator[Notice]:
        numbers: defaultdict[str, list[int]] = defaultdict(list)
        for number, cell in self.by_number.items():
            if code := cell.code(now_s):
                numbers[code].append(number)
        for code, found in numbers.items():
            yield Notice(code, _TEXTS[code].format(", ".join(f"cell {n}" for n in sorted(found))), pack_id)
