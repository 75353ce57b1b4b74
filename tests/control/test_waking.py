import pytest

from gateway.control.controller import Controller
from gateway.control.memory import Memory
from gateway.model import Alarm, Reading, Source
from gateway.sim.healthy import healthy
from tests.support.bench import (
    DAY_S,
    HOUR_S,
    Bench,
    after,
    cells,
    managed,
    notices,
    restart,
    set_all,
)

EMPTY = {"cell_mv": 2750, "soc_pct": 1}


def silenced(bench, **last_seen):
    set_all(bench, **last_seen)
    bench.run(2)
    bench.packs.clear()
    return bench


def restarted(bench):
    """With silent packs no round ever ends, so `ready` stays false."""
    memory = Memory.model_validate_json(bench.controller.remember().model_dump_json())
    bench.controller = Controller(bench.controller.policy, memory=memory)
    return bench


def offers(bench, seconds):
    snapshots = [after(bench, 5, 5) for _ in range(seconds // 5)]
    return [each for each in snapshots if not each.fresh and each.limits and each.limits.charge_a.value]


@pytest.mark.parametrize(
    ("name", "volts", "amperes", "buys"),
    [("seplos-polo", 51.2, 5, False), ("pylontech-us2000b-plus", 48, 2.5, True)],
)
@pytest.mark.parametrize("restart", [False, True])
def test_an_empty_silent_stack_gets_short_spaced_offers(name, volts, amperes, buys, restart):
    bench = silenced(managed(3, name), **EMPTY)
    made = offers(restarted(bench) if restart else bench, 1800)
    assert len(made) * 5 == 3 * 60
    for snapshot in made:
        limits = snapshot.limits
        assert (snapshot.phase, snapshot.fresh, snapshot.totals.pack_count) == ("waking", False, 3)
        assert (limits.charge_v.value, limits.charge_a.value, limits.discharge_a.value) == (volts, amperes, 0)
        assert (limits.charge_a.reason.rule, limits.force_charge) == ("waking", buys)
    between = bench.run()
    assert (between.limits.charge_a.value, between.limits.force_charge) == (0, False)
    assert "stack_asleep" in [notice.code for notice in between.notices]


@pytest.mark.parametrize(
    "last_seen",
    [
        {},
        {"cell_mv": 3190, "soc_pct": 10},
        {"soc_pct": 0},
        {"cell_mv": 2890, "soc_pct": 40, "current_a": -45},
        {"cell_mv": 3000, "soc_pct": 2, "current_a": 20},
        {"cell_voltages_mv": cells(2600, rest_mv=3340)},
        {**EMPTY, "cells": 15, "cell_mv": None, "cell_voltages_mv": (2750,) * 15},
    ],
    ids=["half full", "at the stop", "drifted gauge", "sagging", "charging", "failed cell", "wrong profile"],
)
def test_a_pulled_cable_is_not_sleep(last_seen):
    bench = silenced(managed(), **last_seen)
    after(bench, 15, 15)
    assert not offers(bench, 700) and not offers(restarted(bench), 700)


def test_one_empty_pack_among_charged_ones_is_a_pulled_cable_whichever_goes_stale_last():
    bench = managed()
    bench.set(0, cell_voltages_mv=(2750,) * 16, soc_pct=1)
    bench.run()
    del bench.packs[1]
    bench.run(3)
    bench.packs.clear()
    bench.run(12)
    assert not offers(bench, 700)


def test_a_day_of_standby_at_the_stop_counts_as_empty():
    bench = managed()
    set_all(bench, 3190, soc_pct=10)
    after(bench, DAY_S + 7200, 3600)
    bench.packs.clear()
    bench.run(12)
    assert offers(bench, 100)


@pytest.mark.parametrize("stopped", [0, 1])
def test_standby_counts_whichever_pack_has_stopped_the_discharge(stopped):
    bench = managed()
    set_all(bench, 3190, soc_pct=14)
    bench.set(stopped, cell_voltages_mv=(3190,) * 16, soc_pct=14, discharge_allowed=False)
    after(bench, DAY_S + 7200, 3600)
    bench.packs.clear()
    bench.run(12)
    assert offers(bench, 100)


@pytest.mark.parametrize("celsius", [-3.0, 55.0])
def test_a_temperature_forbids_it_until_it_is_hours_old(celsius):
    bench = silenced(managed(), **EMPTY, cell_temperatures_c=(celsius,))
    assert not offers(bench, 700)
    after(bench, 7200)
    assert not offers(restarted(bench), 2400)
    assert "wake_held_back" in [notice.code for notice in bench.run().notices]
    assert offers(bench, 700)


def test_it_ends_when_a_pack_answers_even_before_a_round_has_ended():
    bench = restarted(silenced(managed(), **EMPTY))
    assert bench.run(12).phase == "waking"
    bench.set(0, cell_voltages_mv=(2750,) * 16, protections=frozenset({Alarm.CELL_UNDERVOLTAGE}))
    bench.controller.take("0", bench.packs[0], Source(), bench.now_s)
    assert bench.currents(1) == (0, 0)
    bench.controller.ready = True
    assert (bench.currents(), bench.run().phase) == ((50, 0), "bulk")


@pytest.mark.parametrize(
    ("control", "value", "amperes"), [("charge_enabled", "OFF", 0), ("max_charge_current_a", "2", 2)]
)
def test_remote_controls_still_lower_the_offer(control, value, amperes):
    bench = silenced(managed(), **EMPTY)
    bench.controller.remote.command(control, value)
    snapshot = bench.run(30)
    assert (snapshot.phase, snapshot.limits.charge_a.value) == ("waking", amperes)


def test_on_request_it_offers_once_and_never_below_the_battery():
    bench = silenced(managed())
    bench.run(12)
    bench.controller.remote.command("wake", "PRESS")
    made = offers(bench, 1300)
    assert (len(made) * 5, {snapshot.limits.charge_v.value for snapshot in made}) == (60, {53.3})


def test_requests_cannot_be_strung_into_a_steady_charge():
    bench, offered_s = silenced(managed()), 0
    bench.run(12)
    for _ in range(120):
        bench.controller.remote.command("wake", "PRESS")
        offered_s += 5 * len(offers(bench, 5))
    assert 0 < offered_s <= 300


def test_a_request_wakes_packs_that_were_never_seen_but_not_one_that_was_full():
    unseen, full = managed(0), silenced(managed(), cell_voltages_mv=cells(3610))
    unseen.controller.ready = False
    full.run(12)
    assert unseen.run(30).limits is None
    for bench in (unseen, full):
        bench.controller.remote.command("wake", "PRESS")
    assert (bool(offers(unseen, 100)), offers(full, 100)) == (True, [])


def test_a_request_while_packs_answer_is_not_kept_for_later():
    bench = managed()
    bench.controller.remote.command("wake", "PRESS")
    silenced(bench).run(12)
    assert not offers(bench, 100)


@pytest.mark.parametrize(("charging", "wakes"), [({}, False), ({"wake": True}, True)])
def test_table_mode_wakes_only_by_setting(charging, wakes):
    assert bool(offers(silenced(Bench(2, charging=charging), **EMPTY), 100)) == wakes


def test_an_empty_stack_that_lingers_does_not_keep_rewriting_the_state():
    bench, stored = managed(), []
    for cell_mv in range(2850, 2750, -1):
        set_all(bench, cell_mv, soc_pct=cell_mv / 1000)
        bench.run()
        stored.append(bench.controller.remember().empty)
    assert 1 <= len(set(stored)) <= 3 and all(stored)


@pytest.mark.parametrize(
    "says",
    [
        healthy(0, cell_voltages_mv=cells(400, rest_mv=2800)),
        Reading(0, protections=frozenset({Alarm.HARDWARE_FAULT})),
    ],
    ids=["a ruined cell", "a fault, without measurements"],
)
def test_no_charge_is_offered_to_an_empty_pack_that_goes_on_reporting(says):
    bench = silenced(managed(1), **EMPTY)
    bench.run(12)
    bench.packs[0] = says
    assert not offers(bench, 1300)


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


def test_an_empty_pack_that_goes_on_reporting_frost_is_offered_no_charge():
    bench = managed(1)
    set_all(bench, 2800, soc_pct=1, cell_temperatures_c=(-5.0,) * 4)
    bench.run()
    bench.packs[0] = Reading(0, protections=frozenset({Alarm.CHARGE_UNDERTEMPERATURE}))
    assert {after(bench, 30, 30).limits.charge_a.value for _ in range(480)} == {0}


def test_after_a_restart_a_fault_that_is_heard_without_measurements_rules_out_waking():
    bench = managed(1)
    set_all(bench, 2800, soc_pct=1)
    bench.run()
    restart(bench)
    bench.packs[0] = Reading(0, protections=frozenset({Alarm.HARDWARE_FAULT}))
    assert "waking" not in {bench.run().phase for _ in range(90)}


def test_the_wake_button_keeps_within_a_packs_last_limit():
    bench = managed(1)
    bench.set(0, charge_current_limit_a=2)
    bench.run()
    bench.packs.clear()
    bench.run(15)
    bench.controller.remote.command("wake", "PRESS")
    assert bench.run().limits.charge_a.value == 2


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


@pytest.mark.parametrize(
    "last",
    [{"cell_mv": 3420, "charge_allowed": False}, EMPTY | {"protections": frozenset({Alarm.HARDWARE_FAULT})}],
)
def test_a_full_cell_or_a_fault_rules_out_the_button_and_a_notice_says_so(last):
    bench = silenced(managed(1), **last)
    bench.run(15)
    bench.controller.remote.command("wake", "PRESS")
    assert not offers(bench, 60)
    assert "pack_removed" in notices(bench.run())["wake_held_back"].text


def test_an_offer_is_not_below_the_discharge_voltage_of_a_bms():
    bench = silenced(managed(1, "pylontech-us3000c"), **EMPTY, discharge_voltage_limit_v=48.5)
    limits = offers(bench, 60)[0].limits
    assert (limits.charge_v.value, limits.discharge_v.value) == (48.5, 48.5)


def test_after_a_restart_an_offer_is_above_a_battery_that_had_recovered():
    bench = managed(1, "pylontech-us3000c")
    set_all(bench, 3190, soc_pct=1)
    bench.run(2)
    silenced(bench, cell_mv=3260, soc_pct=1, protections=frozenset({Alarm.LOW_SOC}))
    assert offers(restarted(bench), 60)[0].limits.charge_v.value >= 48.9 + 0.5


def test_replies_that_cannot_be_true_are_no_wait_for_warmth():
    bench = managed(1)
    set_all(bench, **EMPTY, cell_temperatures_c=(-5.0,) * 4)
    bench.run(2)
    set_all(bench, 2750, soc_pct=250)
    after(bench, 4 * HOUR_S, 30)
    bench.packs.clear()
    assert not offers(bench, 1200)


def test_a_pack_that_was_lost_when_full_does_not_keep_the_emptied_rest_asleep():
    bench = managed()
    set_all(bench, 3410, soc_pct=99)
    bench.run()
    del bench.packs[1]
    bench.run(15)
    set_all(bench, **EMPTY)
    bench.run(600)
    assert offers(silenced(bench, **EMPTY), 60)


def test_a_stack_that_has_idled_low_for_a_day_is_woken_whoever_stopped_the_discharge():
    bench = managed()
    set_all(bench, 3210, soc_pct=14)
    assert after(bench, 30 * HOUR_S, 600).limits.discharge_a.value == 100
    assert offers(silenced(bench, cell_mv=3210, soc_pct=14), 60)


def test_a_pack_that_still_gives_its_frost_is_not_silent():
    bench = silenced(managed(1), **EMPTY, cell_temperatures_c=(-6.0,) * 4)
    bench.packs[0] = Reading(0, cell_temperatures_c=(-6.0,) * 4)
    after(bench, 4 * HOUR_S)
    assert not offers(bench, 1200)


def test_the_others_rebound_gives_a_lost_pack_no_full_cell():
    bench = managed()
    bench.set(0, cell_voltages_mv=(3205,) * 16, soc_pct=8, discharge_enabled=False)
    bench.set(1, cell_voltages_mv=(2950,) * 16, soc_pct=4, current_a=-30.0)
    bench.run(5)
    del bench.packs[0]
    bench.run(15)
    assert offers(silenced(bench, cell_mv=3160, soc_pct=4), 60)
