import errno
import threading
import time
from itertools import pairwise

import can
import pytest

from gateway.inverter import line_signs
from gateway.inverter.over_can import python_can
from gateway.inverter.over_can import sender as can_sender
from gateway.inverter.over_can.sender import MAX_AGE_S
from gateway.model import Snapshot
from gateway.sim.port import Pty
from tests.inverter.conftest import codes, offer_until
from tests.inverter.kernel import RECEIVE_QUEUE
from tests.inverter.stacks import CAN_MAKES, burst, settings, snapshot
from tests.support.rig import wait_for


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
    assert 6 * settings("sma").make.frames.gap_s < MAX_AGE_S  # so the burst also fits the real limit


@pytest.mark.parametrize("dialect", ["pylontech", "victron"])
@pytest.mark.parametrize("room", [3, 1000])
def test_with_no_partner_no_limits_pile_up(kernel, link, impatient, dialect, room):
    kernel.has_partner, kernel.room = False, room
    sender = link(dialect)
    offer_until(sender, lambda: codes(sender) and len(kernel.queue) >= 3)
    for _ in range(3):
        offer_until(sender, lambda: True, charge_current_limit_a=7)
        assert codes(sender) == {"can_unacknowledged"} and not sender.health.link_up
    wait_for(lambda: not sender._carrier._offer)  # until it is taken, the old limit is still the newest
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
    [
        (errno.ENETDOWN, "can0 up type can bitrate 500000 restart-ms 100"),
        (errno.ENODEV, "no such interface"),
        (errno.ENXIO, "has gone"),
    ],
)
def test_an_interface_that_goes_is_reopened(kernel, link, impatient, number, words):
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


def test_an_adapter_that_echoes_early_holds_only_its_mailboxes_of_old_frames(kernel, link, impatient):
    kernel.has_partner, kernel.mailboxes = False, 3
    sender = link()
    sender.send(snapshot())
    wait_for(lambda: len(kernel.queue) > 3)  # an offer before then would begin the burst again
    offer_until(sender, lambda: codes(sender) == {"can_unacknowledged"} and len(kernel.queue) > 6)
    assert [frame.arbitration_id for frame in list(kernel.queue)].count(0x351) == 1


@pytest.mark.parametrize("other_id", [0x123, 0x305])
def test_other_traffic_does_not_crowd_out_the_echo(kernel, link, other_id):
    sender = link()
    sender.send(Snapshot(0.0))
    wait_for(lambda: sender.health.link_up)
    for bursts in range(1, 4):
        for _ in range(2 * RECEIVE_QUEUE):
            kernel.hear(other_id)
        wait_for(lambda: len(kernel.inbox) < RECEIVE_QUEUE)
        sender.send(snapshot())
        wait_for(lambda bursts=bursts: len(kernel.delivered) == 6 * bursts)
    assert kernel.charge_limits_a == [150] * 3


def test_the_filter_lets_every_echo_and_every_sign_through():
    ids = {can_id for make in CAN_MAKES for can_id in burst(make, snapshot())} | line_signs.BATTERY_IDS
    assert {can_id & python_can.OUR_IDS["can_mask"] for can_id in ids} == {python_can.OUR_IDS["can_id"]}


def test_a_read_that_never_returns_holds_up_no_frame(kernel, link, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(kernel, "recv", lambda _: released.wait() and None)
    sender = link(interface="virtual")
    offer_until(sender, lambda: len(kernel.charge_limits_a) >= 3)
    released.set()


def test_a_read_that_always_fails_costs_no_burst(kernel, link, monkeypatch):
    monkeypatch.setattr(kernel, "recv", lambda _: ord(b""))  # as seeedstudio's does on half a frame
    sender = link(interface="virtual")
    for bursts in range(1, 4):
        sender.send(snapshot())
        wait_for(lambda bursts=bursts: len(kernel.delivered) == 6 * bursts)


def test_an_interface_that_is_down_is_named_before_there_are_limits(kernel, link, impatient):
    kernel.error = errno.ENETDOWN
    sender = link()
    wait_for(lambda: sender.send(Snapshot(0.0)) or codes(sender) == {"can_down"})
    kernel.error = None
    wait_for(lambda: sender.send(Snapshot(0.0)) or sender.health.link_up)


def test_a_seeed_adapter_on_a_busy_bus_is_sent_every_burst(link, plugged):
    class Seeed(Pty):
        """Always has another frame, so a reader that waits for a pause waits for ever."""

        sent = b""

        def _tick(self):
            self.write(bytes.fromhex("AA C1 0503 00 55"))
            return 0.05

        def _received(self, data):
            self.sent += data

    port = plugged(Seeed())
    sender = link(interface="seeedstudio", channel=port.path)
    for count in range(1, 4):
        offer_until(sender, lambda count=count: port.sent.count(bytes.fromhex("AA C8 5103")) >= count)
    wait_for(lambda: sender.health.heard)
    assert not codes(sender)


def test_an_adapter_that_echoes_unasked_is_not_taken_for_another_battery(kernel, link):
    sender = link(interface="gs_usb")
    for can_id in (0x351, 0x355):
        kernel.hear(can_id, is_rx=False)
    kernel.hear(0x305)
    offer_until(sender, lambda: sender.health.heard)
    assert not codes(sender)


@pytest.mark.parametrize(("interface", "is_reopened"), [("virtual", True), ("socketcan", False)])
def test_silence_from_the_start_reopens_what_it_can_mend(kernel, link, monkeypatch, interface, is_reopened):
    monkeypatch.setattr(can_sender, "RESTART_AFTER_SILENCE_S", 0.0)
    sender = link(interface=interface)
    offer_until(sender, lambda: len(kernel.charge_limits_a) >= 3)
    assert (kernel.opened > 1) == is_reopened and not codes(sender)
