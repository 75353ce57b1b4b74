import pytest

from tests.support.virtual import Reading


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
