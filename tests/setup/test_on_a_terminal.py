"""`packgate setup` as a process, with simulated packs, a real broker and a real gateway."""

import signal
import tomllib

from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.setup.installed import Systemd, Terminal, config_in
from tests.setup.machine import Machine
from tests.support.rig import wait_for


def plug_in(rig):
    machine, packs = Machine(rig.folder), rig.packs(SeplosV2Bus({0: healthy(0), 1: healthy(1)}))
    names = machine.plug_in("ttyUSB0", 2, pty=packs), machine.plug_in("ttyACM0", 1, "CANable", rig.can.path)
    return rig.stack.enter_context(Systemd(rig.folder, rig)), *names


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_from_no_file_to_limits_on_can_with_wrong_answers_on_the_way(rig):
    systemd, rack, canable = plug_in(rig)
    broker_port = rig.broker()
    owner = Terminal(rig.folder, rig.stack)
    owner.shows("CANable, ttyACM0")
    owner.answer("The packs' adapter", "7")
    owner.answer("from 1 to 2.*The packs' adapter", rig.folder / "absent")
    owner.answer("does not exist.*The packs' adapter", "2")
    owner.answer("Listening.*Pack 0.*Pack 1.*Their profile", "pylontech-us5000")
    owner.answer("15 cells.*Their profile", "seplos-polo")
    owner.answer("Its make", "dye")
    owner.answer("mean 'deye'.*Its make", "Deye")
    owner.answer("Its CAN interface", rack)
    owner.answer("the packs are on that adapter.*Its CAN interface", "1")
    owner.answer("Its driver", "")
    owner.answer("Its HOST", "mqtt://broker")
    owner.answer("will not do.*Its HOST", f"127.0.0.1:{broker_port}")
    owner.answer("The user name", "me")
    owner.answer("The password", "hunter2")
    owner.answer("charge 55.2 V.*up to 100 A in.*Write", "")
    owner.answer("these packs are read: 0, 1.*accepts the login.*Start the gateway\\?", "")
    assert owner.status() == 0
    assert rig.told(charge_a=100, discharge_a=100).charge_v > 53
    assert systemd.calls == ["restart"]

    path = config_in(rig.folder)
    written = tomllib.loads(path.read_text())
    assert (written["bus"][0]["port"], written["inverter"]["channel"]) == (rack, canable)
    secret = path.parent / written["mqtt"]["password_file"]
    assert (secret.read_text(), secret.stat().st_mode & 0o777) == ("hunter2\n", 0o600)
    assert "hunter2" not in owner.screen + path.read_text()


def test_a_running_gateway_outlives_every_interruption_and_then_takes_a_change(rig):
    systemd, rack, canable = plug_in(rig)
    path = config_in(rig.folder)
    path.parent.mkdir(parents=True)
    rig.config_path = path
    rig.configure(
        stack={"profile": "seplos-polo", "max_charge_current_a": 33},
        bus=[{"port": rack, "addresses": [0, 1]}],
        inverter={"interface": "slcan", "channel": canable},
    )
    path.write_text(f"# the garage\n{path.read_text()}")
    before = files(path.parent)
    systemd.ask("start")
    rig.told(charge_a=33)

    for arguments, moment, interrupt in (
        ((), "Scan for them again.*: $", Terminal.press_ctrl_c),
        (("--yes", "--port", rack), "Listening", lambda owner: owner.press_ctrl_c(3)),
        (("--yes", "--inverter", "deye"), "Checks", lambda owner: owner.process.send_signal(signal.SIGHUP)),
    ):
        owner = Terminal(rig.folder, rig.stack, *arguments)
        owner.shows(moment)
        interrupt(owner)
        assert owner.status() == 1 and "is as it was" in owner.screen
        assert files(path.parent) == before
        assert systemd.running and systemd.started_on == path.read_text()

    assert Terminal(rig.folder, rig.stack, "--yes", "--inverter", "victron").status() == 0
    assert files(path.parent)["packgate.toml.bak"] == before["packgate.toml"]
    assert path.read_text().startswith("# the garage\n")
    wait_for(lambda: 0x35A in rig.can.latest)  # which only the new dialect has
    rig.told(charge_a=33)
