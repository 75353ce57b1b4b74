"""A pack behind an open breaker goes on answering."""

import pytest

from gateway.control.controller import Controller
from gateway.model import Alarm, Reading, Source
from tests.support.bench import (
    HOUR_S,
    after,
    cells,
    managed,
    notices,
    restart,
    set_all,
)


def behind_a_breaker(**charging):
    bench = managed(**charging)
    bench.set(0, cell_voltages_mv=(3245,) * 16, soc_pct=20)
    bench.set(1, cell_voltages_mv=(3447,) * 16, soc_pct=98, current_a=2.0)
    return bench


@pytest.mark.parametrize("mode", ["managed", "table"])
def test_a_pack_behind_an_open_breaker_leaves_the_stack_until_it_carries_current(mode):
    bench = behind_a_breaker(mode=mode)
    snapshot = bench.run(30)
    assert (snapshot.totals.voltage_v, snapshot.totals.soc_pct) == (55.15, 98)
    assert snapshot.limits.charge_v.value >= 55.15 and snapshot.limits.discharge_a.value == 50
    assert notices(snapshot)["off_busbar"].pack == "0"
    restart(bench)
    bench.set(1, soc_pct=60)
    bench.set(0, cell_voltages_mv=(3200,) * 16, soc_pct=20)
    assert after(bench, 3 * HOUR_S).totals.soc_pct == 60
    bench.set(0, cell_temperatures_c=(-1.0,) * 4, current_a=1.0)
    assert bench.controller.take("0", bench.packs[0], Source(), bench.now_s)
    assert (bench.currents(1)[0], bench.run().notices) == (0, ())


@pytest.mark.parametrize(
    ("switch", "cell_mv", "is_off"),
    [("discharge_enabled", 3245, True), ("discharge_enabled", 3390, False), ("charge_enabled", 3245, False)],
)
def test_an_open_switch_excuses_an_idle_pack_only_as_far_as_it_explains_the_voltage(switch, cell_mv, is_off):
    bench = behind_a_breaker()
    bench.set(0, cell_voltages_mv=(cell_mv,) * 16, soc_pct=8, **{switch: False})
    assert ("off_busbar" in notices(bench.run(30))) == is_off


def test_a_full_pack_that_idles_beside_a_charging_one_is_on_the_busbar():
    bench = managed()
    bench.set(0, cell_voltages_mv=(3390,) * 16, soc_pct=99)
    bench.set(1, cell_voltages_mv=(3350,) * 16, current_a=50)
    assert bench.run(60).notices == ()


def test_a_pack_that_was_off_the_busbar_can_be_switched_off():
    bench = managed()
    bench.set(0, cell_voltages_mv=(2890,) * 16, soc_pct=2)
    bench.set(1, current_a=-5)
    assert bench.currents(40)[1] == 50
    del bench.packs[0]
    assert (bench.currents(40)[1], bench.run().totals.soc_pct) == (50, 50)


def test_without_a_current_or_a_majority_no_pack_is_off_the_busbar():
    bench = managed(4)
    for address in bench.packs:
        bench.set(address, cell_voltages_mv=(3325 if address < 2 else 3180,) * 16, soc_pct=20)
    assert "off_busbar" not in notices(bench.run(60))


def test_a_sensors_offset_in_an_isolated_pack_does_not_put_the_good_ones_off_the_busbar():
    bench = managed(3)
    bench.set(0, cell_voltages_mv=(2880,) * 16, soc_pct=3, current_a=-0.4)
    snapshot = bench.run(60)
    assert [notice.pack for notice in snapshot.notices if notice.code == "off_busbar"] == ["0"]
    assert snapshot.limits.discharge_a.value == 100


def test_packs_that_only_discharge_still_show_where_the_busbar_is():
    bench = managed(3)
    set_all(bench, current_a=-10, charge_enabled=False)
    bench.set(0, cell_voltages_mv=(2880,) * 16, soc_pct=3)
    assert after(bench, 2 * HOUR_S, 10).limits.discharge_a.value == 100


@pytest.mark.parametrize("by", ["a restart", "a dropout"])
def test_a_pack_stays_off_the_busbar_though_for_a_while_it_was_the_only_one_read(by):
    bench = managed()
    bench.set(0, cell_voltages_mv=(2880,) * 16, soc_pct=3)
    bench.set(1, current_a=5)
    bench.run(40)
    del bench.packs[1]
    if by == "a restart":
        restart(bench)
    bench.run(15)
    bench.set(1)
    assert bench.currents(60)[1] == 50


def test_a_pack_off_the_busbar_does_not_count_toward_staying_short_of_a_step():
    def told_a(count):
        bench = managed(count, "pylontech-us2000b-plus")
        if count > 1:
            bench.set(1, cell_voltages_mv=(3240,) * 15, soc_pct=20)
        for cell_mv, seconds in ((3360, 120), (3399, 60)):
            bench.set(0, cell_voltages_mv=(cell_mv,) * 15, current_a=20)
            limit = bench.run(seconds).limits.charge_a
        return limit.reason.rule, round(limit.value, 1)

    assert told_a(2) == told_a(1) and told_a(1)[0] == "HV1"


def test_a_pack_off_the_busbar_asks_for_no_full_charge():
    bench = behind_a_breaker(full_charge_request=True)
    bench.run(30)
    bench.packs[0] = bench.packs[0]._replace(full_charge_request=True)
    assert not bench.run(60).limits.full_charge_request


@pytest.mark.parametrize("mode", ["managed", "table"])
def test_a_pack_off_the_busbar_does_not_stand_in_for_the_lost_rest(mode):
    bench = behind_a_breaker(mode=mode)
    bench.run(30)
    del bench.packs[1]
    snapshot = after(bench, 2 * HOUR_S, 5)
    assert (snapshot.fresh, snapshot.limits.charge_a.reason.rule) == (False, "no data")
    assert {"off_busbar", "pack_lost"} <= notices(snapshot).keys()
    bench.controller.remote.command("pack_removed", "1")
    assert bench.currents(20) == (50, 50)


@pytest.mark.parametrize("then", [{}, {"soc_pct": 250}])
def test_a_pack_off_the_busbar_does_not_keep_an_empty_stack_from_being_woken(then):
    bench = managed()
    bench.set(1, cell_voltages_mv=(2800,) * 16, soc_pct=1, current_a=-2.0)
    bench.run(30)
    bench.set(0, **then)
    del bench.packs[1]
    snapshot = bench.run(30)
    assert (snapshot.phase, snapshot.limits.charge_a.value) == ("waking", 5)


def test_one_bad_voltage_sensor_takes_no_frozen_pack_off_the_busbar():
    bench = managed(3)
    bench.set(0, cell_temperatures_c=(-3.0,) * 4)
    bench.packs[0] = bench.packs[0]._replace(voltage_v=bench.packs[0].voltage_v + 1.2)
    snapshot = bench.run(60)
    assert (snapshot.limits.charge_a.value, snapshot.notices) == (0, ())


def test_a_fault_off_the_busbar_does_not_keep_the_others_heaters_off():
    bench = managed(3, heater_current_a=2)
    set_all(bench, cell_temperatures_c=(-2.0,) * 4)
    bench.set(2, cell_voltages_mv=(3150,) * 16, protections=frozenset({Alarm.HARDWARE_FAULT}))
    assert bench.currents(300)[0] == 4


def test_a_restart_does_not_let_a_pack_off_the_busbar_stand_in_for_a_silent_one():
    bench = behind_a_breaker()
    bench.run(30)
    del bench.packs[1]
    bench.controller = Controller(bench.controller.policy, ["0", "1"], bench.controller.remember())
    bench.controller.ready = True
    assert after(bench, 2 * HOUR_S).limits is None


def test_a_pack_off_the_busbar_calls_for_no_full_charge_by_its_gauge():
    bench = managed(3)
    set_all(bench, 3450, soc_pct=100, current_a=2.0)
    bench.set(0, cell_voltages_mv=(3330,) * 16, soc_pct=85)
    assert after(bench, 1200, 10).phase == "float"


def test_a_high_cell_off_the_busbar_slows_no_rise():
    bench = managed(3)
    set_all(bench, 3280, charge_allowed=False)
    bench.set(0, cell_voltages_mv=(3450,) * 16, soc_pct=100)
    bench.run(60)
    for address in (1, 2):
        bench.set(address, cell_voltages_mv=(3280,) * 16, charge_allowed=True)
    assert bench.currents(60)[0] == 100


def test_a_pack_off_the_busbar_is_no_witness_that_a_lost_packs_cause_has_passed():
    bench = managed(3)
    bench.set(0, cell_voltages_mv=(3100,) * 16, soc_pct=5)
    bench.set(1, current_a=-5, cell_temperatures_c=(-1.0,) * 4)
    bench.set(2, current_a=-5)
    assert bench.currents(40)[0] == 0
    del bench.packs[1]
    bench.run(20)
    bench.set(0, cell_voltages_mv=(3100,) * 16, soc_pct=5, cell_temperatures_c=(40.0,) * 4)
    assert bench.currents(120)[0] == 0


def test_a_pack_off_the_busbar_leaves_the_stacks_figures_but_still_warns():
    bench = behind_a_breaker()
    bench.packs[0] = bench.packs[0]._replace(protections=frozenset({Alarm.HARDWARE_FAULT}))
    snapshot = bench.run(30)
    stack = snapshot.totals
    assert (stack.capacity_ah, stack.lowest_cell_mv.pack, snapshot.packs_online) == (100, "1", 2)
    assert stack.warnings == {Alarm.HARDWARE_FAULT}


def test_a_pack_stays_off_the_busbar_however_long_it_is_lost():
    bench = managed()
    bench.set(0, cell_voltages_mv=(2880,) * 16, soc_pct=3)
    bench.set(1, current_a=-5)
    bench.run(40)
    isolated = bench.packs.pop(0)
    bench.set(1)
    after(bench, 2 * HOUR_S, 10)
    bench.packs[0] = isolated
    assert bench.currents(60)[1] == 50


def test_an_isolated_pack_does_not_outvote_a_full_one_that_has_switched_its_charge_off():
    bench = behind_a_breaker()
    bench.run(30)
    bench.set(1, cell_voltages_mv=(3380,) * 16, soc_pct=100, charge_enabled=False)
    assert notices(after(bench, 3 * HOUR_S, 10))["off_busbar"].pack == "0"


def test_a_restart_does_not_let_a_pack_off_the_busbar_stand_in_for_an_unusable_one():
    bench = behind_a_breaker()
    bench.run(30)
    bench.set(1, cell_voltages_mv=cells(300))
    restart(bench)
    assert bench.run(60).limits is None


def test_two_packs_that_disagree_do_not_put_each_other_off_the_busbar():
    bench = behind_a_breaker()
    bench.run(30)
    bench.set(1, cell_voltages_mv=(3340,) * 16)
    bench.set(2, cell_voltages_mv=(3200,) * 16)
    bench.run(60)
    assert bench.controller.remember().off_busbar == ("0",)


def test_a_pack_off_the_busbar_counts_again_an_hour_after_the_only_other_has_failed():
    bench = behind_a_breaker()
    bench.run(30)
    bench.set(1, charge_enabled=False, discharge_enabled=False)
    assert after(bench, HOUR_S + 300, 10).limits.discharge_a.value == 50


def test_a_pack_that_answers_off_the_busbar_does_not_prolong_the_wait_for_warmth():
    bench = managed()
    bench.set(1, cell_voltages_mv=(2800,) * 16, soc_pct=1, current_a=-2.0, cell_temperatures_c=(-1.0,) * 4)
    bench.run(30)
    del bench.packs[1]
    assert "waking" in {after(bench, 30, 30).phase for _ in range(400)}


def test_a_removed_pack_takes_its_place_off_the_busbar_along():
    bench = behind_a_breaker()
    bench.run(30)
    del bench.packs[0]
    bench.run(15)
    bench.controller.remote.command("pack_removed", "0")
    assert bench.controller.remember().off_busbar == ()


def test_a_current_puts_a_lost_pack_back_on_the_busbar_for_good():
    bench = behind_a_breaker()
    bench.run(30)
    for current_a in (0.0, 20.0, 0.0):
        bench.packs[0] = Reading(0, current_a=current_a, cell_temperatures_c=(-3.0,) * 4)
        charge_a = bench.currents(15)[0]
    assert charge_a == 0


@pytest.mark.parametrize(("cell_mv", "is_off"), [(3270, True), (3245, False)])
def test_at_rest_only_the_busbars_own_voltage_puts_a_pack_back(cell_mv, is_off):
    bench = behind_a_breaker()
    bench.run(30)
    bench.set(0, cell_voltages_mv=(cell_mv,) * 16, soc_pct=20)
    bench.set(1, cell_voltages_mv=(3243,) * 16, soc_pct=20)
    assert ("off_busbar" in notices(after(bench, 2 * HOUR_S))) == is_off


def test_a_pack_that_left_the_rack_before_a_restart_does_not_stay_off_the_busbar():
    bench = behind_a_breaker()
    bench.run(30)
    del bench.packs[0]
    restart(bench)
    after(bench, 2 * HOUR_S)
    assert bench.controller.remember().off_busbar == ()
