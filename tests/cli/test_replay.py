import gzip
import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gateway.packs import PROTOCOLS, driver_class
from gateway.packs.ydt1363 import Frame, parse
from gateway.sim.wire.wirings import WIRINGS
from tests.support.bench import cells
from tests.support.blackbox import Flight, packgate


@pytest.fixture(scope="module")
def cut(tmp_path_factory):
    """The text of an export in which a cell climbs until the charge stops."""
    with Flight(tmp_path_factory.mktemp("cut"), charge_current_a=40) as flight:
        for cell_mv in (3400, 3490, 3610):
            flight.set(1, cell_voltages_mv=cells(cell_mv))
            flight.run(3)
    return json.dumps(flight.export())


@pytest.fixture
def replay(tmp_path):
    def run(content, *options):
        path = tmp_path / "export.json"
        path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        return packgate("replay", *options, path)

    return run


def test_it_shows_each_change_with_its_reason_under_the_recorded_settings(cut, replay):
    result = replay(gzip.compress(cut.encode()), "--check")
    rows = [line.split() for line in result.output.splitlines() if " s " in line]
    assert [(row[0], row[2], row[8]) for row in rows] == [
        ("-6.0", "80.0", "setting:"),
        ("-3.0", "50.0", "HV1:"),
        ("+0.0", "0.0", "OV:"),
    ]
    assert "Frames: all 30 decode as recorded.\nLimits: all 7 match the recording." in result.output
    assert result.exit_code == 0
    assert replay(cut.encode(), "--all").output.count(" s ") == 7


def test_the_limits_come_from_the_raw_frames_not_from_the_recorded_readings(cut, replay):
    export = json.loads(cut)
    last = export["exchanges"][-2]
    frame = parse(last["response"].encode() + b"\r")
    milder = frame.info.replace((3610).to_bytes(2), (3490).to_bytes(2))
    last["response"] = Frame(*frame[:3], milder).encode().decode().strip()
    result = replay(export, "--check")
    assert "Frames: 1 of 30 do not decode as recorded" in result.output
    assert "cell_voltages_mv of pack 1" in result.output
    assert "Limits: 1 of 7 differ from the recording, the last among them" in result.output
    assert (result.exit_code, replay(export).exit_code) == (1, 0)


def test_a_frame_that_no_longer_decodes_is_named(cut, replay):
    export = json.loads(cut)
    export["exchanges"][4]["response"] = export["exchanges"][4]["response"][:-1] + "X"
    assert "-6.0 s, bus1: rejected" in replay(export).output


def test_it_owns_up_to_a_latch_from_before_the_window(tmp_path, replay):
    with Flight(tmp_path) as flight:
        for cell_mv, seconds in ((3490, 2), (3440, 200), (3610, 1)):  # 3440 is inside HV1's hysteresis
            flight.set(1, cell_voltages_mv=cells(cell_mv))
            flight.run(seconds)
    output = replay(flight.export()).output
    assert "but all match from +0.0 s on" in output
    assert "recorded    50.0 A" in output
    assert "still latched" in output


def test_remote_controls_overheard_frames_and_a_pack_lost_long_ago_are_replayed(tmp_path, replay):
    with Flight(tmp_path, count=3, overheard=True) as flight:
        flight.set(2, cell_temperatures_c=(8.0,) * 4)
        flight.run(2)
        del flight.packs[2]
        flight.run(300)
        flight.controller.remote.command("discharge_enabled", "OFF")
        flight.run()
    output = replay(flight.export()).output
    assert "when last heard" in output
    assert "remote: discharge_enabled is OFF" in output
    assert "match the recording" in output


def test_it_begins_in_the_recorded_charge_phase(tmp_path, replay):
    with Flight(tmp_path, count=1, charging={"mode": "managed", "absorption_max_s": 60}) as flight:
        flight.set(0, cell_voltages_mv=(3450,) * 16, soc_pct=100.0)
        flight.run(70)
        flight.set(0, cell_voltages_mv=(3350,) * 16, soc_pct=99.0)
        flight.run(140)
        flight.set(0, cell_voltages_mv=(3350,) * 16, soc_pct=99.0, cell_temperatures_c=(53.0,) * 4)
        flight.run()
    export = flight.export()
    assert export["moments"][0]["charge_phase"] == "float"
    first = next(line for line in replay(export).output.splitlines() if " s " in line)
    assert ("54.00 V" in first, "float: " in first) == (True, True)  # bulk would aim for 55.2 V


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_every_protocol_comes_back_as_it_was_recorded(tmp_path, replay, protocol):
    wiring = WIRINGS[protocol]
    address, works = wiring.addresses[0], set()

    class Planned(Flight):
        def _connect(self):
            return driver_class(protocol)(), wiring.sockets[0].device(self.packs)

        def _requests(self, address):
            plan = self._driver.plan(address, works)
            queries = list(filter(None, (*plan.vital, *plan.status, plan.shortcut)))
            works.update(query.name for query in queries)
            return [query.request for query in queries]

    with Planned(tmp_path, count=1, first=address) as flight:
        flight.run(140)  # what a driver learnt at the start, such as a Pylontech's maker, is now old
        flight.set(address, cell_voltages_mv=cells(2850))
        flight.run()
    result = replay(flight.export(), "--check")
    assert (result.exit_code, "LV3" in result.output, "match the recording" in result.output) == (
        0,
        True,
        True,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: b"", "not an export"),
        (lambda text: text[:5000].encode(), "cut short"),
        (lambda text: gzip.compress(text.encode())[:900], "cut short"),
        (lambda text: b"SQLite format 3\0\xff\xfe", "not an export"),
        (lambda text: b"[" * 100_000, "not an export"),
        (lambda text: [1, 2], "not a packgate export"),
        (lambda text: json.loads(text) | {"version": 2}, "upgrade packgate"),
        (lambda text: json.loads(text) | {"moments": []}, "moments"),
        (
            lambda text: text.replace('"protocol": "seplos-v2"', '"protocol": "ant"').encode(),
            "'ant' is unknown",
        ),
        (lambda text: text.replace('"label": "bus1"', '"label": "x"').encode(), "does not list"),
    ],
)
def test_a_damaged_or_foreign_file_gets_one_message(cut, replay, change, message):
    result = replay(change(cut))
    assert (result.exit_code, result.output.count("\n"), message in result.output) == (1, 1, True)


def test_a_missing_file_is_bad_usage(tmp_path):
    result = packgate("replay", tmp_path / "nothing.json")
    assert (result.exit_code, "No such file" in result.output) == (2, True)


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow])
@given(st.data(), st.sampled_from([None, -1, 0, 1e300, 1e9, "", "~\u20ac", [], {}, True]))
def test_no_single_wrong_value_causes_a_traceback(cut, replay, data, value):
    node = export = json.loads(cut)
    while isinstance(node, dict | list) and node:
        parent = node
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        node = parent[key]
    parent[key] = value
    result = replay(export)
    assert ("Limits: " in result.output, result.exit_code) in ((True, 0), (False, 1))
