"""Making sense of a line that somebody else is using."""

from collections import deque
from collections.abc import Iterable
from statistics import median
from typing import Literal

from gateway.model import Reading
from gateway.packs import ydt1363
from gateway.packs.driver import FrameError

LISTEN_S = 1.5  # no known master pauses longer
# More bytes than this in one listen are no strays. A quiet master at another baud rate makes only a few,
# but an idle line without bias makes 00 and FF.
STRAY_BYTES, STRAY_BYTES_AT_ANY_BAUD = 48, 8
LONGEST_ROUND_S = 15.0


def foreign_traffic(raw: bytes, *, baud_is_proven: bool = False) -> Literal["master", "noise"] | None:
    """What the bytes of one listen amount to, whichever protocol they are in."""
    for frame in ydt1363.AsciiSplitter().feed(raw):
        try:
            ydt1363.parse(frame)
        except FrameError:
            continue
        return "master"
    if len(raw) >= 8:
        from gateway.packs.rtu import RtuSplitter  # only now: an ASCII stack does not pay for pymodbus

        if RtuSplitter().feed(raw):
            return "master"
    may_be_master = not baud_is_proven and len(raw.translate(None, b"\x00\xff")) > STRAY_BYTES_AT_ANY_BAUD
    return "noise" if may_be_master or len(raw) > STRAY_BYTES else None


class Overheard:
    """Times a foreign master's rounds, by when each pack's current comes by again."""

    def __init__(self) -> None:
        self._heard_s: dict[int, float] = {}
        self._intervals_s: deque[float] = deque(maxlen=15)

    def note(self, readings: Iterable[Reading], now_s: float) -> None:
        for reading in readings:
            if reading.current_a is not None:
                if reading.address in self._heard_s:
                    self._intervals_s.append(now_s - self._heard_s[reading.address])
                self._heard_s[reading.address] = now_s

    @property
    def any_pack(self) -> bool:
        return bool(self._heard_s)

    @property
    def round_ended(self) -> bool:
        return bool(self._intervals_s)

    @property
    def round_s(self) -> float:
        so_far_s = max(self._heard_s.values(), default=0.0) - min(self._heard_s.values(), default=0.0)
        return min(median(self._intervals_s) if self._intervals_s else so_far_s, LONGEST_ROUND_S)
