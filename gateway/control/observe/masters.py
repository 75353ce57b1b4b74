"""A master's totals stand in for its packs while some of those cannot be seen. Nothing may count twice."""

from collections.abc import Iterable, Sequence

from gateway.control.observe.pack import Pack


def parts_of(total: Pack, packs: Iterable[Pack]) -> list[Pack]:
    """Those on the same bus as the totals, or on their master's other bus, if one of them is overheard."""
    return [
        pack
        for pack in packs
        if not pack.reading.whole_stack
        if pack.source.bus == total.source.bus
        or pack.source.overheard
        or (total.source.overheard and _bus_name(pack) == _bus_name(total))
    ]


def is_superfluous(pack: Pack, fresh: Iterable[Pack]) -> bool:
    """Whether these are totals, all of whose packs can be seen."""
    return bool(pack.reading.whole_stack) and len(parts_of(pack, fresh)) >= _count(pack)


def holding_charge(listed: Sequence[Pack]) -> list[Pack]:
    """The packs that make the stack's SOC: each on the busbar, and of totals what those leave over."""
    packs = (_remainder(pack, listed) if pack.reading.whole_stack else pack for pack in listed)
    counted = [pack for pack in packs if pack and pack.on_busbar and pack.presence]
    return counted or [pack for pack in listed if pack.on_busbar and not pack.is_lost]


def most_led(total: Pack) -> int:
    return max(_count(total), total.most_units)


def _remainder(total: Pack, listed: Sequence[Pack]) -> Pack | None:
    """A lost pack fades into it, so that the SOC moves at once neither when totals come nor when they go."""
    parts = [(pack, pack.presence if pack.on_busbar else 1.0) for pack in parts_of(total, listed)]
    rest_ah = total.full_ah / total.units * (_count(total) - sum(presence for _, presence in parts))
    if rest_ah <= 0:
        return None
    short_ah_pct = sum((total.gauge_pct - p.gauge_pct) * p.full_ah * presence for p, presence in parts)
    soc_pct = min(100.0, max(0.0, total.gauge_pct + short_ah_pct / rest_ah))
    return total.at_soc(soc_pct)._replace(full_ah=rest_ah)


def _count(total: Pack) -> int:
    """A master that gives no count is taken to lead one more."""
    return total.reading.pack_count or 2


def _bus_name(pack: Pack) -> str:
    return pack.id.rpartition("-")[0]
