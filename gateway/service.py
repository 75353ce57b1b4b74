"""The wiring together: buses into the controller, its snapshots to the inverter and the outputs."""

import asyncio
import signal
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from time import monotonic
from typing import TYPE_CHECKING

from gateway import __version__, systemd
from gateway.bus.reader import BusReader
from gateway.config import assembly
from gateway.config.loading import Config
from gateway.control.controller import Controller
from gateway.logs import log
from gateway.model import Controls, Event, Exchange, Limits, Rejection, Snapshot
from gateway.outputs.events import changes
from gateway.outputs.output import Output
from gateway.state import StateFile
from gateway.threads import join_within

if TYPE_CHECKING:
    from gateway.inverter.link import InverterLink

PERIOD_S = 1.0
SMALLEST_URGENT_CUT = 0.02  # a taper's small steps can wait for the next second
PARTING_S = 1.4


class Service:
    """A bug in the control path ends the process, for systemd to restart. One in an output does not."""

    def __init__(self, config: Config, extra_outputs: Iterable[Output] = ()) -> None:
        settings = config.settings
        expected = [bus.pack_id(address) for bus in settings.bus for address in bus.addresses or ()]
        self._state = StateFile(settings.state_dir)
        self._controller = Controller(config.policy, expected, self._state.load())
        if not (settings.mqtt and settings.mqtt.controls):
            self._controller.remote.controls = Controls()  # nothing could undo stored ones
        self._buses = [
            BusReader(bus, label, config.driver(bus), self._take, self._round_ended, self._reject)
            for label, bus in config.buses.items()
        ]
        self._inverter = _inverter(config)
        self._outputs = [*assembly.outputs(config, self._command_from_any_thread), *extra_outputs]
        self._shown = Snapshot(monotonic())
        self._wake = asyncio.Event()
        self._stopping = False

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    async def run(self) -> None:
        """Until SIGTERM or SIGINT. Raises PortInUseError, in a group, if another program has a port."""
        self._loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            self._loop.add_signal_handler(number, self.stop)
        self._loop.add_signal_handler(signal.SIGHUP, self._clear_controls)
        async with asyncio.TaskGroup() as tasks:
            readers = [tasks.create_task(bus.run()) for bus in self._buses]
            # A second gateway must be refused before it has told the broker or the inverter anything.
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    for bus in self._buses:
                        await bus.tried_to_open.wait()
            self._start()
            try:
                await self._control()
            finally:
                for reader in readers:
                    reader.cancel()
                self._part()

    def _start(self) -> None:
        log.info("packgate started", version=__version__, profile=self._controller.policy.profile.title)
        if self._inverter:
            self._inverter.start()
        self._each_output(lambda output: output.start())
        systemd.notify("READY=1")

    def _each_output(self, call: Callable[[Output], None]) -> None:
        for output in self._outputs:
            try:
                call(output)
            except Exception:
                log.exception(f"{type(output).__name__} failed; the inverter is not affected")

    def _take(self, exchange: Exchange) -> bool:
        take, source = self._controller.take, exchange.source
        cuts = [take(pack_id, reading, source, exchange.at_s) for pack_id, reading in exchange.readings]
        if any(cuts):
            self._wake.set()
        self._each_output(lambda output: output.record(exchange))
        return any(cuts)

    def _reject(self, rejection: Rejection) -> None:
        self._each_output(lambda output: output.record_rejection(rejection))

    def _round_ended(self) -> None:
        buses = self._buses
        if all(bus.settled for bus in buses) and any(bus.had_valid_round for bus in buses):
            self._controller.ready = True
            self._wake.set()

    def _command_from_any_thread(self, name: str, payload: str) -> None:
        self._loop.call_soon_threadsafe(self._command, name, payload)

    def _command(self, name: str, payload: str) -> None:
        try:
            self._controller.remote.command(name, payload)
        except ValueError as error:
            log.warning(f"ignored a command: {error}", control=name[:40], payload=payload[:40])
        else:
            log.info(f"remote command: {name}", payload=payload[:40])
            self._wake.set()

    def _clear_controls(self) -> None:
        self._controller.remote.controls = Controls()
        log.info("remote controls cleared locally")

    async def _control(self) -> None:
        """The one place that checks freshness, and so the one place that sends or feeds the watchdog."""
        controller, due_s = self._controller, monotonic()
        while not self._stopping:
            now_s = monotonic()
            controller.roster.hidden_masters = {
                bus.settings.port: bus.hidden_master for bus in self._buses if bus.hidden_master is not None
            }
            snapshot = controller.step(now_s)
            is_cut = _is_cut(self._shown.limits, snapshot.limits)
            if is_cut or now_s >= due_s:
                due_s = (now_s if is_cut or now_s - due_s > PERIOD_S else due_s) + PERIOD_S
                if self._inverter:
                    self._inverter.send(snapshot, is_cut=is_cut)
                if is_cut:
                    await asyncio.sleep(0.002)  # the inverter's thread goes first
                systemd.notify("WATCHDOG=1")
                self._show(snapshot)
                self._tend(now_s)
            with suppress(TimeoutError):
                async with asyncio.timeout_at(due_s):
                    await self._wake.wait()
            self._wake.clear()

    def _tend(self, now_s: float) -> None:
        controller = self._controller
        nearest = controller.nearest_a_limit()
        for bus in self._buses:
            bus.focus = nearest.get(bus.label)
        controller.remote.watch_link(reachable=any(out.takes_commands for out in self._outputs), now_s=now_s)
        self._state.keep(controller.remember, now_s)

    def _show(self, snapshot: Snapshot) -> None:
        inverter = self._inverter.health if self._inverter else None
        notices = (
            *snapshot.notices,
            *(notice for bus in self._buses for notice in bus.notices),
            *(inverter.notices if inverter else ()),
            *(notice for output in self._outputs for notice in output.notices),
            *self._state.notices,
        )
        buses = tuple(bus.health for bus in self._buses)
        snapshot = replace(snapshot, notices=notices, inverter=inverter, buses=buses)
        events = list(changes(self._shown, snapshot))
        self._shown = snapshot
        for event in events:
            _log(event)
        self._each_output(lambda output: output.publish(snapshot, events))

    def _part(self) -> None:
        systemd.notify("STOPPING=1")
        endings: list[Callable[[], None]] = [output.stop for output in self._outputs]
        if inverter := self._inverter:
            inverter.send_last(lambda: self._controller.parting(monotonic()))
            endings.append(lambda: inverter.stop(PARTING_S))
        memory = self._controller.remember()
        endings.append(lambda: self._state.close(memory, PARTING_S))
        _all_within(PARTING_S, endings)
        log.info("packgate stopped")


def _all_within(timeout_s: float, calls: Iterable[Callable[[], None]]) -> None:
    """Side by side, in threads that cannot keep the process alive if one of them hangs."""
    threads = [threading.Thread(target=call, daemon=True) for call in calls]
    for thread in threads:
        thread.start()
    join_within(timeout_s, threads)


def _inverter(config: Config) -> "InverterLink | None":
    if config.settings.inverter is None:
        return None
    from gateway.inverter.link import InverterLink

    return InverterLink(config.settings.inverter, config.policy.profile)


def _log(event: Event) -> None:
    named = event.pack is None or f"pack {event.pack}" in event.text
    getattr(log, event.level)(event.text if named else f"pack {event.pack}: {event.text}", kind=event.kind)


def _is_cut(before: Limits | None, after: Limits | None) -> bool:
    """The first limits count as one: they should not wait either."""
    if before is None or after is None:
        return after is not None
    return (
        after.charge_a.value < before.charge_a.value * (1 - SMALLEST_URGENT_CUT)
        or after.discharge_a.value < before.discharge_a.value * (1 - SMALLEST_URGENT_CUT)
        or after.charge_v.value < before.charge_v.value - 0.2
    )
