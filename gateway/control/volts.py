"""Voltage limits near the battery's own. Told one below it, some inverters discharge it into the grid."""

from math import ceil, floor

STEP_V = 0.1  # as fine as inverters can be told
CLEAR_V = 0.2  # with less above the battery, a Deye discharges it


def tenths_up(volts: float) -> float:
    return ceil(volts * 10 - 1e-6) / 10


def tenths_down(volts: float) -> float:
    return floor(volts * 10 + 1e-6) / 10


def clear_of(battery_v: float) -> float:
    return tenths_up(battery_v + CLEAR_V)
