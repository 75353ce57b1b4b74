"""Reads the file, also while the daemon writes it, and makes exports."""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from gateway.outputs.blackbox import recording
from gateway.outputs.blackbox.ring import WINDOW_S
from gateway.outputs.blackbox.store import FILE_NAME, DamagedError, NewerError, has_tables, is_damage
from gateway.outputs.documents import Document

# The text of any other kind may name a port, a host or a path, and stays out of exports.
SHAREABLE_KINDS = {"alarm", "pack_lost", "data_stale", "cut_to_zero", "cleared", "limit", "switch"}
SHAREABLE_KINDS |= {"phase", "force_charge", "pack_online", "inverter", "started", "stopped"}
MAX_EXPORTED_EVENTS = 5000
_HAS_RECORDING = """(recorded AND EXISTS (
    SELECT 1 FROM recordings AS r
    WHERE r.run = events.run AND r.until_s >= events.at_s AND r.from_s <= events.at_s
))"""


class ArchiveError(Exception):
    """Says why, and what to do."""


class Archive:
    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME

    def events(self, limit: int, kind: str | None = None, pack: str | None = None) -> list[Document]:
        """The newest first."""
        rows = self._rows(
            f"SELECT id, time, kind, level, text, pack, {_HAS_RECORDING} AS recording FROM events"
            " WHERE kind = coalesce(?, kind) AND pack IS coalesce(?, pack) ORDER BY id DESC LIMIT ?",
            (kind, pack, limit),
        )
        return [row | {"recording": bool(row["recording"])} for row in rows]

    def export(self, event_id: int | None) -> Iterator[str]:
        """The text of an export, in pieces; without an id, of the newest event that has a recording."""
        event = self._recorded_event(event_id)
        run, zero_s = event["run"], event["at_s"]
        rows = self._rows(
            "SELECT from_s, until_s, data FROM recordings"
            " WHERE run = ? AND until_s >= ? AND from_s <= ? ORDER BY id",
            (run, zero_s - WINDOW_S, zero_s),
        )
        try:
            parts = [recording.decode(row["data"]) for row in rows]
            setup, earlier = parts[0]["setup"], _shifted(parts[0]["earlier"], zero_s)
            exchanges, moments = (
                _shifted((item for part in parts for item in part[key]), zero_s)
                for key in ("exchanges", "moments")
            )
            rejected = _shifted((item for part in parts for item in part.get("rejected", ())), zero_s)
        except (zlib.error, ValueError, LookupError, TypeError):
            raise ArchiveError(f"the recording of event {event['id']} is damaged; try another") from None
        events = self._rows(
            "SELECT at_s, time, kind, level, text, pack FROM events"
            " WHERE run = ? AND at_s BETWEEN ? AND ? ORDER BY id DESC LIMIT ?",
            (run, rows[0]["from_s"], rows[-1]["until_s"], MAX_EXPORTED_EVENTS),
        )
        shareable = (e if e["kind"] in SHAREABLE_KINDS else e | {"text": None} for e in reversed(events))
        if event["kind"] not in SHAREABLE_KINDS:
            event["text"] = "a line cannot be used"
        head = {
            "format": recording.EXPORT_FORMAT,
            "version": recording.EXPORT_VERSION,
            "event": {key: event[key] for key in ("id", "time", "kind", "level", "text", "pack")},
            "setup": setup,
        }
        lists = {"earlier": earlier, "exchanges": exchanges, "moments": moments, "rejected": rejected}
        return recording.json_pieces(head, {"events": _shifted(shareable, zero_s), **lists})

    def _recorded_event(self, event_id: int | None) -> Document:
        which, values = (_HAS_RECORDING, ()) if event_id is None else ("id = ?", (event_id,))
        query = f"SELECT *, {_HAS_RECORDING} AS recording FROM events WHERE {which} ORDER BY id DESC LIMIT 1"
        event = next(iter(self._rows(query, values)), None)
        if event and event["recording"]:
            return event
        if event_id is None:
            raise ArchiveError("no event has a recording yet")
        if event is None:
            raise ArchiveError(f"there is no event {event_id}; `packgate events` lists them")
        if event["recorded"]:
            raise ArchiveError(f"the recording of event {event_id} is gone; raise max_size_mb to keep more")
        raise ArchiveError(f"event {event_id} has no recording; `packgate events` marks those that have")

    def _rows(self, query: str, values: Sequence[object]) -> list[Document]:
        """Fetches all at once, since an open cursor would hold up the daemon's writes."""
        try:
            self.path.stat()
            # Where it may, SQLite must be able to undo the write that a crash cut short.
            uri = f"{self.path.absolute().as_uri()}?mode=rw"
            with closing(sqlite3.connect(uri, uri=True)) as database:
                database.row_factory = sqlite3.Row
                database.text_factory = lambda raw: raw.decode(errors="replace")
                return [dict(row) for row in database.execute(query, values)] if has_tables(database) else []
        except (FileNotFoundError, NotADirectoryError):
            raise ArchiveError(f"there is no {self.path}: the gateway has stored nothing there") from None
        except NewerError:
            raise ArchiveError(f"{self.path} is a later release's; upgrade packgate to read it") from None
        except (OSError, sqlite3.Error, DamagedError) as error:
            if is_damage(error):
                advice = "it is damaged, and the gateway sets it aside when it next starts"
            elif getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                advice = "try again"
            else:
                advice = "run this as the gateway's user, or with sudo"
            cause = getattr(error, "strerror", None) or error
            raise ArchiveError(f"cannot read {self.path} ({cause}): {advice}") from None


def _shifted(items: Iterable[Document], zero_s: float) -> list[Document]:
    return [item | {"at_s": round(item["at_s"] - zero_s, recording.TIME_DIGITS) + 0.0} for item in items]
