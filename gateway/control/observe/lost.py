"""A pack that has gone silent may still be connected, so what it forbade stays forbidden.

Its values are taken to move as those of the packs that still answer do.
"""

from collections.abc import Iterable, Sequence
from statistics import median

from gateway.control.observe.pack import CHARGE, DISCHARGE, Pack
from gateway.control.profile import Watch
from gateway.control.timing import LAPSES_AFTER_S, Held
from gateway.model import Direction, Reading

#: On the flat of the curve voltages hardly move, so this much SOC also shows that a cause has passed.
CAUSE_PASSED_AFTER_SOC_PCT = 5.0
NEARLY_EMPTY_PCT = 15.0
_VOLTAGES = (Watch.HIGHEST_CELL_MV, Watch.LOWEST_CELL_MV, Watch.PACK_V)
_GIVEN_BY = {
    Watch.HIGHEST_CELL_MV: ("cell_voltages_mv", "cell_max_mv"),
    Watch.LOWEST_CELL_MV: ("cell_voltages_mv", "cell_min_mv"),
    Watch.PACK_V: ("voltage_v",),
    Watch.SOC_PCT: ("soc_pct",),
    Watch.HOTTEST_CELL_C: ("cell_temperatures_c", "cell_max_temperature_c"),
    Watch.COLDEST_CELL_C: ("cell_temperatures_c", "cell_min_temperature_c"),
    Watch.AMBIENT_C: ("ambient_temperature_c",),
    Watch.MOSFET_C: ("mosfet_temperature_c",),
}


class LostPack:
    def __init__(self, pack: Pack, others: Iterable[Pack], lost_s: float) -> None:
        #: As it may be by now. Its `reading` stays the last one.
        self.pack = pack._replace(is_lost=True)
        self._settled = self.pack  # without what the witnesses have shown only just now
        self._easing = Held()
        self._lost_s = lost_s
        self._baselines = {other.id: dict(other.values) for other in others}
        self._shifts: dict[Watch, float | None] = {}  # from those, when the others were last read
        self._last = dict(pack.values)  # less what the others had moved by when each was read
        self._spoke_s = lost_s
        #: How far the others' SOC had moved when each quantity was last read, and (None) its BMS last spoke.
        self._heard_at_pct = dict[Watch | None, float].fromkeys((None, *Watch), 0.0)

    def hear(self, pack: Pack, reply: Reading, now_s: float) -> None:
        """What it still measures replaces those estimates. Any reply renews its BMS's last word."""
        given = {
            watch: pack.values[watch]
            for watch, fields in _GIVEN_BY.items()
            if any(getattr(reply, field) is not None for field in fields)
        }
        for watch, value in given.items():
            self._last[watch] = None if value is None else value - (self._shifts.get(watch) or 0.0)
        self._spoke_s = now_s
        self._heard_at_pct |= dict.fromkeys((None, *given), self._shifts.get(Watch.SOC_PCT) or 0.0)
        before = self.pack
        self._settled = pack._replace(table=pack.table.only(self._settled.table, given), is_lost=True)
        self.pack = self._settled._replace(
            table=pack.table.only(before.table, given),
            values={**before.values, **given},
            presence=before.presence,
        )

    def follow(self, witnesses: Sequence[Pack], soc_pct: float | None, now_s: float, shown_s: float) -> None:
        """Let go of whatever the witnesses show to have passed: for good, once that is sustained."""
        shifts = self._shifts = {watch: self._shift(watch, witnesses) for watch in Watch}
        estimates = {
            watch: None if (last := self._last[watch]) is None or shift is None else last + shift
            for watch, shift in shifts.items()
        }
        settled, moved_pct = self._settled, shifts[Watch.SOC_PCT] or 0.0
        passed = {heard: _passed(moved_pct - at_pct) for heard, at_pct in self._heard_at_pct.items()}
        table, outlived = settled.table.eased(estimates), settled.outlived | passed[None]
        for watch in _VOLTAGES:
            for direction in passed[watch]:
                table = table.without(watch, 1 if direction is CHARGE else -1)
        if now_s - self._spoke_s >= LAPSES_AFTER_S and soc_pct is not None:
            outlived |= _never_passes(soc_pct)
        has_fallen = CHARGE in outlived | passed[Watch.HIGHEST_CELL_MV]
        values = {
            **settled.values,
            Watch.SOC_PCT: min(100.0, max(0.0, estimates[Watch.SOC_PCT] or 0.0)),
            Watch.HIGHEST_CELL_MV: None if has_fallen else estimates[Watch.HIGHEST_CELL_MV],
        }
        before, presence = self.pack, max(0.0, 1 - (now_s - self._lost_s) / LAPSES_AFTER_S)
        self.pack = settled._replace(table=table, values=values, outlived=outlived, presence=presence)
        is_same = (before.table.engaged.keys(), before.outlived) == (table.engaged.keys(), outlived)
        if self._easing.follow(is_same, shown_s):
            self._settled = settled._replace(table=settled.table.only(table), outlived=outlived)

    def _shift(self, watch: Watch, witnesses: Sequence[Pack]) -> float | None:
        shifts = []
        for witness in witnesses:
            baseline = self._baselines.setdefault(witness.id, dict(witness.values))
            now = witness.values[watch]
            then = baseline[watch] = now if baseline[watch] is None else baseline[watch]
            if now is not None and then is not None:
                shifts.append(now - then)
        return median(shifts) if shifts else None


def _passed(moved_pct: float) -> set[Direction]:
    """What stopped the charge has passed once the others have emptied by enough, and the other way round."""
    if abs(moved_pct) < CAUSE_PASSED_AFTER_SOC_PCT:
        return set()
    return {CHARGE if moved_pct < 0 else DISCHARGE}


def _never_passes(others_pct: float) -> set[Direction]:
    """At either end the others cannot move that far, and its BMS's last request would hold for ever."""
    if others_pct <= NEARLY_EMPTY_PCT:
        return {CHARGE}
    return {DISCHARGE} if others_pct >= 100 - CAUSE_PASSED_AFTER_SOC_PCT else set()
