"""The plots across restarts, power cuts and wrong clocks."""

from dataclasses import replace
from itertools import groupby
from time import tzset

import pytest

from gateway.model import Event
from gateway.outputs.history import plots
from gateway.outputs.history.plots import Plots
from tests.support.bench import Bench, cells
from tests.support.history import NOON, Pi

HOUR_S, DAY_S, YEAR_S = 3600, 86400, 365 * 86400
CUT = Event("cut_to_zero", "warning", "discharge stopped")


@pytest.fixture
def pi(tmp_path):
    pi = Pi(tmp_path).boot()
    yield pi
    pi.stop()


def stretches(pi, span="day"):
    """Each SOC, or None, and for how many minutes it shows."""
    document = pi.document(span)
    return [
        (soc, len(list(run)) * document["step_s"] / 60) for soc, run in groupby(document["series"]["soc_pct"])
    ]


def about(*expected, within_min=4):
    return [(soc, pytest.approx(minutes, abs=within_min)) for soc, minutes in expected]


def test_the_day_keeps_24_hours_with_short_cuts_and_gaps():
    bench, day = Bench(), Plots("boot")
    usual = bench.run()
    bench.set(0, cell_voltages_mv=cells(3610))
    cut = bench.run()
    bench.packs.clear()
    stale = bench.run(15)
    end_s = 2 * DAY_S
    for at_s in range(0, end_s, 30):
        now = cut if at_s == end_s - 3600 else stale if end_s - 480 <= at_s < end_s - 240 else usual
        day.add(replace(now, at_s=at_s))
    document = day.document("day", end_s - 1)
    series = document["series"]
    assert (list(document), len(series)) == (["step_s", "age_s", "series"], 9)
    assert {len(values) for values in series.values()} == {720}
    assert series["charge_current_limit_a"][-31:-28] == [50, 0, 50]
    assert series["cell_max_mv"][-31:-28] == [3300, 3610, 3300]
    assert series["soc_pct"][-5:] == [50, None, None, 50, 50]
    assert [len(points) for points in day.boots()[0].points.values()] == [720, 720, 48]


def test_a_restart_loses_nothing_whatever_the_clock_did_and_carries_on_the_open_step(pi):
    pi.run(600, 40, power_kw=6)
    pi.stop()
    pi.time += 60
    pi.clock_error_s = -YEAR_S
    pi.start().run(200, 80, power_kw=6)
    pi.stop()
    pi.start().run(5, 50)
    assert stretches(pi, "hour") == about((40, 10), (None, 1), (80, 3.33), (50, 0.08), within_min=0.01)
    month = pi.document("month")["series"]
    assert (month["soc_pct"], month["charged_kwh"]) == ([50], [pytest.approx(1.32, abs=0.01)])


@pytest.mark.parametrize("ran_s", [265, 535, 1000])
def test_a_power_cut_loses_under_five_minutes_and_shows_as_a_gap(pi, ran_s):
    pi.run(600 + ran_s, 40)
    pi.boot(after_s=600).run(60, 60)
    (_, kept_min), (gap, gap_min), _ = stretches(pi, "hour")
    assert gap is None and 10 <= gap_min < 15
    assert kept_min + gap_min == pytest.approx(20 + ran_s / 60, abs=0.1)
    assert pi.notices == []


def test_a_cut_is_saved_at_once_but_a_storm_of_them_is_not(pi):
    pi.run(60, 40)
    pi.run(5, 10, events=[CUT])
    pi.run(60, 5, events=[CUT])
    pi.boot(after_s=600).run(5, 60)
    assert [soc for soc, _ in stretches(pi, "hour")] == [40, 10, None, 60]


@pytest.mark.parametrize("error_s", [-3 * HOUR_S, -3 * HOUR_S + 20, -4 * HOUR_S, -NOON + DAY_S])
def test_a_clock_that_is_behind_shows_a_short_gap_and_the_true_one_once_it_is_set(pi, error_s):
    pi.run(2 * HOUR_S, 40, step_s=30)
    pi.stop()
    pi.boot(after_s=3 * HOUR_S, clock_error_s=error_s).run(3 * HOUR_S, 60, step_s=30)
    assert stretches(pi) == about((40, 120), (None, 2), (60, 180))
    assert None in pi.document("month")["series"]["soc_pct"]
    pi.clock_error_s = 0
    assert stretches(pi) == about((40, 120), (None, 180), (60, 180))


@pytest.mark.parametrize("jump_s", [-YEAR_S, -600, 600, 50 * YEAR_S])
def test_a_clock_that_jumps_and_returns_tears_and_deletes_nothing(pi, jump_s):
    pi.run(HOUR_S, 40, step_s=30)
    pi.stop()
    pi.boot(after_s=HOUR_S).run(HOUR_S, 50, step_s=30)
    pi.clock_error_s = jump_s
    pi.run(HOUR_S, 50, step_s=30)
    assert stretches(pi)[-1:] == about((50, 120))
    pi.stop()
    pi.start().run(HOUR_S, 50, step_s=30)
    pi.clock_error_s = 0
    assert stretches(pi) == about((40, 60), (None, 60), (50, 180))


@pytest.mark.parametrize("error_s", [-NOON + DAY_S, 50 * YEAR_S])
def test_boots_that_never_found_the_time_keep_their_order_and_displace_no_other(pi, error_s):
    for soc_pct, next_error_s in ((10, error_s), (20, error_s), (30, 0), (40, 0)):
        pi.run(HOUR_S, soc_pct, step_s=30)
        pi.stop()
        pi.boot(after_s=HOUR_S, clock_error_s=next_error_s)
    pi.run(HOUR_S, 50, step_s=30)
    shown = stretches(pi)
    assert [soc for soc, _ in shown] == [10, None, 20, None, 30, None, 40, None, 50]
    assert shown[::2] == about(*((soc, 60) for soc in (10, 20, 30, 40, 50)))
    assert shown[-2:-1] == about((None, 60))
    assert sum(minutes for _, minutes in shown) == pytest.approx(9 * 60, abs=4)


def test_earlier_gaps_keep_their_length_while_the_clock_says_1970(pi):
    for soc_pct, error_s in ((10, 0), (20, -NOON)):
        pi.run(HOUR_S, soc_pct, step_s=30)
        pi.stop()
        pi.boot(after_s=HOUR_S, clock_error_s=error_s)
    pi.run(600, 30)
    assert stretches(pi) == about((10, 60), (None, 60), (20, 60), (None, 2), (30, 8))


@pytest.fixture
def sydney(monkeypatch):
    monkeypatch.setenv("TZ", "AEST-10")
    tzset()
    yield
    monkeypatch.undo()
    tzset()


def test_the_month_has_each_local_days_energy_and_nothing_for_a_day_without_power(tmp_path, sydney):
    pi = Pi(tmp_path, time=NOON + 2 * HOUR_S)  # midnight there
    for days, after_s in ((2, 0), (29, DAY_S)):
        pi.boot(after_s, uptime_s=0)
        for _ in range(days):
            pi.run(12 * HOUR_S, step_s=1800, power_kw=1)
            pi.run(12 * HOUR_S, step_s=1800, power_kw=-0.5)
        pi.stop()
    month = pi.document("month")
    assert (month["step_s"], {len(values) for values in month["series"].values()}) == (3600, {720})
    assert len(month["days"]) == 29
    assert month["days"][-1] == {"date": "2026-07-17", "charged_kwh": 12, "discharged_kwh": 6}
    pi.boot(after_s=DAY_S, uptime_s=0).run(HOUR_S, step_s=60)
    assert [day["charged_kwh"] for day in pi.document("month")["days"][-3:]] == [12, None, 0]
    pi.stop()


def test_a_pi_that_boots_again_and_again_keeps_a_bounded_history(pi, monkeypatch):
    monkeypatch.setattr(plots, "MAX_BOOTS", 5)
    for _ in range(9):
        pi.run(HOUR_S, step_s=10)
        pi.stop()
        pi.boot(after_s=60)
    pi.run(5)
    *earlier, _ = pi.plots.boots()
    assert (len(earlier), sum(len(boot.points["hour"]) for boot in earlier)) == (5, 725)
