"""A master's totals, standing in for packs that cannot be seen."""

from itertools import pairwise

import pytest

from gateway.model import Alarm, Reading, Source
from gateway.sim.healthy import healthy
from tests.support.bench import Bench, after, notices, restart


def behind_a_master(seen, count=4, profile="seplos-polo", mode="table", **values):
    bench = Bench(seen, profile, charging={"mode": mode})
    totals = Reading(18, 52.8, 0.0, 50.0, whole_stack=True, pack_count=count, protections=frozenset())
    extremes = {"cell_max_mv": 3300, "cell_min_mv": 3300}
    temperatures = {"cell_max_temperature_c": 22.0, "cell_min_temperature_c": 22.0}
    bench.packs[18] = totals._replace(**(extremes | temperatures | values))
    return bench


def test_totals_that_go_stale_lift_no_stop_and_the_master_is_not_the_whole_stack():
    bench = behind_a_master(1, cell_max_mv=3620)
    assert bench.currents() == (0, 200)
    bench.packs[18] = bench.packs[18]._replace(cell_min_mv=0)
    assert bench.currents(30) == (0, 50)
    assert bench.run().packs_missing == 1


def test_lost_totals_are_not_missed_once_every_pack_is_seen():
    bench = behind_a_master(1, count=2)
    bench.run()
    del bench.packs[18]
    bench.set(1)
    assert (bench.currents(30), bench.run().packs_missing) == ((100, 100), 0)


def test_the_packs_that_can_be_read_still_bound_the_stack():
    bench = behind_a_master(4)
    bench.set(1, mosfet_temperature_c=97.0)
    assert bench.currents() == (0, 0)
    del bench.packs[3]
    assert bench.currents(30) == (0, 0)
    del bench.packs[1]
    assert bench.currents(30) == (0, 0)
    assert {notice.pack for notice in bench.run().notices if notice.code == "pack_lost"} == {"1", "3"}


def test_totals_take_their_capacity_from_the_packs():
    bench = behind_a_master(1, profile="generic-lfp-16s")
    alone = Bench(4, "generic-lfp-16s")
    assert bench.currents(1) == alone.currents(1) != (0, 0)


@pytest.mark.parametrize(("seen", "count", "charge_a"), [(1, 2, 50), (1, 4, 150), (2, 4, 150)])
def test_a_pack_that_has_switched_off_behind_totals_takes_no_share(seen, count, charge_a):
    bench = behind_a_master(seen, count)
    bench.set(0, charge_enabled=False)
    assert bench.currents() == (charge_a, 50 * count)


@pytest.mark.parametrize("mode", ["table", "managed"])
@pytest.mark.parametrize("lost", [0, 18])
def test_totals_and_their_packs_are_not_counted_twice_when_one_is_lost(lost, mode):
    bench = behind_a_master(2, mode=mode, cell_min_temperature_c=4.0 if lost else 22.0)
    bench.set(0, cell_temperatures_c=(22.0 if lost else 4.0,) * 4)
    before_a = bench.currents()[0]
    del bench.packs[lost]
    assert 30 < after(bench, 7200, 5).limits.charge_a.value <= before_a + 1e-6


@pytest.mark.parametrize("is_everywhere", [False, True])
def test_a_protection_in_the_totals_is_a_warning_while_a_pack_is_read_without_it(is_everywhere):
    alarms = frozenset({Alarm.CELL_OVERVOLTAGE})
    bench = behind_a_master(1, protections=alarms)
    bench.set(0, protections=alarms if is_everywhere else frozenset())
    stack = bench.run().totals
    assert (stack.protections, stack.warnings) == ((alarms, set()) if is_everywhere else (set(), alarms))


def test_the_alarm_of_a_pack_behind_totals_goes_out_as_a_warning():
    bench = behind_a_master(1)
    bench.set(0, protections=frozenset({Alarm.CELL_OVERVOLTAGE}))
    assert bench.run().totals.warnings == {Alarm.CELL_OVERVOLTAGE}


def test_what_was_learnt_of_the_shares_stands_when_totals_take_over():
    bench = behind_a_master(4, current_a=90.0)
    for address, current_a in enumerate((30, 20, 20, 20)):
        bench.set(address, current_a=current_a)
    assert bench.currents(30)[0] == 150
    del bench.packs[3]
    assert bench.currents(1200)[0] == 150


@pytest.mark.parametrize("lost", [0, 1])
def test_a_pack_that_has_switched_off_behind_totals_is_not_counted_on_once_one_is_lost(lost):
    bench = behind_a_master(2, count=2)
    bench.set(0, cell_temperatures_c=(9.0,) * 4)
    bench.set(1, charge_enabled=False)
    assert bench.currents()[0] == 20
    del bench.packs[lost]
    assert bench.currents(30)[0] == 20


def test_totals_that_take_over_keep_the_corrections_to_the_gauges():
    bench = behind_a_master(3, 3, mode="managed", soc_pct=30.0, voltage_v=50.4, cell_min_mv=3150)
    for address in range(3):
        bench.set(address, cell_voltages_mv=(3150,) * 16, soc_pct=30)
    before_pct = bench.run(300).totals.soc_pct
    del bench.packs[2]
    assert max(bench.run().totals.soc_pct for _ in range(60)) <= before_pct + 0.5 < 20


@pytest.mark.parametrize("mode", ["table", "managed"])
def test_a_pack_that_had_long_carried_nothing_leaves_no_trace_in_the_shares(mode):
    bench = behind_a_master(3, 3, mode=mode)
    for currents_a, seconds in (((-20, -20, 0), 600), ((-20, -20, -20), 200)):
        for address, current_a in enumerate(currents_a):
            bench.set(address, current_a=current_a)
        bench.run(seconds)
    bench.set(0, current_a=-20, cell_temperatures_c=(47.0,) * 4)
    assert bench.currents(2)[1] == pytest.approx(30, abs=2)
    del bench.packs[2]
    assert 15 < bench.currents(15)[1] <= 30


def test_a_larger_pack_still_carries_more_when_totals_take_over():
    bench = behind_a_master(2, count=2)
    bench.set(1, capacity_ah=60.0)
    assert bench.currents() == (80, 80)
    del bench.packs[1]
    assert bench.currents(30) == (80, 80)
    assert bench.run().limits.charge_a.reason.rule == "share"


@pytest.mark.parametrize("cells", [{}, {"cell_min_mv": None, "cell_max_mv": None}])
def test_one_wild_voltage_in_the_totals_is_no_other_cell_count(cells):
    bench = behind_a_master(1)
    before = bench.run(5)
    bench.packs[18] = bench.packs[18]._replace(voltage_v=30.0, **cells)
    snapshot = bench.run()
    assert (snapshot.limits, snapshot.totals.voltage_v) == (before.limits, 52.8)
    assert "impossible_reading" in {notice.code for notice in snapshot.notices}


def test_a_frozen_pack_behind_totals_that_takes_the_heater_current_ends_it():
    bench = Bench(1, charging={"mode": "managed", "heater_current_a": 4})
    bench.packs[18] = behind_a_master(0).packs[18]
    for current_a, told_a in ((0, 4), (3, 0)):
        bench.set(0, cell_temperatures_c=(-4.0,) * 4, current_a=current_a)
        assert bench.currents()[0] == told_a


def test_a_pack_behind_totals_can_ask_for_grid_power():
    bench = Bench(1, charging={"force_charge": True})
    bench.packs[18] = behind_a_master(0).packs[18]
    bench.set(0, force_charge_request=True, full_charge_request=True)
    limits = bench.run().limits
    assert limits.force_charge and limits.full_charge_request


def test_a_wake_offer_after_a_restart_is_for_one_pack_though_the_totals_went_silent_first():
    flat = {"voltage_v": 42.0, "soc_pct": 1.0}
    bench = behind_a_master(1, 16, "pylontech-us3000c", "managed", cell_max_mv=2800, cell_min_mv=2800, **flat)
    bench.set(0, capacity_ah=74.0, cell_voltages_mv=(2800,) * 15, soc_pct=1.0)
    for address in (18, 0):
        bench.run(3)
        del bench.packs[address]
    bench.run(12)
    restart(bench)
    assert bench.run(20).limits.charge_a.value == pytest.approx(3.7)


def test_packs_that_the_master_no_longer_counts_are_not_counted_on():
    bench = behind_a_master(6, 6)
    bench.set(1, charge_current_limit_a=10)
    bench.run()
    for address in range(2, 6):
        del bench.packs[address]
    bench.packs[18] = bench.packs[18]._replace(pack_count=2)
    del bench.packs[0]
    assert bench.currents(30)[0] == 20


@pytest.mark.parametrize("mode", ["table", "managed"])
@pytest.mark.parametrize(
    ("seen", "lost", "soc_pct"), [(4, 3, 46.0), (1, 18, 40.0), (1, 0, 40.0), (2, 1, 40.0)]
)
def test_the_soc_does_not_jump_when_totals_come_or_go(mode, seen, lost, soc_pct):
    bench = behind_a_master(seen, mode=mode, soc_pct=soc_pct)
    socs_pct = [bench.run(30).totals.soc_pct]
    del bench.packs[lost]
    socs_pct += [after(bench, 10, 10).totals.soc_pct for _ in range(400)]
    assert max(abs(now - before) for before, now in pairwise(socs_pct)) < 0.5
    assert socs_pct[-1] == pytest.approx(50 if lost == 18 else soc_pct)


@pytest.mark.parametrize("mode", ["table", "managed"])
def test_totals_that_take_over_release_no_soc_floor(mode):
    bench = behind_a_master(3, 3, mode=mode, soc_pct=55.0)
    bench.controller.remote.command("soc_floor_pct", "50")
    assert bench.currents()[1] == 0
    del bench.packs[2]
    assert after(bench, 7200, 10).limits.discharge_a.value == 0


def test_totals_do_not_bring_back_the_charge_of_a_pack_that_is_off_the_busbar():
    bench = behind_a_master(3, 4, mode="managed", soc_pct=62.5, current_a=-15.0)
    bench.set(0, cell_voltages_mv=(3420,) * 16, soc_pct=100)
    for address in (1, 2):
        bench.set(address, current_a=-5.0)
    assert bench.run(60).totals.soc_pct == pytest.approx(50)


def test_uneven_packs_keep_their_reserve_when_totals_take_over():
    bench = behind_a_master(4, mode="managed", current_a=45.0)
    for address, current_a in enumerate((15, 10, 10, 10)):
        bench.set(address, current_a=current_a)
    before_a = bench.currents(900)[0]
    del bench.packs[3]
    assert 140 < after(bench, 7200, 5).limits.charge_a.value <= before_a + 0.01 < 145


@pytest.mark.parametrize("count", [2, None])
def test_a_switched_off_pack_that_the_master_does_not_count_stops_no_other(count):
    bench = behind_a_master(1, count)
    bench.set(0, discharge_enabled=False)
    assert bench.currents()[1] == 50
    del bench.packs[0]
    bench.packs[18] = bench.packs[18]._replace(pack_count=count and 1)
    assert bench.currents(30)[1] == 50


@pytest.mark.parametrize("seen", [0, 2])
def test_a_count_that_falls_is_a_warning_until_that_pack_is_removed(seen):
    bench = behind_a_master(seen, 3)
    bench.run()
    bench.packs[18] = bench.packs[18]._replace(pack_count=2)
    snapshot = bench.run(30)
    assert (snapshot.packs_missing, notices(snapshot)["pack_lost"].pack) == (1, "totals")
    bench.controller.remote.command("pack_removed", "totals")
    snapshot = bench.controller.step(bench.now_s)
    assert (snapshot.packs_missing, snapshot.limits.discharge_a.value) == (0, 100)


def test_losing_the_smallest_pack_does_not_enlarge_the_totals():
    bench = behind_a_master(2, profile="generic-lfp-16s", cell_min_temperature_c=4.0)
    bench.set(0, capacity_ah=50.0)
    before_a = bench.currents()[0]
    del bench.packs[0]
    assert bench.currents(30)[0] == before_a == 20


@pytest.mark.parametrize(("seen_pct", "totals_pct"), [(48, 30.0), (20, 30.0)])
def test_the_cells_bound_the_soc_behind_totals_however_the_gauges_differ(seen_pct, totals_pct):
    low = {"voltage_v": 50.4, "cell_min_mv": 3150, "cell_max_mv": 3150}
    bench = behind_a_master(1, 2, mode="managed", soc_pct=totals_pct, **low)
    bench.set(0, cell_voltages_mv=(3150,) * 16, soc_pct=seen_pct)
    assert bench.run(300).totals.soc_pct == pytest.approx(16, abs=0.1)


def test_totals_are_never_off_the_busbar():
    bench = behind_a_master(3, voltage_v=51.2, cell_min_mv=3200)
    assert bench.currents(60) == (200, 200)


def test_overheard_totals_are_of_the_packs_that_are_polled():
    bench = behind_a_master(4)
    bench.controller.take("18", bench.packs.pop(18), Source("link", overheard=True), bench.now_s)
    assert bench.currents(1) == (200, 200)


def test_removing_totals_that_are_still_fresh_on_a_slow_bus_raises_no_error():
    bench, slow = behind_a_master(0), Source(round_s=10, turn_s=10)
    controller, totals = bench.controller, bench.packs[18]
    controller.take("0", healthy(0), slow, 0)
    for now_s, count in ((0, 4), (25, 4), (35, 2)):
        controller.take("18", totals._replace(pack_count=count), slow, now_s)
        controller.step(now_s)
    controller.step(50)
    for pack_id in ("0", "totals"):
        controller.remote.command("pack_removed", pack_id)
    assert controller.step(51).limits.charge_a.value == 0


def test_overheard_totals_are_not_of_the_packs_on_a_bus_of_another_name():
    controller, totals = Bench(0).controller, behind_a_master(0, cell_max_mv=3650).packs[18]
    controller.take("a-18", totals, Source("a", overheard=True), 0)
    for address in range(4):
        controller.take(f"b-{address}", healthy(address), Source("b"), 0)
    assert controller.step(0).limits.charge_a.reason.rule == "OV"
