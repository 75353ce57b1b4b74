import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.model import Alarm, Source, Thresholds
from tests.support.bench import Bench, cells

COLD = {"cell_temperatures_c": (4.0,) * 4}  # 10 A of charge


def test_equal_packs_add_up_and_the_users_caps_hold():
    assert Bench(4).currents(1) == (200, 200)
    assert Bench(4, charge_current_a=30, max_discharge_current_a=120).currents(1) == (120, 120)


def test_one_slow_pack_slows_them_all():
    bench = Bench(4)
    bench.set(1, **COLD)
    assert bench.currents() == (40, 200)


def test_shares_start_from_capacity():
    bench = Bench(2)
    bench.set(1, capacity_ah=300)
    assert bench.currents() == pytest.approx((50 / 0.75,) * 2, abs=0.01)


def test_shares_are_learnt_from_steady_rounds_for_one_direction():
    bench = Bench(2)
    bench.set(0, current_a=30)
    bench.set(1, current_a=10)
    assert bench.currents() == (pytest.approx(50 / 0.75, abs=0.01), 100)
    assert bench.run().limits.charge_a.reason[::2] == ("share", "0")


@pytest.mark.parametrize("currents_a", [(1.5, 0.2), (30, -10)])
def test_nothing_is_learnt_from_small_or_opposed_currents(currents_a):
    bench = Bench(2)
    for address, current_a in enumerate(currents_a):
        bench.set(address, current_a=current_a)
    assert bench.currents(20) == (100, 100)


@pytest.mark.parametrize("phase_s", range(4))
def test_a_load_step_between_two_packs_is_not_one_pack_carrying_everything(phase_s):
    bench = Bench(2)
    bench.run(5 + phase_s)
    bench.set(1, current_a=-40)
    assert bench.currents(1) == (100, 100)
    bench.set(0, current_a=-40)
    assert [bench.currents(1) for _ in range(8)] == [(100, 100)] * 8


def test_a_pack_that_has_blocked_itself_does_not_stop_the_others():
    bench = Bench(3)
    full = {"cell_voltages_mv": cells(3660), "protections": frozenset({Alarm.CELL_OVERVOLTAGE})}
    bench.set(0, **full, charge_enabled=False)
    assert bench.currents() == (100, 150)
    bench.set(0, **full, charge_enabled=False, limiter_on=True)
    assert bench.currents() == (0, 150)
    bench.set(0, **full)
    assert bench.currents() == (0, 150)


def test_a_pack_on_its_limiter_is_not_counted_on():
    bench = Bench(3)
    bench.set(0, charge_enabled=False, limiter_on=True)
    assert bench.currents() == (100, 150)


def test_a_bms_is_a_further_ceiling():
    bench = Bench(2)
    bench.set(0, charge_current_limit_a=20, charge_voltage_limit_v=54.4, discharge_allowed=False)
    assert bench.currents() == (40, 0)
    assert bench.run().limits.charge_v.value == 54.4


def test_thresholds_cap_the_settings_with_a_warning():
    bench = Bench(1)
    tight = Thresholds(cell_high_mv=3550, pack_high_v=55.0, pack_low_v=49.0, charge_current_a=40)
    bench.set(0, thresholds=tight)
    snapshot = bench.run()
    limits = snapshot.limits
    assert (limits.charge_a.value, limits.charge_v.value, limits.discharge_v.value) == (38, 54.6, 49.0)
    assert [notice.code for notice in snapshot.notices] == ["setting_would_trip"]
    bench.set(0, thresholds=tight, cell_voltages_mv=cells(3525))
    assert bench.currents()[0] == 0


def test_limits_fall_at_once_and_rise_within_ten_seconds():
    bench = Bench(2)
    assert bench.currents(1) == (100, 100)
    bench.set(0, cell_voltages_mv=cells(3600))
    assert bench.controller.take("0", bench.packs[0], Source(), bench.now_s)
    assert bench.currents(1) == (0, 100)
    bench.set(0)
    rising = [bench.currents(1)[0] for _ in range(10)]
    assert 0 < rising[0] < 20 and rising == sorted(rising) and rising[-1] == 100


def test_a_protection_needs_the_whole_stack():
    bench = Bench(2)
    hot = {"protections": frozenset({Alarm.MOSFET_OVERTEMPERATURE})}
    bench.set(0, **hot)
    totals = bench.run().totals
    assert (totals.warnings, totals.protections) == (hot["protections"], set())
    bench.set(1, **hot)
    assert bench.run().totals.protections == hot["protections"]
    bench.set(1)
    bench.run()
    del bench.packs[1]
    assert bench.run(12).totals.protections == set()


PACKS = st.fixed_dictionaries(
    {
        "capacity_ah": st.floats(40, 320),
        "cell_voltages_mv": st.sampled_from([3300] * 6 + [2900, 2970, 3040, 3490, 3540, 3580, 3620]).map(
            cells
        ),
        "cell_temperatures_c": st.tuples(st.sampled_from([22] * 6 + [-9, -1, 4, 9, 41, 47, 51])),
        "charge_current_limit_a": st.none() | st.floats(0, 80),
        "charge_enabled": st.sampled_from([True, True, True, False]),
        "discharge_enabled": st.sampled_from([True, True, True, False]),
    }
)


@settings(max_examples=300)
@given(
    packs=st.lists(st.tuples(PACKS, st.floats(0.5, 2)), min_size=1, max_size=16),
    direction=st.sampled_from(["charge", "discharge"]),
    flowing=st.booleans(),
)
def test_no_mix_of_packs_gives_any_pack_more_than_its_limit(packs, direction, flowing):
    """At rest, current would divide by capacity; once it flows, by whatever the cables make of it."""
    bench = Bench(0)
    conductances = [
        pack["capacity_ah"] * (cable if flowing else 1) * pack[f"{direction}_enabled"]
        for pack, cable in packs
    ]
    for address, ((pack, _), conductance) in enumerate(zip(packs, conductances, strict=True)):
        bench.set(address, **pack, current_a=flowing * conductance * (0.2 if direction == "charge" else -0.2))
    snapshot = bench.run(8)
    stack_a = getattr(snapshot.limits, f"{direction}_a").value
    own_a = [getattr(state, f"{direction}_a").value for state in snapshot.packs]
    assert stack_a <= sum(own_a) + 1e-6
    for conductance, limit_a in zip(conductances, own_a, strict=True):
        assert stack_a * conductance <= limit_a * sum(conductances) + 1e-3


def test_a_masters_totals_are_named_so_and_complained_of_only_after_the_first_round():
    bench = Bench(0)
    bench.set(18, whole_stack=True, pack_count=3, cell_voltages_mv=cells(3600))
    bench.controller.ready = False
    assert bench.run().notices == ()
    bench.controller.ready = True
    snapshot = bench.run()
    assert (snapshot.limits.charge_a.reason.pack, snapshot.limits.discharge_a.value) == ("totals", 150)
    assert [notice.code for notice in snapshot.notices] == ["totals_only"]


@pytest.mark.parametrize("ends_by", ["the switch", "an hour"])
def test_a_switch_that_conducts_while_off_keeps_the_charge_stopped_once_the_current_has_gone(ends_by):
    bench, off = Bench(2), {"cell_voltages_mv": cells(3700), "charge_enabled": False}
    bench.set(0, **off, current_a=10)
    assert bench.currents()[0] == 0
    bench.set(0, **off)
    assert {bench.currents(1)[0] for _ in range(600)} == {0}
    assert [notice.code for notice in bench.run().notices] == ["switch_conducts"]
    if ends_by == "the switch":
        bench.set(0)
        bench.run()
        bench.set(0, **off)
    assert bench.currents(10 if ends_by == "the switch" else 3020)[0] == 50


def test_packs_that_are_all_on_their_limiters_get_what_the_first_to_leave_it_may_take():
    bench = Bench(4)
    for address in range(4):
        bench.set(address, limiter_on=True)
    assert bench.currents() == (50, 200)
