"""Daly boards with A and B in parallel, each with its own board number."""

import re
from collections.abc import Iterator, Mapping

from gateway.model import Alarm, Reading
from gateway.sim.wire.binary import BinaryPacks
from gateway.sim.wire.packs import (
    balancing,
    bits,
    cells_c,
    cells_mv,
    flags,
    in_order,
    padded,
    scaled,
    text,
    words,
)

ANY_BOARD = 0x80
_SUBJECTS = in_order(  # each has two bits: a warning, and above it a protection
    *(Alarm.CELL_OVERVOLTAGE, Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_OVERVOLTAGE, Alarm.PACK_UNDERVOLTAGE),
    *(Alarm.CHARGE_OVERTEMPERATURE, Alarm.CHARGE_UNDERTEMPERATURE),
    *(Alarm.DISCHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE),
    *(Alarm.CHARGE_OVERCURRENT, Alarm.DISCHARGE_OVERCURRENT, None, Alarm.LOW_SOC, Alarm.CELL_IMBALANCE),
)
_WARNINGS = {alarm: 2 * place for alarm, place in _SUBJECTS.items()}
_PROTECTIONS = {alarm: 2 * place + 1 for alarm, place in _SUBJECTS.items()} | {
    Alarm.MOSFET_OVERTEMPERATURE: 32,
    Alarm.HARDWARE_FAULT: 40,
    Alarm.SHORT_CIRCUIT: 50,
}


def framed(address: int, command: int, data: bytes) -> bytes:
    body = bytes((0xA5, address, command, 8)) + data
    return body + bytes([sum(body) & 0xFF])


def _numbered(data: bytes, size: int) -> list[bytes]:
    return [bytes([at // size + 1]) + data[at : at + size] for at in range(0, len(data), size)]


class DalyPacks(BinaryPacks):
    """`old` firmware counts a discharge upward from 30000, and sends frames for 48 cells whatever it has."""

    START = re.compile(rb"(?=\xa5..\x08)", re.DOTALL)
    WRITES = frozenset(range(256)) - {*range(0x90, 0x99), 0x50, 0x63}

    def __init__(self, packs: Mapping[int, Reading], *, old: bool = False) -> None:
        super().__init__(packs)
        self._old = old
        self._buffer = bytes(8)  # unused bytes keep what earlier replies left

    def _request(self, data: bytes) -> bytes | None:
        return data[:13] if data[:13] == framed(data[1], data[2], data[4:12]) else None

    def _answer(self, request: bytes) -> bytes | None:
        _, asked, command = request[:3]
        self.commands[command] += 1
        pack = (
            next(iter(self._present().values()), None)
            if asked == ANY_BOARD
            else self._packs.get(asked - 0x3F)
        )
        return pack and b"".join(self._frames(pack, command))

    def _frames(self, pack: Reading, command: int) -> Iterator[bytes]:
        for data in self._replies(pack).get(command, ()):
            self._buffer = data + self._buffer[len(data) :]
            yield framed(pack.address, command, self._buffer)

    def _replies(self, pack: Reading) -> dict[int, list[bytes]]:
        cells, sensors, current = cells_mv(pack), cells_c(pack), scaled(pack.current_a, 10)
        switches = bytes(
            (bits(current > 0, current < 0), bits(pack.charge_enabled), bits(pack.discharge_enabled), 0)
        )
        alarms = flags(pack.warnings, _WARNINGS) | flags(pack.protections, _PROTECTIONS)
        return {
            0x90: [
                words(
                    scaled(pack.voltage_v, 10),
                    0,
                    30000 + (-current if self._old else current),
                    scaled(pack.soc_pct, 10),
                )
            ],
            0x93: [switches + scaled(pack.remaining_ah, 1000).to_bytes(4)],
            0x94: [bytes((len(cells), len(sensors), 0, 0, 0)) + words(scaled(pack.cycles))],
            0x95: _numbered(words(*(padded(cells, 48) if self._old else cells)), 6),
            0x96: _numbered(
                bytes((scaled(each) + 40) % 256 for each in sensors).ljust(14 * self._old, b"\0"), 7
            ),
            0x97: [balancing(pack).to_bytes(8, "little")],
            0x98: [alarms.to_bytes(8, "little")],
            0x50: [scaled(pack.design_ah, 1000).to_bytes(4)],
            0x63: _numbered(text(pack.model or "DL-BMS-R32-01E", 14), 7),
        }
