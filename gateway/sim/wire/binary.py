"""How a pack takes a request in a maker's own binary protocol."""

import re
from collections.abc import Iterator
from typing import ClassVar

from gateway.sim.wire.packs import Packs

MAX_FRAME_BYTES = 300


class BinaryPacks(Packs):
    START: ClassVar[re.Pattern[bytes]]  # of a request, as a lookahead
    _pending = b""

    def hear(self, data: bytes) -> Iterator[bytes]:
        """A request counts wherever it lies, even by chance within another make's."""
        pending, taken = self._pending[-MAX_FRAME_BYTES:] + data, 0
        for start in self.START.finditer(pending):
            if start.start() >= taken and (request := self._request(pending[start.start() :])):
                taken = start.start() + len(request)
                if reply := self._answer(request):
                    yield reply
        self._pending = pending[taken:]

    def _request(self, data: bytes) -> bytes | None:
        """The sound request that these bytes begin with."""
        raise NotImplementedError

    def _answer(self, request: bytes) -> bytes | None:
        """Also counts its command."""
        raise NotImplementedError
