import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.control.controller import Controller
from gateway.control.remote import CAPS, SOC_BOUNDS_PCT, SWITCHES, Remote
from gateway.model import Controls
from tests.support.bench import DAY_S, Bench, after, cells, managed, restart, set_all


def commanded(soc_pct=50.0, **commands):
    bench = Bench()
    bench.set(0, soc_pct=soc_pct)
    for name, payload in commands.items():
        bench.controller.remote.command(name, payload)
    return bench


@pytest.mark.parametrize(
    ("name", "payload", "currents", "reason"),
    [
        ("charge_enabled", " off\n", (0, 50), "charge_enabled is OFF"),
        ("discharge_enabled", "OFF", (50, 0), "discharge_enabled is OFF"),
        ("max_charge_current_a", "12.5", (12.5, 50), "max_charge_current_a is 12.5 A"),
        ("max_discharge_current_a", "0", (50, 0), "max_discharge_current_a is 0 A"),
        ("soc_ceiling_pct", "50", (0, 50), "the SOC ceiling of 50 % was reached"),
        ("soc_floor_pct", "60", (50, 0), "the SOC floor of 60 % was reached"),
    ],
)
def test_a_control_tightens_one_direction_is_the_reason_and_outlasts_a_restart(
    name, payload, currents, reason
):
    bench = commanded(**{name: payload})
    assert bench.currents() == currents
    bench.controller = Controller(bench.controller.policy, (), bench.controller.remember())
    bench.controller.ready = True
    limits = bench.run().limits
    assert f"remote: {reason}" in (str(limits.charge_a.reason), str(limits.discharge_a.reason))


@given(
    st.dictionaries(
        st.sampled_from([*SWITCHES, *CAPS, *SOC_BOUNDS_PCT]),
        st.sampled_from(["ON", "OFF", "NONE"])
        | st.floats().map(str)
        | st.integers(0, 3000).map(str)
        | st.text("01.,-e N"),
    )
)
def test_no_command_raises_a_limit(commands):
    bench = Bench()
    bench.set(0, cell_voltages_mv=cells(3605))
    for name, payload in commands.items():
        before = bench.controller.remote.controls
        try:
            bench.controller.remote.command(name, payload)
        except ValueError:
            assert bench.controller.remote.controls == before
    charge_a, discharge_a = bench.currents(2)
    assert charge_a == 0 <= discharge_a <= 50


@pytest.mark.parametrize(
    ("name", "payload"),
    [
        *(("max_charge_current_a", p) for p in ("", "-1", "nan", "inf", "1e999", "1,5", "1_0", "٤", "10 A")),
        ("charge_enabled", "1"),
        ("soc_ceiling_pct", "101"),
        ("soc_ceiling_pct", "55"),  # below the floor
        ("wake", ""),
        ("reboot", "PRESS"),
    ],
)
def test_a_malformed_command_changes_nothing(name, payload):
    remote = Remote(Controls(soc_floor_pct=60))
    with pytest.raises(ValueError):
        remote.command(name, payload)
    assert (remote.controls, remote.pressed) == (Controls(soc_floor_pct=60), set())


@pytest.mark.parametrize("payload", ["none", "2000"])
def test_a_cap_can_be_lifted(payload):
    remote = Remote(Controls(max_charge_current_a=10))
    remote.command("max_charge_current_a", payload)
    assert remote.controls == Controls()


def test_the_ceiling_lets_go_two_points_lower_even_if_its_command_is_repeated():
    bench, charges_a = commanded(soc_pct=79.0), []
    for soc_pct in (79.0, 80.0, 78.5, 78.0):
        bench.set(0, soc_pct=soc_pct)
        bench.controller.remote.command("soc_ceiling_pct", "80")
        charges_a.append(bench.currents()[0])
    assert charges_a == [50, 0, 0, 50]


@pytest.mark.parametrize(("floor", "floor_after"), [("60", 0), ("20", 20)])
def test_what_holds_back_the_discharge_is_undone_after_five_minutes_without_the_broker(floor, floor_after):
    bench = commanded(
        charge_enabled="OFF", discharge_enabled="OFF", max_discharge_current_a="1", soc_floor_pct=floor
    )
    remote, before = bench.controller.remote, bench.run().controls
    for reachable, now_s in ((False, 0), (True, 200), (False, 499)):
        remote.watch_link(reachable=reachable, now_s=now_s)
    assert remote.controls == before
    remote.watch_link(reachable=False, now_s=501)
    assert remote.controls == Controls(charge_enabled=False, soc_floor_pct=floor_after)


def without_a_broker(bench, seconds):
    for _ in range(seconds // 10):
        snapshot = after(bench, 10, 10)
        bench.controller.remote.watch_link(reachable=False, now_s=bench.now_s)
    return snapshot


@pytest.mark.parametrize("name", ["seplos-polo", "pylontech-us2000b-plus"])
@pytest.mark.parametrize("is_asked", [False, True])
def test_a_full_charge_passes_the_ceiling_once(name, is_asked):
    bench = managed(1, name)
    bench.controller.remote.command("soc_ceiling_pct", "80")
    set_all(bench, soc_pct=80)
    assert bench.currents()[0] == 0
    if is_asked:
        bench.controller.remote.command("full_charge", "PRESS")
    else:
        after(bench, 14 * DAY_S, DAY_S)
    assert bench.currents()[0] >= 25
    set_all(bench, 3500 if "seplos" in name else 3545, soc_pct=100)
    assert after(bench, 2400).phase == "float"
    set_all(bench, soc_pct=80)
    snapshot = after(bench, 600)
    assert (snapshot.limits.charge_a.value, snapshot.limits.full_charge_request) == (0, False)
    assert snapshot.controls == Controls(soc_ceiling_pct=80)


def test_a_full_charge_that_a_voltage_cap_forbids_does_not_pass_the_ceiling():
    bench = managed()
    for name, payload in (
        ("soc_ceiling_pct", "50"),
        ("max_charge_voltage_v", "54"),
        ("full_charge", "PRESS"),
    ):
        bench.controller.remote.command(name, payload)
    assert bench.currents()[0] == 0


def test_a_full_charge_can_be_withdrawn():
    bench = managed(full_charge_request=True)
    for payload, told in (("PRESS", (56.0, True)), ("OFF", (55.2, False))):
        bench.controller.remote.command("full_charge", payload)
        restart(bench)
        limits = bench.run().limits
        assert (limits.charge_v.value, limits.full_charge_request) == told


HOLDS = [("max_charge_current_a", "0"), ("charge_enabled", "OFF"), ("max_charge_voltage_v", "48")]


@pytest.mark.parametrize(("name", "payload"), HOLDS)
def test_without_a_broker_a_hold_on_the_charge_is_lifted_at_the_discharge_stop(name, payload):
    bench = managed()
    bench.controller.remote.command(name, payload)
    assert without_a_broker(bench, 900).limits.charge_a.value == 0
    set_all(bench, 3190, soc_pct=10)
    assert without_a_broker(bench, 30).limits.charge_a.value == 100


def test_without_a_broker_a_hold_does_not_keep_a_stack_asleep():
    bench = managed()
    bench.controller.remote.command("max_charge_current_a", "0")
    set_all(bench, 2750, soc_pct=1)
    bench.run(2)
    bench.packs.clear()
    restart(bench)
    bench.run(20)
    assert max(without_a_broker(bench, 10).limits.charge_a.value for _ in range(70)) == 5


def buying(**charging):
    bench = managed(force_charge=True, **charging)
    bench.controller.remote.command("grid_charge", "ON")
    assert bench.run().limits.force_charge
    return bench


def test_grid_charge_is_refused_unless_the_settings_allow_buying():
    bench = managed()
    with pytest.raises(ValueError, match="force_charge"):
        bench.controller.remote.command("grid_charge", "ON")
    assert not bench.run().limits.force_charge


def at_the_ceiling(bench):
    bench.controller.remote.command("soc_ceiling_pct", "50")
    bench.run()


def completed(bench):
    set_all(bench, 3450, soc_pct=100)
    after(bench, 780)


def repeated_for_six_hours(bench):
    for _ in range(6):
        assert bench.run().limits.force_charge
        bench.controller.remote.command("grid_charge", "ON")
        after(bench, 3600, 600)


@pytest.mark.parametrize("mode", ["managed", "table"])
@pytest.mark.parametrize(
    "end",
    [
        lambda bench: bench.controller.remote.command("grid_charge", "OFF"),
        lambda bench: without_a_broker(bench, 320),
        at_the_ceiling,
        completed,
        repeated_for_six_hours,
        restart,
    ],
)
def test_grid_charge_ends_for_good(mode, end):
    bench = buying(mode=mode)
    end(bench)
    set_all(bench, soc_pct=40)
    snapshot = after(bench, 120)
    assert (snapshot.limits.force_charge, snapshot.controls.grid_charge) == (False, False)


@pytest.mark.parametrize("mode", ["managed", "table"])
@pytest.mark.parametrize(
    ("cap", "volts", "amperes"), [("58", 55.2, 100), ("54.4", 54.4, 100), ("53.2", 53.2, 25), ("50", 53.0, 0)]
)
def test_the_voltage_cap_only_lowers_and_never_below_the_battery(mode, cap, volts, amperes):
    bench = managed(mode=mode)
    bench.controller.remote.command("max_charge_voltage_v", cap)
    snapshot = after(bench, 3 * 3600, 600)
    limits = snapshot.limits
    assert (limits.charge_v.value, limits.charge_a.value) == (volts, pytest.approx(amperes))
    assert limits.soc_pct == 50 and snapshot.phase in ("bulk", "table")
    bench.controller.remote.command("max_charge_voltage_v", "none")
    assert bench.run().limits.charge_v.value == 55.2


def test_what_a_removed_pack_forbade_lapses_but_not_while_it_answers():
    bench = managed()
    command = bench.controller.remote.command
    bench.set(0, cell_voltages_mv=cells(2880))
    bench.run()
    with pytest.raises(ValueError, match="answers"):
        command("pack_removed", "0")
    bench.set(0, cell_voltages_mv=cells(0))  # lost, since this cannot be used; but it is there
    bench.run(15)
    with pytest.raises(ValueError, match="answers"):
        command("pack_removed", "0")
    del bench.packs[0]
    assert bench.currents(60) == (50, 0)
    with pytest.raises(ValueError, match="lost pack: 0"):
        command("pack_removed", "7")
    command("pack_removed", "0")
    snapshot = bench.run(10)
    assert (bench.currents(), snapshot.notices, len(snapshot.packs)) == ((50, 50), (), 1)
    bench.set(0, cell_voltages_mv=cells(2880))
    assert bench.currents(1)[1] == 0
