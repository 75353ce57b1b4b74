"""The limit table: rows that latch on a threshold and let go on a release."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from math import inf
from typing import NamedTuple, Self

from gateway.control.profile import Row, Watch
from gateway.model import Direction, Thresholds

Values = Mapping[Watch, float | None]
CELL_MARGIN_MV = 30  # short of a BMS's own threshold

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


class SignedRow(NamedTuple):
    """A row, with falling thresholds negated so that one comparison serves both kinds."""

    watches: Watch
    sign: int
    at: float
    release: float
    name: str
    text: str
    near_text: str
    rate_c: Mapping[Direction, float]

    @property
    def is_for_cold(self) -> bool:
        return self.sign < 0 and self.watches in (Watch.COLDEST_CELL_C, Watch.AMBIENT_C)


def signed(row: Row) -> SignedRow:
    sign = 1 if row.at > row.release else -1
    quantity, unit = _WORDS[row.watches]
    verb = "reached" if sign > 0 else "fell to"
    text = f"{quantity} {verb} {row.at:g} {unit}, until {row.release:g} {unit}"
    near_text = f"{quantity} is nearing {row.at:g} {unit}"
    rates = {Direction.CHARGE: row.charge_c, Direction.DISCHARGE: row.discharge_c}
    capped = {direction: rate for direction, rate in rates.items() if rate is not None}
    return SignedRow(row.watches, sign, sign * row.at, sign * row.release, row.name, text, near_text, capped)


class Table(NamedTuple):
    rows: tuple[SignedRow, ...] = ()
    #: The rows that are past their release, by index: the signed value, or infinity once it has latched.
    engaged: Mapping[int, float] = {}
    #: Where the charge stops: sooner than in the profile, if the BMS is set tighter.
    full_cell_mv: float = inf

    def with_rows(self, rows: Iterable[Row]) -> Self:
        new, active = tuple(map(signed, rows)), self.active
        stops = (row for row in new if row.sign > 0 and row.rate_c.get(Direction.CHARGE) == 0)
        return self._replace(
            rows=new,
            engaged={index: inf for index, row in enumerate(new) if row in active},
            full_cell_mv=min((row.at for row in stops if row.watches is Watch.HIGHEST_CELL_MV), default=inf),
        )

    @property
    def active(self) -> list[SignedRow]:
        return [self.rows[index] for index, value in self.engaged.items() if value == inf]

    def stopping(self, direction: Direction) -> list[SignedRow]:
        return [row for row in self.active if row.rate_c.get(direction) == 0]

    def after(self, values: Values) -> Self:
        """An unknown value changes nothing: it must neither raise an alarm nor end one."""
        engaged = {}
        for index, row in enumerate(self.rows):
            if (value := values[row.watches]) is None:
                if index in self.engaged:
                    engaged[index] = self.engaged[index]
            elif (value := value * row.sign) > row.release:
                engaged[index] = inf if value >= row.at or self.engaged.get(index) == inf else value
        return self._replace(engaged=engaged)

    def eased(self, estimates: Values) -> Self:
        """Like `after`, on estimates: they may end a restriction, but not start or tighten one."""
        engaged = {}
        for index, before in self.engaged.items():
            row = self.rows[index]
            value = inf if (estimate := estimates[row.watches]) is None else estimate * row.sign
            if value > row.release:
                engaged[index] = before if before == inf else min(before, value)
        return self._replace(engaged=engaged)

    def only(self, other: Self, or_watching: Collection[Watch] = ()) -> Self:
        """With the rows that are engaged in both, or that watch one of these."""
        kept = [other.rows[index] for index in other.engaged]
        kept += [row for row in self.rows if row.watches in or_watching]
        return self._replace(engaged={i: value for i, value in self.engaged.items() if self.rows[i] in kept})

    def without(self, watch: Watch, sign: int) -> Self:
        gone = {index for index, row in enumerate(self.rows) if row.watches is watch and row.sign == sign}
        return self._replace(engaged={i: value for i, value in self.engaged.items() if i not in gone})


def threshold_rows(trips: Thresholds) -> Iterator[Row]:
    """Rows that stop short of a BMS that is set tighter than the profile expects."""
    cell_high = trips.cell_high_mv and trips.cell_high_mv - CELL_MARGIN_MV
    cell_low = trips.cell_low_mv and trips.cell_low_mv + CELL_MARGIN_MV
    for watch, at, back, stopped in (
        (Watch.HIGHEST_CELL_MV, cell_high, -50, "charge_c"),
        (Watch.LOWEST_CELL_MV, cell_low, 100, "discharge_c"),
        (Watch.HOTTEST_CELL_C, trips.charge_hot_c, -3, "charge_c"),
        (Watch.HOTTEST_CELL_C, trips.discharge_hot_c, -3, "discharge_c"),
        (Watch.COLDEST_CELL_C, trips.charge_cold_c, 1, "charge_c"),
        (Watch.COLDEST_CELL_C, trips.discharge_cold_c, 1, "discharge_c"),
    ):
        if at is not None:
            row = {"name": "BMS threshold", "watches": watch, "at": at, "release": at + back, stopped: 0}
            yield Row.model_validate(row)
