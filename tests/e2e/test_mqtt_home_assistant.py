"""Real Home Assistant, where PACKGATE_HA_PROBE names a command that boots it and reports."""

import json
import os
import shlex
import subprocess
import threading

import pytest

from gateway.model import Alarm
from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos_v2 import SeplosV2Bus
from tests.outputs.test_discovery import dashboard_entity_ids
from tests.support.rig import wait_for

PROBE = shlex.split(os.environ.get("PACKGATE_HA_PROBE", ""))
pytestmark = pytest.mark.skipif(not PROBE, reason="needs Home Assistant: set PACKGATE_HA_PROBE")


def probe(port, *steps, when_ready=lambda: None, tolerated=()):
    """The report, once it is known to hold no warning, repair or failed call."""
    line = [*PROBE, "--port", str(port), *steps]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert any(said.startswith("ready") for said in process.stderr)
        threading.Thread(target=when_ready, daemon=True).start()
        report = json.loads(process.stdout.read())
    logged = [line for line in report["log"] if not line["message"].startswith(tolerated)]
    assert logged == report["repairs"] == [call for call in report["calls"] if call["error"]] == []
    report["states"] = {name: e["state"] for name, e in report["entities"].items() if not e["disabled_by"]}
    return report


def having(report, state):
    return {name for name, shown in report["states"].items() if shown == state}


def start(rig, count, **mqtt):
    packs = {address: healthy(address) for address in range(count)}
    port = rig.broker()
    heard = rig.subscribe(port)
    bus = {"port": rig.packs(SeplosV2Bus(packs)), "addresses": list(packs)}
    process = rig.run(bus=[bus], mqtt={"port": port, **mqtt})
    rig.told(charge_a=50 * count)
    wait_for(lambda: heard.json(f"packgate/pack/{count - 1}/state").get("firmware"))
    return packs, port, heard, process


def test_sixteen_packs_and_their_controls(rig):
    packs, port, heard, _ = start(rig, 16)
    packs[5] = healthy(5, warnings=frozenset({Alarm.LOW_SOC}))
    wait_for(lambda: heard.json("packgate/pack/5/state")["warnings"])
    report = probe(
        port,
        *("--call", "switch.turn_off", "switch.packgate_charge_enabled"),
        *("--call", "number.set_value", "number.packgate_max_discharge_current_a", '{"value": 42.5}'),
        *("--call", "number.set_value", "number.packgate_soc_ceiling_pct", '{"value": 90}'),
        *("--call", "button.press", "button.packgate_full_charge"),
        *("--wait", "3"),
    )
    rig.told(charge_a=0, discharge_a=42.5)
    states = report["states"]
    assert len(report["devices"]) == 17
    assert having(report, "unavailable") == set()
    assert having(report, "unknown") == {"button.packgate_wake", "button.packgate_forget_pack"}
    assert dashboard_entity_ids() <= states.keys()
    assert states["switch.packgate_charge_enabled"] == "off"
    assert states["number.packgate_soc_ceiling_pct"] in ("90", "90.0")
    assert states["sensor.packgate_charge_limit_reason"] == "remote: charge_enabled is OFF"
    assert states["sensor.packgate_pack_5_alarms"] == "warning: low soc"
    assert states["sensor.packgate_pack_15_voltage_v"] == "52.8"
    assert report["entities"]["sensor.packgate_pack_15_cell_16_mv"]["disabled_by"] == "integration"
    assert "ignored" not in rig.log


def test_a_lost_pack_turns_unavailable_alone_and_can_be_forgotten(rig):
    packs, port, _, _ = start(rig, 16)
    report = probe(port, "--seconds", "20", when_ready=lambda: packs.pop(3))
    assert having(report, "unavailable") == {name for name in report["states"] if "_pack_3_" in name} != set()
    notices = report["entities"]["sensor.packgate_notice_count"]["attributes"]["notices"]
    assert "pack 3: it has stopped answering" in notices

    # Home Assistant repeats a removal for each disabled entity, and then warns of its own message.
    echo = "No device components to cleanup"
    report = probe(
        port, "--call", "button.press", "button.packgate_forget_pack", "--wait", "2", tolerated=echo
    )
    assert (len(report["devices"]), having(report, "unavailable")) == (16, set())


def test_no_data_is_unknown_and_turning_the_controls_off_removes_them(rig):
    packs, port, _, process = start(rig, 1)

    def restart_without_controls_or_packs():
        process.terminate()
        process.wait()
        packs.clear()
        rig.config_path.write_text(rig.config_path.read_text().replace("[mqtt]", "[mqtt]\ncontrols = false"))
        rig.run()

    for when_ready, seconds in ((restart_without_controls_or_packs, "20"), (lambda: None, "5")):
        report = probe(port, "--seconds", seconds, when_ready=when_ready)
        assert {name.partition(".")[0] for name in report["entities"]} == {"sensor", "binary_sensor"}
        assert report["states"]["sensor.packgate_voltage_v"] == "unknown"
        assert report["states"]["sensor.packgate_pack_0_voltage_v"] == "unavailable"
