"""Which packs make up the stack: those online, those lost, and those known to be out of sight."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import inf

from gateway.control.observe.busbar import Busbar
from gateway.control.observe.display import pack_notices, shown_reading
from gateway.control.observe.lost import LostPack
from gateway.control.observe.masters import is_superfluous, parts_of
from gateway.control.observe.observed import Observed
from gateway.control.observe.pack import Pack
from gateway.control.observe.track import HEALTHY_ROUNDS, REFRESH_S, Track
from gateway.control.settings import Policy
from gateway.model import Notice, Reading, Source

MAX_PACKS = 512
_WIRING = "See docs/wiring.md for wirings that show every pack"


class Roster:
    def __init__(self, policy: Policy, expected: Iterable[str], off_busbar: Iterable[str] = ()) -> None:
        self._policy = policy
        self._expected = dict.fromkeys(expected)
        self._tracks: dict[str, Track] = {}
        self._bus_heard_s: dict[str, float] = {}
        self._lost: dict[str, LostPack] = {}
        self.busbar = Busbar(off_busbar)
        self._seen = Observed()
        #: By bus: the address of a master that polls it and cannot be read on it.
        self.hidden_masters: Mapping[str, int] = {}

    @property
    def online(self) -> Sequence[Pack]:
        return self._seen.online

    def take(self, pack_id: str, reading: Reading, source: Source, now_s: float) -> Pack | None:
        """The pack that the reading now belongs to, if the reading was taken and the pack counts."""
        if reading.whole_stack and pack_id.endswith(address := str(reading.address)):
            self._expected.pop(pack_id, None)
            pack_id = pack_id.removesuffix(address) + "totals"
        if pack_id not in self._tracks:
            if len(self._tracks) >= MAX_PACKS:
                return None
            self._tracks[pack_id] = Track(pack_id, reading.address, self._policy, now_s)
        elif (known := self._tracks[pack_id].pack.source).bus != source.bus:
            if known.overheard == source.overheard:  # the same address on two unnamed buses: two packs
                return self.take(f"{source.bus}-{pack_id}", reading, source, now_s)
            source = known if source.overheard else source  # polled on one bus, overheard on another
        track = self._tracks[pack_id]
        if not track.take(reading, source, now_s):
            return None
        self._bus_heard_s[source.bus] = now_s
        self.busbar.hear(track.pack)
        if lost := self._lost.get(pack_id):
            lost.hear(self.busbar.place(track.pack), reading, now_s)
        return self.busbar.place(track.pack) if lost or track.is_fresh(now_s) else None

    def remove(self, pack_id: str) -> bool:
        """The owner's word that a pack is out of the rack. Raises ValueError unless it is missing.

        Returns False for totals that stay, and only count fewer packs.
        """
        missing, track = [notice.pack for notice in self._seen.missing], self._tracks.get(pack_id)
        is_uncounted = pack_id in missing and pack_id not in self._lost and self._has_uncounted(pack_id)
        if track and not is_uncounted and (pack_id not in missing or track.answers(self._seen.at_s)):
            raise ValueError("that pack answers, so it is still in the rack")
        if pack_id not in missing:
            raise ValueError(f"send the id of a lost pack: {', '.join(filter(None, missing)) or 'none is'}")
        for packs in () if is_uncounted else (self._tracks, self._lost, self._expected):
            packs.pop(pack_id, None)
        for each in self._tracks.values():
            each.recount()
        self.busbar.forget(pack_id)
        self._seen = self._seen._replace(missing=[n for n in self._seen.missing if n.pack != pack_id])
        return not is_uncounted

    def observe(self, now_s: float, elapsed_s: float, soc_pct: float | None) -> Observed:
        """`soc_pct` is what the inverter was last told."""
        fresh = {key: track.pack for key, track in self._tracks.items() if self._is_fresh(track, now_s)}
        before = [pack for pack in self._seen.listed if not pack.is_lost and pack.id in self._tracks]
        for pack in before:
            if pack.id not in fresh:
                self._lost[pack.id] = LostPack(self.busbar.place(self._tracks[pack.id].pack), before, now_s)
        self._lost = {
            key: lost
            for key, lost in self._lost.items()
            if key not in fresh and not is_superfluous(lost.pack, fresh.values())
        }
        shown_s = elapsed_s * all(self._tracks[key].is_recent(now_s) for key in fresh)
        counted, parts = self._counted_once(list(fresh.values()))
        others = (track for key, track in self._tracks.items() if key not in fresh and key not in self._lost)
        unmeasured = [t.pack for t in others if t.answers(now_s) and not t.pack.reading.whole_stack]
        newcomers = (pack.id for pack in unmeasured)
        unread = [key for key in (*self._lost, *self._expected, *newcomers) if key not in fresh]
        self.busbar.follow([*counted, *parts], unread, elapsed_s, shown_s)
        counted, parts = ([self.busbar.place(pack) for pack in each] for each in (counted, parts))
        online = _on_busbar(counted)
        for lost in self._lost.values() if online else ():
            lost.follow(online, soc_pct, now_s, shown_s)
        lost_packs = [lost.pack for lost in self._lost.values()]
        connected = [track for track in self._tracks.values() if self.busbar.place(track.pack).on_busbar]
        seen = Observed(
            at_s=now_s,
            heard_s=max((track.heard_s for track in connected), default=-inf),
            shown_s=shown_s,
            shown_by_any_s=elapsed_s * any(self._tracks[pack.id].is_recent(now_s) for pack in online),
            listed=(*counted, *parts, *lost_packs),
            answering=sum(pack.units for pack in counted),
            online=online,
            displaced=_on_busbar(parts),
            lost=_on_busbar(lost_packs),
            unmeasured=[self.busbar.place(pack) for pack in unmeasured],
            spans_a=self._spans_a(online),
            only_impossible=not online and any(track.rejection(now_s) for track in connected),
        )
        self._seen = seen._replace(missing=list(self._missing(seen)))
        return self._seen

    def _is_fresh(self, track: Track, now_s: float) -> bool:
        """A slow bus gives each pack longer, but not the silence of the whole bus."""
        source = track.pack.source
        silence_s = max(self._policy.stack.stale_after_s, HEALTHY_ROUNDS * source.turn_s)
        return now_s - self._bus_heard_s.get(source.bus, -inf) <= silence_s and track.is_fresh(now_s)

    def _counted_once(self, fresh: list[Pack]) -> tuple[list[Pack], list[Pack]]:
        """A master's totals stand in for its packs only while some of those cannot be seen."""
        online, displaced = [pack for pack in fresh if not pack.reading.whole_stack], []
        for total in fresh:
            if total.reading.whole_stack and not is_superfluous(total, fresh):
                parts, track = parts_of(total, online), self._tracks[total.id]
                known = parts + parts_of(total, (lost.pack for lost in self._lost.values()))
                if sizes_ah := [pack.capacity_ah for pack in known if pack.capacity_ah]:
                    track.size_like(min(sizes_ah))
                online = [pack for pack in online if pack not in parts] + [track.pack]
                displaced += parts
        return online, displaced

    def _spans_a(self, online: Sequence[Pack]) -> dict[str, tuple[float, float]]:
        newest_s = max((pack.read_s for pack in online), default=0.0)
        timely = [pack for pack in online if newest_s - pack.read_s <= 2 * pack.source.round_s + REFRESH_S]
        since_s = min((pack.read_s for pack in timely), default=0.0) - REFRESH_S
        return {pack.id: self._tracks[pack.id].span_a(since_s) for pack in timely}

    def _missing(self, seen: Observed) -> Iterator[Notice]:
        text = "it has stopped answering; check its switch and data cable"
        yield from (Notice("pack_lost", text, key) for key in self._lost)
        known = {pack.id: pack for pack in seen.listed}
        for key, track in self._tracks.items():
            if key not in known and track.rejection(seen.at_s) and not track.pack.reading.whole_stack:
                known[key] = track.pack
                yield Notice("pack_unusable", "it has given no reading that can be used", key)
            elif key not in self._lost and self._has_uncounted(key):
                text = "the master counts fewer packs than it did; check them, or send pack_removed"
                yield Notice("pack_lost", text, key)
        if any(pack.reading.whole_stack for pack in seen.online):
            return
        text = "it is configured but has not answered; check its address and cable"
        yield from (Notice("pack_silent", text, key) for key in self._expected if key not in known)
        polled = {pack.reading.address for pack in known.values() if not pack.source.overheard}
        for bus, address in self.hidden_masters.items():
            if address not in polled:
                text = f"the master (address {address}) polls {bus} but cannot be read there"
                yield Notice(
                    "master_unseen", f"the stack is incomplete: {text}, so its cells go unwatched. {_WIRING}"
                )

    def _has_uncounted(self, pack_id: str) -> bool:
        """Whether these are totals whose count has fallen by more than the packs that we have lost."""
        total = self._tracks[pack_id].pack if pack_id in self._tracks else None
        lost = (each.pack for each in self._lost.values())
        return bool(total and total.most_units > total.units + len(parts_of(total, lost)))

    def notices(self, now_s: float, *, ready: bool) -> Iterator[Notice]:
        """Before it is `ready`, packs are yet to be read, and none counts as missing."""
        yield from self._seen.missing if ready else ()
        for track in self._tracks.values():
            yield from pack_notices(track, self._policy, now_s)
        for pack in self._seen.isolated if ready else ():
            text = "it answers, but is not on the busbar; check its breaker and cables"
            yield Notice("off_busbar", text, pack.id)
        for pack in self.online if ready else ():
            if pack.reading.whole_stack:
                counted = "" if pack.reading.pack_count else ", and are sized for one pack: it gives no count"
                text = f"not every pack can be seen, so the limits rest on the master's totals{counted}"
                yield Notice("totals_only", f"{text}. {_WIRING}")

    def shown(self, pack: Pack) -> Reading:
        return shown_reading(self._tracks[pack.id])


def _on_busbar(packs: Iterable[Pack]) -> list[Pack]:
    return [pack for pack in packs if pack.on_busbar]
