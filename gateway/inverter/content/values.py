"""What the inverter is told, as flat values that every dialect can lay out."""

from collections.abc import Sequence
from enum import StrEnum, auto
from math import ceil, floor
from typing import NamedTuple

from gateway.model import Extreme, Limits, PackState, Snapshot, Totals

#: Where a frame has no way to say "unknown". Zero would read as frost, and stop a charge that is wanted.
NEUTRAL_C = 25.0
_FLOAT_ERROR = 1e-6


class Flag(StrEnum):
    CHARGE_ALLOWED = auto()
    DISCHARGE_ALLOWED = auto()
    FORCE_CHARGE = auto()
    FULL_CHARGE = auto()
    CHARGING = auto()
    DISCHARGING = auto()
    PARALLEL = auto()
    PROTECTING = auto()


class Trouble(StrEnum):
    """Warnings that are the gateway's own, beside the packs' alarms."""

    PACK_MISSING = auto()
    NO_DATA = auto()  # every pack is lost, and no current is allowed


def down(value: float) -> int:
    return floor(value + _FLOAT_ERROR)


def up(value: float) -> int:
    return ceil(value - _FLOAT_ERROR)


class Spot(NamedTuple):
    """An extreme, and where it is. The counts start at 1; 0 is unknown."""

    value: float
    pack: str = ""
    position: int = 0  # of the pack in the stack
    number: int = 0  # of the cell or sensor in its pack
    stack_number: int = 0  # of a cell, counted through all packs

    @property
    def digits(self) -> str:
        return f"{self.position:02}{self.number:02}"

    @property
    def label(self) -> str:
        """With the pack's id as the gateway shows it everywhere else."""
        return (f"P{self.pack}" + (f" #{self.number}" if self.number else ""))[-8:] if self.pack else ""


class Report(NamedTuple):
    """The currents are whole tenths, so that no enable bit can disagree with its rounded limit."""

    charge_v: float
    charge_a: float
    discharge_a: float
    discharge_v: float
    soc_pct: float
    soh_pct: float | None
    voltage_v: float
    current_a: float
    temperature_c: float | None
    capacity_ah: float
    cycles: int | None
    highest_mv: Spot
    lowest_mv: Spot
    hottest_c: Spot
    coldest_c: Spot
    cells_per_pack: int
    pack_count: int
    packs_online: int
    packs_missing: int
    packs_blocking_charge: int
    packs_blocking_discharge: int
    warnings: frozenset[str]
    protections: frozenset[str]
    requests: frozenset[Flag]
    packs: tuple[PackState, ...]

    @property
    def remaining_ah(self) -> float:
        return self.capacity_ah * self.soc_pct / 100

    @property
    def spread_mv(self) -> float:
        return self.highest_mv.value - self.lowest_mv.value

    @property
    def cell_count(self) -> int:
        return self.cells_per_pack * self.pack_count

    @property
    def flags(self) -> frozenset[Flag]:
        states = {
            Flag.CHARGING: round(self.current_a, 1) > 0,
            Flag.DISCHARGING: round(self.current_a, 1) < 0,
            Flag.PARALLEL: self.pack_count > 1,
            Flag.PROTECTING: bool(self.protections),
        }
        return self.requests.union(flag for flag, holds in states.items() if holds)

    def stopped(self) -> "Report":
        """The same with no current, for when it has grown old."""
        return self._replace(
            charge_a=0.0,
            discharge_a=0.0,
            current_a=0.0,
            requests=frozenset(),
            warnings=self.warnings | set(Trouble),
        )


def plain_report(snapshot: Snapshot) -> Report | None:
    """The snapshot as it is, before any make's ways. None until there are limits."""
    stack, limits = snapshot.totals, snapshot.limits
    if stack is None or limits is None:
        return None
    charge_a, discharge_a = (down(limit.value * 10) / 10 for limit in (limits.charge_a, limits.discharge_a))
    troubles = {
        Trouble.PACK_MISSING: snapshot.packs_missing or not snapshot.fresh,
        Trouble.NO_DATA: not (snapshot.fresh or charge_a or discharge_a),
    }
    ids = [pack.id for pack in snapshot.packs]
    return Report(
        charge_v=limits.charge_v.value,
        charge_a=charge_a,
        discharge_a=discharge_a,
        discharge_v=limits.discharge_v.value,
        soc_pct=min(max(limits.soc_pct, 0.0), 100.0),
        soh_pct=stack.soh_pct and min(stack.soh_pct, 100.0),
        voltage_v=stack.voltage_v,
        current_a=stack.current_a,
        temperature_c=stack.temperature_c,
        capacity_ah=stack.capacity_ah,
        cycles=stack.cycles,
        highest_mv=_spot(stack.highest_cell_mv, stack, ids),
        lowest_mv=_spot(stack.lowest_cell_mv, stack, ids),
        hottest_c=_spot(stack.hottest_c, stack, ids),
        coldest_c=_spot(stack.coldest_c, stack, ids),
        cells_per_pack=stack.cells_per_pack,
        pack_count=stack.pack_count,
        packs_online=snapshot.packs_online,
        packs_missing=snapshot.packs_missing,
        packs_blocking_charge=stack.packs_blocking_charge,
        packs_blocking_discharge=stack.packs_blocking_discharge,
        warnings=frozenset([*stack.warnings, *(trouble for trouble, holds in troubles.items() if holds)]),
        protections=stack.protections,
        requests=_requests(limits, charge_a, discharge_a),
        packs=snapshot.packs,
    )


def _requests(limits: Limits, charge_a: float, discharge_a: float) -> frozenset[Flag]:
    wanted = {
        Flag.CHARGE_ALLOWED: charge_a,
        Flag.DISCHARGE_ALLOWED: discharge_a,
        Flag.FORCE_CHARGE: charge_a and limits.force_charge,
        Flag.FULL_CHARGE: charge_a and limits.full_charge_request,
    }
    return frozenset(flag for flag, holds in wanted.items() if holds)


def _spot(extreme: Extreme | None, stack: Totals, ids: Sequence[str]) -> Spot:
    if extreme is None:
        return Spot(NEUTRAL_C if stack.temperature_c is None else stack.temperature_c)
    before = ids.index(extreme.pack) if extreme.pack in ids else 0
    number = extreme.number or 0
    return Spot(
        extreme.value, extreme.pack, before + 1, number, number and before * stack.cells_per_pack + number
    )
