"""The one thread that compresses and stores. Whatever the disk does, the worst outcome is a notice."""

import queue
import sqlite3
import threading
from collections import deque
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from gateway.model import Notice
from gateway.outputs.blackbox.recording import Recording, encode
from gateway.outputs.blackbox.ring import Capture
from gateway.outputs.blackbox.store import DamagedError, Entry, NewerError, Store, is_damage
from gateway.outputs.documents import Document

RETRY_AFTER_S = 30.0
MAX_WAITING_EVENTS, MAX_WAITING_RECORDINGS = 2000, 8
EVENTS_PER_WRITE = 250  # a small part of even the smallest file


class Batch(NamedTuple):
    entries: list[Entry]
    capture: Capture | None


class Writer:
    def __init__(self, store: Store, setup: Document) -> None:
        self._store, self._setup = store, setup
        self._batches: queue.Queue[Batch | None] = queue.Queue(maxsize=2)
        # What a failing disk has not taken yet.
        self._entries: deque[Entry] = deque(maxlen=MAX_WAITING_EVENTS)
        self._recordings: deque[Recording] = deque(maxlen=MAX_WAITING_RECORDINGS)
        self._thread = threading.Thread(target=self._run, name="blackbox", daemon=True)
        self._damage: Notice | None = None
        self._failure: Notice | None = None

    @property
    def notices(self) -> tuple[Notice, ...]:
        return tuple(filter(None, (self._damage, self._failure)))

    @property
    def has_room(self) -> bool:
        return not self._batches.full()

    def start(self) -> None:
        self._thread.start()

    def put(self, batch: Batch) -> None:
        """Only while `has_room`, and from one thread."""
        self._batches.put_nowait(batch)

    def stop(self, last: Batch, timeout_s: float) -> None:
        give_up_s = monotonic() + timeout_s
        with suppress(queue.Full):
            for batch in (last, None):
                self._batches.put(batch, timeout=max(0.0, give_up_s - monotonic()))
            self._thread.join(give_up_s - monotonic())

    def _run(self) -> None:
        while self._take_batch():
            try:
                self._write_or_start_afresh()
            except NewerError:
                advice = "it is left alone, and nothing is recorded. Upgrade packgate, or move the file away"
                self._failure = Notice("blackbox_newer", f"{self._store.path} is a later release's; {advice}")
            except (OSError, sqlite3.Error, DamagedError) as error:
                cause = getattr(error, "strerror", None) or error
                advice = "check the free space and the permissions, or set another state_dir"
                text = f"cannot write {self._store.path} ({cause}); {advice}"
                self._failure = Notice("blackbox_unsaved", text)
            else:
                self._failure = None

    def _take_batch(self) -> bool:
        """Returns whether to go on."""
        with suppress(queue.Empty):
            batch = self._batches.get(timeout=RETRY_AFTER_S if self._failure else None)
            if batch is None:
                return False
            self._entries.extend(batch.entries)
            if batch.capture:
                self._recordings.append(encode(self._setup, batch.capture))
        return True

    def _write_or_start_afresh(self) -> None:
        try:
            self._write()
        except (sqlite3.Error, DamagedError) as error:
            if not is_damage(error):
                raise
            aside = self._store.set_aside()
            text = f"{self._store.path} was damaged and is set aside as {aside.name}; a new one has begun"
            self._damage = Notice("blackbox_damaged", text)
            self._write()

    def _write(self) -> None:
        while self._entries or self._recordings:
            entries = list(self._entries)[:EVENTS_PER_WRITE]
            self._store.write(entries, self._recordings[0] if self._recordings else None)
            for _ in entries:
                self._entries.popleft()
            if self._recordings:
                self._recordings.popleft()
