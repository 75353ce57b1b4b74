"""An open port as a source of whole frames."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gateway.bus.clock import monotonic
from gateway.packs.driver import Splitter
from gateway.packs.passwords import CONTEXT_BYTES, concealed
from gateway.port import Port, PortError

MAX_WAITING_FRAMES = 64
MAX_RAW_BYTES = 8192
BITS_PER_BYTE = 10  # 8N1


class Line:
    """Splits bytes as they arrive, and wakes its one reader only for a whole frame."""

    def __init__(self, port: Port, baud: int, splitter: Splitter) -> None:
        self.byte_s = BITS_PER_BYTE / baud
        self.splitter = splitter
        #: The newest bytes since `clear`, for telling silence from noise.
        self.raw = bytearray()
        self.pieces = 0  # in which they came
        self.last_byte_s = monotonic()  # for all we know
        self._port = port
        self._received = 0
        self._earlier = bytearray()  # the last bytes before `raw`
        self._frames: deque[bytes] = deque(maxlen=MAX_WAITING_FRAMES)
        self._waiter: asyncio.Future[None] | None = None
        self._is_watching = False
        self._gone: PortError | None = None

    @property
    def received(self) -> int:
        """How many bytes have ever come, but for the spare ends of replies."""
        return self._received - self.splitter.spare_bytes

    @property
    def recordable(self) -> bytes:
        """`raw` as it may be kept: without passwords, even where their frame began before it."""
        return concealed(bytes(self.raw), bytes(self._earlier))

    def clear(self) -> None:
        self._earlier = (self._earlier + self.raw)[-CONTEXT_BYTES:]
        self.raw.clear()
        self.pieces = 0

    def send(self, frame: bytes) -> None:
        self.clear()
        self.splitter.clear()
        self._port.write(frame)

    async def doze(self, until_s: float) -> None:
        """Leave whatever comes with the kernel until then, and take it in one piece.

        Adapters deliver a reply in many small pieces, and waking is most of what this daemon costs.
        """
        self._watch(wanted=False)
        await asyncio.sleep(until_s - monotonic())
        self._take()

    async def frame(self, until_s: float) -> bytes | None:
        """The next frame, or None at the deadline."""
        if not self._frames and not self._gone and (wait_s := until_s - monotonic()) > 0:
            self._watch(wanted=True)
            loop = asyncio.get_running_loop()
            self._waiter = loop.create_future()
            timer = loop.call_later(wait_s, self._wake)
            try:
                await self._waiter
            finally:
                timer.cancel()
            if not self._frames and not self._gone:
                self._take()  # after a stall of the computer, a line that seems silent may not have been
        if self._frames:
            return self._frames.popleft()
        if self._gone:
            raise self._gone
        return None

    async def listen(self, duration_s: float) -> bytes:
        """Everything that comes in this time, framed or not."""
        self.clear()
        until_s = monotonic() + duration_s
        while await self.frame(until_s) is not None and monotonic() < until_s:
            pass
        return bytes(self.raw)

    def _watch(self, *, wanted: bool) -> None:
        if wanted != self._is_watching:
            self._is_watching = wanted
            self._port.watch(self._take if wanted else None)

    def _take(self) -> None:
        try:
            data = self._port.read()
        except PortError as error:
            self._gone = error
            self._watch(wanted=False)
            self._wake()
            return
        if not data:
            return
        self.last_byte_s = monotonic()
        self.raw += data
        self.pieces += 1
        self._received += len(data)
        del self.raw[:-MAX_RAW_BYTES]
        if frames := self.splitter.feed(data):
            self._frames.extend(frames)
            self._wake()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)


@asynccontextmanager
async def open_line(port: Port, baud: int, splitter: Splitter) -> AsyncIterator[Line]:
    async with port.opened_off_loop(baud):
        yield Line(port, baud, splitter)
