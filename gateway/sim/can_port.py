"""The inverter's end of the CAN bus, as an slcan adapter on a pty."""

import re
import struct
import time
from collections import deque
from typing import NamedTuple

from gateway.sim.port import Pty

MAX_LINE_BYTES = 32  # more than any frame
_FRAME = re.compile(rb"t([0-9A-F]{3})([0-8])((?:[0-9A-F]{2})*)")


class HeardFrame(NamedTuple):
    at_s: float
    id: int
    data: bytes


class Told(NamedTuple):
    """What an inverter reads in frame 0x351."""

    charge_v: float
    charge_a: float
    discharge_a: float
    discharge_v: float


class CanPort(Pty):
    def __init__(self) -> None:
        super().__init__()
        self.frames: deque[HeardFrame] = deque(maxlen=20_000)
        self.latest: dict[int, bytes] = {}
        self._pending = b""

    @property
    def told(self) -> Told | None:
        data = self.latest.get(0x351)
        return Told(*(tenths / 10 for tenths in struct.unpack("<HhhH", data))) if data else None

    def send(self, can_id: int, data: bytes) -> None:
        self.write(b"t%03X%d%s\r" % (can_id, len(data), data.hex().upper().encode()))

    def _received(self, data: bytes) -> None:
        *lines, rest = (self._pending + data).split(b"\r")
        self._pending = rest[:MAX_LINE_BYTES]
        for line in lines:
            if (found := _FRAME.fullmatch(line)) and len(found[3]) == 2 * int(found[2]):
                frame = HeardFrame(time.monotonic(), int(found[1], 16), bytes.fromhex(found[3].decode()))
                self.frames.append(frame)
                self.latest[frame.id] = frame.data
