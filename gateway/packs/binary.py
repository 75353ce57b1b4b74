"""What the binary protocols share: finding frames by their length and check, and fields by their offset."""

import re
import struct
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from gateway.packs.driver import Driver, FrameError

STRAY_BYTES = 2  # that may trail a frame as the line turns around
SHORTEST_HEAD_BYTES, LONGEST_HEAD_BYTES = 3, 320
CELL_MV = (500, 5000)


class Envelope(NamedTuple):
    start: bytes  # a pattern for the first one or two bytes
    #: The lengths that a frame with these first bytes can have; while they are too few to tell, any longer.
    sizes: Callable[[bytes], Sequence[int]]
    is_sound: Callable[[bytes], bool]

    def holds(self, frame: bytes) -> bool:
        return SizedSplitter(self).feed(frame) == [frame]

    def replies(self, request: bytes, received: bytes, head: bytes) -> list[bytes]:
        """The frames among these bytes that start with `head`. Raises FrameError if there is none."""
        if received == request:
            raise FrameError("echo", "the reply is a copy of the request")
        rest = received.removeprefix(request)
        frames = [frame for frame in SizedSplitter(self).feed(rest) if frame != request]
        if found := [frame for frame in frames if frame.startswith(head)]:
            return found
        if frames:
            raise FrameError("mismatch", "the reply is from another address, or to another command")
        begun = b"".join(rest.partition(head)[1:])
        if len(begun) < SHORTEST_HEAD_BYTES or not (sizes := self.sizes(begun)):
            raise FrameError("no-frame", "nothing among these bytes starts like the reply")
        if len(begun) < sizes[0]:
            raise FrameError("truncated", f"{sizes[0]} bytes were due, {len(begun)} came")
        raise FrameError("checksum", "the checksum does not match the frame")


class SizedSplitter:
    """Frames by length and check: USB adapters do not keep the silent gaps, and data may hold any byte."""

    spare_bytes = 0

    def __init__(self, *envelopes: Envelope) -> None:
        self._envelopes = [(re.compile(each.start, re.DOTALL), each) for each in envelopes]
        self._start = re.compile(b"|".join(each.start for each in envelopes), re.DOTALL)
        self._pending = b""

    def feed(self, data: bytes) -> list[bytes]:
        pending, frames = self._pending + data, []
        start, unfinished = 0, None
        too_late = len(pending) - SHORTEST_HEAD_BYTES + 1
        while (found := self._start.search(pending, start)) and found.start() < too_late:
            start = found.start()
            left, head = len(pending) - start, pending[start : start + LONGEST_HEAD_BYTES]
            possible = [
                (size, each.is_sound)
                for first, each in self._envelopes
                if first.match(head)
                for size in each.sizes(head)
            ]
            # Inside what may yet become a frame, a chance check is not believed unless the bytes end there.
            most_after = left if unfinished is None else STRAY_BYTES
            for size, is_sound in possible:
                if 0 <= left - size <= most_after and is_sound(pending[start : start + size]):
                    frames.append(pending[start : start + size])
                    start, unfinished = start + size, None
                    break
            else:
                if unfinished is None and any(size > left for size, _ in possible):
                    unfinished = start
                start += 1
        self._pending = pending[max(start, too_late) if unfinished is None else unfinished :]
        return frames

    def clear(self) -> None:
        self._pending = b""


class Field(NamedTuple):
    offset: int
    code: str  # as in `struct`
    per_unit: int = 1
    zero: int = 0


class Block:
    """The bytes of one reply, which begin at offset `start` of their layout and may end anywhere."""

    def __init__(self, data: bytes, start: int = 0, order: str = ">") -> None:
        self._data, self._start, self._order = data, start, order

    def has(self, offset: int, code: str) -> bool:
        return 0 <= offset - self._start <= len(self._data) - struct.calcsize(self._order + code)

    def unpack(self, offset: int, code: str) -> tuple[Any, ...]:
        if not self.has(offset, code):
            raise FrameError("mismatch", "the reply is too short for this command")
        return struct.unpack_from(self._order + code, self._data, offset - self._start)

    def get(self, field: Field) -> tuple[Any, ...]:
        """The raw values of a row of them; none if the reply does not hold it whole."""
        return self.unpack(field.offset, field.code) if self.has(field.offset, field.code) else ()

    def number(self, offset: int, code: str) -> int:
        return int(self.unpack(offset, code)[0])

    def values(self, fields: Mapping[str, Field]) -> dict[str, Any]:
        """Of those fields that the reply holds whole."""
        found = {}
        for name, (offset, code, per_unit, zero) in fields.items():
            if self.has(offset, code):
                (raw,) = self.unpack(offset, code)
                found[name] = raw if (per_unit, zero) == (1, 0) else (raw - zero) / per_unit
        return found


def cells_fit(cells_mv: Sequence[int], volts: float | None, within_v: float) -> bool:
    """Whether cells can have these voltages, and they add up to the pack's where that is known."""
    possible = bool(cells_mv) and CELL_MV[0] <= min(cells_mv) and max(cells_mv) <= CELL_MV[1]
    return possible and (volts is None or abs(sum(cells_mv) / 1000 - volts) <= within_v)


class BinaryDriver(Driver):
    envelopes: ClassVar[tuple[Envelope, ...]]

    def splitter(self) -> SizedSplitter:
        return SizedSplitter(*self.envelopes)

    @staticmethod
    def from_text(text: str) -> bytes:
        try:
            return bytes.fromhex(text)
        except ValueError:
            raise FrameError("malformed", "write this frame as hex bytes, such as '01 03 00 00'") from None

    @staticmethod
    def to_text(frame: bytes) -> str:
        return frame.hex(" ").upper()
