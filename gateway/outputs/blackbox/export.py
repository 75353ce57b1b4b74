"""Reads an export. It comes from somebody else's computer, so nothing in it is taken on trust."""

import gzip
import json
import zlib
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from gateway.control.memory import StoredControls
from gateway.control.profile import Profile
from gateway.control.settings import ChargingSettings, FailsafeSettings, StackSettings
from gateway.outputs.blackbox.recording import EXPORT_FORMAT, EXPORT_VERSION, MAX_JSON_BYTES
from gateway.packs import PROTOCOLS
from gateway.packs.driver import Mode
from gateway.section import one_of

GZIP_MAGIC = b"\x1f\x8b"
Seconds = Annotated[float, Field(ge=-1e10, le=1e10)]


class ExportError(Exception):
    """Says what is wrong with the file, and what to do."""


class _Part(BaseModel):
    """Unknown keys are skipped: a later release may add some without changing the version."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Bus(_Part):
    label: str
    name: str | None
    protocol: str
    addresses: tuple[int, ...] | None
    baud: int | None
    mode: Mode
    cells: int | None
    current_scale: Annotated[float, Field(gt=0, le=10)]

    @field_validator("protocol")
    @classmethod
    def _known_protocol(cls, name: str) -> str:
        return one_of(name, PROTOCOLS)

    def pack_id(self, address: int) -> str:
        return f"{self.name}-{address}" if self.name else str(address)


class Setup(_Part):
    packgate: str
    profile: Profile
    stack: StackSettings
    charging: ChargingSettings
    failsafe: FailsafeSettings
    buses: tuple[Bus, ...]


class StoredEvent(_Part):
    time: Annotated[float, Field(ge=0, le=1e11)]
    kind: str
    text: str
    pack: str | None


class StoredExchange(_Part):
    at_s: Seconds
    bus: str
    overheard: bool
    round_s: Seconds
    turn_s: Seconds
    request: str
    response: str
    readings: list[dict[str, Any]]


class StoredLimits(_Part):
    charge_current_limit_a: float
    discharge_current_limit_a: float
    charge_voltage_limit_v: float
    discharge_voltage_limit_v: float
    charge_limit_reason: str
    discharge_limit_reason: str
    force_charge: bool


class StoredMoment(_Part):
    at_s: Seconds
    charge_phase: str
    limits: StoredLimits | None
    controls: StoredControls


class Export(_Part):
    event: StoredEvent
    setup: Setup
    earlier: tuple[StoredExchange, ...]
    exchanges: tuple[StoredExchange, ...]
    moments: Annotated[tuple[StoredMoment, ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _knows_its_buses(self) -> Self:
        labels = {bus.label for bus in self.setup.buses}
        if any(exchange.bus not in labels for exchange in (*self.earlier, *self.exchanges)):
            raise ValueError("a frame comes from a bus that `setup` does not list")
        return self


def load(path: Path) -> Export:
    """Plain or gzipped, whatever its name. Raises ExportError or OSError."""
    make_one = "`packgate events --export` makes one"
    try:
        with path.open("rb") as file:
            zipped = file.peek(2).startswith(GZIP_MAGIC)
            document = json.loads((gzip.GzipFile(fileobj=file) if zipped else file).read(MAX_JSON_BYTES))
    except (gzip.BadGzipFile, zlib.error, EOFError, ValueError, RecursionError):
        raise ExportError(f"{path} is cut short, damaged or not an export; {make_one}") from None
    if not isinstance(document, dict) or document.get("format") != EXPORT_FORMAT:
        raise ExportError(f"{path} is not a packgate export; {make_one}")
    if document.get("version") not in range(1, EXPORT_VERSION + 1):
        raise ExportError(f"{path} has a format version that this release does not know; upgrade packgate")
    try:
        return Export.model_validate(document)
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"])) or "export"
        raise ExportError(
            f"{path} is damaged, or needs a later release ({where}: {fault['msg']}); "
            "export it again, or upgrade packgate"
        ) from None
