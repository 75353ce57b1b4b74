"""A month of simulated days with random faults: are the limits ever wrong, and does memory grow?

    python -m benchmarks.soak [--days 30] [--seed 1]

The plant's packs are encoded as Seplos V2 replies, damaged, and taken through the splitter, the
driver, the controller, the stored state, the events, the JSON documents and the CAN encoder.
Time is virtual, so ports, the broker and the scheduler are not in the loop; the tests cover those.

The faults are a pulled cable, a silent pack, lost, corrupt and late replies, a babbling line, impossible
values, a dead sensor, and restarts.
"""

import argparse
import gc
import json
import random
import struct
import sys
from collections import Counter, deque
from contextlib import suppress
from pathlib import Path

from gateway.control.controller import Controller
from gateway.control.memory import Memory
from gateway.inverter.content import dialects
from gateway.inverter.content.make_rules import Reporter
from gateway.inverter.settings import InverterSettings
from gateway.model import Snapshot
from gateway.outputs.documents import pack_document, stack_document
from gateway.outputs.events import changes
from gateway.packs.driver import FrameError
from gateway.packs.seplos.v2 import SeplosV2
from gateway.sim.plant.faults import Fault
from gateway.sim.plant.loop import ClosedLoop, Scenario
from gateway.sim.plant.site import DAY_S, Site
from gateway.sim.wire.seplos.v2 import SeplosV2Bus

PACKS, STALE_AFTER_S = 3, 10.0
FAULTS = ("cable out", "pack silent", "lossy", "babble", "late", "impossible", "dead sensor", "restart")
FAULT_EVERY_S, FAULT_LASTS_S = 2400, (3, 150)
MEASURED = ("voltage_v", "current_a", "soc_pct", "cell_voltages_mv")


class Troubled:
    """A gateway behind a line on which one fault after another strikes. It judges each of its own steps."""

    def __init__(self, policy, seed):
        self.chance, self.policy = random.Random(seed), policy
        self.tally = Counter()
        self.fault, self.victim, self.until_s = None, 0, 0.0
        self.packs, self.driver, self.held = {}, SeplosV2(), b""
        self.device, self.splitter = SeplosV2Bus(self.packs), self.driver.splitter()
        self.truth = {}  # by pack: when a sound reply last came, and the values in it
        self.start(None)

    def start(self, memory):
        self.controller, self.before = Controller(self.policy, memory=memory), Snapshot(0)
        self.reporter = Reporter(InverterSettings(), self.policy.profile)
        self.ready = False

    def take(self, pack_id, reading, source, now_s):
        struck = self.fault if reading.address == self.victim else None
        if struck == "impossible":
            reading = reading._replace(
                cell_voltages_mv=(self.chance.choice((0, 65535)), *reading.cell_voltages_mv[1:])
            )
        if struck == "dead sensor":
            reading = reading._replace(cell_temperatures_c=(-50.0, *reading.cell_temperatures_c[1:]))
        self.packs[reading.address] = reading
        for query in self.driver.plan(reading.address, frozenset()).vital:
            sound = b"".join(self.device.hear(query.request))
            received = b"" if struck == "pack silent" else self.on_the_line(sound)
            if sound in received and query.name == "telemetry" and struck != "impossible":
                self.truth[pack_id] = (now_s, reading)
            for frame in self.splitter.feed(received):
                with suppress(FrameError):
                    for decoded in self.driver.decode(query.request, frame):
                        self.controller.take(pack_id, decoded, source, now_s)
        return False

    def on_the_line(self, reply):
        luck = self.chance.random()
        if self.fault == "cable out" or (self.fault == "lossy" and luck < 0.15):
            return b""
        if self.fault == "lossy" and luck < 0.3:
            at = self.chance.randrange(len(reply))
            return reply[:at] + bytes([reply[at] ^ 1 << self.chance.randrange(5)]) + reply[at + 1 :]
        if self.fault == "babble":
            return reply[: int(luck * (len(reply) - 1))] + self.chance.randbytes(80)
        if self.fault == "late":  # each reply arrives during the next exchange
            reply, self.held = self.held, reply
        return reply

    def step(self, now_s):
        self.controller.ready = self.ready
        snapshot = self.controller.step(now_s)
        self.tally["steps"] += 1
        self.tally["events"] += len(list(changes(self.before, snapshot)))
        self.judge(snapshot, now_s)
        self.before = snapshot
        if now_s >= self.until_s:
            self.next_fault(now_s)
        return snapshot

    def next_fault(self, now_s):
        self.held = b""
        if self.fault:
            self.fault, self.until_s = None, now_s + self.chance.expovariate(1 / FAULT_EVERY_S)
            return
        self.fault, self.victim = self.chance.choice(FAULTS), self.chance.randrange(PACKS)
        self.until_s = now_s + self.chance.uniform(*FAULT_LASTS_S)
        self.tally["faults"] += 1
        if self.fault == "restart":
            self.start(Memory.model_validate_json(self.controller.remember().model_dump_json()))

    def judge(self, snapshot, now_s):
        if (report := self.reporter.report(snapshot)) is None:
            return
        frames = dialects.PYLONTECH.burst(report)
        _, charge, discharge, _ = struct.unpack("<HhhH", frames[0x351])
        fresh = [name for name, (at_s, _) in self.truth.items() if now_s - at_s <= STALE_AFTER_S]
        stack = json.loads(json.dumps(stack_document(snapshot), allow_nan=False))
        self.tally["steps with nothing fresh"] += not fresh
        self.tally["steps of waking"] += snapshot.phase == "waking"
        if snapshot.phase != "waking":
            self.tally["WRONG: limits beyond the fresh packs'"] += max(charge, discharge) > 500 * len(fresh)
        self.tally["WRONG: measurements published while stale"] += (
            not fresh and stack["voltage_v"] is not None
        )
        for pack in snapshot.packs:
            if pack.online:
                shown, true = pack_document(pack), self.truth[pack.id][1]
                wrong = pack.id not in fresh or not all(
                    is_near(shown[key], getattr(true, key), key) for key in MEASURED
                )
                self.tally["pack states published"] += 1
                self.tally["WRONG: pack values published"] += wrong


def is_near(shown, true, key):
    """Within what the wire can carry; a Seplos reports no current below 0.6 A."""
    if key == "cell_voltages_mv":
        return shown == true
    return abs(shown - true) <= (
        0.6 if key == "current_a" and not shown else 0.1 if key == "soc_pct" else 0.011
    )


def resident_mb():
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) * 1024 / 1e6


def soak(days, seed):
    """Yields the tally after each day. Every tenth night a load that no limit reaches empties the stack."""
    drains = [
        Fault("drain", amperes, after_s=(day + part) * DAY_S)
        for day in range(4, days, 10)
        for amperes, part in ((15, 0.55), (0, 0.95))
    ]
    scenario = Scenario(packs=PACKS, seed=seed, site=Site(clouds=True), faults=tuple(drains))
    gateway = Troubled(scenario.policy(), seed)
    loop = ClosedLoop(scenario, gateway)
    loop.observer = lambda _: gateway.fault is not None  # second by second through each fault
    for _ in range(days):
        deque(loop.run(days=1), maxlen=0)
        yield gateway.tally


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    for day, tally in enumerate(soak(arguments.days, arguments.seed), 1):
        gc.collect()
        sizes = f"{resident_mb():.1f} MB, {sys.getallocatedblocks()} blocks"
        print(f"day {day}: {tally['faults']} faults so far, {sizes}", flush=True)
    print("\n".join(f"{count:>9}  {what}" for what, count in sorted(tally.items(), reverse=True)))
    sys.exit(any(count for what, count in tally.items() if what.startswith("WRONG")))


if __name__ == "__main__":
    main()
