"""A pack that has gone silent may still be connected, so what it forbade stays forbidden.

Its values are taken to move as those of the packs that still answer do.
"""

from collections.abc import Iterable, Sequence
from statistics import median

from gateway.control.observe.pack import CHARGE, DISCHARGE, Pack
from gateway.control.profile import Watch
from gateway.control.timing import Held

#: On the flat of the curve voltages hardly move, so this much SOC also shows that a cause has passed.
CAUSE_PASSED_AFTER_SOC_PCT = 5.0
FADES_IN_S = 3600.0
NEARLY_EMPTY_PCT = 15.0
_VOLTAGES = (Watch.HIGHEST_CELL_MV, Watch.LOWEST_CELL_MV, Watch.PACK_V)


class LostPack:
    def __init__(self, pack: Pack, others: Iterable[Pack], lost_s: float) -> None:
        #: As it may be by now. Its `reading` stays the last one.
        self.pack = pack
        self._settled = pack  # without what the witnesses have shown only just now
        self._easing = Held()
        self.lost_s = lost_s
        self._last = pack.values
        self._baselines = {other.id: dict(other.values) for other in others}

    def follow(self, witnesses: Sequence[Pack], now_s: float, elapsed_s: float) -> None:
        """Let go of whatever the witnesses show to have passed: for good, once that is sustained."""
        shifts = {watch: self._shift(watch, witnesses) for watch in Watch}
        estimates = {
            watch: None if (last := self._last[watch]) is None or shift is None else last + shift
            for watch, shift in shifts.items()
        }
        settled, moved_pct = self._settled, shifts[Watch.SOC_PCT]
        table, outlived = settled.table.eased(estimates), settled.outlived
        soc_pct = min(100.0, max(0.0, estimates[Watch.SOC_PCT] or 0.0))
        if moved_pct and abs(moved_pct) >= CAUSE_PASSED_AFTER_SOC_PCT:
            outlived |= {CHARGE if moved_pct < 0 else DISCHARGE}
            table = table.without(_VOLTAGES, 1 if moved_pct < 0 else -1)  # rising rows pass as it empties
        presence = max(0.0, 1 - (now_s - self.lost_s) / FADES_IN_S)
        # At either end the SOC cannot move that far, and its BMS's last request would hold for ever.
        if not presence and not NEARLY_EMPTY_PCT < soc_pct < 100 - CAUSE_PASSED_AFTER_SOC_PCT:
            outlived |= {CHARGE if soc_pct <= NEARLY_EMPTY_PCT else DISCHARGE}
        highest_mv = None if CHARGE in outlived else estimates[Watch.HIGHEST_CELL_MV]
        values = {**self._last, Watch.SOC_PCT: soc_pct, Watch.HIGHEST_CELL_MV: highest_mv}
        before = self.pack
        self.pack = settled._replace(table=table, values=values, outlived=outlived, presence=presence)
        is_same = (before.table.engaged.keys(), before.outlived) == (table.engaged.keys(), outlived)
        if self._easing.follow(is_same, elapsed_s):
            self._settled = settled._replace(table=settled.table.only(table), outlived=outlived)

    def _shift(self, watch: Watch, witnesses: Sequence[Pack]) -> float | None:
        shifts = []
        for witness in witnesses:
            baseline, now = (
                self._baselines.setdefault(witness.id, dict(witness.values)),
                witness.values[watch],
            )
            then = baseline[watch] = now if baseline[watch] is None else baseline[watch]
            if now is not None and then is not None:
                shifts.append(now - then)
        return median(shifts) if shifts else None
