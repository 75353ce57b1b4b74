"""One reading protects; a conclusion needs many, is not taken from one sensor, and lapses."""

from itertools import pairwise
from random import Random

import pytest

from gateway.control.controller import Controller
from gateway.model import Alarm, Reading, Source, Thresholds
from tests.control.test_managed import after, floating, managed, restart, set_all
from tests.support.bench import Bench, cells

HOUR_S = 3600


def notices(snapshot):
    return {notice.code: notice for notice in snapshot.notices}


@pytest.mark.parametrize(
    ("reads_mv", "rest_mv", "soc_pct"), [(3620, 3300, 50), (3540, 3335, 60), (3620, 3340, 90)]
)
def test_a_loose_sense_wire_stops_the_charge_but_completes_none(reads_mv, rest_mv, soc_pct):
    bench = managed()
    set_all(bench, rest_mv, soc_pct=soc_pct)
    bench.set(1, cell_voltages_mv=cells(reads_mv, rest_mv=rest_mv), soc_pct=soc_pct)
    snapshot = after(bench, 3 * HOUR_S)
    assert (snapshot.phase, snapshot.limits.soc_pct) == ("bulk", soc_pct)
    assert snapshot.limits.charge_a.value <= (0 if reads_mv > 3560 else 2)
    assert (notices(snapshot)["cell_suspect"].pack, "cell 7" in snapshot.notices[0].text) == ("1", True)
    restart(bench)
    set_all(bench, 3270, soc_pct=25)
    snapshot = bench.run(60)
    assert (snapshot.limits.soc_pct, snapshot.limits.charge_a.value, snapshot.notices) == (25, 100, ())


def test_a_sense_wire_that_reads_low_stops_the_discharge_but_empties_nothing():
    bench = managed(force_charge=True)
    bench.set(1, cell_voltages_mv=cells(2720))
    snapshot = after(bench, 2 * HOUR_S)
    assert (snapshot.limits.discharge_a.value, snapshot.limits.soc_pct) == (0, 50)
    assert (list(notices(snapshot)), snapshot.limits.force_charge) == (["cell_suspect"], False)


@pytest.mark.parametrize(("rest_mv", "highest_mv"), [(3390, 3420), (3420, 3460)])
@pytest.mark.parametrize("rested_s", [0, 30])
def test_resistance_is_not_charge(rest_mv, highest_mv, rested_s):
    bench = managed()
    set_all(bench, soc_pct=40)
    after(bench, 1 + rested_s, 1)
    set_all(bench, cell_voltages_mv=cells(highest_mv, rest_mv=rest_mv), current_a=50, soc_pct=40)
    assert {bench.currents(1)[0] for _ in range(900)} == {100}


def test_the_knee_is_not_taken_for_resistance():
    bench = managed()
    set_all(bench, 3370, current_a=50, soc_pct=90)
    assert after(bench, HOUR_S).limits.charge_a.value == 100
    for cell_mv in range(3370, 3471):
        set_all(bench, cell_mv, current_a=50, soc_pct=90)
        limit = bench.run().limits.charge_a
    assert limit.value < 60 and limit.reason.rule in ("cell hold", "taper")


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


@pytest.mark.parametrize("cell_mv", [3437, 3425])
def test_an_inverter_that_reads_high_still_completes_the_charge(cell_mv):
    bench = managed()
    set_all(bench, cell_mv, soc_pct=98)
    snapshot = after(bench, 7220, 10)
    assert (snapshot.phase, snapshot.limits.soc_pct) == ("float", 100)
    assert "voltage_offset_v" in notices(snapshot)["charge_falls_short"].text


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


@pytest.mark.parametrize(
    "blip", [{"current_a": 16.0}, {"current_a": -22.0, "cell_voltages_mv": cells(3402, rest_mv=3345)}]
)
def test_one_odd_reading_changes_neither_the_phase_nor_its_timer(blip):
    def phases(odd):
        bench, seen = managed(), []
        for tick in range(740):
            steady = {"cell_voltages_mv": cells(3530, rest_mv=3392), "current_a": 1.0, "soc_pct": 98}
            set_all(bench, **steady | (odd if tick % 360 == 200 else {}))
            seen.append(after(bench, 10, 10).phase)
        return seen

    assert phases(blip) == phases({}) and phases({})[-1] == "float"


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


def test_one_reply_with_an_extra_sensor_leaves_none_dead():
    bench = managed(1)
    for count in (4, 5, 4):
        bench.set(0, cell_temperatures_c=(20.0,) * count)
        assert bench.run().notices == ()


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


def test_a_cut_for_cold_ends_at_once_even_where_resistance_makes_the_cells_read_high():
    bench = managed()
    set_all(bench, 3380, current_a=20, cell_temperatures_c=(9.0,) * 4)
    assert bench.currents(60)[0] == 40
    set_all(bench, 3380, current_a=20)
    assert bench.currents(10)[0] == 100


def test_a_full_pack_that_idles_beside_a_charging_one_is_on_the_busbar():
    bench = managed()
    bench.set(0, cell_voltages_mv=(3390,) * 16, soc_pct=99)
    bench.set(1, cell_voltages_mv=(3350,) * 16, current_a=50)
    assert bench.run(60).notices == ()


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


def test_one_odd_reading_of_the_others_does_not_release_a_lost_packs_stop_for_good():
    bench = managed()
    bench.set(1, cell_voltages_mv=cells(3620))
    bench.run()
    del bench.packs[1]
    bench.run(60)
    for soc_pct, seconds, charge_a in ((44, 1, 6.25), (50, 1, 0), (44, 60, 50), (50, 10, 50)):
        bench.set(0, soc_pct=soc_pct)
        assert bench.currents(seconds)[0] == charge_a


def test_the_off_grid_grace_lifts_no_stop_that_came_without_a_current():
    bench = Bench(1, failsafe={"offgrid_grace_s": 60})
    bench.run(2)
    bench.packs[0] = Reading(0, protections=frozenset({Alarm.CELL_UNDERVOLTAGE}))
    bench.run(3)
    bench.packs.clear()
    assert bench.currents(15) == (0, 0)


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


def test_a_wandering_sense_wire_is_no_leak():
    bench = managed()
    for cell_mv in (3610, 3625) * 40:
        bench.set(0, cell_voltages_mv=cells(cell_mv))
        snapshot = bench.run()
        assert snapshot.limits.charge_v.value > snapshot.totals.voltage_v


def test_the_heater_current_stays_within_a_warm_packs_limit():
    bench = managed(heater_current_a=8)
    bench.set(0, cell_temperatures_c=(-2.0,) * 4)
    bench.set(1, charge_current_limit_a=1)
    assert bench.currents()[0] == 1


def test_losing_the_pack_that_was_overloaded_raises_nothing():
    bench = managed(4)
    set_all(bench, current_a=10)
    bench.set(3, current_a=70)
    before_a = bench.currents(5)[0]
    del bench.packs[3]
    assert max(bench.currents(1)[0] for _ in range(120)) <= before_a < 50


@pytest.mark.parametrize(
    "odd", [{"charge_current_limit_a": -5.0}, {"soc_pct": None, "remaining_ah": -2.0}, {"pack_count": 255}]
)
def test_these_are_impossible_too(odd):
    bench = managed()
    bench.run()
    bench.packs[0] = bench.packs[0]._replace(**odd)
    assert "impossible_reading" in notices(bench.run())


def test_a_masters_totals_may_carry_more_than_one_pack_can():
    bench = managed(0)
    bench.set(18, whole_stack=True, pack_count=12, current_a=-510.0)
    assert bench.currents(30) == (600, 600)


def test_one_request_for_a_full_charge_makes_none_due():
    bench = managed(1)
    for seconds, expected_v in ((1, 55.2), (30, 56.0)):
        bench.set(0, full_charge_request=True)
        bench.run(seconds)
        bench.set(0, full_charge_request=False)
        assert bench.run(5).limits.charge_v.value == expected_v


def test_a_charge_that_a_bms_keeps_below_the_knee_fills_no_gauge_and_is_not_made_again():
    bench = managed(2)
    for address, soc_pct in enumerate((81, 93)):
        bench.set(address, cell_voltages_mv=(3335,) * 16, soc_pct=soc_pct, charge_voltage_limit_v=53.4)
    phases = [bench.run().phase for _ in range(900)]
    assert set(phases[640:]) == {"float"} and not bench.controller.remember().corrections_pct


def test_packs_that_have_switched_the_charge_off_add_nothing_to_a_taper():
    bench = managed(4)
    set_all(bench, 3380, charge_enabled=False)
    bench.set(0, cell_voltages_mv=cells(3520, rest_mv=3380), soc_pct=95)
    assert bench.run().limits.charge_a.value == pytest.approx(50 / 16)


def test_the_death_of_every_sensor_lifts_no_row_that_was_fading_in():
    bench = managed(1)
    bench.set(0, cell_temperatures_c=(39.9,) * 4)
    faded_a = bench.currents()[1]
    bench.set(0, cell_temperatures_c=(-50.0,) * 4)
    assert bench.currents() == (0, faded_a) and faded_a < 25


def test_a_protection_that_can_no_longer_be_read_stands_but_is_not_the_whole_stacks():
    bench = managed(1)
    bench.set(0, protections=frozenset({Alarm.DISCHARGE_OVERCURRENT}))
    assert bench.run().totals.protections
    bench.packs[0] = bench.packs[0]._replace(protections=None, warnings=None)
    snapshot = bench.run(30)
    assert (snapshot.limits.discharge_a.value, snapshot.totals.protections) == (0, frozenset())


def test_the_owners_voltage_cap_is_not_blamed_on_the_inverter():
    bench = managed(1)
    bench.controller.remote.command("max_charge_voltage_v", "54.6")
    set_all(bench, 3412, soc_pct=98)
    assert "charge_falls_short" not in notices(after(bench, HOUR_S))


def test_a_lower_voltage_from_a_bms_does_not_wait_for_the_next_second():
    bench = managed(1)
    bench.run()
    bench.set(0, charge_voltage_limit_v=53.0)
    assert bench.controller.take("0", bench.packs[0], Source(), bench.now_s)


@pytest.mark.parametrize(("count", "expected_pct"), [(1, 10), (2, 30)])
def test_a_flat_cell_asks_for_the_grid_though_its_bms_has_cut_off(count, expected_pct):
    bench = managed(count, force_charge=True)
    set_all(bench, 3280, soc_pct=30)
    bench.set(0, cell_voltages_mv=cells(2650, rest_mv=3200), soc_pct=30, discharge_enabled=False)
    limits = bench.run(300).limits
    assert (limits.force_charge, limits.soc_pct) == (True, expected_pct)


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


def test_a_current_that_is_read_before_its_switch_has_closed_is_no_leak():
    bench = managed(3)
    bench.set(0, discharge_enabled=False, protections=frozenset({Alarm.DISCHARGE_OVERCURRENT}))
    bench.run(10)
    bench.packs[0] = Reading(0, current_a=-13.0)
    snapshot = bench.run(2)
    assert snapshot.limits.discharge_a.value > 80 and snapshot.notices == ()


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


def test_neither_one_current_nor_a_limiters_last_one_is_a_leak():
    bench, alarms = managed(), Reading(0, charge_enabled=False, limiter_on=False, protections=frozenset())
    bench.set(0, charge_enabled=False, limiter_on=True, current_a=10)
    bench.run(10)
    for reading in (alarms, *[Reading(0, current_a=0.0)] * 4, Reading(0, current_a=4.0), alarms):
        bench.packs[0] = reading
        assert bench.run().notices == ()
    bench.set(0, charge_enabled=False, cell_voltages_mv=cells(3700))
    assert bench.currents()[0] == 50


def test_the_limit_that_a_cold_and_emptier_pack_had_set_stands_when_it_is_lost():
    bench = managed()
    bench.set(0, current_a=-5)
    bench.set(1, current_a=30, cell_temperatures_c=(8.0,) * 4)
    held_a = bench.currents()[0]
    del bench.packs[1]
    assert held_a < 10 and bench.currents(600)[0] == held_a
    bench.set(0, cell_temperatures_c=(30.0,) * 4)
    assert bench.currents(300)[0] == 50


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


def test_a_cell_that_wobbles_at_a_limit_of_zero_is_no_leak():
    bench = managed()
    bench.controller.remote.command("charge_enabled", "OFF")
    assert "overcurrent" not in rules_on_the_voltage(bench, *[(60, 3450, (0, 0)), (13, 3462, (0, 0))] * 5)


def test_a_pack_off_the_busbar_asks_for_no_full_charge():
    bench = behind_a_breaker(full_charge_request=True)
    bench.run(30)
    bench.packs[0] = bench.packs[0]._replace(full_charge_request=True)
    assert not bench.run(60).limits.full_charge_request


def test_a_pack_that_switches_on_again_is_not_at_once_counted_on_to_share():
    """It may have tripped because its neighbour's breaker is open."""
    bench = managed()
    bench.set(1, charge_enabled=False, protections=frozenset({Alarm.CHARGE_OVERCURRENT}))
    assert bench.currents(60)[0] == 50
    bench.set(1)
    assert 50 < bench.currents(16)[0] < 65
    assert bench.currents(120)[0] == 100


def test_a_pack_that_comes_back_emptier_ends_float_whatever_its_gauge_says():
    bench = floating(100)
    bench.set(0, cell_voltages_mv=(3365,) * 16, soc_pct=99, current_a=19.0)
    bench.set(1, cell_voltages_mv=(3375,) * 16, soc_pct=100)
    assert [bench.run(seconds).phase for seconds in (599, 3)] == ["float", "bulk"]


@pytest.mark.parametrize(("current_a", "is_quick"), [(10, False), (19, True)])
def test_absorption_does_not_crawl_back_from_a_cut_while_a_pack_is_still_filling(current_a, is_quick):
    bench = managed()
    set_all(bench, 3462, soc_pct=100, current_a=0.0)
    assert bench.run(60).phase == "absorption"
    bench.set(0, cell_voltages_mv=(3365,) * 16, soc_pct=99, current_a=current_a)
    bench.set(1, cell_voltages_mv=(3375,) * 16, soc_pct=100, current_a=-5)
    assert (bench.run(300).limits.charge_a.value > 15) == is_quick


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


def test_a_pack_off_the_busbar_does_not_keep_an_empty_stack_from_being_woken():
    bench = managed()
    bench.set(1, cell_voltages_mv=(2800,) * 16, soc_pct=1, current_a=-2.0)
    bench.run(30)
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


def test_one_bad_voltage_sensor_completes_no_charge():
    bench = managed(1)
    bench.set(0, cell_voltages_mv=(3335,) * 16, soc_pct=82)
    bench.packs[0] = bench.packs[0]._replace(voltage_v=55.16)
    snapshot = after(bench, 3 * HOUR_S)
    assert (snapshot.phase, snapshot.limits.soc_pct) == ("bulk", 82)


def test_a_restart_does_not_let_a_pack_off_the_busbar_stand_in_for_a_silent_one():
    bench = behind_a_breaker()
    bench.run(30)
    del bench.packs[1]
    bench.controller = Controller(bench.controller.policy, ["0", "1"], bench.controller.remember())
    bench.controller.ready = True
    assert after(bench, 2 * HOUR_S).limits is None


def test_one_reading_that_stays_fresh_for_long_is_not_sustained():
    bench = managed(3, stack={"stale_after_s": 60})
    bench.set(0, cell_voltages_mv=(3200,) * 16, soc_pct=90)
    for address in (1, 2):
        bench.set(address, cell_voltages_mv=(3450,) * 16, soc_pct=90)
    bench.run()
    bench.packs.clear()
    assert bench.run(59).phase == "bulk"
    memory = bench.controller.remember()
    assert (memory.corrections_pct, memory.off_busbar) == ({}, ())


def test_a_pack_that_has_switched_off_hides_no_leak_into_another():
    bench = managed()
    bench.controller.remote.command("charge_enabled", "OFF")
    bench.set(1, cell_voltages_mv=cells(3610, rest_mv=3380), charge_enabled=False)
    assert "overcurrent" in rules_on_the_voltage(bench, (60, 3450, (0,)), (20, 3465, (0,)))


def test_one_odd_reading_of_a_gauge_does_not_erase_its_correction():
    bench = managed(1, "superpack-100")
    for soc_pct, seconds in ((10, 300), (100, 1), (10, 5)):
        set_all(bench, 3290, soc_pct=soc_pct)
        snapshot = bench.run(seconds)
    assert snapshot.totals.soc_pct == pytest.approx(26) and "gauge_overruled" in notices(snapshot)


@pytest.mark.parametrize(
    ("switch", "current_a", "direction"), [("discharge_enabled", 45, 1), ("charge_enabled", -40, 0)]
)
def test_a_current_one_way_through_a_pack_that_is_off_the_other_cuts_no_limit(switch, current_a, direction):
    bench = managed()
    bench.set(0, current_a=current_a, **{switch: False})
    bench.set(1, current_a=current_a)
    assert bench.currents(60)[direction] == 50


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


def test_the_limit_rises_at_once_when_the_heaters_have_done_their_work():
    bench = managed(heater_current_a=2)
    set_all(bench, 3330, cell_temperatures_c=(-2.0,) * 4)
    assert bench.currents(60)[0] == 4
    set_all(bench, 3330)
    assert bench.currents()[0] == 100


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ({"charge_voltage_limit_v": 54.0}, {"charge_voltage_limit_v": 0.0}),
        ({"discharge_voltage_limit_v": 50.0}, {"discharge_voltage_limit_v": 655.3}),
        ({"thresholds": Thresholds(cell_high_mv=3450)}, {"thresholds": Thresholds(cell_high_mv=65535)}),
        ({"thresholds": Thresholds(charge_current_a=15)}, {"thresholds": Thresholds(charge_current_a=0)}),
        ({"charge_voltage_limit_v": 54.0}, {"charge_voltage_limit_v": 150.0}),
        ({"thresholds": Thresholds(charge_current_a=15)}, {"thresholds": Thresholds(charge_current_a=655)}),
        ({"thresholds": Thresholds(charge_cold_c=10)}, {"thresholds": Thresholds(charge_cold_c=-273)}),
    ],
)
def test_a_bound_from_a_bms_that_cannot_be_true_lifts_no_good_one(good, bad):
    def limits(*replies):
        bench = managed(1)
        for reply in replies:
            bench.set(0, cell_temperatures_c=(9.0,) * 4, **reply)
            told = bench.run(20).limits
        return told

    assert limits(good, bad) == limits(good) != limits(bad) == limits({})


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


def test_after_a_trip_the_voltage_limit_does_not_follow_a_discharge_down():
    bench, tripped = managed(1), {"protections": frozenset({Alarm.CHARGE_OVERCURRENT})}
    for cell_mv, current_a in ((3300, 0), (3290, -10), (3250, -10), (3250, 0)):
        set_all(bench, cell_mv, current_a=current_a, **tripped)
        snapshot = bench.run(120)
        assert snapshot.limits.charge_v.value >= snapshot.totals.voltage_v - 0.1
    assert snapshot.limits.charge_v.reason.rule == "overcurrent"


def test_a_switch_that_conducts_is_found_out_though_each_cut_takes_the_current_away():
    bench = managed()
    frozen = {"cell_temperatures_c": (-4.0,) * 4, "charge_enabled": False}
    for current_a, seconds in ((0, 10), (20, 1), (0, 20), (20, 1), (0, 600)):
        bench.set(0, current_a=current_a, **frozen)
        snapshot = bench.run(seconds)
    assert snapshot.limits.charge_a.value == 0 and "switch_conducts" in notices(snapshot)


@pytest.mark.parametrize(
    ("replies_c", "charge_a"),
    [
        ([(-1, 6, 6), (-50, -50, -50), (-50, 6, 6)], 0),
        ([(0, 15, 15), (0, -50, 15), (15, -50, 15)], 50),
    ],
)
def test_a_dead_sensor_keeps_the_stop_that_it_had_caused_and_no_other(replies_c, charge_a):
    bench = Bench()
    for sensors_c in replies_c:
        bench.set(0, cell_temperatures_c=sensors_c)
        told_a = bench.currents()[0]
    assert told_a == charge_a


def test_a_full_charge_that_the_voltage_cap_holds_back_buys_nothing():
    bench = managed(force_charge=True)
    bench.controller.remote.command("full_charge", "PRESS")
    assert bench.run().limits.full_charge_request
    bench.controller.remote.command("max_charge_voltage_v", "54")
    assert not bench.run().limits.full_charge_request


def test_a_stack_that_has_idled_at_its_stop_for_a_day_is_woken_after_a_restart_too():
    bench = managed(1)
    set_all(bench, 3195, soc_pct=10)
    after(bench, 25 * HOUR_S)
    restart(bench)
    bench.run(60)
    bench.packs.clear()
    assert bench.run(30).phase == "waking"


def test_a_wake_offer_is_not_below_the_discharge_voltage():
    bench = managed(1, stack={"discharge_voltage_v": 52.0})
    set_all(bench, 2800, soc_pct=1)
    bench.run()
    bench.packs.clear()
    snapshot = bench.run(30)
    assert (snapshot.phase, snapshot.limits.charge_v.value) == ("waking", 52)


def test_a_removed_pack_that_returns_with_its_fault_cuts_at_once():
    bench = managed()
    bench.set(1, protections=frozenset({Alarm.HARDWARE_FAULT}))
    bench.run()
    faulty = bench.packs.pop(1)
    bench.run(15)
    bench.controller.remote.command("pack_removed", "1")
    assert bench.currents() == (50, 50)
    assert bench.controller.take("1", faulty, Source(), bench.now_s)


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


def test_a_pack_that_goes_from_its_limiter_to_off_cuts_at_once():
    bench = managed(1)
    bench.set(0, charge_enabled=False, limiter_on=True)
    bench.run()
    bench.set(0, charge_enabled=False, limiter_on=False)
    assert bench.controller.take("0", bench.packs[0], Source(), bench.now_s)


def test_a_pack_with_a_tighter_bms_hides_no_other_packs_high_cell():
    bench = managed()
    bench.set(0, cell_voltages_mv=cells(3399), thresholds=Thresholds(cell_high_mv=3550))
    bench.set(1, cell_voltages_mv=cells(3470))
    assert bench.currents()[0] == pytest.approx(31.6, abs=0.1)


def test_a_discharge_voltage_on_the_plateau_empties_no_gauge():
    bench = managed(1, "superpack-100", stack={"discharge_voltage_v": 51.6})
    set_all(bench, 3243, soc_pct=28)
    assert bench.run(300).limits.soc_pct == 28


def test_float_at_a_voltage_below_the_knee_counts_from_its_peak_and_ends_with_that_voltage():
    bench = managed(1)
    for soc_pct, told_pct in ((70, 100), (85, 100), (82, 97)):
        set_all(bench, 3345, soc_pct=soc_pct, charge_voltage_limit_v=53.6)
        snapshot = after(bench, 900, 5)
        assert (snapshot.phase, snapshot.limits.soc_pct) == ("float", told_pct)
    set_all(bench, 3345, soc_pct=82, charge_voltage_limit_v=56.8)
    assert bench.run().phase == "bulk"


def test_a_low_cell_that_stops_the_discharge_ends_float():
    bench = managed(1, "pylontech-us2000b-plus")
    set_all(bench, 3540, soc_pct=100)
    assert after(bench, 900, 5).phase == "float"
    set_all(bench, cell_voltages_mv=cells(3090, 15, 3270), soc_pct=97)
    assert bench.run(600).limits.soc_pct == 10


def test_a_pack_that_suddenly_gives_most_of_the_current_does_not_stop_the_discharge():
    bench = managed(4)
    set_all(bench, current_a=-25)
    bench.run(60)
    set_all(bench, current_a=-10)
    bench.set(0, current_a=-80)
    assert 60 < min(bench.currents(1)[1] for _ in range(10)) < 70


def test_a_charge_that_is_switched_off_is_not_blamed_on_the_inverter():
    bench = managed(1)
    bench.controller.remote.command("charge_enabled", "OFF")
    set_all(bench, 3412, soc_pct=98)
    assert "charge_falls_short" not in notices(after(bench, HOUR_S))


def test_an_empty_pack_that_goes_on_reporting_frost_is_offered_no_charge():
    bench = managed(1)
    set_all(bench, 2800, soc_pct=1, cell_temperatures_c=(-5.0,) * 4)
    bench.run()
    bench.packs[0] = Reading(0, protections=frozenset({Alarm.CHARGE_UNDERTEMPERATURE}))
    assert {after(bench, 30, 30).limits.charge_a.value for _ in range(480)} == {0}


def test_a_flat_pack_that_can_take_no_charge_buys_none():
    bench = managed(force_charge=True)
    bench.set(0, cell_voltages_mv=(2800,) * 16, soc_pct=0, charge_enabled=False, discharge_enabled=False)
    assert not bench.run(120).limits.force_charge


def test_after_a_restart_a_fault_that_is_heard_without_measurements_rules_out_waking():
    bench = managed(1)
    set_all(bench, 2800, soc_pct=1)
    bench.run()
    restart(bench)
    bench.packs[0] = Reading(0, protections=frozenset({Alarm.HARDWARE_FAULT}))
    assert "waking" not in {bench.run().phase for _ in range(90)}


def test_the_wake_button_keeps_within_a_packs_last_limit():
    bench = managed(1)
    bench.set(0, cell_voltages_mv=cells(3590, rest_mv=3400), soc_pct=99)
    bench.run()
    bench.packs.clear()
    bench.run(15)
    bench.controller.remote.command("wake", "PRESS")
    assert bench.run().limits.charge_a.value == 2


@pytest.mark.parametrize("dead", [(-50.0,), ()], ids=["listed", "left out"])
@pytest.mark.parametrize(("first_c", "flickering_c", "charge_a"), [(22, 24, 50), (22, 20, 50), (-2, 22, 0)])
def test_a_sensor_that_flickers_does_not_move_a_dead_ones_estimate(dead, first_c, flickering_c, charge_a):
    bench = Bench()
    bench.set(0, cell_temperatures_c=(first_c, flickering_c, 22, 22))
    bench.run(5)
    for second in [(flickering_c,), dead] * 40:
        bench.set(0, cell_temperatures_c=(*dead, *second, 22, 22))
        assert bench.currents(2)[0] == charge_a


def test_a_sensor_that_died_during_a_silence_keeps_the_distance_that_it_had():
    bench = Bench()
    for sensors_c in ((-9, -9, -9), None, (-50, 15, 15)):
        bench.set(0, cell_temperatures_c=sensors_c) if sensors_c else bench.packs.clear()
        told_a = bench.currents(20)
    assert told_a == (50, 50)


def test_summaries_of_dead_sensors_do_not_keep_an_old_list_alive():
    bench, dead = Bench(), {"cell_min_temperature_c": -50.0, "cell_max_temperature_c": -50.0}
    bench.run()
    bench.packs[0] = bench.packs[0]._replace(cell_temperatures_c=None, **dead)
    assert bench.currents(60)[0] == 0


def test_an_isolated_pack_does_not_outvote_a_full_one_that_has_switched_its_charge_off():
    bench = behind_a_breaker()
    bench.run(30)
    bench.set(1, cell_voltages_mv=(3380,) * 16, soc_pct=100, charge_enabled=False)
    assert notices(after(bench, 3 * HOUR_S, 10))["off_busbar"].pack == "0"


def test_a_limiter_does_not_clear_a_switch_that_conducts():
    bench = managed()
    full = {"cell_voltages_mv": cells(3700), "charge_enabled": False}
    for current_a, limiter_on in ((0, False), (20, False), (0, True), (0, False)):
        bench.set(0, current_a=current_a, limiter_on=limiter_on, **full)
        charge_a = bench.currents()[0]
    assert charge_a == 0


def test_a_pack_with_too_few_cells_has_no_proper_one_discharged_though_that_is_lost():
    bench = Bench(2)
    bench.set(0, cells=15)
    bench.run()
    del bench.packs[1]
    assert bench.run(15).limits.charge_v.value == 52.8


def test_the_heater_current_adds_nothing_to_a_warm_pack_that_is_over_its_limit():
    bench, cool = managed(3, heater_current_a=5), {"cell_temperatures_c": (4.0,) * 4}
    bench.set(0, cell_temperatures_c=(-1.0,) * 4, charge_enabled=False)
    bench.set(1, current_a=14, **cool)
    bench.set(2, current_a=-14, **cool)
    assert bench.currents()[0] == 0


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


def test_an_absorption_that_one_cell_began_and_the_deadline_ended_fills_no_gauge():
    bench = managed(1)
    set_all(bench, cell_voltages_mv=cells(3510, rest_mv=3330), soc_pct=81)
    assert bench.run(30).phase == "absorption"
    set_all(bench, 3330, soc_pct=81)
    limits = after(bench, 3 * HOUR_S, 10).limits
    assert (limits.soc_pct, limits.charge_v.value) == (81, 55.2)


def test_a_bms_buys_no_full_charge_that_the_cap_keeps_from_its_voltage():
    bench = managed(1, force_charge=True)
    bench.controller.remote.command("max_charge_voltage_v", "55.5")
    bench.set(0, full_charge_request=True)
    assert not bench.run().limits.full_charge_request


def test_a_wake_offer_is_above_a_battery_that_its_gauge_switched_off():
    bench = managed(1)
    set_all(bench, 3260, soc_pct=7, protections=frozenset({Alarm.LOW_SOC}))
    bench.run()
    bench.packs.clear()
    assert bench.run(30).limits.charge_v.value == pytest.approx(52.66)


def test_the_wake_button_offers_nothing_to_a_pack_that_has_shown_too_few_cells():
    bench = managed(0)
    bench.packs[0] = Reading(0, cell_voltages_mv=(3300,) * 8)
    bench.run()
    bench.controller.remote.command("wake", "PRESS")
    assert bench.run().limits is None


def test_one_packs_protection_is_not_the_stacks_while_another_is_yet_to_be_read_whole():
    bench = managed(1)
    bench.set(0, protections=frozenset({Alarm.CELL_UNDERVOLTAGE}))
    bench.packs[1] = Reading(1, protections=frozenset())
    stack = bench.run().totals
    assert (stack.protections, stack.warnings) == (set(), {Alarm.CELL_UNDERVOLTAGE})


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


def test_a_battery_that_is_discharging_above_a_low_charge_voltage_is_not_full():
    bench = managed(1)
    set_all(bench, 3290, soc_pct=60, current_a=-10, charge_voltage_limit_v=52.5)
    assert after(bench, 1200, 5).limits.soc_pct == 60


@pytest.mark.parametrize("odd_c", [-1.0, 53.0])
@pytest.mark.parametrize("position", range(4))
def test_jitter_does_not_hide_which_sensor_a_driver_has_left_out(position, odd_c):
    bench, sensors_c = Bench(), [14.0, 14.1, 14.0]
    sensors_c.insert(position, odd_c)
    for listed_c in (tuple(sensors_c), (14.1, 14.1, 14.0)):
        bench.set(0, cell_temperatures_c=listed_c)
        assert bench.currents()[0] == 0


def test_a_pack_off_the_busbar_counts_again_an_hour_after_the_only_other_has_failed():
    bench = behind_a_breaker()
    bench.run(30)
    bench.set(1, charge_enabled=False, discharge_enabled=False)
    assert after(bench, HOUR_S + 300, 10).limits.discharge_a.value == 50


@pytest.mark.parametrize("address", [0, 1], ids=["the empty pack", "a stray address"])
def test_a_fault_that_has_passed_does_not_rule_out_waking(address):
    bench = managed(1)
    set_all(bench, 2800, soc_pct=1)
    bench.run()
    bench.packs.clear()
    bench.run(12)
    replies = [{Alarm.CELL_IMBALANCE}] + [set()] * (address == 0)
    for protections in replies:
        bench.packs = {address: Reading(address, protections=frozenset(protections))}
        bench.run()
    bench.packs.clear()
    assert "waking" in {bench.run().phase for _ in range(30)}


def test_a_pack_that_answers_off_the_busbar_does_not_prolong_the_wait_for_warmth():
    bench = managed()
    bench.set(1, cell_voltages_mv=(2800,) * 16, soc_pct=1, current_a=-2.0, cell_temperatures_c=(-1.0,) * 4)
    bench.run(30)
    del bench.packs[1]
    assert "waking" in {after(bench, 30, 30).phase for _ in range(400)}


def test_the_grace_lifts_no_stop_that_the_soc_reached_after_the_last_reply():
    bench = Bench(1, "superpack-100", charging={"mode": "managed"}, failsafe={"offgrid_grace_s": 60})
    set_all(bench, 3000, soc_pct=11)
    bench.run(26)
    bench.packs.clear()
    told_a = [bench.run().limits.discharge_a.value for _ in range(20)]
    assert told_a[0] > 0 == told_a[9] == told_a[-1]


def test_a_bms_whose_voltage_comes_and_goes_does_not_put_off_the_end_of_absorption():
    bench = managed(1, absorption_max_s=1800)
    for minute in range(32):
        asked_v = 54.0 if minute % 10 == 5 else 56.8
        set_all(bench, 3425, soc_pct=98, charge_voltage_limit_v=asked_v)
        snapshot = after(bench, 60, 10)
    assert snapshot.phase == "float"


def test_a_sag_between_two_replies_drops_no_protection():
    bench = managed(1)
    bench.run()
    bench.packs[0] = Reading(0, 50.4, -90.0, protections=frozenset({Alarm.DISCHARGE_OVERCURRENT}))
    assert bench.currents(1)[1] == 0
