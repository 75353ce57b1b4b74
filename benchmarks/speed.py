"""How fast the real process reacts, and what it costs, against the wire-paced simulator.

    python -m benchmarks.speed [reaction] [baseline] [pylontech] [pace] [cost] [scaling] [--trials 50]

Times are taken in this process, from the moment a simulated pack would report a change until
the limits frame has arrived on the simulated inverter's port. Use an otherwise idle machine.
"""

import argparse
import os
import random
import signal
import statistics
import struct
import sys
import tempfile
import threading
import time
import urllib.request
from contextlib import ExitStack, contextmanager, redirect_stdout
from itertools import pairwise
from pathlib import Path

from gateway.sim import broker
from gateway.sim.healthy import healthy
from gateway.sim.wire.wirings import WIRINGS
from tests.support.bench import cells
from tests.support.rig import Rig, wait_for

# The same process with the summary and the favoured pack taken away: 0x42 and 0x44 for each pack in turn.
ROUND_ROBIN = """
from gateway.bus.scheduler import Scheduler
from gateway.cli import main
from gateway.packs.seplos.v2 import SeplosV2
plan = SeplosV2.plan
SeplosV2.plan = lambda self, address, works: plan(self, address, frozenset())
Scheduler._visit_focus = lambda *_: []
main()
"""
PROFILES = {"seplos-v2": "seplos-polo", "pylontech": "pylontech-us2000c", "pace": "superpack-100"}
SETTLE_S = 50  # identities and parameters are read meanwhile, once
NEAR_MV, OVER_MV = 3400, 3610
REST_MV = {16: 3300, 15: 3330}  # by cell count: further from either stop than NEAR_MV is


def show(what, value, target=""):
    print(f"  {what:<66}{value:>16}   {target}", flush=True)


class Stack:
    """The daemon on `buses` lines of one wiring, with the time of every reply noted."""

    def __init__(self, rig, name, *, count=None, buses=1, round_robin=False, **sections):
        wiring = WIRINGS[name]
        self.rig, self.cells = rig, 15 if name == "pylontech" else 16
        self.addresses = list(wiring.addresses[:count])
        self.turnaround_s = wiring.sockets[0].turnaround_s
        self.packs = {address: self.pack(address) for address in self.addresses}
        self.replies = []  # when a pack began to answer, with the request and the reply
        tables = []
        for number in range(buses):
            (self.port,) = rig.stack.enter_context(wiring.plugged(self.packs))
            named = {"name": f"b{number}"} if buses > 1 else {}
            tables += [table | named | {"addresses": self.addresses} for table in wiring.buses([self.port])]
        self._note_replies()
        command = {"command": (sys.executable, "-c", ROUND_ROBIN)} if round_robin else {}
        sections = {"mqtt": {"port": rig.broker()}, "charging": None} | sections
        rig.configure(stack={"profile": PROFILES[name]}, bus=tables, **sections)
        started_s = time.monotonic()
        self.process = rig.run(**command)
        self.first_frame_s = wait_for(lambda: rig.can.frames)[0].at_s - started_s

    def pack(self, address, odd_mv=None, **values):
        rest_mv = REST_MV[self.cells]
        return healthy(address, cell_voltages_mv=cells(odd_mv or rest_mv, self.cells, rest_mv), **values)

    def _note_replies(self):
        device, hear = self.port.device, self.port.device.hear

        def noting(request):
            replies = list(hear(request))
            self.replies += [(time.monotonic(), request, reply) for reply in replies]
            return replies

        device.hear = noting

    def charge_limits(self, since_s, recent=60):
        frames = (
            frame
            for frame in list(self.rig.can.frames)[-recent:]
            if frame.id == 0x351 and frame.at_s > since_s
        )
        return [(frame.at_s, struct.unpack("<2xh4x", frame.data)[0]) for frame in frames]

    def react(self, address, changed, chance):
        """Seconds until CAN shows the cut: from the change, and from the last byte of the reply that told."""
        # One open MOSFET shows only against the full limit; a stop shows as soon as the last has lifted.
        level = self.full_limit if changed.charge_enabled is False else 1
        wait_for(lambda: self.charge_limits(0)[-1][1] >= level)
        time.sleep(chance.uniform(0, 2.5))
        before, changed_s = self.packs[address], time.monotonic()
        self.packs[address] = changed
        cut_s = wait_for(lambda: [at_s for at_s, limit in self.charge_limits(changed_s) if limit < level])[0]
        self.packs[address] = before
        ends_s = (at_s + len(reply) * 10 / self.port.baud for at_s, _, reply in reversed(self.replies))
        return cut_s - changed_s, cut_s - next(end_s for end_s in ends_s if end_s < cut_s + 0.001)

    def reactions(self, trials):
        """For any pack, a MOSFET and then a cell; then for the pack that is nearest a limit."""
        chance, near = random.Random(1), self.addresses[5]
        self.packs[near] = self.pack(near, NEAR_MV)
        time.sleep(SETTLE_S)
        self.settled_s, self.full_limit = self.charge_limits(0)[-1]
        anywhere = []
        for trial in range(trials):
            address = chance.choice([address for address in self.addresses if address != near])
            changed = (
                self.pack(address, charge_enabled=False)
                if trial < trials / 2
                else self.pack(address, OVER_MV)
            )
            anywhere.append(self.react(address, changed, chance))
        return anywhere, [self.react(near, self.pack(near, OVER_MV), chance) for _ in range(trials)]

    def longest_cell_wait_s(self):
        asked = {}
        for at_s, request, _ in self.replies:
            if request[7:9] == b"42" and at_s > self.settled_s:
                asked.setdefault(request, []).append(at_s)
        return max(later - earlier for times_s in asked.values() for earlier, later in pairwise(times_s))

    def cost(self, duration_s):
        """Percent of one core, and resident megabytes."""

        def cpu_s():
            fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
            return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

        chance, before_s, until_s = random.Random(2), cpu_s(), time.monotonic() + duration_s
        while time.monotonic() < until_s:  # readings that never change would flatter the figures
            for address in self.addresses:
                wobble = {"current_a": round(chance.gauss(-12, 0.1), 2)}
                self.packs[address] = self.pack(address, chance.randint(3298, 3303), **wobble)
            time.sleep(1)
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 100 * (cpu_s() - before_s) / duration_s, int(status.split("VmRSS:")[1].split()[0]) * 1024 / 1e6


@contextmanager
def running(name, **options):
    with tempfile.TemporaryDirectory() as folder:
        stack = ExitStack()
        try:
            yield Stack(Rig(Path(folder), stack), name, **options)
        finally:
            with redirect_stdout(None):  # the rig would print the daemon's log
                stack.close()


def show_reactions(stack, trials, targets=("", "", "", "", "")):
    anywhere, nearest = stack.reactions(trials)
    anywhere_s, nearest_s = (statistics.fmean(t for t, _ in times) for times in (anywhere, nearest))
    to_can_ms = [1000 * each for _, each in anywhere + nearest]
    p99_ms = statistics.quantiles(to_can_ms, n=100, method="inclusive")[98]
    for what, value, target in zip(
        (
            f"any pack until CAN, worst of {trials} (mean {anywhere_s:.2f} s)",
            f"the pack nearest a limit, worst of {trials} (mean {nearest_s:.2f} s)",
            "last byte of the reply until the CAN frame, p99",
            "every cell voltage refreshed within",
            "process start until the first CAN frame",
        ),
        (
            f"{max(anywhere)[0]:.2f} s",
            f"{max(nearest)[0]:.2f} s",
            f"{p99_ms:.1f} ms",
            f"{stack.longest_cell_wait_s():.2f} s",
            f"{stack.first_frame_s:.2f} s",
        ),
        targets,
        strict=True,
    ):
        show(what, value, target)


def wire_floor_s(stack, gap_s):
    """One round of the requests that are repeated, at the simulator's pace and the protocol's gap."""
    recent = {request: reply for at_s, request, reply in stack.replies if at_s > time.monotonic() - 20}
    turnaround_s = stack.turnaround_s
    return sum((len(q) + len(a)) * 10 / stack.port.baud + turnaround_s + gap_s for q, a in recent.items())


def reaction(trials):
    print("16 Seplos V2 packs")
    with running("seplos-v2") as stack:
        show_reactions(stack, trials, ("2.5 s", "1.0 s", "20 ms", "10 s", "5 s"))


def baseline(trials):
    print("16 Seplos V2 packs, plain round robin")
    with running("seplos-v2", round_robin=True) as stack:
        show_reactions(stack, trials)
        show("one round on the wire", f"{wire_floor_s(stack, 0.025):.2f} s")


def protocol(name, trials):
    from gateway.packs import driver_class

    with running(name) as stack:
        print(f"{len(stack.addresses)} {name} packs at {stack.port.baud} baud")
        show_reactions(stack, trials)
        show("one round on the wire", f"{wire_floor_s(stack, driver_class(name).gap_s):.2f} s")
        show("CPU and memory", "{:.2f} %, {:.1f} MB".format(*stack.cost(60)))


def cost(_trials):
    print("16 Seplos V2 packs")
    with running("seplos-v2") as stack:
        time.sleep(SETTLE_S)
        cpu_pct, memory_mb = stack.cost(120)
        show("CPU, of one core, with CAN, MQTT and the black box", f"{cpu_pct:.2f} %", "2 %")
        show("resident memory, the same", f"{memory_mb:.1f} MB", "55 MB")
    web, modbus = (f"127.0.0.1:{broker.free_port()}" for _ in range(2))
    with running("seplos-v2", web={"listen": web}, modbus={"listen": modbus}) as stack:
        done = threading.Event()

        def browse():
            while not done.wait(0.5):
                for route in ("/", "/api/state", "/api/events", "/api/history/day", "/metrics"):
                    urllib.request.urlopen(f"http://{web}{route}", timeout=10).read()

        browser = threading.Thread(target=browse)
        browser.start()
        time.sleep(SETTLE_S)
        show("resident memory with everything on", f"{stack.cost(60)[1]:.1f} MB", "75 MB")
        stack.rig.broker_process.send_signal(signal.SIGSTOP)
        frozen_s = time.monotonic()
        stack.cost(90)
        assert browser.is_alive()
        done.set()
        browser.join()
        times_s = [at_s for at_s, _ in stack.charge_limits(frozen_s, recent=0)]
        longest_s = max(later - earlier for earlier, later in pairwise(times_s))
        show("longest gap between bursts, page open and broker frozen", f"{longest_s:.3f} s", "1.05 s")
        stopped_s = time.monotonic()
        stack.process.terminate()
        assert stack.process.wait() == 0
        show("SIGTERM until exit, the broker still frozen", f"{time.monotonic() - stopped_s:.2f} s", "2 s")


def scaling(_trials):
    print("Buses of 16 Seplos V2 packs, with CAN and MQTT")
    for buses in (1, 2, 5, 10):
        with running("seplos-v2", buses=buses) as stack:
            time.sleep(SETTLE_S)
            cpu_pct, memory_mb = stack.cost(45)
            show(
                f"{16 * buses} packs (CPU for each 16: {cpu_pct / buses:.2f} %)",
                f"{cpu_pct:.2f} %",
                f"{memory_mb:.1f} MB",
            )


PARTS = {
    "reaction": reaction,
    "baseline": baseline,
    "pylontech": lambda trials: protocol("pylontech", trials),
    "pace": lambda trials: protocol("pace", trials),
    "cost": cost,
    "scaling": scaling,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--trials", type=int, default=50)
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.trials)
