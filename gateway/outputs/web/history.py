"""What the page shows of the past, in bounded memory: the plots' points and the recent events."""

import math
import time
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

from gateway.model import Event, Snapshot
from gateway.outputs.documents import Document

POINTS = 720
SPANS_S = {"hour": 3600, "day": 86400}
MAX_EVENTS = 200  # of problems, and as many again of the rest: chatter cannot push out last night's cut


class Series(NamedTuple):
    key: str
    digits: int
    summary: Callable[[Sequence[float]], float]  # of one step: a short cut or peak must still show


SERIES = (
    Series("soc_pct", 1, fmean),
    Series("voltage_v", 2, fmean),
    Series("current_a", 1, fmean),
    Series("cell_max_mv", 0, max),
    Series("cell_min_mv", 0, min),
    Series("cell_max_temperature_c", 1, max),
    Series("cell_min_temperature_c", 1, min),
    Series("charge_current_limit_a", 1, min),
    Series("discharge_current_limit_a", 1, min),
)
Sample = tuple[float | None, ...]


def sample(snapshot: Snapshot) -> Sample:
    """In the order of SERIES."""
    stack, limits = snapshot.totals, snapshot.limits
    told = (limits.charge_a.value, limits.discharge_a.value) if limits else (None, None)
    if not (stack and snapshot.fresh):
        return (None,) * (len(SERIES) - len(told)) + told
    extremes = (stack.highest_cell_mv, stack.lowest_cell_mv, stack.hottest_c, stack.coldest_c)
    return (
        stack.soc_pct,
        stack.voltage_v,
        stack.current_a,
        *(e.value if e else None for e in extremes),
        *told,
    )


def _summary(samples: Iterable[Sample]) -> "array[float]":
    columns = ([value for value in column if value is not None] for column in zip(*samples, strict=True))
    return array(
        "f", (s.summary(known) if known else math.nan for s, known in zip(SERIES, columns, strict=True))
    )


class Trace:
    """One span of plots. The control loop adds to it, and the server's thread reads copies."""

    def __init__(self, span_s: int) -> None:
        self._step_s = span_s // POINTS
        self._closed: deque[tuple[int, array[float]]] = deque(maxlen=POINTS)
        self._open: tuple[int, list[Sample]] = (0, [])

    def add(self, at_s: float, values: Sample) -> None:
        step, samples = self._open
        if (now := int(at_s // self._step_s)) == step:
            samples.append(values)
            return
        if samples:
            self._closed.append((step, _summary(samples)))
        self._open = (now, [values])

    def document(self, now_s: float) -> Document:
        """Oldest first, one point a step with null for a gap; `age_s` is that of the last point's start."""
        step, samples = self._open
        points = dict(self._closed.copy())
        if samples:
            points[step] = _summary(samples.copy())
        last = int(now_s // self._step_s)
        gap = [math.nan] * len(SERIES)
        first = max(min(points, default=last + 1), last - POINTS + 1)
        rows = [points.get(each, gap) for each in range(first, last + 1)]
        series = {
            key: [None if math.isnan(row[column]) else round(row[column], digits or None) for row in rows]
            for column, (key, digits, _) in enumerate(SERIES)
        }
        return {"step_s": self._step_s, "age_s": round(now_s % self._step_s, 1), "series": series}


class RecentEvents:
    """Kept on the monotonic clock and dated when asked for, so they come right once a Pi finds the time."""

    def __init__(self) -> None:
        self._problems: deque[tuple[int, float, Event]] = deque(maxlen=MAX_EVENTS)
        self._others: deque[tuple[int, float, Event]] = deque(maxlen=MAX_EVENTS)
        self._earlier: list[Document] = []
        self.count = 0

    def add(self, at_s: float, event: Event) -> None:
        (self._others if event.level == "info" else self._problems).append((self.count, at_s, event))
        self.count += 1

    def recall(self, stored: Iterable[Document]) -> None:
        """Takes the events of earlier runs, newest first. The store may already hold some of this run's."""
        live = self.document()
        earlier = [old for old in stored if not any(_is_same(old, new) for new in live)]
        self._earlier = earlier[: 2 * MAX_EVENTS]

    def document(self) -> list[Document]:
        boot_time = time.time() - time.monotonic()
        kept = sorted([*self._problems.copy(), *self._others.copy()], reverse=True)
        return [
            {"time": round(boot_time + at_s, 1), **event._asdict()} for _, at_s, event in kept
        ] + self._earlier


def _is_same(one: Document, other: Document) -> bool:
    return abs(one["time"] - other["time"]) < 2 and (one["text"], one["pack"]) == (
        other["text"],
        other["pack"],
    )
