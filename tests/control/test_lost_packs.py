"""What a lost pack forbade stands while its cause may, and no longer."""

from random import Random

import pytest

from gateway.model import Alarm, Reading, Source
from tests.control.test_totals import behind_a_master
from tests.support.bench import (
    HOUR_S,
    Bench,
    after,
    cells,
    managed,
    set_all,
)


def only_alarms(address, *protections):
    return Reading(address, warnings=frozenset(), protections=frozenset(protections), discharge_enabled=True)


@pytest.mark.parametrize(("protections", "expected_a"), [((), 50), ((Alarm.CELL_UNDERVOLTAGE,), 0)])
def test_a_pack_that_gives_only_alarms_renews_those_and_not_its_cells(protections, expected_a):
    bench = managed()
    bench.set(1, cell_voltages_mv=cells(2850))
    assert bench.currents() == (100, 0)
    bench.packs[1] = only_alarms(1, *protections)
    for soc_pct in range(50, 60):
        bench.set(0, soc_pct=soc_pct)
        limits = bench.run(20).limits
    assert limits.discharge_a.value == expected_a


def test_a_request_lapses_where_the_others_cannot_move_whatever_the_lost_gauge_said():
    bench = managed()
    bench.set(0, soc_pct=98)
    bench.set(1, soc_pct=88, discharge_allowed=False)
    bench.run(5)
    del bench.packs[1]
    assert after(bench, HOUR_S - 120).limits.discharge_a.value == 0
    assert after(bench, 300).limits.discharge_a.value == 50


def test_a_voltage_that_its_bms_asked_for_lapses_like_a_current():
    bench = managed()
    bench.set(1, charge_voltage_limit_v=53.0)
    bench.run(5)
    del bench.packs[1]
    assert after(bench, 2 * HOUR_S).limits.charge_v.value == 53.0
    bench.set(0, soc_pct=44)
    assert bench.run(2).limits.charge_v.value == 55.2


def test_its_fading_out_of_the_soc_releases_no_stop():
    bench = managed(2, "superpack-100")
    bench.set(0, cell_voltages_mv=(3190,) * 16, soc_pct=14)
    bench.set(1, cell_voltages_mv=(3140,) * 16, soc_pct=3)
    bench.run(5)
    del bench.packs[1]
    limits = after(bench, 2 * HOUR_S).limits
    assert (limits.soc_pct, limits.discharge_a.value) == (14, 0)
    bench.set(0, cell_voltages_mv=(3250,) * 16, soc_pct=20)
    assert bench.currents()[1] == 50


def test_its_alarm_ends_the_off_grid_grace():
    bench = Bench(failsafe={"offgrid_grace_s": 600})
    bench.run(5)
    del bench.packs[0]
    assert bench.run(20).limits.discharge_a.value == 20
    bench.packs[0] = only_alarms(0, Alarm.CELL_UNDERVOLTAGE)
    assert bench.run().limits.discharge_a.value == 0


def test_once_removed_its_fault_no_longer_keeps_the_others_asleep():
    bench = managed()
    bench.set(1, protections=frozenset({Alarm.HARDWARE_FAULT}))
    bench.run(5)
    bench.packs.clear()
    bench.run(30)
    for commands, expected_a in (({"wake": "PRESS"}, 0), ({"pack_removed": "1", "wake": "PRESS"}, 5)):
        for command in commands.items():
            bench.controller.remote.command(*command)
        assert bench.run().limits.charge_a.value == expected_a


@pytest.mark.parametrize("mode", ["table", "managed"])
@pytest.mark.parametrize(
    ("control", "direction", "sign"), [("soc_floor_pct", 1, 1), ("soc_ceiling_pct", 0, -1)]
)
def test_a_lost_pack_fading_from_the_soc_releases_no_floor_or_ceiling(control, direction, sign, mode):
    bench = Bench(2, charging={"mode": mode})
    bench.controller.remote.command(control, "60")
    bench.set(0, soc_pct=60 - 10 * sign)
    bench.set(1, soc_pct=60 + 10 * sign)
    bench.run()
    del bench.packs[0]
    assert bench.currents(4000)[direction] == 0
    bench.set(1, soc_pct=60 + 13 * sign)
    assert bench.currents()[direction] == 50


def test_a_lost_pack_fading_from_the_soc_does_not_ease_a_row_that_is_fading_in():
    bench = Bench(4, charging={"mode": "managed"})
    for address in (1, 2, 3):
        bench.set(address, soc_pct=13, cell_voltages_mv=(3210,) * 16)
    bench.set(0, soc_pct=3, cell_voltages_mv=(3150,) * 16)
    before_a = bench.currents(5)[1]
    del bench.packs[0]
    assert bench.currents(1800)[1] <= before_a < 100


def test_a_pack_on_its_limiter_is_not_counted_on_to_relieve_a_lost_one():
    bench = Bench(2)
    bench.set(0, limiter_on=True)
    bench.set(1, cell_temperatures_c=(9.0,) * 4)
    assert bench.currents()[0] == 20
    del bench.packs[1]
    assert bench.currents(30)[0] == 20


def test_a_pack_that_is_lost_on_its_limiter_does_not_relieve_another_lost_one():
    bench = Bench(3)
    bench.set(0, limiter_on=True)
    bench.set(1, cell_temperatures_c=(4.0,) * 4)
    for lost in (1, 0):
        assert bench.currents()[0] == 20
        del bench.packs[lost]
        assert bench.currents(30)[0] == 20


def a_troubled_pack(random):
    troubles = {
        "cell_temperatures_c": (random.choice([-3.0, 4.0, 9.0, 11.0, 47.0]),) * 4,
        "cell_voltages_mv": random.choice([(3190,) * 16, *map(cells, (2890, 3040, 3490, 3610))]),
        "charge_enabled": False,
        "discharge_enabled": False,
        "limiter_on": True,
        "charge_current_limit_a": 15,
    }
    return {key: value for key, value in troubles.items() if random.random() < 0.25}


@pytest.mark.parametrize("mode", ["table", "managed"])
@pytest.mark.parametrize("has_totals", [False, True])
def test_losing_packs_in_any_order_raises_no_limit_whatever_state_they_are_in(mode, has_totals):
    for seed in range(40):
        random = Random(seed)
        count = random.randint(2, 4)
        bench = behind_a_master(count, count, mode=mode)
        if not has_totals:
            del bench.packs[18]
        for address in range(count):
            bench.set(address, **a_troubled_pack(random))
        most_a = [told_a(bench, 200)]
        for lost in random.sample(list(bench.packs), len(bench.packs) - 1):
            del bench.packs[lost]
            most_a.append(told_a(bench, 32))
            before_a = most_a[-2 if mode == "table" else 0]  # managed mode dips, and then recovers
            assert all(now <= then + 1e-6 for now, then in zip(most_a[-1], before_a, strict=True)), seed


def told_a(bench, seconds):
    limits = after(bench, seconds, 4).limits
    return limits.charge_a.value, limits.discharge_a.value


def test_a_limit_that_is_rising_beside_a_lost_pack_is_not_kept_as_that_packs_own():
    bench = managed()
    bench.set(0, cell_temperatures_c=(47.0,) * 4)
    assert bench.currents()[1] == 20
    bench.packs.clear()
    bench.run(20)
    bench.set(1)
    assert bench.currents()[1] == 20


def test_the_reserve_for_uneven_shares_stays_when_the_odd_pack_is_lost():
    bench = managed(16)
    for current_a, seconds in ((-10, 120), (0, 1)):
        for address in bench.packs:
            bench.set(address, current_a=current_a * (1.1 if address == 0 else 1))
        before_a = bench.currents(seconds)[1]
    del bench.packs[0]
    assert bench.currents(60)[1] <= before_a


def test_a_cold_pack_that_is_lost_still_bounds_the_stack_beside_one_that_carries_nothing():
    bench = Bench(3)
    bench.set(0, current_a=10, cell_temperatures_c=(4.0,) * 4)
    bench.set(1, current_a=10)
    before_a = bench.currents(60)[0]
    del bench.packs[0]
    assert before_a == pytest.approx(20, abs=0.5) and bench.currents(600)[0] <= before_a


def test_losing_the_last_pack_that_can_discharge_releases_no_ceiling():
    bench = Bench(2, charging={"mode": "managed"})
    bench.controller.remote.command("soc_ceiling_pct", "80")
    bench.set(0, soc_pct=82)
    bench.set(1, soc_pct=60, discharge_enabled=False)
    assert bench.currents()[0] == 0
    del bench.packs[0]
    assert bench.currents(60)[0] == 0


def test_losing_a_pack_lifts_no_stop_that_its_measured_current_had_caused():
    bench = Bench(4, charging={"mode": "managed"})
    for address in range(4):
        bench.set(address, current_a=-2)
    bench.set(0, current_a=15, cell_temperatures_c=(4.0,) * 4)
    assert bench.currents()[0] == 0
    del bench.packs[0]
    assert bench.currents(600)[0] == 0


@pytest.mark.parametrize(("gives_c", "expected_a"), [(None, 50), ((53.0,) * 4, 0)])
def test_a_lost_pack_that_still_gives_its_cells_renews_only_what_it_measures(gives_c, expected_a):
    bench = Bench(2)
    for address in range(2):
        bench.set(address, cell_temperatures_c=(53.0,) * 4)
    bench.run()
    for second in range(90):
        bench.set(0, cell_temperatures_c=(max(22.0, min(53.0, 73.0 - second)),) * 4)
        bench.packs[1] = Reading(1, cell_voltages_mv=cells(3300 + second % 2), cell_temperatures_c=gives_c)
        limits = bench.run().limits
    assert limits.discharge_a.value == expected_a


def test_no_heater_current_goes_to_a_pack_that_may_have_frozen_since_it_was_lost():
    bench = Bench(2, charging={"mode": "managed", "heater_current_a": 5})
    bench.set(0, cell_temperatures_c=(-6.0,) * 4)
    bench.set(1, cell_temperatures_c=(4.0,) * 4)
    assert bench.currents()[0] == 5
    del bench.packs[1]
    assert bench.currents(15)[0] == 0


def test_a_lost_bms_stops_no_charge_for_ever_once_cells_have_overruled_the_gauges():
    bench = Bench(2, charging={"mode": "managed"})
    for address in range(2):
        bench.set(address, cell_voltages_mv=(2890,) * 16, soc_pct=30, charge_allowed=address == 1)
    bench.run(300)
    del bench.packs[0]
    assert [after(bench, seconds, 10).limits.charge_a.value for seconds in (3500, 600)] == [0, 50]


def test_an_old_request_does_not_return_with_its_pack():
    bench = Bench(2, charging={"force_charge": True})
    bench.set(0, force_charge_request=True)
    assert bench.run(5).limits.force_charge
    del bench.packs[0]
    bench.run(600)
    bench.set(0)
    assert not any(bench.run().limits.force_charge for _ in range(5))


def test_a_pack_that_has_cut_itself_off_does_not_cancel_the_grace_by_going_stale_last():
    bench = Bench(2, failsafe={"offgrid_grace_s": 60})
    bench.set(1, discharge_enabled=False, protections=frozenset({Alarm.LOW_SOC}))
    for address in (0, 1):
        bench.run(2)
        del bench.packs[address]
    assert bench.currents(20) == (0, 20)


def test_a_lost_pack_that_still_gives_its_soc_is_released_from_a_low_cell_by_the_others():
    bench = Bench(2)
    bench.set(1, cell_voltages_mv=cells(2890))
    bench.run()
    for soc_pct, discharge_a in ((50.0, 0), (53.0, 0), (56.0, 50)):
        bench.set(0, soc_pct=soc_pct)
        bench.packs[1] = Reading(1, 52.4, 0.0, soc_pct, protections=frozenset())
        assert bench.currents(40)[1] == discharge_a


def test_losing_the_pack_that_is_nearest_a_step_raises_no_limit():
    bench = Bench(4, "pylontech-us2000b-plus", charging={"mode": "managed"})
    for address in range(4):
        bench.set(address, cell_voltages_mv=(3380 if address else 3399,) * 15, current_a=10)
    before_a = bench.currents(900)[0]
    del bench.packs[0]
    assert bench.currents(300)[0] <= before_a < 50


def test_one_odd_reading_of_the_others_does_not_release_a_lost_packs_stop_for_good():
    bench = managed()
    bench.set(1, cell_voltages_mv=cells(3620))
    bench.run()
    del bench.packs[1]
    bench.run(60)
    for soc_pct, seconds, charge_a in ((44, 1, 6.25), (50, 1, 0), (44, 60, 50), (50, 10, 50)):
        bench.set(0, soc_pct=soc_pct)
        assert bench.currents(seconds)[0] == charge_a


def test_losing_the_pack_that_was_overloaded_raises_nothing():
    bench = managed(4)
    set_all(bench, current_a=10)
    bench.set(3, current_a=70)
    before_a = bench.currents(5)[0]
    del bench.packs[3]
    assert max(bench.currents(1)[0] for _ in range(120)) <= before_a < 50


def test_the_limit_that_a_cold_and_emptier_pack_had_set_stands_when_it_is_lost():
    bench = managed()
    bench.set(0, current_a=-5)
    bench.set(1, current_a=30, cell_temperatures_c=(8.0,) * 4)
    held_a = bench.currents()[0]
    del bench.packs[1]
    assert held_a < 10 and bench.currents(600)[0] == held_a
    bench.set(0, cell_temperatures_c=(30.0,) * 4)
    assert bench.currents(300)[0] == 50


def test_a_removed_pack_that_returns_with_its_fault_cuts_at_once():
    bench = managed()
    bench.set(1, protections=frozenset({Alarm.HARDWARE_FAULT}))
    bench.run()
    faulty = bench.packs.pop(1)
    bench.run(15)
    bench.controller.remote.command("pack_removed", "1")
    assert bench.currents() == (50, 50)
    assert bench.controller.take("1", faulty, Source(), bench.now_s)


def test_a_pack_with_too_few_cells_has_no_proper_one_discharged_though_that_is_lost():
    bench = Bench(2)
    bench.set(0, cells=15)
    bench.run()
    del bench.packs[1]
    assert bench.run(15).limits.charge_v.value == 52.8


def test_a_lost_packs_small_share_ages():
    bench = Bench(4)
    set_all(bench, current_a=10.0)
    bench.set(0, current_a=2.0, cell_temperatures_c=(4.0,) * 4)
    assert bench.currents(30)[0] > 100
    del bench.packs[0]
    assert bench.currents(620)[0] == 40


def test_what_a_lost_pack_says_while_no_other_is_read_is_not_released_by_their_old_move():
    bench, frost = Bench(2), Reading(0, cell_temperatures_c=(-1.0,) * 4)
    bench.run()
    bench.packs[0] = frost
    bench.run(15)
    bench.set(1, cell_temperatures_c=(28.0,) * 4)
    bench.run(5)
    warm = bench.packs.pop(1)
    bench.run(15)
    bench.packs = {1: warm}
    assert bench.currents(30)[0] == 0


def test_the_soc_does_not_jump_when_the_only_pack_that_can_discharge_is_lost():
    bench = managed()
    bench.set(0, soc_pct=60)
    bench.set(1, cell_voltages_mv=(3260,) * 16, soc_pct=20, discharge_enabled=False)
    bench.run()
    del bench.packs[0]
    assert bench.run(200).limits.soc_pct == 60


@pytest.mark.parametrize(("sign", "celsius", "direction"), [(1, 4.0, 0), (-1, 47.0, 1)])
@pytest.mark.parametrize("fed_a", [8.0, 20.0])
@pytest.mark.parametrize("is_on", [True, False])
def test_what_a_lost_pack_feeds_is_not_taken_for_the_inverters(sign, celsius, direction, fed_a, is_on):
    bench = managed()
    bench.set(0, current_a=-sign * fed_a, **{("charge_enabled", "discharge_enabled")[direction]: is_on})
    bench.set(1, current_a=sign * fed_a, cell_temperatures_c=(celsius,) * 4)
    before_a = bench.currents(30)[direction]
    del bench.packs[0]
    assert bench.currents(300)[direction] <= before_a < 5


@pytest.mark.parametrize("step_after_s", [0, 15])
def test_a_pack_that_was_lost_while_all_charged_takes_nothing_from_the_others_discharge(step_after_s):
    bench = managed()
    set_all(bench, current_a=40.0)
    bench.run(30)
    del bench.packs[0]
    for _ in range(step_after_s):
        bench.run()
    set_all(bench, current_a=-45.0)
    assert bench.currents(30)[1] == 50


def test_a_lost_pack_that_drew_from_the_others_is_named_until_it_is_removed():
    bench = managed()
    for address, current_a in enumerate((45.0, -45.0)):
        bench.set(address, current_a=current_a)
    bench.run(30)
    del bench.packs[0]
    set_all(bench, current_a=-25.0)
    limit_a, reason = bench.run(60).limits.discharge_a
    assert (limit_a, reason.rule, reason.pack) == (25, "share", "0")
    bench.controller.remote.command("pack_removed", "0")
    assert bench.currents()[1] == 50


def test_a_lost_packs_load_stands_beside_a_pack_on_its_limiter():
    bench = managed()
    bench.set(0, current_a=-6.0, limiter_on=True)
    bench.set(1, current_a=10.0, cell_temperatures_c=(4.0,) * 4)
    assert bench.currents(30)[0] == 4
    del bench.packs[1]
    assert bench.currents(300)[0] == 4


def test_a_dip_in_the_others_current_does_not_erase_what_a_silent_pack_fed_them():
    bench = managed()
    for address, current_a in enumerate((-20.0, 20.0)):
        bench.set(address, current_a=current_a, charge_current_limit_a=25)
    before_a = bench.currents(30)[0]
    del bench.packs[0]
    for current_a, seconds in ((0.0, 1), (20.0, 300)):
        set_all(bench, current_a=current_a, charge_current_limit_a=25)
        after_a = bench.currents(seconds)[0]
    assert after_a <= before_a == 10
