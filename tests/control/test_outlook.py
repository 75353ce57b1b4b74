import pytest

from tests.support.bench import managed, set_all


def times_s(snapshot):
    return snapshot.time_to_empty_s, snapshot.time_to_full_s


@pytest.mark.parametrize(
    ("current_a", "commands", "expected_s"),
    [
        (-10, {}, (4 * 3600, None)),
        (-10, {"soc_floor_pct": "30"}, (2 * 3600, None)),
        (25, {}, (None, 2 * 3600)),
        (25, {"soc_ceiling_pct": "75"}, (None, 3600)),
        (0.2, {}, (None, None)),
        (-10, {"discharge_enabled": "OFF"}, (None, None)),
    ],
)
def test_the_time_left_is_to_where_the_gateway_will_stop_from_the_first_second(
    current_a, commands, expected_s
):
    bench = managed()
    set_all(bench, current_a=current_a)
    for name, payload in commands.items():
        bench.controller.remote.command(name, payload)
    assert times_s(bench.run()) == expected_s


def test_a_kettle_hardly_moves_it_and_it_is_unknown_without_readings():
    bench = managed()
    set_all(bench, current_a=-10)
    bench.run(60)
    set_all(bench, current_a=-50)
    assert bench.run(5).time_to_empty_s > 3.5 * 3600
    bench.packs.clear()
    assert times_s(bench.run(12)) == (None, None)


def test_it_is_not_going_that_way_soon_after_the_current_has_turned():
    bench = managed()
    set_all(bench, current_a=50)
    bench.run(60)
    set_all(bench, current_a=-5)
    assert bench.run(30).time_to_full_s is None
