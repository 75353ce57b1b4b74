import threading
from contextlib import ExitStack

import pytest
import structlog
from hypothesis import HealthCheck, settings

from tests.support.rig import Rig

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def logging_as_it_was(monkeypatch):
    """A command that runs in this process sets up the log, which the next test must not inherit."""
    monkeypatch.setattr("threading.excepthook", threading.excepthook)
    yield
    structlog.reset_defaults()


@pytest.fixture
def rig(tmp_path):
    with ExitStack() as stack:
        yield Rig(tmp_path, stack)
