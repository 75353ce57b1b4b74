"""Managed mode, table mode and the usual gateway, side by side in closed loop with the simulated plant.

    python benchmarks/closed_loop.py SEED... [--count N] [--only WORD] [--modes managed,table,usual]

The seed draws the scenarios, so its figures are the same each time. docs/simulation.md defines them.
"""

import argparse
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from statistics import median

from gateway.sim.plant.draw import Drawn, draw
from gateway.sim.plant.judge import score
from gateway.sim.plant.scoring.figures import ESSENTIAL, Score

MODES = ("managed", "table", "usual")
Result = tuple[Drawn, Score]


def run(job: tuple[Drawn, str]) -> tuple[Score, float]:
    drawn, mode = job
    started_s = time.process_time()
    scenario = replace(drawn.scenario, charging={"mode": "managed" if mode == "managed" else "table"})
    return score(scenario, drawn.days, usual=mode == "usual"), time.process_time() - started_s


def _lead_shrunk_pct(each: Score) -> float | None:
    return each.lead_pct[0] - each.lead_pct[-1] if each.lead_pct[1:] else None


def _frozen_ah(each: Score) -> float | None:
    return each.cold_charge_ah if each.could_charge_frozen else None


# The name of the target, its heading, the figure, which end is the worst, and its decimals.
FIGURES: tuple[tuple[str, str, Callable[[Score], float | None], Callable[..., float], int], ...] = (
    ("trips", "BMS trips", lambda each: each.trips.total(), max, 0),
    ("cell", "highest cell, mV", lambda each: each.highest_cell_mv, max, 0),
    ("cold", "charge into a frozen pack, Ah", _frozen_ah, max, 2),
    ("dark", "house dark above 20 %, s", lambda each: each.dark_s, max, 0),
    ("energy", "energy, %", lambda each: each.energy_pct, min, 1),
    ("slower", "slower to 95 %, %", lambda each: each.slower_pct, max, 1),
    ("hunting", "reversals in an hour", lambda each: each.reversals, max, 0),
    ("float", "float and SOC 100 (1: yes)", lambda each: each.floated, min, 0),
    ("empty", "SOC sent when empty, %", lambda each: each.empty_soc_pct, max, 0),
    (
        "overload",
        "overload beyond its time, s",
        lambda s: max(0, s.overload_s - s.overload_allowed_s),
        max,
        0,
    ),
    ("unheld", "the same, under a limit that is ignored (no target)", lambda s: s.unheld_overload_s, max, 0),
    ("sudden", "trips that no limit could prevent (no target)", lambda s: s.sudden_trips, max, 0),
    ("lag", "frozen charge while a charger lags, Ah (no target)", lambda s: s.lag_charge_ah, max, 2),
    ("lead", "runner's lead shrunk by, %", _lead_shrunk_pct, min, 2),
    ("wake", "woken (1: yes)", lambda each: each.woke, min, 0),
)


def _line(each: Score) -> str:
    misses, line = set(each.misses()), ""
    for name, _, figure, _, decimals in FIGURES:
        value = figure(each)
        line += ("-" if value is None else f"{value:.{decimals}f}").rjust(8) + " !"[name in misses]
    return line


def _misses(results: Sequence[Result]) -> Iterator[str]:
    for drawn, each in results:
        for name, heading, figure, _, decimals in FIGURES:
            if name in each.misses():
                yield f"{drawn.name}: {heading}: {figure(each):.{decimals}f}. {each.causes.get(name, '')}"


def _summary(results: dict[str, list[Result]]) -> Iterator[str]:
    """An inverter that ignores the current limit has a column of its own: no limit holds it to a current."""
    columns = {mode: [each for drawn, each in ran if not _is_deaf(drawn)] for mode, ran in results.items()}
    columns |= {f"{mode}, deaf": [s for d, s in ran if _is_deaf(d)] for mode, ran in results.items()}
    yield f"| Scenarios that miss / are tested (worst figure) | {' | '.join(columns)} |"
    yield "|---" * (1 + len(columns)) + "|"
    for name, heading, figure, worst, decimals in FIGURES:
        cells = []
        for scores in columns.values():
            values = [value for each in scores if (value := figure(each)) is not None]
            missed = (
                sum(map(bool, values)) if "no target" in heading else sum(name in s.misses() for s in scores)
            )
            cells.append(f"{missed} / {len(values)} ({worst(values):.{decimals}f})" if values else "-")
        yield f"| {heading} | {' | '.join(cells)} |"
    everything = {name for name, *_ in FIGURES}
    for heading, targets in (("the first four targets", set(ESSENTIAL)), ("every target", everything)):
        met = (f"{sum(not targets & set(s.misses()) for s in ran)} of {len(ran)}" for ran in columns.values())
        yield f"| scenarios that meet {heading} | {' | '.join(met)} |"


def _against_table(results: dict[str, list[Result]]) -> Iterator[str]:
    """By the clock alone, so that this owes nothing to the yardstick for "slower"."""
    pairs = zip(results.get("managed", ()), results.get("table", ()), strict=False)
    times_s = [(m.filled_after_s, t.filled_after_s) for (drawn, m), (_, t) in pairs if not _is_deaf(drawn)]
    if later_pct := [
        100 * (managed_s / table_s - 1) for managed_s, table_s in times_s if managed_s and table_s
    ]:
        yield (
            f"Time to 95 %, managed against table mode, on {len(later_pct)} first days (deaf left out): "
            f"median {median(later_pct):+.1f} %, from {min(later_pct):+.1f} to {max(later_pct):+.1f} %; "
            f"{sum(pct > 5 for pct in later_pct)} over 5 % later"
        )


def _is_deaf(drawn: Drawn) -> bool:
    return "deaf-to-current" in drawn.name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("seeds", type=int, nargs="*", default=[1])
    parser.add_argument("--count", default=100, type=int, help="for each seed")
    parser.add_argument("--only", default="", metavar="WORD", help="scenarios whose name contains this")
    parser.add_argument(
        "--modes",
        default=",".join(MODES),
        type=lambda text: text.split(","),
        help="all are scored, but only the first has its misses listed with their causes",
    )
    parser.add_argument("--jobs", default=os.cpu_count(), type=int)
    arguments = parser.parse_args()
    drawn = (draw(seed, number) for seed in arguments.seeds for number in range(1, arguments.count + 1))
    modes, chosen = arguments.modes, [each for each in drawn if arguments.only in each.name]
    if not chosen or not set(modes) <= set(MODES):
        parser.error(f"no scenario has that word in its name, or a mode is none of {', '.join(MODES)}")
    started_s, cpu_s = time.monotonic(), 0.0
    results: dict[str, list[Result]] = {mode: [] for mode in modes}
    print(f"{'! marks a missed target':72}" + "".join(f"{name:>8} " for name, *_ in FIGURES) + " CPU s")
    with ProcessPoolExecutor(max(1, arguments.jobs)) as pool:
        jobs = [(each, mode) for each in chosen for mode in modes]
        for (each, mode), (figures, spent_s) in zip(jobs, pool.map(run, jobs), strict=True):
            results[mode].append((each, figures))
            cpu_s += spent_s
            print(
                f"{each.name if mode == modes[0] else '':64}{mode:8}{_line(figures)}{spent_s:6.1f}",
                flush=True,
            )
    print(f"\nMisses in {modes[0]} mode:", *_misses(results[modes[0]]), "", *_summary(results), sep="\n")
    took = f"{len(chosen)} scenarios: {time.monotonic() - started_s:.0f} s, {cpu_s:.0f} s of CPU"
    print("", *_against_table(results), took, sep="\n")


if __name__ == "__main__":
    main()
