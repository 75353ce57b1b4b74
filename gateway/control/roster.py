"""Which packs make up the stack: those online, those lost, and those known to be out of sight."""

from collections.abc import Container, Iterable, Iterator, Mapping
from math import inf

from gateway.control.lost import LostPack
from gateway.control.pack import HEALTHY_ROUNDS, Pack
from gateway.control.report import is_rejected, pack_notices, pack_state
from gateway.control.settings import Policy
from gateway.model import Direction, Limit, Notice, PackState, Reading, Source

MAX_PACKS = 512


class Roster:
    def __init__(self, policy: Policy, expected: Iterable[str]) -> None:
        self._policy = policy
        self._expected = dict.fromkeys(expected)
        self._packs: dict[str, Pack] = {}
        self._bus_heard_s: dict[str, float] = {}
        self._shown: list[Pack] = []
        self._fresh: set[str] = set()
        #: By bus: the address of a master that polls it and cannot be read on it.
        self.hidden_masters: Mapping[str, int] = {}
        #: What the limits are made from: the fresh packs, or a master's totals in their place.
        self.online: list[Pack] = []
        #: The fresh packs that totals stand in for. They still bound the stack.
        self.displaced: list[Pack] = []
        self.lost: dict[str, LostPack] = {}
        self.heard_s = -inf

    def take(self, pack_id: str, reading: Reading, source: Source, now_s: float) -> Pack | None:
        """The pack that the reading now belongs to, unless it was rejected."""
        if reading.whole_stack and pack_id.endswith(address := str(reading.address)):
            self._expected.pop(pack_id, None)
            pack_id = pack_id.removesuffix(address) + "totals"
        pack = self._packs.get(pack_id)
        if pack and pack.source.bus != source.bus and pack.source.overheard == source.overheard:
            # Two unnamed buses with the same address on each: two packs, never one.
            return self.take(f"{source.bus}-{pack_id}", reading, source, now_s)
        if pack and pack.source.bus != source.bus and source.overheard:
            source = pack.source  # one pack, polled on one bus and overheard on another
        if pack is None:
            if len(self._packs) >= MAX_PACKS:
                return None
            pack = self._packs[pack_id] = Pack(pack_id, reading.address, self._policy, now_s)
        if not pack.take(reading, source, now_s):
            return None
        self.heard_s = self._bus_heard_s[source.bus] = now_s
        return pack

    def _is_fresh(self, pack: Pack, now_s: float) -> bool:
        """A slow bus gives each pack longer, but not the silence of the whole bus."""
        silence_s = max(self._policy.stack.stale_after_s, HEALTHY_ROUNDS * pack.source.turn_s)
        return now_s - self._bus_heard_s.get(pack.source.bus, -inf) <= silence_s and pack.is_fresh(now_s)

    def refresh(self, now_s: float) -> None:
        fresh = [pack for pack in self._packs.values() if self._is_fresh(pack, now_s)]
        fresh_ids = {pack.id for pack in fresh}
        before = (*self.online, *self.displaced)
        for pack in before:
            if pack.id not in fresh_ids:
                self.lost[pack.id] = LostPack(pack, before, now_s)
        self._count_once(fresh)
        self.lost = {
            pack_id: lost
            for pack_id, lost in self.lost.items()
            if pack_id not in fresh_ids and not self._is_superfluous(lost.pack, fresh)
        }
        self._fresh = fresh_ids
        if newcomers := [pack for pack in fresh if pack not in self._shown]:
            self._shown = sorted(self._shown + newcomers, key=lambda p: (p.source.bus, p.reading.address))

    def _count_once(self, fresh: list[Pack]) -> None:
        """A master's totals stand in for its packs only while some of those cannot be seen."""
        self.online, self.displaced = [pack for pack in fresh if not pack.reading.whole_stack], []
        for total in fresh:
            if total.reading.whole_stack and not self._is_superfluous(total, fresh):
                parts = _parts(total, self.online)
                self.online = [pack for pack in self.online if pack not in parts] + [total]
                self.displaced += parts
                if sizes_ah := [pack.capacity_ah for pack in parts if pack.capacity_ah]:
                    total.size_like(min(sizes_ah))

    @staticmethod
    def _is_superfluous(pack: Pack, fresh: list[Pack]) -> bool:
        """Whether these are totals, all of whose packs can be seen."""
        return bool(pack.reading.whole_stack) and len(_parts(pack, fresh)) >= (pack.reading.pack_count or 2)

    def displaced_caps(self, direction: Direction) -> Iterator[Limit]:
        """With no shares to go by, the packs behind the totals are taken to carry alike."""
        conducting = [pack for pack in self.displaced if not pack.blocks(direction)]
        carriers = sum(pack.units for pack in self.online) - len(self.displaced) + len(conducting)
        return (
            Limit(p.limits_a[direction].value * carriers, p.limits_a[direction].reason) for p in conducting
        )

    def soc_pct(self, now_s: float, drifted: Container[str] = ()) -> float:
        """The gauges' mean by capacity. Drifted ones count only if there is no other."""
        trusted = [pack for pack in self.online if pack.id not in drifted] or self.online
        weighted = [(pack.soc_pct or 0.0, pack.full_ah) for pack in trusted]
        if not self._on_totals:
            lost = (each for each in self.lost.values() if each.pack.id not in drifted)
            weighted += [(each.soc_pct, each.soc_weight_ah(now_s)) for each in lost]
        return sum(soc * weight for soc, weight in weighted) / sum(weight for _, weight in weighted)

    @property
    def _on_totals(self) -> bool:
        return any(pack.reading.whole_stack for pack in self.online)

    def states(self) -> tuple[PackState, ...]:
        return tuple(
            pack_state(p, online=p.id in self._fresh) for p in self._shown if not p.reading.whole_stack
        )

    def missing(self, now_s: float) -> list[Notice]:
        """One notice for each pack that is, or may be, connected without being read."""
        notices = [Notice("pack_lost", "it has stopped answering", pack_id) for pack_id in self.lost]
        shown = {pack.id for pack in self._shown}
        rejected = [p.id for p in self._packs.values() if p.id not in shown and is_rejected(p, now_s)]
        notices += [
            Notice("pack_unusable", "it has given no reading that can be used", name) for name in rejected
        ]
        addresses = {pack.reading.address for pack in self._shown if not pack.source.overheard}
        if self._on_totals:
            return notices
        notices += [
            Notice("pack_silent", "it is configured but has not answered; check its address and cable", name)
            for name in self._expected
            if name not in shown and name not in rejected
        ]
        notices += [
            Notice(
                "master_unseen",
                f"the stack is incomplete: the master (address {address}) polls {bus} but cannot be read "
                "there, so its cells go unwatched. See docs/wiring.md for wirings that show every pack",
            )
            for bus, address in self.hidden_masters.items()
            if address not in addresses
        ]
        return notices

    def notices(self, now_s: float, *, ready: bool) -> Iterator[Notice]:
        for pack in self._packs.values():
            yield from pack_notices(pack, now_s)
        for pack in self.online if ready else ():  # in the first round, its packs are yet to be read
            if pack.reading.whole_stack:
                counted = "" if pack.reading.pack_count else ", and are sized for one pack: it gives no count"
                text = f"not every pack can be seen, so the limits rest on the master's totals{counted}"
                yield Notice("totals_only", f"{text}. See docs/wiring.md for wirings that show every pack")


def _parts(total: Pack, packs: Iterable[Pack]) -> list[Pack]:
    """Those on the same bus as the totals, or overheard on their master's other bus."""
    singles = (pack for pack in packs if not pack.reading.whole_stack)
    return [pack for pack in singles if pack.source.bus == total.source.bus or pack.source.overheard]
