"""What the black box keeps, and what it spares the disk."""

import threading

import pytest

from gateway.model import Alarm, Event, Exchange, Reading, Rejection, Snapshot, Source
from gateway.outputs.blackbox import ring, store
from gateway.outputs.blackbox.archive import ArchiveError
from gateway.outputs.blackbox.output import BlackboxOutput
from gateway.outputs.blackbox.settings import BlackboxSettings
from tests.support.bench import cells
from tests.support.blackbox import Flight
from tests.support.rig import wait_for

WARNING = frozenset({Alarm.CELL_IMBALANCE})


@pytest.fixture
def writes(monkeypatch):
    """The recording, or None, of each transaction."""
    made, write = [], store.Store.write

    def counted(self, entries, recording):
        write(self, entries, recording)
        made.append(recording)

    monkeypatch.setattr(store.Store, "write", counted)
    return made


def recorded(flight):
    return [(each["kind"], each["pack"]) for each in flight.archive.events(999)[::-1] if each["recording"]]


def test_alarms_cuts_lost_packs_and_a_stale_stack_have_recordings_and_nothing_else_has(tmp_path):
    with Flight(tmp_path) as flight:
        flight.run(5)
        flight.set(0, warnings=WARNING)
        flight.run(5)
        del flight.packs[1]
        flight.run(15)
        flight.packs.clear()
        flight.run(15)
    assert recorded(flight) == [
        ("alarm", "0"),
        ("pack_lost", "1"),
        ("pack_lost", "0"),
        ("data_stale", None),
        ("cut_to_zero", None),
        ("cut_to_zero", None),
    ]
    kinds = [each["kind"] for each in flight.archive.events(999)]
    assert (kinds[0], kinds[-1], kinds.count("pack_online")) == ("stopped", "started", 2)


def test_a_recording_holds_two_minutes_and_the_older_replies_that_are_read_once(tmp_path):
    with Flight(tmp_path) as flight:
        flight.run(400)
        flight.set(1, cell_voltages_mv=cells(3610))
        flight.run()
    export = flight.export()
    assert export["event"]["text"].startswith("charge stopped by OV")
    for key in ("exchanges", "moments"):
        assert -135 < export[key][0]["at_s"] <= -120
        assert export[key][-1]["at_s"] == 0
    assert len(export["exchanges"]) == 4 * len(export["moments"])
    telemetry = export["exchanges"][-2]
    assert telemetry["readings"][0]["cell_voltages_mv"] == list(cells(3610))
    assert telemetry["request"].startswith("~20014642")
    assert f"{3610:04X}" in telemetry["response"]
    identities = [each for each in export["earlier"] if "firmware" in each["readings"][0]]
    assert [(each["at_s"], each["readings"][0]["pack"]) for each in identities] == [(-401, "0"), (-401, "1")]
    assert len(export["earlier"]) == 6  # one of each kind for each pack
    assert export["moments"][-1]["limits"]["charge_current_limit_a"] == 0


def test_a_storm_stores_each_frame_once_yet_every_export_is_whole(tmp_path, writes):
    with Flight(tmp_path, count=3) as flight:
        flight.run(130)
        for address in range(3):
            flight.set(address, warnings=WARNING | {Alarm.LOW_SOC})
            flight.run(4)
    first, second, third = filter(None, writes)
    assert first.until_s < second.from_s <= second.until_s < third.from_s
    assert len(recorded(flight)) == 6
    times = [moment["at_s"] for moment in flight.export()["moments"]]
    assert times == list(range(int(times[0]), 1))
    assert times[0] <= -120


def test_a_flapping_alarm_is_listed_in_full_but_seldom_written_or_recorded(tmp_path, writes):
    with Flight(tmp_path, count=1) as flight:
        for _ in range(900):  # half an hour
            flight.set(0, warnings=WARNING)
            flight.run()
            flight.set(0)
            flight.run()
        flight.set(0, cell_voltages_mv=cells(2850))
        flight.run()
    assert len(flight.archive.events(9999, kind="alarm")) == 900
    assert recorded(flight)[-1] == ("cut_to_zero", "0")  # news is recorded all the same
    assert len(list(filter(None, writes))) <= 7
    assert len(writes) <= 45
    with pytest.raises(ArchiveError, match="has no recording"):
        flight.export(flight.archive.events(1, kind="alarm")[0]["id"])


def test_news_reaches_the_disk_without_waiting_for_more(tmp_path, writes):
    with Flight(tmp_path) as flight:
        flight.run(3)
        flight.set(0, cell_voltages_mv=cells(2850))
        flight.run()
        wait_for(lambda: any(writes))
        assert recorded(flight) == [("cut_to_zero", "0")]


def test_a_disk_that_hangs_holds_up_nothing_and_raises_a_notice(tmp_path, monkeypatch):
    hangs, released, stored = threading.Event(), threading.Event(), []
    monkeypatch.setattr(
        store.Store,
        "write",
        lambda _, entries, __: hangs.set() or (released.wait() and stored.extend(entries)),
    )
    box = BlackboxOutput(BlackboxSettings(), tmp_path, {})
    box.start()
    box.publish(Snapshot(0), [])
    assert hangs.wait(60)  # a thread that took its batch later would make room, which is no sign of a hang
    for second in range(12_000):
        box.publish(Snapshot(second), [Event("alarm", "warning", f"number {second}")])
    assert [notice.code for notice in box.notices] == ["blackbox_unsaved"]
    released.set()
    wait_for(lambda: box.publish(Snapshot(12_000), []) or not box.notices)
    box.stop(timeout_s=60)
    assert 2000 <= len(stored) <= 4 * 2000 + 1  # in the thread, in its queue, and waiting
    assert stored[-2].text == "number 11999"


def test_a_disk_that_hangs_is_reported_also_after_it_has_damaged_the_file(tmp_path, monkeypatch):
    (tmp_path / store.FILE_NAME).write_bytes(b"noise" * 1000)
    box, released = BlackboxOutput(BlackboxSettings(), tmp_path, {}), threading.Event()
    box.start()
    wait_for(lambda: box.publish(Snapshot(0), []) or box.notices)
    hangs = threading.Event()
    monkeypatch.setattr(store.Store, "write", lambda *_: hangs.set() or released.wait())
    box.publish(Snapshot(0), [Event("alarm", "warning", "the write that hangs")])
    assert hangs.wait(60)  # a thread that took its batch later would make room, which is no sign of a hang
    for second in range(100):
        box.publish(Snapshot(second), [Event("alarm", "warning", f"number {second}")])
    released.set()
    box.stop(timeout_s=60)
    assert [notice.code for notice in box.notices] == ["blackbox_damaged", "blackbox_unsaved"]


def test_the_ring_is_bounded_however_fast_and_varied_the_replies():
    memory = ring.Ring(spare_s=0)
    for number in range(3 * ring.MAX_READINGS):
        memory.add_exchange(Exchange(0, Source(), "seplos-v2", b"%d" % number, b"", (("0", Reading(0)),)))
        memory.add_snapshot(Snapshot(0))
        memory.add_rejection(Rejection(0, "bus1", b"", b"?", "noise"))
    sizes = [len(part) for part in memory.capture()]
    assert sizes == [ring.MAX_KINDS_OF_REPLY, ring.MAX_READINGS, ring.MAX_MOMENTS, ring.MAX_REJECTIONS]
