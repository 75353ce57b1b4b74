"""Modbus RTU over our own line: pymodbus builds the frames and checks their CRC.

Frames are found by our own splitter, since pymodbus's framer expects one direction only and gives up on
stray bytes, and a listener hears requests, replies and unasked replies mixed.
"""

import struct
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsRequest
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, ReadInputRegistersRequest

from gateway.model import Reading
from gateway.packs.binary import BinaryDriver, Envelope, SizedSplitter
from gateway.packs.driver import FrameError, Query, RefusalError

COILS, HOLDING, INPUT = 0x01, 0x03, 0x04
EXCEPTION = 0x80
REQUEST_BYTES, ENVELOPE_BYTES = 8, 5
_READS: dict[int, Callable[..., ModbusPDU]] = {
    COILS: ReadCoilsRequest,
    HOLDING: ReadHoldingRegistersRequest,
    INPUT: ReadInputRegistersRequest,
}
_EXCEPTIONS = {1: "unknown function", 2: "no such register", 3: "not allowed", 4: "device failure", 6: "busy"}
_FRAMER = FramerRTU(DecodePDU(is_server=False))


class Read(NamedTuple):
    function: int
    start: int
    quantity: int

    @property
    def data_bytes(self) -> int:
        return (self.quantity + 7) // 8 if self.function == COILS else 2 * self.quantity

    def request(self, address: int) -> bytes:
        return _FRAMER.buildFrame(
            _READS[self.function](address=self.start, count=self.quantity, dev_id=address)
        )

    def query(self, name: str, address: int) -> Query:
        return Query(name, self.request(address))


class Registers(dict[int, int]):
    """The registers of one reply, by number. Any part of a block may have been read."""

    def has(self, first: int, last: int) -> bool:
        return first in self and last in self

    def span(self, first: int, last: int) -> tuple[int, ...]:
        return tuple(self[number] for number in range(first, last + 1))

    def ascii(self, first: int, last: int) -> bytes:
        return b"".join(word.to_bytes(2) for word in self.span(first, last))


def registers(read: Read, data: bytes) -> Registers:
    return Registers(enumerate(struct.unpack(f">{read.quantity}H", data), read.start))


def sealed(body: bytes) -> bytes:
    return body + FramerRTU.compute_CRC(body).to_bytes(2)


def is_sound(frame: bytes) -> bool:
    return len(frame) >= ENVELOPE_BYTES and FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:]))


def _sizes(head: bytes) -> list[int]:
    """The lengths that a frame with these first bytes can have."""
    function = head[1]
    if function in _READS:
        could_ask = len(head) < 6 or 0 < int.from_bytes(head[4:6]) <= (2000 if function == COILS else 125)
        return sorted([ENVELOPE_BYTES + head[2], *[REQUEST_BYTES] * could_ask])
    if function in (0x05, 0x06, 0x0F, 0x10):  # writes: only ever somebody else's
        return [REQUEST_BYTES, *([9 + head[6]] if function > 0x06 and len(head) > 6 else [])]
    return [ENVELOPE_BYTES] if function - EXCEPTION in _READS else []


RTU = Envelope(rb".[\x01\x03-\x06\x0f\x10\x81\x83\x84]", _sizes, is_sound)


class RtuSplitter(SizedSplitter):
    def __init__(self) -> None:
        super().__init__(RTU)


class RtuDriver(BinaryDriver):
    envelopes: ClassVar[tuple[Envelope, ...]] = (RTU,)

    @abstractmethod
    def _read(self, address: int, read: Read, data: bytes) -> Reading: ...

    def decode(self, request: bytes, reply: bytes) -> list[Reading]:
        if not self.is_request(request) or request[1] not in _READS or len(request) != REQUEST_BYTES:
            raise FrameError("malformed", "the request is not a Modbus read with a good CRC")
        if reply == request:
            raise FrameError("echo", "the reply is a copy of the request")
        address, read = request[0], Read(*struct.unpack(">BHH", request[1:6]))
        return [self._read(address, read, reply_data(address, read, reply.removeprefix(request)))]

    def is_request(self, frame: bytes) -> bool:
        return is_sound(frame) and (len(frame) == REQUEST_BYTES or frame[1] in (0x0F, 0x10))


def reply_data(address: int, read: Read, received: bytes) -> bytes:
    """The data of the reply among these bytes. Its address and length must be the ones asked for."""
    size = ENVELOPE_BYTES + read.data_bytes
    start = received.find(bytes([address, read.function, read.data_bytes % 256]))
    frame = received[start : start + size] if start >= 0 else b""
    if len(frame) == size and is_sound(frame):
        return frame[3:-2]
    refusal = received[max(0, received.find(bytes([address, read.function | EXCEPTION]))) :][:ENVELOPE_BYTES]
    if is_sound(refusal) and refusal[:2] == bytes([address, read.function | EXCEPTION]):
        meaning = _EXCEPTIONS.get(refusal[2], "not a documented code")
        raise RefusalError(f"the pack answered exception {refusal[2]}: {meaning}", final=refusal[2] <= 3)
    if is_sound(received):
        raise FrameError("mismatch", "the reply is from another address, or of another length")
    if not frame:
        raise FrameError("no-frame", "nothing among these bytes starts like the reply")
    if len(frame) < size:
        raise FrameError("truncated", f"{size} bytes were due, {len(frame)} came")
    raise FrameError("checksum", "the CRC does not match the frame")
