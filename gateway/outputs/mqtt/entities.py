"""What Home Assistant shows, as rows of data. A key is part of an entity's ID, and must never change."""

from functools import cache
from typing import Any, NamedTuple

from gateway.control.remote import NO_CAP_A, NO_CAP_V, SOC_BOUNDS_PCT
from gateway.outputs.documents import Document

MAX_NOTICES, MAX_NOTICE_CHARS = 20, 400  # the recorder refuses over 16 kB of attributes
PHASES = ("table", "bulk", "absorption", "float", "waking")
FORGET = "forget_pack"


class Entity(NamedTuple):
    key: str
    name: str
    options: Document  # for discovery, as they are
    deadband: float = 0.0  # a change of this size waits a minute; 0 sends every change at once
    optional: bool = False  # announced only once it has had a value
    attribute: str | None = None  # the key of a value that goes with it
    control: str | None = None  # what it commands, if that is not its key


def _measured(unit: str | None, device_class: str | None, decimals: int, **more: Any) -> Document:
    options: Document = {"unit_of_measurement": unit, "device_class": device_class}
    options |= {"state_class": "measurement", "suggested_display_precision": decimals, **more}
    return {"platform": "sensor"} | {name: value for name, value in options.items() if value is not None}


def _text(icon: str) -> Document:
    return {"platform": "sensor", "icon": f"mdi:{icon}"}


def _flag(device_class: str | None = None) -> Document:
    options = {"platform": "binary_sensor", "payload_on": "True", "payload_off": "False"}
    return options | ({"device_class": device_class} if device_class else {})


def _number(unit: str, lowest: float, highest: float, **more: str) -> Document:
    return {"platform": "number", "unit_of_measurement": unit, "min": lowest, "max": highest, **more}


def _button(icon: str) -> Document:
    return {"platform": "button", "icon": f"mdi:{icon}"}


VOLTS = _measured("V", "voltage", 2)
MILLIVOLTS = _measured("mV", "voltage", 0)
AMPERES = _measured("A", "current", 1)
WATTS = _measured("W", "power", 0)
CELSIUS = _measured("°C", "temperature", 1)
SOC = _measured("%", "battery", 1)
SOH = _measured("%", None, 0, icon="mdi:battery-heart-variant")
AMPERE_HOURS = _measured("Ah", None, 1, icon="mdi:battery")
METER = _measured("kWh", "energy", 2, state_class="total_increasing")
DURATION = _measured("s", "duration", 0, state_class=None)
COUNT = _measured(None, None, 0, icon="mdi:counter")
CYCLES = _measured(None, None, 0, icon="mdi:battery-sync", state_class="total")  # a mean can fall
REASON = _text("help-circle-outline")
ALARMS = _text("alarm-light-outline")
SWITCH = {"platform": "switch", "state_on": "True", "state_off": "False"}
CAP = _number("A", 0, NO_CAP_A, device_class="current", mode="box")
DIAGNOSTIC: Document = {"entity_category": "diagnostic"}
DISABLED: Document = DIAGNOSTIC | {"enabled_by_default": False}

STACK = (
    Entity("voltage_v", "Voltage", VOLTS, 0.02),
    Entity("current_a", "Current", AMPERES, 0.2),
    Entity("power_w", "Power", WATTS, 10),
    Entity("soc_pct", "State of charge", SOC, 0.1),
    Entity("remaining_kwh", "Stored energy", _measured("kWh", "energy_storage", 1), 0.05),
    Entity("time_to_empty_s", "Time to empty", DURATION, 300),
    Entity("time_to_full_s", "Time to full", DURATION, 300),
    Entity("energy_charged_kwh", "Energy charged", METER, 0.01),
    Entity("energy_discharged_kwh", "Energy discharged", METER, 0.01),
    Entity("charge_current_limit_a", "Charge current limit", AMPERES),
    Entity("discharge_current_limit_a", "Discharge current limit", AMPERES),
    Entity("charge_voltage_limit_v", "Charge voltage limit", VOLTS),
    Entity("discharge_voltage_limit_v", "Discharge voltage limit", VOLTS),
    Entity("charge_limit_reason", "Charge limit reason", REASON),
    Entity("discharge_limit_reason", "Discharge limit reason", REASON),
    Entity("charge_voltage_reason", "Charge voltage reason", REASON),
    Entity("discharge_voltage_reason", "Discharge voltage reason", REASON | DIAGNOSTIC),
    Entity(
        "charge_phase",
        "Charge phase",
        _text("battery-charging") | {"device_class": "enum", "options": PHASES},
    ),
    Entity("cell_max_mv", "Highest cell", MILLIVOLTS, 2),
    Entity("cell_min_mv", "Lowest cell", MILLIVOLTS, 2),
    Entity("cell_delta_mv", "Cell spread", MILLIVOLTS, 2),
    Entity("cell_max_temperature_c", "Hottest cell", CELSIUS, 0.3),
    Entity("cell_min_temperature_c", "Coldest cell", CELSIUS, 0.3),
    Entity("alarms", "Alarms", ALARMS),
    Entity("notice_count", "Notices", _text("message-alert-outline"), attribute="notices"),
    Entity("problem", "Problem", _flag("problem")),
    Entity("force_charge", "Force charge request", _flag()),
    Entity("full_charge_request", "Full charge request", _flag() | DIAGNOSTIC),
    Entity("packs_online", "Packs online", COUNT | DIAGNOSTIC),
    Entity("packs_missing", "Packs missing", COUNT | DIAGNOSTIC),
    Entity("capacity_ah", "Capacity", AMPERE_HOURS | DIAGNOSTIC, 1),
    Entity("soh_pct", "State of health", SOH | DIAGNOSTIC, 0.5, optional=True),
    Entity("cycles", "Cycles", CYCLES | DIAGNOSTIC, 1, optional=True),
    Entity("inverter_soc_pct", "State of charge sent", SOC | DISABLED, 0.1),
    Entity("inverter_link_up", "Inverter link", _flag("connectivity") | DIAGNOSTIC, optional=True),
    Entity("inverter_heard", "Inverter heard", _flag("connectivity") | DIAGNOSTIC, optional=True),
)
CONTROLS = (
    Entity("charge_enabled", "Charging allowed", SWITCH | {"icon": "mdi:battery-arrow-up"}),
    Entity("discharge_enabled", "Discharging allowed", SWITCH | {"icon": "mdi:battery-arrow-down"}),
    Entity("max_charge_current_a", "Charge current cap", CAP),
    Entity("max_discharge_current_a", "Discharge current cap", CAP),
    Entity(
        "soc_ceiling_pct",
        "SOC ceiling",
        _number("%", *SOC_BOUNDS_PCT["soc_ceiling_pct"], icon="mdi:battery-90"),
    ),
    Entity(
        "soc_floor_pct", "SOC floor", _number("%", *SOC_BOUNDS_PCT["soc_floor_pct"], icon="mdi:battery-20")
    ),
    Entity("full_charge", "Full charge now", _button("battery-charging-100")),
    Entity(
        "full_charge_off",
        "Cancel full charge",
        _button("cancel") | {"payload_press": "OFF"},
        control="full_charge",
    ),
    Entity("grid_charge", "Charge from the grid", SWITCH | {"icon": "mdi:transmission-tower"}),
    Entity(
        "max_charge_voltage_v",
        "Charge voltage cap",
        _number("V", 10, NO_CAP_V, device_class="voltage", mode="box") | {"step": 0.1},
    ),
    Entity(
        "pack_removed",
        "Pack removed (its id)",
        {"platform": "text", "icon": "mdi:battery-remove", "entity_category": "config"},
    ),
    Entity("wake", "Wake", _button("sleep-off")),
    Entity(FORGET, "Forget offline packs", _button("delete-outline") | {"entity_category": "config"}),
)
_PACK = (
    Entity("voltage_v", "Voltage", VOLTS, 0.1),
    Entity("current_a", "Current", AMPERES, 0.5),
    Entity("power_w", "Power", WATTS, 40),
    Entity("soc_pct", "State of charge", SOC, 0.3),
    Entity("cell_max_mv", "Highest cell", MILLIVOLTS, 8),
    Entity("cell_min_mv", "Lowest cell", MILLIVOLTS, 8),
    Entity("cell_delta_mv", "Cell spread", MILLIVOLTS, 8),
    Entity("cell_max_temperature_c", "Hottest cell", CELSIUS, 1),
    Entity("cell_min_temperature_c", "Coldest cell", CELSIUS, 1),
    Entity("alarms", "Alarms", ALARMS),
    Entity("problem", "Problem", _flag("problem")),
    Entity("allowed_charge_a", "Charge current limit", AMPERES | DIAGNOSTIC),
    Entity("allowed_discharge_a", "Discharge current limit", AMPERES | DIAGNOSTIC),
    Entity("charge_limit_reason", "Charge limit reason", REASON | DIAGNOSTIC),
    Entity("discharge_limit_reason", "Discharge limit reason", REASON | DIAGNOSTIC),
    *(
        Entity(key, name, options, deadband, optional=True)
        for key, name, options, deadband in (
            ("charge_enabled", "BMS charge switch", _flag() | DIAGNOSTIC, 0),
            ("discharge_enabled", "BMS discharge switch", _flag() | DIAGNOSTIC, 0),
            ("limiter_on", "Current limiter", _flag("running") | DIAGNOSTIC, 0),
            ("heater_on", "Heater", _flag("running") | DIAGNOSTIC, 0),
            ("balancing_count", "Cells balancing", COUNT | DIAGNOSTIC, 2),
            ("ambient_temperature_c", "Ambient temperature", CELSIUS | DIAGNOSTIC, 1),
            ("mosfet_temperature_c", "MOSFET temperature", CELSIUS | DIAGNOSTIC, 1),
            ("soh_pct", "State of health", SOH | DIAGNOSTIC, 0.5),
            ("cycles", "Cycles", CYCLES | DIAGNOSTIC, 1),
            ("full_ah", "Capacity", AMPERE_HOURS | DIAGNOSTIC, 0.5),
            ("remaining_ah", "Remaining capacity", AMPERE_HOURS | DISABLED, 0.5),
            ("charge_current_limit_a", "BMS charge current limit", AMPERES | DISABLED, 0),
            ("discharge_current_limit_a", "BMS discharge current limit", AMPERES | DISABLED, 0),
            ("charge_voltage_limit_v", "BMS charge voltage limit", VOLTS | DISABLED, 0),
            ("discharge_voltage_limit_v", "BMS discharge voltage limit", VOLTS | DISABLED, 0),
        )
    ),
)


@cache
def pack_entities(cells: int, sensors: int) -> tuple[Entity, ...]:
    cell, sensor = MILLIVOLTS | DISABLED, CELSIUS | DISABLED
    return (
        *_PACK,
        *(Entity(f"cell_{n}_mv", f"Cell {n:02}", cell, 8) for n in range(1, cells + 1)),
        *(Entity(f"temperature_{n}_c", f"Temperature {n}", sensor, 1) for n in range(1, sensors + 1)),
    )


def stack_values(state: Document) -> Document:
    """The state, and what else the stack's entities show."""
    notices = [(f"pack {n['pack']}: " if n["pack"] else "") + n["text"] for n in state["notices"]]
    return {
        **state,
        **{name: NO_CAP_A if value is None else value for name, value in state["controls"].items()},
        "max_charge_voltage_v": state["controls"]["max_charge_voltage_v"] or NO_CAP_V,
        "pack_removed": "",
        "charge_phase": state["charge_phase"] if state["charge_phase"] in PHASES else None,
        "alarms": _alarms(state),
        "notices": [text[:MAX_NOTICE_CHARS] for text in notices[:MAX_NOTICES]],
        "notice_count": len(notices),
        "problem": bool(notices or state["warnings"] or state["protections"] or state["packs_missing"]),
    }


def pack_values(state: Document, *, has_notice: bool) -> Document:
    """The state, and what else a pack's entities show."""
    balancing = state["balancing_cells"]
    cells_mv, sensors_c = state["cell_voltages_mv"] or (), state["cell_temperatures_c"] or ()
    numbered = pack_entities(len(cells_mv), len(sensors_c))[len(_PACK) :]
    return {
        **state,
        **{row.key: value for row, value in zip(numbered, (*cells_mv, *sensors_c), strict=True)},
        "balancing_count": None if balancing is None else len(balancing),
        "alarms": _alarms(state),
        "problem": bool(has_notice or state["warnings"] or state["protections"]),
    }


def _alarms(state: Document) -> str | None:
    if state["warnings"] is None and state["protections"] is None:
        return None
    levels = (level for level in ("protections", "warnings") if state[level])
    return "; ".join(f"{level[:-1]}: {', '.join(state[level])}" for level in levels).replace("_", " ") or "OK"
