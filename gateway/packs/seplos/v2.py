"""Seplos V2 (EMU1101 boards): YD/T 1363.3 with version 20."""

from collections.abc import Callable, Set
from functools import lru_cache
from typing import Any

from gateway.model import Alarm, Reading, Thresholds
from gateway.packs.driver import FrameError, Plan, Record, Wiring
from gateway.packs.fields import (
    SENSOR_FAULT,
    Cursor,
    alarm_bits,
    alarms,
    bit,
    celsius,
    fitted,
    numbered_bits,
    paired_bits,
    signed,
    text,
)
from gateway.packs.seplos import v2_stack as stack
from gateway.packs.ydt1363 import AsciiDriver, Frame, parse, unknown_command

TELEMETRY, STATUS, PARAMETERS, HISTORY, IDENTITY, SUMMARY = 0x42, 0x44, 0x47, 0x4B, 0x51, 0x5A
INVERTER_PORT_BAUD = 9600
CELLS = range(1, 33)
SENSORS = range(3, 17)  # the cells' sensors, then ambient, then MOSFET

FAULT = Alarm.HARDWARE_FAULT
VOLTAGE_EVENTS = paired_bits(
    Alarm.CELL_OVERVOLTAGE, Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_OVERVOLTAGE, Alarm.PACK_UNDERVOLTAGE
)
TEMPERATURE_EVENTS = paired_bits(
    Alarm.CHARGE_OVERTEMPERATURE,
    Alarm.CHARGE_UNDERTEMPERATURE,
    Alarm.DISCHARGE_OVERTEMPERATURE,
    Alarm.DISCHARGE_UNDERTEMPERATURE,
)
EVENTS = (
    alarm_bits(
        warn={3: FAULT, 4: Alarm.CELL_IMBALANCE},
        protect={**dict.fromkeys((0, 2, 5, 6, 7), FAULT), 1: SENSOR_FAULT},
    ),
    VOLTAGE_EVENTS,
    TEMPERATURE_EVENTS,
    paired_bits(Alarm.AMBIENT_OVERTEMPERATURE, Alarm.AMBIENT_UNDERTEMPERATURE)
    + alarm_bits(warn={5: Alarm.MOSFET_OVERTEMPERATURE, 7: FAULT}, protect={4: Alarm.MOSFET_OVERTEMPERATURE}),
    paired_bits(Alarm.CHARGE_OVERCURRENT, Alarm.DISCHARGE_OVERCURRENT)
    + alarm_bits(protect=dict.fromkeys((4, 6), Alarm.DISCHARGE_OVERCURRENT))
    + alarm_bits(protect=dict.fromkeys((5, 7), Alarm.SHORT_CIRCUIT)),
    alarm_bits(
        warn={2: Alarm.LOW_SOC},
        protect={
            0: Alarm.PACK_OVERVOLTAGE,
            3: Alarm.LOW_SOC,
            4: Alarm.CELL_UNDERVOLTAGE,
            5: Alarm.REVERSE_POLARITY,
            6: FAULT,
        },
    ),
    alarm_bits(warn=dict.fromkeys(range(5), FAULT)),  # event 8; event 7 holds no alarms
)


def _telemetry(address: int, info: Cursor) -> Reading:
    info.take(2)
    cells = info.counted("H", CELLS)
    *sensors, ambient, mosfet = map(celsius, info.counted("H", SENSORS))
    current, voltage, remaining = info.unpack("hHH")
    # Pylontech shares the version and the command, and has a count of 2 or 4 here.
    full, soc, design, cycles, soh, *_ = info.counted("H", range(6, 33))
    info.end()
    return Reading(
        address,
        cell_voltages_mv=cells,
        cell_temperatures_c=tuple(sensors),
        ambient_temperature_c=ambient,
        mosfet_temperature_c=mosfet,
        current_a=current / 100,
        voltage_v=voltage / 100,
        remaining_ah=remaining / 100,
        full_ah=full / 100,
        design_ah=design / 100,
        soc_pct=soc / 10,
        soh_pct=soh / 10,
        cycles=cycles,
    )


@lru_cache(maxsize=64)  # a stack sends the same few all day
def _flags(events: tuple[int, ...], switches: int) -> dict[str, Any]:
    return {
        **alarms(EVENTS, events),
        "discharge_enabled": bit(switches, 0),
        "charge_enabled": bit(switches, 1),
        "limiter_on": bit(switches, 2),
        "heater_on": bit(switches, 3),
    }


def _status(address: int, info: Cursor) -> Reading:
    info.take(2)
    info.counted("B", CELLS)  # these say where, not how bad: the names come from the events
    info.counted("B", SENSORS)
    info.take(2)
    flags = info.counted("B", range(14, 65))
    info.end()
    broken_wire = 1 if flags[10] or flags[11] else 0  # counts as lost voltage sensing
    events, balancing = (flags[0] | broken_wire, *flags[1:6], flags[13]), flags[7] | flags[8] << 8
    return Reading(address, balancing_cells=numbered_bits(balancing), **_flags(events, flags[6]))


def _summary(address: int, info: Cursor) -> Reading:
    highest, lowest, hottest, coldest, current, voltage, remaining, full, soc = info.unpack("2x4Hh4H2x")
    *events, switches, event_8 = info.unpack("7BxBx")
    info.end()
    return Reading(
        address,
        cell_max_mv=highest,
        cell_min_mv=lowest,
        cell_max_temperature_c=celsius(hottest),
        cell_min_temperature_c=celsius(coldest),
        current_a=current / 100,
        voltage_v=voltage / 100,
        remaining_ah=remaining / 100,
        full_ah=full / 100,
        soc_pct=soc / 10,
        **_flags((*events, event_8), switches),
    )


def _parameters(address: int, info: Cursor) -> Reading:
    info.take(1)
    words = info.counted("H", range(60, 61))
    info.counted("B", range(27, 28))
    info.counted("B", range(8, 9))
    model = text(info.take(10))

    def amperes(*numbers: int) -> float:
        """The lower of warning and trip: past the warning the BMS already throttles itself."""
        return min(abs(signed(words[number])) for number in numbers) / 100

    thresholds = Thresholds(
        cell_high_mv=words[4],
        cell_low_mv=words[6],
        pack_high_v=words[14] / 100,
        pack_low_v=words[16] / 100,
        charge_hot_c=celsius(words[24]),
        charge_cold_c=celsius(words[26]),
        discharge_hot_c=celsius(words[32]),
        discharge_cold_c=celsius(words[34]),
        charge_current_a=amperes(50, 54),
        discharge_current_a=amperes(52, 55),
    )
    return Reading(address, model=model, design_ah=words[58] / 100, thresholds=thresholds)


def _identity(address: int, info: Cursor) -> Reading:
    model = text(info.take(10))
    major, minor = info.unpack("BB20x")
    info.end()
    return Reading(address, model=model, firmware=f"{major}.{minor:02}")


def _serial(address: int, info: Cursor) -> Reading:
    return Reading(address, serial=text(info.take(30)))


def _record(address: int, info: Cursor) -> Record:
    is_last, *time = info.unpack("xBH5B2x")
    flags = alarms(EVENTS, info.unpack("6B3xB6x"))
    cells = info.unpack("16H")  # whatever the pack has
    *sensors, ambient, mosfet = map(celsius, info.unpack("6H"))
    current, voltage, remaining, full, soc, design, cycles = info.unpack("h6H12x")
    reading = Reading(
        *(address, voltage / 100, current / 100, soc / 10),
        remaining_ah=remaining / 100,
        full_ah=full / 100,
        design_ah=design / 100,
        cycles=cycles,
        cell_voltages_mv=fitted(cells),
        cell_temperatures_c=tuple(sensors),
        ambient_temperature_c=ambient,
        mosfet_temperature_c=mosfet,
        **flags,
    )
    return Record(tuple(time), reading, bool(is_last))


_LAYOUTS: dict[int, Callable[[int, Cursor], Reading]] = {
    TELEMETRY: _telemetry,
    STATUS: _status,
    PARAMETERS: _parameters,
    IDENTITY: _identity,
    SUMMARY: _summary,
    HISTORY: lambda address, info: _record(address, info).reading if info.left else Reading(address),
    **stack.LAYOUTS,
    0xA2: _serial,
    0xA4: _serial,
    0x4D: lambda address, _: Reading(address),  # clock
    0x4F: lambda address, _: Reading(address),  # protocol version
}


class SeplosV2(AsciiDriver):
    name = "seplos-v2"
    version = 0x20
    reply_codes = AsciiDriver.reply_codes | {0xE1, 0xE2, 0xE3, 0xE4}
    baud_rates = (19200, INVERTER_PORT_BAUD)
    addresses = range(16)
    max_address = 15
    hidden_master = 0
    has_history = True
    silence_advice = (
        "the RS485 sockets run at 19200 baud (9600 on old firmware) and the pair in the CAN socket at 9600; "
        "B is on pins 1/8 and A on 2/7"
    )
    master_advice = (
        "its own values never cross this line. Set DIP 5-8 OFF on pack 0, or read the RS485 pair in its "
        "CAN socket as well (9600 baud)"
    )

    def __init__(self, wiring: Wiring | None = None) -> None:
        super().__init__(wiring)
        if self.wiring.baud == INVERTER_PORT_BAUD:
            self.gap_s = 0.2  # this port ends a frame after 104 ms of silence, not at CR
        if self.wiring.baud == INVERTER_PORT_BAUD or self.wiring.mode == "master":
            self.group_address = stack.ADDRESS

    def plan(self, address: int, works: Set[str]) -> Plan:
        if address == stack.ADDRESS:
            return self._stack_plan(works)
        telemetry = self._query("telemetry", address, TELEMETRY, bytes([address]))
        status = self._query("status", address, STATUS, bytes([address]))
        if not works:
            return Plan((telemetry, status))
        summary = self._query("summary", address, SUMMARY)
        once = (self._query("parameters", address, PARAMETERS), self._query("identity", address, IDENTITY))
        if summary.name in works:
            return Plan((summary,), detail=(telemetry,), occasional=(status,), once=once)
        return Plan((telemetry, status), once=once, shortcut=summary)

    def _stack_plan(self, works: Set[str]) -> Plan:
        totals = self._query("stack totals", stack.ADDRESS, stack.TOTALS)
        if totals.name not in works:
            return Plan((totals,))  # 0x63 is a write to a PACE, so the make comes first
        limits = self._query("stack limits", stack.ADDRESS, stack.LIMITS)
        flags = self._query("stack alarms", stack.ADDRESS, stack.ALARMS)
        count = self._query("stack identity", stack.ADDRESS, stack.IDENTITY)  # old firmware lacks it
        if count.name in works:
            return Plan((totals, limits, flags), occasional=(count,))
        return Plan((totals, limits, flags), shortcut=count)

    def _is_reply(self, frame: Frame) -> bool:
        # The summary's answer repeats the command where the return code belongs.
        return super()._is_reply(frame) or (frame.code == SUMMARY and bool(frame.info))

    def _read(self, asked: Frame, reply: Frame) -> list[Reading]:
        if asked.code not in _LAYOUTS:
            raise unknown_command(asked, self.name)
        if (asked.code == SUMMARY) != (reply.code == SUMMARY):
            raise FrameError("mismatch", "the reply answers another command")
        return [_LAYOUTS[asked.code](reply.address, Cursor(reply.info))]

    def _implied_request(self, reply: bytes) -> bytes | None:
        heard = parse(reply)
        return Frame(self.version, heard.address, SUMMARY).encode() if heard.code == SUMMARY else None

    def history_request(self, address: int, index: int) -> bytes:
        return Frame(self.version, address, HISTORY, bytes([0, index > 0])).encode()  # "oldest", then "next"

    def history_record(self, request: bytes, reply: bytes) -> Record | None:
        _, frame = self.answer(request, reply)
        return _record(frame.address, Cursor(frame.info)) if frame.info else None
