"""Packs and lines that are not as the documents say, in virtual time."""

import json
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.framer import FramerRTU

from gateway.bus.listening import Doubt
from gateway.bus.symptoms import Failures
from gateway.control.controller import Controller
from gateway.model import Alarm
from gateway.packs.ydt1363 import Frame, parse
from gateway.sim.healthy import healthy
from gateway.sim.wire.line import Faults, Line
from gateway.sim.wire.wirings import WIRINGS
from tests.support.bench import cells, policy
from tests.support.odd_packs import Imitation, Rewritten, repeating_the_command, with_a_short_checksum
from tests.support.recordings import recorded
from tests.support.rig import toml
from tests.support.virtual import VirtualPort


@pytest.fixture
def told(monkeypatch, read):
    """Every pair of limits in the first seconds of a Pylontech bus, and the last snapshot."""

    def run(device, profile="generic-lfp-16s", seconds=30, **stack):
        controller = Controller(policy(profile, **stack), ["2"])
        port = VirtualPort(monkeypatch, device, 9600)
        bus, pairs = read(port, "pylontech", controller=controller, addresses=(2,)), []
        for _ in range(10 * seconds):
            controller.ready = bus.run(0.1).reader.had_valid_round
            snapshot = controller.step(port.loop.time())
            if limits := snapshot.limits:
                pairs.append((limits.charge_a.value, limits.discharge_a.value))
        return pairs, snapshot, bus

    return run


def status(*, cell=0, sensor=0, board=0, module=0, trips=0):
    return bytes([0, 2, 16, *[cell] * 16, 5, board, *[sensor] * 4, 0, module, 0, trips, 6, 0, 0, 0])


@pytest.mark.parametrize("maker", ["ShenZhen PACE", None])
@pytest.mark.parametrize("codes", [{"sensor": 1}, {"sensor": 2}, {"cell": 1}, {"module": 2}, {"board": 1}])
def test_an_imitations_code_on_a_healthy_pack_is_no_protection(told, maker, codes):
    pairs, snapshot, _ = told(Imitation(maker, status(**codes)), seconds=8, capacity_ah=100)
    assert set(pairs) == {(50, 50)} and not snapshot.totals.warnings


@pytest.mark.parametrize(
    ("codes", "values", "alarms"),
    [
        ({"sensor": 1}, {"cell_temperatures_c": (3.0,) * 4}, {Alarm.CHARGE_UNDERTEMPERATURE}),
        ({"sensor": 1, "trips": 0x40}, {}, {Alarm.CHARGE_UNDERTEMPERATURE}),
        ({"sensor": 1, "trips": 0x01}, {}, {Alarm.PACK_OVERVOLTAGE}),
        ({"cell": 2}, {"cell_voltages_mv": cells(3500)}, {Alarm.CELL_OVERVOLTAGE}),
    ],
)
def test_it_counts_where_a_measurement_or_a_trip_bit_bears_it_out(told, codes, values, alarms):
    pairs, snapshot, _ = told(Imitation("ShenZhen PACE", status(**codes), **values), seconds=8)
    assert snapshot.packs[0].reading.protections == alarms and {charge for charge, _ in pairs} == {0}


def test_pylontechs_own_codes_always_count(told):
    pairs, _, _ = told(Imitation("Pylon", status(sensor=1)), seconds=8)
    assert set(pairs) == {(0, 0)}


def test_the_recorded_imitation_with_a_cold_code_at_17_degrees(told):
    replies = {
        parse(line["request"].encode()).code: line["response"].encode() + b"\r"
        for line in (recorded("field", f"sg48100-pylon-{name}") for name in ("analog", "status-healthy"))
    }
    device = Rewritten(Imitation("ShenZhen PACE"), lambda asked, reply: replies.get(parse(asked).code, reply))
    pairs, snapshot, _ = told(device, seconds=8)
    assert set(pairs) == {(50, 50)} and not snapshot.totals.warnings


@pytest.mark.parametrize("count", [15, 16])
@pytest.mark.parametrize("silent_tries", [0, 999])
def test_a_pack_with_no_name_gives_its_soc_and_asks_for_its_capacity(told, count, silent_tries):
    profile, values = f"generic-lfp-{count}s", {"cells": count, "soc_pct": 71.0, "silent_tries": silent_tries}
    pairs, snapshot, _ = told(Imitation(None, **values), profile, 8)
    assert set(pairs) == {(0, 0)} and "capacity_ah" in snapshot.limits.charge_a.reason.text
    assert snapshot.totals.soc_pct == pytest.approx(71) and not snapshot.notices
    assert set(told(Imitation(None, **values), profile, 8, capacity_ah=100)[0]) == {(50, 50)}


def test_the_recorded_pack_that_refuses_its_name_gives_its_soc(told):
    analog = recorded("field", "itel-pylon-analog")["response"].encode() + b"\r"
    device = Rewritten(Imitation(None), lambda asked, reply: analog if parse(asked).code == 0x42 else reply)
    pairs, snapshot, _ = told(device, seconds=8)
    assert set(pairs) == {(0, 0)} and "capacity_ah" in snapshot.limits.discharge_a.reason.text
    assert snapshot.totals.soc_pct == pytest.approx(100, abs=0.1) and not snapshot.notices


@pytest.mark.parametrize("silent_tries", [0, 2])
@pytest.mark.parametrize(("maker", "count"), [("Acme", 15), ("Space Cells", 15), ("Acme", 16)])
def test_another_maker_gets_no_current_at_any_time_and_is_named(told, maker, count, silent_tries):
    device = Imitation(maker, cells=count, capacity_ah=500.0, silent_tries=silent_tries)
    pairs, snapshot, bus = told(device, f"generic-lfp-{count}s", capacity_ah=50)
    assert not pairs and not snapshot.notices and maker in bus.notices


@pytest.mark.parametrize("name", [b"Acme Power", b"48100".ljust(20) + b"\1\0" + b"Acme".ljust(20, b"\0")])
def test_so_does_one_whose_name_is_laid_out_otherwise(told, name):
    device = Rewritten(
        Imitation("Pylon", cells=15, capacity_ah=500.0),
        lambda asked, reply: Frame(0x20, 2, 0, name).encode() if parse(asked).code == 0x51 else reply,
    )
    pairs, _, bus = told(device, "pylontech-us2000c", 8)
    assert not pairs and "Acme" in bus.notices


def test_an_imitations_trip_is_read_behind_two_more_bytes(told):
    longer = status()[:-8] + bytes([0, 6, 0, 0, 0, 0x04, 6, 0x80, 0, 0])
    pairs, snapshot, _ = told(Imitation("ShenZhen PACE", longer), seconds=8)
    assert snapshot.packs[0].reading.protections == {Alarm.CHARGE_OVERCURRENT} and pairs[-1] == (0, 50)


def test_a_name_that_comes_late_stops_the_current_at_once(told):
    device = Imitation("Acme", cells=15, capacity_ah=500.0, silent_tries=3)
    pairs, _, bus = told(device, "pylontech-us2000c", 12)
    assert pairs[0] == (25, 25) and pairs[-1] == (0, 0) and "Acme" in bus.notices


def test_packs_that_take_a_refused_makers_place_are_read_without_a_restart(told):
    device = Imitation("Acme", cells=15)
    _, _, bus = told(device, "generic-lfp-15s", 10)
    assert "Acme" in bus.run(300).notices and not bus.reader.had_valid_round
    device.maker = "ShenZhen PACE"
    assert bus.run(130).reader.had_valid_round and not bus.notices


def test_scan_names_another_maker_and_offers_an_imitation_no_pylontech_profile(monkeypatch, packgate):
    def scan(maker):
        return packgate(VirtualPort(monkeypatch, Imitation(maker, cells=15), 9600), "scan", "/dev/virtual")

    result = scan("Acme")
    assert (result.exit_code, result.stdout) == (1, "") and "'Acme' imitates" in result.stderr
    assert 'profile = "generic-lfp-15s"' in scan("ShenZhen PACE").stdout
    assert "capacity_ah" in scan(None).stdout


class Babbler:
    """Talks unasked, in bursts."""

    def __init__(self, tick_s, burst):
        self.tick_s, self.round, self.hear = tick_s, lambda: iter([(0.0, burst())]), lambda _: []


def one_pack(protocol, change):
    address = WIRINGS[protocol].addresses[0]
    return Rewritten(WIRINGS[protocol].sockets[0].device({address: healthy(address)}), change)


def from_the_field(line_id):
    return lambda _asked, _reply: recorded("field", line_id)["response"].encode() + b"\r"


def other_function(_asked, reply):
    frame = reply[:1] + b"\x04" + reply[2:-2]
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2)


def with_another_sum(place):
    return lambda _asked, reply: reply[:place] + bytes([reply[place] ^ 0x55]) + reply[place:][1:]


def test_a_seplos_that_is_overheard_naming_itself_is_no_imitation(monkeypatch, packgate):
    pack, asked = (
        one_pack("seplos-v2", lambda _, reply: reply),
        [Frame(0x20, 0, 0x51), Frame(0x20, 0, 0x42, b"\0")],
    )
    talk = b"".join(frame.encode() + b"".join(pack.hear(frame.encode())) for frame in asked)
    result = packgate(VirtualPort(monkeypatch, Babbler(1, lambda: talk)), "scan", "/dev/virtual")
    assert 'protocol = "seplos-v2"' in result.stdout


SILENCE, ECHO, NOISE = "nothing answers", "only our own requests come back", "only noise is heard"
MASTER, UNSUPPORTED = "another device is polling", "a pack answers, in a protocol that is not supported"
ANOTHER_MAKE = f"{UNSUPPORTED} (whole frames come and always fail their checksum, so it is another make)"
CLEAN, ECHOING, CORRUPT = Faults(), Faults(echo=True), Faults(corrupt=1.0)
LINES = {
    "silent": ("pylontech", lambda _asked, _reply: b"", CLEAN, SILENCE),
    "echo": ("pylontech", lambda _asked, _reply: b"", ECHOING, ECHO),
    "bad cable": ("pylontech", lambda _, reply: reply, CORRUPT, NOISE),
    "bad Modbus cable": ("pace-modbus", lambda _, reply: reply, CORRUPT, NOISE),
    "babble": ("pylontech", Babbler(0.2, lambda: Random(1).randbytes(60)), CLEAN, NOISE),
    "master": ("pylontech", Babbler(1, Frame(0x20, 2, 0x61).encode), CLEAN, MASTER),
    "command repeated": ("pace", repeating_the_command, CLEAN, UNSUPPORTED),
    "the same, echoed": ("pylontech", repeating_the_command, ECHOING, UNSUPPORTED),
    "other start": ("pylontech", lambda _, reply: b">" + reply[1:], CLEAN, UNSUPPORTED),
    "other function": ("pace-modbus", other_function, CLEAN, UNSUPPORTED),
    "short checksum": ("pylontech", with_a_short_checksum, CLEAN, ANOTHER_MAKE),
    "swapped CRC": ("pace-modbus", lambda _, reply: reply[:-2] + reply[:-3:-1], CLEAN, ANOTHER_MAKE),
    "other sum, Daly": ("daly", with_another_sum(-1), CLEAN, ANOTHER_MAKE),
    "bad Daly cable": ("daly", lambda _, reply: reply, CORRUPT, NOISE),
    "TDT": ("pace", from_the_field("tdt-6022-reply-repeats-command"), CLEAN, UNSUPPORTED),
    "Dyness": ("pylontech", from_the_field("dyness-powerhaus-short-checksum"), CLEAN, ANOTHER_MAKE),
}


@pytest.mark.parametrize("command", ["run", "scan", "doctor", "report"])
@pytest.mark.parametrize("name", LINES)
def test_every_command_tells_a_useless_line_in_the_same_words(
    monkeypatch, read, packgate, tmp_path, name, command
):
    protocol, oddity, faults, words = LINES[name]
    device = oddity if isinstance(oddity, Babbler) else one_pack(protocol, oddity)
    port = VirtualPort(monkeypatch, device, 9600, faults=faults)
    bus = {"port": "/dev/virtual", "protocol": protocol, "baud": 9600}
    settings = {"state_dir": str(tmp_path), "stack": {"profile": "seplos-polo"}, "bus": [bus]}
    (path := tmp_path / "packgate.toml").write_text(toml(settings))
    if command == "run":
        said = read(port, protocol).run(30).notices
    elif command == "scan":
        said = packgate(port, "scan", "/dev/virtual").stderr.splitlines()[-1]
    elif command == "doctor":
        said = packgate(port, "doctor", "--config", str(path)).stdout
    else:
        packgate(port, "report", "--config", str(path), "-o", str(saved := tmp_path / "report.json"))
        assert words in json.dumps(json.loads(saved.read_text())["findings"])
        replayed = packgate(port, "replay", "--check", str(saved))
        assert replayed.exit_code == 1
        said = replayed.stdout.splitlines()[-1]
    assert words in said
    assert sum(each in said for each in (SILENCE, ECHO, NOISE, MASTER, UNSUPPORTED)) == 1


@pytest.mark.parametrize(("name", "setting"), [("pace", "seplos-v2"), ("jk", "pace-modbus")])
def test_a_supported_pack_under_the_wrong_setting_is_not_written_off(monkeypatch, read, name, setting):
    said = read(VirtualPort.wired(monkeypatch, name), setting).run(30).notices
    assert "unless the protocol setting is wrong" in said and "`packgate scan`" in said


@pytest.mark.parametrize("protocol", ["jbd", "eg4-lifepower"])
def test_another_sum_is_told_from_noise_where_only_one_form_is_answered(
    monkeypatch, read, packgate, protocol
):
    port = VirtualPort(monkeypatch, one_pack(protocol, with_another_sum(-2)), 9600)
    assert ANOTHER_MAKE in packgate(port, "scan", "/dev/virtual").stderr
    assert ANOTHER_MAKE in read(port, protocol).run(120).notices


BABBLE = {
    "random": lambda chance: chance.randbytes(60),
    "like frames": lambda chance: b"~20" + chance.randbytes(60) + b"\r",
    "zeros": lambda _: bytes(60),
    "replies": lambda chance: Frame(0x20, 9, 0, chance.randbytes(20)).encode(),
    "long commands": lambda chance: Frame(0x20, 9, 0xA1, chance.randbytes(20)).encode(),
}


@pytest.mark.parametrize("name", ["seplos-v2", "pace-modbus"])
@pytest.mark.parametrize("packs_answer", [False, True])
@pytest.mark.parametrize("every_s", [0.07, 0.3, 1.0])
@pytest.mark.parametrize("bytes_like", BABBLE)
def test_it_stops_sending_whatever_else_talks(monkeypatch, read, bytes_like, every_s, packs_answer, name):
    port, chance = VirtualPort.wired(monkeypatch, name, [1, 2]), Random(1)
    bus, free = read(port, addresses=(1, 2)).run(5), port.wire
    babbler = Babbler(every_s, lambda: BABBLE[bytes_like](chance))
    babbler.hear = port.device.hear if packs_answer else babbler.hear
    port.wire = Line(babbler, port.baud, 0.02)
    bus.run(8)
    port.sent.clear()
    assert "stays silent" in bus.run(15).notices and port.sent == []
    port.wire = free
    assert bus.run(10).heard[1] and not bus.notices


def test_a_scan_stops_sending_too(monkeypatch, packgate):
    port = VirtualPort(monkeypatch, one_pack("pace", lambda *_: b""), 9600)
    began_s, chance = port.loop.time() + 6, Random(1)
    babble = Line(Babbler(0.3, lambda: chance.randbytes(60)), 9600, 0.02)
    port.loop.call_at(began_s, setattr, port, "wire", babble)
    assert NOISE in packgate(port, "scan", "/dev/virtual").stderr
    assert port.sent[-1][0] < began_s + 5


@pytest.mark.parametrize("name", WIRINGS)
def test_echoes_and_stray_bytes_alone_cost_no_listen(monkeypatch, read, name):
    monkeypatch.setattr(Doubt, "dispelled", lambda *_: pytest.fail("it stopped to listen"))
    port = VirtualPort.wired(
        monkeypatch, name, WIRINGS[name].addresses[:3], Faults(echo=True, stray_bytes=True)
    )
    assert read(port).run(30).heard


@given(st.binary(max_size=24), st.binary(max_size=300) | st.from_regex(rb"~[0-9A-F]{0,40}\r", fullmatch=True))
def test_any_bytes_get_a_verdict(asked, received):
    failures = Failures()
    failures.add(asked, received)
    assert sum(each in str(failures.symptom) for each in (SILENCE, ECHO, NOISE, UNSUPPORTED)) == 1
