"""A snapshot as the points of a SunSpec battery, in volts, amperes, watts and percent."""

from enum import IntEnum

from gateway import __version__
from gateway.control.profile import Profile
from gateway.model import Alarm, Snapshot, Totals
from gateway.outputs.documents import NOMINAL_CELL_V
from gateway.outputs.modbus.sunspec import UNIT

Points = dict[str, float | str | None]
RESTING_A = 0.5
LITHIUM_ION, LOCAL_CONTROL = 4, 1
CONNECT, INVERTER_STARTED = 1, 3
COMMUNICATION_ERROR_BIT, OTHER_WARNING_BIT = 0, 26
# The bit of Evt1 for a protection of the whole stack, and for any other sighting of that alarm.
EVENT_BITS = {
    Alarm.CHARGE_OVERTEMPERATURE: (1, 2),
    Alarm.DISCHARGE_OVERTEMPERATURE: (1, 2),
    Alarm.AMBIENT_OVERTEMPERATURE: (1, 2),
    Alarm.MOSFET_OVERTEMPERATURE: (1, 2),
    Alarm.CHARGE_UNDERTEMPERATURE: (3, 4),
    Alarm.DISCHARGE_UNDERTEMPERATURE: (3, 4),
    Alarm.AMBIENT_UNDERTEMPERATURE: (3, 4),
    Alarm.CHARGE_OVERCURRENT: (5, 6),
    Alarm.DISCHARGE_OVERCURRENT: (7, 8),
    Alarm.SHORT_CIRCUIT: (7, 8),
    Alarm.CELL_OVERVOLTAGE: (9, 10),
    Alarm.PACK_OVERVOLTAGE: (9, 10),
    Alarm.CELL_UNDERVOLTAGE: (11, 12),
    Alarm.PACK_UNDERVOLTAGE: (11, 12),
    Alarm.LOW_SOC: (13, 14),
    Alarm.CELL_IMBALANCE: (25, 17),
}
OTHER_BITS = (25, OTHER_WARNING_BIT)


class State(IntEnum):
    DISCONNECTED = 1
    INITIALIZING = 2
    CONNECTED = 3
    FAULT = 99


class ChargeStatus(IntEnum):
    EMPTY = 2
    DISCHARGING = 3
    CHARGING = 4
    FULL = 5
    HOLDING = 6


def identity(profile: Profile, host_name: str) -> Points:
    return {"Mn": "packgate", "Md": profile.title, "Vr": __version__, "SN": host_name, "DA": UNIT}


def points(snapshot: Snapshot, profile: Profile) -> Points:
    stack, limits = snapshot.totals, snapshot.limits
    values: Points = {
        "Typ": LITHIUM_ION,
        "LocRemCtl": LOCAL_CONTROL,
        # The model requires these two, which a controller would write. Neither is ever commanded here.
        "SetOp": CONNECT,
        "SetInvState": INVERTER_STARTED,
        "Hb": int(snapshot.at_s) % 0xFFFF,
        "State": State.FAULT if stack else State.INITIALIZING,
        "Evt1": 1 << COMMUNICATION_ERROR_BIT,
        **dict.fromkeys(("AlmRst", "Evt2", "EvtVnd1", "EvtVnd2"), 0),
        "SocRsvMax": snapshot.controls.soc_ceiling_pct,
        "SoCRsvMin": snapshot.controls.soc_floor_pct,
        # Zero when unknown: a PLC would take "not implemented" for 6,553 A.
        "AChaMax": limits.charge_a.value if limits else 0,
        "ADisChaMax": limits.discharge_a.value if limits else 0,
        "VMax": limits.charge_v.value if limits else None,
        "VMin": limits.discharge_v.value if limits else None,
    }
    if stack:
        values |= _nameplate(snapshot, stack, profile)
    if stack and snapshot.fresh:
        values |= _measured(snapshot, stack)
    return values


def _nameplate(snapshot: Snapshot, stack: Totals, profile: Profile) -> Points:
    """Lost packs still count; so do those that show only in a master's totals."""
    packs_ah = [pack.capacity_ah for pack in snapshot.packs]
    if len(packs_ah) < stack.pack_count:
        packs_ah = [stack.capacity_ah / stack.pack_count] * stack.pack_count
    nominal_v, rated = profile.cells * NOMINAL_CELL_V, profile.current
    return {
        "AHRtg": sum(packs_ah),
        "WHRtg": sum(packs_ah) * nominal_v,
        "WChaRteMax": sum(min(rated.charge_a, rated.default_c * ah) for ah in packs_ah) * nominal_v,
        "WDisChaRteMax": sum(min(rated.discharge_a, rated.default_c * ah) for ah in packs_ah) * nominal_v,
    }


def _measured(snapshot: Snapshot, stack: Totals) -> Points:
    strings = {pack.id: number for number, pack in enumerate(snapshot.packs, 1)}
    cut_off = min(stack.packs_blocking_charge, stack.packs_blocking_discharge) >= stack.pack_count
    bits = {EVENT_BITS.get(alarm, OTHER_BITS)[0] for alarm in stack.protections}
    bits |= {EVENT_BITS.get(alarm, OTHER_BITS)[1] for alarm in stack.warnings}
    if snapshot.packs_missing:
        bits.add(OTHER_WARNING_BIT)
    return {
        "State": State.DISCONNECTED if cut_off else State.CONNECTED,
        "ChaSt": _charge_status(stack),
        "Evt1": sum(1 << bit for bit in bits),
        "SoC": stack.soc_pct,
        "DoD": 100 - stack.soc_pct,
        "SoH": stack.soh_pct,
        "NCyc": stack.cycles,
        "V": stack.voltage_v,
        # SunSpec takes a battery for a generator: positive is discharging, unlike everywhere else here.
        "A": -stack.current_a,
        "W": -stack.current_a * stack.voltage_v,
        "CellVMax": stack.highest_cell_mv.value / 1000,
        "CellVMaxStr": strings.get(stack.highest_cell_mv.pack),
        "CellVMin": stack.lowest_cell_mv.value / 1000,
        "CellVMinStr": strings.get(stack.lowest_cell_mv.pack),
        "CellVAvg": stack.voltage_v / stack.cells_per_pack if stack.cells_per_pack else None,
    }


def _charge_status(stack: Totals) -> ChargeStatus:
    if abs(stack.current_a) >= RESTING_A:
        return ChargeStatus.CHARGING if stack.current_a > 0 else ChargeStatus.DISCHARGING
    return {0: ChargeStatus.EMPTY, 100: ChargeStatus.FULL}.get(round(stack.soc_pct), ChargeStatus.HOLDING)
