"""The events that the page shows, in bounded memory: this run's, and what the black box adds to them."""

import time
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass

from gateway.model import Event
from gateway.outputs.documents import Document

MAX_EVENTS = 200  # of problems, and as many again of the rest: chatter cannot push out last night's cut
SAME_WITHIN_S = 2.0
SAME_TEXT_LENGTH = 200  # the black box shortens a long text


@dataclass(slots=True)
class _Entry:
    number: int
    at_s: float
    stamped: float  # by the wall clock as it was then, right or wrong, like the black box's copy
    event: Event
    recording: int | None = None


class RecentEvents:
    """Kept on the monotonic clock and dated when asked for, so they come right once a Pi finds the time."""

    def __init__(self) -> None:
        self._problems: deque[_Entry] = deque(maxlen=MAX_EVENTS)
        self._others: deque[_Entry] = deque(maxlen=MAX_EVENTS)
        self._earlier: list[Document] | None = None
        self._added = self._recalled = 0  # each counted by one thread

    @property
    def count(self) -> int:
        """Changes whenever the document does."""
        return self._added + self._recalled

    def add(self, at_s: float, event: Event) -> None:
        entry = _Entry(self._added, at_s, time.time(), event)
        (self._others if event.level == "info" else self._problems).append(entry)
        self._added += 1

    def recall(self, stored: Sequence[Document]) -> None:
        """Takes the black box's newest events, whenever they change. The first call gives earlier runs'."""
        alike: defaultdict[object, list[Document]] = defaultdict(list)
        for row in stored:
            alike[row["text"][:SAME_TEXT_LENGTH], row["pack"]].append(row)
        ours = set()
        for entry in self._entries():
            rows = alike[entry.event.text[:SAME_TEXT_LENGTH], entry.event.pack]
            if copy := _nearest(rows, entry.stamped):
                entry.recording = _recording(copy)
                ours.add(copy["id"])
        if self._earlier is None:
            self._earlier = [
                {key: row[key] for key in ("time", *Event._fields)} | {"recording": _recording(row)}
                for row in stored
                if row["id"] not in ours
            ]
        self._recalled += 1

    def document(self) -> list[Document]:
        boot_time = time.time() - time.monotonic()
        return [
            {"time": round(boot_time + each.at_s, 1), **each.event._asdict(), "recording": each.recording}
            for each in self._entries()
        ] + (self._earlier or [])

    def _entries(self) -> list[_Entry]:
        return sorted([*self._problems.copy(), *self._others.copy()], key=lambda entry: -entry.number)


def _nearest(rows: Sequence[Document], stamped: float) -> Document | None:
    near = (row for row in rows if abs(row["time"] - stamped) < SAME_WITHIN_S)
    return min(near, key=lambda row: abs(row["time"] - stamped), default=None)


def _recording(row: Document) -> int | None:
    return row["id"] if row["recording"] else None
