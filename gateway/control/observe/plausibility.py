"""A valid checksum is not a valid reading: what is impossible."""

from itertools import pairwise

from gateway.control.volts import STEP_V
from gateway.model import Reading, Thresholds

CELL_MV = (500, 5000)
TRIPS_MV = (1970, 4030)  # no BMS for these cells is set wider
PACK_V = (2.0, 160.0)
TEMPERATURE_C = (-45.0, 125.0)  # an open sensor reads -50
MAX_PACK_CURRENT_A = 500.0
MAX_PACK_CAPACITY_AH = 2000.0
MAX_PACKS_BEHIND_A_MASTER = 64
LOAD_STEP_MV = 400  # how far a cold cell can move between two replies
VOLTAGE_TOLERANCE_V = 2.0  # between a pack's voltage and the sum of its cells
#: With a bound on the wrong side of this, an inverter would dump the battery, or never use it.
MIDDLE_CELL_V = 3.25


def impossibility(reading: Reading, known: Reading | None = None, cell_count: int = 0) -> str | None:
    """Why this reading, with its extreme cells filled in, cannot be true, if it cannot.

    `cell_count` is what the pack has shown, if any, and `known` has its cells if those are fresh.
    """
    extremes_mv = [mv for mv in (reading.cell_min_mv, reading.cell_max_mv) if mv is not None]
    if any(low_mv > high_mv for low_mv, high_mv in pairwise((CELL_MV[0], *extremes_mv, CELL_MV[1]))):
        return "a cell voltage that no cell can have"
    if not _is_sum_of_cells(reading, known or Reading(reading.address), cell_count):
        return "a pack voltage that is not the sum of its cells"
    if reading.soc_pct is not None and not 0 <= reading.soc_pct <= 100:
        return "a state of charge outside 0 to 100 %"
    if not 0 <= (reading.pack_count or 0) <= MAX_PACKS_BEHIND_A_MASTER:
        return "more packs than a master can lead"
    if min(reading.charge_current_limit_a or 0, reading.discharge_current_limit_a or 0) < 0:
        return "a current limit below zero"
    packs = (reading.pack_count or 16) if reading.whole_stack else 1
    if not abs(reading.current_a or 0) <= MAX_PACK_CURRENT_A * packs:
        return "a current that no pack can carry"
    if not all(0 <= (ah or 0) <= MAX_PACK_CAPACITY_AH for ah in (reading.full_ah, reading.design_ah)):
        return "a capacity that no pack has"
    return None


def _is_sum_of_cells(reading: Reading, known: Reading, cell_count: int) -> bool:
    """Where the two come in different replies, the load may have changed between them."""
    cells, volts = reading.cell_voltages_mv, reading.voltage_v
    if volts is None:
        slack_v = VOLTAGE_TOLERANCE_V + len(cells or ()) * LOAD_STEP_MV / 1000
        return not (cells and known.voltage_v) or abs(sum(cells) / 1000 - known.voltage_v) <= slack_v
    if not PACK_V[0] <= volts <= PACK_V[1]:
        return False
    if cells:
        return abs(sum(cells) / 1000 - volts) <= VOLTAGE_TOLERANCE_V
    for each, step_mv in ((reading, 0), (known, LOAD_STEP_MV)):
        if cell_count and each.cell_min_mv and each.cell_max_mv:
            return _adds_up(volts, each.cell_min_mv - step_mv, each.cell_max_mv + step_mv, cell_count)
    return True


def believable_window_v(
    reading: Reading, floor_v: float | None, top_v: float | None, cell_count: int
) -> tuple[float | None, float | None]:
    """The discharge and charge voltages that it asks for. For one that cannot be true, the last stands."""
    least_v, middle_v, most_v = _window_v(cell_count)
    return (
        _within(reading.discharge_voltage_limit_v, least_v, middle_v - STEP_V, floor_v),
        _within(reading.charge_voltage_limit_v, middle_v + STEP_V, most_v, top_v),
    )


def believable_trips(said: Thresholds, before: Thresholds, cell_count: int) -> Thresholds:
    """For a threshold that no pack could have, the one before stands."""
    least_v, middle_v, most_v = _window_v(cell_count)
    current_a, hot_c, cold_c = (5, MAX_PACK_CURRENT_A), (30, 100), (-40, 15)
    bounds = {
        "cell_high_mv": (3330, TRIPS_MV[1]),
        "cell_low_mv": (TRIPS_MV[0], 3170),
        "pack_high_v": (middle_v + 0.5, most_v),
        "pack_low_v": (least_v, middle_v - STEP_V),
        "charge_current_a": current_a,
        "discharge_current_a": current_a,
        "charge_hot_c": hot_c,
        "discharge_hot_c": hot_c,
        "charge_cold_c": cold_c,
        "discharge_cold_c": cold_c,
    }
    fields = zip(said._fields, said, before, strict=True)
    return Thresholds._make(_within(value, *bounds[name], old) for name, value, old in fields)


def _window_v(cell_count: int) -> tuple[float, float, float]:
    return TRIPS_MV[0] * cell_count / 1000, MIDDLE_CELL_V * cell_count, TRIPS_MV[1] * cell_count / 1000


def _within(value: float | None, least: float, most: float, otherwise: float | None) -> float | None:
    return value if value is not None and least <= value <= most else otherwise


def is_live(temperature_c: float | None) -> bool:
    return temperature_c is not None and TEMPERATURE_C[0] < temperature_c < TEMPERATURE_C[1]


def implied_cells(volts: float, lowest_mv: int, highest_mv: int, expected: int) -> int:
    """The cell count that a summary's voltages allow, `expected` if they allow that."""
    if _adds_up(volts, lowest_mv, highest_mv, expected):
        return expected
    return round(2000 * volts / (lowest_mv + highest_mv))


def _adds_up(volts: float, lowest_mv: int, highest_mv: int, count: int) -> bool:
    slack_v = VOLTAGE_TOLERANCE_V
    return count * lowest_mv / 1000 - slack_v <= volts <= count * highest_mv / 1000 + slack_v
