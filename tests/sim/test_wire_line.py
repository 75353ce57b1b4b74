"""The simulated line and its masters, in virtual time."""

import pytest

from gateway.packs.ydt1363 import AsciiSplitter, Frame, parse
from gateway.sim.can_port import MAX_LINE_BYTES, CanPort
from gateway.sim.healthy import healthy
from gateway.sim.wire.line import NO_FAULTS, Faults, Line, misread
from gateway.sim.wire.wirings import WIRINGS
from tests.support.virtual import Reading, VirtualPort

START_S = 100.0


class Wire:
    def __init__(self, name, count=3, faults=NO_FAULTS):
        wiring = WIRINGS[name]
        self.packs = {address: healthy(address) for address in wiring.addresses[:count]}
        device, baud, turnaround_s = wiring.sockets[0]
        self.device = device(self.packs)
        self.line = Line(self.device, baud, turnaround_s, faults)
        self.now_s = START_S
        self.arrivals = []
        self.line.advance(self.now_s)

    def wait(self, seconds):
        """The bytes that arrive meanwhile."""
        until_s, arrived = self.now_s + seconds, b""
        while self.line.due_s <= until_s:
            self.now_s = max(self.now_s, self.line.due_s)
            if chunk := self.line.advance(self.now_s):
                self.arrivals.append((self.now_s, chunk))
                arrived += chunk
        self.now_s = until_s
        return arrived

    def ask(self, request, seconds=1.0):
        self.line.send(request, self.now_s)
        return self.wait(seconds)


def telemetry(address):
    return Frame(0x20, address, 0x42, bytes([address])).encode()


def frames(data):
    return [parse(raw) for raw in AsciiSplitter().feed(data)]


def test_a_reply_takes_its_wire_time_and_comes_in_pieces():
    wire = Wire("seplos-v2")
    assert len(wire.ask(telemetry(1))) == 168
    assert wire.arrivals[-1][0] - START_S == pytest.approx((20 + 168) * 10 / 19200 + 0.02)
    assert [len(chunk) for _, chunk in wire.arrivals] == [31] * 5 + [13]


def test_the_wrong_baud_rate_gives_silence_from_a_pack_and_garbage_from_a_master():
    polled, overheard = Wire("seplos-v2"), Wire("seplos-v2-listen")
    polled.line.gateway_baud = overheard.line.gateway_baud = 9600
    assert (polled.ask(telemetry(1)), polled.device.commands) == (b"", {})
    garbage = overheard.wait(2)
    assert garbage and b"465A" not in garbage


def test_a_uart_forgives_a_small_error_in_the_baud_rate():
    every_byte = bytes(range(256))
    assert misread(every_byte, 9600, 9700) == every_byte
    assert misread(b"\x00", 9600, 19200) == b"\x00"
    assert misread(b"\xff", 9600, 19200) == b"\xfe"


@pytest.mark.parametrize(("gap_s", "answered"), [(0.025, False), (0.1, False), (0.11, True)])
def test_the_inverter_port_loses_a_request_that_follows_a_reply_too_soon(gap_s, answered):
    wire = Wire("seplos-v2-chained")
    assert wire.ask(telemetry(0), (20 + 168) * 10 / 9600 + 0.124 + gap_s)
    assert (bool(wire.ask(telemetry(1))), wire.line.too_soon) == (answered, not answered)


@pytest.mark.parametrize(
    ("name", "count", "round_s"),
    [
        ("seplos-v2-listen", 3, 1),
        ("seplos-v2-listen", 12, 2),
        ("seplos-v2-listen", 16, 3),
        ("pace-listen", 2, 2.7),
    ],
)
def test_a_master_keeps_the_pace_of_a_real_one(name, count, round_s):
    wire = Wire(name, count)
    wire.wait(12)
    starts_s = [at_s for at_s, chunk in wire.arrivals if chunk.startswith((b"~2001465A0000", b"~25024642"))]
    assert starts_s[3] - starts_s[2] == pytest.approx(round_s)


@pytest.mark.parametrize(
    "name", ["seplos-v2-chained", "seplos-v2-totals", "pace-modbus", "pace-modbus-split"]
)
def test_the_gateway_leaves_the_gap_that_a_port_needs(monkeypatch, name):
    port = VirtualPort.wired(monkeypatch, name)
    Reading(port).run(60).stop()
    assert len(port.sent) > 100
    assert (port.wire.too_soon, port.wire.collisions) == (0, 0)


def test_a_master_is_deaf_and_whoever_talks_over_it_spoils_both_frames():
    wire = Wire("seplos-v2-listen")
    wire.wait(0.5)
    assert wire.ask(telemetry(0), 0.2) == b""
    assert [frame.address for frame in frames(wire.ask(telemetry(1), 0.29))] == [1]
    wire.wait(0.012)  # into the next round's first question
    assert wire.line.collisions == 0
    heard = wire.ask(telemetry(2), 0.1)
    assert wire.line.collisions and max(heard) > 0x7F and b"~20024600" not in heard


def test_the_inverters_end_keeps_little_of_a_line_that_never_ends():
    with CanPort() as can:
        for _ in range(100):
            can._received(b"t35C2C000" * 100)
        assert len(can._pending) <= MAX_LINE_BYTES
        can._received(b"\rt35C24")
        can._received(b"000\r")
        assert [(frame.id, frame.data) for frame in can.frames] == [(0x35C, b"\x40\x00")]


def test_faults_follow_their_shares_and_their_seed():
    def replies(**faults):
        wire = Wire("seplos-v2", faults=Faults(**faults))
        return [wire.ask(telemetry(1)) for _ in range(200)]

    good = replies()[0]
    assert replies(echo=True, stray_bytes=True)[0] == telemetry(1) + b"\xff" + good + b"\x00"
    some = replies(corrupt=0.25, missing=0.2)
    assert 25 <= some.count(b"") <= 55 and 105 <= some.count(good) <= 135
    assert some == replies(corrupt=0.25, missing=0.2) != replies(corrupt=0.25, missing=0.2, seed=2)
