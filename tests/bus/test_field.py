"""What goes wrong in the field with JBD, EG4 and Daly packs, on a line in virtual time."""

import pytest

from gateway.control.controller import Controller
from gateway.sim.healthy import healthy
from gateway.sim.wire import daly
from gateway.sim.wire.eg4.ll import Eg4LlMasterLinkBus
from gateway.sim.wire.jbd.classic import JbdPacks
from gateway.sim.wire.line import Faults, Line
from gateway.sim.wire.rtu import framed
from tests.bus.test_jk import Tool
from tests.support.bench import policy
from tests.support.virtual import VirtualPort


@pytest.mark.parametrize("name", ["jk", "jbd-up", "eg4-ll", "eg4-lifepower-7c", "jbd-addressed", "daly-old"])
def test_the_limits_hold_still_when_a_tenth_of_the_replies_fail(monkeypatch, read, name):
    port = VirtualPort.wired(monkeypatch, name, (2, 3, 4, 5), Faults(True, True, corrupt=0.05, missing=0.05))
    controller = Controller(policy("generic-lfp-16s"))
    bus, controller.ready = read(port, controller=controller, addresses=(2, 3, 4, 5)).run(40), True
    told = set()
    for _ in range(60):
        bus.run(1)
        told.add(controller.step(port.loop.time()).limits.charge_a.value)
    assert told == {200}


@pytest.mark.parametrize(
    "name", ["jk", "jbd-up", "eg4-ll", "eg4-lifepower-7c", "jbd", "jbd-addressed", "daly"]
)
def test_the_first_round_shows_every_pack_whole(monkeypatch, read, name):
    port, controller = (
        VirtualPort.wired(monkeypatch, name, current_a=-5),
        Controller(policy("generic-lfp-16s")),
    )
    bus, controller.ready = read(port, controller=controller, addresses=tuple(port.packs)), True
    while not bus.first_round_s:
        bus.run(0.5)
    bus.run(4 * (name == "jbd-addressed"))  # address 0 is first asked as a board without one
    assert controller.step(port.loop.time()).limits.charge_a.value == 50 * len(port.packs)


def test_a_jbd_master_that_relays_is_named_and_its_sums_are_left_out(monkeypatch, read):
    bus = read(VirtualPort.wired(monkeypatch, "jbd-up-relayed", (1, 2))).run(40).run(5)
    assert [bus.heard[address][-1][1].charge_current_limit_a for address in (1, 2)] == [None, 100]
    assert "answers for its slaves" in bus.notices
    assert not read(VirtualPort.wired(monkeypatch, "jbd-up", (1, 2))).run(20).notices


def test_a_jbd_link_bus_is_left_alone_and_the_right_socket_named(monkeypatch, read):
    head = bytes.fromhex("02 45 00 00 00 54")
    port = VirtualPort(
        monkeypatch, Tool(framed(head + bytes(2)), framed(head + b"\0\x74" + bytes(116))), 19200
    )
    bus = read(port, "jbd-up").run(20)
    assert "RS485-1" in bus.notices and not bus.heard and port.sent == []


def test_a_sleeping_jbd_board_is_asked_twice(monkeypatch, packgate):
    port = VirtualPort(monkeypatch, JbdPacks({0: healthy(0)}, asleep=True), 9600)
    assert 'protocol = "jbd"' in packgate(port, "scan", "/dev/virtual").stdout


def test_an_eg4_master_that_gives_only_totals_is_named(monkeypatch, read, packgate):
    bus = read(VirtualPort.wired(monkeypatch, "eg4-ll", (1, 2, 3))).run(20)
    assert set(bus.heard) == {2, 3} and "number the packs from 2" in bus.notices
    said = packgate(VirtualPort.wired(monkeypatch, "eg4-ll", (1, 2, 3)), "scan", "/dev/virtual")
    assert "addresses = [2, 3]" in said.stdout and "number the packs from 2" in said.stderr


def test_an_eg4_master_that_wakes_late_gets_the_line(monkeypatch, read):
    port = VirtualPort.wired(monkeypatch, "eg4-ll-link", (2, 3))
    bus = read(port).run(6)
    port.packs[1] = healthy(1)
    port.wire = Line(Eg4LlMasterLinkBus(port.packs), 19200, 0.002)
    bus.run(3)
    port.sent.clear()
    assert set(bus.run(10).heard) == {2, 3} and port.sent == [] and bus.reader.hidden_master == 1


@pytest.mark.parametrize(("place", "value"), [(1, daly.ANY_BOARD), (4, 0xAA)])
def test_a_daly_that_wants_another_address_or_filler_is_found(monkeypatch, read, packgate, place, value):
    def choosy():
        port = VirtualPort.wired(monkeypatch, "daly", [1])
        hear = port.device.hear
        port.device.hear = lambda data: hear(data) if data[place : place + 1] == bytes([value]) else []
        return port

    assert "addresses = [1]" in packgate(choosy(), "scan", "/dev/virtual").stdout
    assert read(choosy()).run(20).run(5).longest_wait_s(1, "cell_voltages_mv") < 2


def test_a_daly_that_woke_as_any_board_was_asked_is_then_asked_by_its_number(monkeypatch, read):
    port = VirtualPort.wired(monkeypatch, "daly", [1])
    hear = port.device.hear
    port.device.hear = lambda data: hear(data) if port.device.commands or data[1] == daly.ANY_BOARD else []
    bus = read(port, addresses=(1,)).run(20)
    port.sent.clear()
    assert bus.run(5).heard[1] and {request[1] for _, request in port.sent} == {0x40}


def test_a_sleeping_daly_is_named_and_asked_until_it_wakes(monkeypatch, read):
    port = VirtualPort.wired(monkeypatch, "daly", [1])
    bus, hear = read(port, addresses=(1,)).run(5), port.device.hear
    port.device.hear = lambda data: [data]
    assert not bus.run(1).run(60).heard and "65535" in bus.notices
    port.device.hear = hear
    assert bus.run(5).heard[1] and not bus.notices
