"""Which outputs a configuration asks for. Each is imported only if it is used: a Pi has little memory."""

from collections.abc import Callable, Iterator

from gateway.config import Config
from gateway.outputs.output import Output


def outputs(config: Config, command: Callable[[str, str], None]) -> Iterator[Output]:
    """`command` takes a remote control's name and payload, from any thread."""
    settings = config.settings
    if settings.blackbox.enabled:
        yield black_box(config)
    if settings.mqtt:
        from gateway.outputs.mqtt.output import MqttOutput

        yield MqttOutput(settings.mqtt, config.policy.profile, command)
    if settings.web:
        from gateway.outputs.web.output import WebOutput

        yield WebOutput(settings.web, config.policy.profile)
    if settings.modbus:
        from gateway.outputs.modbus.output import ModbusOutput

        yield ModbusOutput(settings.modbus, config.policy.profile)


def black_box(config: Config) -> Output:
    from gateway.outputs.blackbox.output import BlackboxOutput
    from gateway.outputs.blackbox.recording import bus_document, setup_document

    settings = config.settings
    buses = (
        bus_document(bus.name or f"bus{number}", bus.name, bus.addresses, config.driver(bus))
        for number, bus in enumerate(settings.bus, 1)
    )
    return BlackboxOutput(settings.blackbox, settings.state_dir, setup_document(config.policy, buses))
