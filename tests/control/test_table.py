"""Every row at its threshold, inside its hysteresis and at its release."""

import pytest

from gateway.control.profile import Watch, built_in, built_in_names
from gateway.model import Thresholds
from tests.support.bench import Bench, cells, managed, notices

PYLONTECH = "pylontech-us2000b-plus"


def report(bench, watch, value):
    count = bench.controller.policy.profile.cells
    if watch == Watch.PACK_V:
        # Cells that no cell row objects to, as near as they can be to the sum.
        cell_mv = (
            min(3460, max(3210, round(value * 1000 / count))) if count == 15 else round(value * 1000 / count)
        )
        cell_mv = cell_mv if abs(cell_mv * count / 1000 - value) < 2 else 3101
        bench.set(0, cell_voltages_mv=(cell_mv,) * count, voltage_v=value)
    elif watch in (Watch.HIGHEST_CELL_MV, Watch.LOWEST_CELL_MV):
        bench.set(0, cell_voltages_mv=cells(round(value), count))
    elif watch in (Watch.HOTTEST_CELL_C, Watch.COLDEST_CELL_C):
        bench.set(0, cell_temperatures_c=(22.0, value, 22.0, 22.0))
    else:
        key = {Watch.AMBIENT_C: "ambient_temperature_c", Watch.MOSFET_C: "mosfet_temperature_c"}.get(
            watch, "soc_pct"
        )
        bench.set(0, **{key: value})


# The maker's table in amperes, written out apart from the profile: each step is (value, charge, discharge).
MAKERS_TABLE = {
    Watch.HIGHEST_CELL_MV: [
        *[(3499, 25, 25), (3500, 5, 25), (3549, 5, 25), (3550, 1, 25), (3599, 1, 25), (3600, 0, 25)],
        *[(3571, 0, 25), (3570, 1, 25), (3521, 1, 25), (3520, 5, 25), (3471, 5, 25), (3470, 25, 25)],
    ],
    Watch.LOWEST_CELL_MV: [
        *[(3101, 25, 25), (3100, 25, 0), (2901, 25, 0), (2900, 5, 0)],
        *[(2999, 5, 0), (3000, 25, 0), (3199, 25, 0), (3200, 25, 25)],
    ],
    Watch.PACK_V: [
        *[(50.99, 25, 25), (51.0, 10, 25), (53.49, 10, 25), (53.5, 0, 25)],
        *[(53.01, 0, 25), (53.0, 10, 25), (50.51, 10, 25), (50.5, 25, 25)],
        *[(47.01, 25, 25), (47.0, 25, 0), (44.6, 25, 0), (44.52, 25, 0)],
        *[(48.49, 25, 0), (48.5, 25, 25)],
    ],
    Watch.HOTTEST_CELL_C: [
        *[(39.9, 25, 25), (40, 10, 10), (49.9, 10, 10), (50, 2.5, 0), (60, 2.5, 0), (60.1, 0, 0)],
        *[(45.1, 2.5, 0), (45, 10, 10), (35.1, 10, 10), (35, 25, 25)],
    ],
    Watch.COLDEST_CELL_C: [
        *[
            (10.1, 25, 25),
            (10, 10, 25),
            (0.1, 10, 25),
            (0, 2.5, 5),
            (-9.9, 2.5, 5),
            (-10, 2.5, 0),
            (-10.1, 0, 0),
        ],
        *[(-8.1, 2.5, 0), (-8, 2.5, 5), (1.9, 2.5, 5), (2, 10, 25), (11.9, 10, 25), (12, 25, 25)],
    ],
    Watch.SOC_PCT: [
        *[(89.9, 25, 25), (90, 10, 25), (88.1, 10, 25), (88, 25, 25)],
        *[(10.1, 25, 25), (10, 25, 0), (11.9, 25, 0), (12, 25, 25)],
    ],
}


@pytest.mark.parametrize("watch", MAKERS_TABLE)
def test_pylontech_follows_its_makers_table(watch):
    bench = Bench(1, PYLONTECH)
    for value, *expected in MAKERS_TABLE[watch]:
        report(bench, watch, value)
        assert bench.currents() == tuple(expected), value


def test_pylontech_low_pack_voltage_slows_the_charge():
    bench = Bench(1, PYLONTECH)
    for volts, charge_a in ((44.51, 25), (44.5, 5), (45.99, 5), (46.0, 25)):
        bench.set(0, cell_voltages_mv=(3010,) * 15, voltage_v=volts)
        assert bench.currents() == (charge_a, 0)


def test_cell_and_pack_conditions_latch_separately():
    bench = Bench(1, PYLONTECH)
    bench.set(0, cell_voltages_mv=cells(3600, 15, 3540), voltage_v=53.2)
    assert bench.currents()[0] == 0
    bench.set(0, cell_voltages_mv=cells(3570, 15, 3540), voltage_v=53.2)  # inside the pack's hysteresis
    assert bench.currents()[0] == 1


ROWS = [(name, row) for name in built_in_names() for row in built_in(name).rows]


@pytest.mark.parametrize(("name", "row"), ROWS, ids=[f"{n}-{r.name}-{r.watches}" for n, r in ROWS])
def test_every_row_of_every_profile(name, row):
    bench = Bench(1, name)
    nudge = (1 if row.watches.endswith("mv") else 0.01) * (1 if row.release > row.at else -1)
    steps = [(row.at + nudge, False), (row.at, True), (row.release - nudge, True), (row.release, False)]
    for value, active in steps:
        report(bench, row.watches, value)
        if row.watches == Watch.PACK_V:
            count = built_in(name).cells
            bench.set(0, cell_voltages_mv=(round(value * 1000 / count),) * count, voltage_v=value)
        currents = bench.currents()
        (pack,) = bench.controller.roster.online
        assert ((row.name, row.watches) in [(a.name, a.watches) for a in pack.table.active]) == active, value
        for limit_a, rate_c in zip(currents, (row.charge_c, row.discharge_c), strict=True):
            assert not active or rate_c is None or limit_a <= rate_c * pack.capacity_ah + 0.001


@pytest.mark.parametrize(
    ("name", "charge_stops_c", "discharge_stops_c"),
    [
        ("seplos-polo", (0, 50), (-8, 52)),
        ("seplos-polo-r", (0, 50), (-8, 52)),
        ("superpack-100", (2, 53), (-8, 58)),
    ],
)
def test_sixteen_cell_packs_have_full_current_in_the_middle_and_none_at_the_ends(
    name, charge_stops_c, discharge_stops_c
):
    def currents(**values):
        bench = Bench(1, name)
        bench.set(0, **values)
        return bench.currents(1)

    for soc_pct in (20, 90):
        wide = {"cell_voltages_mv": cells(3150, rest_mv=3400), "cell_temperatures_c": (15, 35)}
        assert currents(soc_pct=soc_pct, **wide) == (50, 50)
    assert currents(cell_voltages_mv=cells(3600)) == (0, 50)
    assert currents(cell_voltages_mv=cells(2900)) == currents(soc_pct=10) == (50, 0)
    assert [currents(cell_temperatures_c=(value, 22))[0] for value in charge_stops_c] == [0, 0]
    assert [currents(cell_temperatures_c=(value, 22))[1] for value in discharge_stops_c] == [0, 0]


def test_the_reason_names_the_rule_the_pack_and_the_cell():
    bench = Bench(3, PYLONTECH)
    bench.set(2, cell_voltages_mv=cells(3500, 15))
    reason = str(bench.run().limits.charge_a.reason)
    assert reason == "HV2: highest cell reached 3500 mV, until 3470 mV (pack 2, cell 7)"


def test_pylontech_force_charge_starts_on_either_and_stops_on_both():
    bench = Bench(1, PYLONTECH)
    steps = [
        (5, 46.2, False),
        (4.9, 48, True),
        (10, 47.29, True),
        (9.9, 48, True),
        (10, 47.3, False),
        (50, 46.19, True),
    ]
    for soc_pct, volts, wanted in steps:
        bench.set(0, soc_pct=soc_pct, voltage_v=volts, cell_voltages_mv=(3140,) * 15)
        assert bench.run().limits.force_charge == wanted, (soc_pct, volts)


@pytest.mark.parametrize(
    ("setting", "current_a", "wanted"), [(None, 0, False), (True, 0, True), (True, -45, False)]
)
def test_force_charge_is_a_setting_elsewhere_and_ignores_sag(setting, current_a, wanted):
    bench = Bench(1, charging={"force_charge": setting})
    bench.set(0, cell_voltages_mv=(3070,) * 16, current_a=current_a)
    assert bench.run().limits.force_charge == wanted


@pytest.mark.parametrize(("mode", "is_noticed"), [("table", False), ("managed", True)])
def test_a_threshold_is_noticed_only_for_a_voltage_that_is_in_use(mode, is_noticed):
    bench = managed(1, mode=mode, full_charge_voltage_v=56.0)
    bench.set(0, thresholds=Thresholds(pack_high_v=56.0))
    assert ("setting_would_trip" in notices(bench.run())) == is_noticed
