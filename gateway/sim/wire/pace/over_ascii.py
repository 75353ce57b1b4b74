"""PACE boards on their RS232 port and their link bus.

Whether they check the version of a request is not known. These do not, which is the harder case for a scan.
"""

from collections.abc import Iterator, Mapping

from gateway.model import Reading
from gateway.sim.wire.ascii import ALL, AsciiPacks, Request
from gateway.sim.wire.pace import replies
from gateway.sim.wire.pace.replies import Layout
from gateway.sim.wire.packs import History, clock, one_trip, scaled, serial, text, words

MASTER = 1
COUNT = 0x90
_BLOCKS = {0x42: replies.analog, 0x44: replies.status}
PLAIN = Layout()
SHORT_TAILS = Layout(counts=(2, 3), analog_tail=1, status_tail=b"\x11")
LONG_TAILS = Layout(counts=(9, 3, 2), analog_tail=14, status_tail=b"\x0f\x00\x40")


class _Pace(AsciiPacks):
    VERSION = 0x25
    WRITES = frozenset(
        (
            *(0x63, 0x65, 0x67, 0x6A, 0x7E, 0x99, 0x9A, 0x9B, 0x9C, 0xA4, 0xA5, *range(0xA7, 0xAF)),
            *(
                *range(0xB2, 0xB6),
                0xB7,
                0xB9,
                0xBB,
                0xBD,
                0xC3,
                0xC4,
                *range(0xD0, 0xE7, 2),
                0xEC,
                0xEE,
                0xFF,
            ),
        )
    )

    def __init__(self, packs: Mapping[int, Reading], layout: Layout = SHORT_TAILS) -> None:
        super().__init__(packs)
        self.layout = layout  # real boards have been seen to change it while running


def _identity(pack: Reading) -> dict[int, bytes]:
    return {0xC1: text(pack.firmware or replies.FIRMWARE, 20), 0xC2: text(serial(pack), 40)}


class PaceRs232(_Pace):
    """The RS232 port of the pack with the lowest address. Only on DIP 1 does it answer for the others.

    A `clone` counts every pack in its answer to "all packs", but sends only the first.
    """

    def __init__(
        self,
        packs: Mapping[int, Reading],
        layout: Layout = SHORT_TAILS,
        *,
        clone: bool = False,
        placeholders: bool = True,  # otherwise a missing pack that is asked for by number gets silence
        history: History = one_trip,
    ) -> None:
        super().__init__(packs, layout)
        self._address = min(packs)
        self._clone, self._placeholders, self._history = clone, placeholders, history

    def _answer(self, asked: Request) -> bytes | None:
        stack = self._present()
        if not (own := stack.get(self._address)):
            return None
        if asked.damage:
            return self._frame(self._address, asked.damage)
        if self._address != MASTER:
            stack = {MASTER: own}
        if asked.command not in _BLOCKS:
            return self._reply(self._address, self._of_itself(asked, own, max(stack)))
        block, number = _BLOCKS[asked.command], asked.info[0] if asked.info else MASTER
        wanted = range(1, max(stack) + 1) if number == ALL else (number or MASTER,)
        if number != ALL and wanted[0] not in stack and not self._placeholders:
            return None
        blocks = [block(stack.get(n) or replies.placeholder(own), self.layout, n - 1) for n in wanted]
        head = bytes((0, len(wanted) if number == ALL else number))
        return self._reply(self._address, head + b"".join(blocks[:1] if self._clone else blocks))

    def _of_itself(self, asked: Request, pack: Reading, count: int) -> bytes | None:
        if asked.command == 0xA1:
            newest_first = self._history(pack)[::-1]
            index = int.from_bytes(asked.info[:2])
            return replies.stored(newest_first[index]) if index < len(newest_first) else b""
        others = {
            COUNT: bytes((count,)),
            0xA6: words(*(scaled(ah, 100) for ah in (pack.remaining_ah, pack.full_ah, pack.design_ah))),
            0xB1: replies.timestamp(*clock()),
        }
        return (others | _identity(pack) | replies.parameters(pack)).get(asked.command)


class PaceLinkBus(_Pace):
    """The link bus with no pack on DIP 1: each answers for itself, and knows five commands."""

    def _answer(self, asked: Request) -> bytes | None:
        if not (pack := self._packs.get(asked.address)):
            return None
        if asked.damage:
            return self._frame(asked.address, asked.damage)
        if block := _BLOCKS.get(asked.command):
            return self._reply(asked.address, bytes((0, asked.address)) + block(pack, self.layout, 1))
        return self._reply(
            asked.address, ({COUNT: bytes((asked.address,))} | _identity(pack)).get(asked.command)
        )


class PaceMasterLinkBus(PaceLinkBus):
    """The link bus under a master, which reads its slaves and then probes every address, without a pause."""

    tick_s = 0.15

    def _answer(self, asked: Request) -> bytes | None:
        return None if asked.address == MASTER else super()._answer(asked)

    def round(self) -> Iterator[tuple[float, bytes]]:
        slaves = [address for address in self._present() if address != MASTER]
        reads = [(address, command, bytes((address,)), 2) for address in slaves for command in _BLOCKS]
        probes = [(address, COUNT, b"", 1) for address in range(2, 16)]
        at_s = 0.0
        for address, command, info, ticks in reads + probes if MASTER in self._packs else ():
            yield at_s, self._frame(address, command, info)
            if reply := self._answer(Request(address, command=command, info=info)):
                yield at_s, reply
            at_s += ticks * self.tick_s
