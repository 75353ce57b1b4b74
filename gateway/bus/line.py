"""A serial port or TCP bridge as a source of whole frames."""

import asyncio
import errno
import os
import termios
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import cast
from urllib.parse import urlsplit

import serial
import serial_asyncio

from gateway.bus.clock import monotonic
from gateway.bus.settings import BRIDGE
from gateway.packs.driver import Splitter

CONNECT_TIMEOUT_S = 3.0
MAX_WAITING_FRAMES = 64
MAX_RAW_BYTES = 8192
BITS_PER_BYTE = 10  # 8N1

_ADVICE = {
    errno.ENOENT: "it does not exist; plug the adapter in, or find its name in /dev/serial/by-id",
    errno.EACCES: "permission denied; add this user to the group 'dialout'",
    errno.EAGAIN: "it is in use, perhaps by another packgate; stop that program first",
    errno.EBUSY: "it is in use by another program; stop that program first",
    errno.ECONNREFUSED: "the connection was refused; check the bridge's address and port",
}


class LineError(Exception):
    """The line could not be opened, or has gone."""


class PortInUseError(LineError):
    """Another program holds the port's lock."""


class Line(asyncio.Protocol):
    """Splits bytes as they arrive, and wakes its one reader only for a whole frame."""

    _transport: asyncio.Transport
    _descriptor: int

    def __init__(self, baud: int, splitter: Splitter) -> None:
        self.byte_s = BITS_PER_BYTE / baud
        self.splitter = splitter
        #: The newest bytes since `clear`, for telling silence from noise.
        self.raw = bytearray()
        self.pieces = 0  # in which they came
        self.last_byte_s = monotonic()  # for all we know
        self._frames: deque[bytes] = deque(maxlen=MAX_WAITING_FRAMES)
        self._waiter: asyncio.Future[None] | None = None
        self._gone: str | None = None

    def data_received(self, data: bytes) -> None:
        self.last_byte_s = monotonic()
        self.raw += data
        self.pieces += 1
        del self.raw[:-MAX_RAW_BYTES]
        if frames := self.splitter.feed(data):
            self._frames.extend(frames)
            self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        self._gone = "the connection was closed" if exc is None else "the adapter or bridge has gone"
        self._wake()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def clear(self) -> None:
        self.raw.clear()
        self.pieces = 0

    def send(self, frame: bytes) -> None:
        self.clear()
        self.splitter.clear()
        if self._transport.is_closing() or not self._write(frame):
            raise LineError(self._gone or "the adapter or bridge has gone, or takes no more bytes")

    def _write(self, frame: bytes) -> bool:
        try:  # the transport would buffer it, and take another turn of the loop
            return os.write(self._descriptor, frame) == len(frame)
        except OSError:
            return False

    def _read(self) -> bytes:
        try:
            return os.read(self._descriptor, MAX_RAW_BYTES)
        except OSError:
            return b""  # nothing yet; or a fault, which the transport reports once it reads again

    async def doze(self, until_s: float) -> None:
        """Leave whatever comes with the kernel until then, and take it in one piece.

        Adapters deliver a reply in many small pieces, and waking is most of what this daemon costs.
        """
        self._transport.pause_reading()
        await asyncio.sleep(until_s - monotonic())
        if self._gone is None and not self._transport.is_closing() and (data := self._read()):
            self.data_received(data)

    async def frame(self, until_s: float) -> bytes | None:
        """The next frame, or None at the deadline."""
        if not self._frames and not self._gone and (wait_s := until_s - monotonic()) > 0:
            self._transport.resume_reading()
            loop = asyncio.get_running_loop()
            self._waiter = loop.create_future()
            timer = loop.call_later(wait_s, self._wake)
            try:
                await self._waiter
            finally:
                timer.cancel()
        if self._frames:
            return self._frames.popleft()
        if self._gone:
            raise LineError(self._gone)
        return None

    async def open(self, port: str, baud: int) -> None:
        loop = asyncio.get_running_loop()
        if port.startswith(BRIDGE):
            address = urlsplit(port)
            connecting = loop.create_connection(lambda: self, address.hostname or "", address.port or 0)
            self._transport, _ = await asyncio.wait_for(connecting, CONNECT_TIMEOUT_S)
            self._descriptor = self._transport.get_extra_info("socket").fileno()
        else:
            device = await asyncio.to_thread(serial.Serial, port, baud, exclusive=True)
            transport, _ = await serial_asyncio.connection_for_serial(loop, lambda: self, device)
            self._transport, self._descriptor = cast(asyncio.Transport, transport), device.fileno()
            await asyncio.sleep(0)  # the transport registers its reader one turn later

    def close(self) -> None:
        if not self._transport.is_closing():
            if device := self._transport.get_extra_info("serial"):
                with suppress(
                    OSError, termios.error
                ):  # or closing would wait, on the loop, for a wedged adapter
                    device.reset_output_buffer()
            self._transport.abort()


def _refusal(error: Exception) -> LineError:
    code = getattr(error, "errno", None)
    if code in (errno.EAGAIN, errno.EBUSY):
        return PortInUseError(_ADVICE[code])
    if isinstance(error, TimeoutError):
        return LineError("the bridge does not answer; check its address and power")
    return LineError(_ADVICE.get(code or 0) or (os.strerror(code) if code and code > 0 else str(error)))


@asynccontextmanager
async def open_line(port: str, baud: int, splitter: Splitter) -> AsyncIterator[Line]:
    line = Line(baud, splitter)
    try:
        await line.open(port, baud)
    except Exception as error:  # pyserial lets termios.error and ValueError through, beside OSError
        raise _refusal(error) from error
    try:
        yield line
    finally:
        line.close()
