"""A dead temperature sensor lifts no limit."""

import pytest

from tests.support.bench import (
    Bench,
    managed,
    notices,
)


def test_one_reply_with_an_extra_sensor_leaves_none_dead():
    bench = managed(1)
    for count in (4, 5, 4):
        bench.set(0, cell_temperatures_c=(20.0,) * count)
        assert bench.run().notices == ()


def test_the_death_of_every_sensor_lifts_no_row_that_was_fading_in():
    bench = managed(1)
    bench.set(0, cell_temperatures_c=(39.9,) * 4)
    faded_a = bench.currents()[1]
    bench.set(0, cell_temperatures_c=(-50.0,) * 4)
    assert bench.currents() == (0, faded_a) and faded_a < 25


@pytest.mark.parametrize(
    ("replies_c", "charge_a"),
    [
        ([(-1, 6, 6), (-50, -50, -50), (-50, 6, 6)], 0),
        ([(0, 15, 15), (0, -50, 15), (15, -50, 15)], 50),
    ],
)
def test_a_dead_sensor_keeps_the_stop_that_it_had_caused_and_no_other(replies_c, charge_a):
    bench = Bench()
    for sensors_c in replies_c:
        bench.set(0, cell_temperatures_c=sensors_c)
        told_a = bench.currents()[0]
    assert told_a == charge_a


@pytest.mark.parametrize("dead", [(-50.0,), ()], ids=["listed", "left out"])
@pytest.mark.parametrize(("first_c", "flickering_c", "charge_a"), [(22, 24, 50), (22, 20, 50), (-2, 22, 0)])
def test_a_sensor_that_flickers_does_not_move_a_dead_ones_estimate(dead, first_c, flickering_c, charge_a):
    bench = Bench()
    bench.set(0, cell_temperatures_c=(first_c, flickering_c, 22, 22))
    bench.run(5)
    for second in [(flickering_c,), dead] * 40:
        bench.set(0, cell_temperatures_c=(*dead, *second, 22, 22))
        assert bench.currents(2)[0] == charge_a


def test_a_sensor_that_died_during_a_silence_keeps_the_distance_that_it_had():
    bench = Bench()
    for sensors_c in ((-9, -9, -9), None, (-50, 15, 15)):
        bench.set(0, cell_temperatures_c=sensors_c) if sensors_c else bench.packs.clear()
        told_a = bench.currents(20)
    assert told_a == (50, 50)


def test_summaries_of_dead_sensors_do_not_keep_an_old_list_alive():
    bench, dead = Bench(), {"cell_min_temperature_c": -50.0, "cell_max_temperature_c": -50.0}
    bench.run()
    bench.packs[0] = bench.packs[0]._replace(cell_temperatures_c=None, **dead)
    assert bench.currents(60)[0] == 0


@pytest.mark.parametrize("odd_c", [-1.0, 53.0])
@pytest.mark.parametrize("position", range(4))
def test_jitter_does_not_hide_which_sensor_a_driver_has_left_out(position, odd_c):
    bench, sensors_c = Bench(), [14.0, 14.1, 14.0]
    sensors_c.insert(position, odd_c)
    for listed_c in (tuple(sensors_c), (14.1, 14.1, 14.0)):
        bench.set(0, cell_temperatures_c=listed_c)
        assert bench.currents()[0] == 0


def test_dead_sensors_in_a_summary_stay_a_notice():
    bench = Bench()
    for celsius in (22.0, -50.0):
        bench.set(0, cell_temperatures_c=None, cell_min_temperature_c=celsius, cell_max_temperature_c=celsius)
        snapshot = bench.run(60)
    assert (snapshot.limits.charge_a.value, list(notices(snapshot))) == (0, ["dead_sensor"])
