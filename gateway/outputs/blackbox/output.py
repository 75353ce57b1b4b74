"""Decides what is stored, and when: news at once, and repeats sparingly enough for an SD card."""

import random
import time
from collections import deque
from collections.abc import Sequence
from math import inf
from pathlib import Path

from gateway import __version__
from gateway.model import Event, Exchange, Notice, Rejection, Snapshot
from gateway.outputs.blackbox.ring import Ring
from gateway.outputs.blackbox.settings import BlackboxSettings
from gateway.outputs.blackbox.store import FILE_NAME, Entry, Store
from gateway.outputs.blackbox.writer import MAX_WAITING_EVENTS, Batch, Writer
from gateway.outputs.documents import Document
from gateway.outputs.output import Output

RECORDED_KINDS = (
    "alarm",
    "pack_lost",
    "data_stale",
    "cut_to_zero",
    "no_replies",
    "line_noise",
    "foreign_master",
)
REPEAT_WITHIN_S = 3600.0
REPEATS_RECORDED, THEN_ONE_EVERY_S = 5, 3600.0  # of each kind
PROMPT_WRITES, THEN_A_WRITE_EVERY_S = 8, 10.0
REPEATS_WAIT_S = 60.0
STUCK_AFTER_S = 30.0
MAX_KNOWN_EVENTS = 2048
MAX_TEXT_LENGTH = 400
STOP_WITHIN_S = 1.0


class Allowance:
    """A burst, and then one in each period."""

    def __init__(self, burst: int, period_s: float) -> None:
        self._reserve_s, self._period_s = (burst - 1) * period_s, period_s
        self._next_s = -inf

    def take(self, now_s: float) -> bool:
        if now_s < self._next_s:
            return False
        self._next_s = max(self._next_s, now_s - self._reserve_s) + self._period_s
        return True


class BlackboxOutput(Output):
    def __init__(self, settings: BlackboxSettings, folder: Path, setup: Document) -> None:
        """`setup` goes into every recording; see `recording.setup_document`."""
        run = random.getrandbits(47)  # monotonic times compare only within one run
        self._store = Store(folder / FILE_NAME, int(settings.max_size_mb * 1e6), run)
        self._writer = Writer(self._store, setup)
        self._ring = Ring(spare_s=THEN_A_WRITE_EVERY_S + 2)
        self._entries: deque[Entry] = deque(maxlen=MAX_WAITING_EVENTS)
        self._seen_s: dict[Event, float] = {}  # oldest first
        self._repeats = {kind: Allowance(REPEATS_RECORDED, THEN_ONE_EVERY_S) for kind in RECORDED_KINDS}
        self._writes = Allowance(PROMPT_WRITES, THEN_A_WRITE_EVERY_S)
        self._due_s = inf
        self._wants_capture = False
        self._now_s = 0.0
        self._opening = [Event("started", "info", f"packgate {__version__} started")]

    def start(self) -> None:
        self._writer.start()

    def record(self, exchange: Exchange) -> None:
        self._ring.add_exchange(exchange)

    def record_rejection(self, rejection: Rejection) -> None:
        self._ring.add_rejection(rejection)

    def publish(self, snapshot: Snapshot, events: Sequence[Event]) -> None:
        self._now_s = now_s = snapshot.at_s
        self._ring.add_snapshot(snapshot)
        for event in (*self._opening, *events):
            self._note(event)
        self._opening.clear()
        if now_s >= self._due_s and self._writer.has_room and self._writes.take(now_s):
            self._writer.put(self._batch())
        self.notices = self._writer.notices
        if now_s - self._due_s > STUCK_AFTER_S:
            text = f"writing {self._store.path} does not finish; check the disk"
            self.notices += (Notice("blackbox_unsaved", text),)

    def stop(self, timeout_s: float = STOP_WITHIN_S) -> None:
        self._note(Event("stopped", "info", "packgate stopped"))
        self._writer.stop(self._batch(), timeout_s)

    def _note(self, event: Event) -> None:
        now_s = self._now_s
        repeated = now_s - self._seen_s.pop(event, -inf) < REPEAT_WITHIN_S
        self._seen_s[event] = now_s
        if len(self._seen_s) > MAX_KNOWN_EVENTS:
            del self._seen_s[next(iter(self._seen_s))]
        repeats = self._repeats.get(event.kind)
        # Within a storm the recording is being made anyway, and costs the repeat nothing.
        recorded = repeats is not None and (not repeated or self._wants_capture or repeats.take(now_s))
        # A path that is not UTF-8 arrives with surrogates in it, which SQLite refuses.
        text = event.text[:MAX_TEXT_LENGTH].encode(errors="replace").decode()
        self._entries.append(
            Entry(now_s, time.time(), event.kind, event.level, text, event.pack, repeated, recorded)
        )
        # A cut may be about to take the power away from this very computer.
        can_wait = repeated and not recorded and len(self._entries) < MAX_WAITING_EVENTS / 2
        self._due_s = min(self._due_s, now_s + REPEATS_WAIT_S * can_wait)
        self._wants_capture |= recorded

    def _batch(self) -> Batch:
        batch = Batch(list(self._entries), self._ring.capture() if self._wants_capture else None)
        self._entries.clear()
        self._due_s, self._wants_capture = inf, False
        return batch
