"""JK, JBD, EG4 and Daly against their simulated packs, and what each must not believe."""

import subprocess
import sys
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.model import Alarm, Reading, Thresholds
from gateway.packs import driver_class
from gateway.packs.driver import FrameError, Wiring
from gateway.sim.healthy import healthy
from gateway.sim.wire import daly, rtu
from gateway.sim.wire.packs import words
from gateway.sim.wire.wirings import WIRINGS
from tests.support.bench import cells
from tests.support.recordings import cases

POLLED = [
    "jk",
    "jbd-up",
    "eg4-ll",
    "eg4-lifepower",
    "eg4-lifepower-7c",
    "jbd",
    "jbd-addressed",
    "daly",
    "daly-old",
]


class Bus:
    """A driver and one simulated pack. `known` is all that has been read of it."""

    def __init__(self, name, wiring=None, **values):
        self.address = WIRINGS[name].addresses[0]
        self.packs = {self.address: healthy(self.address, **values)}
        self.device = WIRINGS[name].sockets[0].device(self.packs)
        self.driver, self.works, self.known = (
            driver_class(WIRINGS[name].protocol)(wiring),
            set(),
            Reading(self.address),
        )

    def set(self, **values):
        self.packs[self.address] = healthy(self.address, **values)

    def ask(self, query, change=lambda reply: reply):
        try:
            decoded = self.driver.decode(query.request, change(b"".join(self.device.hear(query.request))))
        except FrameError:
            self.driver.unanswered(query.request)
            return []
        self.works.add(query.name)
        readings = self.driver.believed(decoded)
        for reading in readings:
            self.known = self.known.updated(reading)
        return readings

    @property
    def plan(self):
        return self.driver.plan(self.address, self.works)

    def rounds(self, count=5):
        for _ in range(count):
            for query in (query for kind in self.plan if kind for query in kind):
                self.ask(query)
        return self.known

    def currents(self):
        """Those that one round gives."""
        return [
            each.current_a
            for query in self.plan.vital
            for each in self.ask(query)
            if each.current_a is not None
        ]


@pytest.mark.parametrize("name", POLLED)
@settings(max_examples=10)
@given(
    cells_mv=st.lists(st.integers(2500, 3700), min_size=4, max_size=16).map(tuple),
    sensors=st.tuples(*[st.integers(-30, 70).map(float)] * 4),
    current_a=st.integers(-300, 300),
    switches=st.tuples(st.booleans(), st.booleans()),
)
def test_values_and_signs_survive_the_wire(name, cells_mv, sensors, current_a, switches):
    values = {
        "cell_voltages_mv": cells_mv,
        "cell_temperatures_c": sensors,
        "current_a": current_a,
        "soc_pct": 63,
    }
    read = Bus(
        name, capacity_ah=280, charge_enabled=switches[0], discharge_enabled=switches[1], **values
    ).rounds()
    assert {field: getattr(read, field) for field in values} == values
    assert (read.design_ah or read.full_ah) == 280 and read.voltage_v == pytest.approx(
        sum(cells_mv) / 1000, abs=0.06
    )
    assert (read.charge_enabled, read.discharge_enabled) == ((None, None) if name == "eg4-ll" else switches)


AMBIENT = {Alarm.AMBIENT_OVERTEMPERATURE, Alarm.AMBIENT_UNDERTEMPERATURE}
GAUGE = {Alarm.LOW_SOC, Alarm.CELL_IMBALANCE}
NO_SUCH_TRIP = {
    "jk": {*AMBIENT, *GAUGE, Alarm.REVERSE_POLARITY},
    "jbd-up": set(),
    "eg4-ll": {*GAUGE, Alarm.AMBIENT_UNDERTEMPERATURE, Alarm.REVERSE_POLARITY},
    "eg4-lifepower": {*GAUGE, Alarm.PACK_OVERVOLTAGE, Alarm.PACK_UNDERVOLTAGE},
    "jbd-addressed": {*GAUGE, Alarm.REVERSE_POLARITY},
    "daly": {*AMBIENT, Alarm.REVERSE_POLARITY},
}


@pytest.mark.parametrize("name", NO_SUCH_TRIP)
def test_alarms_survive_the_wire(name):
    overcurrents = {Alarm.CHARGE_OVERCURRENT, Alarm.DISCHARGE_OVERCURRENT}
    too_hot = {Alarm.CHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_OVERTEMPERATURE}
    for alarm in sorted(set(Alarm) - NO_SUCH_TRIP[name]):
        read = Bus(name, protections={alarm}, warnings={alarm}).rounds()
        assert read.protections == (
            overcurrents if name == "eg4-lifepower" and alarm in overcurrents else {alarm}
        )
        assert read.warnings <= (too_hot if name == "jk" and alarm in too_hot else {alarm})


@pytest.mark.parametrize("name", ["jk", "jbd-up", "eg4-ll"])
def test_thresholds_survive_the_wire(name):
    trips = Thresholds(3640, 2710, 57.5, 43.3, 91, 97, 56, -3, 58, -17)
    lacking = {"pack_high_v": None, "pack_low_v": None, "discharge_cold_c": None} if name == "jk" else {}
    assert Bus(name, thresholds=trips).rounds().thresholds == trips._replace(**lacking)


@pytest.mark.parametrize(
    "line", cases("jbd-up", "eg4-ll", where=lambda line: "thresholds" in line.get("extra", {}))
)
def test_recorded_thresholds(line):
    driver = driver_class(line["protocol"])()
    [read] = driver.decode(bytes.fromhex(line["request"]), bytes.fromhex(line["response"]))
    assert read.thresholds._asdict() == line["extra"]["thresholds"]


@pytest.mark.parametrize(("asks", "answers"), [("eg4-ll", "pace-modbus"), ("pace-modbus", "eg4-ll")])
@given(cell_mv=st.integers(2500, 3650), current_a=st.integers(-100, 100), soc_pct=st.integers(0, 100))
def test_eg4_ll_and_pace_modbus_are_never_taken_for_each_other(asks, answers, cell_mv, current_a, soc_pct):
    pack = healthy(2, cell_voltages_mv=(cell_mv,) * 16, current_a=current_a, soc_pct=soc_pct)
    driver, device = driver_class(asks)(), WIRINGS[answers].sockets[0].device({2: pack})
    request = driver.plan(2, frozenset()).vital[0].request
    with pytest.raises(FrameError, match="implausible"):
        driver.decode(request, b"".join(device.hear(request)))


@pytest.mark.parametrize("odd", [{"cell_voltages_mv": cells(3605)}, {"cell_voltages_mv": cells(2890)}])
def test_no_flipped_bit_makes_a_lifepower_look_better_than_it_is(odd):
    values = odd | {"cell_temperatures_c": (22.0, 51.0, -1.0, 22.0), "current_a": -20.0, "soc_pct": 9.0}
    bus = Bus("eg4-lifepower", protections={Alarm.CELL_OVERVOLTAGE}, **values)
    true, [status], passed_the_check = bus.rounds(), bus.plan.vital, 0
    size = len(b"".join(bus.device.hear(status.request)))
    for place in range(8 * size):

        def flip(reply, place=place):
            return (int.from_bytes(reply) ^ 1 << place).to_bytes(size)

        with suppress(FrameError):
            passed_the_check += len(bus.driver.decode(status.request, flip(*bus.device.hear(status.request))))
        for read in bus.ask(status, flip):
            for field in ("cell_voltages_mv", "cell_temperatures_c"):
                seen, real = getattr(read, field), getattr(true, field)
                assert min(seen) <= min(real) and max(seen) >= max(real)
            for field in ("current_a", "full_ah", "protections", "charge_enabled", "mosfet_temperature_c"):
                assert getattr(read, field) == getattr(true, field)
            assert abs(read.soc_pct - true.soc_pct) < 0.5
        assert bus.ask(status) and bus.ask(status)
    assert passed_the_check > size


def test_a_lifepower_cell_counts_at_once_and_a_flag_the_second_time():
    bus = Bus("eg4-lifepower")
    bus.rounds()
    [status] = bus.plan.vital
    bus.set(cell_voltages_mv=cells(3605))
    assert bus.ask(status)[0].cell_voltages_mv == cells(3605)
    bus.set(charge_enabled=False)
    assert bus.ask(status) == [] and bus.ask(status)[0].charge_enabled is False


@pytest.mark.parametrize("name", ["daly", "daly-old"])
def test_a_daly_current_has_its_sign_from_the_first_round_on(name):
    bus = Bus(name)
    bus.rounds()
    for current_a in (0.5, -0.5, 30, -30, 30, 30, -0.5, 0, -12):
        bus.set(current_a=current_a)
        assert bus.currents() == [current_a]


def stateless(bus):
    """Makes the board say that it is idle, whatever flows."""
    hear = bus.device.hear
    bus.device.hear = lambda data: [
        daly.framed(1, 0x93, b"\0" + reply[5:12]) if reply[2] == 0x93 else reply for reply in hear(data)
    ]
    return bus


def test_a_daly_current_of_unknown_sign_is_withheld_until_the_setting_gives_it():
    bus = stateless(Bus("daly-old", current_a=-30))
    assert bus.rounds().current_a is None and "current_sign" in bus.driver.remark
    bus = stateless(Bus("daly-old", Wiring(current_sign="reversed"), current_a=-30))
    assert (bus.rounds().current_a, bus.driver.remark) == (-30, None)


def test_a_daly_whose_gauge_contradicts_its_state_is_not_believed():
    bus = Bus("daly", current_a=30)
    bus.rounds()
    for remaining_ah in (49.9, 49.8, 49.7):
        bus.set(current_a=30, remaining_ah=remaining_ah)
        currents = bus.currents()
    assert currents == [] and "current_sign" in bus.driver.remark


@pytest.mark.parametrize("lost", range(6))
def test_a_daly_reply_with_a_frame_missing_gives_no_cells(lost):
    bus = Bus("daly-old")
    bus.rounds()
    query = next(query for query in bus.plan.vital if query.name == "cells")
    assert bus.ask(query, lambda reply: reply[: 13 * lost] + reply[13 * lost + 13 :]) == []


def test_a_daly_sensor_fault_alone_is_told_from_other_faults():
    def read(byte_5):
        reply = daly.framed(1, 0x98, bytes((0, 0, 0, 0, 0, byte_5, 0, 0)))
        return driver_class("daly")().decode(daly.framed(0x40, 0x98, bytes(8)), reply)[0]

    assert read(0b100).protections == {Alarm.HARDWARE_FAULT}
    assert read(0b100).only_sensor_failed and not read(0b110).only_sensor_failed


def test_any_daly_board_may_answer_with_few_cells():
    request = daly.framed(daly.ANY_BOARD, 0x95, bytes(8))
    reply = daly.framed(2, 0x95, b"\1" + words(3301, 3302, 3303) + b"\0")
    reply += daly.framed(2, 0x95, b"\2" + words(3304, 0, 0) + b"\0")
    assert driver_class("daly")().decode(request, reply) == [
        Reading(2, cell_voltages_mv=(3301, 3302, 3303, 3304))
    ]


def test_a_jbd_that_becomes_a_master_is_not_held_to_its_last_own_limit():
    bus = Bus("jbd-up-relayed")
    [status] = bus.plan.vital
    bus.ask(status, lambda reply: rtu.framed(reply[:68] + bytes(2) + reply[70:-2]))
    assert bus.known.charge_current_limit_a == 0
    bus.packs[2] = healthy(2)
    assert bus.rounds().charge_current_limit_a == 200


def test_an_eg4_ll_gauge_of_nothing_but_zeros_is_no_reading():
    request = rtu.framed(b"\x02\x03" + words(18, 21))
    with pytest.raises(FrameError, match="implausible"):
        driver_class("eg4-ll")().decode(request, rtu.framed(b"\x02\x03\x2a" + bytes(42)))


def test_a_driver_that_is_not_used_is_not_imported():
    script = (
        "import sys, gateway.service, gateway.packs; gateway.packs.driver_class('seplos-v2');"
        "print(*(name for name in sys.modules if name.startswith(('gateway.packs.', 'pymodbus'))))"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "seplos.v2" in loaded
    assert not any(name in loaded for name in ("jk", "jbd", "eg4", "daly", "pace", "pymodbus"))
