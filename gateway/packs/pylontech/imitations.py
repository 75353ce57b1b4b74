"""Other makes in their "Pylon" mode: whose scales are known, and which of their alarm codes to believe."""

import re
from collections.abc import Set

from gateway.model import Alarm, Reading

OWN_CELL_COUNTS = (8, 15)
SMALLEST_OWN_MAH = 25_000  # half of Pylontech's smallest module; 10 mAh read as 1 mAh gives less
ORDINARY_RATE_C = 0.5
_VERSION_BYTES = 2  # all of an identity that is not text

# Between these no BMS protects, nor still holds a protection. The profile's table applies regardless.
_LOW_CELL_MV, _HIGH_CELL_MV = 3100, 3450
_COLD_C = {Alarm.CHARGE_UNDERTEMPERATURE: 5, Alarm.DISCHARGE_UNDERTEMPERATURE: 0}
_HOT_C = {Alarm.CHARGE_OVERTEMPERATURE: 40, Alarm.DISCHARGE_OVERTEMPERATURE: 45}
_COLD_BOARD_C, _HOT_BOARD_C, _HOT_MOSFET_C = 0, 45, 60
# A cell's code has no trip bit but the module's.
_TRIPPED_AS = {Alarm.CELL_OVERVOLTAGE: Alarm.PACK_OVERVOLTAGE}


def known_as(maker: str) -> str:
    """Our name for a maker whose scales are known; otherwise its own."""
    known = re.search(r"^pylon|\bpace", maker.lower())
    return known[0] if known else maker


def foreign_name(payload: bytes) -> str | None:
    """The words of an identity that is not laid out as Pylontech's. A late reply to another read has none."""
    is_text = len(re.findall(rb"[^\0 -~]", payload)) <= _VERSION_BYTES
    name = b" ".join(re.findall(rb"[!-~]{2,}", payload)).decode()
    return name if is_text and re.search("[A-Za-z]{3}", name) and "pylon" not in name.lower() else None


def is_supported(maker: str | None) -> bool:
    return maker in (None, "pylon", "pace")


def units_per_ah(maker: str | None, cells: int, full: int, *, is_long: bool) -> int | None:
    """None where the pack has not named its maker, and is no module that Pylontech builds."""
    if maker == "pace":
        return 1000 if is_long else 100
    return 1000 if maker == "pylon" or (cells in OWN_CELL_COUNTS and full >= SMALLEST_OWN_MAH) else None


def is_credible(alarm: Alarm, measured: Reading, tripped: Set[Alarm]) -> bool:
    """Some set a code on healthy sensors for good. It counts unless trip bits and measurement deny it."""
    cells_mv, cells_c = measured.cell_voltages_mv, measured.cell_temperatures_c
    board_c, mosfet_c = measured.ambient_temperature_c, measured.mosfet_temperature_c
    if alarm in tripped or _TRIPPED_AS.get(alarm) in tripped or not (cells_mv and cells_c):
        return True
    amperes, ordinary_a = measured.current_a or 0.0, ORDINARY_RATE_C * (measured.full_ah or 0.0)
    is_low, is_high = min(cells_mv) <= _LOW_CELL_MV, max(cells_mv) >= _HIGH_CELL_MV
    borne_out = {
        Alarm.CELL_UNDERVOLTAGE: is_low,
        Alarm.PACK_UNDERVOLTAGE: is_low,
        Alarm.CELL_OVERVOLTAGE: is_high,
        Alarm.PACK_OVERVOLTAGE: is_high,
        Alarm.CHARGE_OVERCURRENT: amperes > ordinary_a,
        Alarm.DISCHARGE_OVERCURRENT: -amperes > ordinary_a,
        Alarm.AMBIENT_UNDERTEMPERATURE: board_c is None or board_c <= _COLD_BOARD_C,
        Alarm.AMBIENT_OVERTEMPERATURE: board_c is None or board_c >= _HOT_BOARD_C,
        Alarm.MOSFET_OVERTEMPERATURE: mosfet_c is None or mosfet_c >= _HOT_MOSFET_C,
        **{cold: min(cells_c) <= at_c for cold, at_c in _COLD_C.items()},
        **{hot: max(cells_c) >= at_c for hot, at_c in _HOT_C.items()},
    }
    return borne_out.get(alarm, True)
