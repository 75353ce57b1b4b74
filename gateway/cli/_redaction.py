"""A configuration, valid or not, with nothing left that a stranger should not see.

Only what is known to be harmless is shown: a password may stand under a misspelt key.
"""

import re
from collections.abc import Iterable
from pathlib import PurePath
from typing import get_args

from pydantic import BaseModel

from gateway.config.loading import Settings

HIDDEN = "(hidden)"
MAX_ITEMS, MAX_TEXT_LENGTH = 256, 200
SHORTEST_SOUGHT = 3  # anything shorter is in every sentence
_SHOWN_TEXT = {"name", "protocol", "mode", "rs485_rts", "dialect", "interface", "escalation", "base_topic"}
_DEVICE_KEYS = {"port", "channel"}
_DEVICE = re.compile(r"/dev/[\w/.:+-]+(@\d+)?|v?(sl)?can\d+|\d{1,5}")


class Redaction:
    """Remembers what it has hidden, so as to hide it in sentences too."""

    def __init__(self) -> None:
        self._hidden: set[str] = set()

    def configuration(self, document: dict[str, object]) -> dict[str, object]:
        return self._table(document, Settings)

    def hide(self, value: object) -> str:
        if isinstance(value, dict | list):
            for each in value.values() if isinstance(value, dict) else value:
                self.hide(each)
        else:
            self._hidden |= {str(value).strip(), *re.findall(r"://(?:.*@)?([^:/]+)", str(value))}
        return HIDDEN

    def port(self, name: str) -> str:
        """A device is shown, and a host is not."""
        if _DEVICE.fullmatch(name):
            return name
        return ("socket://" if name.startswith("socket://") else "") + self.hide(name)

    def text(self, sentence: str) -> str:
        for secret in sorted(self._hidden, key=len, reverse=True):
            if len(secret) >= SHORTEST_SOUGHT:
                sentence = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", HIDDEN, sentence)
        return sentence

    def _table(self, table: dict[str, object], model: type[BaseModel]) -> dict[str, object]:
        fields = model.model_fields
        return {
            key[:MAX_TEXT_LENGTH]: self._value(key, value, fields[key].annotation)
            if key in fields
            else self.hide(value)
            for key, value in list(table.items())[:MAX_ITEMS]
        }

    def _value(self, key: str, value: object, annotation: object) -> object:
        kinds = list(_kinds(annotation))
        section = next((kind for kind in kinds if issubclass(kind, BaseModel)), None)
        if isinstance(value, list):
            return [self._value(key, each, annotation) for each in value[:MAX_ITEMS]]
        if isinstance(value, dict) and section:
            return self._table(value, section)
        if isinstance(value, dict) and key == "options":  # python-can's, which may hold anything
            return {name: each if name == "bitrate" else self.hide(each) for name, each in value.items()}
        if isinstance(value, int | float) and {int, float, bool} & set(kinds):
            return value
        if isinstance(value, str) and len(value) <= MAX_TEXT_LENGTH:
            if key in _DEVICE_KEYS:
                return self.port(value)
            if key == "profile":
                self.hide(PurePath(value).parent)
                return PurePath(value).name
            if key in _SHOWN_TEXT or {int, float} & set(kinds):
                return value
        return self.hide(value)


def _kinds(annotation: object) -> Iterable[type]:
    """The classes in a type, however deep."""
    if isinstance(annotation, type):
        yield annotation
    for argument in get_args(annotation):
        yield from _kinds(argument)
