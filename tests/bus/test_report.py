"""`packgate report`, in virtual time."""

import json
from unittest.mock import Mock

import pytest

from gateway.cli import report
from gateway.packs import PROTOCOLS
from gateway.port import Port, PortInUseError
from gateway.sim.wire.line import Faults
from gateway.sim.wire.wirings import WIRINGS
from tests.support.virtual import VirtualPort

BROKEN = """
token = "s3cret-1"
[stack]
profile = "/home/s3cret-2/mine.toml"
capacity_ah = "100 Ah"
[[bus]]
port = "socket://me:s3cret-3@s3cret-4.example:8899"
[inverter]
options = { bitrate = 250000, key = "s3cret-5" }
[mqtt]
host = "mqtt://me:s3cret-6@s3cret-7.example"
port = 1883
pasword = "s3cret-8"
password = 246813579
username = s3cret-9
[mqqt]
password = "s3cret-10"
"""


@pytest.fixture
def make(packgate, tmp_path):
    def run(port, *options):
        files = ("--config", str(tmp_path / "packgate.toml"), "-o", str(tmp_path / "report.json"))
        return packgate(port, "report", *files, *options), tmp_path / "report.json"

    return run


@pytest.mark.parametrize("name", PROTOCOLS)
def test_a_port_alone_gives_half_a_minute_that_replays(monkeypatch, packgate, make, name):
    port = VirtualPort.wired(monkeypatch, name, WIRINGS[name].addresses[:2], Faults(echo=True, corrupt=0.05))
    result, path = make(port, "--port", "/dev/virtual")
    assert result.exit_code == 0 and 30 <= result.took_s < 45 and not port.device.writes
    traffic = json.loads(path.read_text())["lines"][0]["traffic"]
    sent = [bytes.fromhex(each["hex"]) for each in traffic if each["direction"] == "sent"]
    assert sent == [request for _, request in port.sent]
    replayed = packgate(port, "replay", "--check", "--all", str(path))
    assert replayed.exit_code == 0 and f"Understood as {name}:" in replayed.stdout
    assert replayed.stdout.count("  address ") == len(port.packs)


def test_a_scan_says_how_long_it_may_take(monkeypatch, make):
    result, _ = make(VirtualPort.wired(monkeypatch, "seplos-v2", [0]), "--port", "/dev/virtual")
    assert "up to 2 minutes" in result.stderr.splitlines()[0]


def test_no_recording_is_announced_on_a_busy_port(monkeypatch, make, tmp_path):
    text = 'state_dir = "{}"\n[stack]\nprofile = "seplos-polo"\n[[bus]]\nport = "/dev/virtual"\n'
    (tmp_path / "packgate.toml").write_text(text.format(tmp_path))
    port = VirtualPort.wired(monkeypatch, "seplos-v2", [0])
    assert "Recording for 30 s" in make(port)[0].stderr
    monkeypatch.setattr(Port, "opened_off_loop", Mock(side_effect=PortInUseError("it is in use")))
    result, _ = make(port)
    assert result.exit_code == 2 and "in use" in result.stderr and "Recording" not in result.stderr


def test_a_broken_configuration_is_shown_without_its_secrets(monkeypatch, make, tmp_path):
    (tmp_path / "packgate.toml").write_text(BROKEN)
    port = VirtualPort.wired(monkeypatch, "seplos-v2", [0])
    result, path = make(port)
    assert result.exit_code == 2 and "--port" in result.stderr and not path.exists()
    make(port, "--port", "socket://s3cret-11.example:23")
    assert "s3cret" not in path.read_text() and "246813579" not in path.read_text()
    saved = json.loads(path.read_text())
    assert saved["configuration"]["stack"] == {"profile": "mine.toml", "capacity_ah": "100 Ah"}
    assert any("pasword" in finding["text"] and not finding["ok"] for finding in saved["findings"])


def test_the_folder_of_the_configuration_is_hidden_since_it_may_name_its_owner(monkeypatch, make, tmp_path):
    _, path = make(VirtualPort.wired(monkeypatch, "seplos-v2", [0]), "--port", "/dev/virtual")
    assert "packgate.toml" in path.read_text() and tmp_path.name not in path.read_text()


def test_the_file_is_bounded_and_says_so(monkeypatch, packgate, make):
    monkeypatch.setattr(report, "MAX_TRAFFIC_BYTES", 2000)
    port = VirtualPort.wired(monkeypatch, "seplos-v2", [0])
    _, path = make(port, "--port", "/dev/virtual")
    assert path.stat().st_size < 10_000 and "cut short" in packgate(port, "replay", str(path)).stdout


def test_a_file_that_cannot_be_written_is_refused_before_the_port_is_opened(monkeypatch, make, tmp_path):
    port = VirtualPort.wired(monkeypatch, "seplos-v2", [0])
    result, _ = make(port, "--port", "/dev/virtual", "-o", str(tmp_path / "absent" / "report.json"))
    assert result.exit_code == 2 and "cannot write" in result.stderr and not port.sent


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [('"version": 1', '"version": 2', "upgrade"), ('"hex": "', '"hex": "x', "damaged")],
)
def test_a_later_or_damaged_report_is_refused(monkeypatch, packgate, make, old, new, words):
    port = VirtualPort.wired(monkeypatch, "seplos-v2", [0])
    _, path = make(port, "--port", "/dev/virtual", "--seconds", "1")
    path.write_text(path.read_text().replace(old, new))
    result = packgate(port, "replay", str(path))
    assert result.exit_code == 1 and words in result.stderr
