"""Decides when the history is saved. The control loop only hands copies to the thread that has the file."""

import threading
from collections import deque
from collections.abc import Sequence
from math import inf
from pathlib import Path

from gateway.logs import log
from gateway.model import Event, Notice, Snapshot
from gateway.outputs.early_warnings.output import EarlyWarnings
from gateway.outputs.history.file import HistoryFile
from gateway.outputs.history.plots import Plots
from gateway.outputs.history.records import Contents
from gateway.outputs.output import Output

SAVE_EVERY_S = 270.0  # a power cut may lose five minutes; the rest of them is for a slow card
SAVE_A_CUT_EVERY_S = 3600.0
STUCK_AFTER_S = 60.0
STOP_WITHIN_S = 1.0


class HistoryOutput(Output):
    def __init__(self, folder: Path, plots: Plots, warnings: EarlyWarnings) -> None:
        self._file, self._plots, self._warnings = HistoryFile(folder), plots, warnings
        self._thread = threading.Thread(target=self._run, name="history", daemon=True)
        self._changed = threading.Condition()  # never held while the disk is at work
        self._loaded: deque[Contents] = deque(maxlen=1)
        self._unsaved: deque[Contents] = deque(maxlen=1)  # each holds all that the one before did
        self._is_busy, self._is_recalled, self._is_stopping = True, False, False
        self._started_s = self._idle_s = self._due_s = inf
        self._cut_saved_s = -inf

    def start(self) -> None:
        self._thread.start()

    def publish(self, snapshot: Snapshot, events: Sequence[Event]) -> None:
        now_s = snapshot.at_s
        if self._started_s == inf:
            self._started_s, self._idle_s, self._due_s = now_s, now_s, now_s + SAVE_EVERY_S
        self._plots.add(snapshot)
        self._recall()
        if not self._is_busy:
            self._idle_s = now_s
        # A cut may be about to take the power away from this very computer.
        if any(e.kind == "cut_to_zero" for e in events) and now_s - self._cut_saved_s >= SAVE_A_CUT_EVERY_S:
            self._due_s = self._cut_saved_s = now_s
        if now_s >= self._due_s and self._is_recalled:
            self._due_s = now_s + SAVE_EVERY_S
            self._save()
        self.notices = self._file.notices
        if now_s - self._idle_s > STUCK_AFTER_S:
            self.notices = (Notice("history_unsaved", f"{self._file.path} does not answer; check the disk"),)

    def stop(self, timeout_s: float = STOP_WITHIN_S) -> None:
        if self._is_recalled:
            self._save()
        with self._changed:
            self._is_stopping = True
            self._changed.notify_all()
        if self._thread.is_alive():
            self._thread.join(timeout_s)

    def wait_for_disk(self, timeout_s: float) -> bool:
        """For callers in virtual time, which outruns any disk."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._is_busy, timeout_s)

    def _recall(self) -> None:
        if self._loaded:
            boots, evidence = self._loaded.pop()
            self._plots.recall(boots)
            self._is_recalled = True
            try:
                self._warnings.recall(evidence or {})
            except ValueError:
                log.warning(f"the early warnings start afresh: their part of {self._file.path} is not valid")

    def _save(self) -> None:
        contents = Contents(self._plots.boots(), self._warnings.remember())
        with self._changed:
            self._unsaved.append(contents)
            self._is_busy = True
            self._changed.notify_all()

    def _run(self) -> None:
        self._loaded.append(self._file.load())
        while contents := self._next_to_save():
            self._file.save(contents, self._started_s)

    def _next_to_save(self) -> Contents | None:
        with self._changed:
            self._is_busy = bool(self._unsaved)
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._unsaved or self._is_stopping)
            return self._unsaved.pop() if self._unsaved else None
