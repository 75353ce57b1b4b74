from dataclasses import replace

import pytest

from gateway.inverter.content.make_rules import Reporter
from gateway.inverter.content.makes import MAKES
from gateway.inverter.content.values import Flag
from gateway.model import Alarm, Snapshot
from tests.inverter.stacks import CAN_MAKES, PROFILE, decoded, lost, raised, settings, snapshot
from tests.support.bench import Bench, cells


def reporter(dialect, **keys):
    return Reporter(settings(dialect, **keys), PROFILE)


def codes(each):
    return {notice.code for notice in each.notices}


def step(report):
    return "silence" if report is None else "alarm" if report.protections else "zeros"


def feed(each, seconds, start_s=0, **values):
    return [each.report(snapshot(state={"at_s": start_s + s}, **values)) for s in range(seconds)][-1]


@pytest.mark.parametrize("dialect", MAKES)
def test_nothing_is_reported_before_the_first_limits_and_nothing_noticed_in_health(dialect):
    each = reporter(dialect)
    assert each.report(Snapshot(0.0, stale_for_s=1000)) is None
    assert each.report(snapshot())[:4] == (55.2, 150, 200, 48) and not each.notices


@pytest.mark.parametrize("dialect", MAKES)
def test_no_make_is_told_a_voltage_that_would_overcharge_a_pack_with_too_few_cells(dialect):
    bench, each = Bench(), reporter(dialect)
    bench.set(0, cells=8)
    report = each.report(bench.run())
    if dialect == "sma":
        assert report is None and codes(each) == {"inverter_below_range"}
    elif frames := MAKES[dialect].frames:
        assert 8 * 3.0 < decoded(dialect, frames.burst(report))["charge_voltage_limit_v"] <= 8 * 3.45
    else:
        assert report.discharge_v < report.charge_v <= 8 * 3.45


@pytest.mark.parametrize("dialect", CAN_MAKES)
def test_lost_packs_give_zero_limits_a_warning_and_plausible_values(dialect):
    read = decoded(dialect, MAKES[dialect].frames.burst(reporter(dialect).report(lost())))
    zero_a, charge_v = (0.1, 52.4) if dialect == "sofar" else (0, 55.2)
    keys = ("charge_current_limit_a", "discharge_current_limit_a", "charge_voltage_limit_v", "soc_pct")
    assert [read[key] for key in keys] == pytest.approx([zero_a, zero_a, charge_v, 57])
    assert not (read.get("charge_enabled") or read.get("discharge_enabled") or raised(read, "protection"))
    assert raised(read, "warning") & {"communication", "internal"}


@pytest.mark.parametrize(
    ("dialects", "keys", "steps"),
    [
        ("sma deye sunsynk sol-ark solis goodwe luxpower studer schneider voltronic", {}, ["alarm", "alarm"]),
        ("victron", {}, ["zeros", "zeros"]),
        ("growatt growatt-spf", {}, ["silence", "silence"]),
        ("sofar", {}, ["alarm", "silence"]),
        ("deye", {"escalation": "silence"}, ["silence", "silence"]),
        ("sma", {"escalation": "none"}, ["zeros", "zeros"]),
    ],
)
def test_each_make_escalates_in_its_own_way_and_recovers(dialects, keys, steps):
    for dialect in dialects.split():
        each = reporter(dialect, **keys)
        assert [step(each.report(lost(s))) for s in (0, 299, 300, 600)] == ["zeros", "zeros", *steps]
        assert (f"inverter_{steps[-1]}" in codes(each)) == (steps[-1] != "zeros")
        assert each.report(snapshot()).protections == frozenset() and not each.notices
        assert step(each.report(lost(1))) == "zeros"


@pytest.mark.parametrize("dialect", MAKES)
def test_the_off_grid_grace_is_never_cut_short_and_zeros_follow_it(dialect):
    bench = Bench(2, failsafe={"offgrid_grace_s": 60, "offgrid_grace_current_a": 15})
    each = reporter(dialect, escalate_after_s=10)
    each.report(bench.run())
    bench.packs.clear()
    while (shown := bench.run()).fresh:
        each.report(shown)
    for _ in range(60):
        report = each.report(shown)
        assert (report.discharge_a, report.requests, step(report)) == (15, {Flag.DISCHARGE_ALLOWED}, "zeros")
        shown = bench.run()
    assert (step(report := each.report(shown)), report.requests) == ("zeros", set())


@pytest.mark.parametrize("dialect", MAKES)
def test_waking_gets_through_however_long_the_packs_have_been_lost(dialect):
    each = reporter(dialect, **({"dc_feed_in": True} if dialect == "victron" else {}))
    each.report(lost(9000))
    report = each.report(
        lost(9001, "waking", charge_current_limit_a=5, charge_voltage_limit_v=51.2, voltage_v=44)
    )
    assert (report.charge_v, report.charge_a, step(report)) == (51.2, 5, "zeros")
    assert Flag.CHARGE_ALLOWED in report.flags


@pytest.mark.parametrize("dialect", ["sma", "growatt", "sofar", "voltronic"])
def test_an_inverter_is_kept_ready_between_the_offers_to_a_sleeping_stack(dialect):
    bench, each = Bench(charging={"mode": "managed"}), reporter(dialect)
    bench.set(0, cell_voltages_mv=cells(2700, rest_mv=2900), soc_pct=1)
    bench.run(5)
    bench.packs.clear()
    reports = [each.report(bench.run()) for _ in range(700)]
    assert {step(report) for report in reports} == {"zeros"}
    offers = [report for report in reports[600:] if Flag.CHARGE_ALLOWED in report.flags]
    assert {(offer.charge_v, offer.charge_a) for offer in offers} == {(51.2, 5)}


@pytest.mark.parametrize(
    ("dialect", "keys", "battery_v", "charge_v", "notice"),
    [
        ("sma", {}, 55.43, 55.7, "inverter_voltage_raised"),
        ("deye", {}, 55.2, 55.4, "inverter_voltage_raised"),
        ("deye", {}, 57.5, 56.8, "inverter_voltage_raised"),
        ("victron", {}, 52.31, 55.2, None),
        ("victron", {"dc_feed_in": True}, 52.31, 52.4, "inverter_voltage_held"),
        ("victron", {"dc_feed_in": True}, 0, 48.0, "inverter_voltage_held"),
    ],
)
def test_the_charge_voltage_when_the_packs_are_lost(dialect, keys, battery_v, charge_v, notice):
    each = reporter(dialect, **keys)
    assert each.report(lost(voltage_v=battery_v)).charge_v == pytest.approx(charge_v)
    assert codes(each) == {notice} - {None}


def test_a_sofar_is_never_sent_a_zero():
    each = reporter("sofar")
    report = each.report(snapshot(charge_current_limit_a=0))
    assert (report.charge_a, report.requests, codes(each)) == (
        0.1,
        {Flag.DISCHARGE_ALLOWED},
        {"inverter_zero"},
    )


@pytest.mark.parametrize(
    ("dialect", "keys", "alarm", "stopped", "is_softened"),
    [
        ("sma", {}, "cell_overvoltage", "charge", True),
        ("deye", {}, "charge_undertemperature", "charge", True),
        ("voltronic", {}, "pack_overvoltage", "charge", True),
        ("sma", {}, "cell_undervoltage", "discharge", True),
        ("sma", {}, "short_circuit", "discharge", False),
        ("sma", {}, "cell_overvoltage", "charge discharge", False),
        ("sma", {"soften_protections": False}, "cell_overvoltage", "charge", False),
        ("pylontech", {}, "cell_overvoltage", "charge", False),
        ("pylontech", {"soften_protections": True}, "cell_overvoltage", "charge", True),
    ],
)
def test_a_full_stack_does_not_switch_the_house_off(dialect, keys, alarm, stopped, is_softened):
    each, zeros = reporter(dialect, **keys), {f"{way}_current_limit_a": 0 for way in stopped.split()}
    report = each.report(snapshot(protections=[alarm], **zeros))
    levels = ({Alarm(alarm)}, set())
    assert (report.warnings, report.protections) == (levels if is_softened else levels[::-1])
    assert bool(each.notices) == is_softened


def test_the_offset_moves_both_voltages_but_never_out_of_the_profile():
    report = reporter("deye", voltage_offset_v=0.4).report(snapshot())
    assert (report.charge_v, report.discharge_v, report.voltage_v) == pytest.approx((55.6, 48.4, 52.31))
    assert reporter("deye", voltage_offset_v=1).report(snapshot(charge_voltage_limit_v=56)).charge_v == 56.8
    low = snapshot(discharge_voltage_limit_v=46.5)
    assert reporter("deye", voltage_offset_v=-1).report(low).discharge_v == 46.4


def test_an_sma_that_cannot_take_the_discharge_voltage_is_noticed():
    each = reporter("sma")
    each.report(snapshot(discharge_voltage_limit_v=49))
    assert codes(each) == {"inverter_range"}


def test_a_current_that_trails_a_taper_is_not_blamed_on_the_inverter():
    each = reporter("deye")
    limits_a = [150 * 0.97**second for second in range(70)]
    for second, (current_a, limit_a) in enumerate(zip(limits_a, limits_a[8:], strict=False)):
        feed(each, 1, second, current_a=current_a, charge_current_limit_a=limit_a)
        assert not each.notices


@pytest.mark.parametrize(("way", "current_a", "near_a"), [("charge", 175, 155), ("discharge", -230, -205)])
def test_current_above_the_limit_is_noticed_only_when_it_lasts(way, current_a, near_a):
    each = reporter("deye")
    feed(each, 12, 0, current_a=current_a)
    feed(each, 30, 12, current_a=near_a)
    assert not each.notices
    feed(each, 16, 42, current_a=current_a)
    feed(each, 5, 58, current_a=0)
    assert codes(each) == {f"inverter_exceeds_{way}_limit"}
    feed(each, 15, 63, current_a=0)
    assert not each.notices


def test_a_victron_that_charges_at_zero_has_its_voltage_lowered_but_not_without_end():
    each, zero = reporter("victron"), {"charge_current_limit_a": 0}
    assert feed(each, 60, 0, current_a=0, voltage_v=54.37, **zero).charge_v == 55.2
    assert feed(each, 16, 60, current_a=0.5, voltage_v=54.37, **zero).charge_v == 54.3
    assert codes(each) == {"inverter_voltage_held"}
    assert feed(each, 60, 76, current_a=-30, voltage_v=53.9, **zero).charge_v == 54.3  # a load's sag
    assert feed(each, 16, 136, current_a=0.5, voltage_v=53.95, **zero).charge_v == 53.9
    assert each.report(replace(snapshot(voltage_v=53.9), at_s=160)).charge_v == 55.2
