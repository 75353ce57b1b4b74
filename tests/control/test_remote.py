import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.control.controller import Controller
from gateway.control.remote import CAPS, SOC_BOUNDS_PCT, SWITCHES, Remote
from gateway.model import Controls
from tests.support.bench import Bench, cells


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
