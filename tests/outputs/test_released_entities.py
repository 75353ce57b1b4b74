"""Dashboards, automations and statistics hang on these IDs.

released-entities.txt is what this file printed when it was run in a checkout of 4e58401. Only add to it.
"""

from dataclasses import replace
from pathlib import Path

from gateway.model import InverterHealth
from tests.support.listener import Listener


def announced(base_topic, pack_id):
    """Unique IDs by entity ID, for a stack and a pack that have all that is optional."""
    listener = Listener(base_topic=base_topic)
    currents = {"charge_current_limit_a": 50.0, "discharge_current_limit_a": 50.0}
    listener.bench.set(0, charge_voltage_limit_v=56.0, discharge_voltage_limit_v=46.0, **currents)
    snapshot = replace(listener.bench.run(), inverter=InverterHealth("pylontech", True, True))
    listener.show(replace(snapshot, packs=(snapshot.packs[0]._replace(id=pack_id),)))
    return {entity_id: component["unique_id"] for entity_id, component in listener.components.items()}


def under_plain_and_odd_names():
    return announced("packgate", "0") | announced("home/Battery", "Left_rack-2")


def released():
    return dict(map(str.split, Path(__file__).with_name("released-entities.txt").read_text().splitlines()))


def test_every_released_entity_keeps_its_entity_id_and_its_unique_id():
    assert released().items() - under_plain_and_odd_names().items() == set()


if __name__ == "__main__":
    for ids in sorted(under_plain_and_odd_names().items()):
        print(*ids)
