"""The [inverter] settings."""

import re
from collections.abc import Iterator
from typing import Annotated, Self, get_args

from pydantic import Field, field_validator, model_validator

from gateway.config.schema import Section, one_of
from gateway.control.settings import Policy
from gateway.inverter.content import dialects
from gateway.inverter.content.makes import MAKES, Escalation, Make
from gateway.port import RtsLevel, check_port

BITRATE = 500_000
_CAN_KEYS = {"interface", "channel", "options"}
_RS485_KEYS = {"port", "baud", "rs485_rts", "address", "echo_address", "positive_discharge_limit"}
_ONE_MAKE_KEYS = {"dc_feed_in": "victron", "voltage_in_tenths": "sol-ark"}


class InverterSettings(Section):
    dialect: str = "pylontech"
    voltage_offset_v: Annotated[float, Field(ge=-1, le=1)] = 0.0
    escalation: Escalation | None = None  # this and `soften_protections` come from the make when left out
    escalate_after_s: Annotated[float, Field(ge=1, le=86_400)] = 300.0
    soften_protections: bool | None = None
    dc_feed_in: bool = False
    voltage_in_tenths: bool = False

    interface: str = "socketcan"
    channel: Annotated[str, Field(min_length=1)] = "can0"
    options: dict[str, bool | int | float | str] = Field(default_factory=dict)

    port: str | None = None
    baud: Annotated[int, Field(ge=1200, le=1_000_000)] = 9600
    rs485_rts: RtsLevel | None = None
    address: Annotated[int, Field(ge=0, le=254)] = 2
    echo_address: bool = False
    positive_discharge_limit: bool = False

    @field_validator("dialect", mode="before")
    @classmethod
    def _known_dialect(cls, name: object) -> str:
        by_letters = {known.replace("-", ""): known for known in MAKES}
        return by_letters.get(re.sub(r"[-_ ]", "", str(name).lower())) or one_of(name, MAKES)

    @field_validator("escalation", mode="before")
    @classmethod
    def _known_escalation(cls, name: object) -> str:
        return one_of(name, get_args(Escalation))

    @field_validator("interface", mode="before")
    @classmethod
    def _known_interface(cls, name: object) -> str:
        if name in ("socketcan", "slcan"):  # no need to load python-can for these
            return str(name)
        if str(name).strip().lower() == "udp_multicast":
            raise ValueError("udp_multicast reaches no inverter; use a CAN adapter, as socketcan or slcan")
        from can.interfaces import VALID_INTERFACES

        return one_of(name, VALID_INTERFACES - {"udp_multicast"})

    @field_validator("options")
    @classmethod
    def _only_the_adapters(cls, options: dict[str, object]) -> dict[str, object]:
        ours = {"interface", "bustype", "channel", "ignore_config", "receive_own_messages", "local_loopback"}
        if taken := sorted(ours & options.keys()):
            raise ValueError(f"{', '.join(taken)} cannot be set here; remove it")
        if not re.fullmatch(r"[1-9][0-9]{3,6}(\.0)?", str(options.get("bitrate", BITRATE))):
            raise ValueError("write bitrate in bit/s, such as 250000")
        return options

    @field_validator("port")
    @classmethod
    def _device_or_bridge(cls, port: str | None) -> str | None:
        return port if port is None else check_port(port)

    @model_validator(mode="after")
    def _keys_fit_the_dialect(self) -> Self:
        given, on_can = self.model_fields_set, MAKES[self.dialect].frames is not None
        if on_can and (stray := sorted(given & _RS485_KEYS)):
            raise ValueError(
                f"{self.dialect} is a CAN dialect, which takes `interface` and `channel`; remove "
                f'{", ".join(stray)}, or set dialect = "pylontech-rs485"'
            )
        if not on_can and (given & _CAN_KEYS or self.port is None):
            raise ValueError(
                f"{self.dialect} is answered over RS485: give the `port` of a second adapter, such as "
                '"/dev/ttyUSB1", and no `interface`, `channel` or `options`'
            )
        for key, owner in _ONE_MAKE_KEYS.items():
            if getattr(self, key) and self.dialect != owner:
                raise ValueError(f'{key} applies only to dialect = "{owner}"; remove it')
        return self

    @property
    def where(self) -> str:
        return self.port or self.channel

    @property
    def bitrate(self) -> int:
        """On CAN. A SocketCAN interface cannot be given it from here: it must have been brought up so."""
        return int(float(self.options.get("bitrate", BITRATE)))

    @property
    def make(self) -> Make:
        """The make's ways, with the user's settings laid over them."""
        make, soften = MAKES[self.dialect], self.soften_protections
        return make._replace(
            frames=dialects.SOL_ARK_IN_TENTHS if self.voltage_in_tenths else make.frames,
            escalation=self.escalation or make.escalation,
            lost_voltage="level" if self.dc_feed_in else make.lost_voltage,
            soften_protections=make.soften_protections if soften is None else soften,
        )

    def faults(self, policy: Policy) -> Iterator[str]:
        """What does not fit the profile or the stack's settings."""
        profile, volts = policy.profile, policy.profile.voltage
        lowest_v = min(0.0, round(volts.activation_v - policy.float_v.value, 2))
        highest_v = max(0.0, round(volts.max_charge_v - policy.charge_v.value, 2))
        if not lowest_v <= self.voltage_offset_v <= highest_v:
            yield (
                f"inverter.voltage_offset_v: {self.voltage_offset_v:g} takes the charge voltage outside what "
                f"{profile.title} allows; use {max(lowest_v, -1):g} to {min(highest_v, 1):g} V"
            )
        if self.make.frames is dialects.SMA:
            sma_low_v, sma_high_v = dialects.SMA_CHARGE_V
            if volts.activation_v < sma_low_v or policy.charge_v.value > sma_high_v:
                yield (
                    f"inverter.dialect: sma takes charge voltages of {sma_low_v} to {sma_high_v} V only, "
                    f"which does not fit {profile.title}"
                )
