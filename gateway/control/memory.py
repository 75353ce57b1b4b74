"""What the controller carries across a restart. This is the stored format: see state.py's VERSION.

There are no dates in it, since a Pi's clock cannot be trusted. Fields that merely count on
end in `_s` or `_kwh`, and are saved seldom; a change in any other is saved within seconds.
"""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from gateway.config.schema import Section

Percent = Annotated[float, Field(ge=0, le=100)]


class StoredEnergy(Section):
    charged_kwh: NonNegativeFloat = 0.0
    discharged_kwh: NonNegativeFloat = 0.0


class StoredControls(Section):
    charge_enabled: bool = True
    discharge_enabled: bool = True
    max_charge_current_a: NonNegativeFloat | None = None
    max_discharge_current_a: NonNegativeFloat | None = None
    soc_ceiling_pct: Percent = 100.0
    soc_floor_pct: Percent = 0.0
    max_charge_voltage_v: PositiveFloat | None = None
    grid_charge: bool = False  # for the black box; a restart ends it
    full_charge: bool = False


class StoredCharge(Section):
    phase: Literal["bulk", "absorption", "float"] = "bulk"
    absorbing_s: NonNegativeFloat = 0.0
    full_due: bool = False
    since_full_s: NonNegativeFloat = 0.0
    since_nearly_full_s: NonNegativeFloat = 0.0


class StoredEmptyStack(Section):
    """Enough to offer a silent stack a charge. The values are coarse, since each change is a write."""

    pack_count: Annotated[int, Field(ge=1)]
    capacity_ah: PositiveFloat
    voltage_v: Annotated[float, Field(gt=0, le=200)]
    soc_pct: Percent
    too_cold_or_hot: bool = False
    silent_s: NonNegativeFloat = 0.0


class Memory(Section):
    #: By pack: the points to add to its gauge.
    corrections_pct: dict[str, Annotated[int, Field(ge=-100, le=100)]] = Field(default_factory=dict)
    off_busbar: tuple[str, ...] = ()  # at rest, two packs cannot show which of them it is
    energy: StoredEnergy = StoredEnergy()
    controls: StoredControls = StoredControls()
    charge: StoredCharge = StoredCharge()
    empty: StoredEmptyStack | None = None
