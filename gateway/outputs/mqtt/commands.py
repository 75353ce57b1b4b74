"""The gate between `<base>/set/<control>` and the controller, which a flood must not reach."""

from collections.abc import Iterator
from math import inf

import structlog

from gateway.outputs.mqtt.entities import CONTROLS

MAX_PAYLOAD_BYTES = 100
_NAMES = tuple(entity.key for entity in CONTROLS)
log = structlog.get_logger()


class _Allowance:
    """So many at once, and then one for each `period_s`."""

    def __init__(self, burst: int, period_s: float) -> None:
        self._burst_s, self._period_s = burst * period_s, period_s
        self._spent_s = -inf

    def take(self, now_s: float) -> bool:
        after_s = max(self._spent_s, now_s - self._burst_s) + self._period_s
        if after_s <= now_s:
            self._spent_s = after_s
        return after_s <= now_s


class CommandGate:
    """Past its allowance it keeps only the newest command of each control, so the last word still counts."""

    def __init__(self, *, enabled: bool) -> None:
        self._enabled = enabled
        self._waiting: dict[str, str] = {}
        self._commands, self._complaints = _Allowance(30, 0.5), _Allowance(20, 10.0)
        self._unlogged = 0

    def offer(self, name: str, payload: bytes, now_s: float, *, retained: bool) -> None:
        if not self._enabled:
            self.ignore(name, "the controls are turned off by [mqtt] controls = false", now_s)
        elif retained:
            self.ignore(name, "it is retained, so may be old; clear it with an empty retained message", now_s)
        elif name not in _NAMES:
            self.ignore(name, f"the controls are {', '.join(_NAMES)}", now_s)
        elif len(payload) > MAX_PAYLOAD_BYTES:
            self.ignore(name, f"it is longer than {MAX_PAYLOAD_BYTES} bytes", now_s)
        else:
            if name in self._waiting:
                self.ignore(name, "they come too fast, and a newer one has replaced it", now_s)
            self._waiting[name] = payload.decode(errors="replace")

    def admitted(self, now_s: float) -> Iterator[tuple[str, str]]:
        while self._waiting and self._commands.take(now_s):
            name = next(iter(self._waiting))
            yield name, self._waiting.pop(name)

    def ignore(self, name: str, why: str, now_s: float) -> None:
        if self._complaints.take(now_s):
            unlogged = {"not_logged": self._unlogged} if self._unlogged else {}
            log.warning(f"ignored a command: {why}", control=name[:40], **unlogged)
            self._unlogged = 0
        else:
            self._unlogged += 1
