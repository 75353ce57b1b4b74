"""Managed mode, table mode and the usual gateway, side by side in closed loop with the simulated plant.

    python benchmarks/closed_loop.py [--only WORD] [--modes managed,table,usual] [--jobs N]

Every run is seeded, so the figures are the same each time. docs/simulation.md defines them.
"""

import argparse
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

from gateway.sim.plant.faults import Fault
from gateway.sim.plant.inverter import KINDS
from gateway.sim.plant.judge import Score, score
from gateway.sim.plant.loop import Scenario
from gateway.sim.plant.site import HOUR_S, Site

DAYS = 3
MODES = ("managed", "table", "usual")
PROFILES = ("seplos-polo", "pylontech-us2000b-plus", "superpack-100", "seplos-polo-r")
STRONG_SUN = Site(sun_c=(0.9,))
# Each meets every kind of inverter, and the profiles take turns.
STORIES: dict[str, dict[str, Any]] = {
    "clouds": {"site": Site(sun_c=(0.8,), clouds=True)},
    "runner": {"faults": (Fault("runner", 5),)},
    "cable": {"faults": (Fault("cable", 2),), "site": STRONG_SUN},
    "dropout": {
        "faults": (Fault("power", 0, after_s=2.6 * HOUR_S), Fault("data", 0, after_s=2.6 * HOUR_S)),
        "site": STRONG_SUN,
        "soc_pct": 10.0,
    },
    "frost": {"site": Site(room_c=8.5, room_swing_c=16)},
    "gauge": {"faults": (Fault("gauge", -20),)},
    # Off grid, with gauges that read high, a dark day, and a load that bypasses the inverter for 23 hours.
    "deep": {
        "faults": (
            *(Fault("gauge", 15, pack) for pack in range(3)),
            Fault("drain", 4),
            Fault("drain", 0, after_s=23 * HOUR_S),
        ),
        "site": Site(sun_c=(0.0, 0.6, 0.6), grid=False),
        "soc_pct": 20.0,
    },
    "heat": {"faults": (Fault("weak_cell", 0.88),), "site": Site(room_c=37, room_swing_c=6)},
}


def scenarios() -> Iterator[tuple[str, Scenario]]:
    for row, (story, settings) in enumerate(STORIES.items()):
        for column, inverter in enumerate(KINDS):
            profile = PROFILES[(row + column) % len(PROFILES)]
            # Pylontech may be charged in frost, so a 16-cell pack meets that inverter as well.
            for each in (profile, "seplos-polo") if story == "frost" and "pylon" in profile else (profile,):
                scenario = Scenario(each, inverter=inverter, seed=100 * row + column, **settings)
                yield f"{story} {inverter} {each.removesuffix('-us2000b-plus')}", scenario


def run(job: tuple[Scenario, str]) -> tuple[Score, float]:
    scenario, mode = job
    started_s = time.process_time()
    scenario = replace(scenario, charging={"mode": "managed" if mode == "managed" else "table"})
    return score(scenario, DAYS, usual=mode == "usual"), time.process_time() - started_s


def _lead_shrunk_pct(each: Score) -> float | None:
    return each.lead_pct[0] - each.lead_pct[-1] if each.lead_pct else None


# The name of the check, its heading, the figure, which end is the worst, and its decimals.
FIGURES: tuple[tuple[str, str, Callable[[Score], float | None], Callable[..., float], int], ...] = (
    ("trips", "BMS trips", lambda each: each.trips.total(), max, 0),
    ("cell", "highest cell, mV", lambda each: each.highest_cell_mv, max, 0),
    ("cold", "charge into a cold pack, Ah", lambda each: each.cold_charge_ah, max, 2),
    ("overload", "overload beyond the delay, s", lambda each: each.overload_s, max, 0),
    ("energy", "energy, %", lambda each: each.energy_pct, min, 1),
    ("slower", "slower to 95 %, %", lambda each: each.slower_pct, max, 1),
    ("hunting", "reversals in an hour", lambda each: each.reversals, max, 0),
    ("lead", "runner's lead shrunk by, %", _lead_shrunk_pct, min, 2),
    ("wake", "woken (1: yes)", lambda each: each.woke, min, 0),
    ("dumped", "dumped to the grid, Ah", lambda each: each.dumped_ah, max, 2),
)


def _line(each: Score) -> str:
    misses, line = set(each.misses()), ""
    for name, _, figure, _, decimals in FIGURES:
        value = figure(each)
        line += ("-" if value is None else f"{value:.{decimals}f}").rjust(8) + " !"[name in misses]
    return line


def _summary(modes: Sequence[str], scores: dict[str, list[Score]]) -> Iterator[str]:
    yield f"| Worst figure (scenarios that miss / are tested) | {' | '.join(modes)} |"
    yield "|---" * (1 + len(modes)) + "|"
    for name, heading, figure, worst, decimals in FIGURES:
        cells = []
        for mode in modes:
            values = [value for each in scores[mode] if (value := figure(each)) is not None]
            missed = sum(name in each.misses() for each in scores[mode])
            count = "" if name == "dumped" else f" ({missed} / {len(values)})"
            cells.append(f"{worst(values):.{decimals}f}{count}" if values else "-")
        yield f"| {heading} | {' | '.join(cells)} |"
    met = (f"{sum(not any(each.misses()) for each in scores[mode])} of {len(scores[mode])}" for mode in modes)
    yield f"| scenarios that meet every target | {' | '.join(met)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", default="", metavar="WORD", help="scenarios whose name contains this")
    parser.add_argument("--modes", default=",".join(MODES), type=lambda text: text.split(","))
    parser.add_argument("--jobs", default=os.cpu_count(), type=int)
    arguments = parser.parse_args()
    modes, chosen = arguments.modes, {name: each for name, each in scenarios() if arguments.only in name}
    if not chosen or not set(modes) <= set(MODES):
        parser.error(f"the stories are {', '.join(STORIES)}; the modes are {', '.join(MODES)}")
    started_s, cpu_s = time.monotonic(), 0.0
    scores: dict[str, list[Score]] = {mode: [] for mode in modes}
    print(f"{'! marks a missed target':46}" + "".join(f"{name:>8} " for name, *_ in FIGURES) + " CPU s")
    with ProcessPoolExecutor(max(1, arguments.jobs)) as pool:
        results = pool.map(run, [(scenario, mode) for scenario in chosen.values() for mode in modes])
        for name in chosen:
            for mode in modes:
                each, spent_s = next(results)
                scores[mode].append(each)
                cpu_s += spent_s
                print(f"{name if mode == modes[0] else '':38}{mode:8}{_line(each)}{spent_s:6.1f}", flush=True)
    print("", *_summary(modes, scores), sep="\n")
    taken_s = time.monotonic() - started_s
    print(f"\n{len(chosen)} scenarios of {DAYS} days: {taken_s:.0f} s, {cpu_s:.0f} s of CPU")


if __name__ == "__main__":
    main()
