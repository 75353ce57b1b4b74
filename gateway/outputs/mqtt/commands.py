"""The gate between `<base>/set/<control>` and the controller, which a flood must not reach."""

from collections.abc import Iterator
from math import inf

from gateway.logs import log
from gateway.outputs.mqtt.entities import CONTROLS

MAX_PAYLOAD_BYTES = 100
BURST, SUSTAINED_S = 30, 0.5  # so many commands at once, and then one in this time
_NAMES = tuple(entity.key for entity in CONTROLS if not entity.control)


class CommandGate:
    """Past its allowance it keeps only the newest command of each control, so the last word still counts."""

    def __init__(self, *, enabled: bool) -> None:
        self._enabled = enabled
        self._waiting: dict[str, str] = {}
        self._spent_s = -inf

    def offer(self, name: str, payload: bytes, *, retained: bool) -> None:
        if name not in _NAMES:
            # The name stays out of the text, by which the log counts repeats.
            log.warning(f"ignored a command: the controls are {', '.join(_NAMES)}", control=name[:40])
        elif not self._enabled:
            ignore(name, "the controls are turned off by [mqtt] controls = false")
        elif retained:
            ignore(name, "it is retained, so may be old; clear it with an empty retained message")
        elif len(payload) > MAX_PAYLOAD_BYTES:
            ignore(name, f"it is longer than {MAX_PAYLOAD_BYTES} bytes")
        else:
            if name in self._waiting:
                ignore(name, "they come too fast, and a newer one has replaced it")
            self._waiting[name] = payload.decode(errors="replace")

    def admitted(self, now_s: float) -> Iterator[tuple[str, str]]:
        self._spent_s = max(self._spent_s, now_s - BURST * SUSTAINED_S)
        while self._waiting and self._spent_s + SUSTAINED_S <= now_s:
            self._spent_s += SUSTAINED_S
            name = next(iter(self._waiting))
            yield name, self._waiting.pop(name)


def ignore(name: str, why: str) -> None:
    log.warning(f"ignored a command for {name}: {why}")
