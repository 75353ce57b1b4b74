"""Reads the configuration file, and reports every fault in it at once."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import Field, ValidationError, field_validator

from gateway.adapters import same_device
from gateway.bus.settings import BusSettings
from gateway.config import toml_file
from gateway.config.schema import ConfigError, Section, one_of
from gateway.control.profile import Profile, extended
from gateway.control.settings import ChargingSettings, FailsafeSettings, Policy, StackSettings
from gateway.inverter.settings import InverterSettings
from gateway.outputs.blackbox.settings import BlackboxSettings
from gateway.outputs.modbus.settings import ModbusSettings
from gateway.outputs.mqtt.settings import MqttSettings
from gateway.outputs.web.settings import WebSettings
from gateway.packs import PROTOCOLS, driver_class
from gateway.packs.driver import Driver, Wiring
from gateway.port import BRIDGE

S = TypeVar("S", bound=Section)


class Settings(Section):
    state_dir: Path = Path("/var/lib/packgate")
    stack: StackSettings
    bus: Annotated[tuple[BusSettings, ...], Field(min_length=1, max_length=32)]
    charging: ChargingSettings = ChargingSettings()
    failsafe: FailsafeSettings = FailsafeSettings()
    inverter: InverterSettings | None = None
    mqtt: MqttSettings | None = None
    web: WebSettings | None = None
    modbus: ModbusSettings | None = None
    blackbox: BlackboxSettings = BlackboxSettings()

    @field_validator("state_dir", mode="before")
    @classmethod
    def _a_folder(cls, path: object) -> object:
        if not isinstance(path, str | Path) or not str(path).strip() or not str(path).isprintable():
            raise ValueError('write the path of a folder, such as "/var/lib/packgate"')
        return path


@dataclass(frozen=True)
class Config:
    settings: Settings
    policy: Policy

    @property
    def buses(self) -> dict[str, BusSettings]:
        """By label: the name, or else the place in the file. No two are alike."""
        return {_label(number, bus): bus for number, bus in enumerate(self.settings.bus, 1)}

    def driver(self, bus: BusSettings) -> Driver:
        return _driver(bus, self.policy.profile)


def _label(number: int, bus: BusSettings) -> str:
    return bus.name or f"bus{number}"


def _driver(bus: BusSettings, profile: Profile) -> Driver:
    protocol = bus.protocol or profile.protocol.lower()
    baud = bus.baud or (profile.baud if protocol == profile.protocol.lower() else None)
    driver = driver_class(protocol)(
        Wiring(baud, bus.mode, profile.cells, bus.current_scale, bus.current_sign)
    )
    if bus.gap_ms is not None:
        driver.gap_s = bus.gap_ms / 1000
    if bus.timeout_ms is not None:
        driver.timeout_s = bus.timeout_ms / 1000
    return driver


def load(path: Path) -> Config:
    """Raises ConfigError."""
    return configured(*toml_file.read(path), folder=path.parent)


def configured(document: dict[str, Any], syntax_faults: Sequence[str] = (), *, folder: Path) -> Config:
    """Raises ConfigError. Checks between settings run on whatever is sound, so none waits for another."""
    settings, faults = toml_file.validated(Settings, document, {"folder": folder})
    unparsed = {key for fault in syntax_faults for key in re.findall(r"^line \d+ \((\w+)\)", fault)}
    faults = [fault for fault in faults if not any(f".{key}: this is missing" in fault for key in unparsed)]
    tables = document.get("bus")
    buses = [_sound_part(BusSettings, table) for table in (tables[:32] if isinstance(tables, list) else ())]
    stack = _sound_part(StackSettings, document.get("stack"))
    inverter = _sound_part(InverterSettings, document.get("inverter"))
    profile = find_profile(stack.profile, folder, faults) if stack else None
    faults += _clashes(buses, inverter)
    if stack and profile:
        charging = _sound_part(ChargingSettings, document.get("charging")) or ChargingSettings()
        policy = Policy(profile, stack, charging, settings.failsafe if settings else FailsafeSettings())
        faults += [
            *policy.faults(),
            *_bus_faults(buses, profile),
            *(inverter.faults(policy) if inverter else ()),
        ]
        if settings and settings.web and settings.modbus and settings.web.address == settings.modbus.address:
            faults.append("modbus.listen: this is the web page's address too; choose another port")
        if settings and not faults and not syntax_faults:
            return Config(settings, policy)
    raise ConfigError(*syntax_faults, *faults)


def _sound_part(model: type[S], table: object) -> S | None:
    """The section without its faulty keys, if that leaves a section."""
    if not isinstance(table, dict):
        return None
    try:
        return model.model_validate(table)
    except ValidationError as error:
        faulty = {detail["loc"][0] for detail in error.errors() if detail["loc"]}
    return toml_file.validated(model, {key: value for key, value in table.items() if key not in faulty})[0]


def profile_file(name: str, folder: Path) -> Path | None:
    """None for the name of a built-in profile."""
    return folder / name if name.lower().endswith(".toml") or "/" in name else None


def find_profile(name: str, folder: Path, faults: list[str]) -> Profile | None:
    """A built-in profile, or a file of the user's, relative to the configuration."""
    document: dict[str, Any] = {"extends": name}
    found: list[str] = []
    profile = None
    try:
        if file := profile_file(name, folder):
            document, found = toml_file.read(file)
        profile, invalid = toml_file.validated(Profile, extended(document))
        found += invalid
        if profile:
            one_of(profile.protocol, PROTOCOLS)
    except (ConfigError, ValueError) as error:
        found += str(error).splitlines()
    faults += (f"stack.profile: {fault}" for fault in found)
    return None if found else profile


def _bus_faults(buses: Sequence[BusSettings | None], profile: Profile) -> Iterator[str]:
    for number, bus in enumerate(buses, 1):
        if bus:
            driver = _driver(bus, profile)
            lowest, highest = driver.min_address, driver.max_address
            if outside := [address for address in bus.addresses or () if not lowest <= address <= highest]:
                yield f"bus[{number}].addresses: {driver.name} has {lowest} to {highest}, not {outside[0]}"
            if bus.current_scale != 1 and not driver.name.startswith("pace"):
                yield f"bus[{number}].current_scale: only PACE packs differ in this; delete it"
            if bus.current_sign != "auto" and driver.name != "daly":
                yield f"bus[{number}].current_sign: only Daly boards differ in this; delete it"


def same_port(one: str, other: str) -> bool:
    return one == other or (not one.startswith(BRIDGE) and same_device(one, other))


def _clashes(buses: Sequence[BusSettings | None], inverter: InverterSettings | None) -> Iterator[str]:
    numbered = [(number, bus) for number, bus in enumerate(buses, 1) if bus]
    for (first, one), (second, other) in combinations(numbered, 2):
        if same_port(one.port, other.port):
            yield f"bus[{second}].port: bus[{first}] has the same port; give each bus its own"
        if _label(first, one) == _label(second, other):
            yield f"bus[{second}].name: bus[{first}] has the same name; give each bus its own"
        twice = set(one.addresses or ()) & set(other.addresses or ())
        if twice and not one.name and not other.name and (one.mode == "listen") == (other.mode == "listen"):
            yield (
                f"bus[{second}].addresses: duplicate address {min(twice)}, which bus[{first}] has too; "
                "give each bus a `name` if these are different packs"
            )
    if inverter:
        key, port = "port" if inverter.port else "channel", inverter.where
        for number, bus in numbered:
            if port.isprintable() and same_port(bus.port, port):
                yield f"inverter.{key}: bus[{number}] has the same port; the inverter needs one of its own"
