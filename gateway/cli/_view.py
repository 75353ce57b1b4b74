"""The stack in a terminal, drawn from the public JSON documents. Sixteen packs fit in 80 by 24."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from statistics import median

from rich.console import Group
from rich.table import Table
from rich.text import Text

from gateway.cli._text import printable
from gateway.outputs.documents import Document

_PACK_COLUMNS = (
    ("V", "voltage_v", ".2f"),
    ("A", "current_a", "+z.1f"),
    ("SOC", "soc_pct", ".0f"),
    ("°C", "cell_max_temperature_c", ".0f"),
    ("in", "allowed_charge_a", ".0f"),
    ("out", "allowed_discharge_a", ".0f"),
    ("low", "cell_min_mv", ".0f"),
    ("high", "cell_max_mv", ".0f"),
)
_BARS = (
    ("▁", "bold blue"),
    ("▂", "blue"),
    ("▃", "dim"),
    ("▄", "dim"),
    ("▅", "dim"),
    ("▆", "red"),
    ("█", "bold red"),
)
_SMALLEST_SCALE_MV = 40
_FAILURES = {  # any other kind is a garbled reply; the page's stack.js has the same words
    "silence": "no answer",
    "echo": "only our own echo",
    "return-code": "request refused",
    "mismatch": "reply to something else",
    "implausible": "impossible values",
    "busy": "interrupted by other traffic",
}


def _text(text: str, style: str = "") -> Text:
    """Words from a pack or the settings must not reach the terminal as markup or as control codes."""
    return Text(printable(text), style)


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def headline(stack: Document) -> Text:
    if not stack["fresh"]:
        return Text("No fresh readings from the packs", "bold red")
    online, missing = stack["packs_online"], stack["packs_missing"]
    count = f"{online} of {online + missing} packs" if missing else f"{online} pack{'s' * (online != 1)}"
    return _text(
        f"{count}  {stack['voltage_v']:.2f} V  {stack['current_a']:+z.1f} A  "
        f"{stack['power_w'] / 1000:+z.2f} kW  SOC {stack['soc_pct']:.1f} %  phase {stack['charge_phase']}",
        "bold",
    )


def _limits(stack: Document) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True)
    table.add_column(no_wrap=True, justify="right")
    for direction in ("charge", "discharge"):
        amperes, volts = stack[f"{direction}_current_limit_a"], stack[f"{direction}_voltage_limit_v"]
        limit = "-" if amperes is None else f"{amperes:.1f} A to {_number(volts, '.1f')} V"
        told = Text(limit, "green" if amperes else "red")
        table.add_row(direction.title(), told, _text(stack[f"{direction}_limit_reason"] or "nothing is sent"))
    return table


def _cell_bars(packs: Mapping[str, Document]) -> dict[str, Text]:
    """One bar a cell, by its distance from the stack's median."""
    cells = {name: pack["cell_voltages_mv"] or () for name, pack in packs.items() if pack["online"]}
    all_mv = [mv for each in cells.values() for mv in each] or [0]
    middle_mv, steps = median(all_mv), len(_BARS) // 2
    step_mv = max(_SMALLEST_SCALE_MV, *(abs(mv - middle_mv) for mv in all_mv)) / steps
    return {
        name: Text.assemble(*(_BARS[steps + round((mv - middle_mv) / step_mv)] for mv in each))
        for name, each in cells.items()
    }


def _conditions(name: str, pack: Document, notices: Sequence[Document]) -> Text:
    if not pack["online"]:
        return Text("offline", "red")
    words = [*(pack["protections"] or ()), *(pack["warnings"] or ())]
    words += [notice["code"] for notice in notices if notice["pack"] == name]
    words += [f"{way} off" for way in ("charge", "discharge") if pack[f"{way}_enabled"] is False]
    return _text(", ".join(words).replace("_", " "), "red" if pack["protections"] else "yellow")


def _packs(packs: Mapping[str, Document], notices: Sequence[Document]) -> Table:
    table = Table(box=None, header_style="dim", padding=(0, 1, 0, 0), pad_edge=False, expand=True)
    table.add_column("pack", no_wrap=True, max_width=12)
    for title, _, _ in _PACK_COLUMNS:
        table.add_column(title, justify="right", no_wrap=True)
    table.add_column("cells", no_wrap=True)
    table.add_column("alarms", no_wrap=True, ratio=1)
    bars = _cell_bars(packs)
    for name, pack in packs.items():
        numbers = (_number(pack[key] if pack["online"] else None, style) for _, key, style in _PACK_COLUMNS)
        table.add_row(_text(name), *numbers, bars.get(name), _conditions(name, pack, notices))
    return table


def view(stack: Document, packs: Mapping[str, Document]) -> Group:
    """Of a height that does not depend on the notices, for a screen that is redrawn in place."""
    return Group(headline(stack), _limits(stack), *([_packs(packs, stack["notices"])] if packs else []))


def _problems(state: Document) -> Iterator[Text]:
    """Each in full, once, with all the packs that have it."""
    found: dict[str, list[str]] = {}
    for name, pack in state["packs"].items():
        for level in ("protection", "warning") if pack["online"] else ():
            for alarm in pack[f"{level}s"] or ():
                found.setdefault(f"BMS {level}, {alarm.replace('_', ' ')}", []).append(name)
    for notice in state["stack"]["notices"]:
        found.setdefault(notice["text"], []).extend(filter(None, [notice["pack"]]))
    for text, names in found.items():
        yield _text(_about(names, text), "yellow")


def _about(names: Sequence[str], text: str) -> str:
    if len(names) < 2:
        return f"pack {names[0]}: {text}" if names else text
    ordered = sorted(names, key=lambda name: (name.rpartition("-")[0], len(name), name))  # bus, then address
    text = re.sub("^its ", "each one's ", re.sub("^it ", "each ", text))
    return f"packs {', '.join(ordered)}: {text}"


def _failures(errors: Mapping[str, int]) -> str:
    counts = Counter[str]()
    for kind, count in errors.items():
        counts[_FAILURES.get(kind, "garbled reply")] += count
    return ", ".join(f"{words} {'once' if n == 1 else f'{n} times'}" for words, n in counts.items())


def _links(state: Document) -> Iterator[Text]:
    for bus in state["buses"]:
        errors = f"{_failures(bus['errors'])} since the start" if bus["errors"] else "no errors"
        line = "{name}: {port}, {protocol}, {state}, {replies} replies; ".format_map(bus) + errors
        yield _text(line, "red" if bus["state"] == "closed" else "dim")
    if dialect := state["gateway"]["dialect"]:
        is_up, is_heard = state["stack"]["inverter_link_up"], state["stack"]["inverter_heard"]
        said = "link down" if not is_up else "heard" if is_heard else "not heard"
        yield _text(f"inverter: {dialect}, {said}", "dim" if is_up else "red")


def report(state: Document) -> Group:
    """All of /api/state, with the problems last, where the eye is left."""
    return Group(view(state["stack"], state["packs"]), *_links(state), *_problems(state))
