"""Managed mode's shares, under ripple, load steps and packs that join."""

import pytest

from gateway.model import Alarm, Source
from tests.support.bench import (
    Bench,
    managed,
    set_all,
)


def test_the_limit_stays_down_while_a_pack_that_joined_emptier_takes_more():
    bench = managed()
    for currents_a, seconds, most_a in (((-5, 65), 5, 30), ((-12, 45), 600, 45)):
        for address, current_a in enumerate(currents_a):
            bench.set(address, current_a=current_a)
        bench.run(3)
        assert 20 < max(bench.currents(1)[0] for _ in range(seconds)) <= most_a
    set_all(bench, current_a=20)
    assert bench.currents(130)[0] == 100


def test_a_load_step_is_no_overload_however_unevenly_the_packs_are_read():
    bench, source, told = managed(8), Source(round_s=6, turn_s=0.5), set()
    for turn in range(100):  # pack 0 has every other turn
        address = turn // 2 % 8 if turn % 2 else 0
        bench.set(address, current_a=-50.0 * (30 < turn < 70))
        bench.controller.take(str(address), bench.packs[address], source, 1000 + turn * 0.4)
        told.add(bench.controller.step(1000 + turn * 0.4).limits.discharge_a.value * (turn > 29))
    assert told == {0, 400}


def test_shares_that_hold_the_current_down_are_learnt_anew_at_that_current():
    bench, frozen = Bench(2, "pylontech-us2000b-plus"), {"cell_temperatures_c": (-5.0,) * 4}  # 2.5 A each
    for currents_a, limit_a in (((3.5, 1.5), 2.5 / 0.7), ((1.78, 1.78), 5)):
        for address, current_a in enumerate(currents_a):
            bench.set(address, current_a=current_a, **frozen)
        assert bench.currents(20)[0] == pytest.approx(limit_a, abs=0.01)


def test_uneven_packs_keep_a_reserve_until_their_current_has_settled():
    bench, by_shares_a = managed(), 50 / 0.55

    def limit_a(current_a, seconds):
        for address, part in enumerate((0.55, 0.45)):
            bench.set(address, current_a=part * current_a)
        return bench.currents(seconds)[0]

    limit_a(20, 60)
    assert limit_a(0, 900) == pytest.approx(0.94 * by_shares_a, abs=0.1)
    assert limit_a(by_shares_a, 1500) == pytest.approx(by_shares_a, abs=0.1)


@pytest.mark.parametrize(("soc_pct", "limit_a"), [(50, 100), (85, 97.5)])
def test_near_the_top_ripple_costs_a_reserve(soc_pct, limit_a):
    bench = managed()
    for second in range(120):
        set_all(bench, current_a=(27, 30)[second % 2], soc_pct=soc_pct)
        limits = bench.run().limits
    assert limits.charge_a.value == pytest.approx(limit_a, abs=0.1)


def test_a_pack_that_switches_on_again_is_not_at_once_counted_on_to_share():
    """It may have tripped because its neighbour's breaker is open."""
    bench = managed()
    bench.set(1, charge_enabled=False, protections=frozenset({Alarm.CHARGE_OVERCURRENT}))
    assert bench.currents(60)[0] == 50
    bench.set(1)
    assert 50 < bench.currents(16)[0] < 65
    assert bench.currents(120)[0] == 100


def test_a_pack_that_suddenly_gives_most_of_the_current_does_not_stop_the_discharge():
    bench = managed(4)
    set_all(bench, current_a=-25)
    bench.run(60)
    set_all(bench, current_a=-10)
    bench.set(0, current_a=-80)
    assert 60 < min(bench.currents(1)[1] for _ in range(10)) < 70


@pytest.mark.parametrize("mode", ["table", "managed"])
def test_a_current_sensor_that_is_stuck_at_zero_hides_no_limit(mode):
    bench = managed(3, mode=mode)
    set_all(bench, current_a=10.0)
    bench.set(0, cell_temperatures_c=(4.0,) * 4)
    assert max(bench.run().limits.charge_a.value for _ in range(900)) == pytest.approx(30)


def test_a_fading_soc_row_is_named_though_the_packs_share_unevenly():
    bench = managed()
    for address, current_a in enumerate((-8.0, -4.0)):
        bench.set(address, cell_voltages_mv=(3200,) * 16, soc_pct=11, current_a=current_a)
    assert bench.run(20).limits.discharge_a.reason.rule == "SOC low"


def test_a_pack_that_misses_its_turns_is_named_and_not_its_neighbours():
    bench = managed(4)
    set_all(bench, current_a=-10.0)
    bench.run(30)
    del bench.packs[2]
    reason = bench.run(5).limits.discharge_a.reason
    assert (reason.rule, reason.pack) == ("share", "2")


def test_a_dip_in_the_load_leaves_a_small_share_believed():
    bench = Bench(2)
    for load_a in (32, 12):
        bench.set(0, current_a=-load_a * 15 / 16)
        bench.set(1, current_a=-load_a / 16, discharge_current_limit_a=5)
        assert bench.currents(20)[1] > 50


@pytest.mark.parametrize("is_removed", [False, True])
def test_a_share_ages_though_the_other_packs_go_on_learning(is_removed):
    bench = Bench(2)
    for address, current_a in enumerate((36.0, 4.0)):
        bench.set(address, current_a=current_a)
    bench.run(10)
    bench.set(1, charge_enabled=False)
    if is_removed:
        del bench.packs[1]
        bench.run(15)
        bench.controller.remote.command("pack_removed", "1")
    bench.run(15 if is_removed else 610)
    for current_a in (8.0, 12.0) * 10:
        bench.set(0, current_a=current_a)
        bench.set(1, current_a=current_a, cell_temperatures_c=(4.0,) * 4)
        limit_a = bench.currents(1)[0]
    assert limit_a == 20
