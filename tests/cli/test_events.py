import gzip
import json
import sqlite3
from contextlib import closing

import pytest

from gateway.model import Event
from tests.support.bench import cells
from tests.support.blackbox import Flight, packgate

UNREACHABLE = Event("mqtt_offline", "warning", "cannot reach broker.example:1883 \x1b[2J")


@pytest.fixture
def events(tmp_path):
    with Flight(tmp_path) as flight:
        flight.run(3, events=[UNREACHABLE])
        flight.set(1, cell_voltages_mv=cells(3610))
        flight.run()
    return lambda *arguments: packgate("events", "--state-dir", tmp_path, *arguments)


def test_the_list_ends_with_the_newest_and_marks_recordings(events):
    lines = events().output.splitlines()
    assert "started" in lines[1]
    (marked,) = (line for line in lines[1:-1] if "*" in line)
    assert "charge stopped by OV" in marked
    assert "(pack 1, cell 7)" in marked
    assert "broker.example:1883 ?[2J" in events("--kind", "mqtt_offline").output


def test_a_long_kind_keeps_the_columns_in_line(tmp_path):
    with Flight(tmp_path) as flight:
        flight.run(3, events=[Event("port_unavailable", "warning", "the adapter has gone")])
    heading, *rows = packgate("events", "--state-dir", tmp_path).output.splitlines()
    texts = [row[heading.index("What happened") :] for row in rows]
    assert "the adapter has gone" in texts and "packgate stopped" in texts


def test_filters_and_json(events):
    def kinds(*arguments):
        return [event["kind"] for event in json.loads(events("--json", *arguments).output)]

    assert kinds("--pack", 1) == ["pack_online", "cut_to_zero"]
    assert kinds("--limit", 2) == ["cut_to_zero", "stopped"]
    assert kinds("--kind", "alarm") == []


def test_an_export_by_id_by_last_and_compressed_are_the_same_and_name_no_host(events, tmp_path):
    (cut,) = json.loads(events("--json", "--kind", "cut_to_zero").output)
    text = events("--export", cut["id"]).output
    assert events("--export", "last", "-o", tmp_path / "cut.json.gz").exit_code == 0
    assert gzip.decompress((tmp_path / "cut.json.gz").read_bytes()).decode() == text
    assert "mqtt_offline" in text
    assert "broker.example" not in text


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (("--export", 999), 1, "there is no event 999"),
        (("--export", 1), 1, "event 1 has no recording"),
        (("--export", "yesterday"), 2, "takes an ID"),
        (("--export", "9" * 30), 2, "takes an ID"),
        (("--export", "last", "-o", "no-such-folder/cut.json"), 2, "cannot write"),
        (("-o", "cut.json"), 2, "belongs with --export"),
        (("--kind", "alarm"), 1, "no such events"),
        (("--limit", 0), 2, "--limit"),
    ],
)
def test_bad_requests_get_a_message(events, arguments, status, message):
    result = events(*arguments)
    assert (result.exit_code, message in result.output) == (status, True)


def test_a_damaged_recording_is_reported(events, tmp_path):
    with closing(sqlite3.connect(tmp_path / "blackbox.db")) as database, database:
        database.execute("UPDATE recordings SET data = substr(data, 1, 200)")
    result = events("--export", "last")
    assert (result.exit_code, "is damaged" in result.output) == (1, True)


def test_looking_creates_no_file(tmp_path):
    result = packgate("events", "--state-dir", tmp_path)
    assert (result.exit_code, "has stored nothing there" in result.output) == (1, True)
    assert not list(tmp_path.iterdir())
