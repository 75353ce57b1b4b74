"""All that the early warnings have seen. The fields, down to the leaves, are a stored format: only add."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from gateway.model import Notice, PackState
from gateway.outputs.early_warnings.cells import Cells
from gateway.outputs.early_warnings.currents import Currents
from gateway.outputs.early_warnings.gauges import Gauges

FORGET_A_PACK_AFTER_S = 7 * 86400.0


@dataclass
class _Known:
    serial: str | None
    seen_s: float


@dataclass
class Evidence:
    #: Its times are on a clock of its own, which stands still while nothing is read.
    now_s: float = 0.0
    packs: dict[str, _Known] = field(default_factory=dict)
    currents: Currents = field(default_factory=Currents)
    gauges: Gauges = field(default_factory=Gauges)
    cells: dict[str, Cells] = field(default_factory=dict)

    def follow(self, packs: Sequence[PackState]) -> None:
        """Forgets a pack that is long gone, or whose address another has taken."""
        for pack in packs:
            before = self.packs[pack.id].serial if pack.id in self.packs else None
            serial = pack.reading.serial or before
            if before and serial != before:
                self._forget(pack.id)
            self.packs[pack.id] = _Known(serial, self.now_s)
        for pack_id, known in list(self.packs.items()):
            if self.now_s - known.seen_s > FORGET_A_PACK_AFTER_S:
                self._forget(pack_id)

    def notices(self) -> Iterator[Notice]:
        yield from self.currents.notices()
        for pack_id, cells in self.cells.items():
            yield from cells.notices(pack_id, self.now_s)
        yield from self.gauges.notices()

    def _forget(self, pack_id: str) -> None:
        for by_pack in (self.packs, self.currents.packs, self.gauges.packs, self.cells):
            by_pack.pop(pack_id, None)
