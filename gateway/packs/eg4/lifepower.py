"""EG4 LifePower4 V1, Narada, Revov, Basen and other Tianpower packs."""

from collections import defaultdict
from collections.abc import Sequence, Set

from gateway.model import Alarm, Reading
from gateway.packs.binary import BinaryDriver, cells_fit
from gateway.packs.driver import FrameError, Plan, Query, RefusalError, Wiring
from gateway.packs.eg4.frames import (
    ENVELOPE_BYTES,
    FIRMWARE,
    HEAD_BYTES,
    LIFEPOWER,
    SERIAL,
    STARTS,
    STATUS,
    checked,
)
from gateway.packs.eg4.witness import SUM_WITHIN_V, Witness
from gateway.packs.fields import Cursor, alarm_bits, alarms, bit, text
from gateway.packs.forms import Forms

ONE = range(1, 2)
GROUPS = (range(1, 33), ONE, ONE, ONE, range(1, 17), range(5, 9), ONE, ONE, ONE)  # how many values 01-09 hold
CELL_MASK, BALANCING = 0x1FFF, 15
CELL, AMBIENT, MOSFET = (0x00,), (0x20,), (0x40, 0x80)  # a temperature's high byte
FAULT = Alarm.HARDWARE_FAULT
ALARMS = (  # the ten status bytes
    alarm_bits(protect={3: Alarm.CELL_UNDERVOLTAGE} | dict.fromkeys(range(4, 8), FAULT)),
    alarm_bits(protect={0: FAULT, 1: FAULT, 2: Alarm.REVERSE_POLARITY}),
    alarm_bits(protect={0: Alarm.DISCHARGE_OVERTEMPERATURE, 1: Alarm.DISCHARGE_UNDERTEMPERATURE}),
    alarm_bits(
        protect={
            2: Alarm.SHORT_CIRCUIT,
            3: Alarm.CHARGE_OVERCURRENT,
            4: Alarm.CELL_OVERVOLTAGE,
            5: Alarm.CELL_UNDERVOLTAGE,
            6: Alarm.CHARGE_OVERTEMPERATURE,
            7: Alarm.CHARGE_UNDERTEMPERATURE,
        }
    )
    + alarm_bits(protect={3: Alarm.DISCHARGE_OVERCURRENT}),
    alarm_bits(protect={0: Alarm.AMBIENT_UNDERTEMPERATURE, 1: Alarm.AMBIENT_OVERTEMPERATURE}),
    alarm_bits(protect={5: Alarm.MOSFET_OVERTEMPERATURE}),
    (),
    alarm_bits(warn={0: Alarm.LOW_SOC}, protect={3: FAULT, 5: FAULT}),
    alarm_bits(
        warn={
            0: Alarm.AMBIENT_OVERTEMPERATURE,
            1: Alarm.AMBIENT_UNDERTEMPERATURE,
            2: Alarm.MOSFET_OVERTEMPERATURE,
            3: Alarm.LOW_SOC,
            4: Alarm.CELL_IMBALANCE,
            5: Alarm.DISCHARGE_OVERTEMPERATURE,
            6: Alarm.DISCHARGE_UNDERTEMPERATURE,
        }
    ),
    alarm_bits(
        warn={
            0: Alarm.CELL_OVERVOLTAGE,
            1: Alarm.CELL_UNDERVOLTAGE,
            2: Alarm.PACK_OVERVOLTAGE,
            3: Alarm.PACK_UNDERVOLTAGE,
            4: Alarm.CHARGE_OVERCURRENT,
            5: Alarm.DISCHARGE_OVERCURRENT,
            6: Alarm.CHARGE_OVERTEMPERATURE,
            7: Alarm.CHARGE_UNDERTEMPERATURE,
        }
    ),
)


def _groups(data: Cursor) -> list[tuple[int, ...]]:
    """Later ones have other widths, and hold nothing that is needed."""
    groups = []
    for number, allowed in enumerate(GROUPS, 1):
        if data.byte() != number:
            raise FrameError("implausible", f"group {number} is not where it belongs")
        groups.append(data.counted("H", allowed))
    return groups


def _celsius(sensors: Sequence[int], kinds: Sequence[int]) -> tuple[float, ...]:
    return tuple(raw % 256 - 50.0 for raw in sensors if raw >> 8 in kinds)


def _status(address: int, data: bytes) -> Reading:
    cells, (current,), (soc,), (full,), sensors, words, (cycles,), (volts,), (soh,) = _groups(Cursor(data))
    flags = b"".join(word.to_bytes(2) for word in words[:5])
    cells_mv, current_a = tuple(raw & CELL_MASK for raw in cells), (30000 - current) / 100
    if not cells_fit(cells_mv, volts / 100, SUM_WITHIN_V):
        raise FrameError("implausible", "the cell voltages are impossible, or do not add up to the pack's")
    if (current_a < 0 and bit(flags[3], 0)) or (current_a > 0 and bit(flags[3], 1)):
        raise FrameError("implausible", "the current's sign contradicts the pack's state")
    return Reading(
        address,
        voltage_v=volts / 100,
        current_a=current_a,
        soc_pct=soc / 100,
        soh_pct=soh / 100,
        full_ah=full / 100,
        cycles=cycles,
        cell_voltages_mv=cells_mv,
        balancing_cells=tuple(number for number, raw in enumerate(cells, 1) if bit(raw, BALANCING)),
        cell_temperatures_c=_celsius(sensors, CELL),
        ambient_temperature_c=max(_celsius(sensors, AMBIENT), default=None),
        mosfet_temperature_c=max(_celsius(sensors, MOSFET), default=None),
        charge_enabled=not bit(flags[2], 4),
        discharge_enabled=not bit(flags[2], 5),
        heater_on=bit(flags[5], 4),
        **alarms(ALARMS, flags),
    )


class Eg4Lifepower(BinaryDriver):
    name = "eg4-lifepower"
    envelopes = (LIFEPOWER,)
    baud_rates = (9600,)
    addresses = range(16)
    max_address = 16
    remembered_replies = 3
    gap_s = 0.1
    silence_advice = (
        "use the chained RS485 sockets (EG4: B on pin 7, A on 8), with DIP 1 to 15. "
        'A LifePower4 V2 needs protocol = "eg4-ll"'
    )
    master_advice = "the pack on DIP 0 is the master: number the packs from 1"

    def __init__(self, wiring: Wiring | None = None) -> None:
        super().__init__(wiring)
        self._starts = Forms(lambda _: STARTS)
        self._witnesses: defaultdict[int, Witness] = defaultdict(Witness)

    def plan(self, address: int, works: Set[str]) -> Plan:
        status, *once = (
            Query(name, checked(bytes((self._starts.of(address), address, command, 0))))
            for name, command in (("status", STATUS), ("identity", FIRMWARE), ("serial", SERIAL))
        )
        return Plan((status,), once=tuple(once))

    def probes(self, *, thorough: bool) -> Sequence[int]:
        return [address for address in (range(2, 16) if thorough else (1, 0)) for _ in STARTS]

    def unanswered(self, request: bytes) -> None:
        self._starts.missed(request[1])

    def is_request(self, frame: bytes) -> bool:
        return len(frame) == ENVELOPE_BYTES and LIFEPOWER.holds(frame)

    def decode(self, request: bytes, reply: bytes) -> list[Reading]:
        if not self.is_request(request):
            raise FrameError("malformed", f"the request is not a read of {self.name} with a good check")
        start, address, command = request[:3]
        data = LIFEPOWER.replies(request, reply, request[:3])[0][HEAD_BYTES:-2]
        if len(data) == 1:
            raise RefusalError(f"the pack answered error {data[0]:02X}", final=False)
        if command == STATUS:
            reading = _status(address, data)
        else:
            reading = (
                Reading(address, firmware=text(data))
                if command == FIRMWARE
                else Reading(address, serial=text(data))
            )
        self._starts.answered(address, start)
        return [reading]

    def believed(self, readings: list[Reading]) -> list[Reading]:
        seen = (
            each if each.current_a is None else self._witnesses[each.address].believed(each)
            for each in readings
        )
        return [each for each in seen if each]
