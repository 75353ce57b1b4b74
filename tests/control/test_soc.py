"""A gauge is a claim, and cells on a knee are evidence."""

from itertools import pairwise

import pytest

from gateway.model import Alarm
from tests.support.bench import (
    HOUR_S,
    after,
    cells,
    managed,
    notices,
    set_all,
)


def test_a_sense_wire_that_reads_low_stops_the_discharge_but_empties_nothing():
    bench = managed(force_charge=True)
    bench.set(1, cell_voltages_mv=cells(2720))
    snapshot = after(bench, 2 * HOUR_S)
    assert (snapshot.limits.discharge_a.value, snapshot.limits.soc_pct) == (0, 50)
    assert (list(notices(snapshot)), snapshot.limits.force_charge) == (["cell_suspect"], False)


@pytest.mark.parametrize(("cut_off_pct", "other_pct", "discharge_a"), [(0, 20, 50), (60, 8, 0)])
def test_the_soc_and_its_stop_go_by_the_packs_that_can_discharge(cut_off_pct, other_pct, discharge_a):
    bench = managed()
    bench.set(0, soc_pct=cut_off_pct, discharge_enabled=False, cell_voltages_mv=(3240,) * 16)
    bench.set(1, soc_pct=other_pct, cell_voltages_mv=(3240,) * 16)
    limits = bench.run(120).limits
    assert (limits.soc_pct, limits.discharge_a.value) == (other_pct, discharge_a)


@pytest.mark.parametrize("weak_packs", [1, 2])
def test_a_flat_cell_brings_the_soc_down_to_the_stop_and_asks_for_the_grid(weak_packs):
    bench = managed(force_charge=True)
    set_all(bench, 3200, soc_pct=30)
    for address in range(weak_packs):
        bench.set(address, cell_voltages_mv=cells(2720, rest_mv=3200), soc_pct=30)
    told = [bench.run().limits for _ in range(300)]
    assert (told[0].force_charge, told[-1].force_charge, told[-1].soc_pct) == (False, True, 10)
    assert max(abs(a.soc_pct - b.soc_pct) for a, b in pairwise(told)) < 0.21
    set_all(bench, cell_voltages_mv=cells(3100, rest_mv=3230), soc_pct=32, current_a=10)
    assert bench.run(60).limits.force_charge
    set_all(bench, cell_voltages_mv=cells(3200, rest_mv=3250), soc_pct=36, current_a=10)
    limits = bench.run(120).limits
    assert (limits.force_charge, limits.soc_pct) == (False, pytest.approx(17, abs=1))


def test_cells_overrule_gauges_that_read_low_and_the_discharge_goes_on_to_their_own_stop():
    bench = managed(profile="superpack-100")
    set_all(bench, 3290, soc_pct=10)
    assert bench.currents(10)[1] == 0
    snapshot = bench.run(300)
    assert snapshot.limits.discharge_a.value == 100 and "gauge_overruled" in notices(snapshot)
    for cell_mv in (3250, 3200, 3100, 3020):
        set_all(bench, cell_mv, soc_pct=0, current_a=-5)
        assert after(bench, 600, 10).limits.discharge_a.value >= 10
    set_all(bench, 2900, soc_pct=0, current_a=-5)
    limits = bench.run(60).limits
    assert (limits.discharge_a.value, limits.soc_pct) == (0, 10)


def test_a_bms_that_cuts_the_output_by_its_gauge_is_not_driven_into_that():
    bench = managed()
    set_all(bench, 3290, soc_pct=10)
    snapshot = after(bench, 1800)
    assert (snapshot.limits.discharge_a.value, snapshot.limits.soc_pct) == (0, 10)
    assert "gauge_overruled" in notices(snapshot)


def test_neither_a_heavy_current_nor_its_memory_overrules_a_gauge():
    bench = managed(profile="superpack-100")
    for cell_mv, current_a, seconds in ((3340, 50, 900), (3270, 0, 60), (3150, -50, 900), (3190, 0, 60)):
        set_all(bench, cell_mv, soc_pct=18, current_a=current_a)
        assert after(bench, seconds, 10).limits.soc_pct == 18


def test_a_pack_that_took_no_charge_is_not_full():
    bench = managed()
    bench.set(0, cell_voltages_mv=(3275,) * 16, soc_pct=30, cell_temperatures_c=(-4.0,), charge_enabled=False)
    bench.set(1, cell_voltages_mv=(3450,) * 16, soc_pct=100, current_a=1.0)
    snapshot = after(bench, 3 * HOUR_S)
    assert (snapshot.phase, snapshot.limits.soc_pct) == ("float", 65)
    set_all(bench, 3245, soc_pct=20)
    snapshot = after(bench, 600)
    assert (snapshot.phase, snapshot.limits.soc_pct) == ("bulk", 20)


@pytest.mark.parametrize("gauge_pct", [70, 90])
def test_the_owners_voltage_stands_and_corrects_no_gauge(gauge_pct):
    bench = managed(stack={"charge_voltage_v": 53.4}, full_charge_every_days=365)
    set_all(bench, 3337, soc_pct=gauge_pct, current_a=1.0)
    told = [after(bench, 300) for _ in range(100)]
    assert max(snapshot.limits.charge_v.value for snapshot in told) == 53.4
    assert (told[-1].phase, told[-1].limits.soc_pct, told[-1].notices) == ("float", 100, ())
    set_all(bench, 3280, soc_pct=30)
    assert after(bench, 600).limits.soc_pct == 30
    bench.controller.remote.command("full_charge", "PRESS")
    assert bench.run().limits.charge_v.value == 56.0


def test_a_low_sense_wire_on_the_plateau_corrects_no_gauge():
    bench = managed(3)
    set_all(bench, 3275, soc_pct=45)
    bench.set(0, cell_voltages_mv=cells(2895, rest_mv=3275), soc_pct=45)
    bench.run(240)
    set_all(bench, 3275, soc_pct=45)
    assert (bench.run(200).limits.soc_pct, bench.controller.remember().corrections_pct) == (45, {})


def test_a_removed_pack_takes_its_correction_along():
    bench = managed(profile="superpack-100")
    bench.set(0, soc_pct=10)
    bench.run(200)
    del bench.packs[0]
    bench.run(15)
    assert list(bench.controller.remember().corrections_pct) == ["0"]
    bench.controller.remote.command("pack_removed", "0")
    bench.run()
    assert bench.controller.remember().corrections_pct == {}


@pytest.mark.parametrize(("count", "expected_pct"), [(1, 10), (2, 30)])
def test_a_flat_cell_asks_for_the_grid_though_its_bms_has_cut_off(count, expected_pct):
    bench = managed(count, force_charge=True)
    set_all(bench, 3280, soc_pct=30)
    bench.set(0, cell_voltages_mv=cells(2650, rest_mv=3200), soc_pct=30, discharge_enabled=False)
    limits = bench.run(300).limits
    assert (limits.force_charge, limits.soc_pct) == (True, expected_pct)


def test_a_gauge_that_its_cells_dispute_buys_nothing():
    bench = managed(profile="pylontech-us2000b-plus")
    set_all(bench, 3238, soc_pct=4)
    told = [bench.run().limits for _ in range(120)]
    assert not any(limits.force_charge for limits in told)
    assert (told[0].discharge_a.value, told[-1].discharge_a.value) == (0, 50)


@pytest.mark.parametrize(("profile", "cell_mv"), [("seplos-polo", 3238), ("superpack-100", 3150)])
def test_a_dispute_that_leaves_the_soc_low_only_delays_the_force_charge(profile, cell_mv):
    bench = managed(profile=profile, force_charge=True)
    set_all(bench, cell_mv, soc_pct=1, discharge_enabled=False)
    assert [bench.run(seconds).limits.force_charge for seconds in (1, 120)] == [False, True]


def test_one_odd_reading_of_a_gauge_does_not_erase_its_correction():
    bench = managed(1, "superpack-100")
    for soc_pct, seconds in ((10, 300), (100, 1), (10, 5)):
        set_all(bench, 3290, soc_pct=soc_pct)
        snapshot = bench.run(seconds)
    assert snapshot.totals.soc_pct == pytest.approx(26) and "gauge_overruled" in notices(snapshot)


def test_a_discharge_voltage_on_the_plateau_empties_no_gauge():
    bench = managed(1, "superpack-100", stack={"discharge_voltage_v": 51.6})
    set_all(bench, 3243, soc_pct=28)
    assert bench.run(300).limits.soc_pct == 28


def test_a_flat_pack_that_can_take_no_charge_buys_none():
    bench = managed(force_charge=True)
    bench.set(0, cell_voltages_mv=(2800,) * 16, soc_pct=0, charge_enabled=False, discharge_enabled=False)
    assert not bench.run(120).limits.force_charge


@pytest.mark.parametrize("by", ["a lost pack", "a BMS"])
def test_the_soc_stays_at_the_stop_for_as_long_as_a_low_cell_stops_the_discharge(by):
    bench = managed()
    set_all(bench, 3265, soc_pct=35)
    tripped = {"protections": frozenset({Alarm.CELL_UNDERVOLTAGE})} if by == "a BMS" else {}
    bench.set(0, cell_voltages_mv=cells(2950 if tripped else 2880, rest_mv=3265), soc_pct=35, **tripped)
    bench.run()
    if not tripped:
        del bench.packs[0]
    limits = bench.run(300).limits
    assert (limits.discharge_a.value, limits.soc_pct) == (0, 10)


def test_a_current_sensor_that_is_stuck_overrules_no_gauge():
    bench = managed()
    for address, current_a in enumerate((45.0, 0.0)):
        bench.set(address, cell_voltages_mv=(3410,) * 16, soc_pct=55, current_a=current_a)
    assert bench.run(600).limits.soc_pct == 55


def test_a_charge_that_ends_on_the_plateau_is_not_sent_as_full():
    bench = managed(1)
    set_all(bench, 3275, soc_pct=35, charge_voltage_limit_v=52.4)
    snapshot = after(bench, 1800, 5)
    assert (snapshot.phase, snapshot.limits.soc_pct) == ("float", 35)


def test_a_lone_pack_that_is_removed_leaves_no_correction_to_the_next():
    bench = managed(1)
    set_all(bench, 3100, soc_pct=60)
    assert bench.run(400).limits.soc_pct < 20
    bench.packs.clear()
    bench.run(15)
    bench.controller.remote.command("pack_removed", "0")
    bench.set(0, soc_pct=60)
    assert bench.run(400).limits.soc_pct == 60
