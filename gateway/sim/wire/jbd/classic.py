"""JBD boards that speak DD A5: one alone without an address, or rack packs with theirs."""

import re
from collections.abc import Mapping

from gateway.model import Alarm, Reading
from gateway.sim.wire.binary import BinaryPacks
from gateway.sim.wire.packs import balancing, bits, cells_c, cells_mv, flags, in_order, scaled, signed, words

READ, WRITE = 0xA5, 0x5A
_THERMAL = (
    *(Alarm.CHARGE_OVERTEMPERATURE, Alarm.CHARGE_UNDERTEMPERATURE),
    *(Alarm.DISCHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE),
)
_BOARD = (Alarm.AMBIENT_OVERTEMPERATURE, Alarm.AMBIENT_UNDERTEMPERATURE, Alarm.MOSFET_OVERTEMPERATURE)
_PROTECTIONS = in_order(
    *(
        Alarm.CELL_OVERVOLTAGE,
        Alarm.CELL_UNDERVOLTAGE,
        Alarm.PACK_OVERVOLTAGE,
        Alarm.PACK_UNDERVOLTAGE,
        *_THERMAL,
    ),
    *(
        Alarm.CHARGE_OVERCURRENT,
        Alarm.DISCHARGE_OVERCURRENT,
        Alarm.SHORT_CIRCUIT,
        Alarm.HARDWARE_FAULT,
        None,
        *_BOARD,
    ),
)
_WARNINGS = in_order(
    *(Alarm.CELL_UNDERVOLTAGE, Alarm.CELL_OVERVOLTAGE, Alarm.PACK_UNDERVOLTAGE, Alarm.PACK_OVERVOLTAGE),
    *(
        Alarm.CHARGE_OVERCURRENT,
        Alarm.DISCHARGE_OVERCURRENT,
        *_THERMAL,
        *_BOARD,
        Alarm.CELL_IMBALANCE,
        Alarm.LOW_SOC,
    ),
)


def framed(unsummed: bytes, summed: bytes) -> bytes:
    return b"\xdd" + unsummed + summed + words(0x10000 - sum(summed) & 0xFFFF) + b"\x77"


def _kelvin(celsius: float | None) -> int:
    return scaled(celsius, 10) + 2731


def _status(pack: Reading, *, addressed: bool) -> bytes:
    board = (
        flags(pack.warnings, _WARNINGS),
        _kelvin(pack.ambient_temperature_c),
        _kelvin(pack.mosfet_temperature_c),
    )
    return b"".join(
        (
            words(scaled(pack.voltage_v, 100), signed(scaled(pack.current_a, 100))),
            words(scaled(pack.remaining_ah, 100), scaled(pack.full_ah, 100), scaled(pack.cycles), 0x2C50),
            words(
                balancing(pack), 0, flags(pack.protections, _PROTECTIONS) & (0xFFFF if addressed else 0x1FFF)
            ),
            bytes(
                (
                    0x20,
                    scaled(pack.soc_pct),
                    bits(pack.charge_enabled, pack.discharge_enabled),
                    len(cells_mv(pack)),
                )
            ),
            words(*board) if addressed else b"",
            bytes([len(cells_c(pack))]) + words(*map(_kelvin, cells_c(pack))),
        )
    )


class JbdPacks(BinaryPacks):
    """Without `addressed` it is one board, at address 0. One that is `asleep` ignores its first request."""

    START = re.compile(rb"(?=\xdd.?[\xa5\x5a])", re.DOTALL)
    WRITES = frozenset({WRITE})

    def __init__(
        self, packs: Mapping[int, Reading], *, addressed: bool = False, asleep: bool = False
    ) -> None:
        super().__init__(packs)
        self._addressed, self._asleep = addressed, asleep

    def _request(self, data: bytes) -> bytes | None:
        classic = framed(data[1:2], data[2 : 4 + sum(data[3:4])])
        addressed = framed(b"", data[1 : 5 + sum(data[4:5])])
        return next((request for request in (classic, addressed) if data.startswith(request)), None)

    def _answer(self, request: bytes) -> bytes | None:
        addressed = request[1] not in (READ, WRITE)
        address, mode, command = request[1:4] if addressed else (0, *request[1:3])
        self.commands[mode] += 1
        if addressed != self._addressed or mode != READ or not (pack := self._packs.get(address)):
            return None
        if self._asleep:
            self._asleep = False
            return None
        replies = {
            3: _status(pack, addressed=addressed),
            4: words(*cells_mv(pack)),
            5: (pack.model or "JBD-SP16S020").encode(),
        }
        data = replies.get(command, b"")
        body = bytes((0x00 if data else 0x80, len(data))) + data
        return framed(b"", bytes((address, command)) + body) if addressed else framed(bytes([command]), body)
