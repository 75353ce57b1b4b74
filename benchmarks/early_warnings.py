"""Plants one fault at a time in simulated stacks and reports whether, and when, it is named.

    python -m benchmarks.early_warnings [--first-seed N] [--each N] [--healthy N] [--packs N] [--only FAULT]

Exits with 1 if a fault is missed or anything else is raised. A cycle is a day of the simulated site.

Stacks of 2 to 6 packs, at 12 to 33 °C, run for two cycles. The nine faults are: one cable at 4 or 10 times
its 4 mΩ, all cables but one at 4 times, a cell at 90 or 75 % capacity, a cell 4 % ahead or 6 % behind, and
a gauge 15 points low or high. In a healthy stack, cables vary by ±30 % and gauges by ±3 points.
"""

import argparse
import re
from collections.abc import Callable
from random import Random
from typing import NamedTuple

from gateway.outputs.early_warnings.output import EarlyWarnings
from gateway.sim.plant.faults import Fault
from gateway.sim.plant.loop import ClosedLoop, Scenario
from gateway.sim.plant.pack import SimPack
from gateway.sim.plant.site import DAY_S, Site

PROFILES = ("seplos-polo", "seplos-polo-r", "superpack-100", "pylontech-us2000b-plus")
INVERTERS = ("obedient", "obedient", "slow", "high", "leaking")
SIZES = (2, 3, 3, 4, 4, 6)
DAYS = 2


class Finding(NamedTuple):
    code: str
    pack: str | None
    cells: tuple[int, ...]


class Planted(NamedTuple):
    code: str
    faults: Callable[[int, int, int], list[Fault]]  # of the pack, the cell and the number of packs
    fewest_packs: int = 2


def _one(kind: str, amount: float) -> Callable[[int, int, int], list[Fault]]:
    return lambda pack, cell, _: [Fault(kind, amount, pack, cell)]


def _all_cables_but_one(pack: int, _: int, count: int) -> list[Fault]:
    return [Fault("cable", 4, other) for other in range(count) if other != pack]


PLANTED = {
    "cable x4": Planted("current_too_low", _one("cable", 4)),
    "cable x10": Planted("current_too_low", _one("cable", 10)),
    "other cables x4": Planted("current_too_high", _all_cables_but_one, fewest_packs=3),
    "cell at 90 %": Planted("cell_weak", _one("weak_cell", 0.9)),
    "cell at 75 %": Planted("cell_weak", _one("weak_cell", 0.75)),
    "cell 4 % ahead": Planted("cell_unbalanced", _one("runner", 4)),
    "cell 6 % behind": Planted("cell_unbalanced", _one("runner", -6)),
    "gauge -15": Planted("gauge_disagrees", _one("gauge", -15)),
    "gauge +15": Planted("gauge_disagrees", _one("gauge", 15), fewest_packs=3),
}


def stack(random: Random, count: int, faults: list[Fault]) -> ClosedLoop:
    """Beyond the plant's own scatter, packs stand in a rack that is up to 6 °C warmer at the top."""
    site = Site(clouds=random.random() < 0.5, room_c=random.uniform(12, 27))
    scenario = Scenario(
        profile=random.choice(PROFILES),
        packs=count,
        inverter=random.choice(INVERTERS),
        site=site,
        faults=tuple(faults),
        soc_pct=random.uniform(25, 45),
        seed=random.getrandbits(32),
    )
    loop, rise_c = ClosedLoop(scenario), random.uniform(0, 6)
    for height, pack in enumerate(loop.plant.packs):
        _warm(pack, rise_c * height / (count - 1))
    return loop


def _warm(pack: SimPack, by_c: float) -> None:
    carry = pack.carry
    pack.cells.temperature_c += by_c
    pack.carry = lambda current_a, heater_w, room_c, step_s: carry(current_a, heater_w, room_c + by_c, step_s)


def findings(loop: ClosedLoop, days: float) -> dict[Finding, float]:
    """Everything that was ever raised, and after how many days."""
    warnings, start_s, found = EarlyWarnings(), loop.plant.now_s, {}
    for snapshot in loop.run(days):
        warnings.publish(snapshot, ())
        for code, text, pack in warnings.notices:
            finding = Finding(code, pack, tuple(map(int, re.findall(r"cell (\d+)", text))))
            found.setdefault(finding, (snapshot.at_s - start_s) / DAY_S)
    return found


def faulty(name: str, seed: int, sizes: tuple[int, ...] = SIZES) -> tuple[Finding, dict[Finding, float]]:
    """What should be found, and what was."""
    planted, random = PLANTED[name], Random(f"{name} {seed}")
    count = max(planted.fewest_packs, random.choice(sizes))
    pack, cell = random.randrange(count), random.randint(1, 15)
    expected = Finding(planted.code, str(pack), (cell,) if planted.code.startswith("cell") else ())
    return expected, findings(stack(random, count, planted.faults(pack, cell, count)), DAYS)


def healthy(seed: int, sizes: tuple[int, ...] = SIZES, days: float = DAYS) -> dict[Finding, float]:
    """Cables differ by up to 30 % either way, and gauges by 3 points."""
    random = Random(f"healthy {seed}")
    count = random.choice(sizes)
    scatter = [Fault("cable", random.uniform(0.7, 1.3), pack) for pack in range(count)]
    scatter += [Fault("gauge", random.uniform(-3, 3), pack) for pack in range(count)]
    return findings(stack(random, count, scatter), days)


def _report_healthy(seeds: range, sizes: tuple[int, ...]) -> int:
    noisy = 0
    for seed in seeds:
        if found := healthy(seed, sizes):
            noisy += 1
            print(f"  seed {seed}: healthy, raised {found}")
    print(f"healthy          {noisy} of {len(seeds)} raised a warning in {DAYS} cycles")
    return noisy


def _report_faulty(name: str, seeds: range, sizes: tuple[int, ...]) -> int:
    days, others = [], 0
    for seed in seeds:
        expected, found = faulty(name, seed, sizes)
        if set(found) != {expected}:
            print(f"  seed {seed}: planted {expected}, raised {found}")
        days += [found[expected]] if expected in found else []
        others += len(found.keys() - {expected})
    when = f"within {max(days):.2f} cycles" if days else "never"
    print(f"{name:<16} named in {len(days)} of {len(seeds)}, {when}; {others} other warnings")
    return len(seeds) - len(days) + others


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--each", type=int, default=2, help="stacks for each fault")
    parser.add_argument("--healthy", type=int, default=20, help="healthy stacks")
    parser.add_argument("--only", choices=PLANTED, action="append")
    parser.add_argument("--packs", type=int, choices=range(2, 17), metavar="N", help="otherwise 2 to 6")
    options = parser.parse_args()
    first, sizes = options.first_seed, (options.packs,) if options.packs else SIZES
    failures = _report_healthy(range(first, first + options.healthy), sizes)
    for name in options.only or PLANTED:
        failures += _report_faulty(name, range(first, first + options.each), sizes)
    return min(failures, 1)


if __name__ == "__main__":
    raise SystemExit(main())
