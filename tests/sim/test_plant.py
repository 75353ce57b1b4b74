"""The plant has to be as awkward as real cells, BMSs and inverters, or the closed loop proves nothing."""

from dataclasses import replace
from random import Random

import pytest

from gateway.control.profile import built_in, built_in_names
from gateway.model import Alarm
from gateway.sim.can_port import Told
from gateway.sim.live import LiveStack
from gateway.sim.plant.build import Build
from gateway.sim.plant.cells import Cells
from gateway.sim.plant.faults import Fault
from gateway.sim.plant.inverter import KINDS, Order
from gateway.sim.plant.site import HOUR_S, Site
from gateway.sim.plant.stack import Plant

OPEN = Order(charge_v=55.2, charge_a=60, discharge_a=60, discharge_v=40)
STEADY = Site(sun_c=(0.8,), room_swing_c=0, surge_c=0)


def plant(*faults, kind="obedient", profile="seplos-polo", soc_pct=50, hour=11, site=STEADY):
    made = Plant(
        built_in(profile), range(2), KINDS[kind], site, soc_pct=soc_pct, start_s=hour * HOUR_S, seed=1
    )
    for fault in faults:
        fault.apply(made)
    return made


def run(made, seconds, step_s=1, **order):
    """Returns the protections that tripped."""
    made.tell(OPEN._replace(**order), made.now_s)
    end_s, tripped = made.now_s + seconds, []
    while made.now_s < end_s:
        made.advance(min(end_s, made.now_s + step_s))
        tripped += [alarm for pack in made.packs for alarm in pack.tripped]
    return tripped


def test_charge_is_conserved_and_the_curve_is_flat_until_the_knee():
    made = plant()
    run(made, 3601, 60)
    middle_mv = max(made.packs[0].cells_mv)
    assert sum(pack.cells.charge_ah for pack in made.packs) == pytest.approx(-100 + 60, abs=0.1)
    run(made, 1200, 60)
    assert max(made.packs[0].cells_mv) - middle_mv < 15
    run(made, 1200, 10)
    assert max(made.packs[0].cells_mv) - middle_mv > 70


def test_a_cell_relaxes_after_the_current_stops():
    made = plant()
    run(made, 600, 60)
    voltages_mv = [made.packs[0].cells_mv[0]]
    for seconds in (2, 300):
        run(made, seconds, 10, charge_a=0)
        voltages_mv.append(made.packs[0].cells_mv[0])
    assert voltages_mv[0] - voltages_mv[1] > 10 and voltages_mv[1] - voltages_mv[2] > 10


def test_the_measured_cell_reaches_its_knee_and_tails_off_as_the_real_one_did():
    cells = Cells(1, 100, 10, Random(1), Build(measured=1, resistance_mv_per_c=67))
    cells.capacities_ah, cells.ahead_ah = [100], [0]
    cells.changed()
    for soc_pct, measured_mv in ((20, 3285), (50, 3342), (80, 3380), (90, 3398), (95, 3472), (96, 3517)):
        while cells.soc_pct < soc_pct:
            (cell_mv,) = cells.carry(37, 5)
        assert cell_mv == pytest.approx(measured_mv, abs=25)
    while cells.carry(37, 2)[0] < 3600:
        pass
    assert cells.soc_pct == pytest.approx(97, abs=0.3)
    current_a = 37.0
    for seconds, measured_a in ((120, 11), (480, 4)):
        for _ in range(seconds):
            volts, ohms = cells.equivalent(current_a, 1)
            cells.carry(current_a := (3.6 - volts) / ohms, 1)
        assert current_a == pytest.approx(measured_a, abs=2)


def test_a_link_and_a_loose_wire_show_in_the_reading_but_not_in_the_cell():
    made = plant(Fault("link", 0.8, cell=1), Fault("sense_wire", 3620, cell=2))
    run(made, 5)
    pack = made.packs[0]
    link_mv, loose_mv, *_ = pack.reading().cell_voltages_mv
    assert (link_mv - pack.cells_mv[0], loose_mv) == pytest.approx((0.8 * pack.current_a, 3620), abs=5)
    assert max(pack.cells_mv) < 3340


@pytest.mark.parametrize(("hour", "soc_pct", "current_a"), [(11, 100, 0), (20, 11, -20), (20, 10, 0)])
def test_an_inverter_that_goes_by_soc_heeds_that_and_no_small_discharge_limit(hour, soc_pct, current_a):
    made = plant(kind="by-soc", hour=hour)
    run(made, 3, soc_pct=soc_pct, discharge_a=0)
    assert made.current_a == pytest.approx(current_a, abs=0.01)


def test_a_long_cable_takes_less_of_the_current():
    made = plant(Fault("cable", 3))
    run(made, 5)
    assert made.packs[0].current_a < 0.8 * made.packs[1].current_a


@pytest.mark.parametrize(
    ("kind", "order", "seconds", "current_a"),
    [
        ("obedient", {}, 2, 60),
        ("slow", {}, 10, 0),
        ("slow", {}, 11, 60),
        ("obedient", {"charge_a": 0}, 3, 0),
        ("leaking", {"charge_a": 0}, 3, 0.5),
        ("leaking", {"charge_a": 0, "charge_v": 52}, 3, 0),
        ("obedient", {"charge_v": 52}, 3, 0),
        ("deaf-to-voltage", {"charge_v": 52}, 3, 60),
        ("deaf-to-current", {"charge_a": 0}, 3, 141),
        ("dumping", {"charge_v": 45, "discharge_a": 0}, 3, -160),
    ],
)
def test_each_kind_of_inverter_has_its_vice(kind, order, seconds, current_a):
    made = plant(kind=kind)
    run(made, seconds, **order)
    assert made.current_a == pytest.approx(current_a, rel=0.02, abs=0.01)


def test_a_high_inverter_overshoots_the_voltage():
    made = plant(kind="high", soc_pct=98)
    run(made, 900, 5)
    assert made.bus_v == pytest.approx(55.6, abs=0.01)


def test_a_runner_trips_its_bms_at_a_pack_voltage_that_looks_safe():
    made = plant(Fault("runner", 5), soc_pct=90)
    assert run(made, 700, 2) == [Alarm.CELL_OVERVOLTAGE]
    reading = made.packs[0].reading()
    assert (reading.charge_enabled, reading.current_a, reading.soc_pct) == (
        False,
        0,
        pytest.approx(100, abs=0.1),
    )
    assert reading.voltage_v < 55 and reading.balancing_cells == (7,)


def test_an_empty_pack_sleeps_until_a_charger_offers_48_volts():
    made = plant(Fault("gauge", 50), Fault("gauge", 50, pack=1), soc_pct=2, hour=5)
    assert Alarm.CELL_UNDERVOLTAGE in run(made, HOUR_S - 60, 10)
    run(made, HOUR_S, 60, charge_a=0, discharge_a=0)
    run(made, 60, charge_v=47, charge_a=5)
    assert [pack.reading() for pack in made.packs] == [None, None]
    run(made, 3, charge_v=48, charge_a=5)
    assert all(pack.reading() for pack in made.packs)


def test_a_heater_takes_the_current_before_the_cells_do():
    made = plant(Fault("heater", 2), Fault("heater", 2, pack=1), site=replace(STEADY, room_c=-3))
    run(made, 1800, 60, charge_a=4)
    assert made.current_a == pytest.approx(0, abs=0.01) and made.packs[0].cells.temperature_c > 0


@pytest.mark.parametrize("name", built_in_names())
def test_the_demo_stack_charges_as_told_for_any_profile(name):
    profile = built_in(name)
    stack = LiveStack(profile, (2, 5), lambda: Told(profile.voltage.charge_v, 10, 10, 44))
    stack.tick()
    assert sum(stack.packs[address].current_a for address in (2, 5)) == pytest.approx(10, abs=0.2)
    assert len(stack.packs[5].cell_voltages_mv) == profile.cells
