"""The one way to own a serial port or a TCP bridge.

Opening and closing can take half a minute on a wedged adapter: Linux drains the output at a close, and
usb-serial cannot discard it. So both belong to a daemon thread, which an exit does not wait for.
Reading and writing never block.
"""

import asyncio
import errno
import fcntl
import os
import select
import socket
import sys
import termios
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import Future
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

import serial
from serial.rs485 import RS485Settings

#: The level of RTS while sending, for a transceiver that the kernel must switch.
RtsLevel = Literal["high", "low"]

BRIDGE = "socket://"
CONNECT_TIMEOUT_S = 3.0
OPEN_PATIENCE_S, CLOSE_PATIENCE_S = 5.0, 0.5  # after which the loop leaves the thread to it
MAX_READ_BYTES = 8192

_GONE = "the adapter or bridge has gone; check its cable and its power"
_STUCK = "the adapter or bridge does not respond; unplug it and plug it in again, or check its address"
_IN_USE = "it is in use, perhaps by another packgate command or a running packgate; stop that first"
_UNREACHABLE = "the bridge does not answer; check its address and power"
_OR_RUN_SETUP, _SETUP_LISTS = ", or run `packgate setup`", "`packgate setup` lists the adapters"
_ADVICE = {
    errno.ENOENT: f"it does not exist; plug the adapter into its usual socket{_OR_RUN_SETUP}",
    errno.EACCES: "permission denied; add this user to the group 'dialout'",
    errno.EAGAIN: _IN_USE,
    errno.EBUSY: _IN_USE,
    errno.ENOTTY: f"it is not a serial port; {_SETUP_LISTS}",
    errno.ENXIO: _GONE,
    errno.EIO: _GONE,
    errno.EPIPE: _GONE,
    errno.ECONNRESET: _GONE,
    errno.ECONNREFUSED: "the connection was refused; check the bridge's address and port",
    errno.ETIMEDOUT: _UNREACHABLE,
    errno.EHOSTUNREACH: _UNREACHABLE,
    errno.ENETUNREACH: _UNREACHABLE,
    socket.EAI_NONAME: "the bridge's name is unknown; check it, or use its IP address",
}


class PortError(Exception):
    """It could not be opened, or has gone. The text is the cause and the fix, without the port's name."""


class PortInUseError(PortError):
    """Another program holds the port's lock."""


def check_port(name: str) -> str:
    """A device path or a well-formed bridge address; otherwise ValueError."""
    name = name.strip()
    if name.startswith(BRIDGE):
        address = urlsplit(name)
        if not address.hostname or not address.port:
            raise ValueError('write a bridge as "socket://host:port"')
    elif not name or "://" in name or not name.isprintable():
        raise ValueError('write a device such as "/dev/ttyUSB0", or a bridge as "socket://host:port"')
    return name


def error_number(error: BaseException | None) -> int | None:
    """The system's own, from under whatever the libraries have wrapped around it."""
    while error is not None:
        if isinstance(error, OSError) and error.errno:
            return error.errno
        if isinstance(error, termios.error):
            return int(error.args[0])
        error = error.__cause__ or error.__context__
    return None


def advice(error: BaseException) -> str:
    """The cause and the fix, for whatever a port or an adapter has raised."""
    if isinstance(error, PortError):
        return str(error)
    return _ADVICE.get(error_number(error) or 0, f"{error}; check the adapter and its cable")


def within_setup(text: str) -> str:
    """Advice for somebody who is running `packgate setup` already."""
    return text.replace(_OR_RUN_SETUP, "").replace(_SETUP_LISTS, "name an adapter instead")


def identity(path: str) -> tuple[int, int] | None:
    """Changes when a link to a device is pointed elsewhere, which an open port would never notice."""
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return None
    return status.st_rdev, status.st_ino


def write_at_once(descriptor: int, data: bytes) -> None:
    """pyserial's own write spins on a stalled port, and times out on a busy computer."""
    try:
        written = os.write(descriptor, data)
    except BlockingIOError:
        written = 0
    except OSError as error:
        raise PortError(advice(error)) from error
    if written < len(data):
        raise PortError("it takes no more bytes; unplug the adapter and plug it in again")


class Port:
    """Keep one for as long as the port is wanted, and open it as often as need be. Raises only PortError."""

    def __init__(self, name: str, rs485_rts: RtsLevel | None = None) -> None:
        self.name = name
        self.is_bridge = name.startswith(BRIDGE)  # then the baud rate is set in the bridge, not by us
        self._rs485_rts = rs485_rts
        self._descriptor, self._poll = -1, select.poll()
        self._identity: tuple[int, int] | None = None
        self._closed: Future[None] | None = None  # by the thread that held it last

    @contextmanager
    def opened(self, baud: int) -> Iterator[None]:
        """For a thread that may block. Afterwards the lock is free."""
        with closing(self._connect() if self.is_bridge else self._open_device(baud)) as handle:
            self._descriptor, self._identity = handle.fileno(), identity(self.name)
            self._poll = select.poll()
            self._poll.register(self._descriptor, select.POLLIN)
            try:
                yield
            finally:
                if self.unsent_bytes:  # on a pty, a discard would also take what the far end has yet to read
                    self.discard_output()
                self._descriptor, self._poll = -1, select.poll()

    @asynccontextmanager
    async def opened_off_loop(self, baud: int) -> AsyncIterator[None]:
        """For the event loop. A close that outlasts its patience is waited for by the next opening."""
        if self._closed and not await _within(OPEN_PATIENCE_S, self._closed):
            raise PortError(_STUCK)
        opened, closed, released = Future[None](), Future[None](), threading.Event()

        def hold() -> None:
            try:
                with self.opened(baud):
                    opened.set_result(None)
                    released.wait()
            except (PortError, OSError) as error:
                if not opened.done():
                    opened.set_exception(error)
            finally:
                closed.set_result(None)

        self._closed = closed
        threading.Thread(target=hold, name="port", daemon=True).start()
        try:
            if not await _within(OPEN_PATIENCE_S, opened):
                raise PortError(_STUCK)
            opened.result()
            try:
                yield
            finally:
                self.watch(None)
        finally:
            released.set()
            await _within(CLOSE_PATIENCE_S, closed)

    def watch(self, readable: Callable[[], None] | None) -> None:
        """Has the running loop call this whenever there is something to read; None ends that."""
        if readable:
            asyncio.get_running_loop().add_reader(self._descriptor, readable)
        else:
            asyncio.get_running_loop().remove_reader(self._descriptor)

    def read(self, wait_s: float = 0.0) -> bytes:
        """Whatever has come. Only a thread may wait for it."""
        if not self._poll.poll(wait_s * 1000):
            return b""
        try:
            data = os.read(self._descriptor, MAX_READ_BYTES)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise PortError(advice(error)) from error
        if not data:
            raise PortError(_GONE)
        return data

    def write(self, data: bytes) -> None:
        write_at_once(self._descriptor, data)

    def fileno(self) -> int:
        return self._descriptor

    @property
    def unsent_bytes(self) -> int:
        """What the serial driver still holds. Of a bridge, nothing is known."""
        with suppress(OSError):
            if not self.is_bridge:
                count = fcntl.ioctl(self._descriptor, termios.TIOCOUTQ, bytes(4))
                return int.from_bytes(count, sys.byteorder)
        return 0

    def discard_output(self) -> None:
        """What has not left yet, as far as the driver can."""
        with suppress(termios.error):
            termios.tcflush(self._descriptor, termios.TCOFLUSH)

    @property
    def was_replaced(self) -> bool:
        """Whether the name has come to mean another device since the opening."""
        return identity(self.name) != self._identity

    def _connect(self) -> socket.socket:
        address = urlsplit(self.name)
        try:
            connection = socket.create_connection((address.hostname, address.port or 0), CONNECT_TIMEOUT_S)
        except TimeoutError as error:
            raise PortError(_UNREACHABLE) from error
        except (OSError, UnicodeError) as error:
            raise PortError(advice(error)) from error
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        connection.setblocking(False)
        return connection

    def _open_device(self, baud: int) -> serial.Serial:
        device = serial.Serial(None, baud, exclusive=True)
        device.port = self.name
        if self._rs485_rts:
            sends_high = self._rs485_rts == "high"
            device.rs485_mode = RS485Settings(rts_level_for_tx=sends_high, rts_level_for_rx=not sends_high)
            device.rts = not sends_high  # or opening would switch the transmitter on
        try:
            device.open()
        except Exception as error:  # pyserial lets termios.error and ValueError through, beside OSError
            if "RS485" in str(error):
                raise PortError("its driver has no RS485 mode; remove rs485_rts (USB needs none)") from error
            text = advice(error)
            raise (PortInUseError if text == _IN_USE else PortError)(text) from error
        return device


async def _within(patience_s: float, work: Future[None]) -> bool:
    """Whether a thread's work has ended by then. It goes on regardless."""
    loop, ended = asyncio.get_running_loop(), asyncio.Event()

    def tell(_: Future[None]) -> None:
        with suppress(RuntimeError):  # the loop may have ended meanwhile
            loop.call_soon_threadsafe(ended.set)

    work.add_done_callback(tell)
    with suppress(TimeoutError):
        async with asyncio.timeout(patience_s):
            await ended.wait()
    return work.done()
