"""Seplos V3 (BMS 3.0, made by XZH): Modbus RTU. Address 0 is an ordinary address here."""

from collections.abc import Callable, Set
from typing import Any

from gateway.model import Alarm, Reading, Thresholds
from gateway.packs.driver import FrameError, Plan, Wiring
from gateway.packs.fields import (
    SENSOR_FAULT,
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
from gateway.packs.rtu import COILS, INPUT, Read, Registers, RtuDriver, is_sound, registers
from gateway.packs.seplos.v2 import TEMPERATURE_EVENTS, VOLTAGE_EVENTS

PIA, PIB, PIC = Read(INPUT, 0x1000, 18), Read(INPUT, 0x1100, 26), Read(COILS, 0x1200, 144)
SPA, VIA = Read(INPUT, 0x1300, 106), Read(INPUT, 0x1700, 51)
EIA, EIC = Read(INPUT, 0x2000, 26), Read(COILS, 0x2200, 80)

FAULT = Alarm.HARDWARE_FAULT
EVENTS = (  # the last ten bytes of PIC
    (),  # state
    VOLTAGE_EVENTS,
    TEMPERATURE_EVENTS,
    paired_bits(Alarm.AMBIENT_OVERTEMPERATURE, Alarm.AMBIENT_UNDERTEMPERATURE, Alarm.MOSFET_OVERTEMPERATURE),
    alarm_bits(
        warn={0: Alarm.CHARGE_OVERCURRENT, 3: Alarm.DISCHARGE_OVERCURRENT},
        protect=dict.fromkeys((1, 2), Alarm.CHARGE_OVERCURRENT)
        | dict.fromkeys((4, 5), Alarm.DISCHARGE_OVERCURRENT)
        | {6: Alarm.SHORT_CIRCUIT},
    ),
    alarm_bits(
        warn={6: FAULT},
        protect=dict(
            enumerate(
                (
                    Alarm.SHORT_CIRCUIT,
                    Alarm.REVERSE_POLARITY,
                    Alarm.CHARGE_OVERCURRENT,
                    Alarm.DISCHARGE_OVERCURRENT,
                )
            )
        ),
    ),
    alarm_bits(warn={2: Alarm.LOW_SOC, 4: Alarm.CELL_IMBALANCE}, protect={3: Alarm.LOW_SOC}),
    (),  # switches
    alarm_bits(warn={4: Alarm.CELL_IMBALANCE}),
    alarm_bits(
        warn={6: FAULT},
        protect={0: SENSOR_FAULT, **dict.fromkeys((1, 2, 3, 5, 7), FAULT), 4: Alarm.CELL_IMBALANCE},
    ),
)


def _magnitude(word: int) -> int:
    return abs(signed(word))


def _hundredths(word: int) -> float:
    return word / 100


def _tenths(word: int) -> float:
    return word / 10


Fields = dict[int, tuple[str, Callable[[int], float]]]
VALUES: Fields = {
    0x1000: ("voltage_v", _hundredths),
    0x1001: ("current_a", lambda word: signed(word) / 100),
    0x1002: ("remaining_ah", _hundredths),
    0x1003: ("full_ah", _hundredths),
    0x1005: ("soc_pct", _tenths),
    0x1006: ("soh_pct", _tenths),
    0x1007: ("cycles", int),
    0x100A: ("cell_max_mv", int),
    0x100B: ("cell_min_mv", int),
    0x100C: ("cell_max_temperature_c", celsius),
    0x100D: ("cell_min_temperature_c", celsius),
    0x100F: ("discharge_current_limit_a", _magnitude),
    0x1010: ("charge_current_limit_a", int),
    0x1118: ("ambient_temperature_c", celsius),
    0x1119: ("mosfet_temperature_c", celsius),
    0x1358: ("design_ah", _hundredths),
    0x1359: ("full_ah", _hundredths),
    0x135A: ("remaining_ah", _hundredths),
    0x1365: ("charge_voltage_limit_v", _hundredths),
    0x1366: ("charge_current_limit_a", int),
    0x1367: ("discharge_current_limit_a", _magnitude),
}
THRESHOLDS: Fields = {  # the protections, and for currents the warnings too
    0x1305: ("pack_high_v", _hundredths),
    0x1309: ("pack_low_v", _hundredths),
    0x130D: ("cell_high_mv", int),
    0x1311: ("cell_low_mv", int),
    0x1316: ("charge_current_a", _magnitude),
    0x1317: ("charge_current_a", _magnitude),
    0x131C: ("discharge_current_a", _magnitude),
    0x131D: ("discharge_current_a", _magnitude),
    0x1332: ("charge_hot_c", celsius),
    0x1336: ("charge_cold_c", celsius),
    0x133A: ("discharge_hot_c", celsius),
    0x133E: ("discharge_cold_c", celsius),
}


def _pick(fields: Fields, words: Registers) -> dict[str, Any]:
    """Where two registers give one field, the lower counts."""
    found = ((name, convert(words[number])) for number, (name, convert) in fields.items() if number in words)
    return dict(sorted(found, reverse=True))


def _status(address: int, events: bytes) -> Reading:
    flags = alarms(EVENTS, events)
    return Reading(
        address,
        **flags,
        discharge_enabled=bit(events[7], 0),
        charge_enabled=bit(events[7], 1),
        limiter_on=bit(events[7], 2),
        heater_on=bit(events[7], 3),
    )


def _stack_totals(address: int, words: Registers) -> Reading:
    """Seen over Bluetooth only, so never asked for; `packgate decode` can still show it."""

    def long(number: int) -> int:
        return signed(words[number + 1]) << 16 | words[number]  # low word first

    return Reading(
        address,
        whole_stack=True,
        voltage_v=long(0x2000) / 100,
        current_a=long(0x2002) / 10,
        remaining_ah=long(0x2004) / 100,
        full_ah=long(0x2006) / 100,
        design_ah=long(0x200A) / 100,
        discharge_current_limit_a=abs(long(0x2010)) / 10,
        charge_current_limit_a=long(0x2012) / 10,
        charge_voltage_limit_v=words[0x2014] / 10,
        discharge_voltage_limit_v=words[0x2015] / 10,
        cycles=words[0x2017],
        soc_pct=words[0x2018] / 10,
        soh_pct=words[0x2019] / 10,
    )


class SeplosV3(RtuDriver):
    name = "seplos-v3"
    baud_rates = (19200,)
    addresses = range(17)
    max_address = 0x7F
    silence_advice = (
        "a lone pack answers at address 0 and 19200 baud, with B on pins 1/8 and A on 2/7; "
        "leave the middle pins open, since they number the packs"
    )
    master_advice = "linked packs are read by listening, and nothing needs rewiring"

    def __init__(self, wiring: Wiring | None = None) -> None:
        super().__init__(wiring)
        self._fitted: dict[int, tuple[int, int]] = {}  # sensors and cells, by address

    def plan(self, address: int, works: Set[str]) -> Plan:
        once = (SPA.query("parameters", address), VIA.query("identity", address))
        vital = (PIA.query("totals", address), PIC.query("status", address))
        return Plan(vital, detail=(PIB.query("cells", address),), once=once)

    def _implied_request(self, reply: bytes) -> bytes | None:
        """The master sends its own three blocks unasked."""
        for read in (PIA, PIB, PIC):
            if reply[1:3] == bytes([read.function, read.data_bytes]) and is_sound(reply):
                return read.request(reply[0])
        return None

    def _read(self, address: int, read: Read, data: bytes) -> Reading:
        if read == PIC:
            balancing = numbered_bits(int.from_bytes(data[6:8], "little"))
            return _status(address, data[8:])._replace(balancing_cells=balancing)
        if read == EIC:
            return _status(address, data)._replace(whole_stack=True)
        if read.function == COILS:
            return Reading(address)
        if read.function != INPUT:
            raise FrameError("mismatch", f"function {read.function} is not a read that {self.name} has")
        words = registers(read, data)
        if read == EIA:
            return _stack_totals(address, words)
        values = _pick(VALUES, words) | self._cells(address, words)
        if thresholds := _pick(THRESHOLDS, words):
            values["thresholds"] = Thresholds(**thresholds)
        if words.has(0x1700, 0x1723):
            version = text(words.ascii(0x1714, 0x1714))
            values["firmware"] = version and ".".join(version)
            values |= {
                "model": text(words.ascii(0x170A, 0x1713)),
                "serial": text(words.ascii(0x1715, 0x1723)),
            }
        return Reading(address, **values)

    def _cells(self, address: int, words: Registers) -> dict[str, Any]:
        """The block always has 16 cells and 8 sensors, whatever is fitted."""
        if words.has(0x1300, 0x1301) and 1 <= words[0x1300] <= 8 and 4 <= words[0x1301] <= 16:
            self._fitted[address] = (words[0x1300], words[0x1301])
        sensors, count = self._fitted.get(address, (4, 0))
        values: dict[str, Any] = {}
        if words.has(0x1100, 0x110F):
            cells = words.span(0x1100, 0x110F)
            values["cell_voltages_mv"] = cells[:count] or fitted(cells)
        if words.has(0x1110, 0x110F + sensors):
            values["cell_temperatures_c"] = tuple(map(celsius, words.span(0x1110, 0x110F + sensors)))
        return values
