"""Logging through structlog: never blocking, never flooding, and never showing a secret."""

import logging
import os
import queue
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Literal

# structlog imports rich if it can, for tracebacks that we do not use: 6 MB, for as long as we run.
_has_rich = "rich" in sys.modules
if not _has_rich:
    sys.modules["rich"] = None  # type: ignore[assignment]
try:
    import structlog
    from structlog.typing import EventDict, Processor
finally:
    if not _has_rich:
        del sys.modules["rich"]

LogFormat = Literal["auto", "console", "plain", "json"]
MAX_QUEUED_LINES, MAX_KINDS_OF_LINE = 1000, 500
FIRST_QUIET_S, LONGEST_QUIET_S = 60.0, 3600.0
FREE_STATE_CHANGES = 4  # each of which is news, until it flaps
_SYSLOG_PRIORITY = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}
log = structlog.get_logger()


@dataclass
class _Streak:
    quiet_s: float
    until_s: float
    free: int
    held: int = 0


class Repeats:
    """A processor that logs a line once, counts its repeats, and reports the count ever more seldom."""

    def __init__(self, clock: Callable[[], float] = monotonic) -> None:
        self._clock = clock
        self._streaks: dict[tuple[str, str], _Streak] = {}
        self._lock = threading.Lock()

    def __call__(self, _: object, level: str, event: EventDict) -> EventDict:
        if "repeats" in event:
            return event
        key = ("error" if level == "exception" else level, str(event["event"]))
        with self._lock:
            if key not in self._streaks and len(self._streaks) < MAX_KINDS_OF_LINE:
                free = FREE_STATE_CHANGES if "kind" in event or level == "info" else 1
                self._streaks[key] = _Streak(FIRST_QUIET_S, self._clock() + FIRST_QUIET_S, free)
            if streak := self._streaks.get(key):
                if not streak.free:
                    streak.held += 1
                    raise structlog.DropEvent
                streak.free -= 1
        return event

    def due(self, *, everything: bool = False) -> list[tuple[str, str, int]]:
        """The level, text and count of each line whose quiet time is over."""
        now_s, counts = self._clock(), []
        with self._lock:
            for key, streak in list(self._streaks.items()):
                if now_s < streak.until_s and not everything:
                    continue
                if streak.held:
                    counts.append((*key, streak.held))
                    quiet_s = min(2 * streak.quiet_s, LONGEST_QUIET_S)
                    self._streaks[key] = _Streak(quiet_s, now_s + quiet_s, free=0)
                else:
                    del self._streaks[key]
        return counts


class _Writer:
    """structlog's logger. A thread does the writing, and lines are dropped rather than waited for."""

    def __init__(self, write: Callable[[str], object], repeats: Repeats) -> None:
        self._write = write
        self._repeats = repeats
        self._dropped = 0
        self._lines: queue.Queue[str | None] = queue.Queue(MAX_QUEUED_LINES)
        self._thread = threading.Thread(target=self._run, name="log", daemon=True)
        self._thread.start()

    def msg(self, line: str | None) -> None:
        try:
            self._lines.put_nowait(line)
        except queue.Full:
            self._dropped += 1

    debug = info = warning = error = critical = exception = msg

    def _run(self) -> None:
        while True:
            with suppress(queue.Empty, OSError):  # a closed pipe leaves nowhere to complain
                if (line := self._lines.get(timeout=5)) is None:
                    return
                self._write(line)
            if self._lines.empty():
                self._report()

    def _report(self, *, everything: bool = False) -> None:
        for level, text, count in self._repeats.due(everything=everything):
            times = "once" if count == 1 else f"{count} times"
            getattr(log, level)(f"{text} (repeated {times})", repeats=count)
        if dropped := self._dropped:
            self._dropped = 0
            log.warning(f"the log was blocked, and dropped {dropped} of its lines", repeats=dropped)

    def flush(self) -> None:
        self._report(everything=True)
        self.msg(None)
        self._thread.join(0.2)


def _to_stderr(line: str) -> None:
    os.write(2, line.encode(errors="replace") + b"\n")


def _one_line(_: object, __: str, event: EventDict) -> EventDict:
    """Text from outside must not forge a line, or drive the terminal."""
    for key, value in event.items():
        if isinstance(value, str):
            lines = value.split("\n") if key == "exception" else [value]
            event[key] = "\n".join(line if line.isprintable() else repr(line)[1:-1] for line in lines)
    return event


def _without_count(_: object, __: str, event: EventDict) -> EventDict:
    """People have it in the text; the field is for programs."""
    event.pop("repeats", None)
    return event


def _plain(_: object, __: str, event: EventDict) -> str:
    """For journald, which adds the time, and reads the level from the prefix."""
    level, trace = event.pop("level"), event.pop("exception", "")
    prefix = f"<{_SYSLOG_PRIORITY[level]}>" if "JOURNAL_STREAM" in os.environ else f"{level}: "
    line = " ".join([str(event.pop("event")), *(f"{key}={value!r}" for key, value in event.items())])
    return "\n".join(prefix + each for each in (line, *trace.splitlines()))


class _Libraries(logging.Handler):
    """Errors that asyncio reports through `logging`. Other libraries' chatter comes to us as notices."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == "asyncio" and record.exc_info and not isinstance(record.exc_info[1], OSError):
            log.error(record.getMessage().partition("\n")[0], exc_info=record.exc_info)


def _thread_died(death: threading.ExceptHookArgs) -> None:
    log.error(f"the thread {death.thread.name if death.thread else ''} died", exc_info=death.exc_value)


def configure(
    style: LogFormat, level: str, write: Callable[[str], object] = _to_stderr
) -> Callable[[], None]:
    """Returns the function that writes out what is still queued."""
    if style == "auto":
        style = "console" if os.isatty(2) else "plain"
    renderers: dict[str, list[Processor]] = {
        "console": [
            _without_count,
            structlog.processors.TimeStamper("%H:%M:%S", utc=False),
            structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback),
        ],
        "plain": [_without_count, _plain],
        "json": [structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer()],
    }
    repeats = Repeats()
    writer = _Writer(write, repeats)
    # format_exc_info makes plain tracebacks: the richer kinds show locals, and so passwords.
    common: list[Processor] = [
        repeats,
        structlog.processors.add_log_level,
        structlog.processors.format_exc_info,
    ]
    structlog.configure(
        processors=[*common, _one_line, *renderers[style]],
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
        logger_factory=lambda *_: writer,
    )
    logging.basicConfig(handlers=[_Libraries(logging.ERROR)])
    threading.excepthook = _thread_died
    return writer.flush
