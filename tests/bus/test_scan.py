"""`packgate scan` and `packgate history`, in virtual time."""

import csv
import tomllib
from itertools import pairwise

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.config.loading import load
from gateway.packs import PROTOCOLS
from gateway.packs.ydt1363 import Frame
from gateway.sim.healthy import healthy
from gateway.sim.wire.line import Faults
from gateway.sim.wire.wirings import WIRINGS
from tests.support.rig import toml
from tests.support.virtual import VirtualPort

SECOND_BAUD = ("pylontech-clone", "eg4-ll-link", "eg4-ll-listen")  # which a bridge hides
UNSEEN = {
    "seplos-v2-listen": [0],
    "pace-listen": [1],
    "eg4-ll-listen": [1],
    "seplos-v2-totals": range(1, 16),
    "seplos-v2-both": range(1, 16),
}


@pytest.mark.parametrize("path", ["/dev/virtual", "socket://127.0.0.1:1"])
@pytest.mark.parametrize("name", WIRINGS)
def test_every_wiring_gives_a_working_configuration(monkeypatch, packgate, tmp_path, name, path):
    port = VirtualPort.wired(monkeypatch, name)
    result = packgate(port, "scan", path)
    assert result.exit_code == 0, result.output
    (tmp_path / "found.toml").write_text(result.stdout)
    config = load(tmp_path / "found.toml")
    (bus,) = config.settings.bus
    assert bus.protocol == port.protocol
    assert bus.baud == port.baud or (path.startswith("socket") and name in SECOND_BAUD)
    assert set(bus.addresses) == set(port.packs) - set(UNSEEN.get(name, ()))
    assert config.policy.profile.cells == len(port.packs[bus.addresses[0]].cell_voltages_mv)
    assert ("INCOMPLETE" in result.stderr) == (name in UNSEEN)
    assert (bus.mode == "listen") == (port.sent == []) == name.endswith(("listen", "linked"))
    assert not port.device.writes and result.took_s < 45


@pytest.mark.parametrize(
    ("name", "addresses"),
    [
        ("seplos-v2", [5, 9, 15]),
        ("pace-link", [7, 15]),
        ("pace-modbus", [15]),
        ("pace", [1, 2, 4]),
        ("pylontech", [2, 3, 5]),
        ("jk", [4, 9]),
        ("jbd-up", [3, 15]),
        ("eg4-ll", [17]),
        ("eg4-lifepower-7c", [6, 8]),
        ("jbd-addressed", [5]),
        ("daly-old", [7, 16]),
    ],
)
def test_gaps_and_an_untidy_line_hide_no_pack(monkeypatch, packgate, name, addresses):
    port = VirtualPort.wired(monkeypatch, name, addresses, Faults(echo=True, stray_bytes=True))
    result = packgate(port, "scan", "/dev/virtual")
    assert tomllib.loads(result.stdout)["bus"][0]["addresses"] == addresses
    assert not port.device.writes and result.took_s < 120


class Answers:
    def __init__(self, reply):
        self.hear = lambda data: [reply]


class Talks(Answers):
    tick_s = 0.5

    def __init__(self, frame):
        super().__init__(b"")
        self.round = lambda: iter([(0.0, frame)])


@pytest.mark.parametrize(
    ("device", "faults", "verdict"),
    [
        (Answers(b""), Faults(), "silence"),
        (Answers(b""), Faults(echo=True), "only our own requests come back"),
        (Answers(b"\x00"), Faults(), "only noise is heard"),
        (Answers(Frame(0x26, 0, 0, b"\1\2").encode()), Faults(), "in a protocol that is not supported"),
        (Talks(bytes(range(100, 250))), Faults(), "only noise is heard"),
        (Talks(Frame(0x20, 0x12, 0x61).encode()), Faults(), "another device is polling (a master)"),
    ],
)
def test_finding_nothing_says_what_the_line_did(monkeypatch, packgate, device, faults, verdict):
    port = VirtualPort(monkeypatch, device, 9600, faults=faults)
    result = packgate(port, "scan", "/dev/virtual")
    assert (result.exit_code, result.stdout) == (1, "")
    assert verdict in result.stderr and result.took_s < 120
    assert not (isinstance(device, Talks) and port.sent)


@pytest.mark.parametrize("command", ["scan", "setup"])
def test_a_scan_first_says_how_long_it_may_take(monkeypatch, packgate, tmp_path, command):
    options = ["--yes", "--config", str(tmp_path / "packgate.toml"), "--port"] * (command == "setup")
    result = packgate(VirtualPort(monkeypatch, Answers(b""), 9600), command, *options, "/dev/virtual")
    assert "under 45 s, and up to 2 minutes if nothing" in result.output.partition("Listening")[0]
    assert 60 < result.took_s < 120


def test_a_scan_knows_every_protocol_and_keeps_them_apart(monkeypatch, packgate):
    port = VirtualPort(monkeypatch, Answers(b"\x01\x83\x02\xc0\xf1"), 9600)
    tried = packgate(port, "scan", "/dev/virtual").stderr
    assert all(f"Trying {protocol} " in tried for protocol in PROTOCOLS)
    first_jbd = next(turn for turn, (_, sent) in enumerate(port.sent) if sent[0] == 0xDD)
    assert {sent[1] for _, sent in port.sent[:first_jbd] if sent[0] == 0xA5} == {*range(0x40, 0x50), 0x80}
    for (earlier_s, earlier), (later_s, later) in pairwise(port.sent):
        assert len(earlier) == len(later) or later_s - earlier_s > 0.2


@pytest.mark.parametrize("name", ["seplos-v2", "jk", "jbd-addressed", "daly"])
def test_mixed_cell_counts_are_refused_by_name(monkeypatch, packgate, name):
    port = VirtualPort.wired(monkeypatch, name, [1, 2])
    port.packs[2] = healthy(2, cells=15)
    result = packgate(port, "scan", "/dev/virtual")
    assert result.exit_code == 1 and "pack 1 has 16, pack 2 has 15" in result.stderr


def test_a_missing_port_is_a_usage_error(tmp_path):
    result = CliRunner().invoke(main, ["scan", str(tmp_path / "ttyUSB9")])
    assert result.exit_code == 2 and "does not exist" in result.stderr


def history(packgate, port, folder, protocol):
    bus = {"port": "/dev/virtual", "protocol": protocol, "baud": port.baud}
    (folder / "packgate.toml").write_text(toml({"stack": {"profile": "seplos-polo"}, "bus": [bus]}))
    return packgate(port, "history", "--config", str(folder / "packgate.toml"))


@pytest.mark.parametrize(("name", "packs"), [("seplos-v2", "000111"), ("pace", "111")])
def test_history_is_downloaded_as_csv(monkeypatch, packgate, tmp_path, name, packs):
    port = VirtualPort.wired(monkeypatch, name, WIRINGS[name].addresses[:2])
    result = history(packgate, port, tmp_path, name)
    rows = list(csv.DictReader(result.stdout.splitlines()))
    assert "".join(row["pack"] for row in rows) == packs
    assert len({row["time"] for row in rows}) == 3 and any(row["protections"] for row in rows)
    assert all(len(row["cell_voltages_mv"].split()) == 16 for row in rows)
    assert "pack 1: 3 records" in result.stderr and not port.device.writes


@pytest.mark.parametrize("name", ["seplos-v2", "seplos-v2-listen"])
def test_history_with_the_wrong_protocol_writes_nothing(monkeypatch, packgate, tmp_path, name):
    port = VirtualPort.wired(monkeypatch, name, [0, 1])
    assert history(packgate, port, tmp_path, "pace").exit_code == 1
    assert not port.device.writes and (name == "seplos-v2" or port.sent == [])


@pytest.mark.parametrize("name", ["jk-listen", "jbd-up", "eg4-ll", "eg4-lifepower-7c", "jbd", "daly-old"])
def test_setup_gives_a_configuration_with_which_the_doctor_reads_every_pack(
    monkeypatch, packgate, tmp_path, name
):
    port = VirtualPort.wired(monkeypatch, name, WIRINGS[name].addresses[:2], current_a=-5)
    (path := tmp_path / "packgate.toml").write_text(toml({"state_dir": str(tmp_path)}))
    result = packgate(port, "setup", "--yes", "--config", str(path), "--port", "socket://127.0.0.1:1")
    assert result.exit_code == 0 and load(path).settings.bus[0].protocol == port.protocol, result.output
    assert f"these packs are read: {', '.join(map(str, port.packs))}" in result.output, result.output
