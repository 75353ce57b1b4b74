"""From an event to its recording."""

import gzip
import json
import sys
from pathlib import Path

import pytest

from gateway.model import Event
from gateway.outputs.web import recent_events, recordings
from gateway.outputs.web.recordings import Recordings
from tests.outputs.serving import Served, connect, direct
from tests.support.bench import Bench, cells
from tests.support.blackbox import Flight, packgate
from tests.support.rig import wait_for

ASKING = b"GET /api/recordings/1 HTTP/1.1\r\nHost: x\r\n\r\n"


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setattr(recordings, "LOOK_EVERY_S", 0.02)
    with Flight(tmp_path) as flight:
        flight.run(5)
        flight.set(1, cell_voltages_mv=cells(3610))
        flight.run()
    with Served(Bench(), recordings=Recordings(tmp_path)) as served:
        wait_for(lambda: events(served))
        yield served


def events(web):
    return json.loads(web.get("/api/events")[1])


def export_with(monkeypatch, code):
    monkeypatch.setattr(recordings, "EVENTS_COMMAND", (sys.executable, "-c", code))


def test_an_earlier_runs_recording_downloads_and_replays(web, tmp_path):
    (cut,) = (event for event in events(web) if event["recording"])
    assert cut["kind"] == "cut_to_zero"
    with direct.open(f"{web.url}api/recordings/{cut['recording']}", timeout=60) as response:
        saved = tmp_path / response.headers.get_filename()
        saved.write_bytes(response.read())
    assert json.loads(gzip.decompress(saved.read_bytes()))["event"]["text"] == cut["text"]
    assert packgate("replay", saved).exit_code == 0


def test_this_runs_event_gains_its_recording_once_that_is_stored_and_shows_once(web, tmp_path, monkeypatch):
    monkeypatch.setattr(recent_events, "SAME_WITHIN_S", 600)  # the service tells both in one turn; we do not
    earlier, alarm = events(web), Event("alarm", "error", "hot", "1")
    web.output.publish(web.output.snapshot, [alarm])
    count = json.loads(web.get("/api/state")[1])["gateway"]["event_count"]
    assert events(web)[0]["recording"] is None
    with Flight(tmp_path) as flight:
        flight.run(events=[alarm])
    event_id = wait_for(lambda: events(web)[0]["recording"])
    assert (flight.export(event_id)["event"]["text"], events(web)[1:]) == ("hot", earlier)
    web.publish()
    assert json.loads(web.get("/api/state")[1])["gateway"]["event_count"] > count


def test_an_event_without_a_recording_says_so(web):
    status, text, _ = web.get("/api/recordings/1")
    assert (status, "event 1 has no recording" in text) == (404, True)
    assert {web.get(f"/api/recordings/{name}")[1] for name in ("last", "-1", "9" * 19)} == {"Not Found"}


def test_requests_behind_a_download_are_answered_in_turn(web, monkeypatch):
    export_with(monkeypatch, "import random; print(random.Random(0).randbytes(300_000).hex())")
    with connect(web.port) as client, client.makefile("rb") as stream:
        client.sendall(ASKING * 2 + b"GET /healthz HTTP/1.0\r\n\r\n")
        answers = stream.read()
    assert answers.count(b"HTTP/1.1 200 OK\r\n") == 2 and answers.endswith(b"no fresh readings\n")


def test_exports_that_hang_run_one_at_a_time_hold_up_nobody_and_are_ended(web, tmp_path, monkeypatch):
    pids = tmp_path / "pids"
    export_with(
        monkeypatch, f"import os, time; print(os.getpid(), file=open({str(pids)!r}, 'a')); time.sleep(99)"
    )
    with connect(web.port) as first:
        first.sendall(ASKING)
        wait_for(lambda: pids.exists() and pids.read_text())
        assert web.get("/api/state")[0] == 200
        monkeypatch.setattr(recordings, "EXPORT_WITHIN_S", 0.5)
        status, text, _ = web.get("/api/recordings/1")
        assert (status, "took too long" in text) == (503, True)
        (pid,) = pids.read_text().split()
        web.output.stop()
        wait_for(lambda: not Path("/proc", pid).exists())


def test_a_damaged_black_box_does_not_take_the_page_with_it(tmp_path):
    (tmp_path / "blackbox.db").write_bytes(b"noise" * 1000)
    with Served(Bench(), recordings=Recordings(tmp_path)) as web:
        assert "damaged" in web.get("/api/recordings/1")[1]
        assert events(web) == []
