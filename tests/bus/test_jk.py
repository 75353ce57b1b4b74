"""JK on a line: the slow master, damaged records, look-alikes, and a password that must go nowhere."""

import json
from itertools import cycle

import pytest

from gateway.bus.reader import BusReader
from gateway.bus.settings import BusSettings
from gateway.control.controller import Controller
from gateway.packs import driver_class
from gateway.packs.driver import FrameError
from gateway.packs.jk.protocol import Jk
from gateway.packs.passwords import concealed
from gateway.sim.healthy import healthy
from gateway.sim.wire import jk
from gateway.sim.wire.jk import JkMasterLinkBus, JkPacks
from gateway.sim.wire.packs import words
from gateway.sim.wire.rtu import framed
from tests.support.bench import policy
from tests.support.virtual import VirtualPort

PACK = healthy(1)
TRIGGER, IDENTITY = jk.trigger(1, jk.SEND_IDENTITY), jk.record(PACK, jk.SEND_IDENTITY)


def exchange(start, count):
    request = framed(b"\x01\x03" + words(start, count))
    return request + b"".join(JkPacks({1: PACK}).hear(request))


def flipped(frame, *places):
    return bytes(byte ^ (place in places) for place, byte in enumerate(frame))


LEAKS = {
    "record": TRIGGER + IDENTITY,
    "bad sum": flipped(IDENTITY, 200),
    "bad header and model": TRIGGER + flipped(IDENTITY, 1, 7),
    "bad header and trailer": flipped(IDENTITY, 1, 302),
    "bad type, good sum": flipped(IDENTITY, 4, 299),
    "cut short": IDENTITY[:287],
    "bytes lost": IDENTITY[:20] + IDENTITY[31:],
    "start overrun": TRIGGER + IDENTITY[40:],
    "whole area read": exchange(0x1400, 120),
    "its request missed": exchange(0x1400, 120)[8:],
    "password read": exchange(0x1470, 8),
    "password written": framed(
        b"\x01\x10" + words(0x1470, 8) + b"\x10" + jk.PASSWORD.encode().ljust(16, b"\0")
    ),
}


def has_a_secret(data):
    return b"sim-" in data or b"password" in data or b"pin" in data


class Tool:
    """Somebody else's program on the line. Its period drifts across the gateway's listens."""

    tick_s = 0.37

    def __init__(self, *frames):
        self._frames, self.hear = cycle(frames), lambda _: []

    def round(self):
        yield 0.0, next(self._frames)


@pytest.mark.parametrize("protocol", ["jk", "pace-modbus", "seplos-v2"])
@pytest.mark.parametrize("leak", LEAKS)
def test_no_password_reaches_an_exchange_or_a_rejection(monkeypatch, leak, protocol):
    assert has_a_secret(LEAKS[leak])
    port = VirtualPort(monkeypatch, Tool(LEAKS[leak], jk.record(PACK, jk.SEND_LIVE)), 9600)
    kept, driver = [], driver_class(protocol)()
    driver.baud = 9600
    reader = BusReader(BusSettings(port="/dev/virtual"), "bus", driver, kept.append, reject=kept.append)
    task = port.loop.create_task(reader.run())
    port.loop.call_later(12, task.cancel)
    task.add_done_callback(lambda _: port.loop.stop())
    port.loop.run_forever()
    assert kept and not has_a_secret(repr(kept).encode())


@pytest.mark.parametrize("leak", LEAKS)
def test_no_password_reaches_a_report(monkeypatch, packgate, tmp_path, leak):
    port = VirtualPort(monkeypatch, Tool(LEAKS[leak], jk.record(PACK, jk.SEND_LIVE)), 9600)
    saved = tmp_path / "report.json"
    packgate(
        port,
        "report",
        "--config",
        str(tmp_path / "none"),
        "--port",
        "/dev/virtual",
        "-o",
        str(saved),
        "--seconds",
        "8",
    )
    pieces = [bytes.fromhex(each["hex"]) for each in json.loads(saved.read_text())["lines"][0]["traffic"]]
    assert len(pieces) > 100 and not has_a_secret(b"".join(pieces))


def test_a_record_that_is_joined_late_is_known_by_its_trailer():
    assert not has_a_secret(concealed(IDENTITY[40:]))


def test_concealing_keeps_what_is_public():
    ours = exchange(0x1400, 16) + exchange(0x1450, 8)
    assert Jk().decode(TRIGGER, concealed(TRIGGER + IDENTITY)) == Jk().decode(TRIGGER, IDENTITY)
    harmless = ours + jk.record(PACK, jk.SEND_LIVE) + jk.record(PACK, jk.SEND_SETTINGS)
    assert concealed(harmless) == harmless


def test_only_function_03_is_sent_and_never_for_a_secret(monkeypatch, read):
    port = VirtualPort.wired(monkeypatch, "jk", [0, 3, 9])
    assert set(read(port).run(200).heard) == {0, 3, 9} and set(port.device.commands) == {3}
    replies = b"".join(
        reply for request in {sent for _, sent in port.sent} for reply in port.device.hear(request)
    )
    assert b"JK_PB" in replies and not has_a_secret(replies)


@pytest.mark.parametrize("path", ["/dev/virtual", "socket://127.0.0.1:1"])
@pytest.mark.parametrize("count", [1, 16])
def test_a_slow_master_causes_no_notice_and_loses_no_pack(monkeypatch, read, count, path):
    packs = {address: healthy(address) for address in range(count)}
    port, controller = (
        VirtualPort(monkeypatch, JkMasterLinkBus(packs, slot_s=0.4), 115200),
        Controller(policy()),
    )
    bus, controller.ready = read(port, "jk", controller=controller, path=path), True
    for _ in range(60):
        assert not bus.run(1).notices
        assert all(pack.online for pack in controller.step(port.loop.time()).packs)
    assert controller.step(port.loop.time()).packs_online == count and port.sent == []


def test_records_that_are_cut_short_name_the_adapter_and_cost_no_other(monkeypatch, read):
    cut, whole = jk.record(PACK, jk.SEND_LIVE)[:290], jk.record(healthy(2), jk.SEND_LIVE)
    bus = read(VirtualPort(monkeypatch, Tool(cut, whole), 115200), "jk").run(10)
    assert set(bus.heard) == {2} and "FT232R" in bus.notices


@pytest.mark.parametrize("piece", [1, 32, 1000])
def test_a_record_may_hold_the_bytes_of_a_header(piece):
    record = jk.record(PACK._replace(cycles=0x90EBAA55), jk.SEND_LIVE)
    driver, splitter = Jk(), Jk().splitter()
    frames = [frame for at in range(0, len(record), piece) for frame in splitter.feed(record[at:][:piece])]
    assert [reading.cycles for frame in frames for reading in driver.overhear(frame)] == [0x90EBAA55]


def test_a_record_whose_cells_do_not_add_up_is_refused():
    with pytest.raises(FrameError, match="implausible"):
        Jk().decode(jk.trigger(1, jk.SEND_LIVE), jk.record(PACK._replace(voltage_v=53.9), jk.SEND_LIVE))


def test_a_scan_says_when_a_jk_only_imitates(monkeypatch, packgate):
    port = VirtualPort.wired(monkeypatch, "pace-modbus", [1], firmware="JK_PB2A16S20P")
    said = packgate(port, "scan", "/dev/virtual").stderr
    assert "INCOMPLETE: these are JK packs" in said and "UART1 to 001" in said
