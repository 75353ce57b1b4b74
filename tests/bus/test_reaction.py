"""How long a change can go unseen, at the worst moment. In virtual time, so whatever the machine does."""

import pytest

from gateway.sim.wire.wirings import WIRINGS
from tests.support.sweep import is_polled, pack, swept

MODULES = tuple(WIRINGS["pylontech"].addresses)


@pytest.mark.parametrize(
    ("name", "options", "any_s", "nearest_s"),
    [
        ("seplos-v2", {"near": 11}, 2.5, 1.0),
        ("seplos-v2", {}, 2.5, None),
        ("pylontech", {"near": 7, "addresses": MODULES}, 5.0, 2.0),
        ("pylontech", {"near": 17}, 5.0, 2.0),  # while more modules are looked for
        ("pylontech", {"restless_a": 5.0}, 5.0, None),  # every module's status is always wanted at once
    ],
)
def test_a_cell_past_its_limit_stops_the_charge_in_time(name, options, any_s, nearest_s):
    with swept(name, **options) as sweep:
        worst = sweep.run(70).worst()
        assert worst.took_s < any_s and not sweep.troubles
        assert not nearest_s or sweep.worst(addresses=[sweep.near]).took_s < nearest_s
    with swept(name, **options) as again:
        assert again.react(worst.address, worst.at_s) == pytest.approx(worst.took_s, abs=0.01)


def test_chores_do_not_make_a_plain_protocol_wait_more_than_a_round_and_a_half():
    with swept("pace-modbus", near=5) as sweep:
        assert sweep.run(120).worst().took_s < 1.5 * sweep.floor_s
        assert all(state.reading.thresholds and state.reading.serial for state in sweep.snapshot.packs)


def test_a_daly_is_as_quick_while_it_teaches_its_sign_and_its_temperatures_still_come():
    with swept("daly", addresses=tuple(range(1, 17))) as sweep:
        assert sweep.run(90).worst().took_s < 1.5 * sweep.floor_s and not sweep.troubles
        assert not sweep.overdue("temperatures", lambda round_s: 3 * round_s)


@pytest.mark.parametrize("count", [2, 16])
@pytest.mark.parametrize("name", [name for name in WIRINGS if is_polled(name)])
def test_a_healthy_bus_keeps_the_round_that_it_declares(name, count):
    """Otherwise the control would hold a pack's current low, or not count on it."""
    addresses = tuple(WIRINGS[name].addresses[:count])
    with swept(name, addresses, addresses=addresses, restless_a=2.0) as sweep:
        sweep.run(40)
        assert not sweep.overdue("current", lambda round_s: 2 * round_s + 1)
        assert not sweep.troubles & {"alarms_unreadable", "pack_lost"}


@pytest.mark.parametrize("name", ["jbd-up", "eg4-lifepower"])
def test_packs_do_not_go_stale_during_a_slow_search_for_more(name):
    with swept(name, tuple(WIRINGS[name].addresses[:2])) as sweep:
        assert sweep.run(40).snapshot.packs_online == 2
        assert "pack_lost" not in sweep.troubles


@pytest.mark.parametrize("count", [1, 2, 5, 11])
def test_chores_and_searches_find_room_between_the_statuses_of_any_number_of_modules(count):
    with swept("pylontech", MODULES[:count]) as sweep:
        sweep.run(60).port.packs[2 + count] = pack(2 + count, 15)
        assert sum(bool(state.reading.thresholds) for state in sweep.run(90).snapshot.packs) == count + 1


def test_restless_currents_crowd_out_neither_a_quiet_modules_alarms_nor_the_thresholds():
    with swept("pylontech", addresses=MODULES, restless_a=5.0) as sweep:
        sweep.held = {9}
        assert sweep.run(180).worst("alarms").took_s < 2.75 * sweep.reader.health.round_s
        assert all(state.reading.thresholds for state in sweep.snapshot.packs)


@pytest.mark.parametrize("silent_to", [b"~200946", b"~20094644"], ids=["everything", "status"])
def test_one_modules_silence_does_not_cost_the_others_their_alarms(silent_to):
    with swept("pylontech", addresses=MODULES) as sweep:
        hear = sweep.run(25).port.device.hear
        sweep.port.device.hear = lambda request: [] if request.startswith(silent_to) else hear(request)
        assert sweep.run(30).troubles and sweep.overdue("alarms", lambda round_s: 3 * round_s) <= {9}


@pytest.mark.parametrize("sign", ["current", "flags"])
@pytest.mark.parametrize(("address", "at_s"), [(2, 25), (9, 28), (17, 100)])
def test_a_modules_status_and_limits_follow_a_sign_of_change_at_once(address, at_s, sign):
    with swept("pylontech", addresses=MODULES, restless_a=0.0) as sweep:
        sweep.run(at_s)
        sweep.held = {address}
        if sign == "current":
            sweep.port.packs[address] = pack(address, 15, current_a=0.0)
        else:
            reply = sweep.port.device._reply
            flagged = bytes([0x10, address])
            sweep.port.device._reply = lambda at, info: reply(
                at, flagged + info[2:] if info[:2] == bytes([0, address]) else info
            )
        sweep.shown.clear()
        shown = sweep.run(7).shown
        seen_s, _ = shown["current", address][0]
        for quantity in ("alarms", "limits"):
            assert any(0 < asked_s - seen_s < 1 for asked_s, _ in shown[quantity, address])
