"""TOML as people really save it, and plain words for what is wrong with it."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gateway.config.schema import ConfigError

M = TypeVar("M", bound=BaseModel)
MAX_BYTES = 1_000_000
MAX_SYNTAX_FAULTS = 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Tried in order on a line that does not parse. No message quotes the line: it may hold a password.
_SYNTAX_FIXES = (
    (r"^\s*```", "a code fence, copied along from a page; delete the line"),
    (
        r"[\u201c\u201d\u201e\u2018\u2019\u00ab\u00bb]",
        'curly quotes; type straight ones (") in a plain text editor',
    ),
    (r"[\u00a0\u2007\u202f\u200b\u3000]", "an invisible special space; retype the line"),
    (r"=\s*[+-]?\d+,\d+\s*(#|$)", "a decimal comma; write a point, as in 55.2"),
    (r"=\s*[+-]?[\d.]+\s*[A-Za-z%°]+\s*(#|$)", "a unit after the number; write the number alone"),
    (r"=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o|[Oo]n|[Oo]ff)\s*(#|$)", "write true or false, in lower case"),
    (r'=\s*"[^"]*\\', "a backslash inside double quotes; use 'single quotes' around the value"),
    (r"=\s*[A-Za-z/]|=\s*\d+\.\d+\.", 'text without quotes; write the value "in quotes"'),
    (r"=\s*(#|$)", "no value; give one, or delete the line"),
    (r"^\s*[\w-]+\s*:", "write key = value, not key: value"),
)
_READ_FIXES: dict[type, str] = {
    FileNotFoundError: (
        "; `packgate setup` writes a configuration, `packgate scan PORT` prints one, "
        "and --config FILE names one elsewhere"
    ),
    PermissionError: "; run this with sudo",
}
_VALUE_FIXES = {
    "missing": "this is missing; add it",
    "finite_number": "nan and inf are no use here; write a number",
    "float_parsing": "write a plain number with a decimal point and no unit, such as 55.2",
    "int_parsing": "write a whole number",
    "string_type": 'write the value "in quotes"',
    "tuple_type": "write a list, such as [1, 2, 3]",
    "model_type": "this must be a [section]",
}


def read(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The document, without the lines that do not parse, and a fault for each of those."""
    return parse(*read_text(path))


def read_text(path: Path) -> tuple[str, bool]:
    """With plain line ends, and whether its encoding had to be guessed."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}{_READ_FIXES.get(type(error), '')}") from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"{path} is over 1 MB, so it is no configuration; check the path")
    text, is_guess = _decoded(raw)
    return re.sub(r"\r*\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\0")), is_guess


def parse(text: str, is_guess: bool = False) -> tuple[dict[str, Any], list[str]]:
    lines, faults = text.split("\n"), []
    while True:
        try:
            document = tomllib.loads("\n".join(lines))
            break
        except RecursionError:
            raise ConfigError("brackets are nested too deeply; remove the spare ones") from None
        except ValueError as error:
            number, fault = _syntax_fault(str(error), lines)
            faults.append(fault)
            if (
                not lines[number - 1]
                or len(faults) >= MAX_SYNTAX_FAULTS
                or lines[number - 1].lstrip()[:1] == "["
            ):
                raise ConfigError(*dict.fromkeys(faults)) from None
            lines[number - 1] = ""
    if is_guess:
        faults += (
            f"{key}: its letters depend on the code page; save the file as UTF-8"
            for key in _non_ascii(document)
        )
    return document, faults


def _decoded(raw: bytes) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        if encoding not in (None, "utf-8-sig"):
            raise ConfigError("the file is not readable text; save it as UTF-8") from None
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True  # harmless in comments


def _non_ascii(table: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        for each in value if isinstance(value, list) else [value]:
            if isinstance(each, dict):
                yield from _non_ascii(each, f"{prefix}{key}.")
            elif isinstance(each, str) and not each.isascii():
                yield prefix + key


def _syntax_fault(message: str, lines: list[str]) -> tuple[int, str]:
    place = re.search(r"at line (\d+)", message)
    last = max((number for number, line in enumerate(lines, 1) if line.strip()), default=1)
    number = min(int(place[1]), len(lines)) if place else last
    line = lines[number - 1]
    if re.match("Cannot (overwrite|declare|redefine)", message):
        fix = "this is given twice; keep one"
    else:
        general = f"not valid TOML ({re.sub(r' [(]at .*', '', message)[:60].lower()}); write key = value"
        fix = next((fix for pattern, fix in _SYNTAX_FIXES if re.search(pattern, line[:500])), general)
    key = re.match(r"\s*([a-z_]{1,40})\s*[=:]", line)
    return number, f"line {number}{f' ({key[1]})' if key else ''}: {fix}"


def validated(model: type[M], document: object, context: object = None) -> tuple[M | None, list[str]]:
    """The model, or every fault that prevents it."""
    try:
        return model.model_validate(document, context=context), []
    except ValidationError as error:
        details = error.errors(include_input=False)
    # A list that is "too short" only because its items are faulty is no fault of its own.
    inner = {detail["loc"][:depth] for detail in details for depth in range(len(detail["loc"]))}
    return None, [_fault(model, detail) for detail in details if detail["loc"] not in inner]


def _fault(model: type[BaseModel], detail: ErrorDetails) -> str:
    where = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in detail["loc"])
    if detail["type"] == "extra_forbidden":
        fix = _unknown_key(model, detail["loc"])
    elif detail["loc"] == ("bus",) and detail["type"] in ("missing", "tuple_type", "too_short"):
        fix = "add at least one [[bus]] section, with double brackets, and its port"
    else:
        plain = detail["msg"].removeprefix("Value error, ").replace("Input should be", "it must be")
        fix = _VALUE_FIXES.get(detail["type"], plain)
    return f"{ascii(where.lstrip('.'))[1:-1][:80]}: {fix}" if where else fix


def _sections(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _unknown_key(root: type[BaseModel], location: tuple[int | str, ...]) -> str:
    model, key = root, str(location[-1]).lower()
    for part in location[:-1]:
        if isinstance(part, str) and part in model.model_fields:
            model = next(_sections(model.model_fields[part].annotation), model)
    if key not in model.model_fields:
        for name, field in root.model_fields.items():
            if any(key in section.model_fields for section in _sections(field.annotation)):
                return f"unknown key here; it belongs under [{name}]"
        if key in root.model_fields:
            return "unknown key here; it belongs at the top of the file, before any [section]"
    nearest = difflib.get_close_matches(key, model.model_fields, n=1)
    return "unknown key; " + (
        f"did you mean {nearest[0]}?" if nearest else f"use {', '.join(model.model_fields)}"
    )
