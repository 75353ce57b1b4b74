import json
import signal
from time import monotonic

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.model import InverterHealth, Snapshot
from gateway.outputs.heartbeat import HeartbeatOutput
from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.support.rig import wait_for


def health(path):
    result = CliRunner().invoke(main, ["health"], env={"PACKGATE_HEALTH_FILE": str(path)})
    return result.exit_code, result.output


def link(*, up):
    return InverterHealth("pylontech", link_up=up, heard=False)


@pytest.mark.parametrize(
    ("age_s", "state", "status", "words"),
    [
        (0, {"fresh": True}, 0, "healthy"),
        (0, {"fresh": True, "inverter": link(up=True)}, 0, "healthy"),
        (0, {"fresh": True, "inverter": link(up=False)}, 1, "link to the inverter is down"),
        (0, {"fresh": False}, 1, "no fresh readings"),
        (11, {"fresh": True}, 1, "frozen or died"),
        (-3600, {"fresh": True}, 1, "frozen or died"),  # left from before a reboot
    ],
)
def test_the_verdict(tmp_path, age_s, state, status, words):
    HeartbeatOutput(tmp_path / "health").publish(Snapshot(monotonic() - age_s, **state), [])
    verdict = health(tmp_path / "health")
    assert verdict[0] == status
    assert words in verdict[1]


@pytest.mark.parametrize("text", ["", "[]", "[" * 5000, '{"version": 1}', json.dumps({"version": 2})])
def test_a_strange_file_is_named(tmp_path, text):
    (tmp_path / "health").write_text(text)
    status, said = health(tmp_path / "health")
    assert status == 1
    assert str(tmp_path / "health") in said


def test_a_file_that_cannot_be_written_is_a_notice_until_it_can(tmp_path):
    output = HeartbeatOutput(tmp_path / "run/health")
    output.publish(Snapshot(0), [])
    assert [notice.code for notice in output.notices] == ["health_unsaved"]
    (tmp_path / "run").mkdir()
    output.publish(Snapshot(0), [])
    assert not output.notices


def test_the_real_daemon_with_no_web_server(rig):
    path = rig.folder / "health"
    port = rig.packs(SeplosV2Bus({0: healthy(0)}))
    daemon = rig.run(env={"PACKGATE_HEALTH_FILE": str(path)}, bus=[{"port": port, "addresses": [0]}])
    wait_for(lambda: health(path) == (0, "healthy\n"))
    daemon.send_signal(signal.SIGTERM)
    daemon.wait(60)
    assert "not running" in health(path)[1]
