"""The real daemon, killed without warning."""

import gzip
import json
import shutil
import subprocess
import sys

from gateway.outputs.history.file import FILE_NAME, HistoryFile
from gateway.sim.broker import LOOPBACK
from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.outputs.serving import direct, get, is_listening
from tests.outputs.test_history_file import VERSION_1
from tests.support.bench import cells
from tests.support.patience import AT_EXIT, patched
from tests.support.rig import PACKGATE, wait_for

SAVING_OFTEN = (
    sys.executable,
    "-c",
    "from gateway.outputs.history import output; output.SAVE_EVERY_S = 0; import gateway.__main__",
)


def test_after_kill_9_the_plots_are_back_and_the_cut_has_its_recording(rig):
    packs, port, state = {0: healthy(0, soc_pct=41.0)}, rig.free_port(), rig.folder / "state"

    def document(path):
        return json.loads(get(port, path)[1])

    def recordings():
        """Of cuts: the silence after the restart soon gets a recording too."""
        cuts = (event for event in document("/api/events") if event["kind"] == "cut_to_zero")
        return [event["recording"] for event in cuts if event["recording"]]

    daemon = rig.run(
        command=SAVING_OFTEN,
        bus=[{"port": rig.packs(SeplosV2Bus(packs)), "addresses": [0]}],
        web={"listen": f"{LOOPBACK}:{port}"},
    )
    rig.told(charge_a=50)
    packs[0] = healthy(0, soc_pct=41.0, cell_voltages_mv=cells(3610))
    (event_id,) = wait_for(lambda: is_listening(port) and recordings())
    wait_for(
        lambda: any(3610 in p for b in HistoryFile(state).load().boots for p in b.points["hour"].values())
    )
    daemon.kill()
    daemon.wait()

    packs.clear()
    rig.run()
    wait_for(lambda: is_listening(port) and 3610 in document("/api/history/hour")["series"]["cell_max_mv"])
    assert 41 in document("/api/history/month")["series"]["soc_pct"]
    assert (get(port, "/healthz")[0], get(port, "/livez")[0]) == (503, 200)
    assert wait_for(recordings) == [event_id]
    with direct.open(f"http://{LOOPBACK}:{port}/api/recordings/{event_id}", timeout=60) as response:
        downloaded = gzip.decompress(response.read())
    command = [*PACKGATE, "events", "--state-dir", state, "--export", str(event_id)]
    assert downloaded == subprocess.run(command, capture_output=True, check=True).stdout
    assert "Traceback" not in rig.log and "damaged" not in rig.log


def test_an_early_warning_is_back_after_a_restart_without_the_page(rig):
    (rig.folder / "state").mkdir()
    shutil.copy(VERSION_1, rig.folder / "state" / FILE_NAME)
    bus = [{"port": rig.packs(SeplosV2Bus({0: healthy(0)})), "addresses": [0]}]
    daemon = rig.run(command=patched(AT_EXIT), bus=bus)
    wait_for(lambda: "cell 7: first to empty" in rig.log)
    daemon.terminate()
    assert daemon.wait(60) == 0
    boots, evidence = HistoryFile(rig.folder / "state").load()
    assert len(boots) == 2 and evidence["cells"]["0"]["by_number"]["7"]["bottom"] == "empty_early"
