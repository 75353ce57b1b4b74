import json
import random
from dataclasses import replace
from pathlib import Path

import pytest

from gateway.model import Alarm, Notice, Snapshot
from gateway.outputs.documents import pack_document, stack_document
from gateway.outputs.mqtt.publisher import Message
from tests.support.bench import cells
from tests.support.listener import Listener

STACK, PACK, PACK_ENTITIES = "packgate/stack/state", "packgate/pack/0/state", "packgate/pack/0/entities"
ONLINE = Message("packgate/status", "online", retain=True)


def settled(count=1):
    """Just after a repeat, so that whatever comes next was sent for its own sake."""
    listener = Listener(count)
    listener.run(60)
    while not {STACK, PACK} <= topics(listener.run()):
        listener.bench.set(0, current_a=0.0, limiter_on=not listener.bench.packs[0].limiter_on)
    return listener


def topics(messages):
    return {message.topic for message in messages}


def test_states_are_exact_and_not_retained_while_noise_is_kept_from_the_entities():
    listener, noise, states, shown = settled(), random.Random(1), [], []
    for _ in range(600):
        listener.bench.set(0, current_a=round(noise.gauss(10, 0.1), 2))
        for message in listener.run():
            assert not message.retain
            if message.topic == STACK:
                assert message.payload == compact(stack_document(listener.snapshot))
            elif message.topic == PACK:
                assert message.payload == compact(pack_document(listener.snapshot.packs[0]))
                states.append(json.loads(message.payload)["current_a"])
        shown.append(listener.json(PACK_ENTITIES)["current_a"])
    assert len(set(shown)) <= 6 < 20 < len(set(states))


def compact(document):
    return json.dumps(document, separators=(",", ":"))


def test_unchanged_states_are_repeated_for_late_subscribers():
    sent = [message.topic for message in settled().run(60)]
    assert (sent.count(STACK), sent.count(PACK), sent.count(PACK_ENTITIES), len(sent)) == (30, 6, 6, 72)


def test_a_step_shows_at_once_and_the_smallest_change_in_the_end():
    listener = settled()
    listener.bench.set(0, current_a=-40.0)
    listener.run()
    assert listener.json(PACK_ENTITIES)["current_a"] == -40
    listener.bench.set(0, current_a=-40.1)
    listener.run(60)
    assert (listener.json(PACK_ENTITIES)["current_a"], listener.json(PACK)["current_a"]) == (-40, -40.1)
    listener.run(250)
    assert listener.json(PACK_ENTITIES)["current_a"] == -40.1


@pytest.mark.parametrize(
    ("change", "key", "value"),
    [
        ({"cell_voltages_mv": cells(3605)}, "allowed_charge_a", 0),
        ({"charge_current_limit_a": 49.9}, "charge_current_limit_a", 49.9),
        ({"warnings": frozenset({Alarm.LOW_SOC})}, "warnings", ["low_soc"]),
        ({"protections": frozenset({Alarm.SHORT_CIRCUIT})}, "protections", ["short_circuit"]),
        ({"discharge_enabled": False}, "discharge_enabled", False),
    ],
)
def test_limits_alarms_and_switches_go_out_at_once_with_the_values_of_that_moment(change, key, value):
    listener = settled()
    listener.bench.set(0, current_a=0.01, **change)
    assert {STACK, PACK} <= topics(listener.run())
    assert (listener.json(PACK)[key], listener.json(PACK_ENTITIES)["current_a"]) == (value, 0.01)


def test_a_reason_that_flickers_does_not_let_the_noise_through():
    listener, reasons, currents_a = settled(), set(), set()
    for count in range(40):
        listener.bench.set(0, cell_voltages_mv=cells(3605, number=1 + count % 2), current_a=count / 100)
        listener.run()
        reasons.add(listener.json(PACK_ENTITIES)["charge_limit_reason"])
        currents_a.add(listener.json(PACK_ENTITIES)["current_a"])
    assert len(reasons) == 2 and len(currents_a) <= 3


def test_without_data_measurements_are_null_and_packs_are_silent():
    listener = settled()
    listener.bench.packs.clear()
    listener.run(12)
    assert PACK not in topics(listener.run(30))
    for topic in (STACK, "packgate/stack/entities"):
        assert (listener.json(topic)["soc_pct"], listener.json(topic)["charge_current_limit_a"]) == (None, 0)


def test_the_first_state_waits_for_values_but_not_for_ever():
    listener = Listener()
    assert STACK not in topics(listener.show(Snapshot(0.0)))
    assert STACK in topics(listener.show(Snapshot(21.0)))


@pytest.mark.parametrize(
    ("payload", "retained", "count"), [(b"online", False, 3), (b"online", True, 0), (b"offline", False, 0)]
)
def test_home_assistants_birth_brings_discovery_and_states_again(payload, retained, count):
    listener = settled(2)
    listener.publisher.hear("homeassistant/status", payload, retained=retained)
    sent = topics(listener.run())
    assert sum(topic.endswith("/config") for topic in sent) == count
    assert (PACK_ENTITIES in sent) == bool(count)


def test_a_late_will_is_answered():
    listener = settled()
    listener.publisher.hear("packgate/status", b"offline", retained=False)
    assert listener.run(3).count(ONLINE) == 1


def test_packs_that_are_not_there_go_offline_before_the_gateway_goes_online():
    listener = Listener()
    for pack_id in ("0", "7", "not a pack"):
        listener.publisher.hear(f"packgate/pack/{pack_id}/availability", b"online", retained=True)
    sent = listener.show(replace(listener.bench.run(), notices=(Notice("pack_silent", "", "8"),)))
    assert sent[-3:] == [
        *(Message(f"packgate/pack/{n}/availability", "offline", True) for n in (7, 8)),
        ONLINE,
    ]


def test_only_an_offline_pack_can_be_forgotten_and_it_can_come_back():
    listener = settled(3)
    del listener.bench.packs[1], listener.bench.packs[2]
    listener.run(12)
    with pytest.raises(ValueError, match=r"offline pack \(1, 2\)"):
        listener.publisher.forget("0", listener.snapshot)
    with pytest.raises(ValueError, match="no pack is being read"):
        listener.publisher.forget("PRESS", replace(listener.snapshot, fresh=False))
    own = ["homeassistant/device/packgate_pack_1/config", "packgate/pack/1/availability"]
    assert listener.publisher.forget("1", listener.snapshot) == [Message(topic, "", True) for topic in own]
    assert topics(listener.run(30)).isdisjoint(own)
    listener.bench.set(1)
    assert topics(listener.run()).issuperset(own)


def test_the_manual_names_every_field_and_alarm():
    listener, manual = settled(), (Path(__file__).parents[2] / "docs/mqtt.md").read_text()
    names = (*listener.json(STACK), *listener.json(STACK)["controls"], *listener.json(PACK), *Alarm)
    assert [name for name in names if f"`{name}`" not in manual] == []
