"""A half-duplex line between a gateway and simulated packs: pacing, collisions and faults, with no I/O."""

import math
import random
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

USB_LATENCY_S = 0.016  # adapters hand over what they have received this often
MAX_BURSTS = 64


class Device(Protocol):
    """One with a `frame_gap_s` loses any request that follows a reply sooner than that."""

    def hear(self, data: bytes) -> Iterable[bytes]:
        """Whatever the packs send in answer to these bytes."""


@runtime_checkable
class Master(Protocol):
    """A device that also talks unasked, whoever else is talking. Its rounds start on a tick."""

    tick_s: float

    def round(self) -> Iterator[tuple[float, bytes]]:
        """Each frame with its earliest time in the round. It also waits for the frame before it."""


class Faults(NamedTuple):
    echo: bool = False  # the adapter hands back what it sends
    stray_bytes: bool = False  # around each frame, as on an unbiased line
    corrupt: float = 0.0  # the share of frames with a flipped bit
    missing: float = 0.0  # the share of frames that never come
    seed: int = 1


NO_FAULTS = Faults()


@dataclass(eq=False, slots=True)
class _Burst:
    data: bytearray
    start_s: float
    end_s: float
    from_gateway: bool
    delivered: int = 0


class Line:
    def __init__(self, device: Device, baud: int, turnaround_s: float, faults: Faults = NO_FAULTS) -> None:
        self.gateway_baud = baud
        self.gateway_bytes = 0  # how many the gateway has ever sent
        self.collisions = 0
        self.too_soon = 0  # requests lost for want of a gap
        self._device, self._baud, self._turnaround_s, self._faults = device, baud, turnaround_s, faults
        self._byte_s = 10 / baud
        self._chunk = max(1, round(USB_LATENCY_S / self._byte_s))
        self._chance = random.Random(faults.seed)
        self._requests: deque[_Burst] = deque(maxlen=MAX_BURSTS)
        self._outgoing: deque[_Burst] = deque(maxlen=MAX_BURSTS)
        self._ready_s = -math.inf
        self._master = device if isinstance(device, Master) else None
        self._master_due_s = -math.inf if self._master else math.inf
        self._round: Iterator[tuple[float, bytes]] = iter(())
        self._round_s = -math.inf

    def send(self, data: bytes, now_s: float) -> None:
        """The gateway starts to send these bytes."""
        self.gateway_bytes += len(data)
        start_s = max(now_s, self._requests[-1].end_s) if self._requests else now_s
        request = self._drive(data, start_s, from_gateway=True)
        self._requests.append(request)
        if self._faults.echo:
            self._outgoing.append(request)

    @property
    def due_s(self) -> float:
        """When `advance` next has something to do."""
        answer_s = self._requests[0].end_s + self._turnaround_s if self._requests else math.inf
        return min(answer_s, self._master_due_s, *map(self._chunk_due_s, self._outgoing))

    def advance(self, now_s: float) -> bytes:
        """The bytes that have reached the gateway by now."""
        while self._requests and self._requests[0].end_s + self._turnaround_s <= now_s:
            self._answer(self._requests.popleft())
        while self._master and self._master_due_s <= now_s:
            self._let_talk(self._master, now_s)
        arrived = b""
        while (
            self._outgoing and self._chunk_due_s(burst := min(self._outgoing, key=self._chunk_due_s)) <= now_s
        ):
            chunk = bytes(burst.data[burst.delivered : burst.delivered + self._chunk])
            arrived += chunk if burst.from_gateway else misread(chunk, self._baud, self.gateway_baud)
            burst.delivered += len(chunk)
            if burst.delivered == len(burst.data):
                self._outgoing.remove(burst)
        return arrived

    def _chunk_due_s(self, burst: _Burst) -> float:
        return burst.start_s + min(burst.delivered + self._chunk, len(burst.data)) * self._byte_s

    def _answer(self, request: _Burst) -> None:
        heard = misread(bytes(request.data), self.gateway_baud, self._baud)
        reply = b"".join(map(self._with_faults, self._device.hear(heard)))
        if request.start_s < self._ready_s:
            self.too_soon += 1
        elif reply:
            burst = self._drive(reply, request.end_s + self._turnaround_s)
            self._outgoing.append(burst)
            if gap_s := getattr(self._device, "frame_gap_s", 0.0):
                self._ready_s = burst.end_s + gap_s

    def _let_talk(self, master: Master, now_s: float) -> None:
        free_s = max(self._master_due_s, now_s - master.tick_s)  # after a stall, go on from the present
        if (step := next(self._round, None)) is None:
            self._round_s = self._master_due_s = (
                math.floor(free_s / master.tick_s + 1e-6) + 1
            ) * master.tick_s
            self._round = master.round()
            return
        offset_s, frame = step
        start_s = max(self._round_s + offset_s, free_s + self._turnaround_s * (free_s > self._round_s))
        self._master_due_s = start_s + len(frame) * self._byte_s
        if frame := self._with_faults(frame):
            self._outgoing.append(self._drive(frame, start_s))

    def _with_faults(self, frame: bytes) -> bytes:
        if self._chance.random() < self._faults.missing:
            return b""
        if frame and self._chance.random() < self._faults.corrupt:
            flipped = int.from_bytes(frame) ^ 1 << self._chance.randrange(8 * len(frame))
            frame = flipped.to_bytes(len(frame))
        return b"\xff" + frame + b"\x00" if self._faults.stray_bytes else frame

    def _drive(self, data: bytes, start_s: float, *, from_gateway: bool = False) -> _Burst:
        """Where two senders overlap, both are spoilt."""
        burst = _Burst(bytearray(data), start_s, start_s + len(data) * self._byte_s, from_gateway)
        for other in dict.fromkeys((*self._requests, *self._outgoing)):
            first_s, last_s = max(burst.start_s, other.start_s), min(burst.end_s, other.end_s)
            if last_s - first_s > self._byte_s / 10:
                self.collisions += 1
                for spoilt in (burst, other):
                    first = int((first_s - spoilt.start_s) / self._byte_s)
                    last = min(math.ceil((last_s - spoilt.start_s) / self._byte_s), len(spoilt.data))
                    spoilt.data[first:last] = (self._chance.randrange(128, 256) for _ in range(first, last))
        return burst


def misread(data: bytes, sent_baud: int, read_baud: int) -> bytes:
    """What a UART at one baud rate makes of 8N1 bytes sent at another."""
    if sent_baud == read_baud:
        return data
    levels = "".join(f"0{f'{byte:08b}'[::-1]}1" for byte in data)
    step = sent_baud / read_baud
    read, at = bytearray(), 0.0
    while (edge := ("1" + levels).find("10", math.ceil(at))) >= 0:
        samples = (int(edge + (bit + 1.5) * step) for bit in range(8))
        read.append(sum((levels[i : i + 1] != "0") << bit for bit, i in enumerate(samples)))
        at = edge + 9.5 * step
    return bytes(read)
