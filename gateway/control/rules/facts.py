"""What a rule goes by, and what it gives."""

from collections.abc import Iterable, Iterator, Mapping
from enum import StrEnum, auto
from math import inf
from typing import NamedTuple

from gateway.control.estimate.estimator import Known
from gateway.control.observe.observed import Observed
from gateway.control.observe.pack import Pack
from gateway.control.settings import Policy
from gateway.model import Direction, Limit, Notice


class Volts(StrEnum):
    TOP = auto()  # the most that the inverter may charge to
    FLOOR = auto()  # the least that it may discharge to: of these the highest wins
    LOWERED_FLOOR = auto()  # for packs with too few cells, in place of the floor


#: A direction stands for its current.
Quantity = Direction | Volts
Caps = Iterator[tuple[Quantity, Limit]]
Allowed = dict[Quantity, Limit]


class Judged(NamedTuple):
    """One pack, and what the rules for one pack make of it."""

    pack: Pack
    own: Allowed
    notices: tuple[Notice, ...]


class Aim(NamedTuple):
    """Where the charge is heading."""

    phase: str
    charge_v: Limit
    descent_v: float = 0.0  # in float, the voltage on the way down
    is_complete: bool = False  # as of this step
    has_filled: bool = False  # and the cells showed it
    passes_ceiling: bool = False  # a full charge is due or asked for
    wants_grid: bool = False  # for that full charge
    reach_mv: float = inf  # what a cell can be charged to; in float, as the charge ended


class Facts(NamedTuple):
    policy: Policy
    seen: Observed
    known: Known
    aim: Aim
    own: Mapping[str, Allowed]  # by pack, what the rules for one pack allow

    def full_a(self, direction: Direction) -> float:
        """The stack's current with nothing holding it back."""
        packs = self.seen.conducting(direction)
        full_a = sum(self.policy.pack_a(direction, pack.capacity_ah).value * pack.units for pack in packs)
        if not any(pack.reading.whole_stack for pack in packs):
            return full_a
        return full_a * max(1, self.seen.carriers_behind_totals(direction)) / sum(p.units for p in packs)


def tightest(caps: Iterable[tuple[Quantity, Limit]]) -> Allowed:
    """Of equals the first wins, so that the order of the rules decides which reason is shown."""
    allowed: Allowed = {}
    for quantity, limit in caps:
        before = allowed.get(quantity)
        if not before or (
            limit.value > before.value if quantity is Volts.FLOOR else limit.value < before.value
        ):
            allowed[quantity] = limit
    return allowed
