"""Making sense of a line that somebody else is using."""

from collections import deque
from collections.abc import Iterable
from math import inf
from statistics import median

from gateway.model import Reading

LISTEN_S = 1.5  # no known master pauses longer
LONGEST_ROUND_S = 15.0
# After a listen that found nobody: a line that damages replies must not spend all its time on listening.
RECHECK_S, RECHECK_WHILE_READING_S = 8.0, 20.0


class Doubt:
    """Whether bytes that we cannot explain may be somebody else's, which only a listen can tell.

    One damaged reply is no reason to stop. Such bytes again and again, with no pause of a listen, are.
    """

    def __init__(self) -> None:
        self._since_s = self._latest_s = self._understood_s = self._listened_s = -inf

    def unexplained(self, at_s: float) -> None:
        if at_s - self._latest_s > LISTEN_S:
            self._since_s = at_s
        self._latest_s = at_s

    def understood(self, at_s: float) -> None:
        self._understood_s = at_s

    def dispelled(self, at_s: float) -> None:
        self._since_s = self._latest_s = -inf
        self._listened_s = at_s

    @property
    def calls_for_a_listen(self) -> bool:
        is_reading = self._latest_s - self._understood_s < LISTEN_S
        excused_until_s = self._listened_s + (RECHECK_WHILE_READING_S if is_reading else RECHECK_S)
        return self._latest_s > max(self._since_s + LISTEN_S, excused_until_s)


class Overheard:
    """Times a foreign master's rounds, by when each pack's current comes by again."""

    def __init__(self, since_s: float = 0.0, first_round_s: float = 0.0) -> None:
        """`first_round_s` is the least that a round is taken to last until one has been timed."""
        self._since_s, self._first_round_s = since_s, first_round_s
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
    def latest_s(self) -> float:
        """When a pack was last heard, or else the listening began."""
        return max(self._heard_s.values(), default=self._since_s)

    @property
    def round_ended(self) -> bool:
        return bool(self._intervals_s)

    @property
    def round_s(self) -> float:
        so_far_s = max(self._heard_s.values(), default=0.0) - min(self._heard_s.values(), default=0.0)
        timed_s = median(self._intervals_s) if self._intervals_s else max(so_far_s, self._first_round_s)
        return min(timed_s, LONGEST_ROUND_S)
