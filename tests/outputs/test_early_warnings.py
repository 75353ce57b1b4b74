"""The early warnings on made-up readings: what each must say, and what must not fool it."""

import json

import pytest

from gateway.model import Limit, PackState, Reason, Snapshot
from gateway.outputs.early_warnings.output import EarlyWarnings
from gateway.sim.healthy import healthy
from tests.support.bench import cells

ANY = Limit(0.0, Reason("", ""))
HOUR_S = 3600


class Watch:
    def __init__(self):
        self.warnings = EarlyWarnings()
        self.now_s = 0.0

    def run(self, duration_s, *packs, step_s=30):
        """Each pack is a dictionary of values. Returns the codes and packs of the notices."""
        states = tuple(state(address, **values) for address, values in enumerate(packs))
        for _ in range(duration_s // step_s):
            self.now_s += step_s
            self.warnings.publish(Snapshot(self.now_s, fresh=True, packs=states), ())
        return [(notice.code, notice.pack) for notice in self.warnings.notices]

    def restart(self):
        """On a computer whose clock begins again."""
        stored = json.dumps(self.warnings.remember(), allow_nan=False)
        self.warnings, self.now_s = EarlyWarnings(), 0.0
        self.warnings.recall(json.loads(stored))

    def cook(self, hours, *packs):
        """A load that comes and goes every five minutes; each pack carries its `current_a` of it."""
        for _ in range(6 * hours):
            self.run(300, *packs)
            raised = self.run(300, *(pack | {"current_a": 0.0} for pack in packs))
        return raised


def state(address, **values):
    now = healthy(address, **values)
    now = now._replace(
        cell_min_mv=min(now.cell_voltages_mv),
        cell_max_mv=max(now.cell_voltages_mv),
        cell_min_temperature_c=min(now.cell_temperatures_c),
    )
    return PackState(str(address), True, now, now.full_ah, ANY, ANY)


@pytest.fixture
def watch():
    return Watch()


def load(current_a=-30.0, **values):
    return {"current_a": current_a, **values}


@pytest.mark.parametrize(("current_a", "code"), [(-22, "low"), (0, "low"), (-40, "high")])
def test_an_odd_share_is_named_only_once_it_persists_and_clears_when_mended(watch, current_a, code):
    assert watch.run(900, load(0), load(0), load(0)) == []
    assert watch.run(600, load(), load(current_a), load()) == []
    assert watch.cook(2, load(), load(current_a), load()) == [(f"current_too_{code}", "1")]
    assert watch.cook(2, load(), load(), load()) == []


def test_a_load_that_never_steps_shows_a_bad_cable_too(watch):
    assert watch.run(5 * HOUR_S, load(30), load(18)) == [("current_too_low", "1")]


@pytest.mark.parametrize(
    "odd",
    [
        load(-84, capacity_ah=280.0),
        load(-54, capacity_ah=280.0),  # its switches and cables are no better than the others'
        load(-15, capacity_ah=50.0),
        load(-22, cell_temperatures_c=(10.0,) * 4),
        load(-40, cell_temperatures_c=(34.0,) * 4),
        load(0, discharge_enabled=False),
        load(-10, limiter_on=True),
        load(-10, cell_voltages_mv=(3050,) * 16),
    ],
)
@pytest.mark.parametrize("others", [1, 3])
def test_a_share_with_a_reason_is_no_warning(watch, odd, others):
    assert watch.cook(3, odd, *[load()] * others) == []


def test_the_cold_half_of_a_rack_is_compared_with_the_warm_half_by_their_whole_difference(watch):
    cold, warm = load(-20, cell_temperatures_c=(10.0,) * 4), load(cell_temperatures_c=(25.0,) * 4)
    assert watch.cook(3, cold, cold, warm, warm) == []


def test_neither_size_nor_warmth_excuses_too_little(watch):
    large, warm = load(-30, capacity_ah=280.0), load(-20, cell_temperatures_c=(34.0,) * 4)
    assert watch.cook(2, large, warm, *[load()] * 3) == [("current_too_low", "0"), ("current_too_low", "1")]


def test_packs_that_are_read_one_after_another_do_not_differ(watch):
    for tick in range(1200):  # a hob that switches every 20 s, on a bus that takes 15 s for a round
        watch.run(5, *(load(-40.0 * ((tick - late) // 4 % 2)) for late in range(4)), step_s=5)
    assert watch.warnings.notices == ()
    assert [len(pack.swing.shares) for pack in watch.warnings.evidence.currents.packs.values()] == [5] * 4


def at(cell_mv, rest_mv, **values):
    return {"cell_voltages_mv": cells(cell_mv, rest_mv=rest_mv), **values}


FULL, AHEAD, BEHIND = at(3450, 3450), at(3550, 3340), at(3335, 3450)
EMPTY, EARLY = at(3195, 3200), at(2950, 3220)


@pytest.mark.parametrize(
    ("ends", "code"),
    [
        ((AHEAD, EARLY), "cell_weak"),
        ((FULL, EARLY), "cell_weak"),
        ((EARLY, FULL), "cell_weak"),
        ((AHEAD, EMPTY), "cell_unbalanced"),
        ((EARLY, BEHIND), "cell_unbalanced"),
    ],
)
def test_a_cell_is_judged_by_both_ends_and_cleared_by_both(watch, ends, code):
    assert watch.run(120, ends[0]) == []
    assert watch.run(120, ends[1]) == [(code, "0")]
    assert watch.warnings.notices[0].text.startswith("cell 7: ")
    assert watch.run(HOUR_S, {}) == [(code, "0")]
    watch.run(120, FULL)
    assert watch.run(120, EMPTY) == []


@pytest.mark.parametrize(("end", "code"), [(AHEAD, "cell_unbalanced"), (EARLY, "cell_empties_first")])
def test_a_stack_that_visits_only_one_end_is_told_after_a_day(watch, end, code):
    watch.run(120, end)
    assert watch.run(24 * HOUR_S, {}, step_s=120) == [(code, "0")]


def test_a_cell_that_has_caught_up_is_not_then_called_weak(watch):
    watch.run(120, BEHIND)
    watch.run(120, EARLY)
    assert watch.run(120, FULL) == []


@pytest.mark.parametrize(
    ("duration_s", "odd"),
    [(30, EARLY), (600, at(3050, 3200, current_a=-80.0)), (600, at(3270, 3300)), (600, at(2900, 3050))],
    ids=["one reading", "sag under load", "on the flat", "small gap on the knee"],
)
def test_what_does_not_make_a_weak_cell(watch, duration_s, odd):
    watch.run(120, FULL)
    watch.run(duration_s, odd)
    assert watch.run(120, {}) == []


def socs(*values, **more):
    return [{"soc_pct": float(value), **more} for value in values]


def test_a_gauge_that_keeps_its_distance_is_named_and_cleared(watch):
    raised = [watch.run(120, *socs(pct, pct + 1, pct - 14)) for pct in range(30, 60)]
    assert (raised[20], raised[-1]) == ([], [("gauge_disagrees", "2")])
    assert watch.run(600, *socs(100, 100, 100, **FULL)) == []


def test_a_pack_that_really_lags_has_no_wrong_gauge(watch):
    behind_pct = 0.0
    for minute in range(150):  # it takes half the current for an hour, and then as much as the others
        pct, share = 20 + minute / 2, 0.5 if minute < 60 else 1.0
        behind_pct += (1 - share) / 2
        lagging = load(30 * share, soc_pct=pct - behind_pct)
        assert ("gauge_disagrees", "2") not in watch.run(60, *socs(pct, pct, current_a=30.0), lagging)


def test_at_an_end_the_voltage_says_who_is_right(watch):
    assert watch.run(7 * HOUR_S, *socs(50, 35), step_s=120) == []
    assert watch.run(600, *socs(100, 85, 84, **FULL)) == [("gauge_disagrees", "1"), ("gauge_disagrees", "2")]


def test_a_pack_at_another_voltage_may_have_another_charge(watch):
    assert watch.run(7 * HOUR_S, *socs(10, 10, 10, **EMPTY), {"soc_pct": 60.0}, step_s=120) == []


def test_evidence_adds_up_across_restarts(watch):
    watch.run(120, FULL)
    watch.restart()
    assert watch.run(120, EARLY) == [("cell_weak", "0")]
    odd = (load(), load(-22), load(soc_pct=35.0))
    for _ in range(14):  # no half hour is enough in itself
        watch.restart()
        watch.run(1500, *odd)
        raised = watch.run(300, *(pack | {"current_a": 0.0} for pack in odd))
    assert raised == [("current_too_low", "1"), ("cell_weak", "0"), ("gauge_disagrees", "2")]
    watch.restart()
    assert watch.run(30, {}, {}, {}) == raised


def test_the_wait_for_the_other_end_goes_on_after_a_restart(watch):
    watch.run(120, EARLY)
    assert watch.run(12 * HOUR_S, {}, step_s=120) == []
    watch.restart()
    assert watch.run(7 * HOUR_S, {}, step_s=120) == []
    assert watch.run(2 * HOUR_S, {}, step_s=120) == [("cell_empties_first", "0")]


def test_a_warning_leaves_with_its_pack(watch):
    watch.run(120, BEHIND | {"serial": "A"}, BEHIND)
    watch.restart()
    assert watch.run(30, {"serial": None}) == [("cell_unbalanced", "0")]
    assert watch.run(30, {"serial": "B"}) == []
    watch.run(8 * 24 * HOUR_S, {"serial": "B"}, step_s=120)
    assert watch.run(30, {"serial": "B"}, {}) == []
