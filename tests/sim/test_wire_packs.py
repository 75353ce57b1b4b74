"""What each simulated make answers, and that its own tables and the drivers' agree."""

from itertools import product

import pytest

from gateway.model import Alarm, Thresholds
from gateway.packs import driver_class
from gateway.packs.ydt1363 import Frame, parse
from gateway.sim.healthy import healthy
from gateway.sim.wire.pace.over_ascii import PaceRs232
from gateway.sim.wire.packs import words
from gateway.sim.wire.pylontech import PylontechConsole
from gateway.sim.wire.rtu import framed
from gateway.sim.wire.wirings import WIRINGS


def device(name, count=3, **values):
    wiring = WIRINGS[name]
    packs = {address: healthy(address, **values) for address in wiring.addresses[:count]}
    return wiring.sockets[0].device(packs), packs


def answer(packs, request):
    return b"".join(packs.hear(request))


def read_by_its_driver(name, **values):
    """One pack, from every reply that the driver asks for. At address 0, it would try a plain JBD first."""
    packs, given = device(name, 2 if name == "jbd-addressed" else 1, **values)
    address, driver, works = max(given), driver_class(WIRINGS[name].protocol)(), set()
    known = given[address]._make([address] + [None] * (len(given[address]) - 1))
    for _ in range(3):
        plan = driver.plan(address, frozenset(works))
        for query in filter(None, (*plan.vital, *plan.status, *plan.detail, *plan.once, plan.shortcut)):
            [reading] = driver.decode(query.request, answer(packs, query.request))
            known = known.updated(reading)
            works.add(query.name)
    return known


# The alarms that each protocol has no flag for: as warnings, and as protections.
_NEVER_WARNINGS = {Alarm.SHORT_CIRCUIT, Alarm.REVERSE_POLARITY}
_PACE = (_NEVER_WARNINGS | {Alarm.CELL_IMBALANCE}, {Alarm.LOW_SOC, Alarm.CELL_IMBALANCE})
_AMBIENT = {Alarm.AMBIENT_OVERTEMPERATURE, Alarm.AMBIENT_UNDERTEMPERATURE}
_NO_FAULT_WARNING = _NEVER_WARNINGS | {Alarm.HARDWARE_FAULT}
_FEW_TRIPS = _PACE[1] | {Alarm.REVERSE_POLARITY}
HOT = {Alarm.CHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_OVERTEMPERATURE}
COLD = {Alarm.CHARGE_UNDERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE}
UNSAID = {
    "seplos-v2": (_NEVER_WARNINGS, {Alarm.CELL_IMBALANCE}),
    "seplos-v3": (_NEVER_WARNINGS, set()),
    "pace": _PACE,
    "pace-modbus": (_PACE[0] | {Alarm.HARDWARE_FAULT}, _PACE[1]),
    "pylontech": (set(Alarm), _NEVER_WARNINGS | _PACE[1] | {Alarm.MOSFET_OVERTEMPERATURE}),
    "jk": (set(Alarm) - HOT - {Alarm.HARDWARE_FAULT}, _FEW_TRIPS | _AMBIENT),
    "jbd-up": (_NEVER_WARNINGS, set()),
    "jbd": (set(Alarm), _FEW_TRIPS | _AMBIENT | {Alarm.MOSFET_OVERTEMPERATURE}),
    "jbd-addressed": (_NO_FAULT_WARNING, _FEW_TRIPS),
    "eg4-ll": (
        _NO_FAULT_WARNING | {Alarm.AMBIENT_UNDERTEMPERATURE},
        _FEW_TRIPS | {Alarm.AMBIENT_UNDERTEMPERATURE},
    ),
    "eg4-lifepower": (_NO_FAULT_WARNING, _PACE[1] | {Alarm.PACK_OVERVOLTAGE, Alarm.PACK_UNDERVOLTAGE}),
    "daly": (
        _NO_FAULT_WARNING | _AMBIENT | {Alarm.MOSFET_OVERTEMPERATURE},
        _AMBIENT | {Alarm.REVERSE_POLARITY},
    ),
}
ONE_FLAG_FOR_BOTH = {
    ("pylontech", "protections"): COLD,
    ("jk", "warnings"): HOT,
    ("eg4-lifepower", "protections"): {Alarm.CHARGE_OVERCURRENT, Alarm.DISCHARGE_OVERCURRENT},
}


@pytest.mark.parametrize("name", UNSAID)
def test_every_alarm_comes_out_of_the_driver_as_it_went_into_the_pack(name):
    for alarm, (level, unsaid) in product(Alarm, zip(("warnings", "protections"), UNSAID[name], strict=True)):
        both = ONE_FLAG_FOR_BOTH.get((name, level), set())
        expected = {
            "warnings": set(),
            "protections": set(),
            level: both if alarm in both else {alarm} - unsaid,
        }
        reading = read_by_its_driver(name, **{level: {alarm}})
        assert {key: getattr(reading, key) or set() for key in expected} == expected


@pytest.mark.parametrize("name", ["seplos-v2", "seplos-v3", "pace", "pace-modbus", "pylontech", "jbd-up"])
def test_so_do_the_thresholds_the_switches_and_the_sign_of_the_current(name):
    values = {
        "thresholds": Thresholds(3640, 2650, 57.1, 43.7, 81, 92, 53, -3, 58, -17),
        "charge_enabled": False,
        "discharge_enabled": True,
        "current_a": -12.3,
        "cell_temperatures_c": (-4.5, 0.0, 7.1, 33.3),
        "cell_voltages_mv": tuple(range(3290, 3305)),
    }
    reading = read_by_its_driver(name, **values)
    assert {key: getattr(reading, key) for key in values} == values


@pytest.mark.parametrize("name", ["seplos-v2", "pace"])
def test_the_fault_log_is_read_to_its_end(name):
    (packs, given), driver = device(name, 1), driver_class(name)()
    requests = (driver.history_request(min(given), index) for index in range(4))
    *records, end = (driver.history_record(request, answer(packs, request)) for request in requests)
    assert [reading.protections for _, reading, *_ in records] == [set(), {Alarm.CELL_OVERVOLTAGE}, set()]
    assert end is None


def with_checksum(body):
    return b"~%s%04X\r" % (body, -sum(body) % 0x10000)


@pytest.mark.parametrize(
    ("name", "request_", "code"),
    [
        ("seplos-v2", Frame(0x25, 1, 0x42, b"\x01").encode(), 0x00),  # the version is not checked
        ("seplos-v2", b"~20014642E002010000\r", 0x02),
        ("seplos-v2", with_checksum(b"20014642D00201"), 0x03),
        ("seplos-v2", with_checksum(b"20014642F00101"), 0x03),
        ("seplos-v2-chained", with_checksum(b"20014642F00101"), 0x00),
        ("seplos-v2-chained", Frame(0x20, 1, 0x42, b"\x01").encode()[:-1], 0x05),
        ("seplos-v2-chained", Frame(0x20, 1, 0x47).encode(), 0x04),
        ("seplos-v2-chained", Frame(0x20, 0, 0x61).encode(), 0x04),
        ("seplos-v2-totals", Frame(0x20, 1, 0x51).encode(), None),
        ("seplos-v2-old", Frame(0x20, 1, 0x5A).encode(), 0x04),
        ("seplos-v2", Frame(0x20, 7, 0x51).encode(), None),
        ("pylontech", Frame(0x20, 0, 0x4F).encode(), None),
        ("pylontech", Frame(0x20, 5, 0x42, b"\x05").encode(), None),
        ("pylontech", Frame(0x20, 2, 0x42, b"\xff").encode(), None),
        ("pylontech", Frame(0x25, 2, 0x42, b"\x02").encode(), 0x01),
        ("pylontech-clone", Frame(0x20, 2, 0x44, b"\x02").encode(), None),
        ("pace-link", Frame(0x25, 2, 0xD1).encode(), 0x04),
        ("pace-listen", Frame(0x25, 1, 0x42, b"\x01").encode(), None),
    ],
)
def test_a_pack_refuses_or_ignores_what_a_real_one_does(name, request_, code):
    reply = answer(device(name)[0], request_)
    assert (parse(reply).code if reply else None) == code


def test_a_pace_master_keeps_a_gap_and_drops_a_last_pack():
    master, packs = device("pace", 4)
    del packs[2], packs[4]
    everybody, second = (Frame(0x25, 1, 0x42, number).encode() for number in (b"\xff", b"\x02"))
    info = parse(answer(master, everybody)).info
    assert (info[1], len(info), info[62:95]) == (3, 2 + 3 * 60, b"\x10" + bytes(32))
    assert answer(master, second) and not answer(PaceRs232(packs, placeholders=False), second)
    assert len(parse(answer(PaceRs232(packs, clone=True), everybody)).info) == 2 + 60


def test_a_console_talks_text():
    assert answer(PylontechConsole({2: healthy(2)}), Frame(0x20, 2, 0x4F).encode()).endswith(b"pylon>")


@pytest.mark.parametrize(
    ("name", "read", "write", "code"),
    [
        ("seplos-v2", Frame(0x20, 0, 0xA4).encode(), Frame(0x25, 9, 0xA1, bytes(2)).encode(), 0xA1),
        ("pace", Frame(0x25, 1, 0xA1, bytes(2)).encode(), Frame(0x20, 0, 0xA4).encode(), 0xA4),
        ("pace-listen", Frame(0x20, 18, 0x61).encode(), Frame(0x20, 18, 0x63).encode(), 0x63),
        ("pylontech", Frame(0x20, 2, 0x92).encode(), Frame(0x20, 2, 0x95).encode(), 0x95),
        (
            "seplos-v3",
            framed(b"\0\x04" + words(0x1000, 18)),
            framed(b"\0\x10" + words(1, 1) + b"\2\0\0"),
            0x10,
        ),
    ],
)
def test_a_write_is_noticed_whatever_its_version_or_address(name, read, write, code):
    packs, _ = device(name)
    answer(packs, read)
    assert (packs.commands.total(), packs.writes) == (1, set())
    for piece in (b"\x00\xff" + write[:5], write[5:]):
        answer(packs, piece)
    assert packs.writes == {code}
