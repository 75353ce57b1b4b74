"""Most single-bit errors pass LifePower4's check, so no one reply may raise a limit.

What seldom changes (alarms, switches, capacity, the SOC's whole per cent) counts once two replies in a row
agree on it. Cells and their sensors are as far out as either of two replies has them, so a cut takes one
reply and a release two. The current, which can raise a limit by erring either way, is the middle of three.
"""

from collections import deque
from collections.abc import Callable, Sequence
from statistics import median
from typing import TypeVar

from gateway.model import Reading

N = TypeVar("N", bound=float)
RESTING_CELL_V = 3.3
SUM_WITHIN_V = 0.5


def _steady(reading: Reading) -> Reading:
    """What two replies must agree on. Of the lists, only the lengths."""
    return reading._replace(
        voltage_v=None,
        current_a=None,
        soc_pct=round(reading.soc_pct or 0),
        balancing_cells=None,
        cell_voltages_mv=(0,) * len(reading.cell_voltages_mv or ()),
        cell_temperatures_c=(0,) * len(reading.cell_temperatures_c or ()),
    )


def _widened(now: Sequence[N], before: Sequence[N]) -> tuple[N, ...]:
    """With the earlier highest and lowest kept if they lie further out, where possible in their places."""
    values: list[N] = list(now)
    sides: tuple[tuple[Callable[[Sequence[N]], N], ...], ...] = ((max, min), (min, max))
    for extreme, opposite in sides if before else ():
        if extreme([extreme(values), extreme(before)]) not in values:
            place = before.index(extreme(before))
            is_taken = values[place] == opposite(values) and values.count(values[place]) == 1
            values[values.index(extreme(values)) if is_taken else place] = extreme(before)
    return tuple(values)


class Witness:
    """One pack's latest status replies."""

    def __init__(self) -> None:
        self._latest: Reading | None = None
        self._believed: Reading | None = None  # as it came
        self._currents_a: deque[float] = deque(maxlen=3)

    def believed(self, now: Reading) -> Reading | None:
        earlier = [each for each in (self._latest, self._believed) if each and _steady(each) == _steady(now)]
        self._latest = now
        self._currents_a.append(now.current_a or 0.0)
        is_undecided = len(self._currents_a) == 2 and abs(self._currents_a[0] - self._currents_a[1]) > 1
        if not earlier or is_undecided:
            return None
        self._believed, before = now, earlier[0]
        cells_mv = _widened(now.cell_voltages_mv or (), before.cell_voltages_mv or ())
        # A step of more than the cells' sum allows for is no error, since the cells have made it too.
        volts = [each.voltage_v or 0.0 for each in (now, before)]
        near_v = [each for each in volts if abs(each - volts[0]) <= 2 * SUM_WITHIN_V]
        return now._replace(
            cell_voltages_mv=cells_mv,
            cell_temperatures_c=_widened(now.cell_temperatures_c or (), before.cell_temperatures_c or ()),
            voltage_v=max(near_v, key=lambda each: abs(each - RESTING_CELL_V * len(cells_mv))),
            current_a=median(self._currents_a),
        )
