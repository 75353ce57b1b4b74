"""Writes the SQLite file, within its size. The schema is a stored format: change it only by adding.

It uses a rollback journal, not a write-ahead log: that stays small whatever readers do, and a user
who may only read the file needs no shared-memory file beside it.
"""

import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from gateway.outputs.blackbox.recording import Recording

FILE_NAME = "blackbox.db"
APPLICATION_ID, VERSION = int.from_bytes(b"pkgt"), 1
# IDs rise. Times that end in _s are monotonic within their run; `time` is the wall clock's.
SCHEMA = f"""
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS events (
    id INTEGER PRIMARY KEY, run INTEGER NOT NULL, at_s REAL NOT NULL, time REAL NOT NULL,
    kind TEXT NOT NULL, level TEXT NOT NULL, text TEXT NOT NULL, pack TEXT,
    repeated INTEGER NOT NULL, recorded INTEGER NOT NULL
);
CREATE TABLE IF NOT EXISTS recordings (
    id INTEGER PRIMARY KEY, run INTEGER NOT NULL, from_s REAL NOT NULL, until_s REAL NOT NULL,
    data BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS recordings_by_time ON recordings (run, until_s, from_s);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""
PAGE_BYTES = 4096
# Parts of the allowed size. What the file leaves is for its journal.
FILE_PART, FILLED_PART, RECORDINGS_PART = 0.85, 0.8, 0.55
ROW_OVERHEAD_BYTES = 60
NEWEST_EVENTS_KEPT = 200
LOCKED_FOR_S = 2.0
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)  # the last: no such table


class DamagedError(Exception):
    """The file is not a sound black box."""


class NewerError(Exception):
    """The file was written by a later release, in a format that this one does not know."""


class Entry(NamedTuple):
    """A row of `events`."""

    at_s: float
    time: float
    kind: str
    level: str
    text: str
    pack: str | None
    repeated: bool
    recorded: bool


def is_damage(error: Exception) -> bool:
    return isinstance(error, DamagedError) or getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE


def has_tables(database: sqlite3.Connection) -> bool:
    """False for a file that is still empty. Raises unless it is that, or a black box that we know."""
    owner, version = _number(database, "PRAGMA application_id"), _number(database, "PRAGMA user_version")
    if owner == APPLICATION_ID and version > VERSION:
        raise NewerError
    if owner != APPLICATION_ID and _number(database, "SELECT count(*) FROM sqlite_master"):
        raise DamagedError("it is another program's database")
    return owner == APPLICATION_ID


def _number(database: sqlite3.Connection, query: str) -> int:
    return int(database.execute(query).fetchone()[0] or 0)


class Store:
    """Opens the file for each write, so it holds no memory between them and survives being deleted."""

    def __init__(self, path: Path, max_bytes: int, run: int) -> None:
        self.path = path
        self._max_bytes = max_bytes
        self._run = run
        self._checked = False

    def write(self, entries: Sequence[Entry], recording: Recording | None) -> None:
        """All or nothing. Raises OSError, sqlite3.Error, DamagedError or NewerError."""
        if recording and len(recording.data) > RECORDINGS_PART * self._max_bytes:
            recording = None
        needed_bytes = sum(len(each.text.encode()) + ROW_OVERHEAD_BYTES for each in entries)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(self.path, timeout=LOCKED_FOR_S)) as database:
            self._prepare(database)
            self._make_room(database, needed_bytes, len(recording.data) if recording else 0)
            with database:
                database.executemany(
                    "INSERT INTO events (run, at_s, time, kind, level, text, pack, repeated, recorded)"
                    " VALUES (:run, :at_s, :time, :kind, :level, :text, :pack, :repeated, :recorded)",
                    ({"run": self._run, **entry._asdict()} for entry in entries),
                )
                if recording:
                    database.execute(
                        "INSERT INTO recordings (run, from_s, until_s, data) VALUES (?, ?, ?, ?)",
                        (self._run, recording.from_s, recording.until_s, recording.data),
                    )

    def set_aside(self) -> Path:
        aside = self.path.replace(self.path.with_name(f"{self.path.name}.damaged"))
        with suppress(FileNotFoundError):
            self.path.with_name(f"{self.path.name}-journal").unlink()
        return aside

    def _prepare(self, database: sqlite3.Connection) -> None:
        # Debian's default would overwrite each deleted recording with zeros, through the journal.
        database.executescript("PRAGMA secure_delete = OFF; PRAGMA cache_size = -256;")
        # A commit is the journal's removal, which only EXTRA syncs; and a cut may take our own power.
        database.executescript("PRAGMA synchronous = EXTRA;")
        if not has_tables(database):
            database.executescript(f"PRAGMA page_size = {PAGE_BYTES}; {SCHEMA}")
        elif not self._checked and database.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            raise DamagedError("it fails SQLite's own check")
        self._checked = True

    def _make_room(self, database: sqlite3.Connection, events_bytes: int, recording_bytes: int) -> None:
        """In small transactions of their own, which is what keeps the journal small."""
        filled_pages = (FILLED_PART * self._max_bytes - events_bytes - recording_bytes) / PAGE_BYTES
        while (
            _number(database, "PRAGMA page_count") - _number(database, "PRAGMA freelist_count") > filled_pages
        ):
            stored_bytes = _number(database, "SELECT sum(length(data)) FROM recordings")
            removals = [self._remove_events, self._remove_recording]
            if stored_bytes + recording_bytes > RECORDINGS_PART * self._max_bytes:
                removals.reverse()
            with database:
                if not any(remove(database) for remove in removals):
                    break
        max_pages = int(FILE_PART * self._max_bytes / PAGE_BYTES)
        if _number(database, "PRAGMA page_count") > max_pages:  # the setting has been lowered
            database.executescript("PRAGMA incremental_vacuum;")
        database.execute(f"PRAGMA max_page_count = {max_pages}")

    @staticmethod
    def _remove_recording(database: sqlite3.Connection) -> int:
        return database.execute("DELETE FROM recordings WHERE id = (SELECT min(id) FROM recordings)").rowcount

    def _remove_events(self, database: sqlite3.Connection) -> int:
        """Old repeats go first, so that a flapping alarm pushes out only itself."""
        span = self._max_bytes // (4 * PAGE_BYTES)  # neighbouring rows, on a few per cent of the pages
        newest_id = _number(database, "SELECT max(id) FROM events") - NEWEST_EVENTS_KEPT
        for which in ("repeated AND NOT recorded", "1"):
            removed = database.execute(
                f"DELETE FROM events WHERE {which}"
                f" AND id < min(?, ? + (SELECT min(id) FROM events WHERE {which}))",
                (newest_id, span),
            ).rowcount
            if removed:
                return removed
        return 0
