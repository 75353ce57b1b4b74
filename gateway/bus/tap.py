"""A port that keeps every byte that crosses it, and what can be made of those bytes afterwards."""

from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager
from io import BytesIO
from itertools import groupby
from typing import Literal, NamedTuple

from gateway.bus.clock import monotonic
from gateway.bus.symptoms import Failures, Symptom, most_telling, unasked
from gateway.model import Reading
from gateway.packs.driver import Driver, FrameError
from gateway.packs.passwords import concealed
from gateway.port import Port, RtsLevel

CHUNK_OVERHEAD_BYTES = 32  # what a chunk's time and direction count for


class Chunk(NamedTuple):
    at_s: float  # from the first opening
    baud: int
    direction: Literal["sent", "received"]
    data: bytes


class TappedPort(Port):
    def __init__(self, name: str, rs485_rts: RtsLevel | None, max_bytes: int) -> None:
        super().__init__(name, rs485_rts)
        self._chunks: list[Chunk] = []
        self._room_bytes = max_bytes
        self._baud = 0
        self._zero_s: float | None = None

    @property
    def chunks(self) -> list[Chunk]:
        """Without passwords, however the reads have divided them."""
        received = (chunk.data for chunk in self._chunks if chunk.direction == "received")
        kept = BytesIO(concealed(b"".join(received)))
        return [
            chunk._replace(data=kept.read(len(chunk.data))) if chunk.direction == "received" else chunk
            for chunk in self._chunks
        ]

    @property
    def overflowed(self) -> bool:
        """Then the earliest bytes were kept: they hold the first contact."""
        return self._room_bytes < 0

    @asynccontextmanager
    async def opened_off_loop(self, baud: int) -> AsyncIterator[None]:
        self._baud, self._zero_s = baud, self._zero_s or monotonic()
        async with super().opened_off_loop(baud):
            yield

    def read(self, wait_s: float = 0.0) -> bytes:
        data = super().read(wait_s)
        self._keep("received", data)
        return data

    def write(self, data: bytes) -> None:
        super().write(data)
        self._keep("sent", data)

    def _keep(self, direction: Literal["sent", "received"], data: bytes) -> None:
        self._room_bytes -= len(data) + CHUNK_OVERHEAD_BYTES if data else 0
        if data and not self.overflowed:
            self._chunks.append(Chunk(monotonic() - (self._zero_s or 0.0), self._baud, direction, data))


class Transcript(NamedTuple):
    """What one driver makes of the chunks."""

    protocol: str
    replies: int
    packs: dict[int, Reading]  # those with a measurement, by address
    symptom: Symptom | None  # unless there are packs that can be used


def turns(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """With the pieces of what was received in a row joined."""
    for (_, direction), run in groupby(chunks, lambda chunk: (chunk.baud, chunk.direction)):
        pieces = list(run)
        joined = pieces[0]._replace(data=b"".join(piece.data for piece in pieces))
        yield from pieces if direction == "sent" else [joined]


def transcribe(chunks: Sequence[Chunk], driver: Driver) -> Transcript:
    """Hears both directions as a listener would, so it needs nothing of the gateway that asked."""
    packs: dict[int, Reading] = {}
    replies, symptoms, failures = 0, [], dict[int, Failures]()
    asked: Chunk | None = None
    for turn in turns(chunks):
        readings, error = _overhear(turn.data, driver)
        replies += len(readings)
        for reading in (reading for reply in readings for reading in reply):
            packs[reading.address] = packs.get(reading.address, reading).updated(reading)
        if turn.direction == "received" and not (asked and asked.baud == turn.baud):
            symptoms.append(unasked(turn.data))
        elif turn.direction == "received" and asked and not readings:
            failures.setdefault(turn.baud, Failures()).add(asked.data, turn.data, error)
        asked = turn if turn.direction == "sent" else None
    measured = {address: pack for address, pack in sorted(packs.items()) if pack.current_a is not None}
    symptom = most_telling(filter(None, [*(each.symptom for each in failures.values()), *symptoms]))
    if driver.unsupported:
        return Transcript(driver.name, replies, measured, Symptom("unsupported", driver.unsupported))
    return Transcript(driver.name, replies, measured, None if measured else symptom)


def _overhear(data: bytes, driver: Driver) -> tuple[list[list[Reading]], FrameError | None]:
    replies, failure = [], None
    for frame in driver.splitter().feed(data):
        try:
            replies.append(driver.overhear(frame))
        except FrameError as error:
            failure = error
    return list(filter(None, replies)), failure
