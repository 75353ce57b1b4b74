"""No single reading or sensor moves the charge on to another phase."""

import pytest

from gateway.model import Reading
from tests.support.bench import (
    HOUR_S,
    after,
    cells,
    floating,
    managed,
    notices,
    restart,
    set_all,
)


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


@pytest.mark.parametrize("cell_mv", [3437, 3425])
def test_an_inverter_that_reads_high_still_completes_the_charge(cell_mv):
    bench = managed()
    set_all(bench, cell_mv, soc_pct=98)
    snapshot = after(bench, 7220, 10)
    assert (snapshot.phase, snapshot.limits.soc_pct) == ("float", 100)
    assert "voltage_offset_v" in notices(snapshot)["charge_falls_short"].text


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


@pytest.mark.parametrize("command", [("max_charge_voltage_v", "54.6"), ("charge_enabled", "OFF")])
def test_the_owners_hold_on_the_charge_is_not_blamed_on_the_inverter(command):
    bench = managed(1)
    bench.controller.remote.command(*command)
    set_all(bench, 3412, soc_pct=98)
    assert "charge_falls_short" not in notices(after(bench, HOUR_S))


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


def test_one_bad_voltage_sensor_completes_no_charge():
    bench = managed(1)
    bench.set(0, cell_voltages_mv=(3335,) * 16, soc_pct=82)
    bench.packs[0] = bench.packs[0]._replace(voltage_v=55.16)
    snapshot = after(bench, 3 * HOUR_S)
    assert (snapshot.phase, snapshot.limits.soc_pct) == ("bulk", 82)


def test_a_full_charge_that_the_voltage_cap_holds_back_buys_nothing():
    bench = managed(force_charge=True)
    bench.controller.remote.command("full_charge", "PRESS")
    assert bench.run().limits.full_charge_request
    bench.controller.remote.command("max_charge_voltage_v", "54")
    assert not bench.run().limits.full_charge_request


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


def test_a_battery_that_is_discharging_above_a_low_charge_voltage_is_not_full():
    bench = managed(1)
    set_all(bench, 3290, soc_pct=60, current_a=-10, charge_voltage_limit_v=52.5)
    assert after(bench, 1200, 5).limits.soc_pct == 60


def test_a_bms_whose_voltage_comes_and_goes_does_not_put_off_the_end_of_absorption():
    bench = managed(1, absorption_max_s=1800)
    for minute in range(32):
        asked_v = 54.0 if minute % 10 == 5 else 56.8
        set_all(bench, 3425, soc_pct=98, charge_voltage_limit_v=asked_v)
        snapshot = after(bench, 60, 10)
    assert snapshot.phase == "float"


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


def test_one_wire_that_adds_to_the_packs_voltage_completes_no_charge():
    bench = managed(1, stack={"charge_voltage_v": 53.6})
    bench.set(0, cell_voltages_mv=cells(4200, rest_mv=3290), soc_pct=45)
    assert after(bench, 3 * HOUR_S).phase == "bulk"


def test_a_deadline_that_passed_before_a_restart_leaves_the_owners_voltage():
    bench, shorter = (managed(stack={"charge_voltage_v": 55.2}, absorption_max_s=s) for s in (7200, 60))
    set_all(bench, 3450, soc_pct=99, current_a=8.0)
    assert after(bench, 600).phase == "absorption"
    bench.controller.policy = shorter.controller.policy
    restart(bench)
    snapshot = bench.run()
    assert (snapshot.phase, snapshot.limits.charge_v.value) == ("float", 55.2)


def test_a_bms_buys_no_full_charge_in_float():
    bench = floating(force_charge=True)
    set_all(bench, 3340, soc_pct=99, full_charge_request=True)
    snapshot = after(bench, 600)
    assert snapshot.limits.charge_a.value > 0
    assert (snapshot.phase, snapshot.limits.full_charge_request) == ("float", False)


def test_no_gauge_is_reset_by_a_voltage_that_the_cap_forbids():
    bench = managed()
    bench.controller.remote.command("max_charge_voltage_v", "55.2")
    set_all(bench, 3448, soc_pct=90, current_a=0.5)
    assert after(bench, 1800).phase == "float"


def test_a_small_limit_of_our_own_is_not_blamed_on_the_inverter():
    bench = managed(stack={"max_charge_current_a": 1})
    set_all(bench, 3420, soc_pct=99, current_a=0.5)
    snapshot = after(bench, HOUR_S)
    assert (snapshot.phase, snapshot.notices) == ("absorption", ())


def test_cells_that_are_not_read_again_are_not_sustained():
    bench = managed(1, stack={"stale_after_s": 60})
    set_all(bench, 3450, soc_pct=90)
    bench.run()
    bench.packs[0] = Reading(0, current_a=0.0, protections=frozenset())
    assert bench.run(55).phase == "bulk"
