"""The Pylontech low-voltage CAN set, version 1.2."""

import struct
from math import ceil, floor
from typing import NamedTuple

from gateway.model import Alarm, Limits, Totals

LIMITS_ID = 0x351
_ALARM_MASKS = {
    0x0002: {Alarm.CELL_OVERVOLTAGE, Alarm.PACK_OVERVOLTAGE},
    0x0004: {Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_UNDERVOLTAGE},
    0x0008: {alarm for alarm in Alarm if alarm.endswith("overtemperature")},
    0x0010: {alarm for alarm in Alarm if alarm.endswith("undertemperature")},
    0x0080: {Alarm.DISCHARGE_OVERCURRENT, Alarm.SHORT_CIRCUIT},
    0x0100: {Alarm.CHARGE_OVERCURRENT},
    0x0800: {Alarm.HARDWARE_FAULT, Alarm.REVERSE_POLARITY},
}
_PACK_MISSING = 0x0800


class CanFrame(NamedTuple):
    id: int
    data: bytes


def _s16(value: float) -> int:
    return max(-0x7FFF, min(0x7FFF, round(value)))


def _tenths_down(value: float) -> int:
    return _s16(floor(value * 10 + 1e-6))


def _mask(alarms: frozenset[Alarm]) -> int:
    return sum(mask for mask, names in _ALARM_MASKS.items() if names & alarms)


def burst(stack: Totals, limits: Limits, *, pack_missing: bool) -> list[CanFrame]:
    charge, discharge = _tenths_down(limits.charge_a.value), _tenths_down(limits.discharge_a.value)
    voltages = _tenths_down(limits.charge_v.value), ceil(limits.discharge_v.value * 10 - 1e-6)
    warnings = _mask(stack.warnings) | _PACK_MISSING * pack_missing
    flags = 0x80 * bool(charge) | 0x40 * bool(discharge)
    flags |= 0x30 * limits.force_charge | 0x08 * limits.full_charge_request
    measured = (stack.voltage_v * 100, stack.current_a * 10, (stack.temperature_c or 0) * 10)
    return [
        CanFrame(
            0x359,
            struct.pack("<HHB2s", _mask(stack.protections), warnings, min(stack.pack_count, 255), b"PN"),
        ),
        CanFrame(LIMITS_ID, struct.pack("<HhhH", voltages[0], charge, discharge, voltages[1])),
        CanFrame(0x355, struct.pack("<HH", round(limits.soc_pct), round(stack.soh_pct or 100))),
        CanFrame(0x356, struct.pack("<3h", *map(_s16, measured))),
        CanFrame(0x35C, bytes([flags, 0])),
        CanFrame(0x35E, b"PYLON   "),
    ]
