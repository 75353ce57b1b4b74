"""A pack that keeps carrying too little or too much current.

Over a slow cycle a pack on a poor cable lags and catches up, and moves nearly as much charge as the
others. It shows in the swing: how far each pack's current has moved in the last minutes, which divides
by resistance alone. Only sizes are summed, so it does not matter that packs are read one after another.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import exp, sqrt
from statistics import median_high
from typing import Annotated, NamedTuple

from gateway.model import Notice
from gateway.outputs.early_warnings.sample import NEVER_S, NOT_STORED, Sample

SWING_OVER_S = 120.0
SMALLEST_C = 0.02  # below this, some BMSs report no current at all
FLAT_MV = (3120, 3430)  # on a knee, a pack takes what its charge dictates
SETTLES_IN_S = 600.0
SHARE_PER_KELVIN = 1.025  # a warmer pack may carry this much more
SHORTEST_SPELL_S = 900.0
SPELLS, SPELLS_TO_WARN = 5, 4


class Measure(NamedTuple):
    """A pack is judged each time its neighbours have gathered `spell_c_s`."""

    spell_c_s: float
    warn_below: float  # of the usual share; and above its inverse
    clear_above: float


SWING = Measure(spell_c_s=6.0, warn_below=0.82, clear_above=0.88)
FLOW = Measure(spell_c_s=0.3 * 3600, warn_below=0.7, clear_above=0.8)  # for a load that never steps
_TEXTS = {
    "current_too_low": "it keeps carrying less current than the other packs. Check its power cables, "
    "terminals and breaker for a loose or warm joint; if they are sound, its cells have aged",
    "current_too_high": "it keeps carrying more current than the other packs, and will age sooner. "
    "Check the joints between it and the others, and give every pack cables of the same length",
}


@dataclass
class _Tally:
    """One pack's share by one measure, against the least and the most that would be fair."""

    own: float = 0.0
    least: float = 0.0
    most: float = 0.0
    judged_s: float = NEVER_S
    shares: list[float] = field(default_factory=list)
    code: str | None = None

    def add(self, measure: Measure, own: float, least: float, most: float, now_s: float) -> None:
        self.own, self.least, self.most = self.own + own, self.least + least, self.most + most
        if self.least >= measure.spell_c_s and now_s - self.judged_s >= SHORTEST_SPELL_S:
            self.shares.append(self.own / max(self.least, min(self.own, self.most)))
            del self.shares[:-SPELLS]
            self.own = self.least = self.most = 0.0
            self.judged_s = now_s
            self._judge(measure)

    def _judge(self, measure: Measure) -> None:
        _, warn_below, clear_above = measure
        if sum(share < warn_below for share in self.shares) >= SPELLS_TO_WARN:
            self.code = "current_too_low"
        elif sum(share > 1 / warn_below for share in self.shares) >= SPELLS_TO_WARN:
            self.code = "current_too_high"
        elif sum(clear_above < share < 1 / clear_above for share in self.shares) >= SPELLS_TO_WARN:
            self.code = None


@dataclass
class _Pack:
    recent_c: float
    free_for_s: Annotated[float, NOT_STORED] = 0.0
    swing: _Tally = field(default_factory=_Tally)
    flow: _Tally = field(default_factory=_Tally)


@dataclass
class Currents:
    packs: dict[str, _Pack] = field(default_factory=dict)

    def observe(self, samples: Sequence[Sample], now_s: float, elapsed_s: float) -> None:
        kept = exp(-elapsed_s / SWING_OVER_S)
        compared: list[tuple[Sample, _Pack]] = []
        for sample in samples:
            pack = self.packs.get(sample.id) or self.packs.setdefault(sample.id, _Pack(sample.rate_c))
            pack.recent_c = sample.rate_c + (pack.recent_c - sample.rate_c) * kept
            pack.free_for_s = pack.free_for_s + elapsed_s if sample.is_free else 0.0
            is_flat = FLAT_MV[0] <= sample.lowest_mv and sample.highest_mv <= FLAT_MV[1]
            if is_flat and pack.free_for_s >= SETTLES_IN_S:
                compared.append((sample, pack))
        if len(compared) > max(1, len(samples) / 2):
            packs = [sample for sample, _ in compared]
            swings = [(pack.swing, abs(sample.rate_c - pack.recent_c)) for sample, pack in compared]
            flows = [(pack.flow, abs(sample.rate_c)) for sample, pack in compared]
            _compare(SWING, packs, swings, now_s, elapsed_s)
            _compare(FLOW, packs, flows, now_s, elapsed_s)

    def notices(self) -> Iterator[Notice]:
        for pack_id, pack in self.packs.items():
            if code := pack.swing.code or pack.flow.code:
                yield Notice(code, _TEXTS[code], pack_id)


def _compare(
    measure: Measure,
    packs: Sequence[Sample],
    sizes: Sequence[tuple[_Tally, float]],
    now_s: float,
    elapsed_s: float,
) -> None:
    """Of two packs, the one that carries more is taken for the sound one."""
    usual_c = median_high(size_c for _, size_c in sizes)
    if usual_c < SMALLEST_C:
        return
    # Switches and cables do not grow with the cells, so a share may go by as little as the root of capacity.
    usual_by_root = median_high(
        size_c * sqrt(p.capacity_ah) for p, (_, size_c) in zip(packs, sizes, strict=True)
    )
    usual = next(pack for pack, (_, size_c) in zip(packs, sizes, strict=True) if size_c == usual_c)
    for pack, (tally, size_c) in zip(packs, sizes, strict=True):
        least_c, most_c = sorted((usual_c, usual_by_root / sqrt(pack.capacity_ah)))
        excuse = 1.0
        if pack.temperature_c is not None and usual.temperature_c is not None:
            excuse = SHARE_PER_KELVIN ** (pack.temperature_c - usual.temperature_c)
        least_c, most_c = least_c * min(1.0, excuse), most_c * max(1.0, excuse)
        tally.add(measure, size_c * elapsed_s, least_c * elapsed_s, most_c * elapsed_s, now_s)
