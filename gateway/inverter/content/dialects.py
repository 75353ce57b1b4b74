"""The CAN dialects, as tables of frames. The files in ../dbc/ describe the same frames for other tools."""

from collections.abc import Mapping
from typing import NamedTuple

from gateway import __version__
from gateway.inverter.content.layout import Field, Layout, Masks, bits, encode, number, text
from gateway.inverter.content.values import NEUTRAL_C, Flag, Report, Trouble, down, up
from gateway.model import Alarm

VERSION = bytes(int(part) for part in __version__.split(".")[:2])  # major byte first


class Dialect(NamedTuple):
    #: By ID, in the order of sending. The limits come second where the pacing allows: if nobody
    #: acknowledges, the first frame stays in the adapter and is delivered late.
    frames: Mapping[int, Layout]
    padded: bool = False  # every frame to 8 bytes
    gap_s: float = 0.01
    strict_gap: bool = False  # not even a cut may come sooner
    limits_id: int = 0x351
    name_id: int = 0x35E  # a frame that is harmless however late it arrives

    def burst(self, report: Report) -> dict[int, bytes]:
        size = 8 if self.padded else 0
        return {can_id: encode(layout, report).ljust(size, b"\0") for can_id, layout in self.frames.items()}


OVERVOLTAGE = {Alarm.CELL_OVERVOLTAGE, Alarm.PACK_OVERVOLTAGE}
UNDERVOLTAGE = {Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_UNDERVOLTAGE}
OVERLOAD = {Alarm.DISCHARGE_OVERCURRENT, Alarm.SHORT_CIRCUIT}
FAULT = {Alarm.HARDWARE_FAULT, Alarm.REVERSE_POLARITY}
_HOT = {Alarm.DISCHARGE_OVERTEMPERATURE, Alarm.AMBIENT_OVERTEMPERATURE, Alarm.MOSFET_OVERTEMPERATURE}
_COLD = {Alarm.DISCHARGE_UNDERTEMPERATURE, Alarm.AMBIENT_UNDERTEMPERATURE}

_REQUESTS: Masks = {
    0x80: {Flag.CHARGE_ALLOWED},
    0x40: {Flag.DISCHARGE_ALLOWED},
    0x30: {Flag.FORCE_CHARGE},  # both bits: the makes disagree on which is which
}
_SOC, _SOH = number("<H", "soc_pct"), number("<H", "soh_pct", unknown=100)
_FINE_SOC = number("<H", "soc_pct", 100)
_VOLTAGE, _CURRENT = number("<h", "voltage_v", 100), number("<h", "current_a", 10)
_TEMPERATURE = number("<h", "temperature_c", 10, unknown=round(NEUTRAL_C * 10))
_HIGHEST, _LOWEST = number("<H", "highest_mv.value"), number("<H", "lowest_mv.value")
_HOTTEST, _COLDEST = number("<h", "hottest_c.value", 10), number("<h", "coldest_c.value", 10)
_CAPACITY, _PACKS = number("<H", "capacity_ah"), number("B", "pack_count")
_LIMITS = (
    number("<H", "charge_v", 10, down),
    number("<h", "charge_a", 10),
    number("<h", "discharge_a", 10),
    number("<H", "discharge_v", 10, up),
)
_IDENTITY = (bytes(2), VERSION, _CAPACITY, bytes(2))

# Pylontech and its relatives

_ALARMS: Masks = {
    0x0002: OVERVOLTAGE,
    0x0004: UNDERVOLTAGE,
    0x0008: _HOT | {Alarm.CHARGE_OVERTEMPERATURE},
    0x0010: _COLD | {Alarm.CHARGE_UNDERTEMPERATURE},
    0x0080: OVERLOAD,
    0x0100: {Alarm.CHARGE_OVERCURRENT},
}
_PROTECTIONS = bits("<H", "protections", {**_ALARMS, 0x0800: FAULT})
_WARNINGS = bits("<H", "warnings", {**_ALARMS, 0x0800: {Trouble.PACK_MISSING}})
_FLAGS = bits("<H", "flags", {**_REQUESTS, 0x08: {Flag.FULL_CHARGE}})
_V1: dict[int, Layout] = {
    0x359: (_PROTECTIONS, _WARNINGS, _PACKS, b"PN"),
    0x351: _LIMITS,
    0x355: (_SOC, _SOH),
    0x356: (_VOLTAGE, _CURRENT, _TEMPERATURE),
    0x35C: (_FLAGS,),
    0x35E: (b"PYLON   ",),
}
PYLONTECH = Dialect(_V1)

# Sol-Ark reads the bit for a missing pack as a critical error.
_SOL_ARK = _V1 | {
    0x359: (_PROTECTIONS, bits("<H", "warnings", {**_ALARMS, 0x0800: {Trouble.NO_DATA}}), _PACKS, b"PN"),
    0x379: (_CAPACITY,),
}
SOL_ARK = Dialect(_SOL_ARK, padded=True)
SOL_ARK_IN_TENTHS = Dialect(
    _SOL_ARK | {0x356: (number("<h", "voltage_v", 10), _CURRENT, _TEMPERATURE)}, padded=True
)

LUXPOWER = Dialect(
    _V1
    | {
        0x359: (_PROTECTIONS, _WARNINGS, _PACKS, _CAPACITY),
        0x355: (_SOC, _SOH, _HIGHEST, _LOWEST),
        0x356: (_VOLTAGE, _CURRENT, _HOTTEST, _COLDEST),
        0x35C: (_FLAGS, number("<H", "cycles")),
    },
    padded=True,
)

# SMA and its relatives. An alarm is a pair of bits, which is 2 when clear and 1 when active.

_PAIRS: Masks = {
    3 << 2: OVERVOLTAGE,
    3 << 4: UNDERVOLTAGE,
    3 << 6: _HOT,
    3 << 8: _COLD,
    3 << 10: {Alarm.CHARGE_OVERTEMPERATURE},
    3 << 12: {Alarm.CHARGE_UNDERTEMPERATURE},
    3 << 14: OVERLOAD,
    3 << 16: {Alarm.CHARGE_OVERCURRENT},
    3 << 20: {Alarm.SHORT_CIRCUIT},
    3 << 22: {*FAULT, Trouble.PACK_MISSING},
    3 << 24: {Alarm.CELL_IMBALANCE},
}
_ALARM_PAIRS = tuple(bits("<I", level, _PAIRS, idle=0x02AAAAAA) for level in ("protections", "warnings"))

# An SMA drops a value outside these ranges without a word, and keeps the one before.
SMA_CHARGE_V, SMA_DISCHARGE_V, SMA_MAX_A = (41, 63), (41, 48), 1200
SMA = Dialect(
    {
        0x351: (
            number("<H", "charge_v", 10, down, within=(10 * SMA_CHARGE_V[0], 10 * SMA_CHARGE_V[1])),
            number("<h", "charge_a", 10, within=(0, 10 * SMA_MAX_A)),
            number("<h", "discharge_a", 10, within=(0, 10 * SMA_MAX_A)),
            number("<H", "discharge_v", 10, up, within=(10 * SMA_DISCHARGE_V[0], 10 * SMA_DISCHARGE_V[1])),
        ),
        0x355: (_SOC, number("<H", "soh_pct", unknown=0xFFFF), _FINE_SOC),
        0x356: (_VOLTAGE, _CURRENT, number("<h", "temperature_c", 10, unknown=-0x8000)),
        0x35A: _ALARM_PAIRS,
        0x35E: (b"packgate",),
        0x35F: (b"\xff\xff", VERSION, _CAPACITY, b"\xff\xff"),
    },
    gap_s=0.202,
    strict_gap=True,
)


def _kelvin(spot: str) -> Field:
    return number("<H", f"{spot}.value", 1, down, plus=273.15)


def _places(style: str) -> dict[int, Layout]:
    spots = ("lowest_mv", "highest_mv", "coldest_c", "hottest_c")
    return {can_id: (text(f"{spot}.{style}"),) for can_id, spot in enumerate(spots, 0x374)}


_DETAILS: dict[int, Layout] = {
    0x372: tuple(
        number("<H", f"packs_{count}")
        for count in ("online", "blocking_charge", "blocking_discharge", "missing")
    ),
    0x373: (_LOWEST, _HIGHEST, _kelvin("coldest_c"), _kelvin("hottest_c")),
}

# Nothing here may look like a Pylontech: a GX would then override the limits.
VICTRON = Dialect(
    {
        0x35E: (b"packgate",),
        0x351: _LIMITS,
        0x355: (_SOC, _SOH, _FINE_SOC),
        0x356: _V1[0x356],
        0x35A: _ALARM_PAIRS,
        0x35F: _IDENTITY,
        0x360: (bits("<Q", "flags", {0xFF: {Flag.FORCE_CHARGE}}),),
        0x370: (b"packgate",),
        0x371: (b" battery",),
        **_DETAILS,
        **_places("label"),
        0x379: (_CAPACITY,),
    }
)

PYLONTECH_V2 = Dialect(
    {
        **_V1,
        0x35A: _ALARM_PAIRS,
        0x35F: _IDENTITY,
        0x370: (_HOTTEST, _COLDEST, _HIGHEST, _LOWEST),
        0x371: tuple(
            number("B", f"{spot}.{count}")
            for spot in ("hottest_c", "coldest_c", "highest_mv", "lowest_mv")
            for count in ("number", "position")
        ),
        **_DETAILS,
        **_places("digits"),
        0x379: (_CAPACITY,),
    },
    padded=True,
)

# Growatt, the only big-endian one

_GROWATT_ALARMS: Masks = {
    0x4000: {Alarm.CHARGE_OVERCURRENT},
    0x1000: {Alarm.CELL_OVERVOLTAGE},
    0x0800: {Alarm.CELL_UNDERVOLTAGE},
    0x0400: {Alarm.PACK_OVERVOLTAGE},
    0x0200: {Alarm.PACK_UNDERVOLTAGE},
    0x0080: _HOT,
    0x0040: {Alarm.CHARGE_OVERTEMPERATURE},
    0x0020: _COLD,
    0x0010: {Alarm.CHARGE_UNDERTEMPERATURE},
    0x0004: {Alarm.CELL_IMBALANCE},
}
_GROWATT_PROTECTIONS: Masks = {
    0x8000: {Alarm.DISCHARGE_OVERCURRENT},
    0x2000: {Alarm.SHORT_CIRCUIT},
    0x0008: FAULT,
}
_GROWATT_STANDBY = 1
_GROWATT_STATUS: Masks = {
    _GROWATT_STANDBY ^ 2: {Flag.CHARGING},
    _GROWATT_STANDBY ^ 3: {Flag.DISCHARGING},
    0x0004: {Flag.PROTECTING},
    0x0020: {Flag.DISCHARGE_ALLOWED},
    0x0040: {Flag.CHARGE_ALLOWED},
    0x0100: {Flag.PARALLEL},
}


def _growatt_remaining_ah(report: Report) -> float:
    """A share of the capacity as it is sent, so that a stack too large for the field does not look full."""
    return min(report.capacity_ah, 0xFFFF / 100) * report.soc_pct / 100


GROWATT = Dialect(
    {
        0x312: (
            bits(">H", "protections", {**_GROWATT_ALARMS, **_GROWATT_PROTECTIONS}),
            bits(">H", "warnings", {**_GROWATT_ALARMS, 0x8000: OVERLOAD, 0x0001: {Trouble.PACK_MISSING}}),
            _PACKS,
            b"\xaa\xbb",
            number("B", "cell_count", within=(1, 254)),
        ),
        0x311: (
            number(">H", "charge_v", 10, down),
            number(">H", "charge_a", 10),
            number(">H", "discharge_a", 10),
            bits(">H", "flags", _GROWATT_STATUS, idle=_GROWATT_STANDBY),
        ),
        0x313: (
            number(">h", "voltage_v", 100),
            number(">h", "current_a", 10),
            number(">h", "hottest_c.value", 10),
            number("B", "soc_pct"),
            number("B", "soh_pct", unknown=100),
        ),
        0x314: (
            number(">H", _growatt_remaining_ah, 100),
            number(">H", "capacity_ah", 100),
            number(">H", "spread_mv"),
            number(">H", "cycles"),
        ),
        0x319: (
            bits("B", "flags", _REQUESTS),
            number(">H", "highest_mv.value"),
            number(">H", "lowest_mv.value"),
            number("B", "highest_mv.stack_number"),
            number("B", "lowest_mv.stack_number"),
        ),
        0x320: (b"PG\x01\x01",),
    },
    padded=True,
    limits_id=0x311,
    name_id=0x320,
)
