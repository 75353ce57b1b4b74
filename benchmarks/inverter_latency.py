"""How soon a cut is on CAN, and how soon an RS485 request is answered, for 16 packs over ptys."""

import random
import statistics
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice

from gateway.control.controller import Controller
from gateway.control.profile import built_in
from gateway.control.settings import Policy, StackSettings
from gateway.inverter.link import InverterLink
from gateway.inverter.settings import InverterSettings
from gateway.model import Snapshot, Source
from gateway.sim.can_port import CanPort
from gateway.sim.healthy import healthy
from gateway.sim.rs485_inverter import ROUNDS, Rs485Inverter

PROFILE = built_in("seplos-polo")
SAMPLES = 200


def stack(charge_a: float) -> Snapshot:
    controller = Controller(Policy(PROFILE, StackSettings(profile="seplos-polo")))
    controller.ready = True
    for address in range(16):
        controller.take(str(address), healthy(address), Source(), 0.0)
    snapshot = controller.step(0.0)
    limits = snapshot.limits
    assert limits
    return replace(snapshot, limits=replace(limits, charge_a=limits.charge_a._replace(value=charge_a)))


def started(settings: InverterSettings) -> InverterLink:
    link = InverterLink(settings, PROFILE)
    link.start()
    while not link.health.link_up:
        link.send(stack(800))
        time.sleep(0.1)
    return link


def cuts_s(dialect: str) -> Iterator[float]:
    pauses = random.Random(1)
    with CanPort() as port:
        link = started(InverterSettings(dialect=dialect, interface="slcan", channel=port.path))
        for charge_a in range(SAMPLES, 0, -1):
            snapshot = stack(charge_a)
            time.sleep(pauses.uniform(0, 0.2))
            cut_s = time.monotonic()
            link.send(snapshot, is_cut=True)
            while not (port.told and port.told.charge_a == charge_a):
                time.sleep(0.02)
            yield next(frame.at_s for frame in reversed(list(port.frames)) if frame.id == 0x351) - cut_s
        link.stop(2)


def replies_s() -> Iterator[float]:
    with Rs485Inverter() as inverter:
        link, snapshot = started(InverterSettings(dialect="voltronic", port=inverter.path)), stack(800)
        for request in islice(cycle(ROUNDS["voltronic"][-6:]), SAMPLES):
            link.send(snapshot)
            time.sleep(0.05)
            asked_s = time.monotonic()
            assert inverter.ask(request), "a request went unanswered"
            yield time.monotonic() - asked_s
        link.stop(0.5)


def main() -> None:
    runs = {f"cut, {dialect}": cuts_s(dialect) for dialect in ("pylontech", "victron", "sma")}
    for name, run in (runs | {"RS485 reply": replies_s()}).items():
        times_ms = [1000 * each for each in run]
        median_ms, p95_ms = statistics.median(times_ms), statistics.quantiles(times_ms, n=20)[-1]
        print(f"{name:15} median {median_ms:.1f} ms, 95 % {p95_ms:.1f} ms, longest {max(times_ms):.1f} ms")


if __name__ == "__main__":
    main()
