"""The sender on serial adapters, with each kind of firmware on a pty."""

import os
import termios
import tty
from collections import defaultdict
from contextlib import suppress

import can
import pytest

from gateway.inverter.over_can import sender as can_sender
from gateway.inverter.over_can.sender import MAX_AGE_S
from gateway.model import Snapshot
from gateway.port import Port
from gateway.sim.port import Pty
from tests.inverter.conftest import codes, offer_until, unread_bytes
from tests.inverter.firmware import Hoarder, Lawicel
from tests.inverter.stacks import burst, snapshot
from tests.support.rig import wait_for


def charge_limits_a(port):
    return [
        int.from_bytes(frame.data[2:4], "little") / 10 for frame in list(port.frames) if frame.id == 0x351
    ]


def test_python_can_reads_our_frames_and_we_read_its(link):
    class End(Pty):
        def _received(self, data):
            if not self.other._closing.is_set():
                self.other.write(data)

    ours, theirs = End(), End()
    ours.other, theirs.other = theirs, ours
    with ours, theirs, can.Bus(theirs.path, "slcan", sleep_after_open=0) as bus:
        sender = link(interface="slcan", channel=ours.path)
        sender.send(snapshot())
        messages = [wait_for(lambda: bus.recv(0.1)) for _ in range(6)]
        assert {m.arbitration_id: m.data for m in messages} == burst("pylontech", snapshot())
        bus.send(can.Message(arbitration_id=0x307, data=b"\x12\x34\x56\x78VIC\0"))
        offer_until(sender, lambda: codes(sender) == {"wrong_dialect"})
        sender.stop(30)


def test_the_options_are_those_of_python_can(link, plugged):
    port = plugged(Lawicel())
    options = {"bitrate": 250_000, "rtscts": True, "sleep_after_open": 0.01}
    sender = link(interface="slcan", channel=f"{port.path}@57600", options=options)
    offer_until(sender, lambda: port.told)
    modes = termios.tcgetattr(port._near)
    assert port.commands[:3] == [b"C", b"S5", b"O"]
    assert modes[tty.OSPEED] == termios.B57600 and modes[tty.CFLAG] & termios.CRTSCTS


def test_the_set_up_is_never_discarded(link, plugged, monkeypatch):
    """A flush takes whatever the far end has yet to read, so here it reads nothing in between."""
    by_port = defaultdict(bytearray)
    monkeypatch.setattr(Port, "write", lambda port, data: by_port[port.name].extend(data))
    monkeypatch.setattr(Port, "discard_output", lambda port: by_port[port.name].clear())
    port = plugged(Pty())
    held = by_port[port.path]
    sender = link(interface="slcan", channel=port.path)
    sender.send(Snapshot(0.0))
    wait_for(lambda: sender.health.link_up)
    sender.send(snapshot(), is_cut=True)
    wait_for(lambda: b"t351" in held)
    assert held.startswith(b"C\rS6\rO\rt359")


def test_a_serial_driver_that_keeps_a_frame_is_given_no_more(link, plugged, monkeypatch, impatient):
    port = plugged(Lawicel())
    monkeypatch.setattr(Port, "unsent_bytes", 20)
    sender = link(interface="slcan", channel=port.path)
    offer_until(sender, lambda: codes(sender) == {"can_unacknowledged"})
    assert not port.frames
    monkeypatch.setattr(Port, "unsent_bytes", 0)
    offer_until(sender, lambda: port.told and sender.health.link_up)


def test_a_port_that_stays_stuck_is_reopened(link, plugged, monkeypatch, impatient):
    openings, opened = [], Port.opened
    monkeypatch.setattr(Port, "opened", lambda port, baud: openings.append(baud) or opened(port, baud))
    monkeypatch.setattr(Port, "unsent_bytes", 20)
    monkeypatch.setattr(can_sender, "RESTART_AFTER_SILENCE_S", 0.2)
    port = plugged(Lawicel())
    offer_until(link(interface="slcan", channel=port.path), lambda: len(openings) > 1)
    assert not port.frames


def test_a_port_that_is_not_read_keeps_only_the_last_burst(link):
    far, near = os.openpty()
    tty.setraw(near)
    os.set_blocking(far, False)
    sender = link(interface="slcan", channel=os.ttyname(near))
    offer_until(sender, lambda: sender.health.link_up, charge_current_limit_a=1)
    # The far end's own 4 kB are beyond anyone's reach.
    wait_for(lambda: os.write(near, b"\r" * 1000) and unread_bytes(far) >= 4095)
    for limit_a in range(2, 8):
        offer_until(sender, lambda: True, every_s=0.15, charge_current_limit_a=limit_a)
    sender.stop(30)
    arrived = b""
    with suppress(BlockingIOError):
        while True:
            arrived += os.read(far, 4096)
    os.close(far)
    os.close(near)
    limits = [int(line[9:11], 16) / 10 for line in arrived.split(b"\r") if line.startswith(b"t351")]
    assert limits[-1] == 7 and len([limit_a for limit_a in limits if limit_a > 1]) < 6


@pytest.mark.parametrize("has_spoken", [True, False])
def test_a_serial_adapter_is_reopened_when_the_inverter_falls_silent(link, plugged, monkeypatch, has_spoken):
    port = plugged(Lawicel())
    sender = link(interface="slcan", channel=port.path)
    offer_until(sender, lambda: len(port.frames) > 24)
    if has_spoken:
        port.write(b"T000003058" + b"00" * 8 + b"\r")  # a Schneider's has a long ID
        offer_until(sender, lambda: sender.health.heard)
    assert port.starts == 1
    monkeypatch.setattr(can_sender, "RESTART_AFTER_SILENCE_S", 0.2)
    offer_until(sender, lambda: port.starts > 1)
    offer_until(sender, lambda: 7 in charge_limits_a(port), charge_current_limit_a=7)
    assert not codes(sender)


@pytest.mark.parametrize("dialect", ["pylontech", "sma"])
def test_an_adapter_that_refuses_frames_is_started_again_with_a_notice(link, plugged, dialect):
    port = plugged(Lawicel())
    sender = link(dialect, interface="slcan", channel=port.path)
    offer_until(sender, lambda: len(port.frames) > 3)
    assert port.starts == 1 and not codes(sender)  # though it refused to close what was closed
    port.is_open = False
    offer_until(sender, lambda: codes(sender) == {"can_refused"})
    assert not sender.health.link_up
    offer_until(sender, lambda: 7 in charge_limits_a(port), charge_current_limit_a=7)


@pytest.mark.parametrize("was_just_heard", [True, False])
def test_a_cut_clears_the_limits_that_an_adapter_has_hoarded(link, plugged, monkeypatch, was_just_heard):
    monkeypatch.setattr(can_sender, "RESTART_AFTER_SILENCE_S", 600)
    monkeypatch.setattr(can_sender, "MAX_AGE_S", MAX_AGE_S)
    port = plugged(Hoarder())
    sender = link(interface="slcan", channel=port.path)
    offer_until(sender, lambda: port.told)
    port.is_plugged_in = False
    offer_until(sender, lambda: len(port.queue) == 30)
    if was_just_heard:
        port.send(0x305, bytes(8))
        offer_until(sender, lambda: sender.health.heard)
    sender.send(snapshot(charge_current_limit_a=0), is_cut=True)
    offer_until(sender, lambda: port.starts > 1 and len(port.queue) > 6, charge_current_limit_a=0)
    port.frames.clear()
    port.is_plugged_in = True
    assert set(wait_for(lambda: charge_limits_a(port))) == {0}


def test_a_cut_leaves_alone_an_adapter_whose_inverter_is_heard(link, plugged):
    port = plugged(Hoarder())
    sender = link(interface="slcan", channel=port.path)
    offer_until(sender, lambda: port.send(0x305, bytes(8)) or sender.health.heard)
    sender.send(snapshot(charge_current_limit_a=0), is_cut=True)
    wait_for(lambda: 0 in charge_limits_a(port))
    assert port.starts == 1
