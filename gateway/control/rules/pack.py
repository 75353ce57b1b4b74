"""The rules for one pack."""

from collections.abc import Iterator

from gateway.control.observe.pack import CHARGE, DIRECTIONS, DISCHARGE, Pack
from gateway.control.observe.table import CELL_MARGIN_MV, SignedRow, Table
from gateway.control.profile import FEWEST_CELLS, Watch
from gateway.control.rules.facts import Allowed, Caps, Volts, tightest
from gateway.control.settings import Policy
from gateway.model import Alarm, Direction, Limit, Notice, Reason

BLIND_RATE_C = 0.2
LAST_RATE_C = 0.05  # a stop fades to this and then cuts: fading to nothing, it would never be reached
CURRENT_MARGIN_A, VOLTAGE_MARGIN_V = 2.0, 0.4  # short of a BMS's own thresholds
_BOTH_WAYS = {Alarm.AMBIENT_OVERTEMPERATURE, Alarm.AMBIENT_UNDERTEMPERATURE, Alarm.MOSFET_OVERTEMPERATURE}
_BOTH_WAYS |= {Alarm.REVERSE_POLARITY, Alarm.HARDWARE_FAULT}
_STOPPED_BY = {
    CHARGE: _BOTH_WAYS
    | {Alarm.CELL_OVERVOLTAGE, Alarm.PACK_OVERVOLTAGE, Alarm.CHARGE_OVERCURRENT, Alarm.CELL_IMBALANCE}
    | {Alarm.CHARGE_OVERTEMPERATURE, Alarm.CHARGE_UNDERTEMPERATURE},
    DISCHARGE: _BOTH_WAYS
    | {Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_UNDERVOLTAGE, Alarm.DISCHARGE_OVERCURRENT, Alarm.SHORT_CIRCUIT}
    | {Alarm.DISCHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE, Alarm.LOW_SOC},
}


def cell_count(pack: Pack, policy: Policy) -> Caps:
    if not pack.fits_profile:
        text = f"{pack.cell_count} cells, but the profile is for {policy.profile.cells}"
        yield from _stop(reason := Reason("cell count", text, pack.id))
        if FEWEST_CELLS <= pack.cell_count < policy.profile.cells:  # some inverters go by the voltages alone
            part = pack.cell_count / policy.profile.cells
            yield Volts.TOP, Limit(round(part * policy.float_v.value, 1), reason)
            yield Volts.LOWERED_FLOOR, Limit(round(part * policy.discharge_v.value, 1), reason)


def capacity(pack: Pack, policy: Policy) -> Caps:
    if not pack.capacity_ah:
        yield from _stop(Reason("capacity", "the pack reports none; set capacity_ah", pack.id))


def no_temperature(pack: Pack, policy: Policy) -> Caps:
    if pack.values[Watch.COLDEST_CELL_C] is None:
        yield CHARGE, Limit(0.0, Reason("no temperature", "no cell temperature sensor works", pack.id))


def profile(pack: Pack, policy: Policy) -> Caps:
    """The rated currents, or those that the owner has set in their place."""
    for direction in DIRECTIONS:
        rated = policy.pack_a(direction, pack.capacity_ah)
        yield direction, Limit(rated.value * pack.units, rated.reason)


def table(pack: Pack, policy: Policy) -> Caps:
    for row in pack.table.active:
        for direction, rate_c in row.rate_c.items():
            yield direction, _at_rate(pack, rate_c, row, row.text)


def fade(pack: Pack, policy: Policy) -> Caps:
    """Managed mode's: a row fades in, in a straight line from the step before it to its own."""
    rows = pack.table.rows
    for index, value in pack.table.engaged.items():
        row = rows[index]
        # The top of the charge has a taper of its own, and these rows' fading would only make it slower.
        if value >= row.at or (row.sign > 0 and row.watches in (Watch.HIGHEST_CELL_MV, Watch.PACK_V)):
            continue
        for direction, rate_c in row.rate_c.items() if pack.capacity_ah else ():
            start, upper_c = row.release, policy.pack_a(direction, pack.capacity_ah).value / pack.capacity_ah
            for other in rows:
                if (other.watches, other.sign) == row[:2] and other.at < row.at and direction in other.rate_c:
                    start, upper_c = max(start, other.at), min(upper_c, other.rate_c[direction])
            if value > start and (fall_c := upper_c - (rate_c or LAST_RATE_C)) > 0:
                faded_c = upper_c - fall_c * (value - start) / (row.at - start)
                yield direction, _at_rate(pack, faded_c, row, row.near_text)


def bms_protection(pack: Pack, policy: Policy) -> Caps:
    for alarm in sorted(pack.protections) if pack.reading.protections else ():
        for direction, alarms in _STOPPED_BY.items():
            if alarm in alarms and (direction not in pack.outlived or alarm is Alarm.HARDWARE_FAULT):
                yield direction, Limit(0.0, Reason("BMS protection", alarm, pack.id))


def bms_threshold(pack: Pack, policy: Policy) -> Caps:
    """Its thresholds for cells and temperatures are rows of its table."""
    trips = pack.trips
    for direction, trip_a in ((CHARGE, trips.charge_current_a), (DISCHARGE, trips.discharge_current_a)):
        if trip_a:
            reason = Reason("BMS threshold", f"{direction} overcurrent at {trip_a:g} A", pack.id)
            yield direction, Limit(trip_a - CURRENT_MARGIN_A, reason)
    by_pack_v = trips.pack_high_v and trips.pack_high_v - VOLTAGE_MARGIN_V
    by_cells_v = trips.cell_high_mv and (trips.cell_high_mv - CELL_MARGIN_MV) * policy.profile.cells / 1000
    yield from _window("BMS threshold", pack, trips.pack_low_v, by_pack_v, by_cells_v)


def bms(pack: Pack, policy: Policy) -> Caps:
    """What it asks for just now."""
    said = pack.reading
    for direction, is_allowed, limit_a in (
        (CHARGE, said.charge_allowed, said.charge_current_limit_a),
        (DISCHARGE, said.discharge_allowed, said.discharge_current_limit_a),
    ):
        if is_allowed is False and direction not in pack.outlived:
            yield direction, Limit(0.0, Reason("BMS", f"it does not allow {direction}", pack.id))
        if limit_a is not None and direction not in pack.outlived:
            yield direction, Limit(limit_a, Reason("BMS", f"its own {direction} limit", pack.id))
    floor_v = None if DISCHARGE in pack.outlived else pack.floor_v
    top_v = None if CHARGE in pack.outlived else pack.top_v
    yield from _window("BMS", pack, floor_v, top_v)


def no_alarms(pack: Pack, policy: Policy) -> Caps:
    for direction in {*Direction} - pack.outlived if pack.is_blind else ():
        reason = Reason("no alarms", "its alarms cannot be read", pack.id)
        yield direction, Limit(BLIND_RATE_C * pack.capacity_ah * pack.units, reason)


def with_soc_rows(own: Allowed, pack: Pack, policy: Policy, rows: Table | None) -> Allowed:
    """In managed mode the SOC rows go by the stack's SOC, so no one pack is their reason."""
    if not (rows and rows.engaged):
        return own
    stand_in = pack._replace(table=rows)
    caps = (*table(stand_in, policy), *fade(stand_in, policy))
    return tightest([*own.items(), *((q, Limit(a, reason._replace(pack=None))) for q, (a, reason) in caps)])


def charge_faults(pack: Pack, policy: Policy, *, is_whole: bool = True) -> list[Reason]:
    """What stops its charge, beside the table. Until it is read whole, what it lacks is no fault."""
    rules = (cell_count, bms_protection, *((capacity, no_temperature) if is_whole else ()))
    return [limit.reason for rule in rules for quantity, limit in rule(pack, policy) if quantity is CHARGE]


def threshold_notices(pack: Pack, policy: Policy) -> Iterator[Notice]:
    top_v = (policy.full_charge_v if policy.managed else policy.charge_v).value
    settings_v = {Volts.TOP: top_v, Volts.FLOOR: policy.discharge_v.value}
    tripping = {}
    for quantity, limit in bms_threshold(pack, policy):
        if isinstance(quantity, Direction):
            tripping[f"{quantity} current"] = limit.value < policy.pack_a(quantity, pack.capacity_ah).value
        elif quantity is Volts.TOP:
            tripping["charge voltage"] = limit.value < settings_v[quantity]
        else:
            tripping["discharge voltage"] = limit.value > settings_v[quantity]
    if names := " and ".join(name for name, would_trip in tripping.items() if would_trip):
        text = f"the {names} setting would trip the BMS, so its threshold caps it"
        yield Notice("setting_would_trip", text, pack.id)


def _stop(reason: Reason) -> Caps:
    return ((direction, Limit(0.0, reason)) for direction in DIRECTIONS)


def _at_rate(pack: Pack, rate_c: float, row: SignedRow, text: str) -> Limit:
    return Limit(
        rate_c * pack.capacity_ah * pack.units, Reason(row.name, text, pack.id, pack.place(row.watches))
    )


def _window(rule: str, pack: Pack, floor_v: float | None, *tops_v: float | None) -> Caps:
    if top_v := min(filter(None, tops_v), default=None):
        yield Volts.TOP, Limit(round(top_v, 3), Reason(rule, "its highest voltage", pack.id))
    if floor_v:
        yield Volts.FLOOR, Limit(floor_v, Reason(rule, "its lowest voltage", pack.id))
