"""The Home Assistant app as a process, under a stand-in Supervisor."""

from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.support.rig import toml, wait_for
from tests.support.supervisor import PASSWORD, TOKEN, Supervisor

STRANGER = "127.0.0.3"


def test_from_the_form_to_the_inverter_though_the_adapter_and_the_broker_come_late(rig):
    supervisor = Supervisor(rig)
    adapter = supervisor.config / "adapter"  # a folder that the image sees too
    packs = {address: healthy(address) for address in range(2)}
    supervisor.fill_in(pack_adapter=str(adapter), inverter="deye", inverter_adapter=rig.can.path)
    app = supervisor.start_app()
    wait_for(lambda: f"Cannot use {adapter}" in supervisor.page() and "keeps trying" in rig.log)
    assert supervisor.watchdog_is_content
    assert supervisor.get("/", STRANGER) == (None, "")

    adapter.symlink_to(rig.packs(SeplosV2Bus(packs)))
    rig.told(charge_a=100)
    wait_for(lambda: "start its Mosquitto broker app" in supervisor.page("/api/state"))
    assert "<title>" in supervisor.page()
    assert supervisor.get("/", STRANGER) == (None, "")

    heard = rig.subscribe(supervisor.offer_broker())
    wait_for(lambda: heard.json("packgate/stack/state").get("packs_online") == 2)
    assert rig.log.count("packgate started") == 1
    heard.client.publish("packgate/set/max_charge_current_a", "30")
    rig.told(charge_a=30)
    assert supervisor.stop_app(app) == 0
    rig.told(charge_a=0)

    # After a blackout: the packs are silent, and the gateway starts all the same, with no scan.
    asleep = dict(packs)
    packs.clear()
    app = supervisor.start_app()
    wait_for(lambda: supervisor.get("/healthz")[0] == 503)
    assert supervisor.watchdog_is_content
    packs.update(asleep)
    rig.told(charge_a=30)

    events = supervisor.page("/api/events")
    assert supervisor.stop_app(app) == 0  # while it runs, drafts and journals come and go
    kept = [path.read_bytes() for path in supervisor.data.rglob("*") if path.is_file()]
    for text in (*kept, rig.log.encode(), events.encode()):
        assert PASSWORD.encode() not in text and TOKEN.encode() not in text


def test_the_owners_file_is_waited_for_until_it_is_mended(rig):
    supervisor = Supervisor(rig)
    supervisor.fill_in()
    own = {
        "stack": {"profile": "seplos-polo", "max_charge_current_a": "lots"},
        "bus": [{"port": rig.packs(SeplosV2Bus({0: healthy(0)})), "addresses": [0]}],
        "inverter": {"interface": "slcan", "channel": rig.can.path},
    }
    (supervisor.config / "packgate.toml").write_text(toml(own))
    supervisor.start_app()
    wait_for(lambda: "stack.max_charge_current_a" in supervisor.page())
    assert rig.can.told is None
    (supervisor.config / "packgate.toml").write_text(toml(own).replace('"lots"', "12"))
    rig.told(charge_a=12)
