"""What each pack's table allows on what it has just measured: the yardstick of a run.

It is written apart from the control's own table, so that the two cannot share a mistake.
"""

from collections.abc import Container

from gateway.control.profile import Watch
from gateway.control.settings import Policy
from gateway.model import Direction, Reading

#: Rows on these only say that a pack is full or empty.
ENDS = (Watch.HIGHEST_CELL_MV, Watch.LOWEST_CELL_MV, Watch.PACK_V, Watch.SOC_PCT)


class Allowed:
    def __init__(self, policy: Policy, capacity_ah: float) -> None:
        self._rows = [
            (row, list(Watch).index(row.watches), sign, sign * row.at, sign * row.release)
            for row in policy.profile.rows
            for sign in [1 if row.at > row.release else -1]
        ]
        self._capacity_ah = capacity_ah
        self._rated_a = {direction: policy.pack_a(direction, capacity_ah).value for direction in Direction}
        self._latched: list[int] = []
        self._limits_a: dict[Direction, list[tuple[float, Watch]]] = {each: [] for each in Direction}
        self._active: list[int] = []

    def forget(self) -> None:
        self._latched = []

    def follow(self, reading: Reading, heard: Reading | None, soc_pct: float) -> None:
        """A row counts while its threshold is reached, and on to its release if the gateway heard of it."""
        values = _values(reading, soc_pct)
        if heard:
            self._latched = self._reached(values if heard is reading else _values(heard, soc_pct))
        active = self._latched if heard is reading else self._reached(values)
        if active != self._active:
            self._active, rows = active, [self._rows[number][0] for number in active]
            self._limits_a = {
                direction: [
                    (rate_c * self._capacity_ah, row.watches)
                    for row in rows
                    if (rate_c := getattr(row, f"{direction}_c")) is not None
                ]
                for direction in Direction
            }

    def _reached(self, values: tuple[float, ...]) -> list[int]:
        return [
            number
            for number, (_, index, sign, at, release) in enumerate(self._rows)
            if (value := sign * values[index]) > release and (value >= at or number in self._latched)
        ]

    def amperes(self, direction: Direction, but: Container[Watch] = ()) -> float:
        lowest_a = self._rated_a[direction]
        for limit_a, watch in self._limits_a[direction]:
            if limit_a < lowest_a and watch not in but:
                lowest_a = limit_a
        return lowest_a


def _values(reading: Reading, soc_pct: float) -> tuple[float, ...]:
    """In the order of `Watch`."""
    cells_mv, sensors_c = reading.cell_voltages_mv or (), reading.cell_temperatures_c or ()
    extremes = (max(cells_mv), min(cells_mv), reading.voltage_v or 0, max(sensors_c), min(sensors_c))
    return (*extremes, reading.ambient_temperature_c or 0, reading.mosfet_temperature_c or 0, soc_pct)
