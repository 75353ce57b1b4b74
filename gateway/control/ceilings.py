"""What a BMS's own word does to a pack's limits: its protections, requests and thresholds."""

from collections.abc import Iterator
from math import inf

from gateway.control.profile import Row, Watch
from gateway.control.settings import Policy
from gateway.model import Alarm, Direction, Limit, Reading, Reason, Thresholds

CHARGE, DISCHARGE = Direction.CHARGE, Direction.DISCHARGE
_BOTH = {
    Alarm.AMBIENT_OVERTEMPERATURE,
    Alarm.AMBIENT_UNDERTEMPERATURE,
    Alarm.MOSFET_OVERTEMPERATURE,
    Alarm.REVERSE_POLARITY,
    Alarm.HARDWARE_FAULT,
}
STOPPED_BY = {
    CHARGE: _BOTH
    | {Alarm.CELL_OVERVOLTAGE, Alarm.PACK_OVERVOLTAGE, Alarm.CHARGE_OVERCURRENT, Alarm.CELL_IMBALANCE}
    | {Alarm.CHARGE_OVERTEMPERATURE, Alarm.CHARGE_UNDERTEMPERATURE},
    DISCHARGE: _BOTH
    | {Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_UNDERVOLTAGE, Alarm.DISCHARGE_OVERCURRENT, Alarm.SHORT_CIRCUIT}
    | {Alarm.DISCHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE, Alarm.LOW_SOC},
}
# How far short of a threshold the gateway stays.
CURRENT_MARGIN_A, VOLTAGE_MARGIN_V, CELL_MARGIN_MV = 2.0, 0.4, 30


def requested_a(reading: Reading, direction: Direction, pack_id: str) -> Iterator[Limit]:
    """What the BMS asks for just now."""
    charging = direction is CHARGE
    if (reading.charge_allowed if charging else reading.discharge_allowed) is False:
        yield Limit(0.0, Reason("BMS", f"it does not allow {direction}", pack_id))
    limit_a = reading.charge_current_limit_a if charging else reading.discharge_current_limit_a
    if limit_a is not None:
        yield Limit(limit_a, Reason("BMS", f"its own {direction} limit", pack_id))


def threshold_a(thresholds: Thresholds, direction: Direction, pack_id: str) -> Iterator[Limit]:
    trip_a = thresholds.charge_current_a if direction is CHARGE else thresholds.discharge_current_a
    if trip_a and trip_a > 2 * CURRENT_MARGIN_A:
        reason = Reason("BMS threshold", f"{direction} overcurrent at {trip_a:g} A", pack_id)
        yield Limit(trip_a - CURRENT_MARGIN_A, reason)


def voltage_window(reading: Reading, policy: Policy, pack_id: str) -> tuple[Limit, Limit]:
    """The lowest and highest voltage that the BMS puts up with.

    A value that would make an inverter dump the battery, or never use it, is taken for a bad one.
    """
    trips, profile = reading.thresholds or Thresholds(), policy.profile
    middle_v = 3.25 * profile.cells
    floors = [(reading.discharge_voltage_limit_v, "BMS"), (trips.pack_low_v, "BMS threshold")]
    ceilings = [
        (reading.charge_voltage_limit_v, "BMS"),
        (trips.pack_high_v and trips.pack_high_v - VOLTAGE_MARGIN_V, "BMS threshold"),
        (
            trips.cell_high_mv and (trips.cell_high_mv - CELL_MARGIN_MV) * profile.cells / 1000,
            "BMS threshold",
        ),
    ]
    floor_v, floor_rule = max(((v, rule) for v, rule in floors if v and v < middle_v), default=(0.0, ""))
    top_v, top_rule = min(((v, rule) for v, rule in ceilings if v and v > middle_v), default=(inf, ""))
    return (
        Limit(floor_v, Reason(floor_rule, "its lowest voltage", pack_id)),
        Limit(round(top_v, 3), Reason(top_rule, "its highest voltage", pack_id)),
    )


def threshold_rows(trips: Thresholds) -> Iterator[Row]:
    """Rows that stop short of a BMS that is set tighter than the profile expects."""
    cell_high = trips.cell_high_mv and trips.cell_high_mv - CELL_MARGIN_MV
    cell_low = trips.cell_low_mv and trips.cell_low_mv + CELL_MARGIN_MV
    for watch, at, back, believable, stopped in (
        (Watch.HIGHEST_CELL_MV, cell_high, -50, (3300, 4000), "charge_c"),
        (Watch.LOWEST_CELL_MV, cell_low, 100, (2000, 3200), "discharge_c"),
        (Watch.HOTTEST_CELL_C, trips.charge_hot_c, -3, (30, 100), "charge_c"),
        (Watch.HOTTEST_CELL_C, trips.discharge_hot_c, -3, (30, 100), "discharge_c"),
        (Watch.COLDEST_CELL_C, trips.charge_cold_c, 1, (-40, 15), "charge_c"),
        (Watch.COLDEST_CELL_C, trips.discharge_cold_c, 1, (-40, 15), "discharge_c"),
    ):
        if at is not None and believable[0] <= at <= believable[1]:
            row = {"name": "BMS threshold", "watches": watch, "at": at, "release": at + back, stopped: 0}
            yield Row.model_validate(row)
