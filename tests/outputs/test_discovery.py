import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

from gateway.control import remote
from gateway.model import Notice
from gateway.outputs.mqtt import entities
from gateway.outputs.mqtt.names import Names
from gateway.outputs.mqtt.settings import MqttSettings
from tests.support.listener import Listener

ROOT = Path(__file__).parents[2]
DASHBOARD = (ROOT / "homeassistant/dashboard.yaml").read_text()
STACK_CONFIG, PACK_CONFIG = (
    f"homeassistant/device/{name}/config" for name in ("packgate", "packgate_pack_0")
)
UNITS = {"s": "s", "v": "V", "mv": "mV", "a": "A", "w": "W", "c": "°C", "pct": "%", "kwh": "kWh", "ah": "Ah"}


def dashboard_entity_ids():
    named = re.findall(r"\b(?:sensor|binary_sensor|switch|number|button)\.packgate_\w+", DASHBOARD)
    return {*named, *(f"sensor.packgate_pack_0_{key}" for key in re.findall(r"pack ~ '(\w+)'", DASHBOARD))}


def announced(count=1, **settings):
    listener = Listener(count, **settings)
    listener.run()
    return listener


def test_each_entity_reads_a_value_that_is_published_and_has_the_unit_of_its_key():
    listener = announced()
    for config in listener.configs.values():
        values = listener.json(config["state_topic"])
        for key, component in config["components"].items():
            is_timed = key.startswith("time_to_")  # null while the stack idles
            assert component["platform"] == "button" or is_timed or values[key] is not None, key
            assert component.get("unit_of_measurement") == UNITS.get(key.rpartition("_")[2]), key


def test_the_energy_dashboard_gets_two_meters():
    components = announced().components
    for way in ("charged", "discharged"):
        meter = components[f"sensor.packgate_energy_{way}_kwh"]
        assert (meter["device_class"], meter["state_class"]) == ("energy", "total_increasing")


def test_single_cells_are_present_but_disabled():
    cells = [c for name, c in announced().components.items() if re.search(r"_cell_\d+_mv", name)]
    assert [cell["enabled_by_default"] for cell in cells] == [False] * 16


def test_a_pack_needs_both_the_gateway_and_itself_to_be_online():
    config = announced().json(PACK_CONFIG)
    assert config["availability"] == [{"topic": "packgate/status"}, {"topic": "packgate/pack/0/availability"}]
    assert (config["availability_mode"], config["device"]["via_device"]) == ("all", "packgate")


def test_what_a_bms_does_not_report_is_announced_only_once_it_does():
    listener, name = announced(), "sensor.packgate_pack_0_charge_current_limit_a"
    assert name not in listener.components
    listener.bench.set(0, charge_current_limit_a=30.0)
    listener.run()
    assert name in listener.components


def test_every_control_has_an_entity_and_one_setting_withdraws_them_all():
    topics = {c["command_topic"] for c in announced().components.values() if "command_topic" in c}
    names = (*remote.SWITCHES, *remote.CAPS, *remote.SOC_BOUNDS_PCT, *remote.OTHERS, "forget_pack")
    assert topics == {f"packgate/set/{name}" for name in names}

    withdrawal, kept = (m for m in Listener(controls=False).run() if m.topic == STACK_CONFIG)
    assert json.loads(withdrawal.payload)["components"]["charge_enabled"] == {"platform": "switch"}
    assert kept.retain and "command_topic" not in kept.payload and "switch" not in kept.payload


def test_text_from_a_pack_reaches_no_template_topic_or_id():
    listener, text = Listener(), '{{ 1 / 0 }}"/#'
    listener.bench.set(0, model=text, serial=text, firmware=text)
    assert not any("1 / 0" in message.topic for message in listener.run())
    config = listener.json(PACK_CONFIG)
    device = config.pop("device")
    assert {key for key, value in device.items() if value == text} == {
        "model_id",
        "serial_number",
        "sw_version",
    }
    assert "1 / 0" not in json.dumps(config)


def test_long_texts_are_cut_for_home_assistant_only():
    listener = Listener()
    snapshot = listener.bench.run()
    limit = snapshot.limits.charge_a
    limits = replace(snapshot.limits, charge_a=limit._replace(reason=limit.reason._replace(text="x" * 300)))
    listener.show(replace(snapshot, limits=limits, notices=(Notice("n", "y" * 900),) * 99, phase="new"))
    shown, state = listener.json("packgate/stack/entities"), listener.json("packgate/stack/state")
    assert len(shown["charge_limit_reason"]) == 255 and "x" * 300 in state["charge_limit_reason"]
    assert len(json.dumps(shown["notices"])) < 16000 and shown["notice_count"] == len(state["notices"]) == 99
    assert shown.get("charge_phase") is None  # a word outside an enum's options is an error there


def test_two_gateways_share_no_id():
    bases = ("a", "A", "a/b", "a_b", "a-b", "a b", "ab", "a_pack_0", "a/pack_0", "a_cell", "ä", "ö", "_")
    ids = []
    for base in bases:
        listener = announced(2, base_topic=base)
        assert all(re.fullmatch(r"[a-z_]+\.[a-z0-9]+(_[a-z0-9]+)*", name) for name in listener.components)
        ids += [
            *listener.configs,
            *listener.components,
            *(c["unique_id"] for c in listener.components.values()),
        ]
        ids += [Names(MqttSettings(base_topic=base)).client_id]
    assert len(ids) == len(set(ids))


@pytest.mark.parametrize(
    ("base", "pack_id", "device_id"),
    [
        ("packgate", "3", "packgate_pack_3"),
        ("garage", "left-12", "garage_pack_left_12"),
        ("home/battery", "Left-0", "home_battery_c95eae66_pack_left_0_d3cc9199"),
    ],
)
def test_ids_never_change(base, pack_id, device_id):
    assert Names(MqttSettings(base_topic=base)).pack(pack_id).id == device_id


def test_the_manual_lists_every_entity():
    manual = (ROOT / "docs/home-assistant.md").read_text()
    rows = (*entities.STACK, *entities.CONTROLS, *entities.pack_entities(0, 0))
    assert [row.key for row in rows if f"`{row.key}`" not in manual] == []


def test_the_dashboard_has_built_in_cards_and_entities_that_exist():
    def types(card):
        inner = [*card.get("cards", ()), *filter(None, [card.get("card")])]
        return {card.get("type"), *(kind for each in inner for kind in types(each))}

    built_in = {"conditional", "entities", "gauge", "glance", "markdown", "vertical-stack"}
    assert types(yaml.safe_load(DASHBOARD)["views"][0]) <= {
        None,
        "history-graph",
        "statistics-graph",
        *built_in,
    }
    enabled = {name for name, c in announced().components.items() if c.get("enabled_by_default", True)}
    assert len(dashboard_entity_ids()) > 30 and dashboard_entity_ids() <= enabled
