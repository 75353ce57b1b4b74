"""Root may read everything, the service's user little, and the owner's own user next to nothing."""

import os
import pwd
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.model import Snapshot
from gateway.outputs.heartbeat import HeartbeatOutput
from gateway.setup import installation

CONFIG = '[stack]\nprofile = "seplos-polo"\n[[bus]]\nport = "/dev/absent"\n'
LOGIN = '[mqtt]\nusername = "me"\npassword_file = "secret"\n'
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")


@pytest.fixture
def folder(monkeypatch):
    """Unlike pytest's own, open to all. `nobody` plays the service's user."""
    monkeypatch.setattr(installation, "USER", "nobody")
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        Path(name).chmod(0o755)
        yield Path(name)


def write(path, text, mode=0o644):
    path.write_text(text)
    path.chmod(mode)
    return path


def packgate(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    return result.exit_code, result.output


@contextmanager
def ordinary_user():
    own = os.geteuid()
    os.seteuid(own or pwd.getpwnam("nobody").pw_uid)
    try:
        yield
    finally:
        os.seteuid(own)


@as_root
@pytest.mark.parametrize(
    ("key", "name", "content", "config"),
    [
        ("mqtt.password_file", "secret", "hunter2", CONFIG + LOGIN),
        ("stack.profile", "my.toml", 'extends = "seplos-polo"', CONFIG.replace("seplos-polo", "my.toml")),
    ],
    ids=["password", "profile"],
)
def test_check_under_sudo_judges_files_as_the_services_user(folder, key, name, content, config):
    path, named = write(folder / "packgate.toml", config), write(folder / name, content, 0o640)
    status, said = packgate("check", "--config", path)
    assert status == 2 and f"{key}: the user nobody may not read" in said and "hunter2" not in said
    assert packgate("check", "--config", path, "--user", "root")[0] == 0
    os.chown(named, 0, pwd.getpwnam("nobody").pw_gid)
    assert packgate("check", "--config", path)[0] == 0
    folder.chmod(0o700)
    assert packgate("check", "--config", path)[0] == 2


@as_root
def test_the_services_own_file_is_judged_with_its_sandbox(folder, monkeypatch):
    path = write(folder / "packgate.toml", CONFIG + LOGIN, 0o600)
    write(folder / "secret", "hunter2")
    assert packgate("check", "--config", path)[0] == 0
    monkeypatch.setattr(installation, "CONFIG", path)
    status, said = packgate("check", "--config", path)
    assert status == 2
    assert "this file: the user nobody may not read" in said
    assert "mqtt.password_file: the service cannot see /tmp" in said


@pytest.mark.parametrize(("content", "words"), [(None, "password_file"), ("a\nb", "on one line")])
def test_check_refuses_a_password_file_that_is_missing_or_odd(folder, content, words):
    if content:
        write(folder / "secret", content)
    status, said = packgate("check", "--config", write(folder / "packgate.toml", CONFIG + LOGIN))
    assert status == 2 and words in said


def test_an_unknown_user_is_bad_usage(folder):
    status, said = packgate("check", "--config", write(folder / "a.toml", CONFIG), "--user", "no such")
    assert status == 2 and "there is no user" in said


def test_anybody_may_read_the_health_file_whatever_the_units_umask(folder):
    before = os.umask(0o027)
    try:
        HeartbeatOutput(folder / "health").publish(Snapshot(0), [])
    finally:
        os.umask(before)
    assert (folder / "health").stat().st_mode & 0o777 == 0o644


@pytest.mark.parametrize("command", ["check --config", "status --config", "events --config", "health --file"])
def test_a_closed_file_says_to_use_sudo(folder, command):
    arguments = (*command.split(), write(folder / "closed", "", 0o000))
    packgate(*arguments)  # loads the modules, which the other user may be unable to reach
    with ordinary_user():
        status, said = packgate(*arguments)
    assert status != 0 and "with sudo" in said
