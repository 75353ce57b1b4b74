"""EG4 LL, LL-S, WallMount and LifePower4 V2: Modbus RTU. Register numbers are decimal."""

from collections.abc import Set
from typing import Any

from gateway.model import Alarm, Reading, Thresholds
from gateway.packs.binary import Block, Field, cells_fit
from gateway.packs.driver import FrameError, Plan
from gateway.packs.fields import alarm_bits, alarms, bit, fitted, numbered_bits, text
from gateway.packs.rtu import HOLDING, Read, RtuDriver

LIVE, TRIPS, IDENTITY = Read(HOLDING, 0, 39), Read(HOLDING, 45, 91), Read(HOLDING, 105, 23)
MASTER = 1
SUM_WITHIN_V, TEMPERATURE_C = 2.0, (-50, 150)


def _register(number: int, code: str = "H", per_unit: int = 1, zero: int = 0) -> Field:
    return Field(2 * number, code, per_unit, zero)


VALUES = {
    "voltage_v": _register(0, "H", 100),
    "current_a": _register(1, "h", 100),
    "mosfet_temperature_c": _register(18, "h"),
    "remaining_ah": _register(21),
    "charge_current_limit_a": _register(22),
    "soh_pct": _register(23),
    "soc_pct": _register(24),
    "cycles": _register(29, "I"),
    "full_ah": _register(31, "I", 3_600_000),
    "design_ah": _register(37, "H", 10),
}
CELLS, FLAGS, SENSORS = _register(2, "16H"), _register(25, "4H"), _register(33, "4b")
CELL_COUNT, BALANCING = _register(36), _register(38)
_BOTH_LEVELS = dict(
    enumerate(
        (
            *(
                Alarm.PACK_OVERVOLTAGE,
                Alarm.CELL_OVERVOLTAGE,
                Alarm.PACK_UNDERVOLTAGE,
                Alarm.CELL_UNDERVOLTAGE,
            ),
            *(Alarm.CHARGE_OVERCURRENT, Alarm.DISCHARGE_OVERCURRENT),
            *(Alarm.AMBIENT_OVERTEMPERATURE, Alarm.MOSFET_OVERTEMPERATURE),
            *(Alarm.CHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_OVERTEMPERATURE),
            *(Alarm.CHARGE_UNDERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE),
        )
    )
)
ALARMS = (  # registers 26 to 28
    alarm_bits(warn=_BOTH_LEVELS | {12: Alarm.LOW_SOC}),
    alarm_bits(protect=_BOTH_LEVELS | {13: Alarm.SHORT_CIRCUIT}),
    alarm_bits(warn={4: Alarm.CELL_IMBALANCE}, protect=dict.fromkeys(range(3), Alarm.HARDWARE_FAULT)),
)
THRESHOLDS = {
    "cell_low_mv": _register(62),
    "pack_low_v": _register(65, "H", 100),
    "cell_high_mv": _register(68),
    "pack_high_v": _register(71, "H", 100),
    "charge_current_a": _register(80, "H", 100),
    "discharge_current_a": _register(81, "H", 100),
    "charge_cold_c": _register(91, zero=50),
    "charge_hot_c": _register(94, zero=50),
    "discharge_cold_c": _register(97, zero=50),
    "discharge_hot_c": _register(100, zero=50),
}
NAMES = {"model": _register(105, "24s"), "firmware": _register(117, "6s")}  # the serial is often not unique


def _live(block: Block) -> dict[str, Any]:
    values = block.values(VALUES)
    if slots := block.get(CELLS):
        (count,) = block.get(CELL_COUNT) or (0,)
        values["cell_voltages_mv"] = slots[:count] or fitted(slots)
    if flags := block.get(FLAGS):
        values |= {
            **alarms(ALARMS, flags[1:]),
            "limiter_on": bit(flags[0], 3),
            "heater_on": bit(flags[0], 15),
        }
    if sensors := block.get(SENSORS):
        values["cell_temperatures_c"] = tuple(map(float, sensors))
    if balancing := block.get(BALANCING):
        values["balancing_cells"] = numbered_bits(*balancing)
    return values


def _is_possible(reading: Reading) -> bool:
    """PACE's map answers the same request, and so does a pack that sends zeros for a while."""
    cells_mv, volts = reading.cell_voltages_mv, reading.voltage_v
    return (
        volts != 0
        and (cells_mv is None or cells_fit(cells_mv, volts, SUM_WITHIN_V))
        and min(reading.cell_temperatures_c or [0]) >= TEMPERATURE_C[0]
        and (reading.soc_pct or 0) <= 100
    )


class Eg4Ll(RtuDriver):
    name = "eg4-ll"
    baud_rates = (9600, 19200)
    addresses = range(1, 18)
    min_address = 1
    max_address = 64
    hidden_master = MASTER
    gap_s = 0.1
    silence_advice = (
        "use the RS485 sockets at 9600 baud, or the Battery-Comm pair at 19200, and number the packs from 2. "
        'A LifePower4 V1 needs protocol = "eg4-lifepower"'
    )
    master_advice = "number the packs from 2, so that none is the master"

    def plan(self, address: int, works: Set[str]) -> Plan:
        once = (TRIPS.query("thresholds", address), IDENTITY.query("identity", address))
        return Plan((LIVE.query("live", address),), once=once)

    def _read(self, address: int, read: Read, data: bytes) -> Reading:
        if read.function != HOLDING:
            raise FrameError("mismatch", f"function {read.function} is not a read that {self.name} has")
        block = Block(data, 2 * read.start)
        values = _live(block)
        values |= {name: text(raw) for name, raw in block.values(NAMES).items()}
        trips = block.values(THRESHOLDS)
        if trips.keys() == THRESHOLDS.keys() and trips["cell_high_mv"]:  # all are zero on the link bus
            values["thresholds"] = Thresholds(**trips)
        reading = Reading(address, **values)
        if address == MASTER and reading.voltage_v is not None:
            has_totals = reading.voltage_v == 0 and any(data)
            advice = (
                f"the pack on address 1 is the master, and gives no values of its own; {self.master_advice}"
            )
            self.remark = advice if has_totals else None
        is_blank = reading.soh_pct is not None and not any(data)  # other registers may well be all zero
        if is_blank or not _is_possible(reading):
            raise FrameError("implausible", "the values are all zero, or are those of another register map")
        if (
            reading.mosfet_temperature_c
            and not TEMPERATURE_C[0] <= reading.mosfet_temperature_c <= TEMPERATURE_C[1]
        ):
            return reading._replace(mosfet_temperature_c=None)
        return reading
