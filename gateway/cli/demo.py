import asyncio
from collections.abc import Sequence
from contextlib import ExitStack
from importlib.util import find_spec

import click
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from gateway import logs
from gateway.cli._common import SetupError
from gateway.cli._simulated import SimulatedStack, stack_options, table
from gateway.cli._view import headline, view
from gateway.config.loading import load
from gateway.config.schema import ConfigError
from gateway.model import Event, Snapshot
from gateway.outputs.documents import pack_document, stack_document
from gateway.outputs.output import Output
from gateway.service import Service
from gateway.sim import broker
from gateway.sim.can_port import CanPort

MOST_PACKS = 16
HEARTBEAT_ID = 0x305
WEB_PORT, MQTT_PORT = 8080, 1883


class _Screen(Output):
    """Live on a terminal, with `links` kept in sight; one line a second elsewhere."""

    def __init__(self, console: Console, inverter: CanPort, links: str) -> None:
        self._console, self._inverter = console, inverter
        self._links = Text(links, no_wrap=True, overflow="ellipsis")
        waiting = Text("Listening to the line before the first request...")
        self._live = Live(Group(self._links, waiting), console=console, auto_refresh=False)

    def start(self) -> None:
        if self._console.is_terminal:
            self._live.start(refresh=True)
        else:
            click.echo(self._links.plain)

    def publish(self, snapshot: Snapshot, events: Sequence[Event]) -> None:
        self._inverter.send(HEARTBEAT_ID, bytes(8))
        if told := self._inverter.told:
            stack = stack_document(snapshot)
            heard = f"The inverter reads on CAN: charge {told.charge_a:g} A to {told.charge_v:g} V, "
            heard += f"discharge {told.discharge_a:g} A"
            if self._console.is_terminal:
                packs = {pack.id: pack_document(pack) for pack in snapshot.packs}
                self._live.update(Group(self._links, Text(heard, "cyan"), view(stack, packs)), refresh=True)
            else:
                click.echo(f"{headline(stack)}. {heard}")

    def stop(self) -> None:
        self._live.stop()


@click.command()
@stack_options("as many as the wiring takes")
@click.option("--mqtt", metavar="HOST[:PORT]", help="Publish to this broker instead of starting one.")
@click.option(
    "--web",
    metavar="[HOST:]PORT",
    help=f"Serve the page here.  [default: {broker.LOOPBACK}:{WEB_PORT}, or a free port]",
)
@click.option("--seconds", type=click.FloatRange(min=0), help="Stop after this long, instead of at Ctrl-C.")
def demo(
    profile: str | None,
    packs: int | None,
    wiring: str | None,
    mqtt: str | None,
    web: str | None,
    seconds: float | None,
) -> None:
    """Run the gateway on a simulated stack and inverter."""
    console = Console(highlight=False, markup=False)
    with ExitStack() as cleanup:
        stack = SimulatedStack(cleanup, profile, wiring, packs, MOST_PACKS)
        inverter = cleanup.enter_context(CanPort())
        ports = cleanup.enter_context(stack.wiring.plugged(stack.packs(inverter)))
        web = web or str(broker.free_port(WEB_PORT))
        web = web if ":" in web else f"{broker.LOOPBACK}:{web}"
        path = stack.folder / "demo.toml"
        path.write_text(
            stack.configuration(ports, inverter) + table("web", listen=web) + _mqtt(mqtt, cleanup)
        )
        try:
            config = load(path)
        except ConfigError as error:
            raise SetupError("; ".join(f"--{fault.replace('.', ' ', 1)}" for fault in error.faults)) from None
        links = f"Web page: http://{web}/"
        if used := config.settings.mqtt:
            links += f"   MQTT broker: {used.host}:{used.port}"
        cleanup.callback(logs.configure("plain", "warning", console.print))
        asyncio.run(_run(Service(config, [_Screen(console, inverter, links)]), seconds))


async def _run(service: Service, seconds: float | None) -> None:
    if seconds is not None:
        asyncio.get_running_loop().call_later(seconds, service.stop)
    await service.run()


def _mqtt(given: str | None, cleanup: ExitStack) -> str:
    if given:
        host, _, port = given.partition(":")
        return table("mqtt", host=host, port=port or MQTT_PORT)
    if not find_spec("amqtt"):
        click.echo(
            "MQTT is off. For a built-in broker, install the extra `packgate[demo]` (pip install amqtt)."
        )
        return ""
    free_port = broker.free_port(MQTT_PORT)
    cleanup.enter_context(broker.running(free_port))
    return table("mqtt", host=broker.LOOPBACK, port=free_port)
