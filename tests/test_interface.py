"""All that a release made public is still there. Entity IDs are in outputs/test_released_entities.py.

released-interface.txt is what this file printed in a checkout of 4e58401. Only add to it: at a release, run

    python -m tests.test_interface > added.txt && cat added.txt >> tests/released-interface.txt

in the released checkout, with any new route in ROUTES and any new kind of payload in PAYLOADS. That adds the
names that the list lacks. Names are found by using the code, except the notice codes: those are read from the
source, which shows that a code exists but not when it is raised.
"""

import ast
import json
import re
import textwrap
from contextlib import suppress
from dataclasses import replace
from itertools import groupby, product
from pathlib import Path
from typing import get_args

import click
import pytest
from pymodbus.client import ModbusTcpClient

import gateway
from gateway.cli import main
from gateway.config.loading import Settings
from gateway.control.profile import Profile, built_in_names
from gateway.inverter.settings import MAKES
from gateway.model import Alarm, BusHealth, InverterHealth, Limit, Limits, Notice, Reason
from gateway.outputs.modbus.output import ModbusOutput
from gateway.outputs.modbus.settings import ModbusSettings
from gateway.outputs.mqtt.commands import CommandGate
from gateway.packs import PROTOCOLS
from gateway.sim.broker import LOOPBACK
from gateway.sim.plant import faults, inverter
from gateway.sim.plant.faults import Fault
from gateway.sim.plant.judge import score
from gateway.sim.plant.loop import ClosedLoop, Scenario
from tests.outputs.serving import Served
from tests.support.bench import Bench
from tests.support.listener import Listener

RELEASED = Path(__file__).with_name("released-interface.txt")
ROUTES = "/ /healthz /livez /metrics /api/state /api/events"
ROUTES += " /api/history/hour /api/history/day /api/history/month"
PAYLOADS = ("ON", "OFF", "PRESS", "60", "none")
JSON_TYPES = {bool: ":bool", int: ":number", float: ":number", str: ":text", list: ":list", dict: ":object"}
NOTICE_MAKERS = ("Notice", "_report", "BrokerError")
NOTICE_TABLES = ("NOTICES", "TEXTS", "STUCK")
NOTICE_BLANKS = {"{self.section}": ("web", "modbus"), "{direction}": ("charge", "discharge")}
CHANGING_REGISTERS = {*range(40020, 40068), 40088}  # the profile's title, version, host name and heartbeat
FIRST_SCALE_FACTOR = 40122  # these are signed, so 0xFFFF is -1


def full_bench():
    """Two packs, of which one has something in every optional field."""
    bench = Bench(2)
    asked = {"charge_current_limit_a": 45.0, "discharge_current_limit_a": 48.0}
    asked |= {"charge_voltage_limit_v": 56.0, "discharge_voltage_limit_v": 46.0}
    cells_mv = (3290, 3320, *[3300] * 14)
    bench.set(0, current_a=12.0, cell_voltages_mv=cells_mv, warnings=frozenset({Alarm.LOW_SOC}), **asked)
    return bench


def pinned():
    """The rest of a snapshot. The limits are fixed, so that better ones are no break."""
    limits = (Limit(value, Reason("rule", "text", "0", "cell 2")) for value in (70.0, 80.0, 55.2, 48.0))
    return {
        "limits": Limits(*limits, 57.0),
        "notices": (Notice("pack_lost", "text", "2"),),
        "buses": (BusHealth("bus1", "port", "seplos-v2", "polling", 9, {"timeout": 1}, 0.5),),
        "inverter": InverterHealth("pylontech", True, True),
    }


def fields(value, path=""):
    """Every key's path, with the JSON type of its value unless that is null."""
    if isinstance(value, list):
        for item in value:
            yield from fields(item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            inner = f"{path}.{key}".lstrip(".")
            yield inner + JSON_TYPES.get(type(item), "")
            yield from fields(item, inner)


def commands():
    context = click.Context(main)
    for name in ("", *main.list_commands(context)):
        command, group = main.get_command(context, name) or main, f"packgate {name}".strip()
        for parameter in command.params:
            if isinstance(parameter, click.Option):
                yield group, parameter.opts + parameter.secondary_opts
                yield group, (f"{parameter.opts[0]}={c}" for c in getattr(parameter.type, "choices", ()))
        arguments = [each for each in command.params if isinstance(each, click.Argument)]
        counts = range(sum(each.required for each in arguments), len(arguments) + 1)
        yield group, (f"arguments={count}" for count in counts)


def keys(schema, definitions, path=""):
    """Every key's path in a JSON schema, and `path=value` for each of a closed set of values."""
    schema = definitions[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
    yield from (f"{path}={value}" for value in schema.get("enum", ()))
    for inner in (*schema.get("anyOf", ()), *([schema["items"]] if "items" in schema else ())):
        yield from keys(inner, definitions, path)
    for key, inner in schema.get("properties", {}).items():
        yield (name := f"{path}.{key}".lstrip("."))
        yield from keys(inner, definitions, name)


def configuration():
    for group, model in (("keys", Settings), ("profile keys", Profile)):
        schema = model.model_json_schema()
        yield group, keys(schema, schema["$defs"])
    yield from (("profiles", built_in_names()), ("protocols", PROTOCOLS), ("dialects", MAKES))


def mqtt():
    listener = Listener()
    for message in listener.show(replace(full_bench().run(), **pinned())):
        yield "topics", [message.topic + ":retained" * message.retain]
        if message.topic in ("packgate/stack/state", "packgate/pack/0/state"):
            yield message.topic, fields(json.loads(message.payload))
    yield "alarms", Alarm
    topics = {each["command_topic"] for each in listener.components.values() if "command_topic" in each}
    yield "topics", topics
    for topic, payload in product(topics, PAYLOADS):
        gate = CommandGate(enabled=True)
        gate.offer(topic.rpartition("/")[2], payload.encode(), retained=False)
        for name, text in gate.admitted(0.0):
            yield "controls", [name]
            with suppress(ValueError):
                Bench().controller.remote.command(name, text)
                yield "controls", [f"{name}={payload}"]


def spelt_codes(tree):
    """What a module passes as a notice's code, and the keys of its tables of texts."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and node.args and ast.unparse(node.func).endswith(NOTICE_MAKERS):
            yield node.args[0]
    for node in tree.body:
        match node:
            case ast.Assign([ast.Name(name)], ast.Dict(codes)) if name.endswith(NOTICE_TABLES):
                yield from codes


def notices():
    for path in Path(gateway.__file__).parent.rglob("*.py"):
        if "Notice" in (source := path.read_text()):
            for node in spelt_codes(ast.parse(source)):
                if code := re.fullmatch(r"f?'([\w.{}]+)'", ast.unparse(node)):
                    blank = next((blank for blank in NOTICE_BLANKS if blank in code[1]), None)
                    words = NOTICE_BLANKS.get(blank, ())
                    yield "notices", [code[1].replace(blank, word) for word in words] or [code[1]]


def http():
    with Served(full_bench()) as served:
        served.publish(**pinned())
        for route in ROUTES.split():
            status, text, headers = served.get(route)
            if status == 200:
                yield "routes", [f"{route}:{headers.get_content_type()}"]
                if headers.get_content_type() == "application/json":
                    yield route, (name for name in fields(json.loads(text)) if not name.startswith("packs.1"))
        for name, labels in re.findall(r"^(\w+)(\{.*\})? ", served.get("/metrics")[1], re.MULTILINE):
            yield "metrics", [name, *(f"{name}{{{label}}}" for label in re.findall(r'(\w+)="', labels))]


def modbus():
    with Served(full_bench(), ModbusOutput, ModbusSettings) as served:
        served.publish(**pinned())
        with ModbusTcpClient(LOOPBACK, port=served.port, timeout=60) as client:
            halves = [client.read_holding_registers(start, count=68).registers for start in (40000, 40068)]
    for address, value in enumerate(halves[0] + halves[1], 40000):
        is_unused = value == 0x8000 or (value == 0xFFFF and address < FIRST_SCALE_FACTOR)
        if address not in CHANGING_REGISTERS and not is_unused:
            yield "registers", [f"{address}={value}"]


def simulation():
    yield "simulated faults", get_args(faults.FaultKind)
    yield "simulated inverters", inverter.KINDS


def present():
    sources = (commands, configuration, mqtt, notices, http, modbus, simulation)
    return {(group, str(name)) for source in sources for group, names in source() for name in names}


def released():
    lines = (line.partition(" | ") for line in RELEASED.read_text().splitlines())
    return {(group, name) for group, _, names in lines for name in names.split()}


def test_every_released_name_is_still_there():
    now = present()
    now |= {(group, name.partition(":")[0]) for group, name in now}  # what was null may have a value now
    assert released() and sorted(released() - now) == []


def test_the_released_example_of_a_scenario_still_runs():
    """That of docs/simulation.md, with its days cut short."""
    scenario = Scenario("superpack-100", packs=4, inverter="high", faults=(Fault("runner", 2, pack=1),))
    assert "highest_cell_mv" in str(score(scenario, days=0))
    first, *_, last = ClosedLoop(scenario).run(days=0.002)
    assert last.at_s - first.at_s == pytest.approx(0.002 * 86400, abs=60)
    assert last.phase == "bulk" and last.limits.charge_a.value > 0


if __name__ == "__main__":
    for group, pairs in groupby(sorted(present() - released()), lambda pair: pair[0]):
        names = " ".join(name for _, name in pairs)
        for line in textwrap.wrap(names, 160, break_long_words=False, break_on_hyphens=False):
            print(group, "|", line)
