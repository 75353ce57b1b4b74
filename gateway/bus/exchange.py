"""One request and its reply, on a line that may echo, lag, babble or have another master."""

from collections import Counter, deque
from collections.abc import Callable
from math import inf
from typing import Generic, NamedTuple, TypeVar

from gateway.bus.clock import monotonic
from gateway.bus.line import Line
from gateway.bus.listening import LISTEN_S, Doubt
from gateway.bus.symptoms import TURNAROUND_BYTES, unasked
from gateway.packs.driver import Driver, FrameError, RefusalError
from gateway.packs.ydt1363 import MAX_FRAME_CHARS

T = TypeVar("T")

PAUSE_WITHIN_REPLY_S = 0.5
LONGEST_WAIT_FOR_SILENCE_S = 1.0
# Steps in the search for when a reply ends. Each search ends by waking too early, so the first is small.
EARLIER_S, MOST_LATER_S = 0.00003, 0.003
MAX_TIMED_REQUESTS = 512


class BusyLineError(Exception):
    """Somebody else is talking: stop, and listen."""


class Answer(NamedTuple, Generic[T]):
    frame: bytes
    value: T
    latency_s: float  # from the end of the request to the start of the reply


class Asker:
    """Keeps one request outstanding, with a silence before each."""

    def __init__(
        self, line: Line, driver: Driver, errors: Counter[str] | None = None, doubt: Doubt | None = None
    ) -> None:
        self._line = line
        self._driver = driver
        self._gap_s = driver.gap_s
        self._unechoed: deque[bytes] = deque(maxlen=2)  # a bridge may echo late
        self._usual_s: dict[bytes, float] = {}  # until the end of the reply, by request
        self._least_lag_s = inf  # what the quickest exchange took beyond the time of its bytes
        self.errors = Counter[str]() if errors is None else errors
        self._doubt = doubt or Doubt()
        self._explained = line.received  # of the line's bytes

    async def listen_if_in_doubt(self) -> None:
        """Damaged replies end when we stop asking. Anything else that goes on raises BusyLineError."""
        if self._doubt.calls_for_a_listen:
            await self.idle(0)  # some packs send spare frames after a whole reply
            if unasked(await self._line.listen(LISTEN_S), baud_is_proven=bool(self._usual_s)):
                raise BusyLineError
            self._doubt.dispelled(monotonic())
            self._explained = self._line.received

    async def idle(self, until_s: float) -> None:
        """Wait until then, and on until the line has been silent for the gap."""
        give_up_s = max(until_s, monotonic()) + self._gap_s + LONGEST_WAIT_FOR_SILENCE_S
        await self._line.doze(max(until_s, self._line.last_byte_s + self._gap_s))
        while True:
            frame = await self._line.frame(max(until_s, self._line.last_byte_s + self._gap_s))
            now_s = monotonic()
            if frame is not None:
                self._is_echo(frame)
            elif now_s >= max(until_s, self._line.last_byte_s + self._gap_s):
                return
            if now_s > give_up_s:
                raise BusyLineError

    async def ask(self, request: bytes, timeout_s: float, decode: Callable[[bytes, bytes], T]) -> Answer[T]:
        """The decoded reply; otherwise the FrameError that best says why not, or TimeoutError on silence."""
        await self.listen_if_in_doubt()
        await self.idle(0)
        self._unechoed.append(request)
        started_s, usual_s = monotonic(), self._usual_s.pop(request, 0.0)
        self._line.send(request)
        await self._line.doze(started_s + min(usual_s, timeout_s / 2))
        try:
            answer = await self._reply(request, started_s, timeout_s, decode)
        except FrameError as error:
            self.errors[error.kind] += 1
            raise
        except TimeoutError:
            self.errors["silence"] += 1
            raise
        finally:
            self._account()
        self._unechoed.clear()  # from now on, the same request can only be somebody else's
        if len(self._usual_s) < MAX_TIMED_REQUESTS:
            self._usual_s[request] = self._next_usual_s(usual_s, started_s, len(request) + len(answer.frame))
        return answer

    def _account(self) -> None:
        """For the bytes since the last exchange that were neither a reply nor our echo."""
        if self._line.received - self._explained > TURNAROUND_BYTES:
            self._doubt.unexplained(self._line.last_byte_s)
        self._explained = self._line.received

    def _understood(self, frame: bytes) -> None:
        self._explained += len(frame)
        self._doubt.understood(self._line.last_byte_s)

    def _next_usual_s(self, usual_s: float, started_s: float, size: int) -> float:
        """When to wake next time so as to find the whole reply, and only just.

        Waking for each piece of a reply instead makes the whole daemon a fifth dearer.
        """
        line = self._line
        took_s = line.last_byte_s - started_s
        if line.pieces > 1:  # one slow reply must not make us sleep through the end of the next
            self._least_lag_s = min(self._least_lag_s, took_s - size * line.byte_s)
            return min(took_s, max(size * line.byte_s + self._least_lag_s, usual_s + MOST_LATER_S))
        return min(took_s, usual_s) - EARLIER_S if usual_s else 0.0

    async def _reply(
        self, request: bytes, started_s: float, timeout_s: float, decode: Callable[[bytes, bytes], T]
    ) -> Answer[T]:
        line = self._line
        sent_s = started_s + len(request) * line.byte_s
        deadline_s = sent_s + timeout_s
        give_up_s = deadline_s + MAX_FRAME_CHARS * line.byte_s
        failure: FrameError | None = None
        framed_s = 0.0
        while True:
            frame = await line.frame(deadline_s)
            if monotonic() > give_up_s:  # frames without end
                raise BusyLineError
            if frame is None:
                arriving = line.last_byte_s > framed_s and len(line.raw) > 4
                deadline_s = line.last_byte_s + min(timeout_s, PAUSE_WITHIN_REPLY_S)
                if arriving and monotonic() < deadline_s < give_up_s:
                    continue
                if arriving and deadline_s >= give_up_s:  # longer than any reply
                    raise BusyLineError
                if failure is None and not line.raw:
                    raise TimeoutError
                raise failure or FrameError("no-frame", "bytes came, but no frame")
            framed_s = line.last_byte_s
            try:
                value = decode(request, frame)
            except RefusalError:
                self._understood(frame)
                raise
            except FrameError as error:
                if self._is_echo(frame):
                    failure = failure or FrameError("echo", "only the request came back")
                    continue
                failure = error
                if error.kind != "mismatch" and len(frame) > len(request):
                    deadline_s = min(deadline_s, framed_s + 0.05)  # that was our reply, damaged
            else:
                self._understood(frame)
                return Answer(frame, value, line.last_byte_s - len(frame) * line.byte_s - sent_s)

    def _is_echo(self, frame: bytes) -> bool:
        """Raises BusyLineError for a request that is not ours."""
        if frame in self._unechoed:
            self._unechoed.remove(frame)
            self._explained += len(frame)
            return True
        if self._driver.is_request(frame):
            raise BusyLineError
        return False
