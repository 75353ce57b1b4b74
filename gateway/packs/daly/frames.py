"""Daly's 13-byte frames: A5, address, command, 08, eight data bytes, sum. A long reply is a run of them."""

from collections.abc import Callable

from gateway.packs.binary import Envelope, SizedSplitter

START, FRAME_BYTES, DATA = 0xA5, 13, slice(4, 12)
#: A request to board 1; no reply has so high an address.
FIRST_ASKED = 0x40


def framed(address: int, command: int, data: bytes) -> bytes:
    body = bytes((START, address, command, len(data))) + data
    return body + bytes([sum(body) % 256])


A5 = Envelope(
    rb"\xa5",
    lambda head: [FRAME_BYTES] if head[3:4] in (b"", b"\x08") else [],
    lambda frame: sum(frame[:-1]) % 256 == frame[-1],
)


class RunSplitter(SizedSplitter):
    """Joins the numbered frames of one reply, up to the last that is needed. Older boards send spare ones."""

    def __init__(self, needed: Callable[[int, int], int | None]) -> None:
        """`needed` gives that frame's number by address and command; None where a reply is one frame."""
        super().__init__(A5)
        self._needed = needed
        self._run = b""
        self._in_spares, self._spare_frames = False, 0

    def feed(self, data: bytes) -> list[bytes]:
        replies = []
        for frame in super().feed(data):
            last, number = self._needed(frame[1], frame[2]), frame[4]
            if self._run and (self._run[:3] != frame[:3] or number <= self._run[4 - FRAME_BYTES]):
                replies.append(self._run)  # it has ended early
                self._run = b""
            if last is None or number == last:
                replies.append(self._run + frame)
                self._run = b""
            elif number < last:
                self._run += frame
            else:
                self._spare_frames += 1
            self._in_spares = last is not None and number >= last
        self.spare_bytes = FRAME_BYTES * self._spare_frames + len(self._pending) * self._in_spares
        return replies

    def clear(self) -> None:
        super().clear()
        self._run, self._in_spares = b"", False
