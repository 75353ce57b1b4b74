"""PACE boards with Modbus selected on their inverter ports, which are wired in parallel."""

from collections.abc import Mapping

from gateway.model import Alarm, Reading
from gateway.sim.wire.pace import replies as pace
from gateway.sim.wire.packs import (
    balancing,
    bits,
    cells_c,
    cells_mv,
    flags,
    padded,
    scaled,
    serial,
    signed,
    text,
    words,
)
from gateway.sim.wire.rtu import READ_HOLDING, Blocks, RtuPacks


def _gauge(pack: Reading) -> bytes:
    return words(
        *(
            signed(scaled(pack.current_a, 100)),
            scaled(pack.voltage_v, 100),
            scaled(pack.soc_pct),
            scaled(pack.soh_pct),
        ),
        *(scaled(ah, 100) for ah in (pack.remaining_ah, pack.full_ah, pack.design_ah)),
        scaled(pack.cycles),
    )


def _flags(pack: Reading) -> bytes:
    current_a = pack.current_a or 0
    switches = (pack.charge_enabled, pack.discharge_enabled, pack.limiter_on)
    reversed_ = pace.tripped(pack, Alarm.REVERSE_POLARITY)
    state = bits(current_a > 0, current_a < 0, *switches, False, reversed_, pack.heater_on)
    faults = pace.tripped(pack, Alarm.HARDWARE_FAULT) << 2  # as a temperature sensor's
    return words(
        flags(pack.warnings, pace.WARNINGS), pace.protections(pack), state << 8 | faults, balancing(pack)
    )


def _cells(pack: Reading) -> bytes:
    sensors = padded([scaled(celsius, 10) for celsius in cells_c(pack)], 4)
    others = scaled(pack.mosfet_temperature_c, 10), scaled(pack.ambient_temperature_c, 10)
    return words(*padded(cells_mv(pack), 16, 0xFFFF), *sensors, *others)


def _thresholds(pack: Reading) -> bytes:
    now = pace.settings(pack)
    timed = (
        now.pack_high,
        now.cell_high,
        now.pack_low,
        now.cell_low,
        now.charge_current[:2],
        now.discharge_current[:2],
    )
    thermal = (*now.charge_hot, *now.discharge_hot, *now.charge_cold, *now.discharge_cold, *now.mosfet_hot)
    return words(
        *(scaled(level) for levels in timed for level in (*levels, 10)),
        *(150, 4),
        *(scaled(celsius, 10) for celsius in (*thermal, *now.ambient_hot, *now.ambient_cold)),
        *(3400, 30, 3500 * len(cells_mv(pack)), 2000, 3100, 5, 12, 5, 150, 4),
    )


class PaceModbus(RtuPacks):
    """Without `reserved`, a read that touches a reserved register is refused."""

    frame_gap_s = 0.1

    def __init__(self, packs: Mapping[int, Reading], *, reserved: bool = True) -> None:
        super().__init__(packs)
        self._reserved = reserved

    def _blocks(self, pack: Reading, function: int) -> Blocks:
        if function != READ_HOLDING:
            return {}
        identity = text(pack.firmware or pace.FIRMWARE, 20) + text(serial(pack), 40)
        blocks = {0: _gauge(pack), 9: _flags(pack), 15: _cells(pack), 60: _thresholds(pack), 150: identity}
        if not self._reserved:
            return blocks
        registers = b""
        for first, block in blocks.items():
            registers = registers.ljust(2 * first, b"\0") + block
        return {0: registers}
