"""How fast the gateway reacts, and what it costs, against the wire-paced simulator.

    python -m benchmarks.speed [sweep] [reaction] [cost] [scaling] [--only WIRING] [--against CHECKOUT]

`sweep` runs in virtual time. The other parts run the real process, several side by side, and want an
otherwise idle machine. All four take under six minutes.

Each protocol is polled at its largest stack. The wire floor includes the simulated pack's turnaround and the
protocol's gap. `sweep` takes every moment from the first limits on, for every pack, and plays the worst
through to the limit, so it does not depend on the machine. `reaction` runs for 60 s from the first limits.
CPU time is summed over the threads. A CHECKOUT that needs other libraries needs a `.venv` of its own.
"""

import argparse
import compileall
import multiprocessing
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
from functools import partial
from itertools import cycle, pairwise
from pathlib import Path

from gateway.packs import PROTOCOLS
from gateway.sim import broker
from gateway.sim.wire.wirings import WIRINGS
from tests.support.rig import Rig, wait_for
from tests.support.sweep import NEAR_MV, OVER_MV, is_polled, pack, swept

HERE = Path(__file__).resolve().parent.parent
SWEEP_S, TRIALS_S, COST_S, SCALING_S = 180, 60, 45, 15
SETTLE_S = 55  # identities and parameters are read meanwhile, once
START_S = 1.2  # between daemons, so that none has to share a core while it starts


def show(*rows):
    """A Markdown table, whose first row is its head."""
    widths = [max(len(str(value)) for value in column) for column in zip(*rows, strict=True)]
    for row in (rows[0], ["-" * width for width in widths], *rows[1:]):
        print("|", " | ".join(f"{value:<{width}}" for value, width in zip(row, widths, strict=True)), "|")
    print(flush=True)


def side_by_side(calls):
    """Each in a process of its own, since threads would wait for each other's simulators."""
    with multiprocessing.Pool(len(calls)) as pool:
        started = []
        for call in calls:
            started.append(pool.apply_async(call))
            time.sleep(START_S)
        pool.close()
        pool.join()  # even if one has failed: the others must end their daemons
    return [each.get() for each in started]


def nearest_and_others(name):
    addresses = list(WIRINGS[name].addresses)
    near = addresses.pop(len(addresses) // 3)
    return near, addresses or [near]


def sweep_row(name):
    wiring, (near, _) = WIRINGS[name], nearest_and_others(name)
    stack = partial(swept, name, addresses=tuple(wiring.addresses))
    worst, alarms_s = {}, 0.0
    for nearest in (None, near):
        with stack(near=nearest) as run:
            worst[nearest] = run.run(SWEEP_S).worst()
            alarms_s = max(alarms_s, run.worst("alarms").took_s)
    nearest = max(worst, key=worst.get)
    with stack(near=nearest) as again:  # that very moment, played through to the limit
        any_s = again.react(worst[nearest].address, worst[nearest].at_s)
    floor_s, near_s = run.floor_s, run.worst(addresses=[near]).took_s
    figures = (
        f"{floor_s:.2f} s",
        f"{any_s:.2f} s",
        f"{any_s / floor_s:.2f}",
        f"{near_s:.2f} s",
        f"{alarms_s:.1f} s",
    )
    return name, len(wiring.addresses), run.port.baud, *figures


def sweep(options):
    print(f"The worst reaction, over every pack and moment of {SWEEP_S} s from the start, in virtual time")
    head = "Wiring", "Packs", "Baud", "Wire floor", "Any pack", "In floors", "Nearest a limit", "Alarms"
    show(head, *map(sweep_row, options.only))


class Stack:
    """The daemon of a checkout on `buses` lines of one wiring, each with its largest stack."""

    def __init__(self, rig, name, cell_count=16, *, buses=1, checkout=HERE, **sections):
        wiring = WIRINGS[name]
        self.rig, self.cell_count = rig, cell_count
        self.packs = {address: pack(address, cell_count) for address in wiring.addresses}
        tables = []
        for number in range(buses):
            (self.port,) = rig.stack.enter_context(wiring.plugged(self.packs))
            named = {"name": f"b{number}"} if buses > 1 else {}
            tables += [table | named | {"addresses": list(self.packs)} for table in wiring.buses([self.port])]
        sections = {"mqtt": {"port": rig.broker()}, "charging": None} | sections
        rig.configure(
            stack={"profile": f"generic-lfp-{cell_count}s", "capacity_ah": 100}, bus=tables, **sections
        )
        python = checkout / ".venv/bin/python"
        command = (python if python.exists() else sys.executable, "-m", "gateway")
        started_s = time.monotonic()
        self.process = rig.run(command=command, env={"PYTHONPATH": str(checkout)})
        wait_for(lambda: rig.can.frames or self.process.poll() is not None)
        assert rig.can.frames, f"{checkout} does not run; does it need a .venv of its own?\n{rig.log}"
        self.first_frame_s = rig.can.frames[0].at_s - started_s

    def charge_limits(self, since_s=0.0, recent=60):
        frames = list(self.rig.can.frames)[-recent:]
        frames = (frame for frame in frames if frame.id == 0x351 and frame.at_s > since_s)
        return [(frame.at_s, struct.unpack("<2xh4x", frame.data)[0]) for frame in frames]

    def react(self, address, requests):
        """Puts a cell past its limit just after the pack has answered one of the requests that show it.

        Returns the seconds until CAN allows no charge: from then, and from the end of the reply that told.
        """
        wait_for(lambda: any(limit for _, limit in self.charge_limits()[-1:]))
        device, before, answered = self.port.device, self.packs[address], []
        hear = device.hear

        def spoiling(request):
            replies = list(hear(request))
            if request in requests:
                answered.append((time.monotonic(), sum(map(len, replies)) * 10 / self.port.baud))
                self.packs[address] = pack(address, self.cell_count, OVER_MV)
            return replies

        device.hear = spoiling
        changed_s, _ = wait_for(lambda: answered)[0]
        cut_s = wait_for(lambda: [at_s for at_s, limit in self.charge_limits(changed_s) if not limit])[0]
        device.hear, self.packs[address] = hear, before
        return cut_s - changed_s, cut_s - sum(answered[1])

    def cost(self, duration_s):
        """Percent of one core, and resident megabytes."""
        folder = Path(f"/proc/{self.process.pid}")

        def cpu_s():
            return sum(int(path.read_text().split()[0]) for path in folder.glob("task/*/schedstat")) / 1e9

        chance, before_s, started_s = random.Random(2), cpu_s(), time.monotonic()
        for _ in range(duration_s):  # readings that never change would flatter the figures
            for address in self.packs:
                current_a = round(chance.gauss(-12, 0.1), 2)
                self.packs[address] = pack(
                    address, self.cell_count, chance.randint(3298, 3303), current_a=current_a
                )
            time.sleep(1)
        memory_kib = int((folder / "status").read_text().split("VmRSS:")[1].split()[0])
        return 100 * (cpu_s() - before_s) / (time.monotonic() - started_s), memory_kib * 1024 / 1e6


@contextmanager
def running(*arguments, **options):
    with tempfile.TemporaryDirectory() as folder:
        stack = ExitStack()
        try:
            yield Stack(Rig(Path(folder), stack), *arguments, **options)
        finally:
            with redirect_stdout(None):  # the rig would print the daemon's log
                stack.close()


def reaction_row(name):
    near, others = nearest_and_others(name)
    random.Random(1).shuffle(others)
    with swept(name, addresses=tuple(WIRINGS[name].addresses)) as virtual:
        virtual.run(40)
    took_s, to_can_ms = {False: [], True: []}, []
    with running(name, virtual.cell_count) as stack:
        stack.packs[near] = pack(near, stack.cell_count, NEAR_MV)
        until_s = time.monotonic() + TRIALS_S
        for other in cycle(others):
            for is_near, address in enumerate((other, near)):
                requests = {exchange.request for _, exchange in virtual.shown["cells", address]}
                whole_s, last_s = stack.react(address, requests)
                took_s[is_near].append(whole_s)
                to_can_ms.append(1000 * last_s)
            if time.monotonic() > until_s:
                break
    figures = virtual.floor_s, max(took_s[False]), max(took_s[True]), stack.first_frame_s
    to_can = f"{statistics.median(to_can_ms):.0f} ms ({max(to_can_ms):.0f})"
    return name, len(to_can_ms), *(f"{each:.2f} s" for each in figures), to_can


def reaction(options):
    print(
        f"The real process, worst of the trials in {TRIALS_S} s from its first limits, each at a worst moment"
    )
    head = (
        "Wiring",
        "Trials",
        "Wire floor",
        "Any pack",
        "Nearest a limit",
        "Start to CAN",
        "Reply to CAN (worst)",
    )
    show(head, *side_by_side([partial(reaction_row, name) for name in options.only]))


def settled_cost(duration_s, **options):
    with running("seplos-v2", **options) as stack:
        stack.cost(SETTLE_S)
        return stack.cost(duration_s)


def with_everything_on():
    web, modbus = (f"127.0.0.1:{broker.free_port()}" for _ in range(2))
    with running("seplos-v2", web={"listen": web}, modbus={"listen": modbus}) as stack:
        done = threading.Event()

        def browse():
            while not done.wait(0.5):
                for route in ("/", "/api/state", "/api/events", "/api/history/day", "/metrics"):
                    urllib.request.urlopen(f"http://{web}{route}", timeout=10).read()

        browser = threading.Thread(target=browse, daemon=True)
        browser.start()
        _, memory_mb = stack.cost(SETTLE_S)
        stack.rig.broker_process.send_signal(signal.SIGSTOP)
        frozen_s = time.monotonic()
        stack.cost(COST_S)
        assert browser.is_alive()
        done.set()
        browser.join()
        times_s = [at_s for at_s, _ in stack.charge_limits(frozen_s, recent=0)]
        gap_s, stopped_s = max(later - earlier for earlier, later in pairwise(times_s)), time.monotonic()
        stack.process.terminate()
        assert stack.process.wait() == 0
        return f"{memory_mb:.1f} MB", f"{gap_s:.3f} s", f"{time.monotonic() - stopped_s:.2f} s"


def cost(options):
    print(f"16 Seplos V2 packs with CAN, MQTT and the black box, over {COST_S} s")
    checkouts = [HERE, *options.against]
    for checkout in checkouts:  # a process that has had to compile holds more memory
        compileall.compile_dir(checkout / "gateway", quiet=1)
    calls = [partial(settled_cost, COST_S, checkout=checkout) for checkout in checkouts]
    *costs, everything = side_by_side([*calls, with_everything_on])
    (own_pct, own_mb), rows = costs[0], [("Checkout", "CPU", "Memory", "This one's CPU", "This one's memory")]
    for checkout, (cpu_pct, memory_mb) in zip(checkouts, costs, strict=True):
        against = f"{own_pct / cpu_pct - 1:+.1%}", f"{own_mb / memory_mb - 1:+.1%}"
        rows.append((checkout.name, f"{cpu_pct:.2f} %", f"{memory_mb:.1f} MB", *against))
    show(*rows)
    print("The same with Modbus and the page in use, and then with the broker frozen")
    show(("Memory", "Longest gap between CAN bursts", "SIGTERM to exit"), everything)


def scaling(_options):
    print(f"Buses of 16 Seplos V2 packs, over {SCALING_S} s")
    counts = (1, 2, 5, 10)
    costs = side_by_side([partial(settled_cost, SCALING_S, buses=count) for count in counts])
    show(
        ("Buses", *counts),
        ("CPU", *(f"{pct:.2f} %" for pct, _ in costs)),
        ("Memory", *(f"{mb:.1f} MB" for _, mb in costs)),
    )


PARTS = {part.__name__: part for part in (sweep, reaction, cost, scaling)}

if __name__ == "__main__":
    polled = [name for name in WIRINGS if is_polled(name)]
    usual = [next(name for name in polled if WIRINGS[name].protocol == protocol) for protocol in PROTOCOLS]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=polled,
        default=usual,
        metavar="WIRING",
        help="default: the first polled one of each protocol",
    )
    parser.add_argument(
        "--against",
        nargs="+",
        type=lambda text: Path(text).resolve(),
        default=[],
        metavar="CHECKOUT",
        help="whose cost to measure beside this one's",
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    for checkout in options.against:
        if not (checkout / "gateway").is_dir():  # or the installed package would be measured twice
            parser.error(f"{checkout} is no checkout of packgate")
    for part in options.parts or PARTS:
        PARTS[part](options)
