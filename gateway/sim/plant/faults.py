"""What can be wrong with a stack from the start, or go wrong at a given time."""

from typing import Literal, NamedTuple, get_args

from gateway.sim.plant.stack import Plant

FaultKind = Literal[
    "cable", "weak_cell", "cell_resistance", "runner", "link", "sense_wire",
    "charge", "gauge", "warmer", "heater", "drain", "power", "data",
]  # fmt: skip


class Fault(NamedTuple):
    """`amount` is, by kind:

    cable            the factor on the pack's cable resistance
    weak_cell        the factor on the cell's capacity
    cell_resistance  the factor on the cell's resistance
    runner           percent of charge by which the cell gets ahead of the others (negative: behind)
    link             milliohms of a link inside the cell's reading
    sense_wire       the mV that the cell reads from now on; 0 to mend the wire
    charge           the pack's true SOC, and its gauge's
    warmer           °C by which the pack's place is warmer than the room (negative: colder)
    gauge            points added to the pack's SOC
    heater           amperes drawn by a heater fitted to the pack
    drain            amperes drawn from the stack by a load that no limit reaches
    power, data      0 to pull the pack's power or data cable, 1 to put it back
    """

    kind: FaultKind
    amount: float
    pack: int = 0  # counted from 0
    cell: int = 7  # counted from 1
    after_s: float = 0.0  # from the start of the run

    def apply(self, plant: Plant) -> None:  # noqa: C901 (one case for each kind)
        if self.kind not in get_args(FaultKind):
            raise ValueError(f"no fault is called {self.kind!r}; use one of {', '.join(get_args(FaultKind))}")
        if not (0 <= self.pack < len(plant.packs) and 1 <= self.cell <= len(plant.packs[0].cells_mv)):
            raise ValueError(f"{self} is outside the stack; packs count from 0, and cells from 1")
        pack, index, amount = plant.packs[self.pack], self.cell - 1, self.amount
        cells = pack.cells
        match self.kind:
            case "cable":
                pack.cable_ohms *= amount
            case "weak_cell":
                cells.capacities_ah[index] *= amount
            case "cell_resistance":
                cells.milliohms[index] *= amount
            case "runner":
                cells.ahead_ah[index] += cells.nominal_ah * amount / 100
            case "link":
                pack.links_milliohms[index] = amount
            case "sense_wire":
                pack.loose_mv = {index: amount} if amount else {}
            case "charge":
                cells.charge_ah, pack.gauge_pct = cells.nominal_ah * (amount / 100 - 1), amount
            case "warmer":
                cells.temperature_c += 0 if self.after_s else amount - pack.warmer_c
                pack.warmer_c = amount
            case "gauge":
                pack.gauge_pct = max(0.0, min(100.0, pack.gauge_pct + amount))
            case "heater":
                pack.heater_a = amount
            case "drain":
                plant.drain_a = amount
            case "power":
                pack.connected = bool(amount)
            case "data":
                pack.answering = bool(amount)
        cells.changed()
