"""The ways in which the control waits and remembers. Each is told the time since it was last asked."""

from collections import deque
from math import exp, inf

#: Longer than two rounds of the slowest bus, so that no single reading lasts this long.
SUSTAINED_S = 27.0
ANSWERS_WITHIN_S = 16.0  # the slowest inverter's delay, and the oldest reading's age
LAPSES_AFTER_S = 3600.0  # whatever was last shown of a pack, if nothing has borne it out since
_HEAVIEST_READING = 0.25  # its weight in a mean, however long it stands


class Held:
    """For how long a condition has held without a break."""

    def __init__(self) -> None:
        self.seconds = -inf

    def follow(self, condition: bool, elapsed_s: float, for_s: float = SUSTAINED_S) -> bool:
        """Whether that is `for_s` by now. The time before the condition was first seen does not count."""
        self.seconds = max(0.0, self.seconds + elapsed_s) if condition else -inf
        return self.seconds >= for_s


class Latch:
    """On from one condition until another. If both hold, it is on."""

    def __init__(self, *, is_on: bool = False) -> None:
        self.is_on = is_on

    def follow(self, on: bool, off: bool) -> bool:
        self.is_on = on or (self.is_on and not off)
        return self.is_on


class Mean:
    """A running mean, which starts at its first value unless it is given one."""

    def __init__(self, start: float | None = None) -> None:
        self._value = start

    def follow(self, value: float, elapsed_s: float, over_s: float) -> float:
        before = value if self._value is None else self._value
        self._value = before + (value - before) * min(_HEAVIEST_READING, 1 - exp(-elapsed_s / over_s))
        return self._value


class Trend:
    """A running mean, and where its values are heading: as far ahead of them as the mean lags behind."""

    def __init__(self) -> None:
        self._mean, self._mean_of_mean = Mean(), Mean()

    def follow(self, value: float, elapsed_s: float, over_s: float) -> tuple[float, float]:
        mean = self._mean.follow(value, elapsed_s, over_s)
        return mean, mean + 2 * (mean - self._mean_of_mean.follow(mean, elapsed_s, over_s))


class Peak:
    """The highest value of late."""

    def __init__(self) -> None:
        self._now_s = 0.0
        self._falling: deque[tuple[float, float]] = deque()  # each value with when it ended

    def follow(self, value: float, elapsed_s: float, over_s: float) -> float:
        self._now_s += elapsed_s
        while self._falling and self._falling[-1][0] <= value:
            self._falling.pop()
        self._falling.append((value, self._now_s))
        while self._falling[0][1] < self._now_s - over_s:
            self._falling.popleft()
        return self._falling[0][0]
