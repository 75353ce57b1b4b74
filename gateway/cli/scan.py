import asyncio
import json
from collections.abc import Callable, Iterator
from typing import NamedTuple, get_args

import click

from gateway.adapters import stable_name
from gateway.bus.scan import JK_ADVICE, Finding, NothingFoundError, Scan
from gateway.cli._common import SetupError
from gateway.control.observe.plausibility import implied_cells
from gateway.model import Reading
from gateway.port import Port, PortError, RtsLevel, check_port

PYLONTECH_MODELS = {  # by how the master's name begins
    "US2KBPL": "pylontech-us2000b-plus",
    "US2000C": "pylontech-us2000c",
    "US3000C": "pylontech-us3000c",
    "US3": "pylontech-us3000",
    "US5000": "pylontech-us5000",
}
SEPLOS_CAPACITIES_AH = {100.0: "seplos-polo", 104.0: "seplos-polo-r"}
HOW_LONG = "This usually takes under 45 s, and up to 2 minutes if nothing answers"
OPTIONAL_SECTIONS = """
# As it stands this only monitors. To control an inverter, name its make (docs/inverters.md):
# [inverter]
# dialect = "pylontech"
# channel = "can0"

# For Home Assistant:
# [mqtt]
# host = "127.0.0.1"

[web]
listen = "127.0.0.1:8080"
"""

rts_option = click.option(
    "--rs485-rts",
    type=click.Choice(get_args(RtsLevel)),
    help="For a hat whose transmitter the kernel must switch: the level of RTS while sending.",
)


class Proposal(NamedTuple):
    """What a scan has found, as a configuration would say it."""

    profile: str
    cells: int
    bus: dict[str, object]  # the keys of a [[bus]]
    packs: tuple[Reading, ...]  # by address; a master's totals are not among them
    remarks: tuple[str, ...]


@click.command()
@click.argument("port")
@rts_option
def scan(port: str, rs485_rts: RtsLevel | None) -> None:
    """Find the packs on PORT and print a configuration for them.

    PORT is a device such as /dev/ttyUSB0, or a bridge as socket://host:port. Only read commands are
    sent, and none at all if another device is polling.
    """
    try:
        found = propose(port, lambda text: click.echo(text, err=True), rs485_rts)
    except (ValueError, PortError) as error:
        raise SetupError(f"cannot use {port}: {error}") from None
    except NothingFoundError as error:
        raise click.ClickException(f"nothing usable was found on {port}: {error}.") from None
    for remark in found.remarks:
        click.echo(remark, err=True)
    lines = [*(f"# {remark}" for remark in found.remarks), "", "[stack]", f'profile = "{found.profile}"']
    lines += ["", "[[bus]]"]
    lines += (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in found.bus.items())
    click.echo("\n".join(lines) + "\n" + OPTIONAL_SECTIONS, nl=False)


def propose(port: str, progress: Callable[[str], None], rs485_rts: RtsLevel | None = None) -> Proposal:
    """Raises NothingFoundError, PortError, or ValueError for a port that is written wrongly."""
    port = check_port(port)
    progress(HOW_LONG)
    finding = asyncio.run(Scan(Port(port, rs485_rts), progress).run())
    packs = [pack for pack in finding.packs.values() if not pack.whole_stack]
    counts = {_cell_count(pack) for pack in packs or finding.packs.values()} - {0} or {16}
    if len(counts) > 1:
        listed = ", ".join(f"pack {pack.address} has {_cell_count(pack)}" for pack in packs)
        raise NothingFoundError(f"packs with different cell counts cannot share a stack: {listed}")
    cells = counts.pop()
    bus = {
        "port": stable_name(port),
        "protocol": finding.driver.name,
        "baud": finding.driver.baud,
        "addresses": [pack.address for pack in packs],
        "mode": "listen" if finding.overheard else None,
        "rs485_rts": rs485_rts,
    }
    given: dict[str, object] = {key: value for key, value in bus.items() if value}
    return Proposal(_profile(finding), cells, given, tuple(packs), tuple(_remarks(finding, packs, cells)))


def _cell_count(pack: Reading) -> int:
    if pack.cell_voltages_mv or not (pack.voltage_v and pack.cell_min_mv and pack.cell_max_mv):
        return len(pack.cell_voltages_mv or ())
    return implied_cells(pack.voltage_v, pack.cell_min_mv, pack.cell_max_mv, 16)


def _profile(finding: Finding) -> str:
    """A maker's profile where the pack's name, protocol or size shows it; else a generic, cautious one."""
    first = next(iter(finding.packs.values()))
    cells = _cell_count(first)
    if finding.driver.name == "pylontech" and cells == 15 and not finding.driver.is_imitation:
        named = (name for start, name in PYLONTECH_MODELS.items() if (first.model or "").startswith(start))
        return next(named, "pylontech-us2000c")  # sized by each module's capacity, so it suits any
    capacities_ah = {pack.design_ah or 0.0 for pack in finding.packs.values() if not pack.whole_stack}
    if finding.driver.name == "seplos-v2" and cells == 16 and len(capacities_ah) == 1:
        return SEPLOS_CAPACITIES_AH.get(capacities_ah.pop(), "generic-lfp-16s")
    return "eg4-ll" if finding.driver.name == "eg4-ll" and cells == 16 else f"generic-lfp-{cells}s"


def _remarks(finding: Finding, packs: list[Reading], cells: int) -> Iterator[str]:
    driver = finding.driver
    yield f"Found {len(packs)} pack{'s' * (len(packs) != 1)} of {cells} cells, speaking {driver.name}."
    if finding.overheard:
        yield "A master polls this line, so the gateway will only listen."
    if finding.overheard and driver.hidden_master is not None:
        yield f"INCOMPLETE: the master itself cannot be seen; {driver.master_advice}."
    for total in finding.packs.values():
        if total.whole_stack and (total.pack_count or 2) > len(packs):
            count = total.pack_count or "an unknown number of"
            yield f"INCOMPLETE: the master leads {count} packs; the limits will rest on its totals."
    if driver.name == "pace-modbus" and [pack.address for pack in packs] == [1]:
        yield "Each pack answers only for itself here: if there are more, wire their ports in parallel."
    if driver.remark:
        yield f"Note: {driver.remark}."
    if driver.name == "pace-modbus" or driver.is_imitation:
        is_named = any("JK" in f"{pack.model}{pack.firmware}{pack.serial}".upper() for pack in packs)
        subject = "INCOMPLETE: these are JK packs, which only imitate" if is_named else "JK packs can imitate"
        yield f"{subject} this protocol. {JK_ADVICE}."
    if driver.is_imitation and not all(pack.full_ah for pack in packs):
        yield "INCOMPLETE: the packs' capacity is unknown, so no current flows until [stack] has capacity_ah."
    if cells in (15, 16):
        yield "Check that the profile fits your packs (docs/packs.md), and that none is missing."
    else:
        yield f"No built-in profile is for {cells} cells: write one (docs/packs.md) and name it below."
