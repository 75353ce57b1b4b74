"""What the controller carries across a restart. This is the stored format: change it only by adding.

There are no dates in it, since a Pi's clock cannot be trusted. Fields that merely count on
end in `_s` or `_kwh`, and are saved seldom; a change in any other is saved within seconds.
"""

from typing import Annotated

from pydantic import Field, NonNegativeFloat

from gateway.section import Section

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


class Memory(Section):
    energy: StoredEnergy = StoredEnergy()
    controls: StoredControls = StoredControls()
