"""The limit table: rows that latch on a threshold and let go on a release."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from gateway.control.profile import Row, Watch
from gateway.model import Direction

Values = Mapping[Watch, float | None]
#: A stop fades to this and then cuts. Fading to nothing, it would never be reached.
LAST_RATE_C = 0.05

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
    near_text: str | None  # None if managed mode does not fade into this row


def latch(row: Row) -> Latch:
    sign = 1 if row.at > row.release else -1
    quantity, unit = _WORDS[row.watches]
    text = (
        f"{quantity} {'reached' if sign > 0 else 'fell to'} {row.at:g} {unit}, until {row.release:g} {unit}"
    )
    rates = {Direction.CHARGE: row.charge_c, Direction.DISCHARGE: row.discharge_c}
    capped = {direction: rate for direction, rate in rates.items() if rate is not None}
    # The top of the charge has a taper of its own, and these rows' steps would only make it slower.
    fades = sign < 0 or row.watches not in (Watch.HIGHEST_CELL_MV, Watch.PACK_V)
    near_text = f"{quantity} is nearing {row.at:g} {unit}" if fades else None
    return Latch(row.watches, sign, sign * row.at, sign * row.release, row.name, text, capped, near_text)


class Table:
    """Which rows are active for one pack, and which are about to be."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self.rows: list[Latch] = []
        self.active: list[Latch] = []
        #: Not active, but between their release and their threshold.
        self.near: list[Latch] = []
        self.use(rows)

    def use(self, rows: Iterable[Row]) -> None:
        self.rows = [latch(row) for row in rows]
        self.active = [row for row in self.rows if row in self.active]
        #: Where the charge stops: sooner than in the profile, if the BMS is set tighter.
        self.full_cell_mv = min(
            row.at
            for row in self.rows
            if row.watches is Watch.HIGHEST_CELL_MV and row.sign > 0 and row.rate_c.get(Direction.CHARGE) == 0
        )

    def update(self, values: Values) -> None:
        """An unknown value changes nothing: it must neither raise an alarm nor end one."""
        before = self.active
        active: list[Latch] = []
        near: list[Latch] = []
        for row in self.rows:
            value = values[row.watches]
            if value is None:
                if row in before:
                    active.append(row)
            elif value * row.sign > row.release:
                (active if value * row.sign >= row.at or row in before else near).append(row)
        self.active, self.near = active, near

    def release(self, values: Values) -> None:
        """Like `update`, on estimates: they may end a restriction, but not start one."""
        before, near = self.active, self.near
        self.update(values)
        self.active = [row for row in self.active if row in before]
        self.near = [
            row for row in near if row in self.near or (values[row.watches] or 0) * row.sign >= row.at
        ]

    def forget(self, watches: Collection[Watch], sign: int) -> None:
        for rows in (self.active, self.near):
            rows[:] = [row for row in rows if row.watches not in watches or row.sign != sign]

    def faded_c(self, row: Latch, direction: Direction, value: float, full_c: float) -> float:
        """The rate on the way into a row: a straight line from the step before it to its own."""
        start, upper_c = row.release, full_c
        for other in self.rows:
            is_earlier = other.watches is row.watches and other.sign == row.sign and other.at < row.at
            if is_earlier and direction in other.rate_c:
                start, upper_c = max(start, other.at), min(upper_c, other.rate_c[direction])
        way = (value * row.sign - start) / (row.at - start)
        if way <= 0:
            return full_c
        return upper_c + (min(upper_c, row.rate_c[direction] or LAST_RATE_C) - upper_c) * way
