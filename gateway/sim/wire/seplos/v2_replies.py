"""The payloads of a Seplos V2 pack."""

from collections.abc import Iterable, Sequence

from gateway.model import Alarm, Reading, Thresholds
from gateway.sim.wire.packs import (
    Record,
    balancing,
    bits,
    cells_c,
    cells_mv,
    flags,
    padded,
    scaled,
    signed,
    text,
    trips,
    version,
    words,
)

# Events 1 to 6 as one little-endian field. These have a warning bit, and their protection is the next.
_PAIRED = {
    Alarm.CELL_OVERVOLTAGE: 8,
    Alarm.CELL_UNDERVOLTAGE: 10,
    Alarm.PACK_OVERVOLTAGE: 12,
    Alarm.PACK_UNDERVOLTAGE: 14,
    Alarm.CHARGE_OVERTEMPERATURE: 16,
    Alarm.CHARGE_UNDERTEMPERATURE: 18,
    Alarm.DISCHARGE_OVERTEMPERATURE: 20,
    Alarm.DISCHARGE_UNDERTEMPERATURE: 22,
    Alarm.AMBIENT_OVERTEMPERATURE: 24,
    Alarm.AMBIENT_UNDERTEMPERATURE: 26,
    Alarm.CHARGE_OVERCURRENT: 32,
    Alarm.DISCHARGE_OVERCURRENT: 34,
    Alarm.LOW_SOC: 42,
}
WARNINGS = _PAIRED | {Alarm.HARDWARE_FAULT: 3, Alarm.CELL_IMBALANCE: 4, Alarm.MOSFET_OVERTEMPERATURE: 29}
PROTECTIONS = {alarm: bit + 1 for alarm, bit in _PAIRED.items()} | {
    Alarm.HARDWARE_FAULT: 0,
    Alarm.MOSFET_OVERTEMPERATURE: 28,
    Alarm.SHORT_CIRCUIT: 37,
    Alarm.REVERSE_POLARITY: 45,
}
_FULL_BIT = 41  # waiting to recharge: no alarm
DISCHARGING, CHARGING, STANDBY = 0x01, 0x02, 0x10
CHARGE_WARNING_A, DISCHARGE_WARNING_A = 102, 105
PACK_LOW_WARNING_CELL_V = 2.9


def kelvin(*celsius: float | None) -> list[int]:
    return [scaled(value, 10) + 2731 for value in celsius]


def thresholds(pack: Reading) -> Thresholds:
    cells = len(cells_mv(pack))
    return trips(pack, Thresholds(3650, 2700, 3.6 * cells, 2.6 * cells, 110, 110, 55, -10, 55, -15))


def state(pack: Reading) -> int:
    current_a = pack.current_a or 0
    return CHARGING if current_a >= 0.6 else DISCHARGING if current_a <= -0.5 else STANDBY


def _events(pack: Reading) -> bytes:
    full = ((pack.soc_pct or 0) >= 100) << _FULL_BIT
    return (flags(pack.warnings, WARNINGS) | flags(pack.protections, PROTECTIONS) | full).to_bytes(
        6, "little"
    )


def _switches(pack: Reading) -> int:
    return bits(pack.discharge_enabled, pack.charge_enabled, pack.limiter_on, pack.heater_on)


def _sensors(pack: Reading) -> list[int]:
    cells = kelvin(*cells_c(pack))
    return padded(cells, 4, cells[-1]) + kelvin(pack.ambient_temperature_c, pack.mosfet_temperature_c)


def _flow(pack: Reading) -> bytes:
    return words(
        signed(scaled(pack.current_a, 100)), scaled(pack.voltage_v, 100), scaled(pack.remaining_ah, 100)
    )


def _gauge(pack: Reading) -> bytes:
    capacities = scaled(pack.full_ah, 100), scaled(pack.soc_pct, 10), scaled(pack.design_ah, 100)
    return words(*capacities, scaled(pack.cycles), 1000, scaled(pack.voltage_v, 100))


def telemetry(pack: Reading) -> bytes:
    cells = cells_mv(pack)
    idle_ma = scaled(pack.current_a, 1000) if state(pack) == STANDBY else 0
    flow = _flow(pack._replace(current_a=0) if idle_ma else pack)
    head = bytes((0, pack.address, len(cells))) + words(*cells)
    return head + b"\x06" + words(*_sensors(pack)) + flow + b"\x0a" + _gauge(pack) + words(0, idle_ma, 0, 0)


def status(pack: Reading) -> bytes:
    count = len(cells_mv(pack))
    places = bytes((0, pack.address, count, *bytes(count), 6, *bytes(8), 20))
    switches = bytes((_switches(pack), *balancing(pack).to_bytes(2, "little")))
    return places + _events(pack) + switches + bytes((state(pack), *bytes(9), state(pack)))


def summary(pack: Reading) -> bytes:
    cells, current_a = cells_mv(pack), pack.current_a or 0
    extremes = words(1, max(cells), min(cells), *kelvin(max(cells_c(pack)), min(cells_c(pack))))
    gauge = words(scaled(pack.full_ah, 100), scaled(pack.soc_pct, 10), scaled(pack.voltage_v, 100))
    system = state(pack) | (current_a <= -3) << 6 | (current_a >= 3) << 7
    tail = bytes((_switches(pack), 1 if pack.balancing_cells else 2, 0x80, system))
    return extremes + _flow(pack) + gauge + _events(pack) + tail


def _model(pack: Reading) -> bytes:
    return text(pack.model or "1101-SIM", 10)


def _firmware(pack: Reading) -> bytes:
    return version(pack.firmware or "16.06")


def identity(pack: Reading) -> bytes:
    return _model(pack) + _firmware(pack) + text("", 20)


def parameters(pack: Reading) -> bytes:
    trip, count = thresholds(pack), len(cells_mv(pack))

    def volts(*per_cell: float) -> Iterable[int]:
        return (scaled(cell_v * count, 100) for cell_v in per_cell)

    wide = words(
        *(
            3500,
            3400,
            2900,
            3000,
            scaled(trip.cell_high_mv),
            3400,
            scaled(trip.cell_low_mv),
            2900,
            3350,
            1500,
        ),
        *volts(3.5, 3.375, PACK_LOW_WARNING_CELL_V, 3.0),
        *(
            scaled(trip.pack_high_v, 100),
            *volts(3.375),
            scaled(trip.pack_low_v, 100),
            *volts(2.875),
            6300,
            6100,
        ),
        *kelvin(50, 47, 2, 5, trip.charge_hot_c, 50, trip.charge_cold_c, 0),
        *kelvin(52, 47, -10, 3, trip.discharge_hot_c, 50, trip.discharge_cold_c, 0),
        *kelvin(0, 10, 50, 47, 0, 3, 60, 55, -10, 0, 90, 85, 100, 85),
        *(100 * amperes for amperes in (CHARGE_WARNING_A, 95, -DISCHARGE_WARNING_A, -103)),
        *(scaled(trip.charge_current_a, 100), -scaled(trip.discharge_current_a, 100), -25000, 2000),
        *(scaled(pack.design_ah, 100), scaled(pack.design_ah, 50)),
    )
    narrow = (
        50,
        30,
        30,
        20,
        10,
        count,
        10,
        10,
        30,
        60,
        5,
        5,
        1,
        10,
        10,
        30,
        240,
        48,
        15,
        8,
        96,
        20,
        100,
        9,
        0,
        13,
        0,
    )
    enabled = (0xFF, 0xFF, 0xFF, 0x3F, 0xBF, 0x9F, 0xAF, 0x1E)
    return bytes((pack.address, 60)) + wide + bytes((27, *narrow, 8, *enabled)) + _model(pack)


def timestamp(year: int, *rest: int) -> bytes:
    return words(year) + bytes(rest)


def stored(record: Record, *, last: bool) -> bytes:
    pack = record.pack
    head = bytes((1, last)) + timestamp(*record.at.timetuple()[:6]) + bytes((state(pack), 0x0F))
    values = words(*padded(cells_mv(pack), 16), *_sensors(pack)) + _flow(pack) + _gauge(pack)
    return head + _events(pack) + bytes(9) + b"\x23" + values + bytes(8)


# The whole stack, as its master sees it. The master comes first.


def stack_identity(stack: Sequence[Reading]) -> bytes:
    master = stack[0]
    serials = text(master.serial or "SIM", 16) * min(4, len(stack))
    return _model(master) + text("", 20) + _firmware(master) + bytes((len(stack),)) + serials


def stack_values(stack: Sequence[Reading]) -> bytes:
    master = stack[0]
    cells = [(cell_mv, pack.address) for pack in stack for cell_mv in cells_mv(pack)]
    sensors = [(sensor, pack.address) for pack in stack for sensor in kelvin(*cells_c(pack))]
    voltage_mv = sum(scaled(pack.voltage_v, 1000) for pack in stack) // len(stack)
    current = max(-32700, min(sum(scaled(pack.current_a, 100) for pack in stack), 32700))
    soc_pct = sum((p.soc_pct or 0) * (p.full_ah or 0) for p in stack) / (
        sum(p.full_ah or 0 for p in stack) or 1
    )
    head = words(voltage_mv, current) + bytes((int(soc_pct + 1e-6),)) + words(scaled(master.cycles)) * 2
    middle = (max(sensors)[0] + min(sensors)[0]) // 2
    own = (words(k, k, 0, k, 0) for k in kelvin(master.mosfet_temperature_c, master.ambient_temperature_c))
    extremes = words(*max(cells), *min(cells), middle, *max(sensors), *min(sensors))
    return head + bytes((100, 100)) + extremes + b"".join(own)


_STACK_ALARMS = {
    Alarm.PACK_UNDERVOLTAGE: 14,
    Alarm.CELL_UNDERVOLTAGE: 12,
    Alarm.CHARGE_OVERTEMPERATURE: 11,
    Alarm.DISCHARGE_OVERTEMPERATURE: 11,
    Alarm.CHARGE_UNDERTEMPERATURE: 10,
    Alarm.DISCHARGE_UNDERTEMPERATURE: 10,
    Alarm.MOSFET_OVERTEMPERATURE: 9,
    Alarm.CELL_IMBALANCE: 8,
    Alarm.CHARGE_OVERCURRENT: 6,
    Alarm.DISCHARGE_OVERCURRENT: 5,
    Alarm.SHORT_CIRCUIT: 5,
}
_CHARGE_WARNINGS = {
    Alarm.CELL_OVERVOLTAGE,
    Alarm.PACK_OVERVOLTAGE,
    Alarm.CHARGE_OVERTEMPERATURE,
    Alarm.CHARGE_UNDERTEMPERATURE,
    Alarm.CHARGE_OVERCURRENT,
}
_DISCHARGE_WARNINGS = {
    Alarm.CELL_UNDERVOLTAGE,
    Alarm.PACK_UNDERVOLTAGE,
    Alarm.DISCHARGE_OVERTEMPERATURE,
    Alarm.DISCHARGE_UNDERTEMPERATURE,
    Alarm.DISCHARGE_OVERCURRENT,
}


def _runaway_cell(stack: Sequence[Reading]) -> bool:
    return max(max(cells_mv(pack)) for pack in stack) > scaled(thresholds(stack[0]).cell_high_mv) + 30


def stack_alarms(stack: Sequence[Reading], *, pack_missing: bool) -> bytes:
    alarms = [alarm for pack in stack for alarm in (*(pack.warnings or ()), *(pack.protections or ()))]
    return words(flags(alarms, _STACK_ALARMS) | _runaway_cell(stack) << 13 | pack_missing << 4, 0)


def stack_limits(stack: Sequence[Reading]) -> bytes:
    """Without the master's ramp of 1 A a pack a second."""
    charging = [pack for pack in stack if pack.charge_enabled]
    discharging = [pack for pack in stack if pack.discharge_enabled]
    charge_a = (
        CHARGE_WARNING_A / 2 * sum(_CHARGE_WARNINGS.isdisjoint(pack.warnings or ()) for pack in charging)
    )
    charge_a = (charge_a or 10) if charging and not _runaway_cell(stack) else 0
    unwarned = sum(_DISCHARGE_WARNINGS.isdisjoint(pack.warnings or ()) for pack in discharging)
    charge_mv = scaled(thresholds(stack[0]).pack_high_v, 1000)  # the protection threshold itself
    discharge_mv = scaled(PACK_LOW_WARNING_CELL_V * len(cells_mv(stack[0])), 1000)
    limits = words(charge_mv, discharge_mv, scaled(charge_a, 10), -10 * (DISCHARGE_WARNING_A - 10) * unwarned)
    wanted = any(pack.force_charge_request for pack in stack)
    return limits + bytes((bits(wanted, discharging, charging) << 5,))
