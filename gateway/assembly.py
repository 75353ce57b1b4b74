"""Which outputs a configuration asks for. Each is imported only if it is used: a Pi has little memory."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from gateway.config import Config
from gateway.outputs.documents import Document
from gateway.outputs.output import Output
from gateway.outputs.warnings.output import EarlyWarnings

EARLIER_EVENTS = 400


def outputs(config: Config, command: Callable[[str, str], None]) -> Iterator[Output]:
    """`command` takes a remote control's name and payload, from any thread."""
    settings = config.settings
    yield EarlyWarnings()
    if settings.blackbox.enabled:
        yield _black_box(config)
    if settings.mqtt:
        from gateway.outputs.mqtt.output import MqttOutput

        yield MqttOutput(settings.mqtt, config.policy.profile, command)
    if settings.web:
        from gateway.outputs.web.output import WebOutput

        yield WebOutput(settings.web, config.policy.profile, lambda: _earlier_events(config))
    if settings.modbus:
        from gateway.outputs.modbus.output import ModbusOutput

        yield ModbusOutput(settings.modbus, config.policy.profile)
    if health_file := os.environ.get("PACKGATE_HEALTH_FILE"):
        from gateway.outputs.heartbeat import HeartbeatOutput

        yield HeartbeatOutput(Path(health_file))


def _black_box(config: Config) -> Output:
    from gateway.outputs.blackbox.output import BlackboxOutput
    from gateway.outputs.blackbox.recording import bus_document, setup_document

    settings = config.settings
    buses = (
        bus_document(label, bus.name, bus.addresses, config.driver(bus))
        for label, bus in config.buses.items()
    )
    return BlackboxOutput(settings.blackbox, settings.state_dir, setup_document(config.policy, buses))


def _earlier_events(config: Config) -> list[Document]:
    if not config.settings.blackbox.enabled:
        return []
    from gateway.outputs.blackbox.archive import Archive, ArchiveError

    try:
        stored = Archive(config.settings.state_dir).events(EARLIER_EVENTS)
    except ArchiveError:
        return []  # there is no file yet, or the black box raises a notice about it
    return [{key: event[key] for key in ("time", "kind", "level", "text", "pack")} for event in stored]
