"""How much a stack could hold within its profile's window, worked out from its cells at rest."""

from collections.abc import Callable, Sequence
from functools import partial

from gateway.control.profile import Watch
from gateway.control.settings import Policy
from gateway.sim.plant.cells import Cells

SLICES = 40


def _solve(rising: Callable[[float], float], target: float, low: float, high: float) -> float:
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < target else (low, middle)
    return low


def _rest_mv(cells: Cells, charge_ah: float) -> list[float]:
    """The top is reached by charging, and the bottom by discharging."""
    branch_mv = cells.hysteresis_mv(charge_ah) * (1 if charge_ah > -cells.nominal_ah / 2 else -1)
    return [mv + branch_mv for mv in cells.rest_mv(charge_ah)]


def _charge_ah(cells: Cells, pick: Callable[[list[float]], float], target_mv: float) -> float:
    return _solve(
        lambda ah: pick(_rest_mv(cells, ah)), target_mv, -1.2 * cells.nominal_ah, 0.2 * cells.nominal_ah
    )


def _at_voltage(strings: Sequence[Cells], pack_mv: float) -> list[float]:
    return [_charge_ah(cells, sum, pack_mv) for cells in strings]


def _pack_mv(pick: Callable[[list[float]], float], cell_mv: float | None, cells: Cells) -> float:
    return sum(_rest_mv(cells, _charge_ah(cells, pick, cell_mv or 0)))


def top_ah(strings: Sequence[Cells], policy: Policy) -> list[float]:
    """Each pack's charge at the charge voltage, or when the first cell of any is at its stop."""
    stops_mv = map(partial(_pack_mv, max, policy.profile.stop(Watch.HIGHEST_CELL_MV)), strings)
    return _at_voltage(strings, min(1000 * policy.charge_v.value, *stops_mv))


def bottom_ah(strings: Sequence[Cells], policy: Policy) -> list[float]:
    """Likewise at the first of the lowest cell's stop, the discharge voltage and a true SOC at its stop."""
    profile, nominal_ah = policy.profile, sum(cells.nominal_ah for cells in strings)
    stops_mv = map(partial(_pack_mv, min, profile.stop(Watch.LOWEST_CELL_MV)), strings)
    rows_mv = (1000 * row.at for row in profile.rows if row.watches is Watch.PACK_V and row.discharge_c == 0)
    empty_ah = nominal_ah * ((profile.stop(Watch.SOC_PCT) or 0) / 100 - 1)
    soc_mv = _solve(
        lambda mv: sum(_at_voltage(strings, mv)), empty_ah, 2500 * profile.cells, 3300 * profile.cells
    )
    return _at_voltage(strings, max(1000 * policy.discharge_v.value, soc_mv, *stops_mv, *rows_mv))


def energy_wh(strings: Sequence[Cells], lows_ah: Sequence[float], highs_ah: Sequence[float]) -> float:
    total_wh = 0.0
    for cells, low_ah, high_ah in zip(strings, lows_ah, highs_ah, strict=True):
        slice_ah = (high_ah - low_ah) / SLICES
        total_wh += (
            sum(sum(cells.rest_mv(low_ah + (n + 0.5) * slice_ah)) for n in range(SLICES)) * slice_ah / 1000
        )
    return total_wh
