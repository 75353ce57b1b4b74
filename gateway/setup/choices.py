"""What an answer may be, and what a scan means for a file that has packs already.

Each `..._named` returns its answer in the file's spelling, or raises a ValueError that says what to write.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from gateway import adapters
from gateway.config import toml_file
from gateway.config.loading import find_profile, profile_file, same_port
from gateway.config.schema import Section
from gateway.control.profile import built_in, built_in_names
from gateway.control.settings import StackSettings
from gateway.inverter.settings import InverterSettings
from gateway.outputs.mqtt.settings import MqttSettings
from gateway.port import BRIDGE

S = TypeVar("S", bound=Section)
NONE = "none"


class Broker(NamedTuple):
    host: str
    port: int | None = None

    def __str__(self) -> str:
        if self.port is None:
            return self.host
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def is_none(text: str) -> bool:
    return text.strip().lower() == NONE


def make_named(text: str) -> str | None:
    if is_none(text):
        return None
    for link in ({}, {"port": "any"}):  # a make on RS485 is valid only with a port
        if settings := toml_file.validated(InverterSettings, {"dialect": text, **link})[0]:
            return settings.dialect
    return _valid(InverterSettings, dialect=text).dialect


def interface_named(text: str) -> str:
    return _valid(InverterSettings, interface=text).interface


def broker_named(text: str) -> Broker | None:
    if is_none(text):
        return None
    parts = re.fullmatch(r"\[(.*)\](?::(.*))?|([^:]*):([^:]*)|(.*)", text.strip(), re.DOTALL)
    assert parts
    host, port = parts[1] or parts[3] or parts[5] or "", parts[2] or parts[4]
    if "/" in text or "@" in text or not host or not (port or "0").isdecimal():
        raise ValueError("write a name or an address, and perhaps a port, such as 192.168.1.10:1883")
    settings = _valid(MqttSettings, host=host, username="any", **({"port": port} if port else {}))
    return Broker(settings.host, settings.port if port else None)


def username_named(text: str) -> str | None:
    if not text.isprintable():
        raise ValueError("write the name in plain letters")
    return None if is_none(text) else _valid(MqttSettings, username=text.strip()).username


def password_named(text: str) -> str:
    if re.search(r"[\r\n]", text):
        raise ValueError("a password must be one line")
    return text


def profile_named(name: str, folder: Path, cells: int | None) -> str:
    faults: list[str] = []
    profile = find_profile(name, folder, faults)
    if profile is None:
        raise ValueError(faults[0].removeprefix("stack.profile: "))
    if cells and profile.cells != cells:
        raise ValueError(f"{name} is for {profile.cells} cells, and these packs have {cells}")
    return name if profile_file(name, folder) else name.strip().lower()


def capacity_named(text: str) -> float | None:
    return None if is_none(text) else _valid(StackSettings, profile="any", capacity_ah=text).capacity_ah


def profiles_for(cells: int, protocol: str) -> dict[str, str]:
    """The titles of the built-in profiles that such packs may have, by name."""
    profiles = {name: built_in(name) for name in built_in_names()}
    return {
        name: profile.title
        for name, profile in profiles.items()
        if profile.cells == cells and (name.startswith("generic") or protocol.startswith(profile.protocol))
    }


def still_fits(name: str, folder: Path, cells: int, protocol: str, old_bus: Mapping[str, Any]) -> bool:
    """The owner's choice of profile stands, unless these are other packs."""
    try:
        name = profile_named(name, folder, cells)
    except ValueError:
        return False
    is_own = profile_file(name, folder) is not None
    return is_own or name in profiles_for(cells, protocol) or _protocol(old_bus) == protocol


def bus_values(found: Mapping[str, Any], old_bus: Mapping[str, Any]) -> dict[str, Any]:
    """What a scan has found, but for what the file knows better."""
    values, old_port = dict(found), str(old_bus.get("port", ""))
    if same_port(old_port, values["port"]):
        values["port"] = adapters.stable_name(old_port)
    if values["port"].startswith(BRIDGE) and "baud" in old_bus and _is_same_protocol(found, old_bus):
        del values["baud"]  # it is set in the bridge, where a scan cannot see it
    return values


def silent_addresses(found: Mapping[str, Any], old_bus: Mapping[str, Any]) -> list[int]:
    """Packs that the file lists and the scan has missed. They may be asleep, and still connected."""
    listed = old_bus.get("addresses")
    if not isinstance(listed, list) or "addresses" not in found or not _is_same_protocol(found, old_bus):
        return []
    numbers = {int(each) for each in listed if str(each).strip().isdecimal()}
    return sorted(numbers - set(found["addresses"]))


def _protocol(bus: Mapping[str, Any]) -> str:
    return str(bus.get("protocol", "")).strip().lower()


def _is_same_protocol(found: Mapping[str, Any], old_bus: Mapping[str, Any]) -> bool:
    return _protocol(old_bus) in ("", found["protocol"])


def _valid(model: type[S], **table: object) -> S:
    settings, faults = toml_file.validated(model, table)
    if settings is None:
        raise ValueError(re.sub(r"^\w+: ", "", faults[0]))
    return settings
