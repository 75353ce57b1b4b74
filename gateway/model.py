"""The frozen types that every other module speaks.

Units are in the names, unknown is None, and current is positive when charging.
Times ending in `_s` are seconds on a monotonic clock.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Literal, NamedTuple


class Direction(StrEnum):
    CHARGE = auto()
    DISCHARGE = auto()


class Alarm(StrEnum):
    CELL_OVERVOLTAGE = auto()
    CELL_UNDERVOLTAGE = auto()
    PACK_OVERVOLTAGE = auto()
    PACK_UNDERVOLTAGE = auto()
    CHARGE_OVERCURRENT = auto()
    DISCHARGE_OVERCURRENT = auto()
    SHORT_CIRCUIT = auto()
    CHARGE_OVERTEMPERATURE = auto()
    CHARGE_UNDERTEMPERATURE = auto()
    DISCHARGE_OVERTEMPERATURE = auto()
    DISCHARGE_UNDERTEMPERATURE = auto()
    AMBIENT_OVERTEMPERATURE = auto()
    AMBIENT_UNDERTEMPERATURE = auto()
    MOSFET_OVERTEMPERATURE = auto()
    LOW_SOC = auto()
    CELL_IMBALANCE = auto()
    REVERSE_POLARITY = auto()
    HARDWARE_FAULT = auto()


class Thresholds(NamedTuple):
    """Where a BMS steps in. Ceilings for the settings, never limits for an inverter."""

    cell_high_mv: int | None = None
    cell_low_mv: int | None = None
    pack_high_v: float | None = None
    pack_low_v: float | None = None
    charge_current_a: float | None = None
    discharge_current_a: float | None = None  # a magnitude
    charge_hot_c: float | None = None
    charge_cold_c: float | None = None
    discharge_hot_c: float | None = None
    discharge_cold_c: float | None = None


class Reading(NamedTuple):
    """What is known of one pack. One reply fills some fields; `updated` lays it over the rest."""

    address: int
    voltage_v: float | None = None
    current_a: float | None = None
    soc_pct: float | None = None
    soh_pct: float | None = None
    remaining_ah: float | None = None
    full_ah: float | None = None
    design_ah: float | None = None
    cycles: int | None = None
    cell_voltages_mv: tuple[int, ...] | None = None
    cell_temperatures_c: tuple[float, ...] | None = None
    ambient_temperature_c: float | None = None
    mosfet_temperature_c: float | None = None
    # Summaries carry these in place of the lists above.
    cell_max_mv: int | None = None
    cell_min_mv: int | None = None
    cell_max_temperature_c: float | None = None
    cell_min_temperature_c: float | None = None
    # The switches. With the limiter on, a pack takes 10-20 A whatever its charge MOSFET does.
    charge_enabled: bool | None = None
    discharge_enabled: bool | None = None
    limiter_on: bool | None = None
    heater_on: bool | None = None
    balancing_cells: tuple[int, ...] | None = None  # counted from 1
    warnings: frozenset[Alarm] | None = None
    protections: frozenset[Alarm] | None = None
    only_sensor_failed: bool | None = None  # the hardware fault among them is a temperature sensor, no more
    # What the BMS asks for. A pack that does not allow a direction may still conduct in it.
    charge_allowed: bool | None = None
    discharge_allowed: bool | None = None
    charge_voltage_limit_v: float | None = None
    discharge_voltage_limit_v: float | None = None
    charge_current_limit_a: float | None = None
    discharge_current_limit_a: float | None = None  # a magnitude
    force_charge_request: bool | None = None
    full_charge_request: bool | None = None
    thresholds: Thresholds | None = None
    model: str | None = None
    firmware: str | None = None
    serial: str | None = None
    # A master's totals for its whole stack, in place of one pack's values.
    whole_stack: bool | None = None
    pack_count: int | None = None

    def updated(self, newer: "Reading") -> "Reading":
        return Reading._make([old if new is None else new for old, new in zip(self, newer, strict=True)])


class Source(NamedTuple):
    """Where a reading came from, and how often the next can be expected."""

    bus: str = ""
    overheard: bool = False
    round_s: float = 0.0  # a healthy round of all packs on that bus
    turn_s: float = 0.0  # its longest single exchange


class Exchange(NamedTuple):
    """One reply as it crossed the wire, with what it said."""

    at_s: float
    source: Source
    protocol: str
    request: bytes  # for a reply that came unasked, the one that it implies
    reply: bytes
    readings: tuple[tuple[str, Reading], ...]  # by pack id


class Rejection(NamedTuple):
    """Bytes that crossed the wire and could not be used."""

    at_s: float
    bus: str
    request: bytes  # empty if they came unasked
    received: bytes
    why: str


class Reason(NamedTuple):
    """Why a limit is what it is. The text holds no live values, so it changes only with the cause."""

    rule: str
    text: str
    pack: str | None = None
    place: str | None = None  # "cell 7", "sensor 2"

    def __str__(self) -> str:
        where = ", ".join(filter(None, (self.pack and f"pack {self.pack}", self.place)))
        return f"{self.rule}: {self.text}" + (f" ({where})" if where else "")


class Limit(NamedTuple):
    value: float  # amperes (a magnitude) or volts, as the field that holds it says
    reason: Reason


class Notice(NamedTuple):
    """Something the owner should know for as long as it lasts. The text names the fix, not live values."""

    code: str
    text: str
    pack: str | None = None


class Extreme(NamedTuple):
    value: float
    pack: str
    number: int | None = None  # of the cell or sensor, from 1


@dataclass(frozen=True, slots=True)
class Limits:
    """What the inverter is told."""

    charge_a: Limit
    discharge_a: Limit
    charge_v: Limit
    discharge_v: Limit
    soc_pct: float
    force_charge: bool = False
    full_charge_request: bool = False


@dataclass(frozen=True, slots=True)
class Totals:
    """The packs that are online, taken as one battery."""

    voltage_v: float
    current_a: float
    soc_pct: float
    capacity_ah: float
    pack_count: int
    cells_per_pack: int
    highest_cell_mv: Extreme
    lowest_cell_mv: Extreme
    soh_pct: float | None = None
    cycles: int | None = None
    temperature_c: float | None = None
    hottest_c: Extreme | None = None
    coldest_c: Extreme | None = None
    packs_blocking_charge: int = 0
    packs_blocking_discharge: int = 0
    warnings: frozenset[Alarm] = frozenset()  # of any pack, its protections included
    protections: frozenset[Alarm] = frozenset()  # of every pack


class PackState(NamedTuple):
    id: str
    online: bool
    reading: Reading  # the last, if the pack is offline
    capacity_ah: float
    charge_a: Limit
    discharge_a: Limit


class BusHealth(NamedTuple):
    name: str
    port: str
    protocol: str
    state: Literal["closed", "starting", "polling", "listening"]
    replies: int
    errors: Mapping[str, int]  # by kind
    round_s: float


class InverterHealth(NamedTuple):
    dialect: str
    link_up: bool
    heard: bool
    notices: tuple[Notice, ...] = ()


class Controls(NamedTuple):
    """What has been set remotely. None goes beyond the profile and the settings."""

    charge_enabled: bool = True
    discharge_enabled: bool = True
    max_charge_current_a: float | None = None
    max_discharge_current_a: float | None = None
    soc_ceiling_pct: float = 100.0
    soc_floor_pct: float = 0.0
    max_charge_voltage_v: float | None = None
    grid_charge: bool = False
    full_charge: bool = False


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The whole stack at one moment.

    `totals` and `limits` are None until the first round has ended. When `fresh` is false they
    hold the last plausible values with no current: fit for an inverter, not for display.
    """

    at_s: float
    fresh: bool = False
    stale_for_s: float = 0.0
    totals: Totals | None = None
    limits: Limits | None = None
    packs: tuple[PackState, ...] = ()
    packs_online: int = 0
    packs_missing: int = 0  # lost, configured but silent, or out of sight behind a master
    phase: str = "table"
    energy_charged_kwh: float = 0.0
    energy_discharged_kwh: float = 0.0
    time_to_empty_s: float | None = None
    time_to_full_s: float | None = None
    controls: Controls = field(default_factory=Controls)
    notices: tuple[Notice, ...] = ()
    buses: tuple[BusHealth, ...] = ()
    inverter: InverterHealth | None = None


class Event(NamedTuple):
    """A change of state between two snapshots."""

    kind: str
    level: Literal["info", "warning", "error"]
    text: str
    pack: str | None = None
