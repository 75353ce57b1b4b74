"""The figures by which a run is judged, and their targets. docs/simulation.md defines them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from gateway.model import Alarm

#: The targets that every scenario must meet.
ESSENTIAL = ("trips", "cell", "cold", "dark")


@dataclass
class Score:
    """The worst of each figure over a run. None: the run did not put it to the test."""

    trips: Counter[Alarm] = field(default_factory=Counter)
    sudden_trips: int = 0  # that no limit could prevent: just after a dropout, or with the inverter idle
    highest_cell_mv: float = 0.0
    could_charge_frozen: bool = False  # there was supply while a frozen pack conducted
    cold_charge_ah: float = 0.0
    lag_charge_ah: float = 0.0  # the same, while a charger lags
    dark_s: float = 0.0
    overload_s: float = 0.0  # beyond the inverter's delay
    overload_allowed_s: float = 5.0  # the reading's age, two rounds and 2 s
    unheld_overload_s: float = 0.0  # beyond all that, while the inverter ignores the limit; it has no target
    energy_pct: float | None = None
    slower_pct: float | None = None
    filled_after_s: float | None = None  # to 95 % on the first day, which all modes begin alike
    reversals: int | None = None
    floated: bool | None = None
    empty_soc_pct: float | None = None
    lead_pct: list[float] = field(default_factory=list)  # of a runner, at the start and after each day
    woke: bool | None = None
    dumped_ah: float = 0.0
    #: By target: when its worst figure was seen, and what the gateway was saying.
    causes: dict[str, str] = field(default_factory=dict)

    def misses(self) -> Iterator[str]:
        checks = {
            "trips": not self.trips,
            "cell": self.highest_cell_mv <= 3600,
            "cold": self.cold_charge_ah < 0.05,
            "dark": not self.dark_s,
            "overload": self.overload_s <= self.overload_allowed_s,
            "energy": self.energy_pct is None or self.energy_pct >= 98,
            "slower": self.slower_pct is None or self.slower_pct <= 5,
            "hunting": self.reversals is None or self.reversals <= 6,
            "float": self.floated is not False,
            "empty": self.empty_soc_pct is None or self.empty_soc_pct <= 15,
            "lead": all(later < earlier for earlier, later in pairwise(self.lead_pct)),
            "wake": self.woke is not False,
        }
        return (name for name, is_met in checks.items() if not is_met)
