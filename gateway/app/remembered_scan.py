"""The packs: scanned for once, then remembered, since after a blackout they may be too empty to answer."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from gateway.app.form import Form, offer
from gateway.bus.scan import NothingFoundError
from gateway.cli.scan import propose
from gateway.config.schema import ConfigError, Section
from gateway.logs import log
from gateway.port import PortError
from gateway.setup import choices
from gateway.setup.saving import Permissions, replaced


class Packs(Section):
    version: Literal[1] = 1
    scanned_for: tuple[str, int]  # the form's pack_adapter and scan_number
    profile: str
    cells: int
    bus: dict[str, Any]
    remarks: tuple[str, ...]


def find_packs(form: Form, memory: Path, progress: Callable[[str], None]) -> Packs:
    """Raises ConfigError."""
    known, wanted = _recalled(memory), (form.pack_adapter, form.scan_number)
    if known and known.scanned_for == wanted:
        return known
    try:
        found = propose(form.pack_adapter, progress)
    except NothingFoundError as error:
        raise ConfigError(f"Nothing usable was found on {form.pack_adapter}: {error}.") from None
    except PortError as error:
        raise ConfigError(f"Cannot use {form.pack_adapter}: {error}.", *offer()) from None
    remarks = found.remarks
    if known and (silent := choices.silent_addresses(found.bus, known.bus)):
        remarks += (f"The scan before also found {silent}. If those are still connected, scan again.",)
    packs = Packs(
        scanned_for=wanted, profile=found.profile, cells=found.cells, bus=found.bus, remarks=remarks
    )
    try:
        with replaced(memory, packs.model_dump_json().encode(), Permissions(0o644)):
            pass
    except OSError as error:
        log.warning(f"cannot write {memory} ({error.strerror}), so the next start will scan again")
    return packs


def _recalled(memory: Path) -> Packs | None:
    try:
        return Packs.model_validate_json(memory.read_bytes())
    except FileNotFoundError:
        return None
    except (OSError, ValueError):
        log.warning(f"{memory} is damaged or from a later release, so the packs are scanned for again")
        return None
