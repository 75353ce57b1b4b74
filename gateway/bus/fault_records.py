"""Downloads a BMS's own fault records."""

from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from itertools import count
from typing import TypeVar

from gateway.bus.exchange import Asker, BusyLineError
from gateway.bus.line import Line
from gateway.bus.listening import LISTEN_S
from gateway.bus.symptoms import unasked
from gateway.packs.driver import Driver, FrameError, Record

T = TypeVar("T")
ATTEMPTS = 4
MAX_RECORDS = 2000


class HistoryError(Exception):
    pass


class Download:
    def __init__(self, line: Line, driver: Driver) -> None:
        self._line = line
        self._driver = driver
        self._asker = Asker(line, driver)
        #: Records that a BMS which keeps its own place may have moved past while a reply was lost.
        self.perhaps_skipped = 0

    async def wait_for_a_free_line(self) -> None:
        if unasked(await self._line.listen(LISTEN_S)):
            raise BusyLineError

    async def is_present(self, address: int) -> bool:
        """This also confirms the make: PACE's history command is a write to a Seplos."""
        request = self._driver.plan(address, frozenset()).vital[0].request
        with suppress(HistoryError):
            readings = await self._ask(request, self._driver.decode, attempts=2)
            return any(reading.address == address for reading in readings)
        return False

    async def records(self, address: int) -> AsyncIterator[Record]:
        driver = self._driver
        for index in count():
            request, errors = driver.history_request(address, index), self._asker.errors.total()
            record = await self._ask(request, driver.history_record)
            if request == driver.history_request(address, index + 1):
                self.perhaps_skipped += self._asker.errors.total() - errors
            if record is None or record.reading.address != address:
                return  # past the end, or a master answering with its own history
            yield record
            if record.is_last or index >= MAX_RECORDS:
                return

    async def _ask(self, request: bytes, decode: Callable[[bytes, bytes], T], attempts: int = ATTEMPTS) -> T:
        problem = ""
        for _ in range(attempts):
            try:
                return (await self._asker.ask(request, self._driver.timeout_s, decode)).value
            except (FrameError, TimeoutError) as error:
                problem = str(error) or "no reply"
        raise HistoryError(problem)
