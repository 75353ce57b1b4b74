"""How a pack takes a Modbus RTU request."""

from collections.abc import Iterator, Mapping

from pymodbus.framer import FramerRTU

from gateway.model import Reading
from gateway.sim.wire.packs import Packs

READ_COILS, READ_HOLDING, READ_INPUT = 1, 3, 4
NO_SUCH_FUNCTION, NO_SUCH_REGISTER = 1, 2
_WITH_DATA = (0x0F, 0x10)
MAX_FRAME_BYTES = 256

#: What one function can read: each block's bytes by its first register or coil.
Blocks = Mapping[int, bytes]


def framed(body: bytes) -> bytes:
    return body + FramerRTU.compute_CRC(body).to_bytes(2)


def _part(block: bytes, function: int, offset: int, count: int) -> bytes | None:
    if function == READ_COILS:
        coils = int.from_bytes(block, "little") >> offset & (1 << count) - 1
        return coils.to_bytes((count + 7) // 8, "little") if offset + count <= 8 * len(block) else None
    return (
        block[2 * offset : 2 * (offset + count)]
        if 2 * (offset + count) <= len(block) and count <= 125
        else None
    )


class RtuPacks(Packs):
    WRITES = frozenset({0x05, 0x06, *_WITH_DATA})  # the first two are Modbus's, though no maker lists them
    _pending = b""

    def hear(self, data: bytes) -> Iterator[bytes]:
        for request in self._requests(data):
            self.commands[request[1]] += 1
            if reply := self._answer(request):
                yield reply

    def _requests(self, data: bytes) -> Iterator[bytes]:
        """Found by their CRC: a socket or a pty keeps no gaps."""
        pending, start = self._pending[-MAX_FRAME_BYTES:] + data, 0
        while start + 8 <= len(pending):
            size = 9 + pending[start + 6] if pending[start + 1] in _WITH_DATA else 8
            frame = pending[start : start + size]
            if len(frame) == size and framed(frame[:-2]) == frame:
                yield frame
                pending, start = pending[start + size :], 0
            else:
                start += 1
        self._pending = pending

    def _answer(self, request: bytes) -> bytes | None:
        address, function = request[:2]
        if not (pack := self._packs.get(address)):
            return None
        start, count = int.from_bytes(request[2:4]), int.from_bytes(request[4:6])
        blocks = self._blocks(pack, function)
        for first, block in blocks.items():
            if start >= first and (data := _part(block, function, start - first, count)):
                return framed(bytes((address, function, len(data))) + data)
        return framed(bytes((address, function | 0x80, NO_SUCH_REGISTER if blocks else NO_SUCH_FUNCTION)))

    def _blocks(self, pack: Reading, function: int) -> Blocks:
        raise NotImplementedError
