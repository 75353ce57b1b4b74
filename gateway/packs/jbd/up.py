"""The UP16S rack BMS on its RS485-1 socket: function 78 reads a block of bytes."""

import struct
from collections.abc import Callable, Sequence, Set
from typing import Any

from gateway.model import Alarm, Reading, Thresholds
from gateway.packs.binary import BinaryDriver, Block, Field
from gateway.packs.driver import FrameError, Plan, Query, Wiring
from gateway.packs.fields import Cursor, alarm_bits, alarms, bit, celsius, numbered_bits, text
from gateway.packs.jbd.frames import UP, UP_ENVELOPE_BYTES, UP_HEAD_BYTES
from gateway.packs.rtu import sealed

READ, LINK_READ = 0x78, 0x45
# Never block 2000: reading it makes the pack's discharge limit fall to 0 for a moment.
STATUS, TRIPS, SERIAL, IDENTITY = (0x1000, 0x10A0), (0x1800, 0x1900), (0x1C00, 0x1CA0), (0x2810, 0x283C)
ZERO_C = 500
CELLS, SENSORS = range(1, 33), range(17)

VALUES = {
    "voltage_v": Field(0, "H", 100),
    "current_a": Field(4, "I", 100, zero=300_000),
    "soc_pct": Field(8, "H", 100),
    "mosfet_temperature_c": Field(16, "H", 10, ZERO_C),
    "ambient_temperature_c": Field(18, "H", 10, ZERO_C),
    "soh_pct": Field(22, "H"),
    "cycles": Field(36, "H"),
    "charge_voltage_limit_v": Field(58, "H", 10),
    "discharge_voltage_limit_v": Field(62, "H", 10),
}
CAPACITIES = {"remaining_ah": 10, "full_ah": 12, "design_ah": 14}
CURRENT_LIMITS = {
    "charge_current_limit_a": Field(60, "H", 10),
    "discharge_current_limit_a": Field(64, "H", 10),
}
SWITCHES = {"discharge_enabled": 0, "charge_enabled": 1, "heater_on": 3, "limiter_on": 7}
FLAGS_AT, CELLS_AT, LARGE_UNITS = 24, 66, 15
VOLTAGES = (Alarm.CELL_OVERVOLTAGE, Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_OVERVOLTAGE, Alarm.PACK_UNDERVOLTAGE)
TEMPERATURES = (
    *(Alarm.CHARGE_OVERTEMPERATURE, Alarm.CHARGE_UNDERTEMPERATURE),
    *(Alarm.DISCHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE),
    *(Alarm.MOSFET_OVERTEMPERATURE, Alarm.AMBIENT_OVERTEMPERATURE, Alarm.AMBIENT_UNDERTEMPERATURE),
)
PROTECTIONS = alarm_bits(
    protect={
        **dict(enumerate(VOLTAGES)),
        **dict.fromkeys((4, 5, 30), Alarm.CHARGE_OVERCURRENT),
        **dict.fromkeys((6, 7, 31), Alarm.DISCHARGE_OVERCURRENT),
        **dict(enumerate(TEMPERATURES, 8)),
        15: Alarm.CELL_IMBALANCE,
        17: Alarm.LOW_SOC,
        18: Alarm.SHORT_CIRCUIT,
        27: Alarm.REVERSE_POLARITY,
        **dict.fromkeys((*range(19, 25), 26), Alarm.HARDWARE_FAULT),
    }
)
WARNINGS = alarm_bits(
    warn={
        **dict(enumerate((*VOLTAGES, Alarm.CHARGE_OVERCURRENT, Alarm.DISCHARGE_OVERCURRENT, *TEMPERATURES))),
        13: Alarm.CELL_IMBALANCE,
        15: Alarm.LOW_SOC,
        16: Alarm.HARDWARE_FAULT,
        17: Alarm.HARDWARE_FAULT,
    }
)
THRESHOLDS = {
    "cell_high_mv": Field(6, "H"),
    "cell_low_mv": Field(18, "H"),
    "pack_high_v": Field(30, "H", 100),
    "pack_low_v": Field(42, "H", 100),
    "charge_current_a": Field(54, "H", 10),
    "discharge_current_a": Field(74, "H", 10),
    "charge_hot_c": Field(94, "H", 10, ZERO_C),
    "charge_cold_c": Field(106, "H", 10, ZERO_C),
    "discharge_hot_c": Field(118, "H", 10, ZERO_C),
    "discharge_cold_c": Field(130, "H", 10, ZERO_C),
}
LINK_VALUES = {
    "voltage_v": Field(38, "H", 100),
    "current_a": Field(40, "i", 100),
    "full_ah": Field(48, "H", 100),
    "remaining_ah": Field(50, "H", 100),
    "cycles": Field(52, "H"),
    "soc_pct": Field(54, "H"),
    "soh_pct": Field(56, "H"),
    "charge_current_limit_a": Field(96, "H", 10),
    "discharge_current_limit_a": Field(98, "H", 10),
    "mosfet_temperature_c": Field(102, "H", 10, 2731),
    "ambient_temperature_c": Field(104, "H", 10, 2731),
}


def _counted(rest: Cursor, allowed: range) -> tuple[int, ...]:
    """The counts are 16 bits wide."""
    if rest.byte():
        raise FrameError("mismatch", "a count does not fit this command")
    return rest.counted("H", allowed)


def _status(data: bytes, *, with_sums: bool) -> tuple[dict[str, Any], int]:
    """Also the mask of the packs that this one leads; 0 unless it is the master of several."""
    block, rest = Block(data), Cursor(data[CELLS_AT:])
    cells_mv, sensors = _counted(rest, CELLS), _counted(rest, SENSORS)
    balancing, pack_count, mask = rest.unpack("I32xHH")
    *flags, switches, options = block.unpack(FLAGS_AT, "IIHH")
    per_ah = 10 if bit(options, LARGE_UNITS) else 100
    limits = CURRENT_LIMITS if pack_count <= 1 or with_sums else {}  # a master's are the stack's sums
    values = {
        **block.values(VALUES | limits),
        **block.values({name: Field(offset, "H", per_ah) for name, offset in CAPACITIES.items()}),
        **alarms((PROTECTIONS, WARNINGS), flags),
        **{name: bit(switches, number) for name, number in SWITCHES.items()},
        "cell_voltages_mv": cells_mv,
        "cell_temperatures_c": tuple(celsius(raw, ZERO_C) for raw in sensors),
        "balancing_cells": numbered_bits(balancing),
    }
    return values, mask if pack_count > 1 else 0


def _link_status(block: Block) -> dict[str, Any]:
    """Its alarm bits are not known, so it is never asked for or relied on; `packgate decode` can show it."""
    (count, *slots), switches = block.unpack(0, "17H"), block.number(62, "H")
    values = block.values(LINK_VALUES) | {"cell_voltages_mv": tuple(slots[:count])}
    if block.has(106, "B"):
        values["cell_temperatures_c"] = tuple(map(celsius, block.unpack(108, f"{block.number(106, 'B')}H")))
    return values | {"discharge_enabled": bit(switches, 0), "charge_enabled": bit(switches, 1)}


_LAYOUTS: dict[tuple[int, int], Callable[[Block], dict[str, Any]]] = {
    (READ, TRIPS[0]): lambda block: {"thresholds": Thresholds(**block.values(THRESHOLDS))},
    (READ, SERIAL[0]): lambda block: {"serial": text(*block.unpack(16, "30s"))},
    (READ, IDENTITY[0]): lambda block: {
        "firmware": ".".join(map(str, block.unpack(4, "3H"))),
        "model": text(*block.unpack(12, "16s")),
    },
    (LINK_READ, 0): _link_status,
}


def _query(name: str, address: int, block: tuple[int, int]) -> Query:
    return Query(name, sealed(struct.pack(">BBHHH", address, READ, *block, 0)))


class JbdUp(BinaryDriver):
    name = "jbd-up"
    envelopes = (UP,)
    baud_rates = (9600, 19200)
    addresses = range(17)
    max_address = 63
    latency_s = 0.5
    timeout_s = 1.5
    gap_s = 0.05
    silence_advice = (
        "use the RS485-1 socket; some packs run at 19200 baud. Some UP16S008 and UP16S010 boards know only "
        'protocol = "jbd", on the single RS485 socket by the LEDs'
    )
    master_advice = "this is the link pair, RS485-2: use the RS485-1 socket instead"

    def __init__(self, wiring: Wiring | None = None) -> None:
        super().__init__(wiring)
        self._led: dict[int, int] = {}  # the mask of each pack's slaves, bit 0 for address 1
        self._gave_limits: set[int] = set()

    def plan(self, address: int, works: Set[str]) -> Plan:
        once = (("thresholds", TRIPS), ("identity", IDENTITY), ("serial", SERIAL))  # a master relays none
        return Plan(
            (_query("status", address, STATUS),),
            once=tuple(_query(name, address, block) for name, block in once),
        )

    def probes(self, *, thorough: bool) -> Sequence[int]:
        """Replies are slow, so the rarer baud rate is tried only at the usual addresses."""
        return () if thorough and self.baud != self.baud_rates[0] else super().probes(thorough=thorough)

    def is_request(self, frame: bytes) -> bool:
        return UP.holds(frame) and (len(frame) == UP_ENVELOPE_BYTES or frame[1] not in (READ, LINK_READ))

    def overhear(self, frame: bytes) -> list[Reading]:
        return [] if frame[1:2] == bytes([LINK_READ]) else super().overhear(frame)

    def decode(self, request: bytes, reply: bytes) -> list[Reading]:
        if len(request) != UP_ENVELOPE_BYTES or not UP.holds(request):
            raise FrameError("malformed", f"the request is not a read of {self.name} with a good CRC")
        address, function, start = struct.unpack_from(">BBH", request)
        data = UP.replies(request, reply, request[:6])[0][UP_HEAD_BYTES:-2]
        if layout := _LAYOUTS.get((function, start)):
            return [Reading(address, **layout(Block(data)))]
        if (function, start) != (READ, STATUS[0]):
            raise FrameError("mismatch", f"this is not a block that is known for {self.name}")
        # The limits of a pack that has since become a master would stand for ever; its sums replace them.
        values, self._led[address] = _status(data, with_sums=address in self._gave_limits)
        if values.keys() >= CURRENT_LIMITS.keys():
            self._gave_limits.add(address)
        self._note_relaying()
        return [Reading(address, **values)]

    def _note_relaying(self) -> None:
        slaves = {
            slave for master, mask in self._led.items() for slave in numbered_bits(mask) if slave != master
        }
        advice = (
            "the master answers for its slaves, with values that may be a minute old and without their "
            "thresholds. Unplug the link cables, and wire every RS485-1 socket in parallel"
        )
        self.remark = advice if slaves & self._led.keys() else None
