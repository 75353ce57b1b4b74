"""PACE boards, as in Superpack and many others: YD/T 1363.3 with version 25."""

from collections.abc import Callable, Set
from typing import Any, NamedTuple

from gateway.model import Reading, Thresholds
from gateway.packs.driver import FrameError, Plan, Record, Wiring
from gateway.packs.fields import Cursor, celsius, text
from gateway.packs.pace import blocks as pace_blocks
from gateway.packs.ydt1363 import AsciiDriver, Frame, unknown_command

ANALOG, STATUS, HISTORY, CAPACITY, FIRMWARE, SERIAL = 0x42, 0x44, 0xA1, 0xA6, 0xC1, 0xC2
#: Reads that hold nothing the model has a place for.
OTHER_READS = (0x90, 0xB1, 0xC6, 0xE1, 0xE3, 0xE5, 0xE7, 0xB6, 0xA0, 0xAF, 0xED, 0xEB)
ALL_PACKS, MASTER = 0xFF, 1


class Parameter(NamedTuple):
    """The reply is an enable byte, then `layout`, which picks out one value for each of `fields`."""

    layout: str
    convert: Callable[[int], float]
    fields: tuple[str, ...]


def _celsius(raw: int) -> float:
    return celsius(raw, pace_blocks.ZERO_C)


PARAMETERS = {  # the trip points, and for currents the alarm below them
    0xD1: Parameter("2xH3x", int, ("cell_high_mv",)),
    0xD3: Parameter("2xH3x", int, ("cell_low_mv",)),
    0xD5: Parameter("2xH3x", lambda mv: mv / 1000, ("pack_high_v",)),
    0xD7: Parameter("2xH3x", lambda mv: mv / 1000, ("pack_low_v",)),
    0xD9: Parameter("hh", abs, ("charge_current_a",) * 2),
    0xDB: Parameter("hh", abs, ("discharge_current_a",) * 2),
    0xDD: Parameter("2xH4xH2x", _celsius, ("charge_hot_c", "discharge_hot_c")),
    0xDF: Parameter("2xH4xH2x", _celsius, ("charge_cold_c", "discharge_cold_c")),
}


class Pace(AsciiDriver):
    name = "pace"
    version = 0x25
    baud_rates = (9600, 115200, 19200)
    addresses = (*range(1, 16), 0)
    max_address = 32
    hidden_master = MASTER
    group_answers_for_all = True
    has_history = True
    timeout_s = 1.0
    gap_s = 0.1
    silence_advice = (
        "use the master's RS232 socket, or the link sockets with no pack on DIP 1; the RS485 socket beside "
        "CAN speaks other protocols. If all LEDs are dark the BMS is asleep: hold its button for 3 to 6 s"
    )
    master_advice = "a pack on DIP 1 owns the link bus. Use its RS232 socket, or number the packs from 2"

    def __init__(self, wiring: Wiring | None = None) -> None:
        super().__init__(wiring)
        if self.wiring.mode != "poll":
            self.group_address = ALL_PACKS
        self._through_master = self.wiring.mode == "master"
        self._placeholders: set[int] = set()
        self._count: int | None = None
        self._thresholds: dict[int, dict[str, Any]] = {}

    def plan(self, address: int, works: Set[str]) -> Plan:
        asked = MASTER if address == ALL_PACKS or self.wiring.mode == "master" else address
        pack = bytes([address or 1])  # a pack on its own answers as the first
        vital = (self._query("analog", asked, ANALOG, pack), self._query("status", asked, STATUS, pack))
        # Any other command describes only the pack that the cable is plugged into.
        if not works or (self._through_master and address not in (MASTER, ALL_PACKS)):
            return Plan(vital)
        commands = [*(PARAMETERS if asked <= MASTER else ()), FIRMWARE, SERIAL]  # parameters: RS232 only
        return Plan(vital, once=tuple(self._query(f"{code:02X}", asked, code) for code in commands))

    def history_request(self, address: int, index: int) -> bytes:
        return Frame(self.version, address, HISTORY, index.to_bytes(2)).encode()

    def history_record(self, request: bytes, reply: bytes) -> Record | None:
        _, frame = self.answer(request, reply)
        return (
            pace_blocks.record(frame.address, frame.info, self.wiring.current_scale) if frame.info else None
        )

    def _is_from(self, asked: Frame, reply: Frame) -> bool:
        """On RS232 a reply bears the address of the pack with the cable, whatever was asked."""
        if asked.code not in (ANALOG, STATUS) or asked.info == bytes([ALL_PACKS]) or reply.code:
            return True
        return reply.info[1:2] == asked.info

    def _read(self, asked: Frame, reply: Frame) -> list[Reading]:
        address, info = reply.address, Cursor(reply.info)
        if asked.code in (ANALOG, STATUS):
            return self._packs(asked, reply)
        if asked.code == HISTORY:
            return (
                [pace_blocks.record(address, reply.info, self.wiring.current_scale).reading]
                if info.left
                else []
            )
        if asked.code in PARAMETERS:
            return [self._parameter(address, info, PARAMETERS[asked.code])]
        if asked.code in (FIRMWARE, SERIAL):
            if info.left > 40:
                raise FrameError("mismatch", "the payload is too long for this command")
            name = text(info.take(20))
            return [
                Reading(address, firmware=name) if asked.code == FIRMWARE else Reading(address, serial=name)
            ]
        if asked.code == CAPACITY:
            remaining, full, design = info.unpack("3H")
            return [
                Reading(address, remaining_ah=remaining / 100, full_ah=full / 100, design_ah=design / 100)
            ]
        if asked.code not in OTHER_READS:
            raise unknown_command(asked, self.name)
        return [Reading(address)]

    def _packs(self, asked: Frame, reply: Frame) -> list[Reading]:
        (second,) = Cursor(reply.info).unpack("xB")  # a count, or the number asked for
        for_all = asked.info == bytes([ALL_PACKS])
        if reply.address != MASTER:
            addresses = [reply.address]
        else:
            addresses = list(range(1, second + 1)) if for_all else [second or 1]
        shape = pace_blocks.ANALOG_SHAPE if asked.code == ANALOG else pace_blocks.STATUS_SHAPE
        blocks = dict(zip(addresses, pace_blocks.split(reply.info[2:], len(addresses), shape), strict=True))
        self._through_master |= reply.address == MASTER and addresses != [MASTER]
        if asked.code == STATUS:
            if for_all and self._count not in (None, len(blocks)):
                raise FrameError("mismatch", "a pack came or went between two replies")
            return [
                pace_blocks.status(a, block) for a, block in blocks.items() if a not in self._placeholders
            ]
        readings = {a: pace_blocks.analog(a, block, self.wiring.current_scale) for a, block in blocks.items()}
        self._placeholders = self._placeholders - set(blocks) | {a for a in blocks if readings[a] is None}
        if for_all:
            self._count = len(blocks)
            deposed = self._through_master and reply.address != MASTER
            self.remark = (
                "this pack is not the master, so it shows no other; set its DIP to 1" if deposed else None
            )
        return [reading for reading in readings.values() if reading]

    def _parameter(self, address: int, info: Cursor, parameter: Parameter) -> Reading:
        enabled, *raw = info.unpack("B" + parameter.layout)
        if enabled > 1 or info.left > 3:
            raise FrameError("mismatch", "the payload is not this parameter")
        known = self._thresholds.setdefault(address, {})
        values = zip(parameter.fields, map(parameter.convert, raw), strict=True)
        # Where a field is given twice, the lower value is set last.
        known.update({field: value if enabled else None for field, value in sorted(values, reverse=True)})
        return Reading(address, thresholds=Thresholds(**known))
