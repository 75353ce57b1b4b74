"""A few of the benchmark's stories, one day each, with the real controller in the loop."""

from dataclasses import replace
from itertools import pairwise

import pytest

from gateway.control.controller import Controller
from gateway.sim.plant.build import Build
from gateway.sim.plant.draw import draw
from gateway.sim.plant.faults import Fault
from gateway.sim.plant.judge import score
from gateway.sim.plant.loop import ClosedLoop, Scenario
from gateway.sim.plant.site import HOUR_S, Site

RUNNER = Scenario("superpack-100", 2, "slow", faults=(Fault("runner", 5),))
FROST = Scenario("seplos-polo", 2, "deaf-to-current", Site(room_c=8.5, room_swing_c=16))
DROPOUT = Scenario(
    "pylontech-us2000b-plus",
    inverter="dumping",
    site=Site(sun_c=(0.9,)),
    faults=(Fault("power", 0, after_s=2.6 * HOUR_S), Fault("data", 0, after_s=2.6 * HOUR_S)),
    soc_pct=10,
)


@pytest.mark.parametrize(
    ("scenario", "usual_misses"),
    [(RUNNER, {"trips", "cell"}), (FROST, {"cold"}), (DROPOUT, {"overload"})],
    ids=["runner", "frost", "dropout"],
)
def test_managed_mode_meets_the_targets_that_the_usual_gateway_misses(scenario, usual_misses):
    managed = score(scenario, days=1)
    assert set(managed.misses()) <= ({"slower"} if scenario is FROST else set()), managed
    assert (
        managed.energy_pct or scenario is FROST
    ) and managed.dumped_ah < 0.1  # that day is too short to fill
    assert usual_misses <= set(score(scenario, days=1, usual=True).misses())


def test_the_judge_sees_a_gateway_that_wastes_energy_and_time():
    timid = Scenario(packs=1, stack={"max_charge_current_a": 15, "max_discharge_current_a": 3})
    assert {"energy", "slower"} <= set(score(timid, days=1).misses())


@pytest.mark.parametrize(("mode", "wakes"), [("managed", True), ("table", False)])
def test_a_stack_that_ran_flat_overnight_is_back_in_service_across_a_restart(mode, wakes):
    flat = (Fault("gauge", 30), Fault("drain", 2), Fault("drain", 0, after_s=5 * HOUR_S))
    loop = ClosedLoop(Scenario(packs=1, faults=flat, soc_pct=8, start_h=0, charging={"mode": mode}))
    *_, asleep = loop.run(5 / 24)
    assert not asleep.fresh
    loop.gateway = Controller(loop.policy, memory=loop.gateway.remember())
    *_, last = loop.run(4 / 24)
    assert (last.fresh and last.totals.soc_pct > 30) == wakes


def test_a_heater_is_fed_until_the_pack_can_be_charged():
    frozen = Scenario(packs=1, site=Site(room_c=-3, room_swing_c=0), faults=(Fault("heater", 2),))
    loop = ClosedLoop(replace(frozen, charging={"heater_current_a": 2}))
    for snapshot in loop.run(4 / 24):
        assert loop.plant.current_a < 0.01 or snapshot.totals.coldest_c.value > 0
    assert snapshot.totals.current_a > 4


@pytest.mark.parametrize("number", [2, 14, 26])
def test_drawn_scenarios_meet_every_target(number):
    drawn = draw(1, number)
    assert drawn == draw(1, number) != draw(2, number)
    managed = score(drawn.scenario, days=1)
    assert (list(managed.misses()), managed.floated) == ([], True), managed


def test_a_step_that_resistance_alone_can_reach_is_not_hunted_around():
    build = Build(resistance_mv_per_c=175, lowest_health=0.7, round_s=0.5)
    site = Site(sun_c=(0.7,), generator=True)
    loop = ClosedLoop(Scenario("pylontech-us2000b-plus", 2, site=site, soc_pct=15, seed=3, build=build))
    limits_a = [snapshot.limits.charge_a.value for snapshot in loop.run(1 / 24)]
    assert 20 < limits_a[-1] < 0.9 * limits_a[0]  # held back, but never down to the step's 0.2C
    assert all(abs(later - before) < 0.1 * before for before, later in pairwise(limits_a))


def test_the_last_pack_to_fill_is_not_overloaded_as_the_others_drop_away():
    emptier = (Fault("link", 0.8, pack=1), Fault("cable", 2, pack=1))
    slow = Scenario("seplos-polo", 2, "slow", Site(sun_c=(0.8,), generator=True), emptier)
    assert "overload" not in score(replace(slow, build=Build(ripple=0.07, round_s=3.5)), days=1).misses()


def test_the_judge_sees_a_dark_house_and_a_flattering_soc():
    table = Scenario("superpack-100", 1, soc_pct=60, start_h=18, charging={"mode": "table"})
    assert "dark" in score(replace(table, faults=(Fault("gauge", -25),)), days=1).misses()
    assert "empty" in score(replace(table, faults=(Fault("gauge", 25),)), days=1).misses()


def test_a_run_is_the_same_each_time():
    first, second = (list(ClosedLoop(RUNNER).run(1 / 24)) for _ in range(2))
    assert first == second and first[-1].totals.current_a > 0


def test_a_request_to_buy_excuses_no_dark_house_off_grid():
    site, gauge = Site(grid=False), (Fault("gauge", -58),)
    charging = {"mode": "table", "force_charge": True}
    scenario = Scenario("superpack-100", 1, "obedient", site, gauge, 60, 18, charging=charging)
    assert "dark" in score(scenario, days=1).misses()


@pytest.mark.parametrize("fault", [Fault("runer", 2), Fault("runner", 2, cell=0), Fault("runner", 2, pack=3)])
def test_a_fault_that_cannot_be_applied_is_refused(fault):
    with pytest.raises(ValueError, match=r"use one of|outside the stack"):
        ClosedLoop(Scenario(faults=(fault,)))
