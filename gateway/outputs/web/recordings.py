"""The page's way into the black box. Neither the control loop nor the server ever waits for its file."""

import asyncio
import gzip
import sys
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from http import HTTPStatus
from pathlib import Path
from subprocess import DEVNULL
from time import monotonic

from gateway.outputs.blackbox.archive import Archive, ArchiveError
from gateway.outputs.documents import Document
from gateway.outputs.web.http_connection import Reply

STORED_EVENTS = 400
LOOK_EVERY_S = 2.0
EXPORT_WITHIN_S = 25.0  # before the server takes the waiting client for an idle one
# In a process of its own: parsing megabytes of JSON in a thread would keep the interpreter from the control.
EVENTS_COMMAND = (sys.executable, "-P", "-m", "gateway", "events")


class _Printed(asyncio.SubprocessProtocol):
    def __init__(self) -> None:
        self.export, self.complaint = bytearray(), bytearray()
        self.ended = asyncio.Event()

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        (self.export if fd == 1 else self.complaint).extend(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self.ended.set()


class Recordings:
    def __init__(self, folder: Path) -> None:
        self._archive = Archive(folder)
        self._turn = asyncio.Lock()
        self._rested_s = 0.0

    def follow(self, take: Callable[[list[Document]], None], stopped: threading.Event) -> None:
        """Hands over the newest stored events now, and whenever they have changed. Blocks until `stopped`."""
        taken = None
        while not stopped.is_set():
            with suppress(OSError, ArchiveError):  # there is no file yet, or the black box has a notice up
                status = self._archive.path.stat()
                if taken != (seen := (status.st_mtime_ns, status.st_size)):
                    take(self._archive.events(STORED_EVENTS))
                    taken = seen
            stopped.wait(LOOK_EVERY_S)

    async def download(self, event_id: int) -> Reply:
        """One at a time, and after each a rest as long as it took."""
        try:
            async with asyncio.timeout(EXPORT_WITHIN_S), self._turn:
                await asyncio.sleep(self._rested_s - monotonic())
                began_s = monotonic()
                try:
                    return await self._export(event_id)
                finally:
                    self._rested_s = 2 * monotonic() - began_s
        except TimeoutError:
            text = f"the export took too long; try again, or run `packgate events --export {event_id}`\n"
            return Reply(text.encode(), status=HTTPStatus.SERVICE_UNAVAILABLE)

    async def _export(self, event_id: int) -> Reply:
        options = (f"--state-dir={self._archive.path.parent}", f"--export={event_id}")
        process, printed = await asyncio.get_running_loop().subprocess_exec(
            _Printed, *EVENTS_COMMAND, *options, stdin=DEVNULL
        )
        with closing(process):  # which kills it, if it still runs
            await printed.ended.wait()
        if process.get_returncode():
            return Reply(bytes(printed.complaint), status=HTTPStatus.NOT_FOUND)
        name = f"packgate-event-{event_id}.json.gz"
        return Reply(gzip.compress(printed.export, compresslevel=6), "application/gzip", file_name=name)
