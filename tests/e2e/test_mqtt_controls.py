"""Commands and discovery through a real broker, on the real process."""

import signal

from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.support.bench import cells
from tests.support.patience import AT_EXIT, patched
from tests.support.rig import wait_for

STACK = "packgate/stack/state"


def send(heard, control, payload, **options):
    heard.client.publish(f"packgate/set/{control}", payload, qos=1, **options).wait_for_publish(60)


def test_controls_reach_the_inverter_outlast_a_restart_and_can_be_turned_off(rig):
    port = rig.broker()
    heard = rig.subscribe(port)
    bus = [{"port": rig.packs(SeplosV2Bus({0: healthy(0)})), "addresses": [0]}]
    send(heard, "discharge_enabled", "OFF", retain=True)
    process = rig.run(command=patched(AT_EXIT), bus=bus, mqtt={"port": port})
    wait_for(lambda: heard.json(STACK))

    for payload in ("nan", b"\xff\xfe", "1" + " " * 500_000):
        send(heard, "max_discharge_current_a", payload)
    send(heard, "reboot", "PRESS")
    for why in ("it is retained", "send a plain number", "longer than 100 bytes", "the controls are"):
        wait_for(lambda why=why: why in rig.log)
    for count in range(500):
        heard.client.publish("packgate/set/max_charge_current_a", str(count % 7 + 30))
    send(heard, "max_charge_current_a", "12.5")
    rig.told(charge_a=12.5, discharge_a=50)
    wait_for(lambda: heard.json(STACK)["charge_limit_reason"] == "remote: max_charge_current_a is 12.5 A")
    assert len(rig.log.splitlines()) < 200

    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 0
    rig.told(charge_a=0)
    process = rig.run()
    rig.told(charge_a=12.5, discharge_a=50)

    process.kill()
    process.wait()
    rig.run(bus=bus, mqtt={"port": port, "controls": False})
    rig.told(charge_a=50)
    wait_for(lambda: heard.json(STACK)["charge_current_limit_a"] == 50)
    send(heard, "charge_enabled", "OFF")
    wait_for(lambda: "for charge_enabled: the controls are turned off" in rig.log)
    assert rig.can.told.charge_a == 50


def test_packs_that_are_gone_look_gone_and_forgetting_them_raises_no_limit(rig):
    port = rig.broker()
    heard = rig.subscribe(port)
    heard.client.publish("packgate/pack/9/availability", "online", qos=1, retain=True).wait_for_publish(60)
    packs = {0: healthy(0), 1: healthy(1, cell_voltages_mv=cells(3605))}
    rig.run(
        stack={"profile": "seplos-polo", "stale_after_s": 4},
        bus=[{"port": rig.packs(SeplosV2Bus(packs)), "addresses": [0, 1]}],
        mqtt={"port": port, "discovery_prefix": "ha"},
    )
    rig.told(charge_a=0, discharge_a=100)
    wait_for(lambda: heard.latest.get("packgate/pack/1/availability") == "online")
    wait_for(lambda: heard.latest["packgate/pack/9/availability"] == "offline")

    del packs[1]
    wait_for(lambda: heard.latest["packgate/pack/1/availability"] == "offline")
    send(heard, "forget_pack", "PRESS")
    wait_for(lambda: heard.latest["ha/device/packgate_pack_1/config"] == "")
    wait_for(lambda: heard.latest.get("ha/device/packgate_pack_9/config") == "")

    heard.latest.clear()
    heard.client.publish("ha/status", "online")
    again = {
        "ha/device/packgate/config",
        STACK,
        "ha/device/packgate_pack_0/config",
        "packgate/pack/0/entities",
    }
    wait_for(lambda: again <= heard.latest.keys())
    assert "ha/device/packgate_pack_1/config" not in heard.latest
    assert heard.json(STACK)["charge_current_limit_a"] == rig.can.told.charge_a == 0
