"""Seplos V2 packs on their pack bus, with no master."""

import struct
from collections.abc import Iterator, Mapping

from gateway.model import Reading
from gateway.packs.driver import FrameError
from gateway.packs.seplos_v2 import EVENTS
from gateway.packs.ydt1363 import AsciiSplitter, Frame, parse


def _kelvin(celsius: float | None) -> int:
    return round((celsius or 0) * 10) + 2731


def _hundredths(value: float | None) -> int:
    return round((value or 0) * 100)


def _events(pack: Reading) -> bytes:
    events = bytearray(len(EVENTS))
    for protects, alarms in ((False, pack.warnings), (True, pack.protections)):
        for alarm in alarms or ():
            flags = (
                (i, mask)
                for i, bits in enumerate(EVENTS)
                for mask, *name in bits
                if name == [protects, alarm]
            )
            index, mask = next(flags, (0, 0))
            events[index] |= mask
    return bytes(events[:6])


def _switches(pack: Reading) -> int:
    states = (pack.discharge_enabled, pack.charge_enabled, pack.limiter_on, pack.heater_on)
    return sum(bool(on) << bit for bit, on in enumerate(states))


def _telemetry(pack: Reading) -> bytes:
    cells = pack.cell_voltages_mv or ()
    sensors = (*(pack.cell_temperatures_c or ()), pack.ambient_temperature_c, pack.mosfet_temperature_c)
    volts, soc = _hundredths(pack.voltage_v), round((pack.soc_pct or 0) * 10)
    return struct.pack(
        f">xBB{len(cells)}HB{len(sensors)}HhHHB6H8x",
        *(pack.address, len(cells), *cells, len(sensors), *map(_kelvin, sensors)),
        *(_hundredths(pack.current_a), volts, _hundredths(pack.remaining_ah), 10),
        *(_hundredths(pack.full_ah), soc, _hundredths(pack.design_ah), pack.cycles, 1000, volts),
    )


def _status(pack: Reading) -> bytes:
    count = len(pack.cell_voltages_mv or ())
    balancing = sum(1 << cell - 1 for cell in pack.balancing_cells or ())
    return struct.pack(
        f"<xBB{count}xB8xB6sBH11x", pack.address, count, 6, 20, _events(pack), _switches(pack), balancing
    )


def _summary(pack: Reading) -> bytes:
    cells, sensors = pack.cell_voltages_mv or (0,), pack.cell_temperatures_c or (0,)
    volts, soc = _hundredths(pack.voltage_v), round((pack.soc_pct or 0) * 10)
    return struct.pack(
        ">5Hh5H6sB3s",
        *(
            1,
            max(cells),
            min(cells),
            _kelvin(max(sensors)),
            _kelvin(min(sensors)),
            _hundredths(pack.current_a),
        ),
        *(volts, _hundredths(pack.remaining_ah), _hundredths(pack.full_ah), soc, volts),
        *(_events(pack), _switches(pack), b"\x02\x80\x10"),
    )


def _identity(_: Reading) -> bytes:
    return b"1101-SIM  \x10\x06" + b" " * 20


_ANSWERS = {0x42: _telemetry, 0x44: _status, 0x51: _identity, 0x5A: _summary}


class SeplosV2Bus:
    def __init__(self, packs: Mapping[int, Reading]) -> None:
        self._packs = packs
        self._splitter = AsciiSplitter()

    def hear(self, data: bytes) -> Iterator[bytes]:
        for raw in self._splitter.feed(data):
            try:
                asked = parse(raw)
            except FrameError:
                continue
            if pack := self._packs.get(asked.address):
                answer = _ANSWERS.get(asked.code)
                code = 0x5A if asked.code == 0x5A else 0x00 if answer else 0x04
                yield Frame(0x20, asked.address, code, answer(pack) if answer else b"").encode()
