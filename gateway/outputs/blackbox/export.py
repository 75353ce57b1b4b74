"""Reads an export. It comes from somebody else's computer, so nothing in it is taken on trust."""

import gzip
import json
import zlib
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from gateway.config.schema import one_of
from gateway.control.memory import StoredControls
from gateway.control.profile import Profile
from gateway.control.settings import ChargingSettings, FailsafeSettings, StackSettings
from gateway.outputs.blackbox.recording import EXPORT_FORMAT, EXPORT_VERSION, MAX_JSON_BYTES
from gateway.packs import PROTOCOLS, driver_class
from gateway.packs.driver import CurrentSign, Driver, Mode, Wiring

_MAKE_ONE = "`packgate events --export` makes one"
GZIP_MAGIC = b"\x1f\x8b"
Seconds = Annotated[float, Field(ge=-1e10, le=1e10)]
Hex = Annotated[str, Field(pattern=r"^([0-9a-fA-F]{2})*$")]
P = TypeVar("P", bound=BaseModel)


class ExportError(Exception):
    """Says what is wrong with the file, and what to do."""


class Part(BaseModel):
    """Unknown keys are skipped: a later release may add some without changing the version."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Bus(Part):
    label: str
    name: str | None
    protocol: str
    addresses: tuple[int, ...] | None
    baud: int | None
    mode: Mode
    cells: int | None
    current_scale: Annotated[float, Field(gt=0, le=10)]
    current_sign: CurrentSign = "auto"

    @field_validator("protocol")
    @classmethod
    def _known_protocol(cls, name: str) -> str:
        return one_of(name, PROTOCOLS)

    def pack_id(self, address: int) -> str:
        return f"{self.name}-{address}" if self.name else str(address)

    def driver(self) -> Driver:
        return driver_class(self.protocol)(
            Wiring(self.baud, self.mode, self.cells, self.current_scale, self.current_sign)
        )


class Setup(Part):
    packgate: str
    profile: Profile
    stack: StackSettings
    charging: ChargingSettings
    failsafe: FailsafeSettings
    buses: tuple[Bus, ...]


class StoredEvent(Part):
    time: Annotated[float, Field(ge=0, le=1e11)]
    kind: str
    text: str
    pack: str | None


class StoredExchange(Part):
    at_s: Seconds
    bus: str
    overheard: bool
    round_s: Seconds
    turn_s: Seconds
    request: str
    response: str
    readings: list[dict[str, Any]]


class StoredRejection(Part):
    at_s: Seconds
    bus: str
    request_hex: Hex
    received_hex: Hex
    why: str


class StoredLimits(Part):
    charge_current_limit_a: float
    discharge_current_limit_a: float
    charge_voltage_limit_v: float
    discharge_voltage_limit_v: float
    charge_limit_reason: str
    discharge_limit_reason: str
    force_charge: bool


class StoredMoment(Part):
    at_s: Seconds
    charge_phase: str
    limits: StoredLimits | None
    controls: StoredControls


class Export(Part):
    event: StoredEvent
    setup: Setup
    earlier: tuple[StoredExchange, ...]
    exchanges: tuple[StoredExchange, ...]
    moments: Annotated[tuple[StoredMoment, ...], Field(min_length=1)]
    rejected: tuple[StoredRejection, ...] = ()

    @model_validator(mode="after")
    def _knows_its_buses(self) -> Self:
        labels = {bus.label for bus in self.setup.buses}
        if any(exchange.bus not in labels for exchange in (*self.earlier, *self.exchanges)):
            raise ValueError("a frame comes from a bus that `setup` does not list")
        return self


def read(path: Path) -> dict[str, Any]:
    """Plain or gzipped, whatever its name. Raises ExportError or OSError."""
    try:
        with path.open("rb") as file:
            zipped = file.peek(2).startswith(GZIP_MAGIC)
            document = json.loads((gzip.GzipFile(fileobj=file) if zipped else file).read(MAX_JSON_BYTES))
    except (gzip.BadGzipFile, zlib.error, EOFError, ValueError, RecursionError):
        raise ExportError(f"{path} is cut short, damaged or not an export; {_MAKE_ONE}") from None
    return document if isinstance(document, dict) else {}


def validated(path: Path, document: dict[str, Any], model: type[P], form: str, newest_version: int) -> P:
    if document.get("format") != form:
        raise ExportError(f"{path} is not a packgate export or report; {_MAKE_ONE}")
    if document.get("version") not in range(1, newest_version + 1):
        raise ExportError(f"{path} has a format version that this release does not know; upgrade packgate")
    try:
        return model.model_validate(document)
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"])) or "export"
        raise ExportError(
            f"{path} is damaged, or needs a later release ({where}: {fault['msg']}); "
            "export it again, or upgrade packgate"
        ) from None


def load(path: Path) -> Export:
    """Raises ExportError or OSError."""
    return validated(path, read(path), Export, EXPORT_FORMAT, EXPORT_VERSION)
