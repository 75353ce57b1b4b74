import can
import pytest

from gateway.inverter.link import InverterLink
from tests.inverter.kernel import Kernel
from tests.inverter.stacks import PROFILE, settings


@pytest.fixture
def link():
    """Starts a link, which is stopped after the test."""
    links = []

    def start(dialect="pylontech", **keys):
        links.append(InverterLink(settings(dialect, **keys), PROFILE))
        links[-1].start()
        return links[-1]

    yield start
    for each in links:
        each.stop(0.3)


@pytest.fixture
def kernel(monkeypatch):
    fake = Kernel()
    monkeypatch.setattr(can, "Bus", fake.open)
    return fake
