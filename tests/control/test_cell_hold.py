"""The top of the charge goes by a cell's voltage without the part that the current adds."""

import pytest

from gateway.model import Thresholds
from tests.support.bench import (
    HOUR_S,
    after,
    cells,
    managed,
    set_all,
)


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


def test_a_cut_for_cold_ends_at_once_even_where_resistance_makes_the_cells_read_high():
    bench = managed()
    set_all(bench, 3380, current_a=20, cell_temperatures_c=(9.0,) * 4)
    assert bench.currents(60)[0] == 40
    set_all(bench, 3380, current_a=20)
    assert bench.currents(10)[0] == 100


def test_packs_that_have_switched_the_charge_off_add_nothing_to_a_taper():
    bench = managed(4)
    set_all(bench, 3380, charge_enabled=False)
    bench.set(0, cell_voltages_mv=cells(3520, rest_mv=3380), soc_pct=95)
    assert bench.run().limits.charge_a.value == pytest.approx(50 / 16)


def test_a_pack_with_a_tighter_bms_hides_no_other_packs_high_cell():
    bench = managed()
    bench.set(0, cell_voltages_mv=cells(3399), thresholds=Thresholds(cell_high_mv=3550))
    bench.set(1, cell_voltages_mv=cells(3470))
    assert bench.currents()[0] == pytest.approx(31.6, abs=0.1)
