"""The [stack], [charging] and [failsafe] settings, and the policy that they make with a profile."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from operator import attrgetter
from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, field_validator

from gateway.config.schema import Section, one_of
from gateway.control.profile import Profile, Row, Watch
from gateway.model import Direction, Limit, Reason

#: The rules that name a limit which nothing holds back.
RATED = ("profile", "setting")


class StackSettings(Section):
    profile: str
    charge_current_a: PositiveFloat | None = None
    discharge_current_a: PositiveFloat | None = None
    max_charge_current_a: PositiveFloat | None = None
    max_discharge_current_a: PositiveFloat | None = None
    charge_voltage_v: PositiveFloat | None = None
    float_voltage_v: PositiveFloat | None = None
    discharge_voltage_v: PositiveFloat | None = None
    capacity_ah: Annotated[float, Field(ge=5, le=2000)] | None = None
    stale_after_s: Annotated[float, Field(ge=1, le=120)] = 10.0


class ChargingSettings(Section):
    mode: Literal["managed", "table"] = "managed"
    absorption_max_s: Annotated[float, Field(ge=60, le=8 * 3600)] = 7200.0
    rebulk_soc_pct: Annotated[float, Field(ge=50, le=98)] = 95.0
    full_charge_every_days: Annotated[float, Field(ge=0, le=365)] = 14.0  # 0: never
    full_charge_voltage_v: PositiveFloat | None = None
    force_charge: bool | None = None  # left out: as the profile says
    full_charge_request: bool | None = None  # left out: as force_charge
    heater_current_a: Annotated[float, Field(ge=0, le=10)] = 0.0  # per pack
    wake: bool | None = None  # left out: in managed mode

    @field_validator("mode", mode="before")
    @classmethod
    def _known_mode(cls, name: object) -> str:
        return one_of(name, ("managed", "table"))


class FailsafeSettings(Section):
    offgrid_grace_s: Annotated[float, Field(ge=0, le=3600)] = 0.0
    offgrid_grace_current_a: PositiveFloat = 20.0
    stop_discharge_on_exit: bool = False


@dataclass(frozen=True)
class Policy:
    """A profile with the user's settings laid over it."""

    profile: Profile
    stack: StackSettings
    charging: ChargingSettings = field(default_factory=ChargingSettings)
    failsafe: FailsafeSettings = field(default_factory=FailsafeSettings)

    @cached_property
    def charge_v(self) -> Limit:
        return _chosen(self.stack.charge_voltage_v, self.profile.voltage.charge_v, "charge voltage")

    @cached_property
    def full_charge_v(self) -> Limit:
        if not self.charging.full_charge_every_days:
            return self.charge_v
        default_v = max(self.profile.voltage.full_charge_v, self.charge_v.value)
        return _chosen(self.charging.full_charge_voltage_v, default_v, "full charge voltage")

    @cached_property
    def float_v(self) -> Limit:
        default_v = min(self.profile.voltage.float_v, self.charge_v.value)
        return _chosen(self.stack.float_voltage_v, default_v, "float voltage")

    @cached_property
    def discharge_v(self) -> Limit:
        return _chosen(self.stack.discharge_voltage_v, self.profile.voltage.discharge_v, "discharge voltage")

    @cached_property
    def force_charge(self) -> bool:
        chosen = self.charging.force_charge
        return self.profile.force_charge.by_default if chosen is None else chosen

    @cached_property
    def full_charge_request(self) -> bool:
        chosen = self.charging.full_charge_request
        return self.force_charge if chosen is None else chosen

    @cached_property
    def managed(self) -> bool:
        return self.charging.mode == "managed"

    @cached_property
    def pack_rows(self) -> tuple[Row, ...]:
        """The rows that go by one pack's values. In managed mode the SOC rows go by the stack's."""
        return tuple(row for row in self.profile.rows if not self.managed or row.watches is not Watch.SOC_PCT)

    @cached_property
    def empty_pct(self) -> float:
        return self.profile.stop(Watch.SOC_PCT) or 0.0

    @cached_property
    def empty_mv(self) -> tuple[float, float]:
        """Where the discharge ends: by the lowest cell, and by the mean of them."""
        rows = self.profile.rows
        stops_v = (
            r.at for r in rows if r.watches is Watch.PACK_V and r.at < r.release and r.discharge_c == 0
        )
        mean_mv = 1000 * max([self.discharge_v.value, *stops_v]) / self.profile.cells
        return self.profile.stop(Watch.LOWEST_CELL_MV) or 0.0, mean_mv

    @cached_property
    def wakes(self) -> bool:
        return self.managed if self.charging.wake is None else self.charging.wake

    def capacity_ah(self, reported_ah: float | None) -> float | None:
        """The C of the table's rates."""
        return self.stack.capacity_ah or self.profile.capacity_ah or reported_ah

    def pack_a(self, direction: Direction, capacity_ah: float) -> Limit:
        """One pack's limit while no row of the table is active."""
        return self._rated_a(direction, capacity_ah)

    @cached_property
    def _rated_a(self) -> Callable[[Direction, float], Limit]:
        return lru_cache(64)(self._work_out_rated_a)  # the settings are frozen, and every rule asks

    def _work_out_rated_a(self, direction: Direction, capacity_ah: float) -> Limit:
        rated, charging = self.profile.current, direction is Direction.CHARGE
        setting_a = self.stack.charge_current_a if charging else self.stack.discharge_current_a
        default_a = min(rated.charge_a if charging else rated.discharge_a, rated.default_c * capacity_ah)
        capped_a = setting_a and min(setting_a, rated.max_c * capacity_ah)
        return _chosen(capped_a, default_a, f"{direction} current per pack")

    def stack_a(self, direction: Direction) -> Limit | None:
        stack, charging = self.stack, direction is Direction.CHARGE
        cap_a = stack.max_charge_current_a if charging else stack.max_discharge_current_a
        return None if cap_a is None else Limit(cap_a, Reason("setting", f"max_{direction}_current_a"))

    def faults(self) -> Iterator[str]:
        """Settings that go beyond the profile, or contradict each other."""
        amperes, volts = self.profile.current, self.profile.voltage
        bounds = {
            "stack.charge_current_a": (0.0, amperes.max_charge_a, "A per pack"),
            "stack.discharge_current_a": (0.0, amperes.max_discharge_a, "A per pack"),
            "stack.charge_voltage_v": (volts.activation_v, volts.max_charge_v, "V"),
            "stack.float_voltage_v": (volts.activation_v, min(self.charge_v.value, volts.max_charge_v), "V"),
            "stack.discharge_voltage_v": (volts.min_discharge_v, round(self.float_v.value - 1, 2), "V"),
            "charging.full_charge_voltage_v": (
                min(self.charge_v.value, volts.max_charge_v),
                volts.max_charge_v,
                "V",
            ),
        }
        for key, (lowest, highest, unit) in bounds.items():
            value = attrgetter(key)(self)
            if value is not None and not lowest <= value <= highest:
                yield (
                    f"{key}: {value:g} is outside what {self.profile.title} allows here; "
                    f"use {lowest:g} to {highest:g} {unit}"
                )


def _chosen(setting: float | None, default: float, what: str) -> Limit:
    return (
        Limit(default, Reason("profile", what))
        if setting is None
        else Limit(setting, Reason("setting", what))
    )
