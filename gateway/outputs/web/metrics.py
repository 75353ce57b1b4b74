"""The state document in Prometheus's text format. An unknown or stale value has no sample."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gateway.outputs.documents import Document

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
Sample = tuple[dict[str, object], float | None]


class Metric(NamedTuple):
    name: str
    key: str
    meaning: str
    divisor: int = 1


MEASURED = (
    Metric("voltage_volts", "voltage_v", "Voltage"),
    Metric("current_amperes", "current_a", "Current, positive when charging"),
    Metric("power_watts", "power_w", "Power, positive when charging"),
    Metric("soc_ratio", "soc_pct", "State of charge", 100),
    Metric("soh_ratio", "soh_pct", "State of health", 100),
    Metric("remaining_amp_hours", "remaining_ah", "Charge left"),
    Metric("cycles", "cycles", "Charge cycles"),
    Metric("cell_max_volts", "cell_max_mv", "Highest cell", 1000),
    Metric("cell_min_volts", "cell_min_mv", "Lowest cell", 1000),
    Metric("cell_max_temperature_celsius", "cell_max_temperature_c", "Hottest cell"),
    Metric("cell_min_temperature_celsius", "cell_min_temperature_c", "Coldest cell"),
)
STACK = (
    Metric("fresh", "fresh", "Whether the readings are fresh"),
    Metric("packs_online", "packs_online", "Packs being read"),
    Metric("packs_missing", "packs_missing", "Packs lost, silent or out of sight"),
    *MEASURED,
    Metric("capacity_amp_hours", "capacity_ah", "Capacity when full"),
    Metric("charge_limit_amperes", "charge_current_limit_a", "Charge current allowed"),
    Metric("discharge_limit_amperes", "discharge_current_limit_a", "Discharge current allowed"),
    Metric("charge_limit_volts", "charge_voltage_limit_v", "Charge voltage allowed"),
    Metric("discharge_limit_volts", "discharge_voltage_limit_v", "Lowest voltage allowed"),
    Metric("charged_kwh_total", "energy_charged_kwh", "Energy into the stack"),
    Metric("discharged_kwh_total", "energy_discharged_kwh", "Energy out of the stack"),
)
PACK = (
    *MEASURED,
    Metric("capacity_amp_hours", "full_ah", "Capacity when full"),
    Metric("charge_limit_amperes", "allowed_charge_a", "Charge current allowed"),
    Metric("discharge_limit_amperes", "allowed_discharge_a", "Discharge current allowed"),
    Metric("charge_enabled", "charge_enabled", "Whether the BMS allows charging"),
    Metric("discharge_enabled", "discharge_enabled", "Whether the BMS allows discharging"),
    Metric("ambient_temperature_celsius", "ambient_temperature_c", "Ambient temperature"),
    Metric("mosfet_temperature_celsius", "mosfet_temperature_c", "MOSFET temperature"),
)
# Lists in a pack's document, with the label that counts their items from 1.
NUMBERED = {
    Metric("cell_volts", "cell_voltages_mv", "Cell voltage", 1000): "cell",
    Metric("cell_temperature_celsius", "cell_temperatures_c", "Cell temperature"): "sensor",
}
INVERTER = (
    Metric("link_up", "inverter_link_up", "Whether the link to the inverter is open"),
    Metric("heard", "inverter_heard", "Whether the inverter is heard"),
)
BUS = (
    Metric("replies_total", "replies", "Valid replies"),
    Metric("round_seconds", "round_s", "Time to read every pack once"),
)
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n", "\r": " "})


def _family(name: str, meaning: str, samples: Iterable[Sample], divisor: int = 1) -> Iterator[str]:
    yield f"# HELP packgate_{name} {meaning}."
    yield f"# TYPE packgate_{name} {'counter' if name.endswith('_total') else 'gauge'}"
    for labels, value in samples:
        if value is not None:
            pairs = ",".join(f'{key}="{str(text).translate(_ESCAPES)}"' for key, text in labels.items())
            yield f"packgate_{name}{pairs and '{' + pairs + '}'} {value / divisor:.12g}"


def _table(
    prefix: str, metrics: Iterable[Metric], rows: list[tuple[dict[str, object], Document]]
) -> Iterator[str]:
    for name, key, meaning, divisor in metrics:
        yield from _family(f"{prefix}_{name}", meaning, ((labels, row[key]) for labels, row in rows), divisor)


def _packs(packs: dict[str, Document]) -> Iterator[str]:
    yield from _family(
        "pack_online",
        "Whether the pack is being read",
        (({"pack": n}, p["online"]) for n, p in packs.items()),
    )
    online = {name: pack for name, pack in packs.items() if pack["online"]}
    yield from _table("pack", PACK, [({"pack": name}, pack) for name, pack in online.items()])
    for metric, label in NUMBERED.items():
        items: Iterable[Sample] = (
            ({"pack": name, label: number}, value)
            for name, pack in online.items()
            for number, value in enumerate(pack[metric.key] or (), 1)
        )
        yield from _family(f"pack_{metric.name}", metric.meaning, items, metric.divisor)
    alarms: Iterable[Sample] = (
        ({"pack": name, "level": level, "alarm": alarm}, 1)
        for name, pack in online.items()
        for level in ("warning", "protection")
        for alarm in pack[f"{level}s"] or ()
    )
    yield from _family("pack_alarm", "An alarm that the BMS has raised", alarms)


def _lines(state: Document) -> Iterator[str]:
    stack, buses, gateway = state["stack"], state["buses"], state["gateway"]
    yield from _family("info", "The gateway", [({key: gateway[key] for key in ("version", "profile")}, 1)])
    yield from _table("stack", STACK, [({}, stack)])
    reasons: Iterable[Sample] = (
        ({"limit": limit, "rule": reason["rule"], "pack": reason["pack"] or ""}, 1)
        for limit, reason in state["reasons"].items()
    )
    yield from _family("stack_limit_reason", "The rule that sets a limit", reasons)
    yield from _family("stack_charge_phase", "The charge phase", [({"phase": stack["charge_phase"]}, 1)])
    notices = dict.fromkeys((notice["code"], notice["pack"] or "") for notice in stack["notices"])
    yield from _family("notice", "A lasting problem", (({"code": c, "pack": p}, 1) for c, p in notices))
    yield from _packs(state["packs"])
    yield from _table("inverter", INVERTER, [({}, stack)])
    yield from _table("bus", BUS, [({"bus": bus["name"]}, bus) for bus in buses])
    errors: Iterable[Sample] = (
        ({"bus": bus["name"], "kind": kind}, count) for bus in buses for kind, count in bus["errors"].items()
    )
    yield from _family("bus_errors_total", "Failed exchanges", errors)


def exposition(state: Document) -> str:
    return "\n".join(_lines(state)) + "\n"
