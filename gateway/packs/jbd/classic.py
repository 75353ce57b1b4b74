"""JBD's DD A5 protocol: one board without an address, or several with theirs."""

from collections.abc import Sequence, Set
from typing import Any

from gateway.model import Alarm, Reading
from gateway.packs.binary import BinaryDriver, Block, Field
from gateway.packs.driver import FrameError, Plan, Query, RefusalError, Wiring
from gateway.packs.fields import Cursor, alarm_bits, alarms, bit, celsius, numbered_bits, text
from gateway.packs.forms import Forms
from gateway.packs.jbd.frames import ADDRESSED, CLASSIC, READ, START, WRITE, checked

STATUS, CELLS, MODEL = 0x03, 0x04, 0x05
LARGE_UNITS = 7
SENSORS = range(17)
#: Whether address 0 is asked with its address. A sleeping board ignores the first request.
FORMS_AT_0 = (False, False, True, True)

VALUES = {
    "voltage_v": Field(0, "H", 100),
    "current_a": Field(2, "h", 100),
    "remaining_ah": Field(4, "H", 100),
    "full_ah": Field(6, "H", 100),
    "cycles": Field(8, "H"),
    "soc_pct": Field(19, "B"),
}
BOARD = {"ambient_temperature_c": Field(24, "H", 10, 2731), "mosfet_temperature_c": Field(26, "H", 10, 2731)}
_CELL_TEMPERATURES = (
    *(Alarm.CHARGE_OVERTEMPERATURE, Alarm.CHARGE_UNDERTEMPERATURE),
    *(Alarm.DISCHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE),
)
_BOARD_TEMPERATURES = (
    Alarm.AMBIENT_OVERTEMPERATURE,
    Alarm.AMBIENT_UNDERTEMPERATURE,
    Alarm.MOSFET_OVERTEMPERATURE,
)
_CURRENTS = (Alarm.CHARGE_OVERCURRENT, Alarm.DISCHARGE_OVERCURRENT)
_TRIPS = (
    *(Alarm.CELL_OVERVOLTAGE, Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_OVERVOLTAGE, Alarm.PACK_UNDERVOLTAGE),
    *(*_CELL_TEMPERATURES, *_CURRENTS, Alarm.SHORT_CIRCUIT, Alarm.HARDWARE_FAULT),
)
_WARNINGS = (
    *(Alarm.CELL_UNDERVOLTAGE, Alarm.CELL_OVERVOLTAGE, Alarm.PACK_UNDERVOLTAGE, Alarm.PACK_OVERVOLTAGE),
    *(*_CURRENTS, *_CELL_TEMPERATURES, *_BOARD_TEMPERATURES, Alarm.CELL_IMBALANCE, Alarm.LOW_SOC),
)
PROTECTIONS = alarm_bits(protect=dict(enumerate(_TRIPS)))
ADDRESSED_ALARMS = (
    PROTECTIONS + alarm_bits(protect=dict(enumerate(_BOARD_TEMPERATURES, 13))),
    alarm_bits(warn=dict(enumerate(_WARNINGS))),
)


def _status(data: bytes, *, is_addressed: bool) -> dict[str, Any]:
    block = Block(data)
    low_cells, high_cells, protections, switches = block.unpack(12, "3H2xB")
    if bit(switches, LARGE_UNITS):
        raise FrameError("implausible", "this board counts in larger units, which are not known for certain")
    if is_addressed:
        values = {**alarms(ADDRESSED_ALARMS, (protections, block.number(22, "H"))), **block.values(BOARD)}
    else:
        values = {**alarms([PROTECTIONS], [protections]), "warnings": None}
    sensors = Cursor(data[28 if is_addressed else 22 :]).counted("H", SENSORS)
    return {
        **values,
        **block.values(VALUES),
        "cell_temperatures_c": tuple(map(celsius, sensors)),
        "balancing_cells": numbered_bits(high_cells << 16 | low_cells),
        "charge_enabled": bit(switches, 0),
        "discharge_enabled": bit(switches, 1),
    }


def _asked(request: bytes) -> tuple[int, bool]:
    """The address, and whether the request names it."""
    is_addressed = request[1] not in (READ, WRITE)
    return request[1] * is_addressed, is_addressed


class Jbd(BinaryDriver):
    name = "jbd"
    envelopes = (CLASSIC, ADDRESSED)
    baud_rates = (9600,)
    addresses = range(16)
    max_address = 15  # address 5A would turn a read into a write
    gap_s = 0.1
    silence_advice = (
        "a board without DIP switches needs an adapter to itself, and is address 0. On rack packs, wire the "
        'single RS485 sockets by the LEDs in parallel; most of those need protocol = "jbd-up"'
    )
    master_advice = "this is the link pair: use the single RS485 socket by the LEDs"

    def __init__(self, wiring: Wiring | None = None) -> None:
        super().__init__(wiring)
        self._is_addressed = Forms(lambda address: (True,) if address else FORMS_AT_0)

    def plan(self, address: int, works: Set[str]) -> Plan:
        def query(name: str, command: int) -> Query:
            if self._is_addressed.of(address):
                return Query(name, bytes([START]) + checked(bytes((address, READ, command, 0))))
            return Query(name, bytes((START, READ)) + checked(bytes((command, 0))))

        return Plan((query("status", STATUS), query("cells", CELLS)), once=(query("identity", MODEL),))

    def probes(self, *, thorough: bool) -> Sequence[int]:
        return sorted([*range(2, 16)] * 2) if thorough else [*[0] * len(FORMS_AT_0), 1, 1]

    def unanswered(self, request: bytes) -> None:
        self._is_addressed.missed(_asked(request)[0])

    def is_request(self, frame: bytes) -> bool:
        forms = ((CLASSIC, frame[1:2]), (ADDRESSED, frame[2:3]))
        return any(envelope.holds(frame) and mode[0] in (READ, WRITE) for envelope, mode in forms)

    def decode(self, request: bytes, reply: bytes) -> list[Reading]:
        if not self.is_request(request) or request[-6] != READ:
            raise FrameError("malformed", f"the request is not a read of {self.name} with a good checksum")
        (address, is_addressed), command = _asked(request), request[-5]
        head = request[:-6] + bytes([command])
        frame = (ADDRESSED if is_addressed else CLASSIC).replies(request, reply, head)[0]
        status, data = frame[len(head)], frame[len(head) + 2 : -3]
        if status:
            raise RefusalError(f"the pack answered status {status:02X}", final=False)
        if command == STATUS:
            values = _status(data, is_addressed=is_addressed)
        elif command == CELLS and data:
            values = {"cell_voltages_mv": Cursor(data).unpack(f"{len(data) // 2}H")}  # 0 is dead, not spare
        elif command == MODEL:
            values = {"model": text(data)}
        else:
            raise FrameError("mismatch", f"this is not a reply that is known for {self.name}")
        self._is_addressed.answered(address, is_addressed)
        if not is_addressed:
            self.addresses = range(1)  # such a board has the line to itself
        return [Reading(address, **values)]
