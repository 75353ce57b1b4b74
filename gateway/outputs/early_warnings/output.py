"""Samples the snapshots for the early warnings. The only time it knows is theirs."""

from collections.abc import Sequence
from math import inf

from pydantic import TypeAdapter

from gateway.model import Event, Snapshot
from gateway.outputs.documents import Document
from gateway.outputs.early_warnings.cells import Cells
from gateway.outputs.early_warnings.evidence import Evidence
from gateway.outputs.early_warnings.sample import Sample
from gateway.outputs.output import Output

CURRENTS_EVERY_S = 5.0
CELLS_EVERY_S = 15.0  # longer than it takes to read every cell anew
LONGEST_STEP_S = 120.0  # time in which nothing was read is no evidence
_STORED = TypeAdapter(Evidence)


class EarlyWarnings(Output):
    def __init__(self) -> None:
        self.evidence = Evidence()
        self._currents_s = self._cells_s = -inf

    def remember(self) -> Document:
        document: Document = _STORED.dump_python(self.evidence, mode="json", exclude_defaults=True)
        return document

    def recall(self, document: Document) -> None:
        """Raises ValueError, and changes nothing, unless it is what `remember` gives."""
        self.evidence = _STORED.validate_python(document)
        self._currents_s = self._cells_s = -inf

    def publish(self, snapshot: Snapshot, events: Sequence[Event]) -> None:
        at_s, evidence = snapshot.at_s, self.evidence
        if not snapshot.fresh or at_s - self._currents_s < CURRENTS_EVERY_S:
            return
        evidence.now_s += _since_s(self._currents_s, at_s)
        evidence.follow(snapshot.packs)
        samples = list(filter(None, map(Sample.of, snapshot.packs)))
        evidence.currents.observe(samples, evidence.now_s, _since_s(self._currents_s, at_s))
        self._currents_s = at_s
        if at_s - self._cells_s < CELLS_EVERY_S:
            return
        evidence.gauges.observe(samples, _since_s(self._cells_s, at_s))
        for sample in samples:
            evidence.cells.setdefault(sample.id, Cells()).observe(sample, evidence.now_s)
        self._cells_s = at_s
        present = {pack.id for pack in snapshot.packs}
        self.notices = tuple(notice for notice in evidence.notices() if notice.pack in present)


def _since_s(last_s: float, at_s: float) -> float:
    return 0.0 if last_s == -inf else min(at_s - last_s, LONGEST_STEP_S)
