"""Replacing a file so that a power cut leaves the old one or the new, and a failure leaves the old."""

import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from gateway import durable


class Permissions(NamedTuple):
    mode: int
    uid: int = -1  # as for chown: whatever a new file gets
    gid: int = -1


def permissions_of(path: Path) -> Permissions:
    status = path.stat()
    return Permissions(stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid)


@contextmanager
def replaced(path: Path, content: bytes, permissions: Permissions) -> Iterator[None]:
    """Undone if the block raises. The way back is written first, so that a full disk cannot bar it."""
    path = path.resolve()  # a link stays a link
    with ExitStack() as spares:
        old = _spare(spares, path, path.read_bytes(), permissions_of(path)) if path.exists() else None
        new = _spare(spares, path, content, permissions)
        try:
            durable.rename(new, path)
            yield
        except BaseException:
            if old:
                durable.rename(old, path)
            else:
                path.unlink(missing_ok=True)
            raise


def _spare(spares: ExitStack, beside: Path, content: bytes, permissions: Permissions) -> Path:
    descriptor, name = tempfile.mkstemp(prefix=f".{beside.name}.", dir=beside.parent)  # closed to others
    spares.callback(Path(name).unlink, missing_ok=True)
    with os.fdopen(descriptor, "wb") as file:
        os.fchown(descriptor, permissions.uid, permissions.gid)
        os.fchmod(descriptor, permissions.mode)
        durable.write(file, content)
    return Path(name)
