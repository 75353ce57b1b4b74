"""Breadth, with the scan and the doctor played by stand-ins. test_on_a_terminal.py has the real ones."""

import errno
import os
import pwd
import re
import shlex
import tomllib
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from gateway.bus.scan import NothingFoundError
from gateway.cli import main
from gateway.cli import setup as command
from gateway.cli.scan import Proposal
from gateway.cli.setup import interview
from gateway.config.loading import load
from gateway.model import Reading
from gateway.port import PortError, advice
from gateway.setup import installation
from tests.setup.installed import Systemd, config_in, move_into
from tests.setup.machine import Machine

OLD = """# The garage, 25 °C
[stack]
profile = "seplos-polo-r" # bought in May
charge_current_a = 40

# The left socket
[[bus]]
port = "/dev/rack"
addresses = [0, 1, 2] # three packs
gap_ms = 30

# On the wall
[inverter]
dialect = "victron"
dc_feed_in = true
voltage_offset_v = 0.2 # measured

# Upstairs
[mqtt]
host = "broker.invalid"
port = 1884
username = "me"
password = "hunter2"

# The end
"""


def found(port, cells=16, protocol="seplos-v2", profile="seplos-polo"):
    packs = tuple(Reading(address, 53.0, 0.0, 50.0, design_ah=100.0, model="a\x1b[2J") for address in (0, 1))
    bus = {"port": port, "protocol": protocol, "baud": 19200, "addresses": [0, 1]}
    return Proposal(profile=profile, bus=bus, packs=packs, remarks=("Found 2 packs.",), cells=cells)


@pytest.fixture
def pi(tmp_path, monkeypatch):
    move_into(tmp_path, monkeypatch.setattr)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    path = config_in(tmp_path)
    path.parent.mkdir(parents=True)

    def setup(*arguments, keys=None, password=None):
        line = ["setup", "--config", path, *["--yes"] * (keys is None), *arguments]
        env = {"PACKGATE_MQTT_PASSWORD": password}
        result = CliRunner().invoke(main, list(map(str, line)), keys, env, catch_exceptions=False)
        return result.exit_code, result.output

    with Systemd(tmp_path) as systemd:
        pi = SimpleNamespace(path=path, setup=setup, systemd=systemd, machine=Machine(tmp_path), scan=found)
        pi.findings = lambda: [(True, "well")]
        pi.written = lambda: tomllib.loads(path.read_text())
        pi.files = lambda: {
            each.name: (each.read_bytes(), each.stat().st_mode) for each in path.parent.iterdir()
        }
        monkeypatch.setattr(interview, "propose", lambda port, *_: pi.scan(port))
        monkeypatch.setattr(command, "findings", lambda *_: pi.findings())
        monkeypatch.setattr(command.logs, "configure", lambda *_: None)
        yield pi


def comments(text):
    return [line[line.index("#") :] for line in text.splitlines() if "#" in line]


def failing(error):
    def fail(*_):
        raise error

    return fail


def test_with_one_adapter_nothing_need_be_said_and_it_only_monitors(pi):
    rack = pi.machine.plug_in("ttyUSB0", 1)
    status, said = pi.setup()
    settings = load(pi.path).settings
    assert (status, settings.bus[0].port, settings.inverter, settings.mqtt) == (0, rack, None, None)
    assert "Pack 1  53.00 V  +0.0 A  50 %  100 Ah  a?[2J" in said
    assert pi.systemd.calls == ["restart"] and list(pi.files()) == ["packgate.toml"]


def test_a_second_run_keeps_comments_and_other_settings_and_a_backup(pi):
    pi.path.write_text(OLD)
    assert pi.setup("--port", "/dev/rack", "--mqtt", "other.invalid")[0] == 0
    expected = tomllib.loads(OLD)
    expected["bus"][0] |= {"protocol": "seplos-v2", "baud": 19200}  # the silent pack 2 stays listed
    expected["mqtt"]["host"] = "other.invalid"
    assert pi.written() == expected
    assert comments(pi.path.read_text()) == comments(OLD)
    assert "baud = 19200\n\n# On the wall\n[inverter]" in pi.path.read_text()
    assert pi.files()["packgate.toml.bak"][0] == OLD.encode()
    assert not any(mode & 0o007 for _, mode in pi.files().values())  # both hold the password


def test_silent_and_resting_packs_are_shown_plainly(pi):
    pi.path.write_text(OLD)
    pi.scan = lambda port: found(port)._replace(packs=(Reading(0, 53.0, -0.02, design_ah=100.0),))
    said = pi.setup("--port", "/dev/rack")[1]
    assert "also lists pack 2, which" in said and "+0.0 A" in said


def test_enter_at_every_question_changes_nothing_and_leaves_the_gateway_running(pi):
    text = OLD.replace("/dev/rack", pi.machine.plug_in("ttyUSB0", 1))
    pi.path.write_text(text.replace("dc_feed_in", 'interface = "socketcan"\nchannel = "can0"\ndc_feed_in'))
    pi.path.chmod(0o600)
    before, pi.systemd.running = pi.files(), True
    status, said = pi.setup(keys="\n" * 10)
    assert (status, pi.files(), pi.systemd.calls) == (0, before, [])
    assert "hunter2" not in said


def test_enter_finds_an_adapter_that_has_moved_and_passes_over_the_inverters(pi):
    canable, moved = pi.machine.plug_in("ttyACM0", 1), pi.machine.plug_in("ttyUSB0", 2)
    pi.path.write_text(OLD.replace("dc_feed_in", f'interface = "slcan"\nchannel = "{canable}"\ndc_feed_in'))
    status, said = pi.setup(keys="\n" * 15)
    assert (status, pi.written()["bus"][0]["port"]) == (0, moved)
    assert "/dev/rack does not exist now" in said


def test_a_port_that_is_gone_stays_under_yes(pi):
    pi.machine.plug_in("ttyUSB0", 2)
    pi.path.write_text(OLD)
    assert (pi.setup()[0], pi.path.read_text()) == (0, OLD)
    assert (pi.setup("--rs485-rts", "high")[0], pi.written()["bus"][0]["port"]) == (0, "/dev/rack")


def test_a_bridge_is_not_taken_for_a_device_that_is_gone(pi):
    pi.path.write_text(OLD.replace("/dev/rack", "socket://bridge.invalid:1"))
    said = pi.setup(keys="")[1]
    assert "again? [y/N]" in said and "does not exist" not in said


@pytest.mark.parametrize("number", [errno.ENOENT, errno.ENOTTY])
def test_it_does_not_advise_running_itself(pi, number):
    text = advice(OSError(number, ""))
    pi.path.write_text(OLD)
    pi.scan, pi.findings = failing(PortError(text)), lambda: [(False, text)]
    assert "packgate setup" in text
    for _, said in (pi.setup("--port", "/dev/rack"), pi.setup()):
        assert text.partition(";")[0] in said and "packgate setup" not in said


@pytest.mark.parametrize(
    "content",
    [
        OLD.encode("utf-16"),
        OLD.encode("cp1252"),
        OLD.replace("\n", "\r\n").encode("utf-8-sig"),
        OLD.replace("[0, 1, 2]", '["0", "1", "2"]').rstrip().encode(),
        b'stack.profile = "seplos-polo-r"\nbus = [{ port = "/dev/rack", addresses = [2] }]\n'
        b"mqtt = { port = 1884 }",
        b'[inverter.options]\nbitrate = 500000\n[mqtt]\nport = 1884\n[inverter]\ndialect = "sma"\n'
        b'[stack]\nprofile = "Seplos-POLO-R"\n[[bus]]\naddresses = [2]',
    ],
    ids=["utf-16", "cp1252", "windows", "quoted", "inline", "scattered"],
)
def test_any_way_of_writing_the_file_can_be_changed(pi, content):
    pi.path.write_bytes(content)
    assert pi.setup("--port", "/dev/rack", "--inverter", "deye", "--mqtt", "other.invalid")[0] == 0
    settings = load(pi.path).settings
    assert (settings.stack.profile, settings.bus[0].addresses) == ("seplos-polo-r", (0, 1, 2))
    assert (settings.inverter.dialect, settings.mqtt.host, settings.mqtt.port) == (
        "deye",
        "other.invalid",
        1884,
    )
    assert pi.setup("--inverter", "none", "--mqtt", "none")[0] == 0
    assert not {"inverter", "mqtt"} & pi.written().keys()


def test_what_is_turned_off_stays_as_comments_but_for_the_password(pi):
    pi.path.write_text(OLD)
    assert pi.setup("--inverter", "none", "--mqtt", "none")[0] == 0
    text = pi.path.read_text()
    assert (
        "# On the wall\n# [inverter]\n" in text
        and "# voltage_offset_v = 0.2 # measured\n\n# Upstairs" in text
    )
    assert "# The end" in text and "hunter2" not in text


@pytest.mark.parametrize("old_make", ["victron", "victron."])
def test_another_make_drops_only_the_keys_that_it_cannot_have(pi, old_make):
    pi.path.write_text(OLD.replace("victron", old_make).replace("dc_feed_in", 'channel = "can1"\ndc_feed_in'))
    second = pi.machine.plug_in("ttyUSB1", 4)
    status, said = pi.setup("--inverter", "voltronic", "--channel", pi.machine.root / "dev/ttyUSB1")
    assert pi.written()["inverter"] == {"dialect": "voltronic", "port": second, "voltage_offset_v": 0.2}
    assert status == 0 and "channel, dc_feed_in" in said


def test_a_profile_gives_way_only_to_other_packs(pi):
    pi.path.write_text(OLD.replace("charge_current_a = 40", ""))
    pi.scan = lambda port: found(port, protocol="pace", profile="generic-lfp-16s")
    assert pi.setup("--port", "/dev/rack", "--profile", "superpack-100")[0] == 0
    assert pi.setup("--port", "/dev/rack")[0] == 0
    assert pi.written()["stack"]["profile"] == "superpack-100"
    pi.scan = lambda port: found(port, 15, "pace", "generic-lfp-15s")
    assert pi.setup("--port", "/dev/rack")[0] == 0
    assert pi.written()["stack"]["profile"] == "generic-lfp-15s"


def test_packs_that_do_not_say_their_size_are_asked_about(pi):
    pi.scan = lambda port: found(port, profile="generic-lfp-16s")._replace(packs=(Reading(0, 53.0, 0.0),))
    status, said = pi.setup("--port", "/dev/rack", keys="\n120 Ah\n120\n" + "\n" * 4)
    assert (status, pi.written()["stack"]["capacity_ah"]) == (0, 120)
    assert "will not do" in said and "up to 60 A in" in said


def test_of_two_buses_only_the_scanned_one_changes(pi):
    pi.path.write_text(OLD + '[[bus]]\nname = "b"\nport = "socket://bridge.invalid:1"\nbaud = 9600\n')
    assert pi.setup("--port", "/dev/third")[0] == 2
    assert pi.setup("--port", "socket://bridge.invalid:1")[0] == 0
    first, second = pi.written()["bus"]
    assert first == tomllib.loads(OLD)["bus"][0]
    assert (second["name"], second["baud"], second["addresses"]) == ("b", 9600, [0, 1])


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file to another group")
def test_a_new_password_is_for_root_and_the_service_alone(pi, monkeypatch):
    monkeypatch.setattr(installation, "USER", "nobody")
    pi.path.write_text(OLD)
    assert pi.setup("--mqtt-username", "you", password="s3cret")[0] == 0
    assert load(pi.path).settings.mqtt.secret().get_secret_value() == "s3cret"
    assert "hunter2" not in pi.path.read_text()
    for name in ("packgate.mqtt-password", "packgate.toml.bak"):
        status = (pi.path.parent / name).stat()
        assert (status.st_mode & 0o777, status.st_gid) == (0o640, pwd.getpwnam("nobody").pw_gid)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--inverter", "dye"), "did you mean 'deye'"),
        (("--inverter", "voltronic"), "--yes needs --channel"),
        (("--inverter", "deye", "--channel", "/dev/rack"), "needs one of its own"),
        (("--interface", "slcn"), "did you mean 'slcan'"),
        (("--mqtt", "broker.invalid:port"), "perhaps a port"),
        (("--mqtt", "broker.invalid:70000"), "65535"),
        (("--port", "socket://bridge"), "socket://host:port"),
        (("--port", "/dev/rack", "--profile", "generic-lfp-15s"), "these packs have 16"),
        (("--profile", "pylontech-us2000c"), "cannot be used"),
    ],
)
def test_a_bad_option_is_named_and_changes_nothing(pi, arguments, words):
    pi.path.write_text(OLD)
    before = pi.files()
    status, said = pi.setup(*arguments)
    assert (status, pi.files(), pi.systemd.calls) == (2, before, [])
    assert words in said


@pytest.mark.parametrize("text", [OLD.replace("40", "4,5"), OLD.replace("[[bus]]", "[bus]"), "stack = 1"])
def test_a_file_that_cannot_be_written_back_whole_is_refused(pi, text):
    pi.path.write_text(text)
    assert (pi.setup("--port", "/dev/rack")[0], pi.path.read_text()) == (2, text)


def test_a_mistake_that_it_does_not_ask_about_is_named_and_not_hidden(pi):
    pi.path.write_text(OLD.replace("voltage_offset_v", "voltage_ofset_v"))
    status, said = pi.setup("--inverter", "deye")
    assert status == 2 and "did you mean voltage_offset_v" in said


def test_a_failed_scan_leaves_the_file_and_gives_the_port_back(pi):
    pi.path.write_text(OLD)
    before, pi.systemd.running, pi.scan = pi.files(), True, failing(NothingFoundError("silence"))
    status, said = pi.setup("--port", "/dev/rack")
    assert (status, pi.files(), pi.systemd.calls) == (1, before, ["stop", "start --no-block"])
    assert "silence" in said


def test_a_running_gateway_is_not_stopped_unasked(pi):
    pi.path.write_text(OLD)
    pi.systemd.running = True
    assert (pi.setup("--port", "/dev/rack", keys="n\n")[0], pi.systemd.calls) == (1, [])


@pytest.mark.parametrize("answered", range(10))
def test_input_may_end_at_any_question(pi, answered):
    answers = ["/dev/rack", "", "deye", "", "broker.invalid", "me", "hunter2", "y", "y", "y"]
    status, said = pi.setup(keys="".join(f"{each}\n" for each in answers[:answered]))
    assert (status, pi.files(), pi.systemd.running) == (1, {}, None)
    assert "is as it was" in said


def test_a_gateway_that_will_not_start_gets_its_old_files_back(pi):
    pi.path.write_text(OLD)
    assert pi.setup("--mqtt-username", "me", password="first")[0] == 0
    before, pi.systemd.refuses = pi.files(), "restart"
    status, said = pi.setup("--inverter", "deye", "--mqtt-username", "you", password="second")
    assert (status, pi.files()) == (1, before) and "journalctl" in said
    assert pi.systemd.running and pi.systemd.started_on == pi.path.read_text()


@pytest.mark.parametrize("good_writes", range(7))  # three files, one way back and three renamings
def test_a_disk_that_fills_at_any_moment_leaves_every_file_as_it_was(pi, monkeypatch, good_writes):
    pi.path.write_text(OLD)
    before, outcomes = pi.files(), iter([None] * good_writes + [OSError(errno.ENOSPC, "No space left")])
    monkeypatch.setattr(os, "fsync", lambda _: (error := next(outcomes, None)) and failing(error)())
    status, said = pi.setup("--mqtt-username", "you", password="new")
    assert (status, pi.files()) == (2, before)
    assert "as it was" in said


def test_with_things_to_mend_the_file_stays_and_the_gateway_waits(pi):
    pi.findings = lambda: [(False, "the broker refuses")]
    status, said = pi.setup("--port", "/dev/rack")
    assert (status, pi.systemd.calls, pi.path.exists()) == (0, [], True)
    assert "1 thing to mend" in said and "systemctl start packgate" in said
    assert f"`sudo -u {installation.USER} packgate doctor`" in said


@pytest.mark.parametrize(
    ("is_up", "options", "calls"),
    [
        (False, "", ["enable --now packgate-can@can0.service"]),
        (True, "", []),
        (False, "options = { bitrate = 250000 }", []),
    ],
)
def test_can_is_brought_up_unless_it_is_up_or_needs_another_rate(pi, is_up, options, calls):
    pi.path.write_text(OLD.replace("dc_feed_in = true", options))
    pi.machine.add_interface("can0", up=is_up)
    assert (pi.setup("--inverter", "deye")[0], pi.systemd.calls) == (0, [*calls, "restart"])


def test_another_file_than_the_services_never_touches_the_service(pi):
    pi.systemd.running = True
    status, said = pi.setup(
        "--config", pi.path.parent / "new/trial.toml", "--port", "/dev/a", "--inverter", "sma"
    )
    assert (status, pi.systemd.calls) == (0, []) and "packgate run --config" in said


def test_the_commands_that_it_ends_with_work_as_written_for_another_file(pi):
    pi.findings = lambda: [(False, "the broker refuses")]
    path = pi.path.parent / "my rack.toml"
    said = pi.setup("--config", path, "--port", "/dev/rack")[1]
    named = [shlex.split(line) for line in re.findall(r"packgate ((?:doctor|run)[^`\n]*)", said)]
    assert named == [["doctor", "--config", str(path)], ["run", "--config", str(path)]]
