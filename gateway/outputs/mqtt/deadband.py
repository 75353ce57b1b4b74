"""Holds noisy values still: Home Assistant's recorder stores a row for every change."""

from collections.abc import Iterable
from math import inf
from typing import Any

from gateway.outputs.documents import Document
from gateway.outputs.mqtt.entities import Entity

MINUTE_S = 60.0
MAX_STATE_CHARS = 255  # Home Assistant refuses a longer state


def _fitted(value: Any) -> Any:
    is_too_long = isinstance(value, str) and len(value) > MAX_STATE_CHARS
    return value[: MAX_STATE_CHARS - 1] + "…" if is_too_long else value


class Deadbands:
    """A value is held for a minute against a change of one deadband, and for 6 s against one of ten.

    So a step shows at once and noise seldom, and no difference is held back for ever.
    """

    def __init__(self) -> None:
        self.shown: Document = {}
        self._since_s: dict[str, float] = {}

    def update(self, entities: Iterable[Entity], values: Document, now_s: float) -> bool:
        """Returns whether there is news. Single cells are none: they can wait for the next message."""
        moved: Document = {}
        held: Document = {}
        unhurried = 0
        for entity in entities:
            key, attribute = entity.key, entity.attribute
            new, old = values.get(key), self.shown.get(key)
            if attribute and values[attribute] != self.shown.get(attribute):
                moved[attribute] = values[attribute]
            if new == old or (new := _fitted(new)) == old:
                continue
            waits = (
                entity.deadband
                and new is not None
                and old is not None
                and abs(new - old) * (now_s - self._since_s[key]) < entity.deadband * MINUTE_S
            )
            (held if waits else moved)[key] = new
            unhurried += not waits and entity.deadband > 0 and "enabled_by_default" in entity.options
        # The history should hold the values that go with a new reason or alarm, unless that only flickers.
        words = (key for key, value in moved.items() if isinstance(value, str | bool))
        if any(now_s - self._since_s.get(key, -inf) >= MINUTE_S for key in words):
            moved |= held
        self.shown |= moved
        self._since_s |= dict.fromkeys(moved, now_s)
        return len(moved) > unhurried
