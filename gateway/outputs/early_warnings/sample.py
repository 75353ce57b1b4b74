"""One pack at one moment, as the early warnings see it, and what its cell voltages say about charge."""

from bisect import bisect
from typing import NamedTuple, Self

from pydantic import Field

from gateway.model import PackState

# LiFePO4 at rest, roughly. Only the steep ends are relied on. Current pushes a cell towards the end
# that it is heading for, where the curve is steeper, so it can hide a gap between cells but not make one.
_MV = (2500, 2800, 3000, 3100, 3200, 3250, 3330, 3350, 3400, 3450, 3600)
_PCT = (0.0, 1.0, 3.0, 5.5, 10.0, 20.0, 85.0, 97.0, 99.0, 99.5, 100.0)
FULL_FROM_MV, EMPTY_FROM_MV = 3400, 3215
RESTING_C = 0.06
NEVER_S = -1e12  # JSON has no infinity
NOT_STORED = Field(exclude=True)  # marks what holds only while the readings go on without a break


def charge_pct(cell_mv: float) -> float:
    cell_mv = max(_MV[0], min(cell_mv, _MV[-1] - 1))
    upper = bisect(_MV, cell_mv)
    part = (cell_mv - _MV[upper - 1]) / (_MV[upper] - _MV[upper - 1])
    return _PCT[upper - 1] + part * (_PCT[upper] - _PCT[upper - 1])


class Sample(NamedTuple):
    id: str
    capacity_ah: float
    rate_c: float
    soc_pct: float
    lowest_mv: int
    highest_mv: int
    cells_mv: tuple[int, ...]  # empty where only the extremes are known
    temperature_c: float | None
    #: Whether nothing but its cells and cables decides its current.
    is_free: bool

    @classmethod
    def of(cls, pack: PackState) -> Self | None:
        now = pack.reading
        current_a, soc_pct, lowest_mv, highest_mv = (
            now.current_a,
            now.soc_pct,
            now.cell_min_mv,
            now.cell_max_mv,
        )
        if not pack.online or current_a is None or soc_pct is None or lowest_mv is None or highest_mv is None:
            return None
        is_open = False in (now.charge_enabled, now.discharge_enabled)
        return cls(
            pack.id,
            pack.capacity_ah,
            current_a / pack.capacity_ah,
            soc_pct,
            lowest_mv,
            highest_mv,
            now.cell_voltages_mv or (),
            now.cell_min_temperature_c,
            is_free=not (is_open or now.limiter_on or now.heater_on),
        )

    @property
    def middle_mv(self) -> float:
        cells_mv = self.cells_mv
        return sorted(cells_mv)[len(cells_mv) // 2] if cells_mv else (self.lowest_mv + self.highest_mv) / 2
