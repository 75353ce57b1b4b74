"""Writing files so that a power cut leaves the old one or the new. All of it waits for the disk."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO


def write(file: BinaryIO, content: bytes) -> None:
    file.write(content)
    file.flush()
    os.fsync(file.fileno())


def rename(draft: Path, path: Path) -> None:
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)  # or the rename itself may not survive a power cut
    finally:
        os.close(folder)


def replace(path: Path, content: bytes, before_rename: Callable[[], None] = lambda: None) -> None:
    """For a file with one writer. The draft's name is fixed, so that power cuts cannot pile drafts up."""
    draft = path.with_name(f"{path.name}.new")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with draft.open("wb") as file:
            write(file, content)
        before_rename()
        rename(draft, path)
    finally:
        draft.unlink(missing_ok=True)  # on a full disk, other files need that room
