"""The history's file on a disk that tears, damages, fills up and hangs."""

import shutil
import subprocess
import threading
from pathlib import Path
from random import Random

import pytest

from gateway.model import Snapshot
from gateway.outputs.early_warnings.output import EarlyWarnings
from gateway.outputs.history import file, records
from gateway.outputs.history.output import HistoryOutput
from gateway.outputs.history.plots import Plots
from tests.support.history import NOON, Pi

VERSION_1 = Path(__file__).with_name("history-version-1.dat")


@pytest.fixture
def path(tmp_path):
    return tmp_path / file.FILE_NAME


@pytest.fixture
def pi(tmp_path):
    """It has run for 40 minutes, and stopped."""
    pi = Pi(tmp_path).boot()
    pi.run(2400, 40)
    pi.stop()
    yield pi
    pi.stop()


def minutes_at(pi, soc_pct):
    return pi.document("hour")["series"]["soc_pct"].count(soc_pct) / 12


def after_a_restart(pi):
    pi.stop()
    pi.start().run(5, 99)
    return pi


def test_version_1_opens_whole(tmp_path, path):
    shutil.copy(VERSION_1, path)
    pi = Pi(tmp_path, NOON + 2400).boot()
    pi.run(5, 99)
    pi.stop()
    assert (minutes_at(pi, 40), pi.notices) == (30, [])
    month = {key: values[0] for key, values in pi.document("month")["series"].items()}
    assert list(month.values()) == [40, 52.8, 0, 3300, 3300, 22, 22, 50, 50, 0, 0.997]
    assert [(notice.code, notice.pack) for notice in pi.warnings.evidence.notices()] == [
        ("current_too_low", "1"),
        ("cell_weak", "0"),
        ("gauge_disagrees", "2"),
    ]


@pytest.mark.parametrize("torn", [b"", b"\0" * 700], ids=["cut short", "never written"])
def test_a_write_that_the_power_cut_tore_is_no_fault(pi, path, torn):
    path.write_bytes(path.read_bytes()[:-700] + torn)
    pi.boot(after_s=60).run(300, 60)
    assert pi.notices == after_a_restart(pi).notices == []
    assert minutes_at(pi, 40) >= 35 and minutes_at(pi, 60) == 5


@pytest.mark.parametrize("seed", range(8))
def test_a_damaged_byte_costs_a_line_or_two_and_never_shows_a_wrong_value(pi, path, seed):
    damaged, random = bytearray(path.read_bytes()), Random(seed)
    damaged[random.randrange(len(damaged) - 1)] ^= 1 << random.randrange(8)
    path.write_bytes(damaged)
    pi.start().run(300, 60)
    assert pi.notices == ["history_damaged"]
    assert path.with_name("history.dat.damaged").read_bytes() == damaged
    assert after_a_restart(pi).notices == []
    assert minutes_at(pi, 40) >= 35
    assert set(pi.document("hour")["series"]["soc_pct"]) <= {40, 60, 99, None}


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(Random(0).randbytes(3_000_000)),
        lambda path: path.write_bytes(bytes(5000)),
        lambda path: path.write_bytes(records._line({"boot": 7}) + records._line({"pad": " " * 2_000_000})),
        lambda path: (path.unlink(), path.mkdir()),
    ],
    ids=["noise", "zeros", "not our records", "unreadable"],
)
def test_a_file_of_no_use_is_set_aside(pi, path, spoil):
    spoil(path)
    pi.start().run(300, 60)
    assert pi.notices == ["history_damaged"]
    assert (after_a_restart(pi).notices, minutes_at(pi, 60)) == ([], 5)


def test_evidence_that_is_not_valid_does_not_take_the_plots_with_it(pi, path):
    path.write_bytes(path.read_bytes() + records.evidence_line({"cells": "many"}))
    assert minutes_at(after_a_restart(pi), 40) == 40


def test_a_later_releases_file_is_left_alone(pi, path):
    path.write_bytes(newer := records._line({"version": 2}))
    pi.start().run(600, 60)
    pi.stop()
    assert (pi.notices, path.read_bytes(), minutes_at(pi, 60)) == (["history_newer"], newer, 10)


def test_a_file_that_is_deleted_comes_back_whole(pi, path):
    pi.start().run(300, 60)
    path.unlink()
    assert minutes_at(after_a_restart(pi), 40) == 40


def test_the_file_stays_within_its_size(pi, path, monkeypatch):
    monkeypatch.setattr(file, "FULL_BYTES", 20_000)
    pi.start()
    sizes = []
    for _ in range(30):
        pi.run(270)
        sizes.append(path.stat().st_size)
    assert 20_000 <= max(sizes) < 22_000
    assert minutes_at(after_a_restart(pi), 50) > 59


@pytest.fixture
def small_disk(tmp_path):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", tmp_path]).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield tmp_path
    subprocess.run(["umount", tmp_path], check=True)


def test_a_full_disk_is_a_notice_and_loses_nothing_once_there_is_room(small_disk):
    pi, filler = Pi(small_disk).boot(), small_disk / "filler"
    pi.run(600, 40)
    with pytest.raises(OSError, match="No space"):
        filler.write_bytes(bytes(100_000))
    pi.run(2400, 60)
    assert pi.notices == ["history_unsaved"] and "No space left" in pi.history.notices[0].text
    assert {each.name for each in small_disk.iterdir()} == {"filler", "history.dat"}
    boots, _ = file.HistoryFile(small_disk).load()
    assert len(boots[0].points["hour"]) >= 120
    filler.unlink()
    pi.run(300, 60)
    assert pi.notices == after_a_restart(pi).notices == []
    assert (minutes_at(pi, 40), minutes_at(pi, 60)) == (10, 45)
    pi.stop()


@pytest.mark.parametrize("hanging", ["load", "save"])
def test_a_disk_that_hangs_holds_up_nothing(tmp_path, monkeypatch, hanging):
    answers, real = threading.Event(), getattr(file.HistoryFile, hanging)
    monkeypatch.setattr(file.HistoryFile, hanging, lambda *given: answers.wait(60) and real(*given))
    history = HistoryOutput(tmp_path, Plots("boot"), EarlyWarnings())
    history.start()
    assert hanging == "load" or history.wait_for_disk(60)
    for at_s in range(0, 3600, 10):
        history.publish(Snapshot(at_s), ())
    assert "does not answer" in history.notices[0].text
    answers.set()
    assert history.wait_for_disk(60)
    history.publish(Snapshot(3600), ())
    history.stop(timeout_s=60)
    (boot,), _ = file.HistoryFile(tmp_path).load()
    assert (history.notices, boot.from_s, boot.until_s) == ((), 0, 3600)
