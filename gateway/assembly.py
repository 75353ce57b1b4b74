"""Which outputs a configuration asks for. Each is imported only if it is used: a Pi has little memory."""

from collections.abc import Callable, Iterator

from gateway.config import Config
from gateway.outputs.output import Output


def outputs(config: Config, command: Callable[[str, str], None]) -> Iterator[Output]:
    """`command` takes a remote control's name and payload, from any thread."""
    settings = config.settings
    if settings.mqtt:
        from gateway.outputs.mqtt.output import MqttOutput

        yield MqttOutput(settings.mqtt, config.policy.profile, command)
    if settings.web:
        from gateway.outputs.web.output import WebOutput

        yield WebOutput(settings.web, config.policy.profile)
    if settings.modbus:
        from gateway.outputs.modbus.output import ModbusOutput

        yield ModbusOutput(settings.modbus, config.policy.profile)
