"""One pack at one moment, as every later stage sees it."""

from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from gateway.control.observe.table import Table, Values
from gateway.control.profile import Watch
from gateway.model import Alarm, Direction, Reading, Source, Thresholds

DIRECTIONS = CHARGE, DISCHARGE = Direction.CHARGE, Direction.DISCHARGE
NOISE_A = 0.3  # less than this may be a current sensor's error
SENSOR_ERROR = 0.03  # of a larger current
FLOWING_A = 1.0  # every BMS sees this much
COLD_ALARMS = frozenset({Alarm.CHARGE_UNDERTEMPERATURE, Alarm.AMBIENT_UNDERTEMPERATURE})
_SAME_CELL_WITHIN_MV, _SAME_SENSOR_WITHIN_C = 15, 1.0  # between a summary's extreme and an older list


class Pack(NamedTuple):
    id: str
    reading: Reading  # all its replies merged, with the extremes and the SOC filled in
    table: Table
    values: Values  # what the table goes by; a dead sensor's is an estimate
    source: Source = Source()
    read_s: float = -inf  # when its current was
    current_a: float = 0.0
    rate_c: float = 0.0  # of its full capacity
    voltage_v: float = 0.0
    highest_mv: float = 0
    lowest_mv: float = 0
    cell_count: int = 0
    typical_mv: float = 0.0  # a cell's voltage that one bad sense wire cannot move far
    fits_profile: bool = True  # by its cell count
    capacity_ah: float = 0.0  # the C of the table's rates; 0 if unknown
    units: int = 1  # how many packs this stands for: more than one for a master's totals
    full_ah: float = 1.0  # of all of them
    most_units: int = 1  # that it has stood for: a master stops counting a pack that it has lost
    #: What its BMS last said that could be true: where it steps in, and the voltages that it asks for.
    trips: Thresholds = Thresholds()
    top_v: float | None = None
    floor_v: float | None = None
    is_blind: bool = False  # it measures, but its alarms cannot be read
    switched_off: frozenset[Direction] = frozenset()
    throttled: frozenset[Direction] = frozenset()  # by its limiter
    leaking: frozenset[Direction] = frozenset()  # switched off, and seen to conduct all the same
    #: Directions in which it cannot carry current, so that it concerns nobody else.
    blocked: frozenset[Direction] = frozenset()
    on_busbar: bool = True
    sensors_c: Mapping[int | Watch, float] = {}  # the cell sensors that were live when last listed, by number
    is_lost: bool = False
    # Only for a pack that is lost:
    outlived: frozenset[Direction] = frozenset()  # in these its BMS's last word no longer counts
    presence: float = 1.0  # its weight in the stack's SOC

    @property
    def gauge_pct(self) -> float:
        return self.values[Watch.SOC_PCT] or 0.0

    @property
    def protections(self) -> frozenset[Alarm]:
        """A BMS calls a dead sensor a hardware fault, which alone is no reason to stop."""
        reported = self.reading.protections or frozenset()
        return reported - {Alarm.HARDWARE_FAULT} if self.reading.only_sensor_failed else reported

    def at_soc(self, soc_pct: float) -> "Pack":
        return self._replace(values={**self.values, Watch.SOC_PCT: soc_pct})

    def is_open(self, direction: Direction) -> bool:
        """Whether the MOSFET for this direction is said to be off."""
        return direction in self.switched_off

    def carries(self, direction: Direction) -> bool:
        """Whether it can be counted on to take its share."""
        return self.on_busbar and direction not in self.switched_off and direction not in self.throttled

    def number(self, watch: Watch) -> int | None:
        """Which cell or sensor holds this extreme, where that is known."""
        if (cells := self.reading.cell_voltages_mv) and watch.endswith("_mv"):
            is_high = watch is Watch.HIGHEST_CELL_MV
            listed_mv, newest_mv = (max(cells), self.highest_mv) if is_high else (min(cells), self.lowest_mv)
            return cells.index(listed_mv) + 1 if abs(listed_mv - newest_mv) <= _SAME_CELL_WITHIN_MV else None
        sensors_c, value_c = self.sensors_c, self.values[watch]
        if sensors_c and value_c is not None and watch.endswith("cell_c"):
            number = (min if watch is Watch.COLDEST_CELL_C else max)(sensors_c, key=sensors_c.__getitem__)
            return int(number) if abs(sensors_c[number] - value_c) <= _SAME_SENSOR_WITHIN_C else None
        return None

    def place(self, watch: Watch) -> str | None:
        number = self.number(watch)
        return f"{'cell' if watch.endswith('_mv') else 'sensor'} {number}" if number else None
