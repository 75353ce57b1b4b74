"""Changes to a TOML text that leave its comments and its other lines where they are."""

import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from difflib import SequenceMatcher
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Table

from gateway.config.schema import ConfigError

#: The way down to a table or a key, such as ("bus", 0) or ("mqtt", "username").
Place = tuple[str | int, ...]


def put(text: str, table: Place, values: Mapping[str, object]) -> str:
    """A section that is missing is added at the end. So is the first of a list, as ("bus", 0)."""
    if table[0] not in tomllib.loads(text):
        section = dict(values) if len(table) == 1 else [dict(values)]
        return f"{text.rstrip()}\n\n{tomlkit.dumps({str(table[0]): section})}".lstrip()
    return _edited(text, table, lambda found: _update(found, values))


def _update(found: Any, values: Mapping[str, object]) -> None:
    # To TOML, the comments above the next section are the end of this one. New keys go before them.
    body = found.value.body if isinstance(found, Table) else []
    keys_end = max((index + 1 for index, (key, _) in enumerate(body) if key is not None), default=0)
    below, body[keys_end:] = body[keys_end:], []
    for key, value in values.items():
        if key not in found or found[key] != value:
            found[key] = value
    body += below


def delete(text: str, place: Place) -> str:
    return _edited(text, place[:-1], lambda found: found.pop(place[-1], None))


def comment_out(text: str, place: Place) -> str:
    """Deletes a key or a section, but leaves its lines for the owner to see, and to bring back."""
    before, after = text.split("\n"), delete(text, place).split("\n")
    lines = []
    for change, start, end, new_start, new_end in SequenceMatcher(None, before, after, False).get_opcodes():
        if change != "equal":
            lines += [line if line.strip()[:1] in ("", "#") else f"# {line}" for line in before[start:end]]
        lines += after[new_start:new_end]
    return "\n".join(lines)


def _edited(text: str, table: Place, change: Callable[[Any], object]) -> str:
    """Raises ConfigError unless the result means just what the same change makes of the plain values."""
    meant = tomllib.loads(text, parse_float=_number)
    change(_at(meant, table))
    with suppress(ValueError, TOMLKitError):
        document = tomlkit.parse(text)
        change(_at(document, table))
        edited = tomlkit.dumps(document)
        if tomllib.loads(edited, parse_float=_number) == meant:
            return edited
    raise ConfigError(
        "its layout cannot be edited safely; write each section once, under a [heading] of its own"
    )


def _number(text: str) -> float | str:
    return text if "nan" in text else float(text)  # a nan would differ from itself


def _at(document: Any, place: Place) -> Any:
    for step in place:
        document = document[step]
    return document
