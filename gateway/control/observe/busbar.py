"""A pack behind an open breaker goes on answering, as if connected. Its voltage gives it away."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import median

from gateway.control.observe.pack import CHARGE, DISCHARGE, FLOWING_A, Pack
from gateway.control.timing import LAPSES_AFTER_S, Held
from gateway.model import Direction

SENSORS_DIFFER_V = 0.5  # between connected packs it would drive more current than any BMS overlooks
SAME_WITHIN_V = 0.1  # at rest, by the nearer of two kinds of sensor
CABLES_DROP_V = 0.5  # at full current
DIODE_DROPS_V = 1.0  # across the switch for the other direction, while that is off


class Busbar:
    def __init__(self, off: Iterable[str]) -> None:
        self._apart: defaultdict[str, Held] = defaultdict(Held)
        self._off_for_s = dict.fromkeys(off, LAPSES_AFTER_S)  # by pack, unless there is new evidence
        self._has_others = False

    @property
    def off(self) -> tuple[str, ...]:
        return tuple(sorted(self._off_for_s))

    def follow(self, packs: Sequence[Pack], unread: Sequence[str], elapsed_s: float, shown_s: float) -> None:
        off = self._off_for_s
        self._has_others = any(key not in off for key in (*(pack.id for pack in packs), *unread))
        trusted = [pack for pack in packs if pack.fits_profile and pack.id not in off]
        # Where current flows, there the busbar is. At rest it takes a majority that agrees.
        flowing = [pack for pack in trusted if abs(pack.current_a) >= FLOWING_A and not pack.throttled]
        closed = [pack for pack in trusted if not pack.switched_off]
        witnesses = flowing or _majority(closed, of=len(closed if off else trusted))
        # Only the busbar's own voltage speaks against it, or a switch that would hide that. But if all the
        # others are switched off both ways, no witness will ever come.
        is_alone = bool(trusted) and all(len(pack.switched_off) == 2 for pack in trusted)
        still_apart = {p.id for p in packs if witnesses and not is_alone and not _may_be_on(p, witnesses)}
        doubted = off.keys() - {*still_apart, *unread} if is_alone or witnesses else set()
        aged = {key: left_s - elapsed_s * (key in doubted) for key, left_s in off.items()}
        off = self._off_for_s = {key: left_s for key, left_s in aged.items() if left_s > 0}
        for pack in (pack for pack in packs if not pack.reading.whole_stack):  # those stand for many
            is_idle = abs(pack.current_a) < FLOWING_A
            is_apart = is_idle and pack.fits_profile and bool(witnesses) and _is_apart(pack, witnesses)
            stays_idle = is_idle and pack.id in off and not pack.switched_off
            if self._apart[pack.id].follow(is_apart, shown_s) or (stays_idle and flowing):
                off[pack.id] = LAPSES_AFTER_S

    def hear(self, pack: Pack) -> None:
        """One reading of a current is enough for it to count again."""
        if abs(pack.current_a) >= FLOWING_A:
            self.forget(pack.id)

    def forget(self, pack_id: str) -> None:
        self._off_for_s.pop(pack_id, None)

    def place(self, pack: Pack) -> Pack:
        """A pack that is all that is left counts, whatever was shown of it."""
        if pack.id not in self._off_for_s or not self._has_others:
            return pack
        return pack._replace(on_busbar=False, blocked=frozenset(Direction))


def _majority(packs: Sequence[Pack], of: int) -> list[Pack]:
    middle_v = median(pack.voltage_v for pack in packs) if packs else 0.0
    agreeing = [pack for pack in packs if abs(pack.voltage_v - middle_v) <= SENSORS_DIFFER_V]
    return agreeing if 2 * len(agreeing) > of else []


def _is_apart(idle: Pack, witnesses: Sequence[Pack]) -> bool:
    """An idle pack has the busbar's voltage, which is above charging packs' and below discharging ones'."""
    above_v, current_a = _above_v(idle, witnesses), sum(pack.current_a for pack in witnesses)
    if idle.is_open(DISCHARGE if above_v > 0 else CHARGE):
        return False
    has_diode = any(pack.switched_off for pack in (idle, *witnesses))
    drops_v = CABLES_DROP_V * (above_v * current_a >= 0) + DIODE_DROPS_V * has_diode
    return abs(above_v) > SENSORS_DIFFER_V + drops_v


def _may_be_on(pack: Pack, witnesses: Sequence[Pack]) -> bool:
    return bool(pack.switched_off) or abs(_above_v(pack, witnesses)) <= SAME_WITHIN_V


def _above_v(idle: Pack, witnesses: Sequence[Pack]) -> float:
    """As far as both its voltage and its cells show it, so that one bad sensor cannot."""
    by_pack_v = idle.voltage_v - median(pack.voltage_v for pack in witnesses)
    by_cells_v = (idle.typical_mv - median(pack.typical_mv for pack in witnesses)) * idle.cell_count / 1000
    return median((0.0, by_pack_v, by_cells_v))
