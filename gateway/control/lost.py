"""A pack that has gone silent may still be connected, so what it forbade stays forbidden.

Its values are taken to move as those of the packs that still answer do.
"""

from collections.abc import Iterable, Sequence
from statistics import median

from gateway.control.pack import Pack
from gateway.control.profile import Watch
from gateway.model import Direction

#: On the flat of the curve voltages hardly move, so this much SOC also shows that a cause has passed.
CAUSE_PASSED_AFTER_SOC_PCT = 5.0
FADES_FROM_SOC_S = 3600.0
NEAR_EMPTY_PCT, NEAR_FULL_PCT = 15.0, 95.0
_VOLTAGES = (Watch.HIGHEST_CELL_MV, Watch.LOWEST_CELL_MV, Watch.PACK_V)


class LostPack:
    def __init__(self, pack: Pack, others: Iterable[Pack], now_s: float) -> None:
        self.pack = pack
        self.soc_pct = pack.soc_pct or 0.0
        #: For as long as it may still be that high.
        self.highest_cell_mv = pack.values[Watch.HIGHEST_CELL_MV]
        self._lost_s = now_s
        self._baselines = {other.id: dict(other.values) for other in others}

    def follow(self, witnesses: Sequence[Pack], stack_soc_pct: float | None, now_s: float) -> None:
        """Let go of whatever the witnesses show to have passed."""
        pack, shifts = self.pack, {watch: self._shift(watch, witnesses) for watch in Watch}
        estimates = {
            watch: None if (last := pack.values[watch]) is None or shift is None else last + shift
            for watch, shift in shifts.items()
        }
        moved_pct = shifts[Watch.SOC_PCT] or 0.0
        self.soc_pct = min(100.0, max(0.0, (pack.soc_pct or 0.0) + moved_pct))
        if stack_soc_pct is not None:
            estimates[Watch.SOC_PCT] = stack_soc_pct
        pack.table.release(estimates)
        if abs(moved_pct) >= CAUSE_PASSED_AFTER_SOC_PCT:
            pack.outlived.add(Direction.CHARGE if moved_pct < 0 else Direction.DISCHARGE)
            pack.table.forget(_VOLTAGES, 1 if moved_pct < 0 else -1)  # rising rows pass as the stack empties
        # At either end the SOC cannot move that far, and its BMS's last request would hold for ever.
        if now_s - self._lost_s > FADES_FROM_SOC_S and not NEAR_EMPTY_PCT < self.soc_pct < NEAR_FULL_PCT:
            pack.outlived.add(Direction.CHARGE if self.soc_pct <= NEAR_EMPTY_PCT else Direction.DISCHARGE)
        self.highest_cell_mv = None
        if Direction.CHARGE not in pack.outlived and (last_mv := pack.values[Watch.HIGHEST_CELL_MV]):
            self.highest_cell_mv = min(last_mv, estimates[Watch.HIGHEST_CELL_MV] or last_mv)
        pack.refresh_limits()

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

    def soc_weight_ah(self, now_s: float) -> float:
        """It leaves the stack's SOC slowly, so that the SOC does not jump."""
        return self.pack.full_ah * max(0.0, 1 - (now_s - self._lost_s) / FADES_FROM_SOC_S)
