import json
import os

import pytest

from gateway.control.controller import Controller
from gateway.control.memory import Memory
from gateway.state import StateFile
from tests.support.bench import Bench

# As the first release wrote it. Every later one must read this whole.
VERSION_1 = {
    "version": 1,
    "energy": {"charged_kwh": 1234.5, "discharged_kwh": 1100.25},
    "charge": {"phase": "absorption", "absorbing_s": 40.0, "full_due": True, "since_full_s": 9000.0},
    "empty": {"pack_count": 2, "capacity_ah": 200, "voltage_v": 45, "soc_pct": 1, "too_cold_or_hot": True},
    "controls": {"charge_enabled": False, "max_discharge_current_a": 40.0, "soc_floor_pct": 20.0},
}


def memory(charged_kwh=0.0, **controls):
    return Memory.model_validate({"energy": {"charged_kwh": charged_kwh}, "controls": controls})


def test_version_1_opens_whole(tmp_path):
    (tmp_path / "state.json").write_text(json.dumps(VERSION_1))
    stored = StateFile(tmp_path).load().model_dump()
    assert all(
        stored[section].items() >= values.items()
        for section, values in VERSION_1.items()
        if section != "version"
    )


def test_version_1_keeps_its_wish_for_a_full_charge_but_not_its_corrections(tmp_path):
    charge = {"full_due": True, "full_asked": True, "complete_at_pct": 50, "drifted": ["1"]}
    (tmp_path / "state.json").write_text(json.dumps(VERSION_1 | {"charge": charge}))
    state, bench = StateFile(tmp_path), Bench(2, charging={"mode": "managed"})
    bench.controller = Controller(bench.controller.policy, memory=state.load())
    bench.controller.ready = True
    bench.set(0, soc_pct=25)
    limits = bench.run().limits
    assert (limits.soc_pct, limits.charge_v.value, state.notices) == (37.5, 56.0, ())
    bench.controller.remote.command("full_charge", "OFF")
    assert bench.run().limits.charge_v.value == 55.2


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"\0" * 400,
        b"[]",
        b"[" * 99999,
        b'{"version": 99}',
        b'{"version": 1, "energy": {"charged_kwh": NaN}}',
    ],
    ids=lambda content: repr(content[:16]),
)
def test_a_damaged_file_is_set_aside_and_reported(tmp_path, content):
    (tmp_path / "state.json").write_bytes(content)
    state = StateFile(tmp_path)
    assert state.load() == Memory()
    assert [notice.code for notice in state.notices] == ["state_damaged"]
    assert (tmp_path / "state.json.damaged").read_bytes() == content


def test_the_old_file_stays_whole_until_the_new_one_is_on_the_disk(tmp_path, monkeypatch):
    StateFile(tmp_path).close(memory(1), 60)
    seen = []
    monkeypatch.setattr(os, "fsync", lambda _: seen.append(StateFile(tmp_path).load().energy.charged_kwh))
    StateFile(tmp_path).close(memory(2), 60)
    assert seen == [1, 2]  # the file's own sync, before the rename; then the folder's


def writes_in_a_day(tmp_path, monkeypatch, memory_at):
    syncs, state = [], StateFile(tmp_path)
    monkeypatch.setattr(os, "fsync", syncs.append)
    for now_s in range(0, 86400, 10):
        state.keep(lambda now_s=now_s: memory_at(now_s), now_s)
        state._writer.join()
    return len(syncs) // 2


def test_counters_are_written_seldom(tmp_path, monkeypatch):
    assert writes_in_a_day(tmp_path, monkeypatch, lambda now_s: memory(1000 + now_s / 3600)) <= 100


def test_a_control_that_never_rests_is_written_once_a_minute(tmp_path, monkeypatch):
    assert (
        1400 < writes_in_a_day(tmp_path, monkeypatch, lambda now_s: memory(max_charge_current_a=now_s)) < 1460
    )
