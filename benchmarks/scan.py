"""Does `packgate scan`, as a process on a pseudo-terminal, find each protocol every time?

python -m benchmarks.scan [--runs 20] [--side-by-side 10] [--busy-cores 0]
"""

import argparse
import subprocess
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from statistics import median

from gateway.packs import PROTOCOLS
from gateway.sim.healthy import healthy
from gateway.sim.wire.wirings import WIRINGS

PACKS = 2


def scan(protocol: str) -> tuple[float, str | None]:
    """How long it took, and what went wrong."""
    wiring, started_s = WIRINGS[protocol], time.monotonic()
    cells = 15 if protocol == "pylontech" else 16
    packs = {address: healthy(address, cells=cells) for address in wiring.addresses[:PACKS]}
    with wiring.plugged(packs) as ports:
        command = [sys.executable, "-m", "gateway", "scan", ports[0].path]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
    expected = [wiring.buses(ports)[0] | {"addresses": list(packs)}]
    found = tomllib.loads(result.stdout).get("bus")
    return time.monotonic() - started_s, None if found == expected else f"{found or result.stderr[-300:]}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--side-by-side", type=int, default=10)
    parser.add_argument("--busy-cores", type=int, default=0)
    options, failed = parser.parse_args(), False
    with ExitStack() as stack, ThreadPoolExecutor(options.side_by_side) as pool:
        for _ in range(options.busy_cores):
            busy = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(busy.kill)
        started = {name: [pool.submit(scan, name) for _ in range(options.runs)] for name in PROTOCOLS}
        for protocol, runs in started.items():
            times_s, outcomes = zip(*(run.result() for run in runs), strict=True)
            faults = list(filter(None, outcomes))
            failed |= bool(faults)
            took = f"median {median(times_s):.0f} s, longest {max(times_s):.0f} s"
            print(f"{protocol:<13} {len(runs) - len(faults)} of {len(runs)}, {took}", *faults, sep="\n  ")
    sys.exit(failed)


if __name__ == "__main__":
    main()
