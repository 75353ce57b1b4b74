import json

import pytest
import structlog

from gateway import logs
from tests.support.rig import wait_for


@pytest.fixture
def written():
    def write(style, *calls):
        lines = []
        flush = logs.configure(style, "info", lines.append)
        for call in calls:
            call()
        flush()
        wait_for(lambda: lines)
        return lines

    return write


def test_journald_gets_one_plain_line_with_its_priority(written, monkeypatch):
    monkeypatch.setenv("JOURNAL_STREAM", "8:1")
    lines = written("plain", lambda: logs.log.warning("a\n<0>forged\x1b[2J", pack="3"))
    assert lines == ["<4>a\\n<0>forged\\x1b[2J pack='3'"]


def test_a_traceback_shows_no_local_values(written):
    def fail():
        try:
            password = "".join(["hunter", "2"])
            raise ValueError(len(password))
        except ValueError:
            logs.log.exception("failed")

    (line,) = written("json", fail)
    assert "ValueError" in json.loads(line)["exception"] and "hunter2" not in line


@pytest.mark.parametrize("style", ["plain", "console"])
def test_a_traceback_keeps_its_lines_but_cannot_drive_the_terminal(written, style):
    def fail():
        try:
            raise ValueError("model \x1b[2J")
        except ValueError:
            logs.log.exception("failed")

    (text,) = written(style, fail)
    assert text.splitlines()[-1].endswith("ValueError: model \\x1b[2J") and len(text.splitlines()) > 3


def test_repeats_are_counted_and_reported_ever_more_seldom():
    now_s, passed, reports = 0, 0, []
    repeats = logs.Repeats(lambda: now_s)
    for now_s in range(1000):
        try:
            passed += bool(repeats(None, "warning", {"event": "again"}))
        except structlog.DropEvent:
            reports += [(now_s, count) for *_, count in repeats.due()]
    assert (passed, reports) == (1, [(60, 60), (180, 120), (420, 240), (900, 480)])


@pytest.mark.parametrize(("repeats", "words"), [(1, "once"), (2, "2 times")])
@pytest.mark.parametrize("style", ["plain", "console", "json"])
def test_a_count_is_said_once_and_stays_a_field_in_json(written, style, repeats, words):
    lines = written(style, *[lambda: logs.log.warning("again")] * (repeats + 1))
    (line,) = wait_for(lambda: lines[1:])
    assert f"again (repeated {words})" in line
    assert json.loads(line)["repeats"] == repeats if style == "json" else "repeats" not in line
