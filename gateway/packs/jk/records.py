"""The 300-byte records with which a JK answers function 10, each followed by its Modbus reply: the trailer.

They are only ever overheard. One wrong bit in the request would load the Li-ion preset, so none is sent.
"""

import re

from gateway.packs.binary import LONGEST_HEAD_BYTES, STRAY_BYTES, Envelope
from gateway.packs.driver import FrameError
from gateway.packs.rtu import is_sound, sealed

HEADER = bytes.fromhex("55 AA EB 90")
RECORD_BYTES, TRAILER_BYTES, TRIGGER_BYTES = 300, 8, 11
SETTINGS, LIVE, IDENTITY = 0x1000, 0x1200, 0x1400  # the areas, by their first register
AREAS = {(1, 0x161E): SETTINGS, (2, 0x1620): LIVE, (3, 0x161C): IDENTITY}  # by type and trigger
_WHOLE_BYTES = RECORD_BYTES + STRAY_BYTES + TRAILER_BYTES
_TRAILER_OR_NEXT = re.compile(rb"(?=.\x10\x16.\x00\x01..|" + re.escape(HEADER) + b")", re.DOTALL)


def _extent(received: bytes) -> tuple[int, bytes] | None:
    """Where the record at the start ends, and its trailer if it has one. None while nothing follows it."""
    places = (found.start() for found in _TRAILER_OR_NEXT.finditer(received, len(HEADER)))
    ends = [end for at in places if (end := _end(received, at))]
    # Data may hold any byte: a header ends the record only once no trailer can come in its usual place.
    for at, trailer in ends:
        if trailer and 0 <= at - RECORD_BYTES <= STRAY_BYTES:
            return at, trailer
    if ends and received.startswith(HEADER, ends[0][0]) and len(received) < _WHOLE_BYTES:
        return None
    return ends[0] if ends else None


def _end(received: bytes, at: int) -> tuple[int, bytes] | None:
    if is_sound(trailer := received[at : at + TRAILER_BYTES]) and len(trailer) == TRAILER_BYTES:
        return at, trailer
    return (
        (at, b"") if received.startswith(HEADER, at) or is_sound(received[at : at + TRIGGER_BYTES]) else None
    )


def _sizes(head: bytes) -> list[int]:
    if not HEADER.startswith(head[:4]):
        return []
    end, trailer = _extent(head) or (LONGEST_HEAD_BYTES, b"")
    return [end + len(trailer)]


#: A damaged record is framed too, so that the damage can be named.
RECORD = Envelope(HEADER[:2], _sizes, lambda _: True)


def is_cut(frame: bytes) -> bool:
    return (_extent(frame) or (len(frame), b""))[0] < RECORD_BYTES


def trigger_of(frame: bytes) -> bytes | None:
    """The request that this record answers, by its trailer: the last one heard may have been for another."""
    _, trailer = (frame.startswith(HEADER) and _extent(frame)) or (0, b"")
    return sealed(trailer[:6] + b"\x02\x00\x00") if trailer else None


def opened(trigger: bytes, received: bytes) -> tuple[int | None, bytes]:
    """The area that the record among these bytes holds, if it is a known one, and its data."""
    if received == trigger:
        raise FrameError("echo", "the reply is a copy of the request")
    if not (record := b"".join(received.partition(HEADER)[1:])):
        raise FrameError("no-frame", "nothing among these bytes starts like a record")
    size, trailer = _extent(record) or (len(record), b"")
    if size < RECORD_BYTES:
        raise FrameError("truncated", f"{RECORD_BYTES} bytes were due, {size} came")
    if sum(record[: RECORD_BYTES - 1]) % 256 != record[RECORD_BYTES - 1]:
        raise FrameError("checksum", "the sum does not match the record")
    if not trailer:
        is_short = len(record) < RECORD_BYTES + TRAILER_BYTES
        raise FrameError(
            "truncated" if is_short else "checksum", "no sound trailer says whose record this is"
        )
    area = AREAS.get((record[4], int.from_bytes(trailer[2:4])))
    if trailer[:4] != trigger[:4] or (area is None and any(record[4] == known for known, _ in AREAS)):
        raise FrameError("mismatch", "the record is from another address, or of another type")
    return area, record[6 : RECORD_BYTES - 1]
