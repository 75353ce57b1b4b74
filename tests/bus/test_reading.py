"""The reader and its scheduler, in virtual time: these figures do not depend on the machine."""

import pytest

from gateway.control.controller import Controller
from gateway.packs import PROTOCOLS, driver_class
from gateway.packs.driver import Wiring
from gateway.port import Port
from gateway.sim.healthy import healthy
from gateway.sim.wire.line import Faults, Line
from gateway.sim.wire.pylontech import PylontechConsole
from gateway.sim.wire.seplos.v2 import SeplosV2MasterBus
from gateway.sim.wire.wirings import WIRINGS
from tests.support.bench import policy
from tests.support.virtual import VirtualPort


def test_sixteen_seplos_packs_are_asked_by_urgency(monkeypatch, read):
    bus = read(VirtualPort.wired(monkeypatch, "seplos-v2"))
    bus.reader.focus = 11
    bus.run(60).run(120)
    assert bus.first_round_s < 4
    assert max(bus.longest_wait_s(address, "protections") for address in range(16)) < 2.5
    assert bus.longest_wait_s(11, "protections") < 0.95
    assert max(bus.longest_wait_s(address, "cell_voltages_mv") for address in range(16)) < 10


def test_it_falls_back_where_a_pack_does_not_know_the_summary(monkeypatch, read):
    port = VirtualPort.wired(monkeypatch, "seplos-v2", range(4))
    answer = port.device.hear
    port.device.hear = lambda data: [] if data.startswith(b"~2002465A") else answer(data)
    bus = read(port, addresses=(0, 1, 2, 3)).run(30).run(30)
    assert max(bus.longest_wait_s(address, "protections") for address in range(4)) < 1
    assert bus.longest_wait_s(2, "cell_voltages_mv") < 1


def test_absent_packs_do_not_slow_the_rest(monkeypatch, read):
    def replies(addresses):
        bus = read(VirtualPort.wired(monkeypatch, "seplos-v2", range(8)), addresses=addresses)
        return len(bus.run(60).run(60).heard[0]), bus.first_round_s

    (alone, _), (beside_absent, first_round_s) = replies(tuple(range(8))), replies(tuple(range(16)))
    assert beside_absent > 0.85 * alone
    assert first_round_s < 6


@pytest.mark.parametrize("name", ["seplos-v2", "pylontech", "pace", "pace-clone", "pace-link", "pace-modbus"])
def test_packs_join_leave_and_come_back(monkeypatch, read, name):
    first, second, third = WIRINGS[name].addresses[:3]
    port = VirtualPort.wired(monkeypatch, name, (first, second))
    bus = read(port).run(20)
    port.packs[third] = port.packs[first]._replace(address=third)
    assert bus.run(90).heard[third]
    gone = port.packs.pop(third)
    assert not bus.run(5).run(60).heard[third]
    assert bus.longest_wait_s(first) < 3
    port.packs[third] = gone
    assert bus.run(15).heard[third]


@pytest.mark.parametrize(
    "name", ["seplos-v2", "seplos-v2-old", "pylontech", "pace-link", "pace-modbus", "pace"]
)
def test_the_limits_do_not_flicker_when_a_fifth_of_the_replies_fail(monkeypatch, read, name):
    faults = Faults(echo=True, stray_bytes=True, corrupt=0.1, missing=0.1)
    port = VirtualPort.wired(monkeypatch, name, faults=faults)
    controller = Controller(policy("pylontech-us2000b-plus" if name == "pylontech" else "seplos-polo"))
    bus, controller.ready = read(port, controller=controller).run(90), True
    told = set()
    for _ in range(400):
        bus.run(1)
        limits = controller.step(port.loop.time()).limits
        told.add((limits.charge_a.value, limits.discharge_a.value))
    assert told == {((25 if name == "pylontech" else 50) * len(port.packs),) * 2}


@pytest.mark.parametrize("name", ["seplos-v2-chained", "pace-link", "pace-clone"])
def test_no_pack_of_a_slow_bus_goes_stale_while_the_others_are_found(monkeypatch, read, name):
    port, controller = VirtualPort.wired(monkeypatch, name), Controller(policy())
    bus, controller.ready = read(port, controller=controller), True
    for _ in range(60):
        bus.run(1)
        assert all(pack.online for pack in controller.step(port.loop.time()).packs)
    assert controller.step(port.loop.time()).packs_online == len(port.packs)


def test_alarms_that_never_come_do_not_cost_a_pack_its_place(monkeypatch, read):
    port = VirtualPort.wired(monkeypatch, "seplos-v2-old", range(2))
    answer = port.device.hear
    port.device.hear = lambda data: [] if data[7:9] == b"44" else answer(data)
    bus = read(port, addresses=(0, 1)).run(30).run(30)
    assert bus.first_round_s and max(bus.longest_wait_s(address) for address in (0, 1)) < 1.5
    port.device.hear = answer
    assert bus.run(10).run(5).longest_wait_s(0, "protections") < 1


@pytest.mark.parametrize("name", ["seplos-v2-listen", "seplos-v3-linked", "pace-listen"])
@pytest.mark.parametrize("mode", ["auto", "poll", "listen"])
def test_a_master_is_listened_to_and_never_talked_over(monkeypatch, read, name, mode):
    port = VirtualPort.wired(monkeypatch, name)
    bus = read(port, mode=mode).run(40)
    assert port.sent == [] and bus.first_round_s
    assert set(port.packs) - set(bus.heard) == {bus.reader.hidden_master} - {None}


def test_the_first_request_waits_and_listen_mode_never_sends(monkeypatch, read):
    port = VirtualPort.wired(monkeypatch, "seplos-v2", [0])
    started_s = port.loop.time()
    read(port).run(3)
    assert port.sent[0][0] - started_s >= 1.5
    port = VirtualPort.wired(monkeypatch, "seplos-v2", [0])
    assert "nobody is polling" in read(port, mode="listen").run(200).notices
    assert port.sent == []


def test_a_master_that_wakes_later_gets_the_line_and_gives_it_back(monkeypatch, read):
    port = VirtualPort.wired(monkeypatch, "seplos-v2", range(3))
    bus, free = read(port).run(10), port.wire
    port.wire = Line(SeplosV2MasterBus(port.packs), 19200, 0.02)
    bus.run(4)
    port.sent.clear()
    assert bus.run(30).heard[1] and port.sent == []
    port.wire = free
    assert bus.run(10).heard[0]


@pytest.mark.parametrize("name", WIRINGS)
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_no_protocol_setting_sends_any_make_a_write(monkeypatch, read, name, protocol):
    has_groups = driver_class(protocol)(Wiring(mode="master")).group_address is not None
    for mode in ("auto", "master")[: 1 + has_groups]:
        port = VirtualPort.wired(monkeypatch, name, WIRINGS[name].addresses[:3])
        bus = read(port, protocol, mode=mode).run(25)
        assert not port.device.writes
        if protocol != port.protocol:
            assert bus.notices and not bus.reader.had_valid_round


def test_the_opening_queries_are_a_write_to_no_make():
    writes = {
        code
        for name in ("seplos-v2", "pace", "pylontech")
        for code in WIRINGS[name].sockets[0].device({1: healthy(1)}).WRITES
    }
    for protocol in ("seplos-v2", "pace", "pylontech"):
        driver = driver_class(protocol)()
        for address in (*driver.addresses, 0x12, 0xFF):
            vital, *others = driver.plan(address, frozenset())
            assert not any(others) and not writes & {int(query.request[7:9], 16) for query in vital}


def test_a_bridge_that_hangs_is_reopened_before_its_packs_go_stale(monkeypatch, read):
    port = VirtualPort.wired(monkeypatch, "seplos-v2", range(4))
    bus = read(port, path="socket://127.0.0.1:1").run(20)
    port.hung = True
    assert 5 < bus.run(30).longest_wait_s(3) < 9


def test_a_pace_master_that_stops_answering_for_all_is_asked_pack_by_pack(monkeypatch, read):
    port = VirtualPort.wired(monkeypatch, "pace", range(1, 7))
    bus, answer = read(port).run(20), port.device.hear
    port.device.hear = lambda data: [] if b"E002FF" in data else answer(data)
    assert set(bus.run(15).run(5).heard) == set(port.packs)


def test_a_pace_master_knocked_off_its_address_is_named(monkeypatch, read):
    port = VirtualPort.wired(monkeypatch, "pace-alone")
    assert "not the master" in read(port, mode="master").run(10).notices


def test_a_pylontech_left_in_its_console_is_named(monkeypatch, read):
    port = VirtualPort(monkeypatch, PylontechConsole({2: healthy(2, cells=15)}), 115200)
    assert "text console" in read(port, "pylontech").run(20).notices


def test_a_master_is_heard_even_if_the_computer_stalls_for_the_whole_listen(monkeypatch, read):
    port = VirtualPort.wired(monkeypatch, "seplos-v2-listen")
    monkeypatch.setattr(Port, "watch", lambda *_: None)  # only the deadline ever wakes the reader
    read(port).run(10)
    assert port.sent == []
