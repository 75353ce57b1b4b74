"""The stack in a terminal, drawn from the public JSON documents."""

from collections.abc import Mapping

from rich.console import Group
from rich.table import Table
from rich.text import Text

from gateway.outputs.documents import Document

_PACK_COLUMNS = (
    ("V", "voltage_v", ".2f"),
    ("A", "current_a", "+.1f"),
    ("SOC %", "soc_pct", ".1f"),
    ("low mV", "cell_min_mv", "d"),
    ("high mV", "cell_max_mv", "d"),
    ("°C", "cell_max_temperature_c", ".1f"),
    ("may in A", "allowed_charge_a", ".0f"),
    ("out A", "allowed_discharge_a", ".0f"),
)


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def headline(stack: Document) -> Text:
    if not stack["fresh"]:
        return Text("No fresh readings from the packs", "bold red")
    return Text(
        f"{stack['packs_online']} packs  {stack['voltage_v']:.2f} V  {stack['current_a']:+.1f} A  "
        f"{stack['power_w'] / 1000:+.2f} kW  SOC {stack['soc_pct']:.1f} %  phase {stack['charge_phase']}",
        "bold",
    )


def view(stack: Document, packs: Mapping[str, Document]) -> Group:
    limits = Table.grid(padding=(0, 2))
    for direction, word in (("charge", "to"), ("discharge", "down to")):
        amperes, volts = stack[f"{direction}_current_limit_a"], stack[f"{direction}_voltage_limit_v"]
        told = Text(
            f"{_number(amperes, '.1f')} A {word} {_number(volts, '.1f')} V", "green" if amperes else "red"
        )
        limits.add_row(direction.title(), told, Text(stack[f"{direction}_limit_reason"] or ""))
    table = Table("pack", box=None, header_style="dim", pad_edge=False)
    for title, _, _ in _PACK_COLUMNS:
        table.add_column(title, justify="right")
    table.add_column("alarms")
    for pack_id, pack in packs.items():
        alarms = (
            ", ".join((pack["protections"] or []) + (pack["warnings"] or [])) if pack["online"] else "offline"
        )
        numbers = (_number(pack[key] if pack["online"] else None, style) for _, key, style in _PACK_COLUMNS)
        table.add_row(Text(pack_id), *numbers, Text(alarms, "yellow"))
    notices = (Text(f"pack {n['pack']}: " * bool(n["pack"]) + n["text"], "yellow") for n in stack["notices"])
    return Group(headline(stack), limits, *notices, table)
