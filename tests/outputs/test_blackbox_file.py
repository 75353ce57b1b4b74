"""The file: its bound, its failures, and its first version."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from functools import partial
from pathlib import Path
from random import Random

import pytest

from gateway.model import Event
from gateway.outputs.blackbox import store, writer
from gateway.outputs.blackbox.archive import Archive, ArchiveError
from gateway.outputs.blackbox.recording import Recording
from gateway.outputs.blackbox.store import Entry, Store
from tests.support.bench import cells
from tests.support.blackbox import Flight, packgate
from tests.support.rig import wait_for

VERSION_1 = Path(__file__).with_name("blackbox-version-1.db")  # never regenerate it
MB = 1_000_000


def entries(count, text="warning: cell_imbalance", repeated=False, at_s=0.0):
    return [Entry(at_s, 1.8e9, "alarm", "warning", text, "3", repeated, not repeated)] * count


def noise(at_s, size=60_000):
    return Recording(at_s, at_s, Random(at_s).randbytes(size))


def sql(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def notices(flight):
    flight.run()
    return [notice.code for notice in flight.box.notices]


@pytest.fixture
def folder_sizes(tmp_path, monkeypatch):
    """The folder's size before each commit, when the journal is at its largest."""
    sizes, connect = [], sqlite3.connect

    def watched(*arguments, **options):
        database = connect(*arguments, **options)
        database.set_trace_callback(
            lambda query: (
                query == "COMMIT" and sizes.append(sum(f.stat().st_size for f in tmp_path.iterdir()))
            )
        )
        return database

    monkeypatch.setattr(sqlite3, "connect", watched)
    return sizes


def test_the_file_and_its_journal_stay_within_the_size(tmp_path, folder_sizes):
    box = Store(tmp_path / "blackbox.db", MB, run=1)
    for at_s in range(80):
        box.write(entries(1, at_s=at_s) + entries(50, "x" * 400, repeated=True), noise(at_s))
    assert 0.7 * MB < max(folder_sizes) < MB
    firsts = [each for each in Archive(tmp_path).events(9999) if each["text"].startswith("warning")]
    assert len(firsts) == 80
    assert [each["recording"] for each in firsts[:8] + firsts[-8:]] == [True] * 8 + [False] * 8
    with pytest.raises(ArchiveError, match="is gone; raise max_size_mb"):
        Archive(tmp_path).export(1)


def test_endless_repeats_push_out_only_themselves(tmp_path, folder_sizes):
    box = Store(tmp_path / "blackbox.db", MB, run=1)
    box.write(entries(1, "last winter"), noise(0))
    for _ in range(100):
        box.write(entries(250, repeated=True), None)
    kept = Archive(tmp_path).events(99999)
    assert (kept[-1]["text"], kept[-1]["recording"], kept[0]["id"]) == ("last winter", True, 25001)
    assert len(kept) < 20000


def test_a_lowered_size_shrinks_the_file(tmp_path, folder_sizes):
    path = tmp_path / "blackbox.db"
    for at_s in range(10):
        Store(path, 8 * MB, run=1).write(entries(1, at_s=at_s), noise(at_s, 300_000))
    assert path.stat().st_size > 3 * MB
    Store(path, MB, run=2).write(entries(1), noise(0, 2 * MB))  # too large ever to fit
    assert path.stat().st_size < MB
    assert [each["recording"] for each in Archive(tmp_path).events(2)] == [False, True]


def scribble(path):
    shutil.copy(VERSION_1, path)
    with path.open("r+b") as file:
        file.seek(2 * store.PAGE_BYTES)
        file.write(b"\xff" * store.PAGE_BYTES)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b"not a database" * 100),
        lambda path: path.write_bytes(VERSION_1.read_bytes()[:9000]),
        lambda path: sql(path, "CREATE TABLE shopping (item)"),
        lambda path: sql(shutil.copy(VERSION_1, path), "DROP TABLE events"),
        scribble,
    ],
)
def test_a_damaged_file_is_set_aside_and_a_new_one_begun(tmp_path, damage):
    damage(path := tmp_path / "blackbox.db")
    before = path.read_bytes()
    with pytest.raises(ArchiveError, match="it is damaged"):
        Archive(tmp_path).events(10)
    with Flight(tmp_path) as flight:
        assert wait_for(lambda: notices(flight)) == ["blackbox_damaged"]
    assert (tmp_path / "blackbox.db.damaged").read_bytes() == before
    assert flight.archive.events(99)[-1]["kind"] == "started"


def test_a_later_releases_file_is_left_alone(tmp_path):
    sql(path := shutil.copy(VERSION_1, tmp_path / "blackbox.db"), "PRAGMA user_version = 2")
    before = path.read_bytes()
    with Flight(tmp_path) as flight:
        assert wait_for(lambda: notices(flight)) == ["blackbox_newer"]
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)
    with pytest.raises(ArchiveError, match="upgrade packgate"):
        flight.archive.events(10)


def test_what_a_failing_disk_refused_is_stored_once_it_recovers(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "RETRY_AFTER_S", 0.02)
    (folder := tmp_path / "state").write_text("a file where the folder belongs")
    with Flight(folder) as flight:
        flight.set(0, cell_voltages_mv=cells(2850))
        assert wait_for(lambda: notices(flight)) == ["blackbox_unsaved"]
        folder.unlink()
        wait_for(lambda: not notices(flight))
    assert flight.export()["event"]["kind"] == "cut_to_zero"


FULL_DISK = """
import resource, sys
from functools import partial
from pathlib import Path
from random import Random
from gateway.model import Event
from tests.support.blackbox import Flight
from tests.support.rig import wait_for
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
with Flight(Path(sys.argv[1])) as flight:
    flight.run(events=[Event("alarm", "warning", f"{number:0400}") for number in range(100)])
    print(*wait_for(lambda: flight.run() or flight.box.notices))
"""


def test_a_full_disk_is_a_notice_and_costs_nothing_already_stored(tmp_path):
    shutil.copy(VERSION_1, tmp_path / "blackbox.db")
    before = Archive(tmp_path).events(99)
    command = [sys.executable, "-B", "-c", FULL_DISK, tmp_path, str(VERSION_1.stat().st_size)]
    ended = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert (ended.returncode, ended.stderr) == (0, "")
    assert "blackbox_unsaved" in ended.stdout
    assert Archive(tmp_path).events(99) == before


KILLED_IN_MID_WRITE = """
import os, sqlite3, sys
database = sqlite3.connect(sys.argv[1])
database.execute("PRAGMA cache_size = 1")  # so that half the change is in the file already
database.execute("DELETE FROM events")
database.execute("INSERT INTO recordings VALUES (NULL, 1, 0, 0, zeroblob(500000))")
os.kill(os.getpid(), 9)
"""


def test_a_write_cut_short_by_a_kill_is_undone(tmp_path):
    path = shutil.copy(VERSION_1, tmp_path / "blackbox.db")
    before = Archive(tmp_path).events(99)
    subprocess.run([sys.executable, "-c", KILLED_IN_MID_WRITE, path])
    assert (tmp_path / "blackbox.db-journal").exists()
    assert path.read_bytes() != VERSION_1.read_bytes()
    assert Archive(tmp_path).events(99) == before


def test_text_that_is_not_unicode_is_stored_all_the_same(tmp_path):
    with Flight(tmp_path) as flight:
        flight.run(events=[Event("port_unavailable", "warning", os.fsdecode(b"/dev/\xff: gone"))])
    assert flight.archive.events(1, kind="port_unavailable")[0]["text"] == "/dev/?: gone"


def test_a_version_1_file_still_lists_exports_replays_and_grows(tmp_path):
    shutil.copy(VERSION_1, tmp_path / "blackbox.db")
    with Flight(tmp_path) as flight:
        flight.run()
    assert not flight.box.notices
    (cut,) = flight.archive.events(99, kind="cut_to_zero")
    assert (cut["id"], cut["level"], cut["pack"], cut["recording"]) == (6, "warning", "1", True)
    assert len(flight.archive.events(99, kind="started")) == 2
    (path := tmp_path / "export.json").write_text(json.dumps(flight.export(6)))
    replayed = packgate("replay", "--check", path)
    assert (replayed.exit_code, "Limits: all 11 match" in replayed.output) == (0, True)


def test_the_removal_of_the_journal_is_synced(tmp_path, monkeypatch):
    """No test can cut the power; SQLite promises this at level 3, EXTRA."""
    levels = []

    class Watched(sqlite3.Connection):
        def __exit__(self, *error):
            levels.append(self.execute("PRAGMA synchronous").fetchone()[0])
            return super().__exit__(*error)

    monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, factory=Watched))
    Store(tmp_path / "blackbox.db", MB, run=1).write(entries(1), None)
    assert levels == [3]
