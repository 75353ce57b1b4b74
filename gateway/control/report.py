"""What is shown of a pack: its state and its notices."""

from collections.abc import Iterator

from gateway.control import ceilings
from gateway.control.pack import Pack
from gateway.control.profile import Watch
from gateway.model import Direction, Limit, Notice, PackState, Reason, Thresholds

REJECTION_SHOWN_FOR_S = 60.0


def pack_state(pack: Pack, *, online: bool) -> PackState:
    """For display: the newest extremes and SOC filled in, and stale alarms shown as unknown."""
    values = pack.values
    high_mv, low_mv = values[Watch.HIGHEST_CELL_MV], values[Watch.LOWEST_CELL_MV]
    reading = pack.reading._replace(
        soc_pct=pack.soc_pct,
        cell_max_mv=None if high_mv is None else int(high_mv),
        cell_min_mv=None if low_mv is None else int(low_mv),
        cell_max_temperature_c=pack.temperatures.measured_c(Watch.HOTTEST_CELL_C),
        cell_min_temperature_c=pack.temperatures.measured_c(Watch.COLDEST_CELL_C),
        ambient_temperature_c=pack.temperatures.measured_c(Watch.AMBIENT_C),
        mosfet_temperature_c=pack.temperatures.measured_c(Watch.MOSFET_C),
    )
    if pack.is_blind:
        reading = reading._replace(warnings=None, protections=None)
    charge, discharge = (
        Limit(0.0, Reason("BMS", f"it has switched {direction} off", pack.id))
        if pack.blocks(direction) and pack.limits_a[direction].value
        else pack.limits_a[direction]
        for direction in (Direction.CHARGE, Direction.DISCHARGE)
    )
    return PackState(pack.id, online, reading, pack.full_ah, charge, discharge)


def is_rejected(pack: Pack, now_s: float) -> bool:
    return now_s - pack.rejection[1] < REJECTION_SHOWN_FOR_S


def pack_notices(pack: Pack, now_s: float) -> Iterator[Notice]:
    if is_rejected(pack, now_s):
        why = pack.rejection[0]
        yield Notice("impossible_reading", f"it reports {why}; such readings are ignored", pack.id)
    if pack.temperatures.any_dead or pack.reading.only_sensor_failed:
        yield Notice("dead_sensor", "a temperature sensor is dead; check its plug", pack.id)
    if pack.is_blind and pack.is_fresh(now_s):
        yield Notice("alarms_unreadable", "its alarms cannot be read, so its current is held low", pack.id)
    if pack.cell_count != pack.policy.profile.cells:
        text = f"it has {pack.cell_count} cells and the profile {pack.policy.profile.cells}"
        yield Notice("cell_count", f"{text}; choose the right profile, and never mix cell counts", pack.id)
    if pack.reading.thresholds:
        yield from _threshold_notices(pack, pack.reading.thresholds)


def _threshold_notices(pack: Pack, thresholds: Thresholds) -> Iterator[Notice]:
    policy, (floor, ceiling) = pack.policy, pack.window_v
    rated = policy.profile.current
    tripping = [
        f"{direction} current"
        for direction, trip_a, most_a in (
            (Direction.CHARGE, thresholds.charge_current_a, rated.max_charge_a),
            (Direction.DISCHARGE, thresholds.discharge_current_a, rated.max_discharge_a),
        )
        if trip_a and trip_a - ceilings.CURRENT_MARGIN_A < most_a  # seldom so, and this runs each second
        for limit in ceilings.threshold_a(thresholds, direction, pack.id)
        if limit.value < policy.pack_a(direction, pack.capacity_ah).value
    ]
    if ceiling.value < policy.charge_v.value and ceiling.reason.rule == "BMS threshold":
        tripping.append("charge voltage")
    if floor.value > policy.discharge_v.value and floor.reason.rule == "BMS threshold":
        tripping.append("discharge voltage")
    if tripping:
        text = f"the {' and '.join(tripping)} setting would trip its BMS, so the BMS's threshold caps it"
        yield Notice("setting_would_trip", text, pack.id)
