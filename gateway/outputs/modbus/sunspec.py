"""The layout of SunSpec models 1 and 802, and how a value is written into it."""

import struct
from collections.abc import Mapping
from typing import NamedTuple

BASE = 40000
UNIT = 1
Values = Mapping[str, float | str | None]


class Point(NamedTuple):
    name: str
    code: str = "H"  # as in `struct`
    scale: str | None = None  # the point that holds its power of ten


def _points(names: str, code: str = "H", scale: str | None = None) -> list[Point]:
    return [Point(name, code, scale) for name in names.split()]


# Constant, because clients read them once. They leave room for 16 packs of 314 Ah at 200 A each.
SCALES = {
    "AHRtg_SF": 0,
    "WHRtg_SF": 1,
    "WChaDisChaMax_SF": 1,
    "DisChaRte_SF": None,
    "SoC_SF": -1,
    "DoD_SF": -1,
    "SoH_SF": -1,
    "V_SF": -2,
    "CellV_SF": -3,
    "A_SF": -1,
    "AMax_SF": -1,
    "W_SF": 1,
}
MODELS = {
    1: (
        *_points("Mn Md", "32s"),
        *_points("Opt Vr", "16s"),
        Point("SN", "32s"),
        Point("DA"),
        Point("Pad", "h"),
    ),
    802: (
        Point("AHRtg", scale="AHRtg_SF"),
        Point("WHRtg", scale="WHRtg_SF"),
        *_points("WChaRteMax WDisChaRteMax", scale="WChaDisChaMax_SF"),
        Point("DisChaRte", scale="DisChaRte_SF"),
        *_points("SoCMax SoCMin SocRsvMax SoCRsvMin SoC", scale="SoC_SF"),
        Point("DoD", scale="DoD_SF"),
        Point("SoH", scale="SoH_SF"),
        Point("NCyc", "I"),
        *_points("ChaSt LocRemCtl Hb CtrlHb AlmRst Typ State StateVnd"),
        *_points("WarrDt Evt1 Evt2 EvtVnd1 EvtVnd2", "I"),
        *_points("V VMax VMin", scale="V_SF"),
        Point("CellVMax", scale="CellV_SF"),
        *_points("CellVMaxStr CellVMaxMod"),
        Point("CellVMin", scale="CellV_SF"),
        *_points("CellVMinStr CellVMinMod"),
        Point("CellVAvg", scale="CellV_SF"),
        Point("A", "h", "A_SF"),
        *_points("AChaMax ADisChaMax", scale="AMax_SF"),
        Point("W", "h", "W_SF"),
        Point("ReqInvState"),
        Point("ReqW", "h", "W_SF"),
        *_points("SetOp SetInvState"),
        *(Point(name, "h") for name in SCALES),
    ),
}
# The lowest and highest value of each type, and the one that means "not implemented".
_RANGES = {"H": (0, 0xFFFE, 0xFFFF), "h": (-0x7FFF, 0x7FFF, -0x8000), "I": (0, 0xFFFF_FFFE, 0xFFFF_FFFF)}


def _packed(point: Point, value: float | str | None) -> bytes:
    layout = struct.Struct(f">{point.code}")
    if isinstance(value, str) or point.code not in _RANGES:
        whole_characters = str(value or "").encode(errors="replace")[: layout.size].decode(errors="ignore")
        return layout.pack(whole_characters.encode())
    lowest, highest, not_implemented = _RANGES[point.code]
    if value is None:
        return layout.pack(not_implemented)
    power = SCALES[point.scale] if point.scale else None
    return layout.pack(max(lowest, min(highest, round(value / 10 ** (power or 0)))))


def registers(values: Values) -> list[int]:
    """The whole map from `BASE`. A point left out is not implemented; one out of range saturates."""
    values = {**values, **SCALES}
    image = b"SunS"
    for model, points in MODELS.items():
        body = b"".join(_packed(point, values.get(point.name)) for point in points)
        image += struct.pack(">HH", model, len(body) // 2) + body
    image += struct.pack(">HH", 0xFFFF, 0)
    return list(struct.unpack(f">{len(image) // 2}H", image))
