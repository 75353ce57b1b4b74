"""The stored form. Change it only by adding, or with a new version.

Each line is a JSON object with a version, in zlib and Base64: points of one boot, or the warnings' evidence.
It is whole in itself and has zlib's checksum, so damage costs only the lines that it touches.
"""

import json
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator
from math import inf, isnan
from typing import Annotated, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from gateway.outputs.documents import Document
from gateway.outputs.history.boots import Boot
from gateway.outputs.history.plots import STEPS_S, newest
from gateway.outputs.history.points import SERIES, point_of

VERSION = 1
POINTS_PER_LINE = 48
MAX_JSON_BYTES = 1_000_000
_Values = Annotated[list[float | None], Field(min_length=1 + len(SERIES), max_length=1 + len(SERIES))]


class NewerError(Exception):
    """The file was written by a later release, in a format that this one does not know."""


class Contents(NamedTuple):
    boots: list[Boot]
    evidence: Document | None


class _Stretch(BaseModel):
    """Some points of one span of one boot."""

    model_config = ConfigDict(allow_inf_nan=False)

    boot: str
    epoch_s: float
    from_s: float
    until_s: float
    span: str
    points: dict[int, _Values]


def boot_lines(boot: Boot, since_s: float = -inf) -> Iterator[bytes]:
    head = {"boot": boot.id, "epoch_s": boot.epoch_s, "from_s": boot.from_s, "until_s": boot.until_s}
    for span, points in boot.points.items():
        steps = [step for step in points if (step + 1) * STEPS_S[span] > since_s]
        for first in range(0, len(steps), POINTS_PER_LINE):
            some = {
                step: [None if isnan(value) else round(value, 4) for value in points[step]]
                for step in steps[first : first + POINTS_PER_LINE]
            }
            yield _line(head | {"span": span, "points": some})


def evidence_line(evidence: Document | None) -> bytes:
    return _line({"evidence": evidence})


def _line(record: Document) -> bytes:
    text = json.dumps({"version": VERSION, **record}, separators=(",", ":"))
    return b64encode(zlib.compress(text.encode())) + b"\n"


def parse(lines: Iterable[bytes]) -> tuple[Contents, int]:
    """What the lines hold, a later one overruling an earlier, and how many are damaged. Raises NewerError."""
    boots: dict[str, Boot] = {}
    evidence, damaged = None, 0
    for line in lines:
        try:
            record = _record(line)
            if "evidence" in record:
                evidence = record["evidence"]
            else:
                _add(boots, _Stretch.model_validate(record))
        except (zlib.error, ValueError, LookupError, TypeError, RecursionError):
            damaged += 1
    return Contents(newest(list(boots.values())), evidence), damaged


def _record(line: bytes) -> Document:
    unpacker = zlib.decompressobj()
    record: Document = json.loads(unpacker.decompress(b64decode(line), MAX_JSON_BYTES))
    if not unpacker.eof or unpacker.unused_data:
        raise ValueError("it is cut short, or runs into the next")
    if record["version"] > VERSION:
        raise NewerError
    return record


def _add(boots: dict[str, Boot], stretch: _Stretch) -> None:
    points = boots[stretch.boot].points if stretch.boot in boots else {span: {} for span in STEPS_S}
    points[stretch.span] |= {step: point_of(values) for step, values in stretch.points.items()}
    boots[stretch.boot] = Boot(stretch.boot, stretch.epoch_s, stretch.from_s, stretch.until_s, points)
