"""Whether the gateway will reach what a configuration names. That root does, proves nothing."""

import os
import pwd
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gateway.config.loading import Config, profile_file
from gateway.setup import installation

_MQTT_FILES = ("password_file", "ca_file", "cert_file", "key_file")


class User(NamedTuple):
    name: str
    uid: int
    gid: int

    def may(self, test: str, path: Path) -> bool:
        """The kernel's own verdict, so that folders, groups and access lists all count."""
        groups = os.getgrouplist(self.name, self.gid)
        command = ("/bin/sh", "-c", f'test {test} "$0"', path.absolute())
        return not subprocess.call(command, user=self.uid, group=self.gid, extra_groups=groups)


def user_named(name: str) -> User:
    """A number need not be known here, as that of a container is not. Raises KeyError."""
    if name.isdecimal() and len(name) < 10:
        return User(name, int(name), int(name))
    entry = pwd.getpwnam(name)
    return User(name, entry.pw_uid, entry.pw_gid)


def service_user() -> User | None:
    """None where there is no such user, or we are not root and so cannot act as another."""
    try:
        return user_named(installation.USER) if os.geteuid() == 0 else None
    except KeyError:
        return None


def file_faults(config: Config, path: Path, user: User | None) -> Iterator[str]:
    """For the files that the configuration at `path` names, read by `user`, or else by ourselves."""
    mqtt, is_services = config.settings.mqtt, installation.is_its_config(path)
    if user and is_services and not user.may("-r", path):
        yield f"this file: {_closed_to(user)}"
    named = {"stack.profile": profile_file(config.settings.stack.profile, path.parent)}
    named |= {f"mqtt.{key}": getattr(mqtt, key, None) for key in _MQTT_FILES}
    # No path is repeated: it is where a password ends up when two keys are mixed up.
    faults = [
        f"{key}: {fault}"
        for key, file in named.items()
        if file and (fault := _fault(file, user, is_services))
    ]
    yield from faults
    if mqtt and not faults:
        try:
            mqtt.secret()
            mqtt.tls_context()
        except ValueError as error:
            yield f"mqtt: {error}"


def port_faults(config: Config, user: User) -> Iterator[str]:
    settings = config.settings
    for port in (
        *(bus.port for bus in settings.bus),
        *([settings.inverter.where] if settings.inverter else ()),
    ):
        if Path(port).is_char_device() and not user.may("-w", Path(port)):
            yield f"the user {user.name} may not open {port}; its group must be dialout"


def _fault(file: Path, user: User | None, is_sandboxed: bool) -> str | None:
    real = Path(os.path.realpath(file))
    if not os.path.isfile(real):  # noqa: PTH113 - Path.is_file raises in a closed folder
        return "there is no such file, or its folder is closed to this user; give its full path"
    if not os.access(real, os.R_OK):
        return "this user may not read the file; change its owner, group or mode"
    hidden = next(filter(real.is_relative_to, installation.HIDDEN_FOLDERS), None)
    if user and is_sandboxed and hidden:
        return f"the service cannot see {hidden}; move the file to {installation.CONFIG.parent}"
    return _closed_to(user) if user and not user.may("-r", file) else None


def _closed_to(user: User) -> str:
    return (
        f"the user {user.name} may not read it, or enter its folder; "
        f"run `sudo chgrp {user.gid} FILE` and `sudo chmod g+r FILE`"
    )
