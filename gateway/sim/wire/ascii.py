"""How a pack takes a YD/T 1363.3 request: it also has to answer the damaged ones."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from gateway.model import Reading
from gateway.packs.ydt1363 import AsciiSplitter, Frame
from gateway.sim.wire.packs import Packs

OK, BAD_VERSION, BAD_CHECKSUM, BAD_LENGTH, UNKNOWN_COMMAND, BAD_FORMAT = range(6)
ALL = 0xFF
_SOUND = re.compile(rb"~(?:[0-9A-F]{2}){8,}\r")
_ADDRESSED = re.compile(rb"~..([0-9A-F]{2})", re.DOTALL)


class Request(NamedTuple):
    address: int
    damage: int = OK  # the return code that it has earned
    version: int = 0
    command: int = -1
    info: bytes = b""
    miscounted: bool = False  # which not every port checks


def _request(raw: bytes) -> Request | None:
    if not (addressed := _ADDRESSED.match(raw)):
        return None
    address = int(addressed[1], 16)
    if not _SOUND.fullmatch(raw) or (sum(raw[1:-5]) + int(raw[-5:-1], 16)) % 0x10000:
        return Request(address, BAD_CHECKSUM)
    if sum(int(chr(digit), 16) for digit in raw[9:13]) % 16:
        return Request(address, BAD_LENGTH)
    data = bytes.fromhex(raw[1:-5].decode())
    return Request(address, OK, data[0], data[3], data[6:], int(raw[10:13], 16) != 2 * len(data[6:]))


class AsciiPacks(Packs):
    VERSION = 0x20

    def __init__(self, packs: Mapping[int, Reading]) -> None:
        super().__init__(packs)
        self._splitter = AsciiSplitter()

    def hear(self, data: bytes) -> Iterator[bytes]:
        for asked in filter(None, map(_request, self._splitter.feed(data))):
            if not asked.damage:
                self.commands[asked.command] += 1
            if reply := self._answer(asked):
                yield reply

    def _answer(self, asked: Request) -> bytes | None:
        raise NotImplementedError

    def _frame(self, address: int, code: int, info: bytes = b"") -> bytes:
        return Frame(self.VERSION, address, code, info).encode()

    def _reply(self, address: int, info: bytes | None) -> bytes:
        """None stands for a command that the pack does not know."""
        return self._frame(address, UNKNOWN_COMMAND) if info is None else self._frame(address, OK, info)
