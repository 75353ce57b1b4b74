"""The daemon as a process: a cut is stored, survives a kill, and replays elsewhere."""

import json
import subprocess
from contextlib import suppress
from urllib.request import urlopen

from gateway.sim import broker
from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.support.bench import cells
from tests.support.blackbox import Flight, packgate
from tests.support.odd_packs import Rewritten, with_a_short_checksum
from tests.support.patience import WITH_REPLIES, patched
from tests.support.rig import PACKGATE, wait_for


def test_a_cut_is_listed_while_running_and_replays_after_a_kill(rig):
    packs = {address: healthy(address) for address in range(3)}
    port = rig.packs(SeplosV2Bus(packs))
    mqtt = {"host": broker.LOOPBACK, "port": rig.broker(), "username": "owner", "password": "s3cret"}
    process = rig.run(bus=[{"port": port, "name": "rack", "addresses": [0, 1, 2]}], mqtt=mqtt)
    rig.told(discharge_a=150)
    packs[2] = healthy(2, cell_voltages_mv=cells(2850))
    rig.told(discharge_a=0)
    wait_for(lambda: "discharge stopped by" in packgate("events", "--config", rig.config_path).output)
    process.kill()
    process.wait()

    text = packgate("events", "--config", rig.config_path, "--export", "last").output
    assert json.loads(text)["event"]["pack"] == "rack-2"
    assert not [secret for secret in ("s3cret", broker.LOOPBACK, port, str(rig.folder)) if secret in text]
    (path := rig.folder / "cut.json").write_text(text)
    rig.config_path.unlink()
    replayed = subprocess.run([*PACKGATE, "replay", "--check", path], capture_output=True, text=True)
    assert (replayed.returncode, replayed.stderr) == (0, "")
    assert "LV3: lowest cell fell to 2900 mV" in replayed.stdout.splitlines()[-4]
    assert "match the recording" in replayed.stdout


def test_the_page_shows_what_happened_before_this_start(rig):
    with Flight(rig.folder / "state") as flight:
        flight.set(1, cell_voltages_mv=cells(3610))
        flight.run()
    listen = f"{broker.LOOPBACK}:{rig.free_port()}"
    rig.run(bus=[{"port": rig.packs(SeplosV2Bus({}))}], web={"listen": listen})

    def served():
        with suppress(OSError), urlopen(f"http://{listen}/api/events") as response:
            return response.read().decode()

    # The server does not wait for the disk: another thread adds the earlier events.
    assert wait_for(lambda: "charge stopped by OV" in (served() or ""))


def test_an_unusable_state_folder_does_not_touch_the_inverter(rig):
    (rig.folder / "state").write_text("a file where the folder belongs")
    rig.run(bus=[{"port": rig.packs(SeplosV2Bus({0: healthy(0)})), "addresses": [0]}])
    wait_for(lambda: "blackbox.db" in rig.log)
    rig.told(charge_a=50, discharge_a=50)
    assert "Traceback" not in rig.log


def test_frames_that_were_never_understood_are_kept(rig):
    port = rig.packs(Rewritten(SeplosV2Bus({0: healthy(0)}), with_a_short_checksum))
    rig.run(command=patched(WITH_REPLIES), bus=[{"port": port, "addresses": [0]}])
    wait_for(lambda: "another make" in packgate("events", "--config", rig.config_path).output)
    packgate("events", "--config", rig.config_path, "--export", "last", "-o", path := rig.folder / "odd.json")
    first = json.loads(path.read_text())["rejected"][0]
    request = bytes.fromhex(first["request_hex"])
    (reply,) = SeplosV2Bus({0: healthy(0)}).hear(request)
    assert bytes.fromhex(first["received_hex"]) == with_a_short_checksum(request, reply)
    assert port not in path.read_text()
    assert "checksum does not match the frame: ~2000" in packgate("replay", path).output
