"""Tries the link to the inverter and listens to it, without sending a frame."""

from collections.abc import Iterator

from gateway.inverter.over_can import diagnosis as over_can
from gateway.inverter.over_rs485 import diagnosis as over_rs485
from gateway.inverter.settings import InverterSettings

LISTEN_S = 3.0


def diagnose(settings: InverterSettings, listen_s: float = LISTEN_S) -> Iterator[tuple[bool, str]]:
    """Whether each thing is in order, and in words what was found and the fix."""
    return (over_rs485.diagnose if settings.port else over_can.diagnose)(settings, listen_s)
