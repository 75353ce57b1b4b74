"""What has changed between two snapshots, in words."""

from collections.abc import Iterator
from operator import attrgetter

from gateway.model import Event, Limit, Notice, PackState, Snapshot

#: Rules under which no current is an ordinary part of charging.
ROUTINE_RULES = ("float", "cell hold", "taper", "waking")
_standing = attrgetter(
    "online", "reading.warnings", "reading.protections", "reading.charge_enabled", "reading.discharge_enabled"
)


def changes(before: Snapshot, after: Snapshot) -> Iterator[Event]:
    yield from _notices(before.notices, after.notices)
    earlier = {pack.id: pack for pack in before.packs}
    for pack in after.packs:
        if pack.id not in earlier or _standing(earlier[pack.id]) != _standing(pack):
            yield from _pack(earlier.get(pack.id), pack)
    if before.fresh and not after.fresh:
        yield Event("data_stale", "error", "no pack is being read")
    if after.limits:
        old = before.limits
        yield from _limit("charge", old.charge_a if old else None, after.limits.charge_a)
        yield from _limit("discharge", old.discharge_a if old else None, after.limits.discharge_a)
        if after.limits.force_charge != bool(old and old.force_charge):
            yield Event(
                "force_charge", "info", f"force charge {'on' if after.limits.force_charge else 'off'}"
            )
    if before.limits and after.phase != before.phase:
        yield Event("phase", "info", f"charge phase is now {after.phase}")
    if after.inverter and before.inverter and after.inverter.heard != before.inverter.heard:
        yield Event(
            "inverter", "info", f"the inverter is {'' if after.inverter.heard else 'no longer '}heard"
        )


def _identity(notice: Notice) -> tuple[str, str | None]:
    """A notice about a port, rather than a pack, begins with the port's name."""
    return notice.code, notice.pack or notice.text.partition(" ")[0]


def _notices(before: tuple[Notice, ...], after: tuple[Notice, ...]) -> Iterator[Event]:
    if before == after:
        return
    old, new = set(map(_identity, before)), set(map(_identity, after))
    yield from (Event(n.code, "warning", n.text, n.pack) for n in after if _identity(n) not in old)
    for notice in before:
        if _identity(notice) not in new and notice.code != "pack_lost":  # "online" says it better
            yield Event("cleared", "info", f"cleared: {notice.code.replace('_', ' ')}", notice.pack)


def _pack(before: PackState | None, after: PackState) -> Iterator[Event]:
    if after.online and not (before and before.online):
        yield Event("pack_online", "info", "online", after.id)
    old, new = before and before.reading, after.reading
    for level, name in (("warning", "warnings"), ("protection", "protections")):
        was, now = getattr(old, name, None) or frozenset(), getattr(new, name)
        if now is not None and now != was:
            for alarm in sorted(now - was):
                yield Event(
                    "alarm", "warning" if level == "warning" else "error", f"{level}: {alarm}", after.id
                )
            yield from (
                Event("cleared", "info", f"cleared: {level} {a}", after.id) for a in sorted(was - now)
            )
    for direction in ("charge", "discharge"):
        was_on, is_on = getattr(old, f"{direction}_enabled", None), getattr(new, f"{direction}_enabled")
        if (was_on is False) != (is_on is False):
            yield Event(
                "switch", "info", f"its BMS switched {direction} {'on' if is_on else 'off'}", after.id
            )


def _limit(direction: str, before: Limit | None, after: Limit) -> Iterator[Event]:
    """A limit that only moves under the same rule is no news."""
    is_routine = after.reason.rule in ROUTINE_RULES or (before is not None and before.reason.rule == "waking")
    if after.value == 0 and (before is None or before.value > 0) and not is_routine:
        yield Event("cut_to_zero", "warning", f"{direction} stopped by {after.reason}", after.reason.pack)
    elif before is None or before.reason.rule != after.reason.rule:
        yield Event("limit", "info", f"{direction} limit now set by {after.reason}", after.reason.pack)
