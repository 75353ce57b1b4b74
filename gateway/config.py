"""Reads the configuration file, and reports every fault in it at once."""

import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import Field, ValidationError

from gateway.bus.settings import BusSettings
from gateway.control.profile import Profile, extended
from gateway.control.settings import ChargingSettings, FailsafeSettings, Policy, StackSettings
from gateway.inverter.settings import InverterSettings
from gateway.outputs.blackbox.settings import BlackboxSettings
from gateway.outputs.modbus.settings import ModbusSettings
from gateway.outputs.mqtt.settings import MqttSettings
from gateway.outputs.web.settings import WebSettings
from gateway.packs import PROTOCOLS, driver_class
from gateway.packs.driver import Driver, Wiring
from gateway.section import ConfigError, Section

S = TypeVar("S", bound=Section)


class Settings(Section):
    state_dir: Path = Path("/var/lib/packgate")
    stack: StackSettings
    bus: Annotated[tuple[BusSettings, ...], Field(min_length=1)]
    charging: ChargingSettings = ChargingSettings()
    failsafe: FailsafeSettings = FailsafeSettings()
    inverter: InverterSettings | None = None
    mqtt: MqttSettings | None = None
    web: WebSettings | None = None
    modbus: ModbusSettings | None = None
    blackbox: BlackboxSettings = BlackboxSettings()


@dataclass(frozen=True)
class Config:
    settings: Settings
    policy: Policy

    def driver(self, bus: BusSettings) -> Driver:
        profile = self.policy.profile
        protocol = bus.protocol or profile.protocol
        kind = driver_class(protocol)
        baud = bus.baud or (profile.baud if protocol == profile.protocol else None) or kind.baud_rates[0]
        return kind(Wiring(baud, bus.mode, profile.cells, bus.current_scale))


def load(path: Path) -> Config:
    settings = _validated(Settings, _read(path))
    profile = _profile(settings.stack.profile, path.parent)
    config = Config(settings, Policy(profile, settings.stack, settings.charging, settings.failsafe))
    if faults := [
        *config.policy.faults(),
        *_bus_faults(config),
        *(settings.inverter.faults(config.policy) if settings.inverter else ()),
    ]:
        raise ConfigError(*faults)
    return config


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise ConfigError(f"cannot read {path}: {error}") from None


def _validated(model: type[S], document: dict[str, Any]) -> S:
    try:
        return model.model_validate(document)
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors())
        raise ConfigError(*faults) from None


def _profile(name: str, folder: Path) -> Profile:
    is_path = name.lower().endswith(".toml") or "/" in name
    try:
        return _validated(Profile, extended(_read(folder / name) if is_path else {"extends": name}))
    except ValueError as error:
        raise ConfigError(f"stack.profile: {error}") from None


def _bus_faults(config: Config) -> Iterator[str]:
    for number, bus in enumerate(config.settings.bus, 1):
        if not bus.protocol and config.policy.profile.protocol not in PROTOCOLS:
            yield f"bus {number}.protocol: the profile's is unknown; choose one of {', '.join(PROTOCOLS)}"
            continue
        driver = config.driver(bus)
        if any(address > driver.max_address for address in bus.addresses or ()):
            yield f"bus {number}.addresses: {driver.name} has addresses up to {driver.max_address}"
