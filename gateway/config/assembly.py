"""Which outputs a configuration asks for. Each is imported only if it is used: a Pi has little memory."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from gateway.config.loading import Config
from gateway.outputs.early_warnings.output import EarlyWarnings
from gateway.outputs.history.boots import boot_id
from gateway.outputs.history.output import HistoryOutput
from gateway.outputs.history.plots import Plots
from gateway.outputs.output import Output


def outputs(config: Config, command: Callable[[str, str], None]) -> Iterator[Output]:
    """`command` takes a remote control's name and payload, from any thread."""
    settings = config.settings
    warnings, plots = EarlyWarnings(), Plots(boot_id())
    yield HistoryOutput(settings.state_dir, plots, warnings)
    yield warnings
    if settings.blackbox.enabled:
        yield _black_box(config)
    if settings.mqtt:
        from gateway.outputs.mqtt.output import MqttOutput

        yield MqttOutput(settings.mqtt, config.policy.profile, command)
    if settings.web:
        from gateway.outputs.web.output import WebOutput
        from gateway.outputs.web.recordings import Recordings

        recordings = Recordings(settings.state_dir) if settings.blackbox.enabled else None
        yield WebOutput(settings.web, config.policy.profile, plots, recordings)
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
