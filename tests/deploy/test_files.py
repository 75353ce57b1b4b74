"""Quick checks of what is deployed. scripts/prove_*.sh run the real thing."""

import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml
from hatchling.build import get_requires_for_build_editable
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
SYSTEMD = ROOT / "systemd"
CONTROLLER = "link/can  can state STOPPED restart-ms 0"


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, **options)


def needs(tool):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"{tool} is not installed")


@needs("shellcheck")
def test_the_shell_scripts_pass_shellcheck():
    result = run("shellcheck", *SYSTEMD.glob("*.sh"), *ROOT.glob("scripts/**/*.sh"))
    assert result.returncode == 0, result.stdout


@needs("systemd-analyze")
def test_the_unit_is_rated_3_or_lower():
    result = run("systemd-analyze", "security", "--offline=1", "--threshold=30", SYSTEMD / "packgate.service")
    assert result.returncode == 0, result.stdout + result.stderr
    assert "packgate.service:" not in result.stderr  # how it reports a line that it ignores


def can_up(folder, details, refused="never"):
    """The result, and the changes asked of a stand-in for `ip`."""
    (folder / "ip").write_text(
        f'#!/bin/sh\ncase "$*" in *show*) echo "{details}";; *{refused}*) exit 2;;\n'
        f'*) shift 4; echo "$*" >> {folder}/calls;; esac\n'
    )
    (folder / "ip").chmod(0o755)
    (folder / "calls").touch()
    result = run(SYSTEMD / "can-up.sh", "can0", "500000", env={"PATH": f"{folder}:{os.defpath}"})
    return result, (folder / "calls").read_text().splitlines()


@pytest.mark.parametrize(
    ("details", "refused", "settings"),
    [
        (CONTROLLER, "never", ["type can bitrate 500000", "type can restart-ms 100"]),
        (CONTROLLER, "restart-ms", ["type can bitrate 500000"]),
        ("link/can  vcan", "never", []),
    ],
)
def test_can_comes_up_with_what_the_adapter_accepts(tmp_path, details, refused, settings):
    result, calls = can_up(tmp_path, details, refused)
    assert (result.returncode, calls) == (0, ["down", *settings, "txqueuelen 10 up"])
    assert ("refuses restart-ms" in result.stdout) == (refused == "restart-ms")


def test_can_stays_down_rather_than_run_at_another_bit_rate(tmp_path):
    result, calls = can_up(tmp_path, CONTROLLER, refused="bitrate")
    assert (result.returncode, calls) == (2, ["down"])


def test_an_interface_that_is_not_can_is_left_alone(tmp_path):
    result, calls = can_up(tmp_path, "link/ether")
    assert (result.returncode, calls) == (2, [])
    assert "not a CAN interface" in result.stderr


@pytest.mark.parametrize(
    ("name", "words"),
    [
        *((name, "small letter") for name in ("", "my rack", "Rack", "a/b", "a" * 16)),
        ("can1", "The kernel hands out"),
        ("rack", "neither a serial port nor a CAN interface"),
    ],
)
def test_a_bad_name_or_adapter_is_refused(tmp_path, name, words):
    result = run(SYSTEMD / "name-adapter.sh", tmp_path / "absent", name)
    assert result.returncode == 2
    assert words in result.stderr


def test_a_can_interface_that_is_named_again_loses_its_old_name(tmp_path):
    """On a copy of the script that has /sys and /etc in a folder, and stand-ins for its commands."""
    stand_ins = """id() { echo 0; }; ip() { :; }; systemctl() { :; }
        udevadm() { case $* in *ID_PATH*) echo usb-0:1;; *SUBSYSTEM*) echo net;; esac; }\n"""
    script = re.sub("/(sys|etc)/", rf"{tmp_path}/\1/", (SYSTEMD / "name-adapter.sh").read_text())
    for given, channel, name in (("can0", 0, "inverter"), ("can1", 1, "spare"), ("inverter", 0, "deye")):
        interface = tmp_path / "sys/class/net" / given
        interface.mkdir(parents=True)
        (interface / "type").write_text("280")
        (interface / "dev_id").write_text(hex(channel))
        result = run("sh", "-c", stand_ins + script, "name-adapter", given, name)
        assert (result.returncode, result.stderr) == (0, "")
    rules = "".join(path.read_text() for path in (tmp_path / "etc/udev/rules.d").iterdir())
    assert sorted(re.findall(r'"(0x.)", NAME="(\w+)"', rules)) == [("0x0", "deye"), ("0x1", "spare")]


def owners_read():
    return [ROOT / "README.md", ROOT / "compose.yaml", *ROOT.glob("docs/*.md"), *ROOT.glob("config/*.toml")]


def test_a_container_is_signalled_from_inside_and_always_restarted():
    """Any `docker kill` marks it as stopped by hand, and `unless-stopped` would then leave it down."""
    assert yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]["packgate"]["restart"] == "always"
    assert "\nSTOPSIGNAL SIGTERM\n" in (ROOT / "Dockerfile").read_text()
    assert not [
        path.name for path in owners_read() if re.search(r"docker (compose )?kill -", path.read_text())
    ]


def test_no_example_offers_a_name_that_the_image_cannot_resolve():
    assert not [path.name for path in ROOT.glob("config/*.toml") if '.local"' in path.read_text()]


def test_the_pi_5s_pins_are_named_wherever_serial0_is():
    for path in owners_read():
        assert "/dev/serial0" not in path.read_text() or "/dev/ttyAMA0" in path.read_text(), path


def test_no_advice_brings_can_up_without_restart_ms():
    for path in (*owners_read(), *ROOT.glob("gateway/**/*.py")):
        for command in re.findall(r"ip link set .* bitrate .*", path.read_text()):
            assert "restart-ms" in command, path


@pytest.mark.parametrize(("restart_ms", "is_warned"), [(0, True), (100, False)])
def test_the_installer_warns_of_a_can0_that_would_stay_bus_off(tmp_path, restart_ms, is_warned):
    functions = (SYSTEMD / "install.sh").read_text().removesuffix('main "$@"\n')
    stand_ins = f'ip() {{ echo "can0: <UP> link/can restart-ms {restart_ms} "; }}; systemctl() {{ :; }}'
    result = run("bash", "-c", f"{functions}\n{stand_ins}\nenable_units", SYSTEMD / "install.sh")
    assert "can0 is up already" in result.stdout
    assert ("restart-ms 100" in result.stdout) == is_warned


def project():
    return tomllib.loads((ROOT / "pyproject.toml").read_text())


def test_the_lock_holds_all_that_runs_or_builds_the_package_within_its_bounds():
    locked = dict(re.findall(r"^([\w-]+)==(\S+)", (ROOT / "requirements.lock").read_text(), re.MULTILINE))
    building = [*project()["build-system"]["requires"], *get_requires_for_build_editable()]
    for wanted in map(Requirement, project()["project"]["dependencies"] + building):
        assert locked[wanted.name] in wanted.specifier


def test_a_pymodbus_that_sends_malformed_exceptions_is_out_of_bounds():
    (pymodbus,) = (Requirement(each) for each in project()["project"]["dependencies"] if "pymodbus" in each)
    assert "3.16.2" not in pymodbus.specifier


@pytest.mark.parametrize("name", ["Makefile", "Dockerfile", "systemd/install.sh"])
def test_the_lock_reaches_the_build_too(name):
    """`--constraint` does not. Older pips pass the first variable on; newer ones read only the second."""
    (command,) = re.findall(r".*pip .*install --.*", (ROOT / name).read_text().replace("\\\n", " "))
    for variable in ("PIP_CONSTRAINT", "PIP_BUILD_CONSTRAINT"):
        assert re.search(rf"{variable}=\S*requirements\.lock", command)
