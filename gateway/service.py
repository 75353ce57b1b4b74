"""The wiring together: buses into the controller, its snapshots to the inverter and the outputs."""

import asyncio
import signal
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from time import monotonic

import structlog

from gateway import __version__
from gateway.bus.reader import BusReader
from gateway.config import Config
from gateway.control.controller import Controller
from gateway.inverter.link import InverterLink
from gateway.model import Exchange, Limits, Snapshot
from gateway.outputs.events import changes
from gateway.outputs.output import Output

PERIOD_S = 1.0
SMALLEST_URGENT_CUT = 0.02  # a taper's small steps can wait for the next second
log = structlog.get_logger()


class Service:
    def __init__(self, config: Config, extra_outputs: Iterable[Output] = ()) -> None:
        settings = config.settings
        expected = [bus.pack_id(address) for bus in settings.bus for address in bus.addresses or ()]
        self._controller = Controller(config.policy, expected)
        self._buses = [
            BusReader(bus, bus.name or f"bus{number}", config.driver(bus), self._take, self._round_ended)
            for number, bus in enumerate(settings.bus, 1)
        ]
        self._inverter = InverterLink(settings.inverter) if settings.inverter else None
        self._outputs = [*_outputs(config), *extra_outputs]
        self._shown = Snapshot(monotonic())
        self._wake = asyncio.Event()
        self._stopping = False

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    async def run(self) -> None:
        """Until SIGTERM or SIGINT."""
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self.stop)
        log.info("packgate started", version=__version__, profile=self._controller.policy.profile.title)
        if self._inverter:
            self._inverter.start()
        for output in self._outputs:
            output.start()
        try:
            async with asyncio.TaskGroup() as tasks:
                readers = [tasks.create_task(bus.run()) for bus in self._buses]
                await self._control()
                for reader in readers:
                    reader.cancel()
        finally:
            await self._part()

    def _take(self, exchange: Exchange) -> bool:
        take = self._controller.take
        cuts = [
            take(pack_id, reading, exchange.source, exchange.at_s) for pack_id, reading in exchange.readings
        ]
        if any(cuts):
            self._wake.set()
        for output in self._outputs:
            output.record(exchange)
        return any(cuts)

    def _round_ended(self) -> None:
        buses = self._buses
        if all(bus.settled for bus in buses) and any(bus.had_valid_round for bus in buses):
            self._controller.ready = True
            self._wake.set()

    async def _control(self) -> None:
        """The one place that checks freshness, and so the one place that sends."""
        due_s = monotonic()
        while not self._stopping:
            now_s = monotonic()
            self._controller.roster.hidden_masters = {
                bus.settings.port: bus.hidden_master for bus in self._buses if bus.hidden_master is not None
            }
            snapshot = self._controller.step(now_s)
            is_cut = _is_cut(self._shown.limits, snapshot.limits)
            if is_cut or now_s >= due_s:
                due_s = (now_s if is_cut or now_s - due_s > PERIOD_S else due_s) + PERIOD_S
                if self._inverter:
                    self._inverter.send(snapshot, is_cut=is_cut)
                    await asyncio.sleep(0.002)  # its thread goes first
                self._show(snapshot)
                nearest = self._controller.nearest_a_limit()
                for bus in self._buses:
                    bus.focus = nearest.get(bus.label)
            with suppress(TimeoutError):
                async with asyncio.timeout_at(due_s):
                    await self._wake.wait()
            self._wake.clear()

    def _show(self, snapshot: Snapshot) -> None:
        inverter = self._inverter.health if self._inverter else None
        notices = (
            *snapshot.notices,
            *(notice for bus in self._buses for notice in bus.notices),
            *(inverter.notices if inverter else ()),
            *(notice for output in self._outputs for notice in output.notices),
        )
        snapshot = replace(
            snapshot, notices=notices, inverter=inverter, buses=tuple(b.health for b in self._buses)
        )
        events = list(changes(self._shown, snapshot))
        self._shown = snapshot
        for event in events:
            named = event.pack is None or f"pack {event.pack}" in event.text
            getattr(log, event.level)(
                event.text if named else f"pack {event.pack}: {event.text}", kind=event.kind
            )
        for output in self._outputs:
            output.publish(snapshot, events)

    async def _part(self) -> None:
        stopping = [asyncio.to_thread(output.stop) for output in self._outputs]
        if self._inverter:
            self._inverter.send(self._controller.parting(monotonic()), is_cut=True)
            stopping.append(asyncio.to_thread(self._inverter.stop, 1.3))
        await asyncio.gather(*stopping)
        log.info("packgate stopped")


def _outputs(config: Config) -> Iterator[Output]:
    """Each is imported only where it is used: memory is scarce on a Pi."""
    settings = config.settings
    if settings.mqtt:
        from gateway.outputs.mqtt import MqttOutput

        yield MqttOutput(settings.mqtt, config.policy.profile)


def _is_cut(before: Limits | None, after: Limits | None) -> bool:
    """The first limits count as one: they should not wait either."""
    if before is None or after is None:
        return after is not None
    return (
        after.charge_a.value < before.charge_a.value * (1 - SMALLEST_URGENT_CUT)
        or after.discharge_a.value < before.discharge_a.value * (1 - SMALLEST_URGENT_CUT)
        or after.charge_v.value < before.charge_v.value - 0.2
    )
