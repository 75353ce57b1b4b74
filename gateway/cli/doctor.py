import asyncio
import errno
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import click

from gateway import logs
from gateway.bus.clock import monotonic
from gateway.bus.reader import BusReader
from gateway.bus.settings import BusSettings
from gateway.cli._common import config_option, load_config
from gateway.cli._text import printable
from gateway.config.loading import Config
from gateway.control.controller import Controller
from gateway.model import Exchange
from gateway.outputs.listen_address import ListenSettings
from gateway.port import Port, PortInUseError

Finding = tuple[bool, str]  # all is well?, and in what words
BUS_TIME_S, AFTER_FIRST_ROUND_S = 25.0, 3.0


@click.command()
@config_option
def doctor(config_path: Path) -> None:
    """Try every port, the inverter link and the broker.

    Stop the gateway first, and run this as the user that it runs as. Nothing is sent to the inverter.
    """
    logs.configure("plain", "critical")
    if faults := show(findings(load_config(config_path), config_path)):
        raise click.ClickException(f"{faults} thing{'s' * (faults > 1)} to mend")


def show(found: Iterable[Finding]) -> int:
    """Prints each as it comes. Returns how many are faults."""
    faults = 0
    for is_well, text in found:
        faults += not is_well
        mark = click.style("ok  ", "green") if is_well else click.style("MEND", "red")
        click.echo(f"{mark}  {printable(text)}")
    return faults


def findings(config: Config, path: Path, of_buses: Iterable[Finding] | None = None) -> Iterator[Finding]:
    """`of_buses` stands in for trying the buses, where that has been done."""
    settings = config.settings
    yield True, f"{path} is valid"
    if settings.mqtt and settings.mqtt.password and path.stat().st_mode & 0o004:
        yield False, f"{path} holds a password and anybody may read it; run `chmod o-r {path}`"
    yield _state_dir(settings.state_dir)
    yield from _buses(config) if of_buses is None else of_buses
    if settings.inverter:
        from gateway.inverter.diagnosis import diagnose as diagnose_inverter

        yield from diagnose_inverter(settings.inverter)
    if settings.mqtt:
        from gateway.outputs.mqtt.diagnosis import diagnose as diagnose_broker

        yield from diagnose_broker(settings.mqtt)
    yield from (
        _server(name, each) for name, each in (("web", settings.web), ("modbus", settings.modbus)) if each
    )


def _state_dir(folder: Path) -> Finding:
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    try:
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as file:
            file.write(bytes(4096))
    except OSError as error:
        fix = "make it this user's, free some space, or set another state_dir"
        return False, f"cannot write in {folder} ({error.strerror}); {fix}"
    return True, f"{folder} can be written"


def _buses(config: Config) -> Iterator[Finding]:
    for bus in config.settings.bus:
        try:
            yield from asyncio.run(try_bus(config, bus))
        except PortInUseError as error:
            yield False, f"{error} (the service: `sudo systemctl stop packgate`)"


async def try_bus(
    config: Config, bus: BusSettings, port: Port | None = None, at_least_s: float = 0.0
) -> list[Finding]:
    """Reads the bus for one round, just as the gateway would. Raises PortInUseError."""
    controller = Controller(config.policy, map(bus.pack_id, bus.addresses or ()))

    def take(exchange: Exchange) -> bool:
        for pack_id, reading in exchange.readings:
            controller.take(pack_id, reading, exchange.source, exchange.at_s)
        return False

    reader = BusReader(bus, bus.port, config.driver(bus), take, port=port)
    reading, give_up_s = asyncio.create_task(reader.run()), monotonic() + BUS_TIME_S
    await asyncio.wait([reading], timeout=at_least_s)
    while not (reading.done() or reader.notices) and monotonic() < give_up_s:
        if reader.had_valid_round:
            give_up_s = min(give_up_s, monotonic() + AFTER_FIRST_ROUND_S)
        await asyncio.wait([reading], timeout=0.1)
    reading.cancel()
    with suppress(asyncio.CancelledError):
        await reading
    controller.ready = True
    if reader.hidden_master is not None and len(config.settings.bus) == 1:
        controller.roster.hidden_masters = {bus.port: reader.hidden_master}
    snapshot = controller.step(monotonic())
    is_open = reader.health.state != "closed"  # a port that went away says nothing about its packs
    online = ", ".join(pack.id for pack in snapshot.packs if pack.online and is_open)
    notices = (*reader.notices, *(n for n in snapshot.notices if online or n.code != "pack_silent"))
    faults = [(False, f"pack {n.pack}: {n.text}" if n.pack else n.text) for n in notices]
    reasons = (pack.charge_a.reason for pack in snapshot.packs if pack.online)
    faults += [(False, str(reason)) for reason in reasons if reason.rule == "capacity"]
    if online:
        return [(True, f"{bus.port}: {reader.health.state}, and these packs are read: {online}"), *faults]
    return faults or [(False, f"{bus.port}: no pack answers; try `packgate scan {bus.port}`")]


def _server(name: str, settings: ListenSettings) -> Finding:
    try:
        settings.listening_socket().close()
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            return False, f"[{name}] {settings.listen} is in use; stop the gateway, or choose another port"
        fix = "choose another address"
        return False, f"[{name}] cannot listen on {settings.listen} ({error.strerror}); {fix}"
    return True, f"[{name}] can listen on {settings.listen}"
