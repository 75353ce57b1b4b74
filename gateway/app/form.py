"""The app's form, as the Supervisor hands it over."""

import json
from pathlib import Path
from typing import Self

from pydantic import field_validator, model_validator

from gateway import adapters
from gateway.config import toml_file
from gateway.config.loading import same_port
from gateway.config.schema import ConfigError, Section
from gateway.port import check_port
from gateway.setup import choices
from gateway.setup.draft import is_on_can


class Form(Section):
    pack_adapter: str
    inverter: str | None = None
    inverter_adapter: str = ""
    profile: str | None = None
    scan_number: int = 1

    @field_validator("pack_adapter")
    @classmethod
    def _chosen(cls, port: str) -> str:
        if not port.strip():
            raise ValueError("copy the name of the packs' adapter from the list below")
        return check_port(port)

    @field_validator("inverter")
    @classmethod
    def _known_make(cls, name: str | None) -> str | None:
        return name and choices.make_named(name)

    @field_validator("inverter_adapter")
    @classmethod
    def _trimmed(cls, name: str) -> str:
        return name.strip()

    @model_validator(mode="after")
    def _inverter_has_an_adapter(self) -> Self:
        if self.inverter and not is_on_can(self.inverter) and not self.inverter_adapter:
            raise ValueError(f"inverter_adapter: {self.inverter} asks over RS485; name a second adapter")
        if self.inverter and same_port(self.pack_adapter, self.inverter_adapter):
            raise ValueError("inverter_adapter: the packs are on that one, and the inverter needs its own")
        return self

    def inverter_section(self) -> dict[str, str] | None:
        make, where = self.inverter, self.inverter_adapter
        if not make:
            return None
        if not is_on_can(make):
            return {"dialect": make, "port": where}
        interface = "slcan" if "/" in where else "socketcan"
        return {"dialect": make, "interface": interface, "channel": where or "can0"}


def read_form(path: Path) -> Form:
    """Raises ConfigError."""
    try:
        form, faults = toml_file.validated(Form, json.loads(path.read_bytes()))
    except (OSError, ValueError) as error:
        raise ConfigError(
            f"Cannot read {path} ({error}). Save the form again, and restart the app."
        ) from None
    if form is None:
        raise ConfigError(
            "Mend this on the app's Configuration tab, then restart the app:", *faults, *offer()
        )
    return form


def offer() -> list[str]:
    """The adapters, for the owner to copy a name from."""
    found = [f"  {port.path}  ({port.description})" for port in adapters.serial_ports()]
    found += (f"  {can.name}  (CAN, {can.description})" for can in adapters.can_interfaces())
    return ["These adapters are plugged in:", *found] if found else ["No adapter is plugged in."]
