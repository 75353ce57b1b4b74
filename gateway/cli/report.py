import asyncio
import gzip
import json
import platform
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path

import click

from gateway import __version__, logs
from gateway.adapters import same_device
from gateway.bus.clock import monotonic
from gateway.bus.line import open_line
from gateway.bus.reader import BusReader
from gateway.bus.scan import BAUD_RATES, NothingFoundError, Scan
from gateway.bus.settings import BusSettings
from gateway.bus.tap import TappedPort
from gateway.cli._common import SetupError, config_option
from gateway.cli._redaction import Redaction
from gateway.cli.doctor import Finding, findings, show, try_bus
from gateway.cli.scan import HOW_LONG, rts_option
from gateway.config import toml_file
from gateway.config.loading import Config, load
from gateway.config.schema import ConfigError
from gateway.outputs.blackbox.recording import bus_document
from gateway.outputs.blackbox.report_file import (
    MAX_TRAFFIC_BYTES,
    REPORT_FORMAT,
    REPORT_VERSION,
    line_document,
)
from gateway.outputs.documents import Document
from gateway.packs.ydt1363 import AsciiSplitter
from gateway.port import PortError, PortInUseError, RtsLevel, check_port

LIBRARIES = ("pyserial", "pymodbus", "python-can", "paho-mqtt", "pydantic")
MAX_FINDINGS, MAX_FINDING_LENGTH = 200, 1000
IN_USE_KNOWN_S = 0.5  # a port that another program holds has failed by then
IN_USE_ADVICE = (
    "If that is the service, run `sudo systemctl stop packgate`, this command, and `sudo systemctl start "
    "packgate`; the inverter has no battery meanwhile. `packgate events --export last` needs no stop"
)

Recorded = tuple[list[Finding], list[Document]]


@click.command()
@config_option
@click.option("--port", metavar="PORT", help="Scan and record this port; no configuration is needed then.")
@rts_option
@click.option(
    "--seconds",
    type=click.IntRange(1, 300),
    default=30,
    metavar="N",
    help="Record for at least this long.  [default: 30]",
)
@click.option(
    "--output",
    "-o",
    type=click.Path(path_type=Path, dir_okay=False, readable=False),
    metavar="FILE",
    help="By default packgate-report-TIME.json, here. A name that ends in .gz is compressed.",
)
def report(
    config_path: Path, port: str | None, rs485_rts: RtsLevel | None, seconds: int, output: Path | None
) -> None:
    """Make one file for a bug report, also from a line on which nothing is understood.

    It holds the versions, the configuration without secrets, the doctor's findings and the line's raw
    bytes. Stop the gateway first. Only read commands are sent, and none if another device is polling.
    """
    logs.configure("plain", "critical")
    output = output or Path(time.strftime("packgate-report-%Y%m%d-%H%M%S.json"))
    with _writing(output):  # better known now than in half a minute
        tempfile.TemporaryFile(dir=output.parent).close()
    redaction = Redaction()
    redaction.hide(config_path.parent)
    written, config, found = _configuration(config_path)
    configuration = None if written is None else redaction.configuration(written)
    try:
        found_on_lines, lines = asyncio.run(_record(config, written, port, rs485_rts, seconds))
    except PortInUseError as error:
        raise SetupError(f"{error}. {IN_USE_ADVICE}") from None
    found += findings(config, config_path, found_on_lines) if config else found_on_lines
    show(found)
    if port:
        redaction.port(port)
    document = {
        "format": REPORT_FORMAT,
        "version": REPORT_VERSION,
        "time": round(time.time()),
        "versions": dict(_versions()),
        "configuration": configuration,
        "findings": [
            {"ok": is_well, "text": redaction.text(text)[:MAX_FINDING_LENGTH]}
            for is_well, text in found[:MAX_FINDINGS]
        ],
        "lines": lines,
    }
    data = json.dumps(document, indent=1, default=str).encode() + b"\n"
    with _writing(output):
        output.write_bytes(gzip.compress(data) if output.suffix == ".gz" else data)
    click.echo(f"Wrote {output}. It holds no password, login or host name; attach it to your bug report.")


@contextmanager
def _writing(output: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SetupError(f"cannot write {output}: {error.strerror}; name another with --output") from None


def _versions() -> Iterator[tuple[str, str]]:
    yield "packgate", __version__
    yield "python", platform.python_version()
    yield "system", f"{platform.system()} {platform.release()} {platform.machine()}"
    for name in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            yield name, metadata.version(name)


def _configuration(path: Path) -> tuple[Document | None, Config | None, list[Finding]]:
    """As it is written, as it is understood, and what is wrong with it."""
    written = None
    try:
        written = toml_file.read(path)[0]
        return written, load(path), []
    except ConfigError as error:
        return written, None, [(False, fault) for fault in error.faults]


async def _record(
    config: Config | None, written: Document | None, port: str | None, rts: RtsLevel | None, seconds: int
) -> Recorded:
    buses = config.buses if config else {}
    if port:
        buses = {label: bus for label, bus in buses.items() if same_device(bus.port, port)}
    if not (config and buses):
        name = _port_to_scan(port, written)
        click.echo(HOW_LONG, err=True)
        return await _record_a_scan(TappedPort(name, rts, MAX_TRAFFIC_BYTES), seconds)
    room_bytes = MAX_TRAFFIC_BYTES // len(buses)
    taps = {label: TappedPort(bus.port, rts or bus.rs485_rts, room_bytes) for label, bus in buses.items()}
    trying = asyncio.gather(*(try_bus(config, bus, taps[label], seconds) for label, bus in buses.items()))
    await asyncio.wait([trying], timeout=IN_USE_KNOWN_S)
    if not trying.done():
        click.echo(f"Recording for {seconds} s", err=True)
    found = await trying
    return [finding for each in found for finding in each], [
        line_document(label, bus_document(label, bus.name, bus.addresses, config.driver(bus)), taps[label])
        for label, bus in buses.items()
    ]


def _port_to_scan(port: str | None, written: Document | None) -> str:
    if port is None:
        state = "no configuration" if written is None else "no valid configuration (see `packgate check`)"
        raise SetupError(f"there is {state}, so name the packs' port: packgate report --port /dev/ttyUSB0")
    try:
        return check_port(port)
    except ValueError as error:
        raise SetupError(f"cannot use {port}: {error}") from None


async def _record_a_scan(tap: TappedPort, seconds: int) -> Recorded:
    """The whole scan, and for the rest of the time what it has found, or whatever can be heard."""
    until_s, known = monotonic() + seconds, None
    try:
        try:
            driver, packs, overheard = await Scan(tap, lambda text: click.echo(text, err=True)).run()
        except NothingFoundError as error:
            finding = False, f"{tap.name}: {error}"
            baud = tap.chunks[-1].baud if tap.chunks else BAUD_RATES[0]
            async with open_line(tap, baud, AsciiSplitter()) as line:
                await line.listen(until_s - monotonic())
        else:
            finding = True, f"{tap.name}: {driver.name} at {driver.baud} baud, addresses {list(packs)}"
            known = bus_document("scan", None, list(packs), driver)
            bus = BusSettings(port=tap.name, mode="listen" if overheard else "auto")
            with suppress(TimeoutError):
                async with asyncio.timeout_at(until_s):
                    await BusReader(bus, "scan", driver, lambda _: False, port=tap).run()
    except PortInUseError as error:
        raise PortInUseError(f"cannot open {tap.name}: {error}") from None
    except PortError as error:
        finding = False, f"{tap.name}: {error}"
    return [finding], [line_document("scan", known, tap)]
