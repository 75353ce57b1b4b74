import time

import can
import pytest

from gateway.inverter.link import InverterLink
from gateway.inverter.over_can import sender
from tests.inverter.kernel import Kernel
from tests.inverter.stacks import PROFILE, settings, snapshot
from tests.support.rig import wait_for


def codes(link):
    return {notice.code for notice in link.health.notices}


def offer_until(link, condition, every_s=0.1, **values):
    """Stands in for the control loop."""

    def offered():
        link.send(snapshot(**values))
        time.sleep(every_s)
        return condition()

    wait_for(offered)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(sender, "STUCK_S", 0.04)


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
        each.stop(3)  # a thread that outlived its test would meet the next one's patches


@pytest.fixture
def kernel(monkeypatch):
    fake = Kernel()
    monkeypatch.setattr(can, "Bus", fake.open)
    return fake
