"""The history's file. Whatever the disk does, the worst outcome is a notice.

What is new is appended, which costs an SD card least. A file that is full, or whose end is in doubt, is
replaced as a whole from memory.
"""

from contextlib import suppress
from math import inf
from pathlib import Path

from gateway import durable
from gateway.model import Notice
from gateway.outputs.history.records import Contents, NewerError, boot_lines, evidence_line, parse

FILE_NAME = "history.dat"
FULL_BYTES = 500_000
MAX_READ_BYTES = 2 * FULL_BYTES


class HistoryFile:
    """For one thread, which calls `load` first."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._aside = folder / f"{FILE_NAME}.damaged"
        self._sound_bytes: int | None = None  # its size, while it is known to hold all up to `_saved_s`
        self._saved_s = -inf
        self._is_damaged = self._is_newer = False
        self._finding: Notice | None = None
        self._failure: Notice | None = None

    @property
    def notices(self) -> tuple[Notice, ...]:
        return tuple(filter(None, (self._finding, self._failure)))

    def load(self) -> Contents:
        contents = Contents([], None)
        try:
            with self.path.open("rb") as file:
                data = file.read(MAX_READ_BYTES)
            *lines, torn = data.split(b"\n")  # a power cut may tear the last line, which is no fault
            contents, damaged = parse(lines)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except NewerError:
            advice = "it is left alone, and no history is saved. Upgrade packgate, or move the file away"
            self._finding = Notice("history_newer", f"{self.path} is a later release's; {advice}")
            self._is_newer = True
        except OSError as error:
            self._found_damaged(f"cannot be read ({error.strerror})")
        else:
            if damaged or (torn and not lines):
                self._found_damaged("is damaged")
            elif not torn:
                self._sound_bytes = len(data)
        return contents

    def save(self, contents: Contents, started_s: float) -> None:
        """The last of its boots is this one, in which this run began at `started_s`."""
        if self._is_newer:
            return
        *earlier, boot = contents.boots
        sound_bytes, self._sound_bytes = self._sound_bytes, None
        evidence = evidence_line(contents.evidence)
        try:
            if sound_bytes and sound_bytes < FULL_BYTES and sound_bytes == self._size_bytes():
                lines = boot_lines(boot, max(started_s, self._saved_s))
                with self.path.open("ab") as file:
                    durable.write(file, b"".join(lines) + evidence)
            else:
                whole = b"".join(line for each in (*earlier, boot) for line in boot_lines(each))
                durable.replace(self.path, whole + evidence, self._set_aside_if_damaged)
            self._sound_bytes, self._saved_s, self._failure = self._size_bytes(), boot.until_s, None
        except OSError as error:
            text = f"cannot write {self.path} ({error.strerror}); free some space, or set another state_dir"
            self._failure = Notice("history_unsaved", text)

    def _found_damaged(self, fault: str) -> None:
        outcome = f"what could be read is kept, and the file is set aside as {self._aside.name}"
        self._finding, self._is_damaged = Notice("history_damaged", f"{self.path} {fault}; {outcome}"), True

    def _size_bytes(self) -> int:
        try:
            return self.path.stat().st_size
        except FileNotFoundError:
            return 0

    def _set_aside_if_damaged(self) -> None:
        if self._is_damaged:
            with suppress(FileNotFoundError):
                self.path.replace(self._aside)
            self._is_damaged = False
