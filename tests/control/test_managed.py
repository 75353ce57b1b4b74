"""Managed mode, rule by rule, on readings that are set by hand."""

from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.control.profile import built_in_names
from gateway.control.settings import ChargingSettings
from gateway.model import Alarm, Source, Thresholds
from tests.support.bench import DAY_S, Bench, after, cells, floating, managed, policy, restart, set_all


def test_it_is_the_default():
    assert ChargingSettings().mode == "managed"


@pytest.mark.parametrize("name", built_in_names())
def test_a_healthy_stack_is_told_what_the_table_would_tell_it_at_once(name):
    snapshot = managed(3, name).run()
    assert (snapshot.phase, snapshot.limits) == ("bulk", Bench(3, name).run().limits)


@settings(max_examples=100)
@given(
    name=st.sampled_from(["seplos-polo", "superpack-100", "pylontech-us2000b-plus"]),
    walk=st.lists(
        st.tuples(st.integers(2800, 3650), st.integers(-12, 62), st.integers(0, 100)), min_size=1, max_size=5
    ),
)
def test_the_table_stays_the_outer_bound(name, walk):
    benches = managed(1, name), Bench(1, name)
    for cell_mv, celsius, soc_pct in walk:
        for bench in benches:
            count = bench.controller.policy.profile.cells
            bench.set(
                0, cell_voltages_mv=cells(cell_mv, count), cell_temperatures_c=(celsius,), soc_pct=soc_pct
            )
        inner, outer = (bench.currents() for bench in benches)
        assert inner[0] <= outer[0] and inner[1] <= outer[1]


def test_soc_rows_go_by_the_stack_and_not_by_one_gauge():
    bench = managed(3)
    bench.set(0, soc_pct=3)
    assert bench.currents(1) == (150, 150)
    set_all(bench, soc_pct=13)
    bench.set(0, soc_pct=3)
    assert bench.currents(1) == (150, 0)


def test_the_highest_cell_is_held_by_current_and_voltage_without_a_step():
    bench, told = managed(), []
    set_all(bench, 3340)
    for cell_mv in range(3400, 3565, 2):
        bench.set(1, cell_voltages_mv=cells(cell_mv, rest_mv=3340))
        limits = bench.run().limits
        told.append((limits.charge_a.value, limits.charge_v.value))
    assert (told[0], told[70], told[-1][0]) == ((100, 55.2), (pytest.approx(1.5625), 53.9), 0)
    assert all(0 <= before[0] - later[0] < 3 for before, later in pairwise(told))
    assert str(limits.charge_a.reason).endswith("kept below 3560 mV (pack 1, cell 7)")
    assert limits.discharge_a.value == 100


def test_a_jumping_cell_does_not_wait_for_the_next_second_and_a_quiet_one_does():
    bench = managed()
    bench.run()
    for cell_mv, is_urgent in ((3390, False), (3440, True), (3440, False)):
        bench.set(0, cell_voltages_mv=cells(cell_mv))
        assert bench.controller.take("0", bench.packs[0], Source(), bench.now_s) == is_urgent
        bench.run()


_ANY = {
    "cell_voltages_mv": st.builds(cells, st.integers(2800, 3650)),
    "cell_temperatures_c": st.tuples(st.integers(-60, 62)),
    "mosfet_temperature_c": st.integers(20, 100),
    "protections": st.frozensets(st.sampled_from(Alarm), max_size=1),
    "thresholds": st.builds(Thresholds, charge_current_a=st.integers(5, 100)),
    **dict.fromkeys(("charge_enabled", "discharge_enabled", "discharge_allowed"), st.booleans()),
    **dict.fromkeys(("charge_current_limit_a", "discharge_current_limit_a"), st.integers(0, 100)),
}


@settings(max_examples=300)
@given(st.one_of(st.fixed_dictionaries({key: values}) for key, values in _ANY.items()))
def test_no_reply_that_cuts_a_limit_waits_for_the_next_second(changed):
    bench = managed(1)
    before = bench.run(2).limits
    bench.set(0, **changed)
    is_urgent = bench.controller.take("0", bench.packs[0], Source(), bench.now_s)
    now = bench.controller.step(bench.now_s).limits
    is_cut = min(now.charge_a.value / before.charge_a.value, now.discharge_a.value / before.discharge_a.value)
    assert is_urgent or is_cut >= 0.95


@pytest.mark.parametrize(("charge_enabled", "expected_a"), [(True, 20), (False, 25)])
def test_a_pack_that_stays_at_a_voltage_step_brings_the_limit_down_to_it_unless_it_is_off(
    charge_enabled, expected_a
):
    bench = managed(2, "pylontech-us2000b-plus")
    bench.set(0, cell_voltages_mv=(3399,) * 15, charge_enabled=charge_enabled)
    assert after(bench, 7200).limits.charge_a.value == pytest.approx(expected_a)


def test_a_pack_that_has_switched_itself_off_does_not_hold_the_others():
    bench = managed()
    bench.set(0, cell_voltages_mv=cells(3660), charge_enabled=False)
    snapshot = bench.run(3)
    assert (snapshot.limits.charge_a.value, snapshot.limits.charge_v.value, snapshot.phase) == (
        50,
        55.2,
        "bulk",
    )


def test_losing_the_pack_with_the_highest_cell_raises_nothing_until_the_stack_has_been_used():
    bench = managed()
    bench.set(0, cell_voltages_mv=cells(3540), soc_pct=98)
    bench.set(1, soc_pct=98)
    before = bench.run().limits
    del bench.packs[0]
    later = after(bench, 3600).limits
    assert 0 < later.charge_a.value <= before.charge_a.value and later.charge_v.value <= before.charge_v.value
    bench.set(1, soc_pct=92)
    assert bench.currents() == (50, 50)


@pytest.mark.parametrize(
    ("direction", "key", "values"),
    [
        (0, "cell_temperatures_c", [(tenths / 10,) for tenths in range(130, 0, -1)]),
        (0, "cell_temperatures_c", [(tenths / 10,) for tenths in range(370, 500)]),
        (1, "cell_temperatures_c", [(tenths / 10,) for tenths in range(370, 520)]),
        (1, "cell_voltages_mv", [cells(mv) for mv in range(3160, 2900, -2)]),
        (1, "soc_pct", [hundredths / 100 for hundredths in range(1300, 1000, -5)]),
    ],
    ids=["cold", "hot charge", "hot discharge", "low cell", "low soc"],
)
def test_tapers_have_no_steps_on_the_way_to_a_stop(direction, key, values):
    bench, told = managed(1), []
    for value in values:
        bench.set(0, **{key: value})
        told.append(bench.currents(1)[direction])
    assert told[0] == 50 and 5 <= told[-1] < 6.5
    assert all(0 <= before - later <= 2 for before, later in pairwise(told))


def test_a_pack_that_drops_out_is_answered_before_it_is_stale():
    bench = managed(3)
    set_all(bench, current_a=50)
    bench.run(5)
    del bench.packs[0]
    set_all(bench, current_a=75)
    limits = bench.run(3).limits
    assert (limits.charge_a.value, limits.charge_v.value) == (pytest.approx(95), 55.2)


def test_a_load_step_seen_in_one_pack_first_is_not_its_share():
    bench = managed(3)
    bench.run(5)
    bench.set(0, current_a=-52)
    assert bench.currents(1)[1] == 150
    set_all(bench, current_a=-52)
    assert bench.currents(1)[1] == 150


def test_absorption_ends_on_the_tail_current_and_only_then_is_the_soc_100():
    bench = managed()
    set_all(bench, 3450, soc_pct=100, current_a=6.0)
    snapshot = after(bench, 1800)
    assert (snapshot.phase, snapshot.limits.soc_pct) == ("absorption", 99)
    set_all(bench, 3450, soc_pct=100, current_a=2.0)
    assert after(bench, 540).phase == "absorption"
    snapshot = after(bench, 120)
    assert (snapshot.phase, snapshot.limits.soc_pct) == ("float", 100)


def test_weak_sun_is_no_tail_current_but_meets_the_deadline():
    bench = managed(absorption_max_s=3600)
    set_all(bench, 3450, soc_pct=99)
    bench.run(30)
    set_all(bench, 3410, soc_pct=99, current_a=1.0)
    assert [after(bench, 3540).phase, after(bench, 60).phase] == ["absorption", "float"]


def test_a_discharge_undoes_absorption():
    bench = managed()
    set_all(bench, 3450, soc_pct=99)
    bench.run(30)
    set_all(bench, 3330, soc_pct=96)
    assert [bench.run().phase, bench.run(30).phase] == ["absorption", "bulk"]


@pytest.mark.parametrize("current_a", [0.0, 10.0, 45.0])
def test_a_cell_that_spikes_at_half_charge_does_not_complete_the_charge(current_a):
    bench = managed()
    set_all(bench, cell_voltages_mv=cells(3530), current_a=current_a)
    bench.run(2)
    set_all(bench, 3300 + round(1.5 * current_a), current_a=current_a)
    snapshot = after(bench, 4 * 3600, 600)
    assert (snapshot.phase, snapshot.limits.soc_pct) == ("bulk", 50)


def test_absorption_goes_on_after_a_restart_unless_the_stack_has_been_used():
    for cell_mv, soc_pct, phase in ((3410, 99, "float"), (3350, 80, "bulk")):
        bench = managed()
        set_all(bench, 3450, soc_pct=99, current_a=8.0)
        after(bench, 5400)
        restart(bench)
        set_all(bench, cell_mv, soc_pct=soc_pct, current_a=8.0)
        assert after(bench, 2100).phase == phase


def test_an_unbalanced_pack_is_held_until_the_deadline():
    bench = managed()
    set_all(bench, cell_voltages_mv=cells(3550, rest_mv=3340), soc_pct=97)
    assert [after(bench, 7140).phase, after(bench, 120).phase] == ["absorption", "float"]


def test_soc_100_is_sent_though_the_gauges_have_drifted_and_falls_without_a_jump():
    bench = floating(soc_pct=80, full_charge_every_days=0)
    assert bench.run(20).limits.soc_pct == 100
    restart(bench)
    for gauge_pct, told_pct, phase in ((79.3, 99.1, "float"), (76, 94.9, "bulk"), (10, 10, "bulk")):
        set_all(bench, 3330, soc_pct=gauge_pct)
        snapshot = after(bench, 600)
        assert (snapshot.limits.soc_pct, snapshot.phase) == (pytest.approx(told_pct, abs=0.1), phase)


def test_a_drifted_gauge_brings_on_a_full_charge():
    bench = managed()
    set_all(bench, 3450, soc_pct=99, current_a=2.0)
    bench.set(0, cell_voltages_mv=(3450,) * 16, soc_pct=80, current_a=2.0)
    snapshot = after(bench, 780)
    assert (snapshot.phase, snapshot.limits.charge_v.value) == ("bulk", 56.0)


def test_a_gauge_that_stays_low_when_full_is_corrected_until_it_resets():
    def stack_soc(drifted_pct, true_pct, cell_mv, seconds=60):
        set_all(bench, cell_mv, soc_pct=true_pct)
        bench.set(0, cell_voltages_mv=(cell_mv,) * 16, soc_pct=drifted_pct)
        return after(bench, seconds).totals.soc_pct

    bench = managed(profile="superpack-100", full_charge_every_days=0)
    assert [stack_soc(70, 100, 3500), stack_soc(70, 100, 3500, 780)] == [85, 100]
    restart(bench)
    assert (stack_soc(5, 35, 3270), bench.currents()[1]) == (35, 100)
    stack_soc(100, 100, 3400)
    assert stack_soc(40, 50, 3300) == 45


def test_the_voltage_limit_follows_a_discharging_battery_down_to_float():
    bench = floating()
    for cell_mv in range(3450, 3340, -5):
        set_all(bench, cell_mv, soc_pct=99, current_a=-1.0)
        snapshot = after(bench, 600)
        assert snapshot.limits.charge_v.value >= min(55.2, snapshot.totals.voltage_v + 0.2) - 1e-6
    assert snapshot.limits.charge_v.value == 54.0


def test_the_voltage_limit_creeps_down_from_a_battery_that_is_held_up():
    bench = floating()
    assert 54.8 < after(bench, 600).limits.charge_v.value < 55.2
    assert after(bench, 2400).limits.charge_v.value == 54.0


def test_float_after_a_full_charge_starts_from_the_full_charge_voltage():
    bench = managed()
    bench.controller.remote.command("full_charge", "PRESS")
    set_all(bench, 3500, soc_pct=100)
    while (snapshot := after(bench, 60)).phase != "float" and bench.now_s < DAY_S:
        pass
    assert (snapshot.phase, snapshot.limits.charge_v.value) == ("float", 56.0)


def test_the_periodic_full_charge_counts_across_a_restart():
    bench = managed(full_charge_every_days=2)
    after(bench, DAY_S, 3600)
    restart(bench)
    assert after(bench, DAY_S - 3600, 3600).limits.charge_v.value == 55.2
    assert after(bench, 3 * 3600, 3600).limits.charge_v.value == 56.0
    set_all(bench, 3500, soc_pct=100, current_a=1.0)
    assert after(bench, 1920).phase == "float"
    set_all(bench, soc_pct=50)
    assert bench.run(30).limits.charge_v.value == 55.2


@pytest.mark.parametrize(
    ("charging", "volts", "buys"),
    [
        ({}, 56.0, False),
        ({"full_charge_request": True}, 56.0, True),
        ({"full_charge_every_days": 0}, 55.2, False),
    ],
)
def test_a_full_charge_on_request_buys_power_only_by_setting(charging, volts, buys):
    bench = managed(**charging)
    bench.controller.remote.command("full_charge", "PRESS")
    limits = bench.run().limits
    assert (limits.charge_v.value, limits.full_charge_request) == (volts, buys)


@pytest.mark.parametrize(("name", "buys"), [("pylontech-us2000b-plus", True), ("seplos-polo", False)])
def test_pylontech_asks_the_grid_after_thirty_days_below_97_percent(name, buys):
    bench = managed(1, name)
    assert not after(bench, 30 * DAY_S, DAY_S).limits.full_charge_request
    assert after(bench, DAY_S, DAY_S).limits.full_charge_request == buys
    set_all(bench, soc_pct=97)
    assert not bench.run().limits.full_charge_request


def test_the_full_charge_voltage_must_lie_within_the_profile():
    (fault,) = policy(charging={"full_charge_voltage_v": 57.6}).faults()
    assert fault.startswith("charging.full_charge_voltage_v: 57.6") and fault.endswith("55.2 to 56.8 V")


def test_an_inverter_that_exceeds_its_current_limit_is_held_by_voltage_but_a_slow_one_is_not():
    bench = managed()
    set_all(bench, current_a=40)
    bench.run(30)
    set_all(bench, current_a=40, cell_temperatures_c=(-1.0, 22, 22, 22))
    assert bench.run(15).limits.charge_v.value == 55.2
    limits = bench.run(10).limits
    assert 52.0 < limits.charge_v.value < 52.8 and limits.charge_v.reason.rule == "overcurrent"
    set_all(bench, current_a=-10, cell_temperatures_c=(-1.0, 22, 22, 22))
    assert bench.run().limits.charge_v.value >= 52.8


def test_the_summed_errors_of_many_packs_are_no_overcurrent():
    bench = Bench(16, charging={"mode": "managed"})
    for address in bench.packs:
        bench.set(address, current_a=0.08, cell_temperatures_c=(-1.0,))
    assert bench.run(60).limits.charge_v.value == 55.2


def test_a_leak_that_reads_as_no_current_is_seen_in_the_cell():
    bench = managed()
    for cell_mv, is_below_battery in ((3560, False), (3565, False), (3571, True)):
        set_all(bench, cell_voltages_mv=cells(cell_mv, rest_mv=3340), soc_pct=97)
        snapshot = bench.run(25)
        assert (snapshot.limits.charge_v.value <= snapshot.totals.voltage_v) == is_below_battery
