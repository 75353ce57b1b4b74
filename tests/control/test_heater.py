"""The heater current: the one cap that replaces a stop."""

import pytest

from gateway.model import Alarm, Source
from tests.support.bench import (
    after,
    cells,
    managed,
    set_all,
)

FROZEN = {"cell_temperatures_c": (-2.0,) * 4}


def test_the_heater_current_stays_within_a_warm_packs_limit():
    bench = managed(heater_current_a=8)
    bench.set(0, cell_temperatures_c=(-2.0,) * 4)
    bench.set(1, charge_current_limit_a=1)
    assert bench.currents()[0] == 1


def test_the_limit_rises_at_once_when_the_heaters_have_done_their_work():
    bench = managed(heater_current_a=2)
    set_all(bench, 3330, cell_temperatures_c=(-2.0,) * 4)
    assert bench.currents(60)[0] == 4
    set_all(bench, 3330)
    assert bench.currents()[0] == 100


def test_the_heater_current_adds_nothing_to_a_warm_pack_that_is_over_its_limit():
    bench, cool = managed(3, heater_current_a=5), {"cell_temperatures_c": (4.0,) * 4}
    bench.set(0, cell_temperatures_c=(-1.0,) * 4, charge_enabled=False)
    bench.set(1, current_a=14, **cool)
    bench.set(2, current_a=-14, **cool)
    assert bench.currents()[0] == 0


def test_the_heater_current_is_off_by_default_and_withdrawn_if_the_cells_take_it():
    plain, bench = managed(), managed(heater_current_a=2)
    set_all(plain, **FROZEN)
    set_all(bench, **FROZEN)
    assert (plain.currents()[0], bench.currents()[0]) == (0, 4)
    bench.set(0, **FROZEN, current_a=1.0)
    assert bench.controller.take("0", bench.packs[0], Source(), bench.now_s)
    assert bench.currents(1)[0] == 0
    bench.set(0, **FROZEN)
    assert [after(bench, seconds).limits.charge_a.value for seconds in (1740, 120)] == [0, 4]


def test_the_heater_current_stays_within_each_warm_packs_limit_and_ends_once_that_is_lost():
    bench = managed(3, heater_current_a=10)
    bench.set(0, **FROZEN)
    bench.set(1, charge_current_limit_a=2)
    assert bench.currents()[0] == 2
    del bench.packs[1]
    assert bench.currents(30)[0] == 0


def test_the_heater_current_is_withdrawn_too_where_only_the_bms_finds_it_too_cold():
    bench, cold = managed(1, heater_current_a=2), frozenset({Alarm.CHARGE_UNDERTEMPERATURE})
    for current_a, limit_a in ((0.0, 2), (2.0, 0)):
        bench.set(0, cell_temperatures_c=(4.0,) * 4, protections=cold, current_a=current_a)
        assert bench.currents()[0] == limit_a


@pytest.mark.parametrize(
    "other", [{"cell_voltages_mv": cells(3600)}, {"charge_allowed": False}, {"cells": 15}]
)
def test_the_heater_current_lifts_no_other_stop(other):
    bench = managed(heater_current_a=2)
    set_all(bench, **FROZEN)
    bench.set(0, **FROZEN, **other)
    assert bench.currents()[0] == 0


@pytest.mark.parametrize(("values", "told_a"), [({"charge_current_limit_a": 2}, 2), ({"current_a": 2.0}, 0)])
def test_the_heater_current_heeds_the_cold_pack_itself(values, told_a):
    bench = managed(1, heater_current_a=8)
    set_all(bench, **FROZEN, **values)
    assert max(after(bench, 10, 10).limits.charge_a.value for _ in range(400)) == told_a
