import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest
from pydantic import ValidationError

from gateway.outputs.mqtt.diagnosis import diagnose
from gateway.outputs.mqtt.settings import PASSWORD_VARIABLE, MqttSettings

SECRET = "hunter2é"
USER = {"username": "u"}


@pytest.mark.parametrize(
    ("given", "fix"),
    [
        *(
            ({"base_topic": t}, "no wildcard")
            for t in ("a/+", "#", "", "/a", "a//b", "$SYS", "a\0", "a" * 101)
        ),
        ({"discovery_prefix": "ha/#"}, "no wildcard"),
        ({"base_topic": "homeassistant/"}, "must differ"),
        *(({"host": h}, "only a name") for h in (f"mqtt://u:{SECRET}@h", "h:1883", "a..b", "")),
        ({"password": SECRET}, "needs a username"),
        ({"password": 1234, **USER}, "in quotes"),
        ({"password": SECRET, "password_file": __file__, **USER}, "not both"),
        ({"password_file": SECRET}, "needs a username"),
        ({"key_file": __file__}, "needs cert_file"),
        ({"ca_file": __file__, "tls": False}, "tls = false"),
    ],
)
def test_a_fault_is_refused_with_its_fix_and_without_the_password(given, fix):
    with pytest.raises(ValidationError, match=fix) as refusal:
        MqttSettings(**given)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("given", "fix"),
    [
        ({"password_file": SECRET, **USER}, "password_file: there is no such file"),
        ({"password_file": __file__, **USER}, "on one line"),
        ({"ca_file": "/"}, "ca_file: there is no such file"),
        ({"ca_file": __file__}, "PEM"),
        ({"cert_file": __file__}, "its own key"),
        ({"cert_file": __file__, "key_file": "/absent"}, "key_file: there is no such file"),
    ],
)
def test_a_fault_in_a_file_is_met_only_when_connecting(rig, given, fix):
    ((is_ok, words),) = diagnose(MqttSettings(port=rig.free_port(), **given))
    assert not is_ok and fix in words and "hunter2" not in words


def test_a_file_that_is_closed_to_this_user_is_named(monkeypatch):
    monkeypatch.setattr(Path, "open", Mock(side_effect=PermissionError))  # root may read any file
    with pytest.raises(ValueError, match="password_file: this user may not read"):
        MqttSettings(password_file=__file__, **USER).secret()


@pytest.mark.parametrize(
    "host", ["homeassistant.local", "core-mosquitto", "127.0.0.1", "::1", "fe80::1%eth0"]
)
def test_hosts(host):
    assert MqttSettings(host=f" {host} ").host == host


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_file_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "pw").write_bytes(f"{SECRET}\r\n".encode(encoding))
    settings = MqttSettings.model_validate({"password_file": "pw", **USER}, context={"folder": tmp_path})
    assert settings.secret().get_secret_value() == SECRET


def test_the_environment_overrules_the_settings(monkeypatch):
    settings = MqttSettings(password="hunter2", **USER)
    assert "hunter2" not in f"{settings!r} {settings.model_dump()} {settings.secret()}"
    monkeypatch.setenv(PASSWORD_VARIABLE, "newer")
    assert settings.secret().get_secret_value() == "newer"


def test_tls_has_its_own_default_port():
    given = ({}, {"tls": "false"}, {"tls": True}, {"tls": "true"}, {"tls": True, "port": 1883})
    assert [MqttSettings(**each).port for each in given] == [1883, 1883, 8883, 8883, 1883]


def test_the_settings_do_not_load_paho():
    check = "import sys, gateway.outputs.mqtt.settings; sys.exit('paho' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
