"""The service that systemd/install.sh has put on this machine, if it has."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

USER = "packgate"
CONFIG = Path("/etc/packgate/packgate.toml")
UNIT = "packgate.service"
SYSTEMD_RUNS = Path("/run/systemd/system")
HIDDEN_FOLDERS = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")  # by the unit's sandbox
CAN_BITRATE = 500_000  # unless the owner has changed the CAN unit
TIMEOUT_S = 120  # longer than systemd itself waits for a start


class ServiceError(Exception):
    """systemd has refused, in these words."""


def is_its_config(path: Path) -> bool:
    return os.path.realpath(path) == os.path.realpath(CONFIG)


def runs_on(path: Path) -> bool:
    """Whether there is a service, and this is the file that it reads."""
    return is_its_config(path) and SYSTEMD_RUNS.is_dir() and _property("LoadState") == "loaded"


def is_running() -> bool:
    """Between two attempts to start counts too: the next would take the port."""
    return _property("ActiveState") not in ("inactive", "failed")


def is_ready() -> bool:
    return _property("ActiveState") == "active"


def stop() -> None:
    _systemctl("stop", UNIT)


def start() -> None:
    """Anew, if it runs. Returns once the gateway has said that it is ready."""
    _systemctl("restart", UNIT)


@contextmanager
def paused() -> Iterator[None]:
    """Frees the ports. However the block ends, the gateway is started again."""
    try:
        stop()
        yield
    finally:
        _systemctl("start", "--no-block", UNIT)


@contextmanager
def as_before_on_failure() -> Iterator[None]:
    """If the block raises, a gateway that ran is started anew, and one that did not is stopped."""
    was_running = is_running()
    try:
        yield
    except BaseException:
        _systemctl("restart" if was_running else "stop", "--no-block", UNIT)
        raise


def bring_up(interface: str) -> None:
    """Now, at every boot, and whenever its adapter is plugged in."""
    _systemctl("enable", "--now", f"packgate-can@{interface}.service")


def _property(name: str) -> str:
    return _systemctl("show", "--value", f"--property={name}", UNIT)


def _systemctl(*arguments: str) -> str:
    command = ("systemctl", "--no-ask-password", *arguments)
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=TIMEOUT_S)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ServiceError(f"cannot run systemctl: {error}") from None
    if done.returncode:
        raise ServiceError(f"`systemctl {' '.join(arguments)}` failed: {' '.join(done.stderr.split())}")
    return done.stdout.strip()
