"""The file that `packgate report` writes, as docs/black-box.md describes it. Change it only by adding."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from gateway.bus.tap import Chunk, TappedPort, Transcript, transcribe
from gateway.outputs.blackbox.export import Bus, Export, Hex, Part, Seconds, read, validated
from gateway.outputs.blackbox.recording import EXPORT_FORMAT, EXPORT_VERSION
from gateway.outputs.documents import Document
from gateway.packs import PROTOCOLS, driver_class
from gateway.packs.driver import Wiring

REPORT_FORMAT, REPORT_VERSION = "packgate-report", 1
MAX_TRAFFIC_BYTES = 2_000_000  # of all lines together; half a minute at 115200 baud is 346 kB at most


def line_document(label: str, bus: Document | None, port: TappedPort) -> Document:
    """`bus` is as `recording.bus_document` gives it, where the protocol is known."""
    traffic = [
        {"at_s": round(at_s, 4), "baud": baud, "direction": direction, "hex": data.hex()}
        for at_s, baud, direction, data in port.chunks
    ]
    return {"label": label, "bus": bus, "cut_short": port.overflowed, "traffic": traffic}


class StoredChunk(Part):
    at_s: Seconds
    baud: int
    direction: Literal["sent", "received"]
    hex: Hex


class StoredLine(Part):
    label: str
    bus: Bus | None
    cut_short: bool
    traffic: tuple[StoredChunk, ...]

    @property
    def chunks(self) -> list[Chunk]:
        return [Chunk(each.at_s, each.baud, each.direction, bytes.fromhex(each.hex)) for each in self.traffic]

    def transcript(self) -> Transcript:
        """By today's decoders: the configured one, unless another makes more of it."""
        return max(self._transcripts(), key=lambda each: (each.symptom is None, len(each.packs)))

    def _transcripts(self) -> Iterator[Transcript]:
        chunks, bus = self.chunks, self.bus
        if bus:
            yield transcribe(chunks, bus.driver())
        yield from (transcribe(chunks, driver_class(name)(Wiring())) for name in PROTOCOLS)


class StoredFinding(Part):
    ok: bool
    text: str


class Report(Part):
    time: Annotated[float, Field(ge=0, le=1e11)]
    versions: dict[str, str]
    configuration: dict[str, Any] | None
    findings: tuple[StoredFinding, ...]
    lines: tuple[StoredLine, ...]


def load_either(path: Path) -> Report | Export:
    """Raises ExportError or OSError."""
    document = read(path)
    if document.get("format") == REPORT_FORMAT:
        return validated(path, document, Report, REPORT_FORMAT, REPORT_VERSION)
    return validated(path, document, Export, EXPORT_FORMAT, EXPORT_VERSION)
