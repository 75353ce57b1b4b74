"""What the serial CAN adapters and the RS485 port have in common."""

import errno
import os
from contextlib import suppress
from pathlib import Path

import serial

_IN_USE = "another program has it, perhaps a running packgate; stop that first"
_ADVICE = {
    errno.ENOENT: "it does not exist; plug the adapter in, or find its name in /dev/serial/by-id",
    errno.EACCES: "permission denied; add this user to the group 'dialout'",
    errno.EAGAIN: _IN_USE,
    errno.EBUSY: _IN_USE,
    errno.ENODEV: "there is no such interface; plug the adapter in, and look for its name with `ip link`",
    errno.ENXIO: "the adapter has gone; plug it in again",
    errno.ENETDOWN: "the interface is down; run `ip link set {0} up type can bitrate 500000`",
    errno.EAFNOSUPPORT: "SocketCAN is not available; load the kernel modules can and can_raw, and give a "
    "container the host's network",
    errno.ECONNREFUSED: "the bridge refuses the connection; check its address and port",
}


def error_number(error: BaseException | None) -> int | None:
    """The system's own, from under whatever the libraries have wrapped around it."""
    while error is not None:
        if isinstance(error, OSError) and error.errno:
            return error.errno
        error = error.__cause__ or error.__context__
    return None


def trouble(where: str, error: BaseException) -> str:
    """The cause, and the fix if one is known."""
    advice = _ADVICE.get(error_number(error) or 0)
    return f"{where}: {advice.format(where) if advice else f'{error}; check the adapter and its cable'}"


def identity(name: str) -> tuple[int, int] | None:
    """Changes when a link to a device is pointed elsewhere, which an open port would never notice."""
    try:
        status = Path(name.partition("@")[0]).stat() if "/" in name else None
    except (OSError, ValueError):
        return None
    return status and (status.st_rdev, status.st_ino)


def write_at_once(port: serial.SerialBase, data: bytes) -> None:
    """pyserial's own write spins on a stalled port, and times out on a busy computer."""
    written = 0
    with suppress(BlockingIOError):
        written = os.write(port.fileno(), data)
    if written < len(data):
        raise TimeoutError("it takes no more bytes")
