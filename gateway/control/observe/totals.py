"""The packs that are online, summed up as one battery."""

from collections.abc import Iterable, Sequence

from gateway.control.observe.pack import Pack
from gateway.control.profile import Watch
from gateway.model import Alarm, Direction, Extreme, Totals


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def _extreme(packs: Sequence[Pack], watch: Watch, sign: int) -> Extreme | None:
    known = [(value, pack) for pack in packs if (value := pack.values[watch]) is not None]
    if not known:
        return None
    value, pack = max(known, key=lambda pair: sign * pair[0])
    return Extreme(value, pack.id, pack.number(watch))


def _temperature_c(pack: Pack) -> float | None:
    low_c, high_c = pack.values[Watch.COLDEST_CELL_C], pack.values[Watch.HOTTEST_CELL_C]
    if low_c is None or high_c is None:
        return None
    sensors_c = pack.reading.cell_temperatures_c or ()
    current = sensors_c and low_c - 1 <= min(sensors_c) and max(sensors_c) <= high_c + 1
    return sum(sensors_c) / len(sensors_c) if current else (low_c + high_c) / 2


def totals(packs: Sequence[Pack], beside: Sequence[Pack], soc_pct: float, *, whole: bool) -> Totals:
    """`whole` says that no pack is missing; only then can a protection be the whole stack's.

    It must also be that of each pack that answers `beside` these: behind totals, or off the busbar.
    """
    highest, lowest = _extreme(packs, Watch.HIGHEST_CELL_MV, 1), _extreme(packs, Watch.LOWEST_CELL_MV, -1)
    assert highest and lowest, "a pack is online only once its cells have been read"
    # A pack that has the wrong cell count, or is cut off, does not show the inverter's voltage.
    alike = [pack for pack in packs if pack.fits_profile] or packs
    connected = [pack for pack in alike if not pack.switched_off]
    warnings: set[Alarm] = set()
    for pack in (*packs, *beside):
        warnings.update(pack.reading.warnings or (), pack.reading.protections or ())
    reported = [frozenset() if pack.is_blind else pack.protections for pack in (*packs, *beside)]
    protections = frozenset.intersection(*reported) if whole else frozenset()
    cycles = _mean(pack.reading.cycles for pack in packs)
    return Totals(
        voltage_v=_mean(pack.reading.voltage_v for pack in connected or alike) or 0.0,
        current_a=sum(pack.current_a for pack in packs),
        soc_pct=soc_pct,
        capacity_ah=sum(pack.full_ah for pack in packs),
        pack_count=sum(pack.units for pack in packs),
        cells_per_pack=alike[0].cell_count,
        highest_cell_mv=highest,
        lowest_cell_mv=lowest,
        soh_pct=_mean(_health_pct(pack) for pack in packs),
        cycles=None if cycles is None else round(cycles),
        temperature_c=_mean(_temperature_c(pack) for pack in packs),
        hottest_c=_extreme(packs, Watch.HOTTEST_CELL_C, 1),
        coldest_c=_extreme(packs, Watch.COLDEST_CELL_C, -1),
        packs_blocking_charge=sum(pack.is_open(Direction.CHARGE) for pack in packs),
        packs_blocking_discharge=sum(pack.is_open(Direction.DISCHARGE) for pack in packs),
        warnings=frozenset(warnings - protections),
        protections=protections,
    )


def _health_pct(pack: Pack) -> float | None:
    reading = pack.reading
    if reading.soh_pct is None and reading.full_ah and reading.design_ah:
        return min(100.0, 100 * reading.full_ah / reading.design_ah)
    return reading.soh_pct and min(100.0, reading.soh_pct)
