"""One point of the plots: what a snapshot gives to it, and how two become one."""

from array import array
from collections.abc import Callable, Iterable
from math import isnan, nan
from operator import add
from typing import NamedTuple, TypeAlias

from gateway.model import Snapshot

#: How many fresh snapshots it stands for, then a value for each of SERIES, with NaN for unknown.
#: This order is stored in the file.
Point: TypeAlias = "array[float]"


class Series(NamedTuple):
    key: str
    digits: int
    combine: Callable[[float, float], float] | None  # None: the mean. A short cut or peak must still show


LINES = (
    Series("soc_pct", 1, None),
    Series("voltage_v", 2, None),
    Series("current_a", 1, None),
    Series("cell_max_mv", 0, max),
    Series("cell_min_mv", 0, min),
    Series("cell_max_temperature_c", 1, max),
    Series("cell_min_temperature_c", 1, min),
    Series("charge_current_limit_a", 1, min),
    Series("discharge_current_limit_a", 1, min),
)
ENERGIES = (Series("charged_kwh", 3, add), Series("discharged_kwh", 3, add))
SERIES = LINES + ENERGIES


def point_of(values: Iterable[float | None]) -> Point:
    return array("d", (nan if value is None else value for value in values))


def sample(snapshot: Snapshot, before: Snapshot) -> Point:
    stack, limits = snapshot.totals, snapshot.limits
    told = (limits.charge_a.value, limits.discharge_a.value) if limits else (None, None)
    if not (stack and snapshot.fresh):
        return point_of((0, *[None] * (len(LINES) - len(told)), *told, *[None] * len(ENERGIES)))
    extremes = (stack.highest_cell_mv, stack.lowest_cell_mv, stack.hottest_c, stack.coldest_c)
    measured = (stack.soc_pct, stack.voltage_v, stack.current_a, *(e.value if e else None for e in extremes))
    charged_kwh = snapshot.energy_charged_kwh - before.energy_charged_kwh
    discharged_kwh = snapshot.energy_discharged_kwh - before.energy_discharged_kwh
    return point_of((1, *measured, *told, charged_kwh, discharged_kwh))


def merged(one: "Point | None", other: Point) -> Point:
    """A new point: none is ever changed, so other threads may hold them."""
    if one is None:
        return other
    count = one[0] + other[0]
    both = array("d", [count])
    for series, old, new in zip(SERIES, one[1:], other[1:], strict=True):
        if isnan(old) or isnan(new):
            both.append(new if isnan(old) else old)
        elif series.combine:
            both.append(series.combine(old, new))
        else:
            both.append(old + (new - old) * other[0] / max(count, 1))
    return both


def column(points: Iterable["Point | None"], series: Series) -> list[float | None]:
    index, digits = SERIES.index(series) + 1, series.digits or None
    return [None if each is None or isnan(each[index]) else round(each[index], digits) for each in points]
