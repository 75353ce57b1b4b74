"""JK PB packs: three areas of bytes, read with function 03 or sent as records after a trigger."""

from collections.abc import Iterator, Mapping
from typing import Literal

from gateway.model import Alarm, Reading, Thresholds
from gateway.sim.wire.packs import bits, cells_c, cells_mv, flags, padded, scaled, serial, text, trips, words
from gateway.sim.wire.rtu import NO_SUCH_FUNCTION, NO_SUCH_REGISTER, READ_HOLDING, RtuPacks, framed

Order = Literal["big", "little"]
Layout = dict[int, tuple[int, int]]  # by offset: the size and the value

AREA_BYTES, MASTER, WRITE = 293, 0, 0x10
SEND_SETTINGS, SEND_LIVE, SEND_IDENTITY = 0x161E, 0x1620, 0x161C
PIN, PASSWORD = "sim-pin", "sim-password"
SHIPPED = Thresholds(3650, 2580, None, None, 200, 200, 70, -20, 70, None)
CHANGE_THE_PASSWORD = 1 << 19
_PROTECTIONS = {
    Alarm.MOSFET_OVERTEMPERATURE: 1,
    Alarm.CELL_OVERVOLTAGE: 4,
    Alarm.PACK_OVERVOLTAGE: 5,
    Alarm.CHARGE_OVERCURRENT: 6,
    Alarm.CHARGE_OVERTEMPERATURE: 8,
    Alarm.CHARGE_UNDERTEMPERATURE: 9,
    Alarm.CELL_UNDERVOLTAGE: 11,
    Alarm.PACK_UNDERVOLTAGE: 12,
    Alarm.DISCHARGE_OVERCURRENT: 13,
    Alarm.SHORT_CIRCUIT: 14,
    Alarm.DISCHARGE_OVERTEMPERATURE: 15,
    Alarm.HARDWARE_FAULT: 16,
    Alarm.DISCHARGE_UNDERTEMPERATURE: 27,
}
_WARNINGS = {Alarm.CHARGE_OVERTEMPERATURE: 21, Alarm.DISCHARGE_OVERTEMPERATURE: 21, Alarm.HARDWARE_FAULT: 0}


def _area(layout: Layout, order: Order) -> bytes:
    area = bytearray(AREA_BYTES)
    for offset, (size, value) in layout.items():
        area[offset : offset + size] = (value % 256**size).to_bytes(size, order)
    return bytes(area)


def _live(pack: Reading, order: Order) -> bytes:
    cells, mosfet = cells_mv(pack), scaled(pack.mosfet_temperature_c, 10)
    sensors = padded([scaled(celsius, 10) for celsius in cells_c(pack)], 4, -2000)
    alarms = flags(pack.protections, _PROTECTIONS) | flags(pack.warnings, _WARNINGS) | CHANGE_THE_PASSWORD
    layout = {
        **{2 * index: (2, millivolts) for index, millivolts in enumerate(cells)},
        **{offset: (2, value) for offset, value in zip((0x9C, 0x9E, 0xFA, 0xFC), sensors, strict=True)},
        0x40: (4, bits(*[True] * len(cells))),
        0x8A: (2, mosfet),
        0x90: (4, scaled(pack.voltage_v, 1000)),
        0x94: (4, abs(scaled(pack.current_a, scaled(pack.voltage_v, 1000)))),
        0x98: (4, scaled(pack.current_a, 1000)),
        0xA0: (4, alarms),
        0xA7: (1, scaled(pack.soc_pct)),
        0xA8: (4, scaled(pack.remaining_ah, 1000)),
        0xAC: (4, scaled(pack.full_ah, 1000)),
        0xB0: (4, scaled(pack.cycles)),
        0xB8: (1, scaled(pack.soh_pct)),
        0xC0: (1, bits(pack.charge_enabled)),
        0xC1: (1, bits(pack.discharge_enabled)),
        0xD0: (1, 0xFF),
        0xD1: (1, bits(pack.heater_on)),
        0xF8: (2, mosfet),
        0x10C: (1, bits(pack.limiter_on)),
    }
    return _area(layout, order)


def _settings(pack: Reading, order: Order) -> bytes:
    now, count = trips(pack, SHIPPED), len(cells_mv(pack))
    settings = {
        0x04: scaled(now.cell_low_mv),
        0x0C: scaled(now.cell_high_mv),
        0x20: scaled(pack.charge_voltage_limit_v, 1000 / count) or 3600,
        0x24: 3500,
        0x2C: scaled(now.charge_current_a, 1000),
        0x38: scaled(now.discharge_current_a, 1000),
        0x4C: scaled(now.charge_hot_c, 10),
        0x54: scaled(now.discharge_hot_c, 10),
        0x5C: scaled(now.charge_cold_c, 10),
        0x6C: count,
        **dict.fromkeys((0x70, 0x74, 0x78), 1),
        0x7C: scaled(pack.design_ah, 1000),
        0x108: pack.address,
    }
    return _area({offset: (4, value) for offset, value in settings.items()}, order)


def _identity(pack: Reading, _: Order) -> bytes:
    fields = (
        *((pack.model or "JK_PB2A16S20P", 16), ("15A", 8), (pack.firmware or "15.41", 16)),
        *(("Battery", 16), (PIN, 16), ("241103", 8), (serial(pack), 16), ("JK-BMS", 16), (PASSWORD, 16)),
    )
    return b"".join(text(value, size, b"\0") for value, size in fields).ljust(AREA_BYTES, b"\0")


_AREAS = {0x1000: _settings, 0x1200: _live, 0x1400: _identity}
_RECORDS = {SEND_SETTINGS: (1, _settings), SEND_LIVE: (2, _live), SEND_IDENTITY: (3, _identity)}


def trigger(address: int, register: int) -> bytes:
    return framed(bytes((address, WRITE)) + words(register, 1) + b"\x02\x00\x00")


def record(pack: Reading, register: int) -> bytes:
    """With its trailer."""
    kind, area = _RECORDS[register]
    body = bytes((0x55, 0xAA, 0xEB, 0x90, kind, 5)) + area(pack, "little")
    return body + bytes([sum(body) % 256]) + framed(trigger(pack.address, register)[:6])


class JkPacks(RtuPacks):
    """Each answers for itself. A trigger counts as a write, as it would be to any other make."""

    frame_gap_s = 0.05

    def _answer(self, request: bytes) -> bytes | None:
        address, function = request[:2]
        if not (pack := self._packs.get(address)):
            return None
        start, size = int.from_bytes(request[2:4]), 2 * int.from_bytes(request[4:6])
        if function == WRITE and start in _RECORDS:
            return record(pack, start)
        for first, area in _AREAS.items():
            if function == READ_HOLDING and first <= start <= first + AREA_BYTES - size and size <= 250:
                return framed(bytes((address, function, size)) + area(pack, "big")[start - first :][:size])
        refusal = NO_SUCH_REGISTER if function == READ_HOLDING else NO_SUCH_FUNCTION
        return framed(bytes((address, function | 0x80, refusal)))


class JkMasterLinkBus(JkPacks):
    """The master sends its own records unasked, and then triggers every address. A slot is one tick."""

    def __init__(self, packs: Mapping[int, Reading], *, slot_s: float = 0.22) -> None:
        super().__init__(packs)
        self.tick_s = slot_s

    def _answer(self, request: bytes) -> bytes | None:
        return None if request[0] == MASTER else super()._answer(request)

    def round(self) -> Iterator[tuple[float, bytes]]:
        at_s = 0.0
        for address in range(16) if MASTER in self._packs else ():
            for register in (SEND_LIVE, SEND_SETTINGS) if address in self._packs else (SEND_LIVE,):
                if address != MASTER:
                    yield at_s, trigger(address, register)
                if pack := self._packs.get(address):
                    yield at_s, record(pack, register)
                at_s += self.tick_s
