"""What the state file and the history rely on; the order of the syncs is held in test_state.py."""

import errno
import os

import pytest

from gateway import durable


def files(folder):
    return {each.name: each.read_bytes() for each in folder.iterdir()}


def test_the_old_file_can_be_set_aside_once_the_new_one_is_written(tmp_path):
    path, seen = tmp_path / "made" / "file", []
    durable.replace(path, b"old")
    durable.replace(path, b"new", lambda: seen.append(files(path.parent)))
    assert (seen, files(path.parent)) == ([{"file": b"old", "file.new": b"new"}], {"file": b"new"})


def test_a_full_disk_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left")

    durable.replace(path := tmp_path / "file", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        durable.replace(path, b"new", path.unlink)
    assert files(tmp_path) == {"file": b"old"}
