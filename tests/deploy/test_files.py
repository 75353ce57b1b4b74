"""Quick checks of what is deployed. scripts/prove_systemd.sh and prove_image.sh run the real thing."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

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
