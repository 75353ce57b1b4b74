"""A file in memory that tells `packgate health` how the gateway is, with no server running."""

import json
from collections.abc import Sequence
from contextlib import suppress
from errno import EACCES
from pathlib import Path
from time import monotonic

from gateway.model import Event, Notice, Snapshot
from gateway.outputs.output import Output

VERSION = 1
MAX_AGE_S = 10.0
MAX_BYTES = 1000


class HeartbeatOutput(Output):
    """Writes on the control loop, so the file belongs on a tmpfs such as /run or /dev/shm."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._draft = Path(f"{path}.new")

    def publish(self, snapshot: Snapshot, events: Sequence[Event]) -> None:
        beat = {
            "version": VERSION,
            "at_s": snapshot.at_s,  # Linux has one monotonic clock for all processes
            "fresh": snapshot.fresh,
            "link_down": snapshot.inverter is not None and not snapshot.inverter.link_up,
        }
        try:
            self._draft.write_text(json.dumps(beat))
            self._draft.chmod(0o644)  # it holds no secret, and the unit's umask would shut out the owner
            self._draft.replace(self._path)
        except OSError as error:
            text = f"cannot write {self._path} ({error.strerror}); set PACKGATE_HEALTH_FILE to another path"
            self.notices = (Notice("health_unsaved", text),)
        else:
            self.notices = ()

    def stop(self) -> None:
        with suppress(OSError):
            self._path.unlink()


def trouble(path: Path) -> str | None:
    """What is wrong with the gateway that writes this file, or None."""
    try:
        with path.open("rb") as file:
            beat = json.loads(file.read(MAX_BYTES))
        if beat["version"] != VERSION:
            return f"{path} was written by another release; restart the gateway"
        age_s, fresh, link_down = monotonic() - beat["at_s"], beat["fresh"], beat["link_down"]
    except FileNotFoundError:
        return f"the gateway is not running, or was started without PACKGATE_HEALTH_FILE={path}"
    except OSError as error:
        return f"cannot read {path} ({error.strerror})" + "; run this with sudo" * (error.errno == EACCES)
    except (ValueError, LookupError, TypeError, RecursionError):
        return f"{path} is not a gateway's health file; check PACKGATE_HEALTH_FILE"
    if not 0 <= age_s <= MAX_AGE_S:
        return f"the gateway has frozen or died: no sign of life for over {MAX_AGE_S:g} s"
    if not fresh:
        return "no fresh readings from the packs; the gateway's log says why"
    return "the link to the inverter is down; the gateway's log says why" if link_down else None
