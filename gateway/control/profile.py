"""Profiles: what a pack model can take, as a data file."""

import tomllib
from enum import StrEnum, auto
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from gateway.config.schema import Section, one_of

BUILT_IN = Path(__file__).with_name("profiles")
Rate = Annotated[float, Field(ge=0, le=3)]  # in C: multiples of the pack's capacity
Percent = Annotated[float, Field(ge=0, le=100)]
SAFE_CELL_V = (2.5, 3.65)  # of any LiFePO4 cell
FEWEST_CELLS = 4  # a 12 V pack


class Watch(StrEnum):
    """What a row of the table can watch."""

    HIGHEST_CELL_MV = auto()
    LOWEST_CELL_MV = auto()
    PACK_V = auto()
    HOTTEST_CELL_C = auto()
    COLDEST_CELL_C = auto()
    AMBIENT_C = auto()
    MOSFET_C = auto()
    SOC_PCT = auto()


class Row(Section):
    """Active from reaching `at` until reaching `release`; it then caps the currents that it names."""

    name: str
    watches: Watch
    at: float
    release: float
    charge_c: Rate | None = None
    discharge_c: Rate | None = None

    @model_validator(mode="after")
    def _has_an_effect(self) -> Self:
        if self.at == self.release:
            raise ValueError("`release` must differ from `at`: the side it lies on is the safe one")
        if self.charge_c is None and self.discharge_c is None:
            raise ValueError("give `charge_c`, `discharge_c` or both")
        return self


class Currents(Section):
    """Per pack. The `_a` values are defaults that a user may raise up to the `max_` values."""

    charge_a: PositiveFloat
    discharge_a: PositiveFloat
    max_charge_a: PositiveFloat
    max_discharge_a: PositiveFloat
    default_c: Rate = 3.0  # further caps, for profiles that serve packs of many sizes
    max_c: Rate = 3.0
    tail_c: Rate = 0.05  # a charge is complete below this


class Voltages(Section):
    discharge_v: float
    activation_v: float
    float_v: float
    charge_v: float
    full_charge_v: float
    max_charge_v: float
    min_discharge_v: float


class ForceCharge(Section):
    """Starts below either `start_` value, and stops on reaching both `stop_` values."""

    by_default: bool = False
    start_soc_pct: Percent
    start_v: float
    stop_soc_pct: Percent
    stop_v: float
    sag_above_c: Rate = 3.0  # under a heavier load, a low voltage says nothing about the charge


class Profile(Section):
    title: str
    manufacturer: str
    protocol: str
    baud: int | None = None
    cells: Annotated[int, Field(ge=FEWEST_CELLS, le=32)]
    capacity_ah: PositiveFloat | None = None  # "reported", or left out: as each pack reports it
    bms_cuts_at_soc_pct: Percent = 0.0  # where the BMS cuts the output on its own gauge; 0 if it never does
    current: Currents
    voltage: Voltages
    force_charge: ForceCharge
    rows: tuple[Row, ...]

    @field_validator("capacity_ah", mode="before")
    @classmethod
    def _reported(cls, value: object) -> object:
        """TOML has no null with which to undo the capacity of the profile that one extends."""
        return None if value == "reported" else value

    @model_validator(mode="after")
    def _is_safe(self) -> Self:
        volts, amperes = self.voltage, self.current
        lowest_v, highest_v = (round(self.cells * cell_v, 2) for cell_v in SAFE_CELL_V)
        order = (volts.min_discharge_v, volts.discharge_v, volts.float_v, volts.charge_v, volts.full_charge_v)
        rising = [lowest_v, *order, volts.max_charge_v, highest_v]
        if rising != sorted(rising) or not lowest_v <= volts.activation_v <= volts.charge_v:
            raise ValueError(
                f"for {self.cells} cells the voltages must lie within {lowest_v} to {highest_v} V, "
                "in the order min_discharge_v, discharge_v, float_v, charge_v, full_charge_v, max_charge_v"
            )
        if amperes.charge_a > amperes.max_charge_a or amperes.discharge_a > amperes.max_discharge_a:
            raise ValueError("a default current is above its own maximum")
        if self.stop(Watch.HIGHEST_CELL_MV) is None or self.stop(Watch.LOWEST_CELL_MV) is None:
            raise ValueError(
                "the rows must stop the charge on highest_cell_mv and the discharge on lowest_cell_mv"
            )
        return self

    def stop(self, watch: Watch) -> float | None:
        """The value at which the table first stops the current that drives this quantity on."""
        falling = watch in (Watch.LOWEST_CELL_MV, Watch.COLDEST_CELL_C, Watch.SOC_PCT)
        by_discharge = watch in (Watch.LOWEST_CELL_MV, Watch.SOC_PCT)
        stops = [
            row.at
            for row in self.rows
            if row.watches == watch
            and (row.at < row.release) == falling
            and (row.discharge_c if by_discharge else row.charge_c) == 0
        ]
        return (max if falling else min)(stops, default=None)


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def built_in(name: str) -> Profile:
    return Profile.model_validate(extended({"extends": name}))


def extended(document: dict[str, Any]) -> dict[str, Any]:
    """The document laid over the built-in profile that it `extends`.

    Tables merge key by key. A row replaces the base's row of the same name and watch.
    """
    if "extends" not in document:
        return document
    name = one_of(document["extends"], built_in_names())
    merged = extended(tomllib.loads((BUILT_IN / f"{name}.toml").read_text(encoding="utf-8")))
    for key, value in document.items():
        if key == "rows" and isinstance(value, list) and all(isinstance(row, dict) for row in value):
            replaced = [(row.get("name"), row.get("watches")) for row in value]
            merged[key] = [
                row for row in merged[key] if (row["name"], row["watches"]) not in replaced
            ] + value
        elif isinstance(value, dict) and isinstance(merged.get(key), dict):
            merged[key] |= value
        elif key != "extends":
            merged[key] = value
    return merged
