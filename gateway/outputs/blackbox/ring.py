"""The last two minutes, in memory. Everything here runs on the control loop, so it only moves references."""

from collections import deque
from collections.abc import Hashable
from typing import NamedTuple

from gateway.model import Controls, Exchange, Limits, Rejection, Snapshot

WINDOW_S = 120.0
MAX_READINGS = 8000  # 16 packs on one bus bring about 1,400
MAX_MOMENTS = 1000
MAX_KINDS_OF_REPLY = 1024
MAX_REJECTIONS, MAX_REJECTED_BYTES = 128, 1024  # noise does not compress, and must fit the smallest file


class Moment(NamedTuple):
    """What a snapshot decided. Its packs are left out: the exchanges hold them already."""

    at_s: float
    fresh: bool
    packs_online: int
    phase: str
    limits: Limits | None
    controls: Controls


class Capture(NamedTuple):
    """A stretch of time. `earlier` is the last reply of each kind before it, however old."""

    earlier: list[Exchange]
    exchanges: list[Exchange]
    moments: list[Moment]
    rejected: list[Rejection]


class Ring:
    def __init__(self, spare_s: float) -> None:
        """`spare_s` is how long after an event its capture may be taken."""
        self._span_s = WINDOW_S + spare_s
        self._exchanges: deque[Exchange] = deque()
        self._moments: deque[Moment] = deque(maxlen=MAX_MOMENTS)
        self._rejected: deque[Rejection] = deque(maxlen=MAX_REJECTIONS)
        self._earlier: dict[Hashable, Exchange] = {}
        self._readings = 0

    def add_exchange(self, exchange: Exchange) -> None:
        self._exchanges.append(exchange)
        self._readings += len(exchange.readings) or 1
        while self._readings > MAX_READINGS:
            self._retire()

    def add_rejection(self, rejection: Rejection) -> None:
        self._rejected.append(rejection._replace(received=rejection.received[:MAX_REJECTED_BYTES]))

    def add_snapshot(self, now: Snapshot) -> None:
        self._moments.append(
            Moment(now.at_s, now.fresh, now.packs_online, now.phase, now.limits, now.controls)
        )
        oldest_s = now.at_s - self._span_s
        while self._moments[0].at_s < oldest_s:
            self._moments.popleft()
        while self._rejected and self._rejected[0].at_s < oldest_s:
            self._rejected.popleft()
        while self._exchanges and self._exchanges[0].at_s < oldest_s:
            self._retire()

    def _retire(self) -> None:
        exchange = self._exchanges.popleft()
        self._readings -= len(exchange.readings) or 1
        first_id = exchange.readings[0][0] if exchange.readings else None
        kind = (exchange.source.bus, exchange.request, first_id)
        if kind in self._earlier or len(self._earlier) < MAX_KINDS_OF_REPLY:
            self._earlier[kind] = exchange

    def capture(self) -> Capture:
        """Empties the ring, so that a storm of events stores each frame once."""
        capture = Capture(
            list(self._earlier.values()), list(self._exchanges), list(self._moments), list(self._rejected)
        )
        self._rejected.clear()
        self._moments.clear()
        while self._exchanges:
            self._retire()
        return capture
