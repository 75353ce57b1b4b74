"""A gauge that disagrees with those of its neighbours.

On the flat of the curve, parallel packs really can differ by many points. But a real difference
comes from a difference in current, changes along the curve and is gone at its ends; a gauge's error stays.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import exp
from statistics import median

from gateway.model import Notice
from gateway.outputs.early_warnings.sample import EMPTY_FROM_MV, FULL_FROM_MV, RESTING_C, Sample, charge_pct

WARN_FROM_PCT, CLEAR_WITHIN_PCT, SAME_GAP_WITHIN_PCT = 10.0, 5.0, 3.0
SAME_VOLTAGE_WITHIN_MV = 25
# A gap must hold while the stack moves this far, or for this long; less long where the voltage is proof.
HOLDS_OVER_PCT, HOLDS_FOR_S, HOLDS_AT_AN_END_S = 25.0, 6 * 3600.0, 300.0
LAG_FADES_IN_S = 24 * 3600.0  # or a current sensor's offset would come to excuse the drift that it causes
TEXT = (
    "its state of charge disagrees with that of the other packs, though their cells agree. "
    "A full charge resets its gauge; if this returns, check the capacity set in its BMS"
)


@dataclass
class _Gap:
    """One pack's distance from the others, since that last changed."""

    gap_pct: float
    from_pct: float
    held_s: float = 0.0
    held_at_an_end_s: float = 0.0


@dataclass
class _Gauge:
    gap: _Gap | None = None
    lag_pct: float = 0.0
    is_wrong: bool = False


@dataclass
class Gauges:
    packs: dict[str, _Gauge] = field(default_factory=dict)

    def observe(self, samples: Sequence[Sample], elapsed_s: float) -> None:
        if len(samples) < 2:
            return
        usual_c, kept = median(pack.rate_c for pack in samples), exp(-elapsed_s / LAG_FADES_IN_S)
        for pack in samples:
            gained_pct = 100 * (pack.rate_c - usual_c) * elapsed_s / 3600
            gauge = self.packs.setdefault(pack.id, _Gauge())
            gauge.lag_pct = gauge.lag_pct * kept + gained_pct
        middles_mv = [pack.middle_mv for pack in samples]
        usual_mv = median(middles_mv)
        alike = [
            pack
            for pack, middle_mv in zip(samples, middles_mv, strict=True)
            if abs(middle_mv - usual_mv) <= SAME_VOLTAGE_WITHIN_MV
        ]
        socs_pct = [pack.soc_pct for pack in alike]
        resting = all(abs(pack.rate_c) <= RESTING_C for pack in alike)
        at_an_end = resting and not EMPTY_FROM_MV < usual_mv < FULL_FROM_MV
        if len(alike) < (2 if at_an_end else 3):  # on the flat, nothing says which of two is wrong
            return
        true_pct = charge_pct(usual_mv)
        usual_pct = min(socs_pct, key=lambda pct: abs(pct - true_pct)) if at_an_end else median(socs_pct)
        for pack in alike:
            self._judge(pack, usual_pct, elapsed_s, at_an_end=at_an_end)

    def _judge(self, pack: Sample, usual_pct: float, elapsed_s: float, *, at_an_end: bool) -> None:
        gauge = self.packs[pack.id]
        gap, gap_pct = gauge.gap, pack.soc_pct - usual_pct
        if gap is None or abs(gap_pct - gap.gap_pct) > SAME_GAP_WITHIN_PCT:
            gap = gauge.gap = _Gap(gap_pct, usual_pct)
        else:
            gap.held_s += elapsed_s * pack.is_free
            gap.held_at_an_end_s = gap.held_at_an_end_s + elapsed_s if at_an_end else 0.0
        moved = abs(usual_pct - gap.from_pct) >= HOLDS_OVER_PCT
        if moved or gap.held_s >= HOLDS_FOR_S or gap.held_at_an_end_s >= HOLDS_AT_AN_END_S:
            real_pct = 0.0 if at_an_end else median((0.0, gauge.lag_pct, gap_pct))
            if abs(gap_pct - real_pct) >= WARN_FROM_PCT:
                gauge.is_wrong = True
            elif abs(gap_pct) <= CLEAR_WITHIN_PCT:
                gauge.is_wrong = False

    def notices(self) -> Iterator[Notice]:
        wrong = sorted(pack_id for pack_id, gauge in self.packs.items() if gauge.is_wrong)
        return (Notice("gauge_disagrees", TEXT, pack_id) for pack_id in wrong)
