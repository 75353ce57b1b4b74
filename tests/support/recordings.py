"""Other people's recordings, which live beside the checkout and are not part of it."""

import json
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[3] / "shared" / "frames"
ABSENT = "the third-party recordings are not beside this checkout"


def lines(name):
    path = FOLDER / f"{name}.jsonl"
    return (
        [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()] if path.exists() else []
    )


def cases(*names, where=lambda line: True):
    """For `parametrize`: every line of these files, or one skip that says why there are none."""
    found = [pytest.param(line, id=line["id"]) for name in names for line in lines(name) if where(line)]
    return found or [pytest.param(None, marks=pytest.mark.skip(reason=ABSENT))]


def recorded(name, line_id):
    return next((line for line in lines(name) if line["id"] == line_id), None) or pytest.skip(ABSENT)
