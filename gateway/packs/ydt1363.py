"""The YD/T 1363.3 ASCII envelope, shared by Seplos V2, PACE and Pylontech.

A frame is `~`, hex text, CR. Only the envelope is common: payloads differ by maker.
"""

import re
from abc import abstractmethod
from functools import lru_cache
from typing import ClassVar, NamedTuple

from gateway.model import Reading
from gateway.packs.driver import Driver, FrameError, Query, RefusalError

MAX_FRAME_CHARS = 4113
MAX_READ_INFO_BYTES = 8  # no request to read carries more, so a longer frame is somebody's reply
BATTERY = 0x46  # CID1
UNKNOWN_COMMAND = 0x04
RETURN_CODES = {
    0x01: "wrong protocol version",
    0x02: "the request arrived with a bad checksum",
    0x03: "the request arrived with a bad length",
    UNKNOWN_COMMAND: "unknown command",
    0x05: "bad command format",
    0x06: "invalid data",
    0x07: "no history",
    0x08: "storage or clock error",
    0x09: "operation refused",
    0x90: "bad address",
    0x91: "the master cannot reach that pack",
}
_HEX = re.compile(rb"[0-9A-Fa-f]*")
_FRAME = re.compile(rb"~[^~\r]*\r")


class Frame(NamedTuple):
    version: int
    address: int
    code: int  # a command, or a return code
    info: bytes = b""

    def encode(self) -> bytes:
        chars = 2 * len(self.info)
        head = f"{self.version:02X}{self.address:02X}{BATTERY:02X}{self.code:02X}"
        body = f"{head}{_length_check(chars):X}{chars:03X}{self.info.hex().upper()}".encode()
        return b"~%s%04X\r" % (body, _checksum(body))


def _length_check(chars: int) -> int:
    return -((chars >> 8) + (chars >> 4 & 0xF) + (chars & 0xF)) % 16


def _checksum(body: bytes) -> int:
    return -sum(body) % 0x10000


def parse(raw: bytes, *, check_length: bool = True) -> Frame:
    """One whole frame, or FrameError. No part of a damaged frame is ever used."""
    start = raw.rfind(b"~")
    if start < 0:
        raise FrameError("no-frame", "there is no '~' to start a frame")
    chars = raw[start + 1 :].partition(b"\r")[0]
    if not _HEX.fullmatch(chars):
        raise FrameError("malformed", "the frame holds characters that are not hex digits")
    if len(chars) < 16:
        raise FrameError("truncated", "the frame is shorter than an empty one")
    body, info = chars[:-4], chars[12:-4]
    announced = int(body[9:12], 16)
    if int(body[8:9], 16) != _length_check(announced):
        raise FrameError("length", "the length field fails its own check digit")
    if len(info) % 2 or (check_length and len(info) != announced):
        raise FrameError(
            "truncated" if len(info) < announced else "length",
            f"{announced} characters of data were announced, {len(info)} came",
        )
    if int(chars[-4:], 16) != _checksum(body):
        raise FrameError("checksum", "the checksum does not match the frame")
    version, address, device, code = bytes.fromhex(body[:8].decode())
    if device not in (BATTERY, 0x4F):  # one PACE variant calls itself 4F
        raise FrameError("mismatch", f"device type {device:02X} belongs to another maker's protocol")
    return Frame(version, address, code, bytes.fromhex(info.decode()))


@lru_cache(maxsize=256)
def _parse_request(raw: bytes) -> Frame:
    return parse(raw, check_length=False)  # some hosts miscount it, and some ports let them


class AsciiSplitter:
    """Frames on `~` and CR alone, never on pauses: USB adapters and bridges invent those."""

    spare_bytes = 0

    def __init__(self) -> None:
        self._pending = b""

    def feed(self, data: bytes) -> list[bytes]:
        pending = self._pending + data
        frames = _FRAME.findall(pending) if b"\r" in data else []
        start = pending.rfind(b"~")
        is_open = start > pending.rfind(b"\r") and len(pending) - start < MAX_FRAME_CHARS
        self._pending = pending[start:] if is_open else b""
        return frames

    def clear(self) -> None:
        self._pending = b""


class AsciiDriver(Driver):
    """The part of a driver that the three makers have in common."""

    version: ClassVar[int]
    #: Values in the return-code field that mark a reply; any other marks a request.
    reply_codes: ClassVar[frozenset[int]] = frozenset(range(0x10))

    @abstractmethod
    def _read(self, asked: Frame, reply: Frame) -> list[Reading]:
        """The payload of a successful reply."""

    def _is_reply(self, frame: Frame) -> bool:
        return frame.code in self.reply_codes

    def _is_from(self, asked: Frame, reply: Frame) -> bool:
        return reply.address == asked.address

    def _query(self, name: str, address: int, command: int, info: bytes = b"") -> Query:
        return Query(name, Frame(self.version, address, command, info).encode())

    def answer(self, request: bytes, reply: bytes) -> tuple[Frame, Frame]:
        """Both frames, provided that the second is a successful reply to the first."""
        asked, frame = _parse_request(request), parse(reply)
        if frame == asked:
            raise FrameError("echo", "the reply is a copy of the request")
        if not self._is_reply(frame):
            raise FrameError("mismatch", f"the reply has {frame.code:02X} where a return code belongs")
        if not self._is_from(asked, frame):
            raise FrameError("mismatch", f"address {asked.address} was asked, {frame.address} answered")
        if frame.code and frame.code in self.reply_codes:
            meaning = RETURN_CODES.get(frame.code, "not a documented code")
            raise RefusalError(f"the pack answered {frame.code:02X}: {meaning}", final=frame.code == 0x04)
        if frame.version != self.version:
            raise FrameError(
                "mismatch", f"version {frame.version:02X} is not {self.name}: check the protocol"
            )
        return asked, frame

    def decode(self, request: bytes, reply: bytes) -> list[Reading]:
        return self._read(*self.answer(request, reply))

    def is_request(self, frame: bytes) -> bool:
        try:
            heard = parse(frame)
        except FrameError:
            return False
        return not self._is_reply(heard) and len(heard.info) <= MAX_READ_INFO_BYTES

    def splitter(self) -> AsciiSplitter:
        return AsciiSplitter()

    @staticmethod
    def from_text(text: str) -> bytes:
        return text.strip().encode("latin-1", "replace") + b"\r"

    @staticmethod
    def to_text(frame: bytes) -> str:
        return frame.removesuffix(b"\r").decode("latin-1")


def unknown_command(asked: Frame, protocol: str) -> FrameError:
    return FrameError("mismatch", f"command {asked.code:02X} is not a read that {protocol} has")
