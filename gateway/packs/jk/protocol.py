"""JK PB: polled with function 03, or overheard on the link bus. Both show the same three areas.

A read's start counts bytes and its length words. Its fields are big-endian; a record's are little-endian.
"""

from collections import deque
from collections.abc import Set
from typing import Any

from gateway.model import Alarm, Reading, Thresholds
from gateway.packs.binary import Block, Field, cells_fit
from gateway.packs.driver import FrameError, Plan, Wiring
from gateway.packs.fields import alarm_bits, alarms, bit, fitted, numbered_bits, text
from gateway.packs.jk import records
from gateway.packs.jk.records import IDENTITY, LIVE, SETTINGS
from gateway.packs.rtu import HOLDING, RTU, Read, RtuDriver, is_sound

STATE, CELLS = Read(HOLDING, LIVE + 0x8A, 66), Read(HOLDING, LIVE, 37)
LIMITS = Read(HOLDING, SETTINGS, 64)
MODEL, SERIAL = Read(HOLDING, IDENTITY, 16), Read(HOLDING, IDENTITY + 0x50, 8)  # around the PIN and password
WRITE = 0x10
AREA_REGISTERS = 0x200
SUM_WITHIN_V = 0.5
CUT_RECORDS_TO_TELL, OF_RECORDS = 3, 30

VALUES = {
    "voltage_v": Field(0x90, "I", 1000),
    "current_a": Field(0x98, "i", 1000),
    "soc_pct": Field(0xA7, "B"),
    "remaining_ah": Field(0xA8, "i", 1000),
    "full_ah": Field(0xAC, "I", 1000),
    "cycles": Field(0xB0, "I"),
    "soh_pct": Field(0xB8, "B"),
    "charge_enabled": Field(0xC0, "?"),
    "discharge_enabled": Field(0xC1, "?"),
    "heater_on": Field(0xD1, "?"),
    "limiter_on": Field(0x10C, "?"),
}
CELLS_PRESENT, ALARMS_AT, SENSORS_PRESENT = 0x40, 0xA0, 0xD0
MOSFET_SENSOR, CELL_SENSORS = (0, 0x8A), ((1, 0x9C), (2, 0x9E), (4, 0xFA), (5, 0xFC))  # 3 copies the MOSFET's
OPEN_SENSOR = -2000
ALARMS = alarm_bits(
    warn={21: Alarm.CHARGE_OVERTEMPERATURE} | dict.fromkeys((0, 3, 20, 22, 23), Alarm.HARDWARE_FAULT),
    protect={
        1: Alarm.MOSFET_OVERTEMPERATURE,
        4: Alarm.CELL_OVERVOLTAGE,
        5: Alarm.PACK_OVERVOLTAGE,
        8: Alarm.CHARGE_OVERTEMPERATURE,
        9: Alarm.CHARGE_UNDERTEMPERATURE,
        11: Alarm.CELL_UNDERVOLTAGE,
        12: Alarm.PACK_UNDERVOLTAGE,
        15: Alarm.DISCHARGE_OVERTEMPERATURE,
        27: Alarm.DISCHARGE_UNDERTEMPERATURE,
        **dict.fromkeys((6, 7), Alarm.CHARGE_OVERCURRENT),
        **dict.fromkeys((13, 25, 26), Alarm.DISCHARGE_OVERCURRENT),
        **dict.fromkeys((14, 24), Alarm.SHORT_CIRCUIT),
        **dict.fromkeys((2, 10, 16, 17), Alarm.HARDWARE_FAULT),
    },
) + alarm_bits(warn={21: Alarm.DISCHARGE_OVERTEMPERATURE})
THRESHOLDS = {
    "cell_low_mv": Field(0x04, "I"),
    "cell_high_mv": Field(0x0C, "I"),
    "charge_current_a": Field(0x2C, "I", 1000),
    "discharge_current_a": Field(0x38, "I", 1000),
    "charge_hot_c": Field(0x4C, "i", 10),
    "discharge_hot_c": Field(0x54, "i", 10),
    "charge_cold_c": Field(0x5C, "i", 10),
}
REQUESTED_CELL_MV, CELL_COUNT, DISCHARGE_COLD = 0x20, 0x6C, 0x122
DESIGN = {"design_ah": Field(0x7C, "I", 1000)}
NAMES = {"model": Field(0x00, "16s"), "firmware": Field(0x18, "8s"), "serial": Field(0x50, "16s")}


def _live(block: Block) -> dict[str, Any]:
    values = block.values(VALUES) | _temperatures(block)
    if values.get("voltage_v") == 0 or values.get("soc_pct", 0) > 100:
        raise FrameError("implausible", "no JK has these values; set the pack's UART1 protocol to 001")
    if block.has(ALARMS_AT, "I"):
        values |= alarms([ALARMS], block.unpack(ALARMS_AT, "I"))
    if block.has(0, "16H"):
        slots = block.unpack(0, "32H" if block.has(0, "32H") else "16H")
        present = numbered_bits(block.number(CELLS_PRESENT, "I")) if block.has(CELLS_PRESENT, "I") else ()
        values["cell_voltages_mv"] = tuple(slots[number - 1] for number in present) or fitted(slots)
    return values


def _temperatures(block: Block) -> dict[str, Any]:
    present = block.number(SENSORS_PRESENT, "B") if block.has(SENSORS_PRESENT, "B") else 0xFF

    def measured_c(*sensors: tuple[int, int]) -> tuple[float, ...] | None:
        if not all(block.has(offset, "h") for _, offset in sensors):
            return None
        raw = (block.number(offset, "h") for number, offset in sensors if bit(present, number))
        return tuple(each / 10 for each in raw if each != OPEN_SENSOR)

    mosfet_c = measured_c(MOSFET_SENSOR)
    return {
        "cell_temperatures_c": measured_c(*CELL_SENSORS),
        "mosfet_temperature_c": mosfet_c[0] if mosfet_c else None,
    }


def _settings(block: Block) -> dict[str, Any]:
    values, trips = block.values(DESIGN), block.values(THRESHOLDS)
    if block.has(DISCHARGE_COLD, "b"):
        trips["discharge_cold_c"] = block.number(DISCHARGE_COLD, "b") or None  # only V19 has one
    if trips.keys() >= THRESHOLDS.keys():  # a part of them must not replace the whole
        values["thresholds"] = Thresholds(**trips)
    if block.has(REQUESTED_CELL_MV, "I") and block.has(CELL_COUNT, "I"):
        requested_mv = block.number(REQUESTED_CELL_MV, "I") * block.number(CELL_COUNT, "I")
        values["charge_voltage_limit_v"] = requested_mv / 1000 or None
    return values


def _identity(block: Block) -> dict[str, Any]:
    return {name: text(raw.partition(b"\0")[0]) for name, raw in block.values(NAMES).items()}


_LAYOUTS = {SETTINGS: _settings, LIVE: _live, IDENTITY: _identity}


class Jk(RtuDriver):
    name = "jk"
    envelopes = (records.RECORD, RTU)
    baud_rates = (115200, 9600)
    addresses = range(16)
    max_address = 15
    master_round_s = 12.8
    timeout_s = 0.3
    gap_s = 0.1
    silence_advice = (
        "on RS485-1, set each pack's UART1 protocol to 001 in the JK app. On RS485-2, firmware 19.10 and "
        "later may need the app's 'erase history data'. If polling stays unreliable, put one pack on DIP 0, "
        "and the gateway will listen on RS485-2"
    )
    master_advice = "a JK on DIP 0 is read by listening on RS485-2 at 115200 baud, and nothing needs rewiring"

    def __init__(self, wiring: Wiring | None = None) -> None:
        super().__init__(wiring)
        self._were_cut: deque[bool] = deque(maxlen=OF_RECORDS)

    def plan(self, address: int, works: Set[str]) -> Plan:
        return Plan(
            (STATE.query("state", address), CELLS.query("cells", address)),
            occasional=(LIMITS.query("settings", address),),  # owners change them by Bluetooth
            once=(MODEL.query("identity", address), SERIAL.query("serial", address)),
        )

    def is_request(self, frame: bytes) -> bool:
        return super().is_request(frame) and (frame[1], len(frame)) != (WRITE, records.TRAILER_BYTES)

    def decode(self, request: bytes, reply: bytes) -> list[Reading]:
        if len(request) != records.TRIGGER_BYTES or request[1] != WRITE or not is_sound(request):
            return super().decode(request, reply)
        area, data = records.opened(request, reply)
        if area is None:
            return []
        reading = Reading(request[0], **_LAYOUTS[area](Block(data, order="<")))
        cells_mv = reading.cell_voltages_mv
        if cells_mv and not cells_fit(cells_mv, reading.voltage_v, SUM_WITHIN_V):  # the sum is only one byte
            raise FrameError(
                "implausible", "the cell voltages are impossible, or do not add up to the pack's"
            )
        return [reading]

    def overhear(self, frame: bytes) -> list[Reading]:
        if frame.startswith(records.HEADER):
            self._were_cut.append(records.is_cut(frame))
            advice = "records end too early, as they do with FT232R adapters; try another adapter"
            self.remark = advice if sum(self._were_cut) >= CUT_RECORDS_TO_TELL else None
        return super().overhear(frame)

    def _implied_request(self, reply: bytes) -> bytes | None:
        return records.trigger_of(reply)

    def _read(self, address: int, read: Read, data: bytes) -> Reading:
        offset = read.start % AREA_REGISTERS
        layout = _LAYOUTS.get(read.start - offset)
        if read.function != HOLDING or layout is None:
            raise FrameError("mismatch", f"this is not a read that {self.name} has")
        return Reading(address, **layout(Block(data, offset)))
