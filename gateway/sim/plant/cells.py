"""A string of LiFePO4 cells in series: a flat curve with steep knees, resistance and relaxation."""

from functools import cache
from itertools import pairwise
from math import exp
from random import Random

# The voltage at rest, by state of charge in percent. The ends lie beyond what any BMS allows.
REST_MV = (
    *((-3, 500), (-0.5, 2000), (0, 2500), (1, 2800), (2, 2920), (4, 3050), (6, 3130), (10, 3200)),
    *((20, 3245), (30, 3275), (40, 3288), (60, 3297), (70, 3322), (90, 3333), (95, 3338), (97, 3345)),
    *((98, 3358), (99, 3390), (99.5, 3440), (99.8, 3510), (100, 3600), (100.3, 3800), (101.5, 4900)),
    (105, 4950),
)
POINTS_PER_PCT = 500  # the curve is looked up, not interpolated: this is the simulation's inner loop
OHMIC_MV_PER_C = 50.0  # at 25 °C; 0.5 mΩ for 100 Ah
POLARISATION_MV_PER_C, POLARISATION_S = 50.0, 40.0
# Under current the surface of the electrodes runs ahead of their bulk, so the knees come early.
SURFACE_LEAD_H, DIFFUSION_S = 0.03, 300.0
RESISTANCE_DOUBLES_PER_C = 20.0  # of cooling
CAPACITY_SCATTER, CHARGE_SCATTER_PCT, RESISTANCE_SCATTER = 0.008, 0.08, 0.05  # standard deviations


@cache
def curve_mv() -> list[float]:
    points: list[float] = []
    for (from_pct, from_mv), (to_pct, to_mv) in pairwise(REST_MV):
        count = round((to_pct - from_pct) * POINTS_PER_PCT)
        points += (from_mv + (to_mv - from_mv) * index / count for index in range(count))
    return points


class Cells:
    """Every cell carries the same current, so each is its distance from full and its own size."""

    def __init__(self, count: int, capacity_ah: float, soc_pct: float, random: Random) -> None:
        self.nominal_ah = capacity_ah
        self.capacities_ah = [capacity_ah * random.gauss(1.01, CAPACITY_SCATTER) for _ in range(count)]
        #: How much more each cell holds than the string's count says; cells come balanced at the top.
        self.ahead_ah = [capacity_ah * random.gauss(0, CHARGE_SCATTER_PCT) / 100 for _ in range(count)]
        self.milliohms = [
            OHMIC_MV_PER_C / capacity_ah * random.gauss(1, RESISTANCE_SCATTER) for _ in range(count)
        ]
        #: The string's count of charge: zero when full, negative below.
        self.charge_ah = capacity_ah * (soc_pct / 100 - 1)
        self.temperature_c = 25.0
        self._lead_ah = self._polarisation_mv = 0.0
        self._curve = curve_mv()
        self.changed()

    def changed(self) -> None:
        """Call after altering a cell."""
        full, last = (100 - REST_MV[0][0]) * POINTS_PER_PCT, len(self._curve) - 1
        scales = [100 * POINTS_PER_PCT / capacity_ah for capacity_ah in self.capacities_ah]
        self._places = [(full + ah * scale, scale) for ah, scale in zip(self.ahead_ah, scales, strict=True)]
        self._lowest_ah = max((1 - place) / scale for place, scale in self._places)
        self._highest_ah = min((last - place) / scale for place, scale in self._places)

    def rest_mv(self, charge_ah: float) -> list[float]:
        curve, charge_ah = self._curve, max(self._lowest_ah, min(self._highest_ah, charge_ah))
        return [curve[int(place + charge_ah * scale)] for place, scale in self._places]

    @property
    def _coldness(self) -> float:
        return float(2 ** ((25 - self.temperature_c) / RESISTANCE_DOUBLES_PER_C))

    def equivalent(self, current_a: float, duration_s: float) -> tuple[float, float]:
        """Volts and ohms that give the voltage at the end of a step, for a current near this one."""
        lead_left, polarisation_left = exp(-duration_s / DIFFUSION_S), exp(-duration_s / POLARISATION_S)
        surface_ah = self.charge_ah + self._lead_ah * lead_left
        hours = duration_s / 3600 + SURFACE_LEAD_H * (1 - lead_left)
        probe_ah = max(abs(current_a) * hours, self.nominal_ah / 2000) * (1 if current_a >= 0 else -1)
        rest_mv = sum(self.rest_mv(surface_ah))
        slope = (sum(self.rest_mv(surface_ah + probe_ah)) - rest_mv) / probe_ah
        count = len(self._places)
        polarising = count * POLARISATION_MV_PER_C / self.nominal_ah * (1 - polarisation_left)
        milliohms = (sum(self.milliohms) + polarising) * self._coldness + slope * hours
        return (rest_mv + count * self._polarisation_mv * polarisation_left) / 1000, milliohms / 1000

    def carry(self, current_a: float, duration_s: float) -> list[float]:
        """Pass a current for a while, and return each cell's voltage in mV."""
        felt_a = current_a * self._coldness
        self.charge_ah += current_a * duration_s / 3600
        self._lead_ah += (current_a * SURFACE_LEAD_H - self._lead_ah) * (1 - exp(-duration_s / DIFFUSION_S))
        settled_mv = felt_a * POLARISATION_MV_PER_C / self.nominal_ah
        self._polarisation_mv += (settled_mv - self._polarisation_mv) * (
            1 - exp(-duration_s / POLARISATION_S)
        )
        common_mv, rest = self._polarisation_mv, self.rest_mv(self.charge_ah + self._lead_ah)
        return [mv + common_mv + felt_a * own for mv, own in zip(rest, self.milliohms, strict=True)]

    def heat_w(self, current_a: float) -> float:
        return 2 * current_a**2 * sum(self.milliohms) * self._coldness / 1000

    def steepness_mv_per_ah(self, current_a: float) -> float:
        """How fast the cell nearest its knee is about to move."""
        surface_ah, ahead_ah = self.charge_ah + self._lead_ah, self.nominal_ah / 200
        pick, ahead_ah = (max, ahead_ah) if current_a > 0 else (min, -ahead_ah)
        return (pick(self.rest_mv(surface_ah + ahead_ah)) - pick(self.rest_mv(surface_ah))) / ahead_ah
