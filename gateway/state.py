"""The state file: whole after a power cut at any moment, and gentle on an SD card."""

import json
import threading
from collections.abc import Callable
from math import inf, log
from pathlib import Path
from typing import Any

from gateway import durable
from gateway.control.memory import Memory
from gateway.model import Notice

VERSION = 2
MAX_BYTES = 1_000_000
LOOK_EVERY_S = 2.0
SAVE_COUNTERS_EVERY_S = 900.0
RETRY_AFTER_S = 30.0
BURST_WRITES, SUSTAINED_WRITE_S = 10, 60.0  # an automation that moves a slider all day must not wear the card
# Home Assistant takes a fall of 10 % for a new meter, so a crash must never lose that much.
ENERGY_STEP = 1.05


class StateFile:
    """All disk work after `load` is done by one thread; a slow or failing disk only raises a notice."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "state.json"
        self._saved: dict[str, Any] = Memory().model_dump()
        self._saved_s = -inf
        self._next_look_s = -inf
        self._credit_s = -inf
        self._writer: threading.Thread | None = None
        self._damage: Notice | None = None
        self._failure: Notice | None = None

    @property
    def notices(self) -> tuple[Notice, ...]:
        return tuple(filter(None, (self._damage, self._failure)))

    def load(self) -> Memory:
        try:
            with self._path.open("rb") as file:
                document = json.loads(file.read(MAX_BYTES))
            memory = Memory.model_validate(_migrated(document))
        except (FileNotFoundError, NotADirectoryError):
            return Memory()
        except (OSError, ValueError, RecursionError):
            self._set_aside()
            return Memory()
        self._saved = memory.model_dump()
        return memory

    def _set_aside(self) -> None:
        aside = self._path.with_name("state.json.damaged")
        try:
            self._path.replace(aside)
            outcome = f"was set aside as {aside.name}"
        except OSError as error:
            outcome = f"cannot be set aside ({error.strerror})"
        text = (
            f"{self._path} is damaged or unreadable and {outcome}; counters and remote controls start afresh"
        )
        self._damage = Notice("state_damaged", text)

    def keep(self, remember: Callable[[], Memory], now_s: float) -> None:
        """Start a write, if one is due."""
        if now_s < self._next_look_s or (self._writer and self._writer.is_alive()):
            return
        self._next_look_s = now_s + (RETRY_AFTER_S if self._failure else LOOK_EVERY_S)
        document = remember().model_dump()
        overdue = now_s - self._saved_s >= SAVE_COUNTERS_EVERY_S
        self._credit_s = max(self._credit_s, now_s - BURST_WRITES * SUSTAINED_WRITE_S)
        may_write = self._failure or self._credit_s <= now_s
        if may_write and (overdue or self._failure or _milestones(document) != _milestones(self._saved)):
            self._saved_s = now_s
            self._credit_s += 0 if self._failure else SUSTAINED_WRITE_S
            self._start(document)

    def close(self, memory: Memory, timeout_s: float) -> None:
        if self._writer:
            self._writer.join(timeout_s / 2)
        if not (self._writer and self._writer.is_alive()):
            self._start(memory.model_dump()).join(timeout_s / 2)

    def _start(self, document: dict[str, Any]) -> threading.Thread:
        self._writer = threading.Thread(target=self._write, args=(document,), name="state", daemon=True)
        self._writer.start()
        return self._writer

    def _write(self, document: dict[str, Any]) -> None:
        try:
            durable.replace(self._path, json.dumps({"version": VERSION, **document}, indent=1).encode())
        except OSError as error:
            text = f"cannot write {self._path} ({error.strerror}); free some space, or set another state_dir"
            self._failure = Notice("state_unsaved", text)
        else:
            self._saved, self._failure = document, None


def _migrated(document: object) -> dict[str, Any]:
    if not isinstance(document, dict) or (version := document.pop("version", None)) not in (1, VERSION):
        raise ValueError("not a version that this release knows")
    charge, controls = document.setdefault("charge", {}), document.setdefault("controls", {})
    if version == 1 and isinstance(charge, dict) and isinstance(controls, dict):
        # One loose sense wire could make these two up, so they are learnt again.
        for key in ("complete_at_pct", "drifted"):
            charge.pop(key, None)
        if charge.pop("full_asked", False):
            controls["full_charge"], charge["full_due"] = True, False
    return document


def _milestones(document: dict[str, Any]) -> dict[str, Any]:
    """The document without what merely counts on."""
    kept: dict[str, Any] = {}
    for key, value in document.items():
        if isinstance(value, dict):
            kept[key] = _milestones(value)
        elif key.endswith("_kwh"):
            kept[key] = int(log(value + 0.02, ENERGY_STEP))
        elif not key.endswith("_s"):
            kept[key] = value
    return kept
