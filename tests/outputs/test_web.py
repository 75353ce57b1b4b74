import json
import time
from time import monotonic

import pytest
from prometheus_client.parser import text_string_to_metric_families

from gateway.model import Alarm, BusHealth, Event, InverterHealth, Notice
from gateway.outputs import serving
from gateway.outputs.documents import pack_document
from gateway.outputs.web.recent_events import MAX_EVENTS, RecentEvents
from tests.outputs.serving import HOSTILE, Served
from tests.support.bench import Bench, cells


@pytest.fixture
def web(monkeypatch):
    monkeypatch.setattr(serving, "STALLED_AFTER_S", 600)
    with Served(Bench(16)) as served:
        yield served


def document(web, path):
    status, text, headers = web.get(path)
    assert (status, headers["Content-Type"]) == (200, "application/json")
    return json.loads(text)


def samples(web):
    """By name and label values, as prometheus-client parses them."""
    families = list(text_string_to_metric_families(web.get("/metrics")[1]))
    assert all(f.name.startswith("packgate_") and f.type in ("gauge", "counter") for f in families)
    found = [
        ((s.name.removeprefix("packgate_"), *s.labels.values()), s.value) for f in families for s in f.samples
    ]
    assert len(dict(found)) == len(found), "Prometheus rejects a repeated series"
    return dict(found)


def test_state_has_the_mqtt_documents_and_the_reasons(web):
    web.bench.set(3, cell_voltages_mv=cells(3540), current_a=-12.5)
    web.publish()
    state = document(web, "/api/state")
    assert (state["stack"]["current_a"], state["stack"]["charge_current_limit_a"]) == (-12.5, 160)
    assert list(state["packs"]) == [str(address) for address in range(16)]
    assert state["packs"]["3"] == json.loads(json.dumps(pack_document(web.output.snapshot.packs[3])))
    reason = state["reasons"]["charge_a"]
    assert (reason["rule"], reason["pack"], reason["place"]) == ("HV2", "3", "cell 7")


def test_health_follows_the_readings(web):
    assert web.get("/healthz")[0] == 503
    web.publish()
    assert web.get("/healthz")[0] == 200
    web.bench.packs.clear()
    web.publish(15)
    assert (web.get("/healthz")[0], web.get("/livez")[0]) == (503, 200)


def test_snapshots_that_stop_coming_are_not_served_as_fresh(web, monkeypatch):
    web.publish()
    assert document(web, "/api/state")["stack"]["fresh"]
    monkeypatch.setattr(serving, "STALLED_AFTER_S", 0)
    assert (web.get("/healthz")[0], web.get("/livez")[0]) == (503, 503)
    state = document(web, "/api/state")
    assert (state["stack"]["voltage_v"], state["stack"]["charge_current_limit_a"]) == (None, None)
    assert state["stack"]["notices"][0]["code"] == "gateway_stalled"
    assert not any(pack["online"] for pack in state["packs"].values())


def test_a_stalled_gateway_claims_no_link_to_the_inverter_and_no_time_left(web, monkeypatch):
    inverter = InverterHealth("pylontech", link_up=True, heard=True)
    web.publish(inverter=inverter, time_to_empty_s=600.0, time_to_full_s=600.0)
    monkeypatch.setattr(serving, "STALLED_AFTER_S", 0)
    stack, found = document(web, "/api/state")["stack"], samples(web)
    assert (stack["time_to_empty_s"], stack["time_to_full_s"]) == (None, None)
    assert (found["inverter_link_up",], found["inverter_heard",]) == (0, 0)


def test_every_route_answers_before_the_first_snapshot(web):
    assert document(web, "/api/state")["packs"] == {}
    assert document(web, "/api/events") == []
    assert document(web, "/api/history/day")["series"]["soc_pct"] == []
    assert document(web, "/api/history/month")["days"] == []
    assert samples(web)["stack_fresh",] == 0


def test_it_is_read_only_and_serves_only_its_own_files(web):
    assert {web.get("/api/state", method)[0] for method in ("POST", "PUT", "DELETE")} == {405}
    assert {web.get(path)[0] for path in ("/output.py", "/../output.py", "/api/history/week")} == {404}
    status, _, headers = web.get("/")
    assert (status, headers["Content-Type"]) == (200, "text/html; charset=utf-8")
    assert "default-src 'none'" in headers["Content-Security-Policy"]
    assert "frame-ancestors" not in headers["Content-Security-Policy"]


def test_prometheus_reads_the_metrics_in_base_units(web):
    web.bench.set(
        3, cell_voltages_mv=cells(3540), current_a=-12.5, warnings=frozenset({Alarm.CELL_OVERVOLTAGE})
    )
    web.publish(buses=(BusHealth("bus1", "/dev/null", "pace", "polling", 7, {"checksum": 2}, 1.5),))
    found = samples(web)
    expected = {
        ("stack_current_amperes",): -12.5,
        ("stack_soc_ratio",): 0.5,
        ("stack_charge_limit_amperes",): 160,
        ("stack_limit_reason", "charge_a", "HV2", "3"): 1,
        ("pack_cell_volts", "3", "7"): 3.54,
        ("pack_alarm", "3", "warning", "cell_overvoltage"): 1,
        ("bus_errors_total", "bus1", "checksum"): 2,
    }
    assert {key: found[key] for key in expected} == expected
    assert sum(key[0] == "pack_cell_volts" for key in found) == 256


def test_a_lost_pack_keeps_only_its_online_metric(web):
    web.publish()
    del web.bench.packs[5]
    web.publish(15)
    found = samples(web)
    assert {key: value for key, value in found.items() if key[1:2] == ("5",)} == {("pack_online", "5"): 0}
    assert found["notice", "pack_lost", "5"] == 1


def test_any_text_survives_as_a_label(web):
    web.publish(notices=(Notice("odd", "one", HOSTILE), Notice("odd", "two", HOSTILE)))
    assert samples(web)["notice", "odd", HOSTILE] == 1


def test_events_come_newest_first(web):
    web.publish()
    web.bench.set(0, cell_voltages_mv=cells(3610))
    web.publish()
    newest = document(web, "/api/events")[0]
    assert list(newest) == ["time", "kind", "level", "text", "pack", "recording"]
    assert (newest["kind"], newest["pack"]) == ("cut_to_zero", "0")
    assert newest["time"] == pytest.approx(time.time(), abs=120)


def test_an_event_that_was_stored_already_shows_once_though_the_clock_has_jumped(monkeypatch):
    events = RecentEvents()
    events.add(monotonic(), Event("alarm", "error", "hot"))
    stored = events.document()[0] | {"id": 8, "recording": True}
    monkeypatch.setattr(time, "time", lambda: 3e9)
    events.recall([stored, stored | {"id": 7, "time": 1e9}])
    assert [(event["time"] == 1e9, event["recording"]) for event in events.document()] == [
        (False, 8),
        (True, 7),
    ]


def test_chatter_does_not_push_out_a_problem():
    events = RecentEvents()
    events.add(0, Event("cut_to_zero", "warning", "the lights went out"))
    for second in range(5000):
        events.add(second, Event("limit", "info", "chatter"))
    kept = events.document()
    assert (len(kept), kept[-1]["text"]) == (MAX_EVENTS + 1, "the lights went out")


def test_events_are_dated_by_the_clock_as_it_is_now(monkeypatch):
    events = RecentEvents()
    events.add(monotonic() - 3600, Event("alarm", "error", "before the Pi found the time"))
    monkeypatch.setattr(time, "time", lambda: 2e9)
    assert events.document()[0]["time"] == pytest.approx(2e9 - 3600, abs=120)
