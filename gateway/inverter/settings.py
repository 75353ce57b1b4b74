"""The [inverter] settings."""

from collections.abc import Iterator

from pydantic import field_validator

from gateway.control.settings import Policy
from gateway.section import Section, one_of


class InverterSettings(Section):
    dialect: str = "pylontech"
    interface: str = "socketcan"
    channel: str = "can0"

    @field_validator("dialect", mode="before")
    @classmethod
    def _known_dialect(cls, name: object) -> str:
        return one_of(name, ("pylontech",))

    @field_validator("interface", mode="before")
    @classmethod
    def _known_interface(cls, name: object) -> str:
        from can.interfaces import VALID_INTERFACES

        return one_of(name, VALID_INTERFACES)

    def faults(self, policy: Policy) -> Iterator[str]:
        """What does not fit the profile or the stack's settings."""
        return iter(())
