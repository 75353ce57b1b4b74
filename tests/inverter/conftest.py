import fcntl
import sys
import termios
import time
from contextlib import ExitStack

import can
import pytest

from gateway.inverter.link import InverterLink
from gateway.inverter.over_can import sender
from gateway.inverter.over_rs485 import responder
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


def unread_bytes(descriptor):
    return int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)


@pytest.fixture
def patient(monkeypatch):
    """A stalled thread is not taken for a fault. A test of one of these times sets it again."""
    for name in ("MAX_AGE_S", "STUCK_S", "HUNG_S"):
        monkeypatch.setattr(sender, name, 600)
    for name in ("MAX_AGE_S", "LATE_S", "HUNG_S"):
        monkeypatch.setattr(responder, name, 600)


@pytest.fixture
def impatient(patient, monkeypatch):
    monkeypatch.setattr(sender, "STUCK_S", 0.04)


@pytest.fixture
def plugged():
    """Keeps a far end until the links have ended: they reopen its name, which another test may get next."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def link(patient, plugged):
    """Starts a link, which is stopped after the test."""
    links = []

    def start(dialect="pylontech", **keys):
        links.append(InverterLink(settings(dialect, **keys), PROFILE))
        links[-1].start()
        return links[-1]

    yield start
    for each in links:
        each.stop(0)
        each._carrier._thread.join(60)  # a thread that outlived its test would meet the next one's patches


@pytest.fixture
def kernel(monkeypatch):
    fake = Kernel()
    monkeypatch.setattr(can, "Bus", fake.open)
    return fake
