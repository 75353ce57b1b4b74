import os
import signal
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

import click

from gateway.cli._common import SetupError
from gateway.cli._simulated import SimulatedStack, stack_options
from gateway.sim.can_port import CanPort
from gateway.sim.wire.line import Faults
from gateway.sim.wire.wirings import WIRINGS

USUAL_PACKS = 4
BAUD_RATES = ("1200", "2400", "4800", "9600", "19200", "38400", "57600", "115200")
_SHARE = click.FloatRange(0, 1)
_WIRINGS = "\b\nWirings:\n" + "\n".join(f"  {name:<18} {wiring.summary}" for name, wiring in WIRINGS.items())


@click.command(epilog=_WIRINGS)
@stack_options(str(USUAL_PACKS))
@click.option(
    "--tcp",
    type=click.IntRange(0, 65534),
    metavar="PORT",
    help="Be a bridge on this loopback port (0: any), instead of a pty.",
)
@click.option("--baud", type=click.Choice(BAUD_RATES), metavar="RATE", help="[default: the wiring's own]")
@click.option("--inverter", is_flag=True, help="Add an inverter on slcan. Without one the stack rests.")
@click.option("--echo", is_flag=True, help="Hand every request back, as some adapters do.")
@click.option("--stray-bytes", is_flag=True, help="Put stray bytes around every frame.")
@click.option("--corrupt", type=_SHARE, default=0.0, metavar="SHARE", help="Damage this share of the frames.")
@click.option("--missing", type=_SHARE, default=0.0, metavar="SHARE", help="Drop this share of the frames.")
@click.option("--seed", default=1, help="Chooses which frames those are.")
@click.option(
    "--write-config",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Write the configuration here, instead of to stderr.",
)
@click.option("--seconds", type=click.FloatRange(0, 1e9), help="Stop after this long, instead of at Ctrl-C.")
def simulate(
    profile: str | None,
    packs: int | None,
    wiring: str | None,
    tcp: int | None,
    baud: str | None,
    inverter: bool,
    echo: bool,
    stray_bytes: bool,
    corrupt: float,
    missing: float,
    seed: int,
    write_config: Path | None,
    seconds: float | None,
) -> None:
    """Offer a simulated stack to other programs.

    Prints its port on stdout (two, for a wiring with two adapters) and a matching configuration on stderr.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as cleanup:
        stack = SimulatedStack(cleanup, profile, wiring, packs, USUAL_PACKS)
        can = cleanup.enter_context(CanPort()) if inverter else None
        faults = Faults(echo, stray_bytes, corrupt, missing, seed)
        try:
            plugged = stack.wiring.plugged(stack.packs(can), faults, baud=int(baud or 0), tcp_port=tcp)
            ports = cleanup.enter_context(plugged)
        except OSError as error:
            advice = "" if tcp is None else "; choose another with --tcp, or 0 for any"
            raise SetupError(f"cannot open a port: {os.strerror(error.errno or 0)}{advice}") from None
        configuration = stack.configuration(ports, can)
        if write_config:  # first, so that it is there for whoever waits for the port
            _write(write_config, configuration)
        click.echo("\n".join(port.path for port in ports))
        if not write_config:
            click.echo(f"\n{configuration}", err=True)
        threading.Event().wait(seconds)


def _write(path: Path, configuration: str) -> None:
    try:
        path.write_text(configuration, encoding="utf-8")
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}") from None
