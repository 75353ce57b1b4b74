"""What holds for any LiFePO4 cell, whoever made it.

The curves bound Gregory Plett's measurements of an A123 cell and the steeper curve of large prismatic ones.
"""

from collections.abc import Sequence
from itertools import pairwise

# Voltages at rest, from the top down.
KNEE_MV = 3400  # from here up a cell is nearly full
NEARLY_FULL_PCT = 97.0
PLATEAU_TOP_MV = 3360  # no cell rests higher until the knee begins
UPPER_PLATEAU_MV = 3325  # no cell rests lower in its top fifth
UPPER_PLATEAU_PCT = 80.0
LOWER_PLATEAU_MV = 3280  # a cell that rests higher has a quarter left at least
LOW_KNEE_MV = 3245  # one that rests lower has less than a third
#: The least and the most that a cell has left, by its voltage at rest. They differ by the hysteresis.
_LEAST_PCT = ((3130, 0.0), (3200, 10.0), (3266, 20.0), (3306, 30.0), (KNEE_MV, 30.0))
_MOST_PCT = ((2500, 0.0), (2909, 3.0), (3015, 5.0), (3165, 10.0), (3224, 20.0))

#: A cell's resistance at 25 °C, in all: from a power cell's to an energy cell's with a poor link.
LEAST_MV_PER_C, MOST_MV_PER_C = 60.0, 260.0
SETTLES_IN_S = 300.0  # the slowest part of that resistance


def coldness(celsius: float) -> float:
    """The factor on that resistance: it doubles for each 20 °C of cooling."""
    return float(2 ** (max(0.0, 25 - celsius) / 20))


def least_soc_pct(rest_mv: float) -> float:
    return _along(_LEAST_PCT, rest_mv, beyond=NEARLY_FULL_PCT)


def most_soc_pct(rest_mv: float) -> float:
    return _along(_MOST_PCT, rest_mv, beyond=100.0)


def _along(curve: Sequence[tuple[int, float]], rest_mv: float, beyond: float) -> float:
    for (from_mv, from_pct), (to_mv, to_pct) in pairwise(curve):
        if rest_mv < to_mv:
            return from_pct + (to_pct - from_pct) * max(0.0, rest_mv - from_mv) / (to_mv - from_mv)
    return beyond
