"""Seplos V3 packs: Modbus RTU, with a lone pack at address 0."""

from collections.abc import Iterator

from gateway.model import Alarm, Reading, Thresholds
from gateway.sim.wire.packs import (
    balancing,
    bits,
    cells_c,
    cells_mv,
    clock,
    flags,
    padded,
    scaled,
    serial,
    signed,
    text,
    trips,
    words,
)
from gateway.sim.wire.rtu import READ_COILS, READ_INPUT, Blocks, RtuPacks, framed

MASTER = 1
# Bytes 9 to 17 of the alarm block as one little-endian field. A protection is the bit after its warning.
_PAIRED = {
    Alarm.CELL_OVERVOLTAGE: 0,
    Alarm.CELL_UNDERVOLTAGE: 2,
    Alarm.PACK_OVERVOLTAGE: 4,
    Alarm.PACK_UNDERVOLTAGE: 6,
    Alarm.CHARGE_OVERTEMPERATURE: 8,
    Alarm.CHARGE_UNDERTEMPERATURE: 10,
    Alarm.DISCHARGE_OVERTEMPERATURE: 12,
    Alarm.DISCHARGE_UNDERTEMPERATURE: 14,
    Alarm.AMBIENT_OVERTEMPERATURE: 16,
    Alarm.AMBIENT_UNDERTEMPERATURE: 18,
    Alarm.MOSFET_OVERTEMPERATURE: 20,
    Alarm.CHARGE_OVERCURRENT: 24,
    Alarm.DISCHARGE_OVERCURRENT: 27,
    Alarm.LOW_SOC: 42,
}
WARNINGS = _PAIRED | {Alarm.CELL_IMBALANCE: 44, Alarm.HARDWARE_FAULT: 70}
PROTECTIONS = {alarm: bit + 1 for alarm, bit in _PAIRED.items()} | {
    Alarm.SHORT_CIRCUIT: 30,
    Alarm.REVERSE_POLARITY: 33,
    Alarm.HARDWARE_FAULT: 65,
    Alarm.CELL_IMBALANCE: 68,
}
_SWITCHES_BIT, _BALANCER_BIT = 48, 56
_ADVISED = Reading(0, charge_current_limit_a=180, discharge_current_limit_a=180)
_POLLED = ((READ_INPUT, 0x1000, 18), (READ_INPUT, 0x1100, 26), (READ_COILS, 0x1200, 144))


def _kelvin(*celsius: float | None) -> list[int]:
    return [2731 + scaled(value, 10) for value in celsius]


def _totals(pack: Reading) -> bytes:
    cells, sensors = cells_mv(pack), _kelvin(*cells_c(pack))
    return words(
        *(scaled(pack.voltage_v, 100), signed(scaled(pack.current_a, 100))),
        *(scaled(pack.remaining_ah, 100), scaled(pack.full_ah, 100), 0),
        *(scaled(pack.soc_pct, 10), scaled(pack.soh_pct, 10), scaled(pack.cycles)),
        *(
            sum(cells) // len(cells),
            sum(sensors) // len(sensors),
            max(cells),
            min(cells),
            max(sensors),
            min(sensors),
        ),
        *(0, scaled(pack.discharge_current_limit_a), scaled(pack.charge_current_limit_a), 1000),
    )


def _cells(pack: Reading) -> bytes:
    sensors = padded(_kelvin(*cells_c(pack)), 8, 2731)
    return words(
        *padded(cells_mv(pack), 16), *sensors, *_kelvin(pack.ambient_temperature_c, pack.mosfet_temperature_c)
    )


def _alarms(pack: Reading) -> bytes:
    current_a = pack.current_a or 0
    state = bits(current_a < 0, current_a > 0, False, False, current_a == 0)
    switches = bits(pack.discharge_enabled, pack.charge_enabled, pack.limiter_on, pack.heater_on)
    field = flags(pack.warnings, WARNINGS) | flags(pack.protections, PROTECTIONS)
    field |= switches << _SWITCHES_BIT | bool(pack.balancing_cells) << _BALANCER_BIT
    return bytes(6) + balancing(pack).to_bytes(2, "little") + bytes((state,)) + field.to_bytes(9, "little")


def _parameters(pack: Reading) -> bytes:
    """Each group of four runs recovery, warning, recovery, protection."""
    count = len(cells_mv(pack))
    trip = trips(pack, Thresholds(3650, 2700, 3.6 * count, 2.7 * count, 210, 210, 55, -10, 60, -15))

    def volts(*per_cell: float) -> list[int]:
        return [scaled(cell_v * count, 100) for cell_v in per_cell]

    return words(
        *(len(cells_c(pack)), count),
        *(
            *volts(3.375, 3.5, 3.375),
            scaled(trip.pack_high_v, 100),
            *volts(3, 2.9, 3),
            scaled(trip.pack_low_v, 100),
        ),
        *(
            3400,
            3500,
            3400,
            scaled(trip.cell_high_mv),
            3100,
            2900,
            3100,
            scaled(trip.cell_low_mv),
            2000,
            1000,
            500,
        ),
        *(203, 205, scaled(trip.charge_current_a), 100, 300, 300),
        *(-203, -205, -scaled(trip.discharge_current_a), 100, -350, 300, -300, 106),
        *bytes(12),  # retry, limiter, float and precharge settings
        *_kelvin(47, 50, 50, trip.charge_hot_c, 5, 2, 0, trip.charge_cold_c),
        *_kelvin(50, 55, 55, trip.discharge_hot_c, 3, -10, 0, trip.discharge_cold_c),
        *_kelvin(47, 50, 55, 60, 3, 0, 0, -10, 85, 95, 85, 110, 10, 0, 50, 0),
        *(10, 3400, 50, 30, 960, 150, 100, 70, 50),
        *(scaled(ah, 100) for ah in (pack.design_ah, pack.full_ah, pack.remaining_ah)),
        *(48, *bytes(7), 500, 300),
        scaled(pack.charge_voltage_limit_v or trip.pack_high_v, 100),
        *(scaled(pack.charge_current_limit_a), -scaled(pack.discharge_current_limit_a), 5, 8),
    )


def _identity(pack: Reading) -> bytes:
    firmware = (pack.firmware or "1.5").replace(".", "")
    fields = (
        ("XZH-ElecTech Co.,Ltd", 20),
        (pack.model or "BMS16S200A-SIM", 20),
        (firmware, 2),
        (serial(pack), 60),
    )
    return b"".join(text(value, size, b"\0") for value, size in fields)


class SeplosV3Pack(RtuPacks):
    """Packs that answer when asked: in the field, one alone."""

    def _blocks(self, pack: Reading, function: int) -> Blocks:
        if function == READ_COILS:
            return {
                0x1200: _alarms(pack),
                0x1400: b"\xff" * 10,
            }  # the second holds enable switches, not alarms
        if function != READ_INPUT:
            return {}
        pack, (year, *rest) = _ADVISED.updated(pack), clock()
        return {
            0x1000: _totals(pack),
            0x1100: _cells(pack),
            0x1300: _parameters(pack),
            0x1500: year.to_bytes(2, "little") + bytes((*rest, 0)),
            0x1700: _identity(pack),
        }


class SeplosV3Linked(SeplosV3Pack):
    """The master polls each slave, then sends its own blocks unasked. Only two packs were ever recorded."""

    tick_s = 0.2

    def _answer(self, request: bytes) -> bytes | None:
        return None if request[0] == MASTER else super()._answer(request)

    def round(self) -> Iterator[tuple[float, bytes]]:
        slaves = [address for address in self._present() if address != MASTER]
        for address in (*slaves, MASTER) if MASTER in self._packs else ():
            for function, start, count in _POLLED:
                request = framed(bytes((address, function)) + words(start, count))
                if address != MASTER:
                    yield 0.0, request
                if reply := SeplosV3Pack._answer(self, request):
                    yield 0.0, reply
