"""An inverter that asks for a Pylontech battery over RS485, on a pty."""

import queue
from collections.abc import Sequence
from contextlib import suppress

from gateway.packs.ydt1363 import AsciiSplitter, Frame, parse
from gateway.sim.can_port import Told
from gateway.sim.port import Pty

MODBUS_REQUEST = bytes.fromhex("01 03 0000 0001 840A")
#: One round of the requests of each kind of inverter.
ROUNDS: dict[str, Sequence[bytes]] = {
    "voltronic": [
        *(Frame(0x00, address, 0x4F).encode() for address in range(0x52, 0, -0x10)),
        *(Frame(0x20, 0x02, command, b"\x02").encode() for command in (0x61, 0x62, 0x63, 0x42, 0x92)),
    ],
    "plain": [Frame(0x20, 0x12, command).encode() for command in (0x61, 0x62, 0x63)],
    "searching": [MODBUS_REQUEST + Frame(0x20, address, 0x60).encode() for address in (0x02, 0x12)],
}


class Rs485Inverter(Pty):
    def __init__(self) -> None:
        super().__init__()
        self._splitter = AsciiSplitter()
        self._replies: queue.Queue[bytes] = queue.Queue(64)

    def ask(self, request: bytes, timeout_s: float = 0.4) -> bytes | None:
        """The first frame that comes after the request."""
        while not self._replies.empty():
            self._replies.get()
        self.write(request)
        with suppress(queue.Empty):
            return self._replies.get(timeout=timeout_s)
        return None

    def told(self) -> Told | None:
        """Asks for the limits."""
        if reply := self.ask(Frame(0x20, 0x02, 0x63).encode()):
            info = parse(reply).info
            top_mv, floor_mv, charge, discharge = (int.from_bytes(info[at : at + 2]) for at in (0, 2, 4, 6))
            return Told(top_mv / 1000, charge / 10, discharge / 10, floor_mv / 1000)
        return None

    def _received(self, data: bytes) -> None:
        for frame in self._splitter.feed(data):
            with suppress(queue.Full):
                self._replies.put_nowait(frame)
