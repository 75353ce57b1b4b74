"""Draws docs/images/one-day.svg: a runner cell 5 % ahead, in managed mode and behind the usual gateway.

pip install matplotlib && python benchmarks/closed_loop_plot.py docs/images/one-day.svg
"""

import sys

from matplotlib import pyplot

from gateway.sim.plant.faults import Fault
from gateway.sim.plant.loop import ClosedLoop, Scenario
from gateway.sim.plant.site import HOUR_S, Site
from gateway.sim.plant.usual import UsualGateway

SCENARIO = Scenario("seplos-polo", inverter="slow", site=Site(sun_c=(0.4,)), faults=(Fault("runner", 5),))
PANELS = ("Highest cell, mV", "Current and charge limit, A", "Voltage and its limit, V", "SOC told, %")


def day(loop: ClosedLoop) -> list[tuple[float, ...]]:
    plant, rows = loop.plant, []
    for snapshot in loop.run(1):
        if limits := snapshot.limits:
            cell_mv = max(max(pack.cells_mv) for pack in plant.packs)
            actual = (cell_mv, plant.current_a, plant.bus_v, limits.soc_pct)
            rows.append((plant.now_s / HOUR_S, *actual, limits.charge_a.value, limits.charge_v.value))
    return list(zip(*rows, strict=True))


def main(path: str) -> None:
    pyplot.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 9, "lines.linewidth": 1.1}
    pyplot.rcParams["path.simplify_threshold"] = 0.5
    figure, axes = pyplot.subplots(len(PANELS), sharex=True, figsize=(8, 7), layout="constrained")
    for label, colour, gateway in (
        ("usual gateway", "tab:red", UsualGateway(SCENARIO.policy())),
        ("managed mode", "tab:blue", None),
    ):
        hours, *actual, charge_a, charge_v = day(ClosedLoop(SCENARIO, gateway))
        for panel, values in zip(axes, actual, strict=True):
            panel.plot(hours, values, colour, label=label)
        axes[1].plot(hours, charge_a, colour, linestyle=":")
        axes[2].plot(hours, charge_v, colour, linestyle=":")
    for panel, title in zip(axes, PANELS, strict=True):
        panel.set_title(title, loc="left", fontsize=9)
        panel.grid(alpha=0.3)
    axes[0].axhline(3650, color="grey", linestyle="--", label="BMS protection")
    axes[0].legend(loc="upper right")
    axes[2].set_ylim(49, 56)
    axes[-1].set_xticks(range(6, 31, 3), [f"{hour % 24:02}:00" for hour in range(6, 31, 3)])
    figure.savefig(path, metadata={"Date": None} if path.endswith(".svg") else None)


if __name__ == "__main__":
    main(sys.argv[1])
