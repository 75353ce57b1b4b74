"""A BMS's word on its switches, against the current through them."""

import pytest

from gateway.model import Alarm, Reading, Source
from tests.support.bench import cells, managed, notices, set_all


def test_a_current_that_is_read_before_its_switch_has_closed_is_no_leak():
    bench = managed(3)
    bench.set(0, discharge_enabled=False, protections=frozenset({Alarm.DISCHARGE_OVERCURRENT}))
    bench.run(10)
    bench.packs[0] = Reading(0, current_a=-13.0)
    snapshot = bench.run(2)
    assert snapshot.limits.discharge_a.value > 80 and snapshot.notices == ()


def test_neither_one_current_nor_a_limiters_last_one_is_a_leak():
    bench, alarms = managed(), Reading(0, charge_enabled=False, limiter_on=False, protections=frozenset())
    bench.set(0, charge_enabled=False, limiter_on=True, current_a=10)
    bench.run(10)
    for reading in (alarms, *[Reading(0, current_a=0.0)] * 4, Reading(0, current_a=4.0), alarms):
        bench.packs[0] = reading
        assert bench.run().notices == ()
    bench.set(0, charge_enabled=False, cell_voltages_mv=cells(3700))
    assert bench.currents()[0] == 50


@pytest.mark.parametrize(
    ("switch", "current_a", "direction"), [("discharge_enabled", 45, 1), ("charge_enabled", -40, 0)]
)
def test_a_current_one_way_through_a_pack_that_is_off_the_other_cuts_no_limit(switch, current_a, direction):
    bench = managed()
    bench.set(0, current_a=current_a, **{switch: False})
    bench.set(1, current_a=current_a)
    assert bench.currents(60)[direction] == 50


def test_a_switch_that_conducts_is_found_out_though_each_cut_takes_the_current_away():
    bench = managed()
    frozen = {"cell_temperatures_c": (-4.0,) * 4, "charge_enabled": False}
    for current_a, seconds in ((0, 10), (20, 1), (0, 20), (20, 1), (0, 600)):
        bench.set(0, current_a=current_a, **frozen)
        snapshot = bench.run(seconds)
    assert snapshot.limits.charge_a.value == 0 and "switch_conducts" in notices(snapshot)


def test_a_pack_that_goes_from_its_limiter_to_off_cuts_at_once():
    bench = managed(1)
    bench.set(0, charge_enabled=False, limiter_on=True)
    bench.run()
    bench.set(0, charge_enabled=False, limiter_on=False)
    assert bench.controller.take("0", bench.packs[0], Source(), bench.now_s)


def test_a_limiter_does_not_clear_a_switch_that_conducts():
    bench = managed()
    full = {"cell_voltages_mv": cells(3700), "charge_enabled": False}
    for current_a, limiter_on in ((0, False), (20, False), (0, True), (0, False)):
        bench.set(0, current_a=current_a, limiter_on=limiter_on, **full)
        charge_a = bench.currents()[0]
    assert charge_a == 0


def test_packs_that_all_conduct_through_switches_said_to_be_off_keep_their_sum():
    bench = managed(4)
    set_all(bench, current_a=-20.0, discharge_enabled=False)
    assert bench.currents(30)[1] == 200
