"""Blanks a JK's PIN and password in bytes that are to be kept.

The gateway never asks for them, but it may hear another tool do so, and whatever `protocol` is set to.
They lie in clear in the identity area: offsets 38-47 and 70-7F, from register 1400.
"""

import re
from collections.abc import Iterator

RECORD_BYTES, AREA_AT = 300, 6
#: How far a secret can lie after the bytes that reveal it.
CONTEXT_BYTES = 320
_PUBLIC = (slice(0, AREA_AT + 0x20), slice(AREA_AT + 0x50, AREA_AT + 0x60))  # model, versions; serial
_SECRET_OFFSETS = (range(0x38, 0x48), range(0x70, 0x80))
_HEADER = re.compile(rb"\x55\xaa\xeb\x90\x03")
_TRAILER = re.compile(rb"\x10\x16\x1c\x00\x01(?!\x02\x00\x00)")  # not the trigger, which has data there
_TRIGGER = re.compile(rb"\x10\x16\x1c\x00\x01\x02\x00\x00..", re.DOTALL)
_MODEL = re.compile(rb"(?<!\x03[\x06-\x38])JK[_-]PB")  # starts the area; not in a reply that ends in time
_ACCESS = re.compile(rb"(?=[\x03\x10]\x14.\x00[\x01-\x7d].)", re.DOTALL)  # a read or write in the area


def concealed(data: bytes, earlier: bytes = b"") -> bytes:
    """Of the same length. `earlier` came just before. A sound record stays sound, and keeps what is public.

    A damaged or cut record is known by any one of its trigger, header, model and trailer, and goes whole.
    """
    stream = earlier + data
    kept, rest = bytearray(stream), bytearray(stream)  # the second loses the sound records, too
    for header in _HEADER.finditer(stream):
        start, end = header.start(), header.start() + RECORD_BYTES
        if len(record := stream[start:end]) == RECORD_BYTES and sum(record[:-1]) % 256 == record[-1]:
            kept[start:end] = (
                _public(record) if _TRAILER.search(stream, end, end + 10) else bytes(len(record))
            )
            _blank(rest, start - 8, end + 7)  # with enough of its trigger and its trailer
    spans = [
        *((found.end(), found.end() + RECORD_BYTES) for found in _TRIGGER.finditer(rest)),
        *((found.end(), found.start() + RECORD_BYTES) for found in _HEADER.finditer(rest)),
        *((found.end(), found.start() + RECORD_BYTES - AREA_AT) for found in _MODEL.finditer(rest)),
        *((found.start() - RECORD_BYTES - 2, found.start() - 1) for found in _TRAILER.finditer(rest)),
        *_accesses(stream),
    ]
    for start, end in spans:
        _blank(kept, start, end)
    return bytes(kept[len(earlier) :])


def _blank(data: bytearray, start: int, end: int) -> None:
    part = slice(max(0, start), max(0, end))
    data[part] = bytes(len(data[part]))


def _accesses(stream: bytes) -> Iterator[tuple[int, int]]:
    """What follows a Modbus request for a secret: its own data, or the reply."""
    for at in (access.start() for access in _ACCESS.finditer(stream, 1)):
        from gateway.packs.rtu import HOLDING, is_sound  # only now: an ASCII stack does not pay for pymodbus

        first, size = stream[at + 2], 2 * stream[at + 4]
        is_request = is_sound(stream[at - 1 : at + 7]) if stream[at] == HOLDING else stream[at + 5] == size
        if is_request and any(
            first < secret.stop and secret.start < first + size for secret in _SECRET_OFFSETS
        ):
            yield (
                at + 7 if stream[at] == HOLDING else at + 6,
                at + size + 32,
            )  # both envelopes, and stray bytes


def _public(record: bytes) -> bytes:
    public = bytearray(RECORD_BYTES)
    for part in _PUBLIC:
        public[part] = record[part]
    public[-1] = sum(public) % 256
    return bytes(public)
