"""The public JSON forms of a snapshot, shared by MQTT, HTTP and the command line."""

from operator import attrgetter
from typing import Any

from gateway.control.observe.plausibility import is_live
from gateway.model import Extreme, Limits, PackState, Reading, Snapshot, Totals

Document = dict[str, Any]

NOMINAL_CELL_V = 3.2
COMMON_KEYS = (
    *(
        "address",
        "voltage_v",
        "current_a",
        "soc_pct",
        "soh_pct",
        "remaining_ah",
        "full_ah",
        "design_ah",
        "cycles",
    ),
    *("cell_voltages_mv", "cell_temperatures_c", "ambient_temperature_c", "mosfet_temperature_c"),
    *("charge_enabled", "discharge_enabled", "balancing_cells", "warnings", "protections"),
    *(
        "charge_voltage_limit_v",
        "discharge_voltage_limit_v",
        "charge_current_limit_a",
        "discharge_current_limit_a",
    ),
    *("model", "firmware", "serial"),
)
_common = attrgetter(*COMMON_KEYS)


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits) + 0.0  # never "-0.0"


def _plain(reading: Reading) -> Document:
    """The fields that are not shown as they are."""
    document: Document = {}
    for key, said in (
        ("charge_enabled", (reading.charge_enabled, reading.charge_allowed)),
        ("discharge_enabled", (reading.discharge_enabled, reading.discharge_allowed)),
    ):
        document[key] = None if said == (None, None) else False not in said
    for key, alarms in (("warnings", reading.warnings), ("protections", reading.protections)):
        document[key] = None if alarms is None else sorted(alarms)
    return document


def reading_document(reading: Reading) -> Document:
    """Every field; None where unknown."""
    return (
        reading._asdict()
        | _plain(reading)
        | {"thresholds": reading.thresholds and reading.thresholds._asdict()}
    )


def pack_document(pack: PackState) -> Document:
    reading = pack.reading
    volts, amperes = reading.voltage_v, reading.current_a
    high_mv, low_mv, sensors_c = reading.cell_max_mv, reading.cell_min_mv, reading.cell_temperatures_c
    return dict(zip(COMMON_KEYS, _common(reading), strict=True)) | {
        **_plain(reading),
        "online": pack.online,
        "soc_pct": _rounded(reading.soc_pct, 1),
        "power_w": None if volts is None or amperes is None else round(volts * amperes),
        "cell_temperatures_c": sensors_c and [value if is_live(value) else None for value in sensors_c],
        "cell_max_mv": high_mv,
        "cell_min_mv": low_mv,
        "cell_delta_mv": None if high_mv is None or low_mv is None else high_mv - low_mv,
        "cell_max_temperature_c": _rounded(reading.cell_max_temperature_c, 1),
        "cell_min_temperature_c": _rounded(reading.cell_min_temperature_c, 1),
        "limiter_on": reading.limiter_on,
        "heater_on": reading.heater_on,
        "allowed_charge_a": round(pack.charge_a.value, 1),
        "allowed_discharge_a": round(pack.discharge_a.value, 1),
        "charge_limit_reason": str(pack.charge_a.reason),
        "discharge_limit_reason": str(pack.discharge_a.reason),
    }


def _extreme(name: str, unit: str, extreme: Extreme | None) -> Document:
    return {
        f"{name}_{unit}": extreme and round(extreme.value, 1),
        f"{name}_pack": extreme and extreme.pack,
        f"{name}_number": extreme and extreme.number,
    }


def _nominal_kwh(stack: Totals) -> float:
    return stack.capacity_ah * stack.cells_per_pack * NOMINAL_CELL_V / 1000


def _measured(stack: Totals | None) -> Document:
    return {
        "voltage_v": stack and _rounded(stack.voltage_v, 2),
        "current_a": stack and _rounded(stack.current_a, 2),
        "power_w": stack and round(stack.voltage_v * stack.current_a),
        "soc_pct": stack and _rounded(stack.soc_pct, 1),
        "soh_pct": stack and _rounded(stack.soh_pct, 1),
        "capacity_ah": stack and _rounded(stack.capacity_ah, 1),
        "remaining_ah": stack and _rounded(stack.capacity_ah * stack.soc_pct / 100, 1),
        "remaining_kwh": stack and _rounded(_nominal_kwh(stack) * stack.soc_pct / 100, 2),
        "cycles": stack and stack.cycles,
        "temperature_c": stack and _rounded(stack.temperature_c, 1),
        **_extreme("cell_max", "mv", stack.highest_cell_mv if stack else None),
        **_extreme("cell_min", "mv", stack.lowest_cell_mv if stack else None),
        **_extreme("cell_max_temperature", "c", stack.hottest_c if stack else None),
        **_extreme("cell_min_temperature", "c", stack.coldest_c if stack else None),
        "cell_delta_mv": stack and round(stack.highest_cell_mv.value - stack.lowest_cell_mv.value),
        "warnings": stack and sorted(stack.warnings),
        "protections": stack and sorted(stack.protections),
    }


def _told(limits: Limits | None) -> Document:
    return {
        "charge_current_limit_a": limits and _rounded(limits.charge_a.value, 1),
        "discharge_current_limit_a": limits and _rounded(limits.discharge_a.value, 1),
        "charge_voltage_limit_v": limits and _rounded(limits.charge_v.value, 2),
        "discharge_voltage_limit_v": limits and _rounded(limits.discharge_v.value, 2),
        "charge_limit_reason": limits and str(limits.charge_a.reason),
        "discharge_limit_reason": limits and str(limits.discharge_a.reason),
        "charge_voltage_reason": limits and str(limits.charge_v.reason),
        "discharge_voltage_reason": limits and str(limits.discharge_v.reason),
        "inverter_soc_pct": limits and _rounded(limits.soc_pct, 1),
        "force_charge": limits and limits.force_charge,
        "full_charge_request": limits and limits.full_charge_request,
    }


def stack_document(snapshot: Snapshot) -> Document:
    """Measurements are null unless they are fresh; the limits are what the inverter is being told."""
    inverter = snapshot.inverter
    return {
        "fresh": snapshot.fresh,
        "packs_online": snapshot.packs_online,
        "packs_missing": snapshot.packs_missing,
        **_measured(snapshot.totals if snapshot.fresh else None),
        **_told(snapshot.limits),
        "charge_phase": snapshot.phase,
        "energy_charged_kwh": round(snapshot.energy_charged_kwh, 3),
        "energy_discharged_kwh": round(snapshot.energy_discharged_kwh, 3),
        "time_to_empty_s": snapshot.time_to_empty_s and round(snapshot.time_to_empty_s),
        "time_to_full_s": snapshot.time_to_full_s and round(snapshot.time_to_full_s),
        "inverter_link_up": inverter and inverter.link_up,
        "inverter_heard": inverter and inverter.heard,
        "controls": snapshot.controls._asdict(),
        "notices": [notice._asdict() for notice in snapshot.notices],
    }
