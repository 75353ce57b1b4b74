import asyncio
import csv
from collections.abc import Callable
from pathlib import Path
from typing import TextIO

import click

from gateway.bus.exchange import BusyLineError
from gateway.bus.fault_records import Download, HistoryError
from gateway.bus.line import open_line
from gateway.bus.settings import BusSettings
from gateway.cli._common import SetupError, config_option, load_config
from gateway.packs.driver import Driver, Record
from gateway.port import Port, PortError

VALUES = (
    *("voltage_v", "current_a", "soc_pct", "remaining_ah", "full_ah", "cycles"),
    *("ambient_temperature_c", "mosfet_temperature_c"),
)
LISTS = ("warnings", "protections", "cell_voltages_mv", "cell_temperatures_c")


@click.command()
@config_option
@click.option("--pack", "pack_ids", metavar="ID", multiple=True, help="Only this pack; may be repeated.")
@click.option("--output", "-o", type=click.File("w", encoding="utf-8"), default="-", help="Default: stdout.")
def history(config_path: Path, pack_ids: tuple[str, ...], output: TextIO) -> None:
    """Download the packs' own fault records as CSV.

    For seplos-v2 and pace. The gateway must be stopped meanwhile, since it holds the port.
    """
    config = load_config(config_path)
    buses = [(bus, driver) for bus in config.settings.bus if (driver := config.driver(bus)).has_history]
    buses = [(bus, driver) for bus, driver in buses if bus.mode != "listen"]
    if not buses:
        raise SetupError('a history can be read only over seplos-v2 or pace, and not with mode = "listen"')
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(("pack", "time", *VALUES, *LISTS))
    packs_read = 0
    for bus, driver in buses:
        try:
            packs_read += asyncio.run(_download(bus, driver, pack_ids, writer.writerow))
        except PortError as error:
            raise SetupError(f"cannot use {bus.port}: {error}") from None
        except BusyLineError:
            raise click.ClickException(
                f"another device is polling {bus.port}: {driver.master_advice}"
            ) from None
        except HistoryError as error:
            raise click.ClickException(f"the download stopped ({error}); what came before is kept") from None
    if not packs_read:
        raise click.ClickException("no such pack answered; `packgate doctor` shows which do")


async def _download(
    bus: BusSettings, driver: Driver, pack_ids: tuple[str, ...], write: Callable[[list[object]], object]
) -> int:
    packs_read = 0
    async with open_line(Port(bus.port, bus.rs485_rts), driver.baud, driver.splitter()) as line:
        download = Download(line, driver)
        await download.wait_for_a_free_line()
        for address in bus.addresses or driver.addresses:
            pack_id, records = bus.pack_id(address), 0
            if (pack_ids and pack_id not in pack_ids) or not await download.is_present(address):
                continue
            packs_read += 1
            async for record in download.records(address):
                write(_row(pack_id, record))
                records += 1
                click.echo(f"\rpack {pack_id}: {records} records", err=True, nl=False)
            none = " (through a master, only the master's own can be read)" * (
                not records and driver.name == "pace"
            )
            click.echo(f"\rpack {pack_id}: {records} records{none}", err=True)
        if download.perhaps_skipped:
            click.echo(
                f"Up to {download.perhaps_skipped} records were lost on the line; try again.", err=True
            )
    return packs_read


def _row(pack_id: str, record: Record) -> list[object]:
    time = "{:04}-{:02}-{:02} {:02}:{:02}:{:02}".format(*record.time)
    lists = (getattr(record.reading, key) for key in LISTS)
    joined = (" ".join(map(str, sorted(each) if isinstance(each, frozenset) else each)) for each in lists)
    return [pack_id, time, *(getattr(record.reading, key) for key in VALUES), *joined]
