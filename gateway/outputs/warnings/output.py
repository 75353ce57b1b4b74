"""Samples the snapshots for the early warnings. The only time it knows is theirs."""

from collections import defaultdict
from collections.abc import Sequence
from math import inf

from gateway.model import Event, Snapshot
from gateway.outputs.output import Output
from gateway.outputs.warnings.cells import Cells
from gateway.outputs.warnings.currents import Currents
from gateway.outputs.warnings.gauges import Gauges
from gateway.outputs.warnings.sample import Sample

CURRENTS_EVERY_S = 5.0
CELLS_EVERY_S = 15.0  # longer than it takes to read every cell anew
LONGEST_STEP_S = 120.0  # time in which nothing was read is no evidence


class EarlyWarnings(Output):
    def __init__(self) -> None:
        self.currents = Currents()
        self._gauges = Gauges()
        self._cells: defaultdict[str, Cells] = defaultdict(Cells)
        self._currents_s = self._cells_s = -inf

    def publish(self, snapshot: Snapshot, events: Sequence[Event]) -> None:
        now_s = snapshot.at_s
        if not snapshot.fresh or now_s - self._currents_s < CURRENTS_EVERY_S:
            return
        samples = list(filter(None, map(Sample.of, snapshot.packs)))
        self.currents.observe(samples, now_s, min(now_s - self._currents_s, LONGEST_STEP_S))
        self._currents_s = now_s
        if now_s - self._cells_s < CELLS_EVERY_S:
            return
        self._gauges.observe(samples, min(now_s - self._cells_s, LONGEST_STEP_S))
        for sample in samples:
            self._cells[sample.id].observe(sample, now_s)
        self._cells_s = now_s
        self.notices = (
            *self.currents.notices(),
            *(notice for pack_id, cells in self._cells.items() for notice in cells.notices(pack_id, now_s)),
            *self._gauges.notices(),
        )
