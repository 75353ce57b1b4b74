"""EG4 LifePower4 V1 and other Tianpower packs, on their chained RS485 sockets."""

import re
from collections.abc import Mapping

from gateway.model import Alarm, Reading
from gateway.sim.wire.binary import BinaryPacks
from gateway.sim.wire.packs import bits, cells_c, cells_mv, flags, in_order, scaled, serial, words

STATUS, FIRMWARE, SERIAL = 0x01, 0x33, 0x42
EG4, REVOV = 0x7E, 0x7C
_PROTECTIONS = {  # a bit's number counts through the ten status bytes, eight to each
    Alarm.HARDWARE_FAULT: 4,
    Alarm.REVERSE_POLARITY: 10,
    Alarm.MOSFET_OVERTEMPERATURE: 45,
    **in_order(Alarm.DISCHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE, first=16),
    **in_order(Alarm.SHORT_CIRCUIT, Alarm.CHARGE_OVERCURRENT, Alarm.CELL_OVERVOLTAGE, first=26),
    **in_order(Alarm.DISCHARGE_OVERCURRENT, None, Alarm.CELL_UNDERVOLTAGE, first=27),
    **in_order(Alarm.CHARGE_OVERTEMPERATURE, Alarm.CHARGE_UNDERTEMPERATURE, first=30),
    **in_order(Alarm.AMBIENT_UNDERTEMPERATURE, Alarm.AMBIENT_OVERTEMPERATURE, first=32),
}
_WARNINGS = in_order(
    *(
        Alarm.AMBIENT_OVERTEMPERATURE,
        Alarm.AMBIENT_UNDERTEMPERATURE,
        Alarm.MOSFET_OVERTEMPERATURE,
        Alarm.LOW_SOC,
    ),
    *(Alarm.CELL_IMBALANCE, Alarm.DISCHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE, None),
    *(Alarm.CELL_OVERVOLTAGE, Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_OVERVOLTAGE, Alarm.PACK_UNDERVOLTAGE),
    *(Alarm.CHARGE_OVERCURRENT, Alarm.DISCHARGE_OVERCURRENT),
    *(Alarm.CHARGE_OVERTEMPERATURE, Alarm.CHARGE_UNDERTEMPERATURE),
    first=64,
)


def framed(body: bytes) -> bytes:
    parity = 0
    for byte in body:
        parity ^= byte
    return body + bytes((parity ^ sum(body) & 0xFF, 0x0D))


def _status(pack: Reading) -> bytes:
    current = scaled(pack.current_a, 100)
    status = (
        flags(pack.protections, _PROTECTIONS) | flags(pack.warnings, _WARNINGS) | bits(pack.heater_on) << 44
    )
    status |= bits(not pack.charge_enabled, not pack.discharge_enabled, 0, 0, current > 0, current < 0) << 20
    kinds = [
        *((0x00, each) for each in cells_c(pack)),
        (0x40, pack.mosfet_temperature_c),
        (0x20, pack.ambient_temperature_c),
    ]
    groups = (
        words(*(mv | (n in (pack.balancing_cells or ())) << 15 for n, mv in enumerate(cells_mv(pack), 1))),
        *(words(each) for each in (30000 - current, scaled(pack.soc_pct, 100), scaled(pack.full_ah, 100))),
        b"".join(bytes((kind, (scaled(celsius) + 50) % 256)) for kind, celsius in kinds),
        status.to_bytes(10, "little"),
        *(
            words(each)
            for each in (scaled(pack.cycles), scaled(pack.voltage_v, 100), scaled(pack.soh_pct, 100), 0)
        ),
    )
    return b"".join(bytes((number, len(group) // 2)) + group for number, group in enumerate(groups, 1))


class LifepowerPacks(BinaryPacks):
    """Those that want 7C also append groups with wider values."""

    START = re.compile(rb"(?=[\x7c\x7e])")
    WRITES = frozenset(range(256)) - {STATUS, FIRMWARE, SERIAL}  # most are unknown

    def __init__(self, packs: Mapping[int, Reading], *, start: int = EG4) -> None:
        super().__init__(packs)
        self._start = start

    def _request(self, data: bytes) -> bytes | None:
        request = framed(data[: 4 + sum(data[3:4])])
        return request if data.startswith(request) else None

    def _answer(self, request: bytes) -> bytes | None:
        start, address, command = request[:3]
        self.commands[command] += 1
        if start != self._start or not (pack := self._packs.get(address)):
            return None
        replies = {
            STATUS: _status(pack) + (b"\x0b\x01\x00\x00\x15\x7a" if start == REVOV else b""),
            FIRMWARE: (pack.firmware or "QT-YS00-16SV100A-V3.40").encode(),
            SERIAL: serial(pack).encode(),
        }
        data = replies.get(command)
        return data and framed(request[:3] + bytes([len(data)]) + data)
