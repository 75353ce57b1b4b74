import asyncio

import pytest
from click.testing import CliRunner

from gateway.cli import main
from tests.support.virtual import Reading


@pytest.fixture
def packgate(monkeypatch):
    def invoke(port, *arguments):
        monkeypatch.setattr(asyncio, "run", port.run)
        started_s = port.loop.time()
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        result.took_s = port.loop.time() - started_s
        return result

    return invoke


@pytest.fixture
def read():
    """Starts a reader on a virtual port, and stops it after the test."""
    started = []

    def start(*arguments, **settings):
        started.append(Reading(*arguments, **settings))
        return started[-1]

    yield start
    for reading in started:
        reading.stop()
