"""A valid checksum is not a valid reading: what is impossible."""

from gateway.model import Reading

CELL_MV = (500, 5000)
PACK_V = (2.0, 160.0)
TEMPERATURE_C = (-45.0, 125.0)  # an open sensor reads -50
MAX_PACK_CURRENT_A = 500.0
MAX_PACK_CAPACITY_AH = 2000.0
MAX_PACKS_BEHIND_A_MASTER = 64
VOLTAGE_TOLERANCE_V = 2.0  # between a pack's voltage and the sum of its cells


def impossibility(reading: Reading, cell_count: int = 0) -> str | None:
    """Why this reading cannot be true, if it cannot. `cell_count` is the pack's, where known."""
    cells, volts = reading.cell_voltages_mv, reading.voltage_v
    lowest, highest = (min(cells), max(cells)) if cells else (reading.cell_min_mv, reading.cell_max_mv)
    if lowest is not None and highest is not None and not CELL_MV[0] <= lowest <= highest <= CELL_MV[1]:
        return "a cell voltage that no cell can have"
    if volts is not None:
        if cells:
            fits = abs(sum(cells) / 1000 - volts) <= VOLTAGE_TOLERANCE_V
        else:
            fits = (
                not (cell_count and lowest and highest)
                or implied_cells(volts, lowest, highest, cell_count) == cell_count
            )
        if not fits or not PACK_V[0] <= volts <= PACK_V[1]:
            return "a pack voltage that is not the sum of its cells"
    if reading.soc_pct is not None and not 0 <= reading.soc_pct <= 100:
        return "a state of charge outside 0 to 100 %"
    if not 0 <= (reading.pack_count or 0) <= MAX_PACKS_BEHIND_A_MASTER:
        return "more packs than a master can lead"
    if min(reading.charge_current_limit_a or 0, reading.discharge_current_limit_a or 0) < 0:
        return "a current limit below zero"
    if abs(reading.current_a or 0) > MAX_PACK_CURRENT_A * (
        reading.pack_count or 16 if reading.whole_stack else 1
    ):
        return "a current that no pack can carry"
    if not all(0 <= (ah or 0) <= MAX_PACK_CAPACITY_AH for ah in (reading.full_ah, reading.design_ah)):
        return "a capacity that no pack has"
    return None


def is_live(temperature_c: float | None) -> bool:
    return temperature_c is not None and TEMPERATURE_C[0] < temperature_c < TEMPERATURE_C[1]


def implied_cells(volts: float, lowest_mv: int, highest_mv: int, expected: int) -> int:
    """The cell count that a summary's voltages allow, `expected` if they allow that."""
    slack_v = VOLTAGE_TOLERANCE_V
    if expected * lowest_mv / 1000 - slack_v <= volts <= expected * highest_mv / 1000 + slack_v:
        return expected
    return round(2000 * volts / (lowest_mv + highest_mv))
