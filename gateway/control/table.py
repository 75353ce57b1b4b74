"""The limit table: rows that latch on a threshold and let go on a release."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from gateway.control.profile import Row, Watch
from gateway.model import Direction

Values = Mapping[Watch, float | None]

_WORDS = {
    Watch.HIGHEST_CELL_MV: ("highest cell", "mV"),
    Watch.LOWEST_CELL_MV: ("lowest cell", "mV"),
    Watch.PACK_V: ("pack voltage", "V"),
    Watch.HOTTEST_CELL_C: ("hottest cell", "°C"),
    Watch.COLDEST_CELL_C: ("coldest cell", "°C"),
    Watch.AMBIENT_C: ("ambient temperature", "°C"),
    Watch.MOSFET_C: ("MOSFET temperature", "°C"),
    Watch.SOC_PCT: ("SOC", "%"),
}


class Latch(NamedTuple):
    """A row, with falling thresholds negated so that one comparison serves both kinds."""

    watches: Watch
    sign: int
    at: float
    release: float
    name: str
    text: str
    rate_c: Mapping[Direction, float]


def latch(row: Row) -> Latch:
    sign = 1 if row.at > row.release else -1
    quantity, unit = _WORDS[row.watches]
    text = (
        f"{quantity} {'reached' if sign > 0 else 'fell to'} {row.at:g} {unit}, until {row.release:g} {unit}"
    )
    rates = {Direction.CHARGE: row.charge_c, Direction.DISCHARGE: row.discharge_c}
    capped = {direction: rate for direction, rate in rates.items() if rate is not None}
    return Latch(row.watches, sign, sign * row.at, sign * row.release, row.name, text, capped)


class Table:
    """Which rows are active for one pack."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self._latches: list[Latch] = []
        self.active: list[Latch] = []
        self.use(rows)

    def use(self, rows: Iterable[Row]) -> None:
        self._latches = [latch(row) for row in rows]
        self.active = [row for row in self._latches if row in self.active]

    def update(self, values: Values) -> None:
        """An unknown value changes nothing: it must neither raise an alarm nor end one."""
        before, active = self.active, []
        for row in self._latches:
            value = values[row.watches]
            reached = value is not None and value * row.sign >= row.at
            if reached or ((value is None or value * row.sign > row.release) and row in before):
                active.append(row)
        self.active = active

    def release(self, values: Values) -> None:
        """Like `update`, on estimates: they may end a restriction, but not start one."""
        before = self.active
        self.update(values)
        self.active = [row for row in self.active if row in before]

    def rates(self, direction: Direction) -> Iterator[tuple[float, Latch]]:
        return ((row.rate_c[direction], row) for row in self.active if direction in row.rate_c)
