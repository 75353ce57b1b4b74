"""The payloads of a PACE board. Its Modbus registers hold the same flags and thresholds."""

from typing import NamedTuple

from gateway.model import Alarm, Reading, Thresholds
from gateway.sim.wire.packs import (
    Record,
    balancing,
    bits,
    cells_c,
    cells_mv,
    flags,
    scaled,
    signed,
    trips,
    words,
)

# Byte 1 is bits 0-7, byte 2 bits 8-15.
_BOTH = {
    Alarm.CELL_OVERVOLTAGE: 0,
    Alarm.CELL_UNDERVOLTAGE: 1,
    Alarm.PACK_OVERVOLTAGE: 2,
    Alarm.PACK_UNDERVOLTAGE: 3,
    Alarm.CHARGE_OVERCURRENT: 4,
    Alarm.DISCHARGE_OVERCURRENT: 5,
    Alarm.CHARGE_OVERTEMPERATURE: 8,
    Alarm.DISCHARGE_OVERTEMPERATURE: 9,
    Alarm.CHARGE_UNDERTEMPERATURE: 10,
    Alarm.DISCHARGE_UNDERTEMPERATURE: 11,
}
WARNINGS = _BOTH | {
    Alarm.AMBIENT_OVERTEMPERATURE: 12,
    Alarm.AMBIENT_UNDERTEMPERATURE: 13,
    Alarm.MOSFET_OVERTEMPERATURE: 14,
    Alarm.LOW_SOC: 15,
}
PROTECTIONS = _BOTH | {
    Alarm.SHORT_CIRCUIT: 6,
    Alarm.MOSFET_OVERTEMPERATURE: 12,
    Alarm.AMBIENT_OVERTEMPERATURE: 13,
    Alarm.AMBIENT_UNDERTEMPERATURE: 14,
}
_FULL_BIT = 15  # among the protections, though it is none
NO_SENSOR = 0x8000
FIRMWARE = "P16S100A-SIM-1.00"


class Layout(NamedTuple):
    """What differs between firmwares."""

    counts: tuple[int, ...] = (3,)  # the "user-defined count" of successive packs, which sizes nothing
    analog_tail: int = 0  # bytes
    status_tail: bytes = b""  # as a master sends it; slaves have zeros there
    amperes_per_bit: float = 0.01


class Step(NamedTuple):
    """One protection's levels."""

    alarm: float
    trip: float | None
    release: float = 0


class Settings(NamedTuple):
    """In mV, A and degrees Celsius."""

    cell_high: Step
    cell_low: Step
    pack_high: Step
    pack_low: Step
    charge_current: Step
    discharge_current: Step
    charge_hot: Step
    discharge_hot: Step
    charge_cold: Step
    discharge_cold: Step
    mosfet_hot: Step = Step(90, 110, 85)
    ambient_hot: Step = Step(65, 70, 65)
    ambient_cold: Step = Step(-20, -25, -20)


def settings(pack: Reading) -> Settings:
    cells = len(cells_mv(pack))
    trip = trips(pack, Thresholds(3700, 2500, 3.7 * cells, 2.5 * cells, 110, 110, 55, -5, 60, -20))
    return Settings(
        Step(3600, trip.cell_high_mv, 3380),
        Step(2800, trip.cell_low_mv, 2900),
        Step(3600 * cells, scaled(trip.pack_high_v, 1000), 3375 * cells),
        Step(2800 * cells, scaled(trip.pack_low_v, 1000), 2900 * cells),
        Step(104, trip.charge_current_a),
        Step(105, trip.discharge_current_a),
        Step(51, trip.charge_hot_c, 50),
        Step(56, trip.discharge_hot_c, 55),
        Step(0, trip.charge_cold_c, 0),
        Step(-15, trip.discharge_cold_c, -15),
    )


def protections(pack: Reading) -> int:
    return flags(pack.protections, PROTECTIONS) | ((pack.soc_pct or 0) >= 100) << _FULL_BIT


def tripped(pack: Reading, alarm: Alarm) -> bool:
    return alarm in (pack.protections or ())


def _kelvin(*celsius: float | None) -> bytes:
    return words(*(NO_SENSOR if value is None else scaled(value, 10) + 2730 for value in celsius))


def _measured(pack: Reading, amperes_per_bit: float = 0.01) -> bytes:
    cells, sensors = cells_mv(pack), (*cells_c(pack), pack.mosfet_temperature_c, pack.ambient_temperature_c)
    current = signed(scaled(pack.current_a, 1 / amperes_per_bit))
    flow = words(current, scaled(pack.voltage_v, 1000), scaled(pack.remaining_ah, 100))
    return bytes((len(cells),)) + words(*cells) + bytes((len(sensors),)) + _kelvin(*sensors) + flow


def analog(pack: Reading, layout: Layout, position: int = 0) -> bytes:
    design = scaled(pack.design_ah, 100)
    count = layout.counts[position % len(layout.counts)]
    gauge = bytes((count,)) + words(scaled(pack.full_ah, 100), scaled(pack.cycles), design)
    tail = bytes((scaled(pack.soc_pct),)) + words(design) * 4 + bytes((scaled(pack.soh_pct),))
    tail += words(scaled(pack.voltage_v, 1000))
    return (
        _measured(pack, layout.amperes_per_bit)
        + gauge
        + tail.ljust(layout.analog_tail, b"\0")[: layout.analog_tail]
    )


def placeholder(like: Reading) -> Reading:
    """What stands for a pack that is not there: zeros, but for a believable SOC and SOH."""
    return Reading(
        like.address,
        soc_pct=98,
        soh_pct=100,
        cell_voltages_mv=(0,) * len(cells_mv(like)),
        cell_temperatures_c=(0,) * len(cells_c(like)),
        mosfet_temperature_c=0,
        ambient_temperature_c=0,
    )


def _indicator(pack: Reading) -> int:
    current_a, charge_path = pack.current_a or 0, pack.charge_enabled or pack.limiter_on
    reversed_ = tripped(pack, Alarm.REVERSE_POLARITY)
    flow = (current_a < 0, reversed_, current_a > 0)
    return bits(pack.limiter_on, charge_path, pack.discharge_enabled, *flow, False, pack.heater_on)


def _fault(pack: Reading) -> int:
    """The sampling chip as a protection, communication as a warning."""
    return tripped(pack, Alarm.HARDWARE_FAULT) << 5 | (Alarm.HARDWARE_FAULT in (pack.warnings or ())) << 3


def _low_first(field: int) -> bytes:
    return field.to_bytes(2, "little")


def status(pack: Reading, layout: Layout, position: int = 0) -> bytes:
    count = len(cells_mv(pack))
    codes = bytes((count, *bytes(count), 6, *bytes(6 + 3)))
    state = _low_first(protections(pack)) + bytes((_indicator(pack), 0, _fault(pack)))
    tail = bytes(len(layout.status_tail)) if position else layout.status_tail
    return codes + state + _low_first(balancing(pack)) + _low_first(flags(pack.warnings, WARNINGS)) + tail


def timestamp(year: int, *rest: int) -> bytes:
    return bytes((year - 2000, *rest))


def stored(record: Record) -> bytes:
    pack = record.pack
    values = timestamp(*record.at.timetuple()[:6]) + _measured(pack) + words(scaled(pack.full_ah, 100))
    state = (
        _low_first(protections(pack)) + bytes((_fault(pack),)) + _low_first(flags(pack.warnings, WARNINGS))
    )
    return values + state + bytes((_indicator(pack),)) + words(scaled(pack.cycles)) + b"\xff" * 4


def parameters(pack: Reading) -> dict[int, bytes]:
    """By command."""
    now = settings(pack)

    def timed(*levels: float | None, sign: int = 1) -> bytes:
        return b"\x01" + words(*(scaled(level, sign) for level in levels)) + b"\x0a"

    return {
        0xD1: timed(*now.cell_high),
        0xD3: timed(*now.cell_low),
        0xD5: timed(*now.pack_high),
        0xD7: timed(*now.pack_low),
        0xD9: timed(*now.charge_current[:2]),
        0xDB: timed(*now.discharge_current[:2], sign=-1),
        0xDD: b"\x01" + _kelvin(*now.charge_hot, *now.discharge_hot),
        0xDF: b"\x01" + _kelvin(*now.charge_cold, *now.discharge_cold),
        0xE1: b"\x01" + _kelvin(*now.mosfet_hot),
        0xE7: b"\x01" + _kelvin(*now.ambient_cold, *now.ambient_hot),
        0xE3: (words(150) + b"\x04") * 2,  # fast overcurrent
        0xE5: bytes((12,)),  # short-circuit delay
        0xB6: words(3400, 30),  # balancing
        0xA0: words(3100, 5),  # sleep
        0xAF: words(3500 * len(cells_mv(pack)), 2000) + b"\x05",  # full and low
        0xED: words(100),  # limiter
        0xEB: bytes((4, 1, 1)),  # inverter protocols
    }
