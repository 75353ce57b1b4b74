"""The stack at one moment, as every later stage sees it."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import NamedTuple

from gateway.control.observe.masters import most_led
from gateway.control.observe.pack import Pack
from gateway.model import Direction, Notice


class Observed(NamedTuple):
    """A pack that is off the busbar is only `listed`, so no rule has to leave it out."""

    at_s: float = -inf
    heard_s: float = -inf  # when any pack that is not off the busbar last was
    #: The time since the last step, if it counts as evidence: a reading that merely stands adds none.
    shown_s: float = 0.0
    shown_by_any_s: float = 0.0  # the same, where the packs that go on answering are evidence enough
    listed: Sequence[Pack] = ()  # every pack that has been read, whatever has become of it
    answering: int = 0  # how many do, themselves or through their master
    #: What the limits are made from: the fresh packs, or a master's totals in their place.
    online: Sequence[Pack] = ()
    displaced: Sequence[Pack] = ()  # the fresh packs that totals stand in for
    lost: Sequence[Pack] = ()
    unmeasured: Sequence[Pack] = ()  # answering, but not yet read whole; these are not listed
    #: Packs are read in turn, so their newest currents are not of one moment. These are each one's lowest
    #: and highest over a time in which all were read twice. One that has missed two turns has none.
    spans_a: Mapping[str, tuple[float, float]] = {}
    #: One for each pack that is, or may be, connected without being read.
    missing: Sequence[Notice] = ()
    only_impossible: bool = False  # none is online, but one has of late reported what cannot be true

    @property
    def read(self) -> Sequence[Pack]:
        return (*self.online, *self.displaced)

    @property
    def bounding(self) -> Sequence[Pack]:
        """All that are on the busbar, or may be. The stack must keep each inside its own limits."""
        return (*self.read, *self.lost)

    @property
    def isolated(self) -> Sequence[Pack]:
        """Those that answer, but are off the busbar."""
        return [pack for pack in self.listed if not (pack.on_busbar or pack.is_lost)]

    @property
    def round_s(self) -> float:
        return max(pack.source.round_s for pack in self.online)

    @property
    def pack_count(self) -> int:
        """Of all that are listed, with totals and their parts counted once."""
        singles = sum(not pack.reading.whole_stack for pack in self.listed)
        return max([self.answering, singles, *(pack.units for pack in self.lost)])

    def conducting(self, direction: Direction) -> Sequence[Pack]:
        """All that are online, if none conducts."""
        return [pack for pack in self.online if direction not in pack.blocked] or self.online

    def carriers_behind_totals(self, direction: Direction) -> int:
        """A master counts every pack, those too that are seen to take no share."""
        idle = sum(not (pack.reading.whole_stack or pack.carries(direction)) for pack in self.listed)
        count = max([self.answering, *(pack.units for pack in self.lost)])
        # Those may be the very packs that it has stopped counting.
        has_another = any(most_led(pack) > idle for pack in self.online if pack.reading.whole_stack)
        return max(count - idle, has_another)
