import asyncio
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import click
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from gateway import logs
from gateway.cli._common import load_config
from gateway.cli._view import headline, view
from gateway.control.profile import built_in
from gateway.model import Event, Snapshot
from gateway.outputs.documents import pack_document, stack_document
from gateway.outputs.output import Output
from gateway.service import Service
from gateway.sim import broker
from gateway.sim.can_port import CanPort
from gateway.sim.live import LiveStack
from gateway.sim.port import PackPort
from gateway.sim.wire.seplos_v2 import SeplosV2Bus

PROFILE = "seplos-polo-r"


class _Screen(Output):
    """Live on a terminal; one line a second elsewhere."""

    def __init__(self, console: Console, inverter: CanPort) -> None:
        self._console, self._inverter = console, inverter
        self._live = Live(Text("Listening to the line before the first request..."), console=console)

    def start(self) -> None:
        if self._console.is_terminal:
            self._live.start()

    def publish(self, snapshot: Snapshot, events: Sequence[Event]) -> None:
        if told := self._inverter.told:
            stack = stack_document(snapshot)
            heard = f"The inverter reads on CAN: charge {told.charge_a:g} A to {told.charge_v:g} V, "
            heard += f"discharge {told.discharge_a:g} A"
            if self._console.is_terminal:
                packs = {pack.id: pack_document(pack) for pack in snapshot.packs}
                self._live.update(Group(Text(heard, "cyan"), view(stack, packs)))
            else:
                click.echo(f"{headline(stack)}. {heard}")

    def stop(self) -> None:
        self._live.stop()


@click.command()
@click.option("--mqtt", metavar="HOST[:PORT]", help="Publish to this broker instead of starting one.")
@click.option("--seconds", type=click.FloatRange(min=0), help="Stop after this long, instead of at Ctrl-C.")
def demo(mqtt: str | None, seconds: float | None) -> None:
    """Run the gateway on a simulated stack and inverter."""
    console = Console(highlight=False, markup=False)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="packgate-demo-")))
        inverter = stack.enter_context(CanPort())
        plant = stack.enter_context(LiveStack(built_in(PROFILE), range(16), lambda: inverter.told))
        port = stack.enter_context(PackPort(SeplosV2Bus(plant.packs)))
        (folder / "demo.toml").write_text(
            f'state_dir = "{folder}"\n[stack]\nprofile = "{PROFILE}"\n[[bus]]\nport = "{port.path}"\n'
            f'[inverter]\ninterface = "slcan"\nchannel = "{inverter.path}"\n{_mqtt_section(mqtt, stack)}'
        )
        config = load_config(folder / "demo.toml")
        stack.callback(logs.configure("plain", "warning", console.print))
        asyncio.run(_run(Service(config, [_Screen(console, inverter)]), seconds))


async def _run(service: Service, seconds: float | None) -> None:
    if seconds is not None:
        asyncio.get_running_loop().call_later(seconds, service.stop)
    await service.run()


def _mqtt_section(given: str | None, stack: ExitStack) -> str:
    if given:
        host, _, port = given.partition(":")
    elif find_spec("amqtt"):
        host, port = broker.LOOPBACK, str(broker.free_port(1883))
        stack.enter_context(broker.running(int(port)))
    else:
        click.echo(
            "MQTT is off. For a built-in broker, install the extra `packgate[demo]` (pip install amqtt)."
        )
        return ""
    click.echo(f"MQTT broker for Home Assistant: {host}:{port or 1883}")
    return f'[mqtt]\nhost = "{host}"\nport = "{port or 1883}"\n'
