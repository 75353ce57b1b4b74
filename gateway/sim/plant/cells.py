"""A string of LiFePO4 cells in series: a flat curve with knees, hysteresis, resistance and relaxation.

The measured cell is an A123, as Gregory Plett recorded it (github.com/batterysim/esctoolbox-python).
"""

from bisect import bisect
from collections.abc import Sequence
from functools import cache
from math import exp
from random import Random

from gateway.sim.plant.build import Build

Points = Sequence[tuple[float, float]]

# The voltage at rest, by state of charge in percent. The ends lie beyond what any BMS allows.
_BELOW, _ABOVE = ((-3, 500), (-0.5, 2000), (0, 2500)), ((100.3, 3800), (101.5, 4900), (105, 4950))
STEEP_MV = (
    *_BELOW,
    *((1, 2800), (2, 2920), (4, 3050), (6, 3130), (10, 3200), (20, 3245), (30, 3275), (40, 3288), (60, 3297)),
    *((70, 3322), (90, 3333), (95, 3338), (97, 3345), (98, 3358), (99, 3390), (99.5, 3440), (99.8, 3510)),
    (100, 3600),
    *_ABOVE,
)
_MEASURED_PCT = (1, 3, 5, 10, 20, 30, 50, 70, 80, 90, 95, 97, 98, 99, 99.5, 100)
_EMPTYING_MV = (
    2694,
    2909,
    3015,
    3165,
    3224,
    3253,
    3294,
    3313,
    3334,
    3342,
    3356,
    3378,
    3406,
    3459,
    3504,
    3582,
)
_FILLING_MV = (2755, 2957, 3059, 3202, 3266, 3306, 3322, 3348, 3357, 3361, 3376, 3401, 3430, 3486, 3532, 3598)
_BRANCHES_MV = tuple(zip(_MEASURED_PCT, _EMPTYING_MV, _FILLING_MV, strict=True))
MEASURED_MV = (*_BELOW, *((pct, (low + high) / 2) for pct, low, high in _BRANCHES_MV), *_ABOVE)
HALF_HYSTERESIS_MV = tuple((pct, (high - low) / 2) for pct, low, high in _BRANCHES_MV)
HYSTERESIS_SPAN = 0.03  # of the capacity, to get most of the way to the other branch; assumed
RESISTANCE_BY_CELSIUS = ((-25, 5.9), (-5, 2.79), (5, 1.92), (15, 1.34), (25, 1), (35, 0.8), (45, 0.65))
# The next two are (steep, measured), each a list of amounts with the seconds in which they settle.
# The parts of the resistance that build up; the rest is there at once.
POLARISATION = (((0.5, 40.0),), ((0.34, 34.0), (0.33, 280.0)))
# Under current the surface of the electrodes runs some hours' charge ahead, so the knees come early.
SURFACE_LEAD_H = (((0.03, 300.0),), ((0.03, 200.0), (0.05, 2400.0)))
POINTS_PER_PCT = 500  # the curve is looked up, not interpolated: this is the simulation's inner loop
CAPACITY_SCATTER, CHARGE_SCATTER_PCT, RESISTANCE_SCATTER = 0.008, 0.08, 0.05  # standard deviations


def _along(points: Points, at: float) -> float:
    index = bisect(points, (at,))
    if not 0 < index < len(points):
        return points[min(index, len(points) - 1)][1]
    (from_x, from_y), (to_x, to_y) = points[index - 1], points[index]
    return from_y + (to_y - from_y) * (at - from_x) / (to_x - from_x)


@cache
def curve_mv(measured: float) -> list[float]:
    lowest_pct, highest_pct = STEEP_MV[0][0], STEEP_MV[-1][0]
    count = round((highest_pct - lowest_pct) * POINTS_PER_PCT)
    places_pct = (lowest_pct + index / POINTS_PER_PCT for index in range(count))
    return [measured * _along(MEASURED_MV, at) + (1 - measured) * _along(STEEP_MV, at) for at in places_pct]


class _Lags:
    """Amounts that follow a current, each at its own pace."""

    def __init__(self, kinds: tuple[Points, Points], measured: float) -> None:
        weighted = zip((1 - measured, measured), kinds, strict=True)
        self._lags = [(part * size, lag_s) for part, lags in weighted if part for size, lag_s in lags]
        self._amounts = [0.0] * len(self._lags)
        self.size = sum(size for size, _ in self._lags)
        self.total = 0.0

    def ahead(self, duration_s: float) -> tuple[float, float]:
        """What will be left of the total, and what each unit of current will add."""
        left = added = 0.0
        for amount, (size, lag_s) in zip(self._amounts, self._lags, strict=True):
            part = exp(-duration_s / lag_s)
            left, added = left + amount * part, added + size * (1 - part)
        return left, added

    def follow(self, current: float, duration_s: float) -> None:
        self._amounts = [
            size * current + (amount - size * current) * exp(-duration_s / lag_s)
            for amount, (size, lag_s) in zip(self._amounts, self._lags, strict=True)
        ]
        self.total = sum(self._amounts)


class Cells:
    """Every cell carries the same current, so each is its distance from full and its own size."""

    def __init__(self, count: int, capacity_ah: float, soc_pct: float, random: Random, build: Build) -> None:
        self.nominal_ah = capacity_ah
        self.capacities_ah = [capacity_ah * random.gauss(1.01, CAPACITY_SCATTER) for _ in range(count)]
        #: How much more each cell holds than the string's count says; cells come balanced at the top.
        self.ahead_ah = [capacity_ah * random.gauss(0, CHARGE_SCATTER_PCT) / 100 for _ in range(count)]
        self._measured, self._curve = build.measured, curve_mv(build.measured)
        self._lead_ah = _Lags(SURFACE_LEAD_H, build.measured)
        self._polarisation_mv = _Lags(POLARISATION, build.measured)
        self._whole_milliohms = build.resistance_mv_per_c / capacity_ah
        at_once = self._whole_milliohms * (1 - self._polarisation_mv.size)
        self.milliohms = [at_once * random.gauss(1, RESISTANCE_SCATTER) for _ in range(count)]
        #: The string's count of charge: zero when full, negative below.
        self.charge_ah = capacity_ah * (soc_pct / 100 - 1)
        self.temperature_c = 25.0
        self._branch = 0.0  # from -1 after discharging to 1 after charging
        self.changed()

    def changed(self) -> None:
        """Call after altering a cell."""
        full, last = (100 - STEEP_MV[0][0]) * POINTS_PER_PCT, len(self._curve) - 1
        scales = [100 * POINTS_PER_PCT / capacity_ah for capacity_ah in self.capacities_ah]
        self._places = [(full + ah * scale, scale) for ah, scale in zip(self.ahead_ah, scales, strict=True)]
        self._lowest_ah = max((1 - place) / scale for place, scale in self._places)
        self._highest_ah = min((last - place) / scale for place, scale in self._places)

    @property
    def soc_pct(self) -> float:
        return 100 + 100 * self.charge_ah / self.nominal_ah

    def rest_mv(self, charge_ah: float) -> list[float]:
        """Midway between the two branches."""
        curve, charge_ah = self._curve, max(self._lowest_ah, min(self._highest_ah, charge_ah))
        return [curve[int(place + charge_ah * scale)] for place, scale in self._places]

    def hysteresis_mv(self, charge_ah: float) -> float:
        return self._measured and self._measured * _along(
            HALF_HYSTERESIS_MV, 100 + 100 * charge_ah / self.nominal_ah
        )

    def _branch_after(self, passed_ah: float) -> float:
        aim = 1 if passed_ah > 0 else -1
        return aim + (self._branch - aim) * exp(-abs(passed_ah) / (HYSTERESIS_SPAN * self.nominal_ah))

    @property
    def _coldness(self) -> float:
        return _along(RESISTANCE_BY_CELSIUS, self.temperature_c)

    def equivalent(self, current_a: float, duration_s: float) -> tuple[float, float]:
        """Volts and ohms that give the voltage at the end of a step, for a current near this one."""
        lead_ah, lead_h = self._lead_ah.ahead(duration_s)
        polarised_mv, polarising = self._polarisation_mv.ahead(duration_s)
        surface_ah, hours, count = self.charge_ah + lead_ah, duration_s / 3600, len(self._places)
        probe_a = max(abs(current_a), self.nominal_ah / 2000 / (hours + lead_h))
        probe_a *= 1 if current_a >= 0 else -1
        rest_mv, gap_mv = sum(self.rest_mv(surface_ah)), count * self.hysteresis_mv(self.charge_ah)
        rise_mv = sum(self.rest_mv(surface_ah + probe_a * (hours + lead_h))) - rest_mv
        rise_mv += gap_mv * (self._branch_after(probe_a * hours) - self._branch)
        milliohms = (sum(self.milliohms) + count * self._whole_milliohms * polarising) * self._coldness
        millivolts = rest_mv + gap_mv * self._branch + count * polarised_mv
        return millivolts / 1000, (milliohms + rise_mv / probe_a) / 1000

    def carry(self, current_a: float, duration_s: float) -> list[float]:
        """Pass a current for a while, and return each cell's voltage in mV."""
        felt_a, passed_ah = current_a * self._coldness, current_a * duration_s / 3600
        self.charge_ah += passed_ah
        self._branch = self._branch_after(passed_ah)
        self._lead_ah.follow(current_a, duration_s)
        self._polarisation_mv.follow(felt_a * self._whole_milliohms, duration_s)
        common_mv = self._polarisation_mv.total + self._branch * self.hysteresis_mv(self.charge_ah)
        rest = self.rest_mv(self.charge_ah + self._lead_ah.total)
        return [mv + common_mv + felt_a * own for mv, own in zip(rest, self.milliohms, strict=True)]

    def heat_w(self, current_a: float) -> float:
        return current_a**2 * len(self.milliohms) * self._whole_milliohms * self._coldness / 1000

    def steepness_mv_per_ah(self, current_a: float) -> float:
        """How fast the cell nearest its knee is about to move."""
        surface_ah, ahead_ah = self.charge_ah + self._lead_ah.total, self.nominal_ah / 200
        pick, ahead_ah = (max, ahead_ah) if current_a > 0 else (min, -ahead_ah)
        return (pick(self.rest_mv(surface_ah + ahead_ah)) - pick(self.rest_mv(surface_ah))) / ahead_ah
