"""Reading a payload: big-endian fields in order, and tables of alarm bits."""

import struct
from collections.abc import Iterable, Mapping
from typing import TypedDict

from gateway.model import Alarm
from gateway.packs.driver import FrameError

#: For each flag: its mask, whether it is a protection, and its name. None is a failed temperature sensor.
AlarmBits = tuple[tuple[int, bool, Alarm | None], ...]
SENSOR_FAULT = None


class Alarms(TypedDict):
    """Fields of a Reading."""

    warnings: frozenset[Alarm]
    protections: frozenset[Alarm]
    only_sensor_failed: bool


class Cursor:
    """Walks a payload. One that does not fit the layout is the answer to another question."""

    def __init__(self, payload: bytes) -> None:
        self._payload = payload
        self._offset = 0

    @property
    def left(self) -> int:
        return len(self._payload) - self._offset

    def take(self, size: int) -> bytes:
        if size > self.left:
            raise FrameError("mismatch", "the payload is too short for this command")
        self._offset += size
        return self._payload[self._offset - size : self._offset]

    def unpack(self, layout: str, order: str = ">") -> tuple[int, ...]:
        layout = order + layout
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def byte(self) -> int:
        return self.take(1)[0]

    def counted(self, code: str, allowed: range) -> tuple[int, ...]:
        """A count byte, then that many values of one struct type."""
        count = self.byte()
        if count not in allowed:
            raise FrameError("mismatch", f"a count of {count} does not fit this command")
        return self.unpack(f"{count}{code}")

    def end(self) -> None:
        if self.left:
            raise FrameError("mismatch", "the payload is too long for this command")


def celsius(decikelvin: int, zero: int = 2731) -> float:
    return (decikelvin - zero) / 10


def text(raw: bytes) -> str | None:
    """Padded ASCII as printable text, so that nothing a pack sends can act as a control character."""
    trimmed = raw.strip(b"\0 ")
    return "".join(chr(byte) if 0x20 <= byte < 0x7F else "?" for byte in trimmed) or None


def fitted(slots: tuple[int, ...], unused: tuple[int, ...] = (0,)) -> tuple[int, ...]:
    """Cell slots without the unused ones at the end; all of them if none is in use."""
    count = max((number for number, value in enumerate(slots, 1) if value not in unused), default=len(slots))
    return slots[:count]


def signed(word: int) -> int:
    return word - (word & 0x8000) * 2


def bit(value: int, number: int) -> bool:
    return bool(value >> number & 1)


def numbered_bits(mask: int) -> tuple[int, ...]:
    """The set bits, counted from 1."""
    return tuple(number + 1 for number in range(mask.bit_length()) if bit(mask, number))


def alarm_bits(*, warn: Mapping[int, Alarm] = {}, protect: Mapping[int, Alarm | None] = {}) -> AlarmBits:
    """One byte or word of flags: which bit numbers are warnings, and which protections."""
    return (
        *((1 << number, False, alarm) for number, alarm in warn.items()),
        *((1 << number, True, alarm) for number, alarm in protect.items()),
    )


def paired_bits(*alarms: Alarm) -> AlarmBits:
    """Flags in which each alarm has a warning bit and, above it, a protection bit."""
    return alarm_bits(
        warn={2 * index: alarm for index, alarm in enumerate(alarms)},
        protect={2 * index + 1: alarm for index, alarm in enumerate(alarms)},
    )


def alarms(tables: Iterable[AlarmBits], values: Iterable[int]) -> Alarms:
    """From flag values, and the table for each."""
    found: dict[bool, set[Alarm | None]] = {False: set(), True: set()}
    for table, value in zip(tables, values, strict=True):
        for mask, protects, alarm in table if value else ():
            if value & mask:
                found[protects].add(alarm)
    return Alarms(
        warnings=frozenset(filter(None, found[False])),
        protections=frozenset(alarm or Alarm.HARDWARE_FAULT for alarm in found[True]),
        only_sensor_failed=SENSOR_FAULT in found[True] and Alarm.HARDWARE_FAULT not in found[True],
    )
