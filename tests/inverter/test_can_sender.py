import errno
import os
import time
import tty
from contextlib import suppress
from itertools import pairwise

import can
import pytest
import serial

from gateway.inverter import line_signs
from gateway.inverter.over_can import sender as can_sender
from gateway.model import Snapshot
from gateway.sim.can_port import CanPort
from tests.inverter.stacks import snapshot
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
    monkeypatch.setattr(can_sender, "STUCK_S", 0.04)


def test_a_burst_is_sent_once_spaced_and_without_waiting_for_the_inverter(kernel, link):
    sender = link()
    sender.send(Snapshot(0.0))
    wait_for(lambda: sender.health.link_up)
    assert not kernel.delivered
    sender.send(snapshot())
    wait_for(lambda: len(kernel.delivered) == 6)
    time.sleep(1.2)
    assert kernel.ids == [0x359, 0x351, 0x355, 0x356, 0x35C, 0x35E]
    assert min(b.at_s - a.at_s for a, b in pairwise(kernel.delivered)) >= 0.01
    assert sender.health == ("pylontech", True, False, ())


def test_a_cut_overtakes_the_burst_and_no_frame_is_starved(kernel, link):
    sender = link("pylontech-v2")
    for limit_a in range(100, 0, -1):
        sender.send(snapshot(charge_current_limit_a=limit_a), is_cut=True)
        wait_for(lambda limit_a=limit_a: kernel.charge_limits_a[-1:] == [limit_a])
        if len(set(kernel.ids)) == 17:
            break
    assert len(set(kernel.ids)) == 17
    assert kernel.charge_limits_a == list(range(100, limit_a - 1, -1))


def test_an_sma_is_never_hurried_and_gets_the_parting_limits_first(kernel, link):
    sender = link("sma")
    sender.send(snapshot(), is_cut=True)
    wait_for(lambda: len(kernel.delivered) >= 2)
    sender.send(snapshot(charge_current_limit_a=0), is_cut=True)
    sender.stop(30)
    assert kernel.charge_limits_a == [150, 0] and len(set(kernel.ids)) == 6
    assert min(b.at_s - a.at_s for a, b in pairwise(kernel.delivered)) >= 0.2


@pytest.mark.parametrize("dialect", ["pylontech", "victron"])
@pytest.mark.parametrize("room", [3, 1000])
def test_with_no_partner_no_limits_pile_up(kernel, link, impatient, dialect, room):
    kernel.has_partner, kernel.room = False, room
    sender = link(dialect)
    offer_until(sender, lambda: codes(sender) and len(kernel.queue) >= 3)
    for _ in range(3):
        offer_until(sender, lambda: True, charge_current_limit_a=7)
        assert codes(sender) == {"can_unacknowledged"} and not sender.health.link_up
    kernel.has_partner = True
    kernel.transmit()
    offer_until(sender, lambda: kernel.charge_limits_a and not codes(sender), charge_current_limit_a=7)
    assert set(kernel.charge_limits_a) == {7} and kernel.opened == 1


def test_a_report_that_has_grown_old_is_not_sent_when_the_partner_returns(kernel, link, monkeypatch):
    monkeypatch.setattr(can_sender, "MAX_AGE_S", 0.2)
    kernel.has_partner = False
    sender = link()
    offer_until(sender, lambda: kernel.queue)
    time.sleep(0.25)
    kernel.has_partner = True
    kernel.transmit()
    sender.stop(30)
    assert kernel.delivered and not kernel.charge_limits_a


def test_bus_off_is_named_and_survived_though_it_loses_the_echo(kernel, link, impatient):
    kernel.has_partner = False
    sender = link()
    offer_until(sender, lambda: kernel.queue)
    kernel.hear(0x40, is_error_frame=True)
    offer_until(sender, lambda: codes(sender) == {"can_bus_off"})
    kernel.queue.clear()
    kernel.has_partner = True
    offer_until(sender, lambda: kernel.charge_limits_a and sender.health.link_up)


@pytest.mark.parametrize(
    ("number", "words"),
    [(errno.ENETDOWN, "ip link set can0 up"), (errno.ENODEV, "no such interface"), (errno.ENXIO, "has gone")],
)
def test_an_interface_that_goes_is_reopened(kernel, link, number, words):
    sender = link()
    offer_until(sender, lambda: kernel.charge_limits_a)
    kernel.error = number
    offer_until(sender, lambda: any(words in notice.text for notice in sender.health.notices))
    kernel.error = None
    offer_until(sender, lambda: 9 in kernel.charge_limits_a and not codes(sender), charge_current_limit_a=9)


VICTRON = (0x307, b"\x12\x34\x56\x78VIC\0")


@pytest.mark.parametrize(
    ("dialect", "frame", "is_heard", "notices"),
    [
        ("pylontech", (0x305,), True, set()),
        ("growatt", (0x301,), True, set()),
        ("pylontech", VICTRON, True, {"wrong_dialect"}),
        ("victron", VICTRON, True, set()),
        ("pylontech", (0x307,), True, set()),
        ("eg4", (0x300, b"\x01"), True, {"shutdown_request"}),
        ("deye", (0x351,), False, {"other_battery"}),
    ],
)
def test_what_is_heard_is_published_until_it_stops(
    kernel, link, monkeypatch, dialect, frame, is_heard, notices
):
    sender = link(dialect)
    kernel.hear(*frame)
    offer_until(sender, lambda: sender.health.heard or codes(sender))
    assert (wait_for(lambda: codes(sender) == notices), sender.health.heard) == (True, is_heard)
    monkeypatch.setattr(line_signs, "HEARD_FOR_S", 0.0)
    assert sender.health[2:] == (False, ())


def test_any_other_interface_of_python_can_works(link):
    with can.Bus("inverter-test", "virtual") as bus:
        sender = link("growatt", interface="virtual", channel="inverter-test")
        bus.send(can.Message(arbitration_id=0x301, data=bytes(8), is_extended_id=False))
        sender.send(snapshot())
        assert [bus.recv(30).arbitration_id for _ in range(6)] == [0x312, 0x311, 0x313, 0x314, 0x319, 0x320]


def test_a_serial_driver_that_keeps_a_frame_is_given_no_more(link, monkeypatch, impatient):
    with CanPort() as port:
        monkeypatch.setattr(serial.Serial, "out_waiting", 20)
        sender = link(interface="slcan", channel=port.path)
        offer_until(sender, lambda: codes(sender) == {"can_unacknowledged"})
        assert port.told is None
        monkeypatch.setattr(serial.Serial, "out_waiting", 0)
        offer_until(sender, lambda: port.told and sender.health.link_up)


def test_a_port_that_is_not_read_keeps_only_the_last_burst(link):
    far, near = os.openpty()
    tty.setraw(near)
    os.set_blocking(far, False)
    sender = link(interface="slcan", channel=os.ttyname(near))
    offer_until(sender, lambda: sender.health.link_up, charge_current_limit_a=1)
    os.write(near, b"\r" * 5000)  # the far end's own 4 kB are beyond anyone's reach
    time.sleep(0.1)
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


def test_a_serial_adapter_is_reopened_when_the_inverter_falls_silent(link, monkeypatch):
    class Counting(CanPort):
        opened = 0

        def _received(self, data):
            self.opened += data.count(b"S6\r")
            super()._received(data)

    monkeypatch.setattr(can_sender, "REOPEN_AFTER_SILENCE_S", 0.2)
    with Counting() as port:
        sender = link(interface="slcan", channel=port.path)
        offer_until(sender, lambda: len(port.frames) > 24)
        assert port.opened == 1
        port.write(b"T000003058" + b"00" * 8 + b"\r")  # a Schneider's has a long ID
        offer_until(sender, lambda: port.opened > 1)
        assert sender.health.heard and not codes(sender)
