"""Whatever fails around the real process, the inverter gets true limits or safe ones, and all recovers."""

import json
import os
import random
import signal
import socket
import struct
import subprocess
import threading
from contextlib import ExitStack, contextmanager

import pytest

from gateway.sim.healthy import healthy
from gateway.sim.port import PackBridge, PackPort
from gateway.sim.wire.line import Faults
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.support.patience import AT_EXIT, WITH_REPLIES, patched
from tests.support.rig import PACKGATE, catch_up, wait_for

IMPATIENT = {"profile": "seplos-polo", "stale_after_s": 3}


def packs(count=1, **values):
    return SeplosV2Bus({address: healthy(address, **values) for address in range(count)})


def bursts(rig, count=3):
    """Waits for more bursts, and returns the distinct current limits in them."""
    catch_up(rig.can)
    rig.can.frames.clear()

    def limits():
        return [struct.unpack("<2x2h2x", frame.data) for frame in list(rig.can.frames) if frame.id == 0x351]

    wait_for(lambda: len(limits()) >= count)
    return {(charge / 10, discharge / 10) for charge, discharge in limits()}


def test_an_adapter_that_is_missing_at_the_start_and_unplugged_later(rig):
    link = rig.folder / "ttyUSB0"

    @contextmanager
    def plugged():
        with PackPort(packs()) as port:
            link.symlink_to(port.path)
            yield
            link.unlink()

    rig.run(stack=IMPATIENT, bus=[{"port": str(link), "addresses": [0]}])
    wait_for(lambda: "does not exist" in rig.log)
    assert rig.can.told is None
    with plugged():
        rig.told(charge_a=50)
    rig.told(charge_a=0, discharge_a=0, charge_v=55.2)
    with plugged():
        wait_for(lambda: rig.can.told.charge_a > 0)
    assert "is open again failures=" in rig.log and "Traceback" not in rig.log


def test_a_bridge_that_is_down_then_hangs_then_resets(rig):
    port = rig.free_port()
    bus = {"port": f"socket://127.0.0.1:{port}", "addresses": [0]}
    sooner = patched("from gateway.bus import reader; reader.REOPEN_SILENT_BRIDGE_S = 4")
    rig.run(command=sooner, stack=IMPATIENT, bus=[bus])
    wait_for(lambda: "refused" in rig.log)
    with ExitStack() as hung:
        with socket.create_server(("127.0.0.1", port)) as server:
            server.settimeout(60)
            hung.enter_context(server.accept()[0])  # stays open, and never says a word
        with PackBridge(packs(), tcp_port=port):
            rig.told(charge_a=50)
    rig.told(charge_a=0, discharge_a=0)
    with PackBridge(packs(), tcp_port=port):
        wait_for(lambda: rig.can.told.charge_a > 0)


def test_a_fifth_of_the_replies_bad_makes_no_flicker_and_no_flood(rig):
    port = rig.packs(packs(4), faults=Faults(corrupt=0.1, missing=0.1))
    process = rig.run(command=patched(AT_EXIT), bus=[{"port": port, "addresses": [0, 1, 2, 3]}])
    rig.told(charge_a=200, discharge_a=200)
    assert bursts(rig, 14) == {(200, 200)}
    process.terminate()
    process.wait(30)
    first, count = [line for line in rig.log.splitlines() if "a reply was bad or missing" in line]
    assert "repeated" not in first and "(repeated " in count


def test_a_babbling_line(rig):
    port = rig.stack.enter_context(PackPort(packs()))
    rig.run(stack=IMPATIENT, bus=[{"port": port.path, "addresses": [0]}])
    rig.told(charge_a=50)
    port.device.hear, answer, chance = lambda _: [], port.device.hear, random.Random(1)
    wait_for(
        lambda: (
            port.write(b"~20" + chance.randbytes(60))
            or ("stays silent" in rig.log and not rig.can.told.charge_a)
        )
    )
    port.device.hear = answer
    wait_for(lambda: rig.can.told.charge_a > 0)


def test_a_second_gateway_is_refused_by_name_and_disturbs_nothing(rig):
    port = rig.packs(packs())
    rig.run(bus=[{"port": port, "addresses": [0]}])
    rig.told(charge_a=50)
    second = subprocess.run(
        [*patched(AT_EXIT), "run", "--config", rig.config_path], capture_output=True, text=True, timeout=60
    )
    assert second.returncode == 2
    assert port in second.stderr and "another packgate" in second.stderr and "Traceback" not in second.stderr
    assert bursts(rig) == {(50, 50)}


def test_a_blocked_log_pipe_delays_neither_the_inverter_nor_the_exit(rig):
    rig.configure(bus=[{"port": rig.packs(packs()), "addresses": [0]}])
    unread, log = os.pipe()
    os.set_blocking(log, False)
    with pytest.raises(BlockingIOError):
        while True:
            os.write(log, bytes(4096))
    os.set_blocking(log, True)
    with subprocess.Popen([*PACKGATE, "run", "--config", rig.config_path], stdout=log, stderr=log) as process:
        try:
            assert bursts(rig) == {(50, 50)}
            process.terminate()
            assert process.wait(30) == 0
        finally:
            process.kill()
            os.close(unread)
            os.close(log)


def test_the_wall_clock_may_jump(rig):
    jumping = "import itertools, time; now, days = time.time, itertools.cycle((400, -9000, 0, 0, 1))\n"
    jumping += "time.time = lambda: now() + 86400 * next(days)"
    rig.run(command=patched(jumping), bus=[{"port": rig.packs(packs()), "addresses": [0]}])
    assert bursts(rig, 6) == {(50, 50)}


FULL_DISK = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
FULL_DISK += "resource.setrlimit(resource.RLIMIT_FSIZE, (16, 16))"


@pytest.mark.parametrize("trouble", ["full", "unwritable"])
def test_a_disk_that_takes_nothing_is_reported_and_stops_nothing(rig, trouble):
    if trouble == "unwritable":
        (rig.folder / "state").touch()  # not a folder: this holds for root too
    rig.configure(bus=[{"port": rig.packs(packs()), "addresses": [0]}])
    command = [*patched(FULL_DISK if trouble == "full" else ""), "run", "--config", rig.config_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        lines = []
        reader = threading.Thread(target=lambda: [lines.append(line) for line in process.stderr])
        reader.start()
        try:
            wait_for(lambda: "state.json (" in "".join(lines))
            assert bursts(rig) == {(50, 50)}
            process.terminate()
            process.wait(30)
        finally:
            process.kill()
            reader.join()
    log = "".join(lines)
    assert process.returncode == 0 and log.count("state.json (") == 1 and "Traceback" not in log


def test_state_survives_kill_9_and_damage_is_set_aside(rig):
    state = rig.folder / "state" / "state.json"

    def charged_kwh():
        return json.loads(state.read_text())["energy"]["charged_kwh"] if state.exists() else 0

    process = rig.run(bus=[{"port": rig.packs(packs(current_a=45)), "addresses": [0]}])
    wait_for(lambda: charged_kwh() > 0.001)
    process.kill()
    process.wait()
    before_kwh = charged_kwh()
    process = rig.run(command=patched(AT_EXIT))
    bursts(rig, 2)
    process.terminate()
    assert process.wait(30) == 0 and before_kwh < charged_kwh() < before_kwh + 0.05

    state.write_text(damaged := state.read_text()[:40])
    rig.run()
    wait_for(lambda: "set aside as state.json.damaged" in rig.log)
    rig.told(charge_a=50)
    assert state.with_suffix(".json.damaged").read_text() == damaged


def test_systemd_is_fed_only_while_limits_are_made_and_a_setting_zeroes_both_at_exit(rig):
    systemd = rig.stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    systemd.bind(f"\0packgate-test-{os.getpid()}")
    systemd.settimeout(60)
    process = rig.run(
        command=patched(AT_EXIT),
        env={"NOTIFY_SOCKET": f"@packgate-test-{os.getpid()}"},
        bus=[{"port": rig.packs(packs()), "addresses": [0]}],
        failsafe={"stop_discharge_on_exit": True},
    )
    assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    rig.told(discharge_a=50)
    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 0
    rig.told(charge_a=0, discharge_a=0)


@pytest.mark.parametrize(
    ("module", "name"),
    [("gateway.bus.errands", "Errands.charge"), ("gateway.control.tell.teller", "risen")],
    ids=["bus", "control"],
)
def test_a_bug_is_logged_stops_the_charge_and_ends_the_process(rig, module, name):
    bug = f"import os, {module} as module; sound = module.{name}\n"
    bug += f"module.{name} = lambda *given: 1 / 0 if os.path.exists('bug') else sound(*given)"
    process = rig.run(command=patched(AT_EXIT + bug), bus=[{"port": rig.packs(packs()), "addresses": [0]}])
    rig.told(charge_a=50)
    (rig.folder / "bug").touch()
    assert process.wait(60) == os.EX_SOFTWARE
    rig.told(charge_a=0)
    assert "ZeroDivisionError" in rig.log


def test_a_bug_in_an_output_is_logged_once_and_reaches_nothing_else(rig):
    bug = "from gateway.outputs.mqtt.output import MqttOutput; MqttOutput.publish = lambda *_: 1 / 0"
    rig.run(
        command=patched(bug),
        bus=[{"port": rig.packs(packs()), "addresses": [0]}],
        mqtt={"port": rig.broker()},
    )
    wait_for(lambda: "MqttOutput failed" in rig.log)
    assert bursts(rig) == {(50, 50)}
    assert rig.log.count("MqttOutput failed") == 1


def doctor(rig, command=PACKGATE):
    return subprocess.run(
        [*command, "doctor", "--config", rig.config_path], capture_output=True, text=True, timeout=90
    )


def test_doctor_finds_nothing_to_mend_in_a_sound_installation(rig):
    rig.configure(
        bus=[{"port": rig.packs(packs(2)), "addresses": [0, 1]}], mqtt={"port": rig.broker()}, inverter=None
    )
    result = doctor(rig, patched(WITH_REPLIES))
    assert result.returncode == 0, result.stdout
    assert "these packs are read: 0, 1" in result.stdout


def test_doctor_names_each_thing_to_mend(rig):
    (rig.folder / "state").touch()
    rig.configure(
        bus=[
            {"port": str(rig.folder / "ttyUSB7"), "name": "a"},
            {"port": rig.packs(packs()), "addresses": [0, 5]},
        ],
        inverter={"interface": "slcan", "channel": str(rig.folder / "ttyACM7")},
        mqtt={"port": rig.free_port()},
    )
    result = doctor(rig)
    to_mend = [line for line in result.stdout.splitlines() if line.startswith("MEND")]
    assert result.returncode == 1 and len(to_mend) == 5, result.stdout
    for line, word in zip(to_mend, ("cannot write", "ttyUSB7", "pack 5", "ttyACM7", "broker"), strict=True):
        assert word in line
    assert not rig.can.frames


WEDGED = """
import pathlib, serial, time
close = serial.Serial.close
def wedged(device):
    if device.port == {port!r}:
        pathlib.Path("wedged").touch()
        time.sleep(600)
    close(device)
serial.Serial.close = wedged
"""


def test_a_close_that_never_ends_holds_up_neither_the_inverter_nor_the_exit(rig):
    with PackPort(packs()) as port:
        command = patched(WEDGED.format(port=port.path))
        process = rig.run(command=command, stack=IMPATIENT, bus=[{"port": port.path, "addresses": [0]}])
        rig.told(charge_a=50)
    wait_for((rig.folder / "wedged").exists)
    rig.told(charge_a=0, discharge_a=0)
    wait_for(lambda: "port_unavailable" in rig.log)
    process.terminate()
    assert process.wait(60) == 0
