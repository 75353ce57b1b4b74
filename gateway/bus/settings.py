"""One [[bus]] of the configuration."""

import re
from typing import Annotated, get_args

from pydantic import Field, field_validator

from gateway.config.schema import Section, one_of
from gateway.packs import PROTOCOLS
from gateway.packs.driver import CurrentSign, Mode
from gateway.port import RtsLevel, check_port


class BusSettings(Section):
    port: str
    name: str | None = None
    protocol: str | None = None  # this and `baud` come from the profile when left out
    baud: Annotated[int, Field(ge=1200, le=1_000_000)] | None = None
    addresses: Annotated[tuple[Annotated[int, Field(ge=0)], ...], Field(min_length=1)] | None = None
    mode: Mode = "auto"
    gap_ms: Annotated[float, Field(ge=0, le=5000)] | None = None
    timeout_ms: Annotated[float, Field(ge=50, le=5000)] | None = None
    current_scale: Annotated[float, Field(gt=0, le=10)] = 1.0
    current_sign: CurrentSign = "auto"
    rs485_rts: RtsLevel | None = None

    _port = field_validator("port")(check_port)

    @field_validator("name")
    @classmethod
    def _fit_for_a_topic(cls, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,32}", name):
            raise ValueError("use 1 to 32 letters, digits, '-' and '_': the name becomes part of MQTT topics")
        return name

    @field_validator("protocol", mode="before")
    @classmethod
    def _known_protocol(cls, name: object) -> str:
        return one_of(name, PROTOCOLS)

    @field_validator("mode", mode="before")
    @classmethod
    def _known_mode(cls, name: object) -> str:
        return one_of(name, get_args(Mode))

    @field_validator("current_sign", mode="before")
    @classmethod
    def _known_sign(cls, name: object) -> str:
        return one_of(name, get_args(CurrentSign))

    @field_validator("addresses")
    @classmethod
    def _each_once(cls, addresses: tuple[int, ...]) -> tuple[int, ...]:
        twice = sorted({address for address in addresses if addresses.count(address) > 1})
        if twice:
            raise ValueError(f"duplicate address {', '.join(map(str, twice))}: list each pack once")
        return addresses

    def pack_id(self, address: int) -> str:
        return f"{self.name}-{address}" if self.name else str(address)
