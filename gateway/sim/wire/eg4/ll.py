"""EG4-LL packs, on their RS485 sockets or on the Battery-Comm pair."""

from collections.abc import Iterator, Mapping

from gateway.model import Alarm, Reading, Thresholds
from gateway.sim.wire.packs import (
    balancing,
    bits,
    cells_c,
    cells_mv,
    flags,
    in_order,
    padded,
    scaled,
    signed,
    text,
    trips,
    words,
)
from gateway.sim.wire.rtu import READ_HOLDING, Blocks, RtuPacks, framed

MASTER = 1
SHIPPED = Thresholds(3800, 2300, 60.0, 44.8, 102, 102, 70, -5, 75, -20)
_ALARMS = in_order(
    *(Alarm.PACK_OVERVOLTAGE, Alarm.CELL_OVERVOLTAGE, Alarm.PACK_UNDERVOLTAGE, Alarm.CELL_UNDERVOLTAGE),
    *(Alarm.CHARGE_OVERCURRENT, Alarm.DISCHARGE_OVERCURRENT, Alarm.AMBIENT_OVERTEMPERATURE),
    *(Alarm.MOSFET_OVERTEMPERATURE, Alarm.CHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_OVERTEMPERATURE),
    *(Alarm.CHARGE_UNDERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE),
)


def _live(pack: Reading) -> bytes:
    """Registers 0 to 44."""
    current_a, sensors = pack.current_a or 0, [scaled(celsius) for celsius in cells_c(pack)]
    limit_a = pack.full_ah if pack.charge_current_limit_a is None else pack.charge_current_limit_a
    return b"".join(
        (
            words(scaled(pack.voltage_v, 100), signed(scaled(current_a, 100)), *padded(cells_mv(pack), 16)),
            words(scaled(pack.mosfet_temperature_c), max(sensors), max(sensors), scaled(pack.remaining_ah)),
            words(scaled(limit_a), scaled(pack.soh_pct), scaled(pack.soc_pct)),
            words(
                bits(current_a > 0, current_a < 0, pack.protections, pack.limiter_on)
                | bits(pack.heater_on) << 15
            ),
            words(flags(pack.warnings, {**_ALARMS, Alarm.LOW_SOC: 12})),
            words(flags(pack.protections, {**_ALARMS, Alarm.SHORT_CIRCUIT: 13})),
            words(
                flags(pack.protections, {Alarm.HARDWARE_FAULT: 0})
                | flags(pack.warnings, {Alarm.CELL_IMBALANCE: 4})
            ),
            scaled(pack.cycles).to_bytes(4) + scaled(pack.full_ah, 3_600_000).to_bytes(4),
            bytes(celsius % 256 for celsius in padded(sensors, 6)),
            words(len(cells_mv(pack)), scaled(pack.design_ah, 10), balancing(pack)) + bytes(12),
        )
    )


def _parameters(pack: Reading) -> bytes:
    """Registers 45 to 135."""
    now = trips(pack, SHIPPED)
    thermal = {
        94: now.charge_hot_c,
        91: now.charge_cold_c,
        100: now.discharge_hot_c,
        97: now.discharge_cold_c,
    }
    hundredths = {
        71: now.pack_high_v,
        65: now.pack_low_v,
        80: now.charge_current_a,
        81: now.discharge_current_a,
    }
    levels = {
        68: scaled(now.cell_high_mv),
        62: scaled(now.cell_low_mv),
        **{number: scaled(value, 100) for number, value in hundredths.items()},
        **{number: scaled(celsius) + 50 for number, celsius in thermal.items()},
    }
    names = text(pack.model or "LFP-51.2V100Ah-V1.0", 24) + text(pack.firmware or "S02T11", 6)
    return words(*(levels.get(number, 0) for number in range(45, 105))) + names + bytes(32)


class Eg4LlPacks(RtuPacks):
    """Each answers for itself, but for one on address 1 that has slaves: it gives only totals."""

    def __init__(self, packs: Mapping[int, Reading], *, link_bus: bool = False) -> None:
        super().__init__(packs)
        self._link_bus = link_bus

    def _blocks(self, pack: Reading, function: int) -> Blocks:
        live, parameters = _live(pack), _parameters(pack)
        if pack.address == MASTER and len(self._packs) > 1:
            live = bytes(38) + live[38:]
        return (
            {0: live + (bytes(len(parameters)) if self._link_bus else parameters)}
            if function == READ_HOLDING
            else {}
        )


class Eg4LlMasterLinkBus(Eg4LlPacks):
    """The master reads one slave in each tick. Its own values never appear."""

    tick_s = 0.1

    def _answer(self, request: bytes) -> bytes | None:
        return None if request[0] == MASTER else super()._answer(request)

    def round(self) -> Iterator[tuple[float, bytes]]:
        slaves = [address for address in self._present() if address != MASTER]
        for turn, address in enumerate(slaves if MASTER in self._packs else ()):
            request = framed(bytes((address, READ_HOLDING)) + words(0, 45))
            yield turn * self.tick_s, request
            yield turn * self.tick_s, self._answer(request) or b""
