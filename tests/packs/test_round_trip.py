"""Drivers against the simulated packs, which were written apart from them, and on frames built here."""

import struct
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymodbus.framer import FramerRTU

from gateway.model import Alarm, Reading, Thresholds
from gateway.packs import driver_class
from gateway.packs.driver import FrameError, Wiring
from gateway.packs.pace.over_ascii import Pace
from gateway.packs.pace.over_modbus import LIVE, PaceModbus
from gateway.packs.pylontech.protocol import Pylontech
from gateway.packs.rtu import RtuSplitter
from gateway.packs.seplos.v3 import PIA, PIC
from gateway.packs.ydt1363 import Frame
from gateway.sim.healthy import healthy
from gateway.sim.wire.wirings import WIRINGS
from tests.support.recordings import cases

POLLED = ["seplos-v2", "seplos-v2-old", "seplos-v3", "pylontech", "pylontech-old", "pylontech-clone"]
POLLED += ["pace", "pace-long", "pace-clone", "pace-link", "pace-modbus", "pace-modbus-split"]


def read_everything(name, pack):
    """All that the driver's plans lead to for one pack, merged."""
    wiring = WIRINGS[name]
    device, driver = wiring.sockets[0].device({pack.address: pack}), driver_class(wiring.protocol)()
    known, works = Reading(pack.address), set()
    for _ in range(4):
        plan = driver.plan(pack.address, works)
        for query in (
            *plan.once,
            *filter(None, [plan.shortcut]),
            *plan.detail,
            *plan.occasional,
            *plan.vital,
            *plan.status,
        ):
            with suppress(FrameError):
                (reading,) = driver.decode(query.request, b"".join(device.hear(query.request)))
                known = known.updated(reading)
                works.add(query.name)
    return known


@pytest.mark.parametrize("name", POLLED)
@settings(max_examples=20)
@given(
    cells=st.lists(st.integers(2500, 3700), min_size=15, max_size=15),
    sensors=st.tuples(*[st.integers(-30, 70).map(float)] * 4),
    current_a=st.integers(1, 300) | st.integers(-300, -1),
    switches=st.tuples(st.booleans(), st.booleans()),
)
def test_values_and_signs_survive_the_wire(name, cells, sensors, current_a, switches):
    pack = healthy(
        WIRINGS[name].addresses[0],
        capacity_ah=50.0,
        cell_voltages_mv=cells,
        cell_temperatures_c=sensors,
        current_a=current_a,
        charge_enabled=switches[0],
        discharge_enabled=switches[1],
    )
    read = read_everything(name, pack)
    for field in ("cell_voltages_mv", "cell_temperatures_c", "current_a", "remaining_ah", "full_ah"):
        assert getattr(read, field) == getattr(pack, field)
    assert read.voltage_v == pytest.approx(pack.voltage_v, abs=0.011)
    assert name == "pylontech-clone" or (read.charge_enabled, read.discharge_enabled) == switches


@pytest.mark.parametrize("name", ["seplos-v2", "seplos-v3", "pace", "pace-modbus", "pylontech"])
@pytest.mark.parametrize("alarm", sorted(set(Alarm) - {Alarm.LOW_SOC, Alarm.CELL_IMBALANCE}))
def test_protections_survive_the_wire(name, alarm):
    read = read_everything(name, healthy(WIRINGS[name].addresses[0], protections=frozenset({alarm})))
    if name != "pylontech":
        assert read.protections == {alarm}
    elif alarm not in (Alarm.SHORT_CIRCUIT, Alarm.REVERSE_POLARITY, Alarm.MOSFET_OVERTEMPERATURE):
        assert alarm in read.protections  # it has fewer bits than there are names


@pytest.mark.parametrize("name", ["seplos-v2", "seplos-v3", "pace", "pace-modbus", "pylontech"])
def test_thresholds_survive_the_wire(name):
    trips = Thresholds(3640, 2710, 57.5, 43.3, 91, 97, 56, -3, 58, -17)
    read = read_everything(name, healthy(WIRINGS[name].addresses[0], thresholds=trips)).thresholds
    assert read._replace(charge_current_a=91, discharge_current_a=97) == trips
    assert 80 <= read.charge_current_a <= 91 and 85 <= read.discharge_current_a <= 97  # or the warning below


@pytest.mark.parametrize(
    "line", cases("pylontech", where=lambda line: "cell_high_mv" in line.get("extra", {}))
)
def test_recorded_pylontech_thresholds(line):
    driver, extra = Pylontech(), line["extra"]
    (reading,) = driver.decode(driver.from_text(line["request"]), driver.from_text(line["response"]))
    keys = (
        "cell_high_mv",
        "cell_under_mv",
        "pack_high_v",
        "pack_under_v",
        "charge_trip_a",
        "discharge_trip_a",
    )
    temperatures = ("charge_high_c", "charge_low_c", "discharge_high_c", "discharge_low_c")
    assert reading.thresholds == (*(abs(extra[key]) for key in keys), *(extra[key] for key in temperatures))


def pace_block(cells, tail, sensors=6, first_mv=3300):
    words = (first_mv, *[3300 if first_mv else 0] * (cells - 1))
    head = struct.pack(f">B{cells}HB{sensors}H", cells, *words, sensors, *[2930] * sensors)
    return head + struct.pack(">hHHBHHH", -150, sum(words), 5000, 9, 10000, 7, 10000) + b"\x10" * tail


def ask_pace(command, *blocks, driver=None, count=None):
    reply = Frame(0x25, 1, 0, bytes([0, count or len(blocks)]) + b"".join(blocks)).encode()
    return (driver or Pace()).decode(Frame(0x25, 1, command, b"\xff").encode(), reply)


@pytest.mark.parametrize("tail", [0, 1, 2, 10, 14, 22, 26, 40])
@pytest.mark.parametrize("counts", [(16,), (16, 16, 16), (8, 8), (16, 15, 13)])
def test_pace_blocks_of_any_size(counts, tail):
    packs = ask_pace(
        0x42, *(pace_block(cells, tail, first_mv=3000 + index) for index, cells in enumerate(counts))
    )
    assert [(pack.address, len(pack.cell_voltages_mv), pack.cell_voltages_mv[0]) for pack in packs] == [
        (index + 1, cells, 3000 + index) for index, cells in enumerate(counts)
    ]
    assert {(pack.soc_pct, pack.soh_pct) for pack in packs} == {
        (16 if tail else None, 16 if tail >= 10 else None)
    }


def test_a_pace_placeholder_keeps_its_place_in_both_replies():
    driver, status = Pace(), bytes([16, *[0] * 16, 6, *[0] * 18])
    analog = ask_pace(
        0x42, pace_block(16, 1), pace_block(16, 1, first_mv=0), pace_block(16, 1), driver=driver
    )
    assert [pack.address for pack in analog] == [1, 3]
    assert [pack.address for pack in ask_pace(0x44, *[status] * 3, driver=driver)] == [1, 3]
    with pytest.raises(FrameError, match="came or went"):
        ask_pace(0x44, status, status, driver=driver)


@pytest.mark.parametrize(("command", "count"), [(0x44, 1), (0x42, 3)])
def test_a_late_or_short_pace_reply_is_refused(command, count):
    with pytest.raises(FrameError, match="mismatch"):
        ask_pace(command, pace_block(16, 0), count=count)


def test_the_pace_current_scale_is_a_setting():
    assert ask_pace(0x42, pace_block(16, 0), driver=Pace(Wiring(current_scale=10)))[0].current_a == -15


def rtu(*fields):
    frame = b"".join(fields)
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2)


def ask_modbus(cells, volts, profile_cells=None, celsius=20):
    words = (0, round(volts * 100), 50, 100, *[0] * 11, *cells, *[celsius * 10] * 6)
    return PaceModbus(Wiring(cells=profile_cells)).decode(
        LIVE.request(1), rtu(struct.pack(">3B37H", 1, 3, 74, *words))
    )


@pytest.mark.parametrize("junk", [0, 0xFFFF, 1234, 30000])
def test_an_unused_modbus_slot_is_no_cell_but_a_real_one_still_shows(junk):
    assert len(ask_modbus((3300,) * 15 + (junk,), 49.5, 15)[0].cell_voltages_mv) == 15
    assert len(ask_modbus((3300,) * 16, 52.8, 15)[0].cell_voltages_mv) == 16


@pytest.mark.parametrize(
    ("cell_mv", "volts", "celsius"), [(25000, 52.8, 20), (3300, 26.4, 20), (3300, 52.8, 1000)]
)
def test_another_register_map_is_refused(cell_mv, volts, celsius):
    with pytest.raises(FrameError, match=r"implausible.*PACE_MODBUS"):
        ask_modbus((cell_mv,) * 16, volts, celsius=celsius)


@pytest.mark.parametrize("size", [1, 7, 32, 999])
def test_requests_and_replies_are_told_apart_in_a_stream(size):
    frames = [
        PIC.request(2),
        rtu(b"\2\1\x12", bytes(18)),
        PIA.request(0),
        rtu(b"\0\4\x24", b"\1\4\3\x81" * 9),
    ]
    stream = b"\xff\x01\x04\x20".join(frames[:2]) + b"\x00" + b"".join(frames[2:])
    splitter = RtuSplitter()
    assert [
        f for start in range(0, len(stream), size) for f in splitter.feed(stream[start : start + size])
    ] == frames
