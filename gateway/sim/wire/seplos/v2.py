"""Seplos V2 packs on their two buses. They check neither the version nor the device type of a request."""

import operator
from collections.abc import Callable, Iterator, Mapping
from functools import reduce

from gateway.model import Reading
from gateway.sim.wire.ascii import ALL, BAD_FORMAT, BAD_LENGTH, AsciiPacks, Request
from gateway.sim.wire.packs import History, clock, one_trip, serial, text
from gateway.sim.wire.seplos import v2_replies as replies

MASTER, STACK_ADDRESS = 0, 0x12
SUMMARY, HISTORY = 0x5A, 0x4B
_Answers = dict[int, Callable[[Reading], bytes]]
_EVERY_PORT: _Answers = {
    0x42: replies.telemetry,
    0x44: replies.status,
    0x4F: lambda _: b"",
    0x51: replies.identity,
}
_PACK_BUS: _Answers = _EVERY_PORT | {
    0x47: replies.parameters,
    0x4D: lambda _: replies.timestamp(*clock()),
    0xA2: lambda pack: text(serial(pack), 30),
    0xA4: lambda pack: text(serial(pack), 30),
}


class _SeplosV2(AsciiPacks):
    WRITES = frozenset({0x45, 0x49, 0x4E, 0xA0, 0xA1, 0xA3, 0xA5, 0xA6, 0xAA, 0xAB})


class SeplosV2Bus(_SeplosV2):
    """The pack bus with no master. Without `summary` the firmware does not know 0x5A."""

    def __init__(
        self, packs: Mapping[int, Reading], *, summary: bool = True, history: History = one_trip
    ) -> None:
        super().__init__(packs)
        self._summary, self._history = summary, history
        self._next_record: dict[int, int] = {}

    def _answer(self, asked: Request) -> bytes | None:
        if asked.address == ALL:
            return _at_once([self._from(pack, asked) for pack in self._present().values()])
        pack = self._packs.get(asked.address)
        return self._from(pack, asked) if pack else None

    def _from(self, pack: Reading, asked: Request) -> bytes:
        if asked.damage or asked.miscounted:
            return self._frame(pack.address, asked.damage or BAD_LENGTH)
        if asked.command == SUMMARY and self._summary:
            return self._frame(pack.address, SUMMARY, replies.summary(pack))
        if asked.command == HISTORY:
            return self._reply(pack.address, self._record(pack, from_start=asked.info[1:] != b"\x01"))
        answer = _PACK_BUS.get(asked.command)
        return self._reply(pack.address, answer(pack) if answer else None)

    def _record(self, pack: Reading, *, from_start: bool) -> bytes:
        records = self._history(pack)
        index = 0 if from_start else self._next_record.get(pack.address, 0)
        self._next_record[pack.address] = index + 1
        return replies.stored(records[index], last=index == len(records) - 1) if index < len(records) else b""


def _at_once(frames: list[bytes]) -> bytes:
    """Several senders together: any of them can pull a bit low."""
    return bytes(reduce(operator.and_, column) for column in zip(*frames, strict=False))


class SeplosV2MasterBus(SeplosV2Bus):
    """The pack bus when pack 0 has its slave count set: it polls without end, and answers nothing."""

    tick_s = 1.0
    SLOT_S = 0.15

    def __init__(self, packs: Mapping[int, Reading]) -> None:
        super().__init__(packs)
        self._slaves = range(1, max(packs) + 1)

    def _answer(self, asked: Request) -> bytes | None:
        return None if asked.address == MASTER else super()._answer(asked)

    def round(self) -> Iterator[tuple[float, bytes]]:
        for slot, address in enumerate(self._slaves if MASTER in self._packs else ()):
            yield slot * self.SLOT_S, self._frame(address, SUMMARY)
            if pack := self._packs.get(address):
                yield slot * self.SLOT_S, self._frame(address, SUMMARY, replies.summary(pack))


class SeplosV2InverterPort(_SeplosV2):
    """The RS485 pair in the CAN socket: of the master alone, or of every pack if they are `chained`."""

    frame_gap_s = 0.104  # this port ends a frame at a silence, not at CR

    def __init__(self, packs: Mapping[int, Reading], *, chained: bool = True) -> None:
        super().__init__(packs)
        self._chained = chained
        self._expected = max(packs) + 1

    def hear(self, data: bytes) -> Iterator[bytes]:
        if data.startswith(b"~") and b"\r" not in data:
            ended = super().hear(data + b"?\r")
            return (self._frame(int(reply[3:5], 16), BAD_FORMAT) for reply in ended)
        return super().hear(data)

    def _answer(self, asked: Request) -> bytes | None:
        if asked.address == STACK_ADDRESS and MASTER in self._packs:
            info = self._of_stack(asked.command)
            return None if info is None else self._reply(STACK_ADDRESS, info)
        pack = self._packs.get(asked.address)
        if not pack or not (self._chained or asked.address == MASTER):
            return None
        if asked.damage:
            return self._frame(asked.address, asked.damage)
        answer = _EVERY_PORT.get(asked.command)
        return self._reply(asked.address, answer(pack) if answer else None)

    def _of_stack(self, command: int) -> bytes | None:
        stack = list(self._present().values())
        if command == 0x62:
            return replies.stack_alarms(stack, pack_missing=len(stack) < self._expected)
        answer = {0x60: replies.stack_identity, 0x61: replies.stack_values, 0x63: replies.stack_limits}.get(
            command
        )
        return answer(stack) if answer else None
