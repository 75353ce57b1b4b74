"""JBD UP16S packs on their RS485-1 sockets."""

import re
from collections.abc import Mapping

from gateway.model import Alarm, Reading, Thresholds
from gateway.sim.wire.binary import BinaryPacks
from gateway.sim.wire.packs import (
    balancing,
    bits,
    cells_c,
    cells_mv,
    flags,
    in_order,
    scaled,
    serial,
    text,
    trips,
    words,
)
from gateway.sim.wire.rtu import framed

MASTER, READ = 1, 0x78
STATUS, DISTURBS = 0x1000, 0x2000
SHIPPED = Thresholds(3650, 2500, 58.4, 40.0, 120, 120, 65, -20, 65, -20)
_VOLTAGES = in_order(
    Alarm.CELL_OVERVOLTAGE, Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_OVERVOLTAGE, Alarm.PACK_UNDERVOLTAGE
)
_THERMAL = (
    *(Alarm.CHARGE_OVERTEMPERATURE, Alarm.CHARGE_UNDERTEMPERATURE),
    *(Alarm.DISCHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE, Alarm.MOSFET_OVERTEMPERATURE),
    *(
        Alarm.AMBIENT_OVERTEMPERATURE,
        Alarm.AMBIENT_UNDERTEMPERATURE,
        Alarm.CELL_IMBALANCE,
        None,
        Alarm.LOW_SOC,
    ),
)
_PROTECTIONS = {
    **_VOLTAGES,
    **in_order(Alarm.CHARGE_OVERCURRENT, None, Alarm.DISCHARGE_OVERCURRENT, None, *_THERMAL, first=4),
    Alarm.SHORT_CIRCUIT: 18,
    Alarm.HARDWARE_FAULT: 19,
    Alarm.REVERSE_POLARITY: 27,
}
_WARNINGS = {
    **_VOLTAGES,
    **in_order(
        Alarm.CHARGE_OVERCURRENT, Alarm.DISCHARGE_OVERCURRENT, *_THERMAL, Alarm.HARDWARE_FAULT, first=4
    ),
}


def _degrees(celsius: float | None) -> int:
    return scaled(celsius, 10) + 500


def _status(pack: Reading, led: list[int]) -> bytes:
    cells, sensors, current_a = cells_mv(pack), cells_c(pack), pack.current_a or 0
    switches = bits(pack.discharge_enabled, pack.charge_enabled, 0, pack.heater_on, 0, 0, 0, pack.limiter_on)
    limit = 1000 * len(led)
    return b"".join(
        (
            words(scaled(pack.voltage_v, 100), 0) + (300_000 + scaled(current_a, 100)).to_bytes(4),
            words(
                *(
                    scaled(each, 100)
                    for each in (pack.soc_pct, pack.remaining_ah, pack.full_ah, pack.design_ah)
                )
            ),
            words(_degrees(pack.mosfet_temperature_c), _degrees(pack.ambient_temperature_c)),
            words(bits(current_a > 0, current_a < 0), scaled(pack.soh_pct)),
            flags(pack.protections, _PROTECTIONS).to_bytes(4) + flags(pack.warnings, _WARNINGS).to_bytes(4),
            words(switches, 0, scaled(pack.cycles)) + bytes(20),
            words(scaled(36.5, len(cells)), limit, 28 * len(cells), limit),
            words(len(cells), *cells, len(sensors), *map(_degrees, sensors)),
            words(0, balancing(pack), 0x0C04) + text("PACK00000001", 30, b"\0"),
            words(len(led), sum(1 << address for address in led) >> 1) + bytes(8),
        )
    )


def _thresholds(pack: Reading) -> bytes:
    now, block = trips(pack, SHIPPED), bytearray(208)
    levels = (
        *(
            scaled(now.cell_high_mv),
            scaled(now.cell_low_mv),
            scaled(now.pack_high_v, 100),
            scaled(now.pack_low_v, 100),
        ),
        *(scaled(now.charge_current_a, 10), scaled(now.discharge_current_a, 10)),
        *map(_degrees, (now.charge_hot_c, now.charge_cold_c, now.discharge_hot_c, now.discharge_cold_c)),
    )
    for offset, level in zip((6, 18, 30, 42, 54, 74, 94, 106, 118, 130), levels, strict=True):
        block[offset : offset + 2] = words(level)
    return bytes(block)


class JbdUpPacks(BinaryPacks):
    """With `relayed`, only the master's socket is wired: it gives its slaves' status, and nothing else."""

    START = re.compile(rb"(?=.[\x45-\x47\x78\x79])", re.DOTALL)
    WRITES = frozenset({0x46, 0x47, 0x79, DISTURBS})

    def __init__(self, packs: Mapping[int, Reading], *, relayed: bool = False) -> None:
        super().__init__(packs)
        self._relayed = relayed

    def _request(self, data: bytes) -> bytes | None:
        request = framed(data[: 8 + int.from_bytes(data[6:8])])
        return request if data.startswith(request) else None

    def _answer(self, request: bytes) -> bytes | None:
        (address, function), start = request[:2], int.from_bytes(request[2:4])
        self.commands[DISTURBS if start == DISTURBS else function] += 1
        if function != READ or not (pack := self._packs.get(address)):
            return None
        led = list(self._present()) if self._relayed and address == MASTER else [address]
        blocks = {
            STATUS: _status(pack, led),
            0x1800: _thresholds(pack),
            0x1C00: (bytes(16) + text(serial(pack), 30, b"\0")).ljust(134, b"\0"),
            0x2810: words(40, 3, 13, 5, 1, 38) + text(pack.model or "UP16S019.16S100A", 32, b"\0"),
        }
        if self._relayed and address != MASTER:
            copy = _status(pack._replace(soc_pct=int(pack.soc_pct or 0)), led)[:-8]
            blocks = {STATUS: copy} if MASTER in self._packs else {}
        data = blocks.get(start)
        return data and framed(request[:6] + words(len(data)) + data)
