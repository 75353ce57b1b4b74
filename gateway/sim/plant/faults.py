"""What can be wrong with a stack from the start, or go wrong at a given time."""

from typing import Literal, NamedTuple

from gateway.sim.plant.stack import Plant

Kind = Literal["cable", "weak_cell", "cell_resistance", "runner", "gauge", "heater", "drain", "power", "data"]


class Fault(NamedTuple):
    """`amount` is, by kind:

    cable            the factor on the pack's cable resistance
    weak_cell        the factor on the cell's capacity
    cell_resistance  the factor on the cell's resistance
    runner           percent of charge by which the cell gets ahead of the others (negative: behind)
    gauge            points added to the pack's SOC
    heater           amperes drawn by a heater fitted to the pack
    drain            amperes drawn from the stack by a load that no limit reaches
    power, data      0 to pull the pack's power or data cable, 1 to put it back
    """

    kind: Kind
    amount: float
    pack: int = 0  # counted from 0
    cell: int = 7  # counted from 1
    after_s: float = 0.0  # from the start of the run

    def apply(self, plant: Plant) -> None:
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
