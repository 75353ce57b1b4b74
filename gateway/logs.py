"""Logging through structlog, written by a thread so that a blocked pipe cannot stop the gateway."""

import logging
import os
import queue
import sys
import threading
from collections.abc import Callable
from typing import Literal

import structlog
from structlog.typing import EventDict, Processor

LogFormat = Literal["auto", "console", "plain", "json"]
MAX_QUEUED_LINES = 1000
_SYSLOG_PRIORITY = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}


class _Writer:
    """structlog's logger: queues each line, and drops lines rather than wait."""

    def __init__(self, write: Callable[[str], object]) -> None:
        self._write = write
        self._lines: queue.Queue[str | None] = queue.Queue(MAX_QUEUED_LINES)
        self._thread = threading.Thread(target=self._run, name="log", daemon=True)
        self._thread.start()

    def msg(self, line: str | None) -> None:
        if not self._lines.full():
            self._lines.put_nowait(line)

    debug = info = warning = error = critical = exception = msg

    def _run(self) -> None:
        while (line := self._lines.get()) is not None:
            self._write(line)

    def flush(self) -> None:
        self.msg(None)
        self._thread.join(0.2)


def _to_stderr(line: str) -> None:
    os.write(2, line.encode(errors="replace") + b"\n")


def _plain(_: object, level: str, event: EventDict) -> str:
    """For journald, which adds the time, and reads the level from the prefix."""
    prefix = f"<{_SYSLOG_PRIORITY.get(level, 3)}>" if "JOURNAL_STREAM" in os.environ else f"{level}: "
    event.pop("level")
    return prefix + " ".join([str(event.pop("event")), *(f"{key}={value!r}" for key, value in event.items())])


def configure(
    style: LogFormat, level: str, write: Callable[[str], object] = _to_stderr
) -> Callable[[], None]:
    """Returns the function that writes out what is still queued."""
    if style == "auto":
        style = "console" if sys.stderr.isatty() else "plain"
    renderers: dict[str, list[Processor]] = {
        "console": [
            structlog.processors.TimeStamper("%H:%M:%S", utc=False),
            structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback),
        ],
        "plain": [_plain],
        "json": [structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer()],
    }
    writer = _Writer(write)
    structlog.configure(
        # format_exc_info makes plain tracebacks: the richer kinds show locals, and so passwords.
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.format_exc_info,
            *renderers[style],
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
        logger_factory=lambda *_: writer,
    )
    logging.basicConfig(handlers=[logging.NullHandler()])
    return writer.flush
