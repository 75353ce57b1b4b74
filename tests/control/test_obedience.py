"""Whether the inverter keeps to its current limit: shown by many readings, and it lapses."""

from random import Random

import pytest

from gateway.model import Alarm
from tests.support.bench import (
    HOUR_S,
    after,
    cells,
    managed,
    set_all,
)


@pytest.mark.parametrize("over_a", [(51.5, 51.5), (70,), (56, 56, 56)])
def test_a_few_high_readings_are_no_disobedience(over_a):
    bench, told = managed(), set()
    for current_a in (*[50] * 21, *over_a, *[50] * 60):
        set_all(bench, current_a=current_a)
        told.add(bench.run().limits.charge_v.value)
    assert told == {55.2} and bench.currents()[0] == 100


@pytest.mark.parametrize("count", [1, 4])
def test_ripple_is_no_disobedience_and_hardly_moves_the_limit(count):
    bench, random, told = managed(count), Random(count), []
    for _ in range(1200):
        for address in bench.packs:
            bench.set(address, current_a=51 * random.uniform(0.9, 1.1))
        told.append(bench.run().limits)
    assert {limits.charge_v.value for limits in told} == {55.2}
    assert sum(limits.charge_a.value for limits in told[200:]) / 1000 > 0.96 * 50 * count


def test_disobedience_lapses():
    bench = managed()
    set_all(bench, current_a=70)
    assert bench.run(40).limits.charge_v.reason.rule == "overcurrent"
    set_all(bench, current_a=50)
    assert after(bench, HOUR_S / 2, 2).limits.charge_v.value == 55.2


def test_a_wandering_sense_wire_is_no_leak():
    bench = managed()
    for cell_mv in (3610, 3625) * 40:
        bench.set(0, cell_voltages_mv=cells(cell_mv))
        snapshot = bench.run()
        assert snapshot.limits.charge_v.value > snapshot.totals.voltage_v


def rules_on_the_voltage(bench, *spells):
    rules = set()
    for seconds, highest_mv, currents_a in spells:
        for address, current_a in enumerate(currents_a):
            bench.set(address, cell_voltages_mv=cells(highest_mv, rest_mv=3380), current_a=current_a)
        rules |= {bench.run().limits.charge_v.reason.rule for _ in range(seconds)}
    return rules


def test_a_cell_that_comes_back_after_a_load_is_no_leak():
    bench = managed()
    bench.controller.remote.command("charge_enabled", "OFF")
    spells = (60, 3500, (0, 0)), (3, 3470, (-25, -25)), (60, 3500, (0, 0))
    assert "overcurrent" not in rules_on_the_voltage(bench, *spells)
    assert "overcurrent" in rules_on_the_voltage(bench, (20, 3512, (0, 0)))


@pytest.mark.parametrize(("surge_s", "is_held"), [(2, False), (4, True)])
def test_a_charger_that_lags_behind_a_load_is_not_disobedient(surge_s, is_held):
    bench = managed()
    bench.controller.remote.command("max_charge_current_a", "10")
    spells = (60, 3480, (5, 5)), (surge_s, 3500, (25, 25)), (60, 3482, (5, 5))
    assert ("overcurrent" in rules_on_the_voltage(bench, *spells)) == is_held


@pytest.mark.parametrize(
    ("currents_a", "is_held"), [((30.9, -29.4), False), ((0.6, 0), False), ((1.5, 0), True)]
)
def test_the_sensors_errors_in_a_current_between_packs_are_no_disobedience(currents_a, is_held):
    bench = managed()
    bench.controller.remote.command("charge_enabled", "OFF")
    assert ("overcurrent" in rules_on_the_voltage(bench, (120, 3390, currents_a))) == is_held


def test_a_cell_that_wobbles_at_a_limit_of_zero_is_no_leak():
    bench = managed()
    bench.controller.remote.command("charge_enabled", "OFF")
    assert "overcurrent" not in rules_on_the_voltage(bench, *[(60, 3450, (0, 0)), (13, 3462, (0, 0))] * 5)


def test_a_pack_that_has_switched_off_hides_no_leak_into_another():
    bench = managed()
    bench.controller.remote.command("charge_enabled", "OFF")
    bench.set(1, cell_voltages_mv=cells(3610, rest_mv=3380), charge_enabled=False)
    assert "overcurrent" in rules_on_the_voltage(bench, (60, 3450, (0,)), (20, 3465, (0,)))


def test_after_a_trip_the_voltage_limit_does_not_follow_a_discharge_down():
    bench, tripped = managed(1), {"protections": frozenset({Alarm.CHARGE_OVERCURRENT})}
    for cell_mv, current_a in ((3300, 0), (3290, -10), (3250, -10), (3250, 0)):
        set_all(bench, cell_mv, current_a=current_a, **tripped)
        snapshot = bench.run(120)
        assert snapshot.limits.charge_v.value >= snapshot.totals.voltage_v - 0.1
    assert snapshot.limits.charge_v.reason.rule == "overcurrent"


def test_a_pack_that_switches_on_with_a_higher_cell_is_no_rise():
    bench = managed()
    bench.set(0, cell_voltages_mv=cells(3565, rest_mv=3440), soc_pct=99)
    for is_on in (False, True):
        bench.set(1, cell_voltages_mv=cells(3590, rest_mv=3440), soc_pct=99, charge_enabled=is_on)
        assert "overcurrent" not in {bench.run().limits.charge_v.reason.rule for _ in range(60)}


def test_a_current_that_is_not_read_again_is_no_disobedience():
    bench = managed(1, stack={"stale_after_s": 60})
    set_all(bench, 3340, current_a=40.0)
    bench.run(30)
    set_all(bench, 3340, current_a=40.0, charge_allowed=False)
    bench.run()
    bench.packs.clear()
    assert {bench.run().limits.charge_v.value for _ in range(90)} == {55.2}


def test_one_silent_pack_hides_no_surge_into_the_others():
    bench = managed(3, stack={"stale_after_s": 60})
    set_all(bench, cell_voltages_mv=cells(3500, rest_mv=3400), soc_pct=95, current_a=5.0)
    bench.run(60)
    del bench.packs[2]
    bench.run(15)
    for second in range(30):
        set_all(bench, cell_voltages_mv=cells(3500 + 2 * second, rest_mv=3400), soc_pct=95, current_a=30.0)
        rule = bench.run().limits.charge_v.reason.rule
    assert rule == "overcurrent"


def test_one_high_reading_that_stands_is_no_rise_though_the_others_answer():
    bench = managed(stack={"stale_after_s": 30})
    set_all(bench, cell_voltages_mv=cells(3565, rest_mv=3440), soc_pct=99)
    bench.run(30)
    bench.set(0, cell_voltages_mv=cells(3577, rest_mv=3440), soc_pct=99)
    bench.run()
    del bench.packs[0]
    assert "overcurrent" not in {bench.run().limits.charge_v.reason.rule for _ in range(25)}
