"""Old data is no data, and a valid checksum is not a valid reading."""

import pytest

from gateway.model import Alarm, Reading, Source, Thresholds
from tests.support.bench import (
    Bench,
    cells,
    managed,
    notices,
    set_all,
)

FAULT = frozenset({Alarm.HARDWARE_FAULT})


def codes(snapshot):
    return [notice.code for notice in snapshot.notices]


def test_there_are_no_limits_before_a_round_has_ended():
    bench = Bench(2)
    bench.controller.ready = False
    assert bench.run(3).limits is None


def test_a_lost_pack_takes_its_share_along_and_the_soc_does_not_jump():
    bench = Bench(2)
    bench.set(1, soc_pct=80)
    bench.run()
    del bench.packs[1]
    assert bench.currents(10) == (100, 100)
    snapshot = bench.run()
    assert (snapshot.limits.charge_a.value, snapshot.packs_missing, codes(snapshot)) == (50, 1, ["pack_lost"])
    assert snapshot.totals.soc_pct == pytest.approx(65, abs=0.1)
    assert [pack.online for pack in snapshot.packs] == [True, False]
    bench.set(1)
    assert bench.currents() == (100, 100)


def test_what_a_lost_pack_forbade_stays_forbidden_until_the_others_show_it_has_passed():
    bench = Bench(3)
    for address, celsius in enumerate((-2.0, 14.0, 14.0)):
        bench.set(address, cell_temperatures_c=(celsius,) * 4)
    bench.run()
    del bench.packs[0]
    assert bench.currents(600)[0] == 0
    assert "when last heard (pack 0" in str(bench.run().limits.charge_a.reason)
    for warmer_c, charge_a in ((18.0, 0), (19.0, 30), (28.0, 100)):
        bench.set(1, cell_temperatures_c=(warmer_c,) * 4)
        bench.set(2, cell_temperatures_c=(warmer_c,) * 4)
        assert bench.currents()[0] == charge_a


def test_a_lost_full_pack_stops_the_charge_until_the_stack_has_been_used():
    bench = Bench(2)
    bench.set(0, cell_voltages_mv=cells(3620), soc_pct=99)
    bench.set(1, soc_pct=95)
    bench.run()
    del bench.packs[0]
    assert bench.currents(60) == (0, 50)
    bench.set(1, soc_pct=90)
    assert bench.currents() == (50, 50)


def test_losing_the_pack_that_carried_most_raises_nothing():
    bench = Bench(3)
    for address, current_a in enumerate((30, 10, 10)):
        bench.set(address, current_a=current_a)
    before_a = bench.currents()[0]
    del bench.packs[0]
    assert max(bench.currents(1)[0] for _ in range(60)) <= before_a < 100


def test_with_nothing_heard_both_currents_are_zero_and_the_voltages_stay():
    bench = Bench(2)
    bench.set(0, current_a=20)
    before = bench.run()
    bench.packs.clear()
    after = bench.run(11)
    assert (after.fresh, after.limits.charge_a.value, after.limits.discharge_a.value) == (False, 0, 0)
    assert (after.limits.charge_v, after.limits.soc_pct) == (before.limits.charge_v, before.limits.soc_pct)
    assert (after.totals.voltage_v, after.totals.current_a) == (before.totals.voltage_v, 0)


def test_a_slow_bus_gives_a_pack_three_rounds_but_not_a_silent_bus():
    bench, slow = Bench(2), Source(round_s=12, turn_s=0.4)

    def online_after(seconds, *addresses):
        for _ in range(seconds):
            bench.now_s += 1
            for address in addresses:
                bench.controller.take(str(address), bench.packs[address], slow, bench.now_s)
        return bench.controller.step(bench.now_s).packs_online

    assert [online_after(1, 0, 1), online_after(36, 0), online_after(1, 0), online_after(11)] == [2, 2, 1, 0]


def test_off_grid_grace_keeps_a_reduced_discharge_for_a_limited_time():
    bench = Bench(4, failsafe={"offgrid_grace_s": 60, "offgrid_grace_current_a": 30})
    bench.run()
    bench.packs.clear()
    assert bench.currents(11) == bench.currents(59) == (0, 30)
    assert bench.currents(1) == (0, 0)


def test_off_grid_grace_never_lifts_a_stop():
    bench = Bench(1, failsafe={"offgrid_grace_s": 60})
    bench.set(0, soc_pct=9)
    bench.run()
    bench.packs.clear()
    assert bench.currents(11) == (0, 0)


@pytest.mark.parametrize(
    "impossible",
    [
        {"cell_voltages_mv": cells(0)},
        {"cell_voltages_mv": cells(65535)},
        {"voltage_v": 30.0},
        {"soc_pct": 300.0},
        {"soc_pct": -1.0},
    ],
)
def test_an_impossible_reading_is_rejected_and_raises_nothing(impossible):
    bench = Bench(2)
    bench.set(0, cell_voltages_mv=cells(3610))
    bench.run()
    bench.set(0, **impossible)
    assert {bench.currents(1)[0] for _ in range(30)} == {0}
    assert codes(bench.run()) == ["pack_lost", "impossible_reading"]


def test_one_dead_sensor_is_a_warning_and_none_left_stops_the_charge():
    bench = Bench(2)
    bench.set(0, cell_temperatures_c=(22, -50, 22, 22), protections=FAULT, only_sensor_failed=True)
    assert (bench.currents(), codes(bench.run())) == ((100, 100), ["dead_sensor"])
    bench.set(0, cell_temperatures_c=(-50,) * 4)
    assert bench.currents() == (0, 100)


def test_a_sensor_that_dies_cold_does_not_lift_its_limit():
    bench = Bench(1)
    for temperatures_c, charge_a in (
        ((-1, 15, 15), 0),
        ((-50, 15, 15), 0),
        ((-50, 18, 18), 0),
        ((-50, 29, 29), 50),
    ):
        bench.set(0, cell_temperatures_c=temperatures_c)
        assert bench.currents()[0] == charge_a


def test_a_cell_count_that_contradicts_the_profile_allows_no_current():
    bench = Bench(2)
    bench.set(1, cells=15)
    assert bench.currents() == (0, 0)
    assert (
        str(bench.run().limits.charge_a.reason) == "cell count: 15 cells, but the profile is for 16 (pack 1)"
    )


def test_a_summary_alone_shows_a_wrong_cell_count():
    bench = Bench(0)
    bench.packs[1] = Reading(
        1, 49.5, 0.0, 50.0, cell_max_mv=3305, cell_min_mv=3295, protections=frozenset()
    )._replace(cell_max_temperature_c=20.0, cell_min_temperature_c=20.0)
    assert bench.run().limits.discharge_a.reason.rule == "cell count"


def test_stale_alarms_are_not_no_alarms():
    bench = Bench(1)
    bench.run()
    bench.set(0, warnings=None, protections=None, charge_enabled=None, discharge_enabled=None)
    snapshot = bench.run(12)
    assert (snapshot.limits.charge_a.value, snapshot.packs[0].reading.protections) == (20, None)
    assert codes(snapshot) == ["alarms_unreadable"]


@pytest.mark.parametrize(("alarms_return", "charge_a"), [(True, 100), (False, 40)])
def test_a_returning_pack_has_time_to_send_its_alarms(alarms_return, charge_a):
    bench, unread = Bench(2), {"warnings": None, "protections": None}
    bench.run()
    del bench.packs[1]
    bench.run(30)
    bench.set(1, **unread)
    assert bench.currents(3) == (50, 50)
    bench.set(1, **({} if alarms_return else unread))
    assert max(bench.currents(1)[0] for _ in range(30)) <= max(50, charge_a)
    assert bench.currents()[0] == charge_a


@pytest.mark.parametrize("volts", [20.0, 600.0])
def test_a_summary_whose_voltage_contradicts_its_cells_is_rejected(volts):
    bench = Bench(1)
    bench.run()
    bench.packs[0] = Reading(0, volts, 0.0, 50.0, cell_max_mv=3305, cell_min_mv=3295)
    snapshot = bench.run()
    assert (snapshot.totals.voltage_v, codes(snapshot)) == (52.8, ["impossible_reading"])


def test_a_dead_sensor_hides_no_real_fault_and_an_unseen_one_stops_nothing():
    bench = Bench(2)
    bench.set(0, ambient_temperature_c=-50.0, protections=FAULT, only_sensor_failed=False)
    assert bench.currents() == (0, 0)
    bench.set(0, protections=FAULT, only_sensor_failed=True)
    assert (bench.currents(), codes(bench.run())) == ((100, 100), ["dead_sensor"])


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"cell_temperatures_c": (0, 14, 14)}, {"cell_temperatures_c": (14, 14)}),  # as PACE shows a death
        ({"ambient_temperature_c": 56.5}, {"ambient_temperature_c": -50.0}),
        ({"mosfet_temperature_c": 97.0}, {"mosfet_temperature_c": None}),
    ],
)
def test_no_sensor_lifts_a_limit_by_dying(before, after):
    bench = Bench(2, charging={"mode": "managed"})
    bench.set(0, **before)
    before_a = bench.currents()[0]
    bench.set(0, **after)
    assert bench.currents()[0] <= before_a + 1 < 50
    assert codes(bench.run()) == ["dead_sensor"]


@pytest.mark.parametrize("field", ["cell_temperatures_c", "ambient_temperature_c"])
def test_one_wild_value_from_a_dying_sensor_is_not_believed_for_ever(field):
    bench = Bench(2)
    bench.run(3)
    for celsius in (-30.0, -50.0):
        bench.set(0, **{field: (celsius, 22, 22, 22) if field.startswith("cell") else celsius})
        bench.run()
    assert bench.currents() == (100, 100)


def test_requests_do_not_keep_old_alarms_fresh():
    bench = Bench(2)
    bench.set(0, charge_enabled=False)
    bench.run()
    unread = dict.fromkeys(("warnings", "protections", "charge_enabled", "discharge_enabled"))
    bench.set(0, **unread, charge_allowed=False)
    assert bench.currents(12)[0] == 0


def test_a_pack_that_says_it_is_off_but_carries_current_is_not_believed():
    bench = Bench(2)
    bench.set(0, charge_enabled=False, current_a=30, cell_voltages_mv=cells(3700))
    assert bench.currents(2)[0] == 50  # its current may not have been measured again yet
    assert bench.currents(3)[0] == 0


def test_a_lost_packs_last_request_cannot_strand_an_empty_stack():
    bench = Bench(2)
    bench.set(0, soc_pct=12, charge_allowed=False)
    bench.set(1, soc_pct=12)
    bench.run()
    del bench.packs[0]
    bench.set(1, soc_pct=10)
    assert bench.currents(3000) == (0, 0)
    assert bench.currents(700) == (50, 0)


def test_a_pack_that_was_never_usable_counts_as_missing():
    bench = Bench(2)
    bench.set(1, cell_voltages_mv=cells(0))
    assert bench.run().packs_missing == 1


def test_remote_controls_hold_during_the_off_grid_grace():
    bench = Bench(1, failsafe={"offgrid_grace_s": 60})
    bench.run()
    bench.packs.clear()
    assert bench.currents(11) == (0, 20)
    bench.controller.remote.command("discharge_enabled", "OFF")
    assert bench.currents(1) == (0, 0)


@pytest.mark.parametrize(("others", "lowest_v"), [(0, 48), (1, 53)])
def test_a_pack_with_a_wild_cell_count_leaves_the_charge_voltage_plausible(others, lowest_v):
    bench = Bench(1 + others, charging={"mode": "managed"})
    bench.set(0, cell_voltages_mv=(4135,))
    assert bench.currents() == (0, 0)
    assert bench.run().limits.charge_v.value >= lowest_v


@pytest.mark.parametrize("mode", ["table", "managed"])
@pytest.mark.parametrize(("count", "others", "volts"), [(8, 0, 27.0), (15, 0, 50.6), (15, 1, 52.8)])
def test_a_pack_with_too_few_cells_is_told_no_voltage_that_would_overcharge_it(mode, count, others, volts):
    bench = Bench(1 + others, charging={"mode": mode})
    bench.set(0, cells=count)
    while_heard = bench.run(3).limits
    del bench.packs[0]
    for limits in (while_heard, bench.run(30).limits):
        assert (limits.charge_a.value, limits.charge_v.value) == (0, volts)
        assert limits.discharge_v.value == (48 if others else 3 * count)


def test_temperatures_that_stop_coming_are_no_data_though_all_else_is_read():
    bench = Bench(1)
    bench.run()
    whole = bench.packs[0]
    bench.packs[0] = whole._replace(
        cell_temperatures_c=None, cell_min_temperature_c=None, cell_max_temperature_c=None
    )
    assert bench.currents(29) == (50, 50)
    snapshot = bench.run(4)
    assert (snapshot.limits.charge_a.reason.rule, bench.currents(1)) == ("no temperature", (0, 50))
    assert snapshot.packs[0].reading.cell_max_temperature_c is None
    assert [notice.code for notice in snapshot.notices] == ["dead_sensor"]
    bench.packs[0] = whole
    assert (bench.currents(), bench.run().notices) == ((50, 50), ())


def test_a_request_for_grid_power_ends_when_it_is_no_longer_repeated():
    bench = Bench(1, "pylontech-us2000b-plus")
    bench.set(0, force_charge_request=True, full_charge_request=True)
    bench.run()
    bench.set(0, force_charge_request=None, full_charge_request=None)
    told = [bench.run(seconds).limits for seconds in (29, 4)]
    assert [(limits.force_charge, limits.full_charge_request) for limits in told] == [
        (True,) * 2,
        (False,) * 2,
    ]


def test_a_raised_discharge_voltage_does_not_wait_for_the_next_second():
    bench = Bench(1)
    bench.run()
    bench.set(0, discharge_voltage_limit_v=49.0)
    assert bench.controller.take("0", bench.packs[0], Source(), bench.now_s)


def test_off_grid_grace_ends_when_the_last_pack_says_that_it_has_switched_off():
    bench = Bench(1, failsafe={"offgrid_grace_s": 60})
    bench.run()
    bench.packs[0] = Reading(0, protections=frozenset(), discharge_enabled=True)
    assert bench.currents(15) == (0, 20)
    bench.packs[0] = Reading(0, protections=frozenset({Alarm.CELL_UNDERVOLTAGE}), discharge_enabled=False)
    assert bench.currents(1) == (0, 0)


def test_off_grid_grace_keeps_to_what_a_pack_without_measurements_asks_for():
    bench = Bench(1, failsafe={"offgrid_grace_s": 60})
    bench.run()
    bench.packs[0] = Reading(0, protections=frozenset())
    assert bench.currents(15) == (0, 20)
    bench.packs[0] = Reading(0, discharge_current_limit_a=5.0)
    assert bench.currents(1) == (0, 5)


def test_the_off_grid_grace_lifts_no_stop_that_came_without_a_current():
    bench = Bench(1, failsafe={"offgrid_grace_s": 60})
    bench.run(2)
    bench.packs[0] = Reading(0, protections=frozenset({Alarm.CELL_UNDERVOLTAGE}))
    bench.run(3)
    bench.packs.clear()
    assert bench.currents(15) == (0, 0)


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


def test_a_protection_that_can_no_longer_be_read_stands_but_is_not_the_whole_stacks():
    bench = managed(1)
    bench.set(0, protections=frozenset({Alarm.DISCHARGE_OVERCURRENT}))
    assert bench.run().totals.protections
    bench.packs[0] = bench.packs[0]._replace(protections=None, warnings=None)
    snapshot = bench.run(30)
    assert (snapshot.limits.discharge_a.value, snapshot.totals.protections) == (0, frozenset())


def test_a_lower_voltage_from_a_bms_does_not_wait_for_the_next_second():
    bench = managed(1)
    bench.run()
    bench.set(0, charge_voltage_limit_v=53.0)
    assert bench.controller.take("0", bench.packs[0], Source(), bench.now_s)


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


def test_one_packs_protection_is_not_the_stacks_while_another_is_yet_to_be_read_whole():
    bench = managed(1)
    bench.set(0, protections=frozenset({Alarm.CELL_UNDERVOLTAGE}))
    bench.packs[1] = Reading(1, protections=frozenset())
    stack = bench.run().totals
    assert (stack.protections, stack.warnings) == (set(), {Alarm.CELL_UNDERVOLTAGE})


def test_the_grace_lifts_no_stop_that_the_soc_reached_after_the_last_reply():
    bench = Bench(1, "superpack-100", charging={"mode": "managed"}, failsafe={"offgrid_grace_s": 60})
    set_all(bench, 3000, soc_pct=11)
    bench.run(26)
    bench.packs.clear()
    told_a = [bench.run().limits.discharge_a.value for _ in range(20)]
    assert told_a[0] > 0 == told_a[9] == told_a[-1]


def test_a_sag_between_two_replies_drops_no_protection():
    bench = managed(1)
    bench.run()
    bench.packs[0] = Reading(0, 50.4, -90.0, protections=frozenset({Alarm.DISCHARGE_OVERCURRENT}))
    assert bench.currents(1)[1] == 0


@pytest.mark.parametrize(
    "reply", [{"cell_voltages_mv": (3300,) * 4}, {"cell_max_mv": 0}, {"current_a": float("nan")}]
)
def test_a_part_of_a_reading_can_be_impossible_by_itself(reply):
    bench = Bench()
    bench.set(0, cell_voltages_mv=cells(3610))
    before = bench.run().limits
    bench.packs[0] = Reading(0, **reply)
    assert (bench.run().limits, codes(bench.run())) == (before, ["impossible_reading"])


def test_a_pack_without_a_voltage_is_not_read():
    bench = Bench(charging={"force_charge": True})
    bench.set(0, voltage_v=None)
    assert bench.run(30).limits is None
