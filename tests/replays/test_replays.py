"""Every export or report in this folder is a test; see docs/black-box.md."""

from pathlib import Path

import pytest

from gateway.outputs.blackbox.replay import replay
from gateway.outputs.blackbox.report_file import Report, load_either

FOLDER = Path(__file__).parent
EXPORTS = sorted([*FOLDER.glob("*.json"), *FOLDER.glob("*.json.gz")])


@pytest.mark.parametrize("path", EXPORTS, ids=lambda path: path.name)
def test_the_frames_still_give_the_recorded_readings_and_limits(path):
    stored = load_either(path)
    if isinstance(stored, Report):
        assert [line.transcript().symptom for line in stored.lines] == [None] * len(stored.lines)
        return
    outcome = replay(stored)
    assert outcome.misread == []
    # What came before the first frame may leave its mark until the event, but not on it.
    from_the_event = [step for step in outcome.steps if step.at_s >= 0]
    assert from_the_event
    assert [step for step in from_the_event if not step.matches] == []
