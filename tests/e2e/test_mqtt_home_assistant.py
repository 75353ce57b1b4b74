"""What real Home Assistant makes of the gateway. `make test-home-assistant` runs these."""

import re

from gateway.model import Alarm
from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.outputs.test_discovery import dashboard_entity_ids
from tests.outputs.test_released_entities import released
from tests.support.home_assistant import HomeAssistant, needs_home_assistant
from tests.support.rig import wait_for
from tests.support.supervisor import Supervisor

pytestmark = needs_home_assistant
TO_EMPTY, TO_FULL = "sensor.packgate_time_to_empty_s", "sensor.packgate_time_to_full_s"


def start(rig, count, **sections):
    packs = {address: healthy(address) for address in range(count)}
    port = rig.broker()
    heard = rig.subscribe(port)
    bus = {"port": rig.packs(SeplosV2Bus(packs)), "addresses": list(packs)}
    process = rig.run(bus=[bus], mqtt={"port": port}, **sections)
    rig.told(charge_a=50 * count)
    wait_for(lambda: heard.json(f"packgate/pack/{count - 1}/state").get("firmware"))
    return packs, port, process


def with_packs(home, count):
    """The view once every entity of the stack and of so many packs is there, and available."""

    def is_whole(view):
        is_registered = len(view.states) + len(view.disabled) == len(view.unique_ids)
        return len(view.devices) == count + 1 and is_registered and not view.having("unavailable")

    return home.shows({f"sensor.packgate_pack_{n}_voltage_v": "52.8" for n in (0, count - 1)}, is_whole)


def test_sixteen_packs_and_their_controls(rig):
    packs, port, _ = start(rig, 16)
    packs[5] = healthy(5, warnings=frozenset({Alarm.LOW_SOC}))
    home = HomeAssistant(rig, port)
    with_packs(home, 16)
    home.do("switch.turn_off", "switch.packgate_charge_enabled")
    home.do("number.set_value", "number.packgate_max_discharge_current_a", value=42.5)
    home.do("number.set_value", "number.packgate_soc_ceiling_pct", value=90)
    home.do("button.press", "button.packgate_full_charge")
    rig.told(charge_a=0, discharge_a=42.5)
    never_pressed = {f"button.packgate_{key}" for key in ("wake", "forget_pack", "full_charge_off")}
    view = home.shows(
        {
            "switch.packgate_charge_enabled": "off",
            "number.packgate_soc_ceiling_pct": "90.0",
            "sensor.packgate_charge_limit_reason": "remote: charge_enabled is OFF",
            "sensor.packgate_pack_5_alarms": "warning: low soc",
        },
        lambda view: view.having("unknown") == never_pressed | {TO_EMPTY, TO_FULL},
    )
    assert view.having("unavailable") == set()
    assert dashboard_entity_ids() <= view.states.keys()
    not_from_seplos = re.compile(r".*_pack_0_.*_limit_[av]|.*\.home_battery_.*")
    assert {ids for ids in released().items() if not not_from_seplos.match(ids[0])} <= view.unique_ids.items()
    assert "sensor.packgate_pack_15_cell_16_mv" in view.disabled
    assert "ignored" not in rig.log


def test_the_time_left_and_the_controls_for_a_charge_and_a_removed_pack(rig):
    packs, port, _ = start(rig, 2, charging={"force_charge": True})
    heard, home = rig.subscribe(port), HomeAssistant(rig, port)
    with_packs(home, 2)
    for current_a, known, unknown in ((-10.0, TO_EMPTY, TO_FULL), (40.0, TO_FULL, TO_EMPTY)):
        packs.update({address: healthy(address, current_a=current_a) for address in packs})
        view = home.shows({unknown: "unknown"}, lambda view, known=known: view.states[known] != "unknown")
        assert float(view.states[known]) > 600

    home.do("number.set_value", "number.packgate_max_charge_voltage_v", value=53.6)
    rig.told(charge_v=53.6)
    home.do("switch.turn_on", "switch.packgate_grid_charge")
    home.shows({"switch.packgate_grid_charge": "on", "number.packgate_max_charge_voltage_v": "53.6"})
    for button, is_asked in (("full_charge", True), ("full_charge_off", False)):
        home.do("button.press", f"button.packgate_{button}")
        wait_for(lambda on=is_asked: heard.json("packgate/stack/state")["controls"]["full_charge"] == on)

    del packs[1]
    wait_for(lambda: heard.json("packgate/stack/state")["packs_missing"] == 1)
    home.do("text.set_value", "text.packgate_pack_removed", value="1")
    wait_for(lambda: heard.json("packgate/stack/state")["packs_missing"] == 0)
    home.shows({"text.packgate_pack_removed": ""})
    assert "ignored" not in rig.log


def test_a_lost_pack_turns_unavailable_alone_and_can_be_forgotten(rig):
    packs, port, _ = start(rig, 16)
    # Home Assistant repeats a removal for each disabled entity, and then warns of its own message.
    home = HomeAssistant(rig, port, tolerated="No device components to cleanup")
    its_entities = {name for name in with_packs(home, 16).states if "_pack_3_" in name}
    del packs[3]
    home.shows(
        {"sensor.packgate_pack_3_voltage_v": "unavailable"},
        lambda view: (
            view.having("unavailable") == its_entities
            and "pack 3: it has stopped answering; check its switch and data cable"
            in view.attributes["sensor.packgate_notice_count"]["notices"]
        ),
    )
    home.do("button.press", "button.packgate_forget_pack")
    home.shows(when=lambda view: len(view.devices) == 16 and not view.having("unavailable"))


def test_no_data_is_unknown_and_turning_the_controls_off_removes_them(rig):
    packs, port, process = start(rig, 1)
    home = HomeAssistant(rig, port)
    assert "switch.packgate_charge_enabled" in with_packs(home, 1).states
    process.terminate()
    process.wait()
    packs.clear()
    rig.config_path.write_text(rig.config_path.read_text().replace("[mqtt]", "[mqtt]\ncontrols = false"))
    rig.run()
    for each in (home, HomeAssistant(rig, port)):
        each.shows(
            {"sensor.packgate_voltage_v": "unknown", "sensor.packgate_pack_0_voltage_v": "unavailable"},
            lambda view: {name.partition(".")[0] for name in view.unique_ids} == {"sensor", "binary_sensor"},
        )


def test_the_app_from_its_form_and_sleeping_packs_to_entities_that_command_the_inverter(rig):
    supervisor, packs = Supervisor(rig), {}
    adapter = rig.packs(SeplosV2Bus(packs))
    supervisor.fill_in(pack_adapter=adapter, inverter="victron", inverter_adapter=rig.can.path)
    home = HomeAssistant(rig, supervisor.offer_broker())
    supervisor.start_app()
    wait_for(lambda: "Nothing usable was found" in supervisor.page(), timeout_s=180)
    assert supervisor.watchdog_is_content

    packs.update({address: healthy(address) for address in range(3)})
    rig.told(charge_a=150)
    with_packs(home, 3)
    home.do("number.set_value", "number.packgate_max_charge_current_a", value=20)
    rig.told(charge_a=20)
    home.shows({"sensor.packgate_charge_current_limit_a": "20.0"})
