"""The fields that frames are made of. Each turns a report into bytes, and none can wrap."""

import struct
from collections.abc import Callable, Collection, Iterable, Mapping
from operator import attrgetter

from gateway.inverter.content.values import Report

Field = Callable[[Report], bytes]
Layout = tuple[Field | bytes, ...]
Masks = Mapping[int, Collection[str]]

# A signed field stops short of 0x8000, which SMA reads as "no value".
_RANGES = {"B": (0, 0xFF), "H": (0, 0xFFFF), "h": (-0x7FFF, 0x7FFF)}


def saturated(form: str, raw: int) -> bytes:
    """`form` is as for `struct`."""
    lowest, highest = _RANGES[form[-1]]
    return struct.pack(form, min(max(raw, lowest), highest))


def number(
    form: str,
    source: str | Callable[[Report], float],
    per_unit: float = 1,
    rounding: Callable[[float], int] = round,
    *,
    plus: float = 0,
    within: tuple[int, int] = (-0x8000, 0xFFFF),
    unknown: int = 0,
) -> Field:
    """An attribute of the report. `plus`, `within` and `unknown` are in the units of the wire."""
    read = attrgetter(source) if isinstance(source, str) else source

    def field(report: Report) -> bytes:
        if (value := read(report)) is None:
            return struct.pack(form, unknown)
        return saturated(form, min(max(rounding(value * per_unit + plus), within[0]), within[1]))

    return field


def bits(form: str, source: str, masks: Masks, idle: int = 0) -> Field:
    """Flips each mask in `idle` if the report's set of that name holds any of its members."""

    def field(report: Report) -> bytes:
        active, value = getattr(report, source), idle
        for mask, members in masks.items():
            if not active.isdisjoint(members):
                value ^= mask
        return struct.pack(form, value)

    return field


def text(source: str, size: int = 8) -> Field:
    read = attrgetter(source)
    return lambda report: str(read(report)).encode("ascii", "replace")[:size].ljust(size, b"\0")


def encode(layout: Iterable[Field | bytes], report: Report) -> bytes:
    return b"".join(field if isinstance(field, bytes) else field(report) for field in layout)
