"""What a stack is made of. The defaults are new, well-matched packs with good sensors on a quick bus."""

from typing import NamedTuple


class Build(NamedTuple):
    measured: float = 0.0  # the cells: from 0, a steep knee, to 1, the measured cell
    resistance_mv_per_c: float = 100.0  # of a cell at 25 °C, in all
    lowest_health: float = 1.0  # each pack keeps between this much of its capacity and all of it
    cell_offset_mv: float = 1.2  # a standard deviation
    cell_noise_mv: float = 0.5  # either way, like the next two
    current_gain: float = 0.0  # fixed for each pack
    ripple: float = 0.0  # new in each reading of a current
    gauge_is_blind: bool = False  # to the currents that its BMS reports as none
    age_s: float = 1.0  # of a reading when it arrives
    round_s: float | None = None  # of the bus; None for 0.15 s a pack
