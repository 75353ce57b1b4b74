"""A complete reading of a healthy pack, to be varied."""

from typing import Any

from gateway.model import Reading


def healthy(address: int, *, cells: int = 16, capacity_ah: float = 100.0, **changes: Any) -> Reading:
    """The pack voltage and the remaining capacity follow the cells and the SOC unless they are given."""
    cells_mv = tuple(changes.pop("cell_voltages_mv", (3300,) * cells))
    soc_pct = changes.pop("soc_pct", 50.0)
    return Reading(
        address,
        voltage_v=round(sum(cells_mv) / 1000, 2),
        current_a=0.0,
        soc_pct=soc_pct,
        soh_pct=100.0,
        remaining_ah=round(capacity_ah * soc_pct / 100, 2),
        full_ah=capacity_ah,
        design_ah=capacity_ah,
        cycles=12,
        cell_voltages_mv=cells_mv,
        cell_temperatures_c=(22.0, 22.0, 22.0, 22.0),
        ambient_temperature_c=21.0,
        mosfet_temperature_c=24.0,
        charge_enabled=True,
        discharge_enabled=True,
        limiter_on=False,
        heater_on=False,
        balancing_cells=(),
        warnings=frozenset(),
        protections=frozenset(),
    )._replace(**changes)
