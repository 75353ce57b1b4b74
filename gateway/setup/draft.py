"""A configuration while it is being changed. Nothing reaches the disk before `saved`."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from gateway import adapters
from gateway.config import toml_file
from gateway.config.loading import Config, configured
from gateway.config.schema import ConfigError
from gateway.inverter.content.makes import MAKES
from gateway.inverter.settings import InverterSettings
from gateway.setup import access, installation, toml_edit
from gateway.setup.saving import Permissions, permissions_of, replaced

NEW_FILE = """\
# `packgate setup` wrote this. Run again, it keeps your comments and the settings that it does not ask about.
# docs/configuration.md lists every key, and `packgate check` shows the limits.

[stack]
# max_charge_current_a = 100 # for the whole stack: what its cables and fuse can take
# max_discharge_current_a = 100

[[bus]]

[web]
listen = "127.0.0.1:8080" # "0.0.0.0:8080" shows the page to your whole network, with no login
"""
_TO_OTHERS = 0o007


class Draft:
    def __init__(self, path: Path) -> None:
        """Raises ConfigError for a file that could not be written back whole."""
        self.path = path
        self.backup_path = Path(f"{path}.bak")
        self.password_path = path.parent / f"{path.stem}.mqtt-password"
        self._old_text, is_guess = ("", False) if _is_absent(path) else toml_file.read_text(path)
        document, faults = toml_file.parse(self._old_text, is_guess)
        if faults := faults or list(_misshapen(document)):
            raise ConfigError(*faults)
        self._is_new = not self._old_text.strip()
        self._text = NEW_FILE if self._is_new else self._old_text.removesuffix("\n") + "\n"
        self._password: bytes | None = None

    def has(self, section: str) -> bool:
        return section in tomllib.loads(self._text)

    def section(self, name: str) -> dict[str, Any]:
        return dict(tomllib.loads(self._text).get(name, {}))

    @property
    def buses(self) -> list[dict[str, Any]]:
        return list(tomllib.loads(self._text).get("bus", ()))

    @property
    def has_changes(self) -> bool:
        return any(self._files())

    def config(self) -> Config:
        """Raises ConfigError."""
        return configured(tomllib.loads(self._text), folder=self.path.parent)

    def set_stack(self, **values: object) -> None:
        self._text = toml_edit.put(self._text, ("stack",), values)

    def set_bus(self, index: int, values: Mapping[str, object]) -> None:
        self._text = toml_edit.put(self._text, ("bus", index), values)

    def set_inverter(self, make: str, where: str, interface: str | None = None) -> list[str]:
        """Returns the keys that were the earlier make's alone, and are commented out now."""
        where = adapters.stable_name(where)
        link = {"interface": interface, "channel": where} if is_on_can(make) else {"port": where}
        values, old = {"dialect": make, **link}, self.section("inverter")
        unfit = [
            key
            for key in old
            if _suits_some_make(key, old[key]) and not _is_inverter({key: old[key]} | values)
        ]
        for key in unfit:
            self._text = toml_edit.comment_out(self._text, ("inverter", key))
        self._text = toml_edit.put(self._text, ("inverter",), values)
        return unfit

    def set_broker(self, host: str, port: int | None) -> None:
        self._text = toml_edit.put(self._text, ("mqtt",), {"host": host} | ({"port": port} if port else {}))

    def set_login(self, username: str | None, password: str | None = None) -> None:
        """Without a password, the present one stays. A new one goes in a file of its own."""
        if password or not username:
            self._text = toml_edit.delete(self._text, ("mqtt", "password"))
        if username:
            self._text = toml_edit.put(self._text, ("mqtt",), {"username": username})
        else:
            for key in ("username", "password_file"):
                self._text = toml_edit.comment_out(self._text, ("mqtt", key))
        if username and password:
            self._password = os.fsencode(password) + b"\n"
            self._text = toml_edit.put(self._text, ("mqtt",), {"password_file": self.password_path.name})

    def turn_off(self, section: str) -> None:
        if "password" in self.section(section):  # in a comment, nothing would guard it
            self._text = toml_edit.delete(self._text, (section, "password"))
        self._text = toml_edit.comment_out(self._text, (section,))

    @contextmanager
    def saved(self) -> Iterator[list[Path]]:
        """Gives the files written. All are put back as they were if the block raises. Raises OSError."""
        files = list(self._files())
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as changes:
            for path, content, permissions in files:
                changes.enter_context(replaced(path, content, permissions))
            yield [path for path, _, _ in files]

    def _files(self) -> Iterator[tuple[Path, bytes, Permissions]]:
        """The configuration comes last, so that a power cut never leaves it naming a missing file."""
        user = access.service_user()
        private = Permissions(0o640, gid=user.gid) if user else Permissions(0o600)
        if self._password:
            old = self.password_path.read_bytes() if self.password_path.exists() else self._password
            if old != self._password:
                yield Path(f"{self.password_path}.bak"), old, private
            yield self.password_path, self._password, private
        if _is_absent(self.path):
            yield self.path, self._text.encode(), Permissions(0o644)
            return
        before = after = permissions_of(self.path)
        is_exposed = "password" in self.section("mqtt") and before.mode & _TO_OTHERS
        is_shut = user and installation.is_its_config(self.path) and not user.may("-r", self.path)
        if is_exposed or is_shut:
            after = (
                private._replace(uid=before.uid) if user else before._replace(mode=before.mode & ~_TO_OTHERS)
            )
        if self._text.rstrip() != self._old_text.rstrip():
            if not self._is_new:
                yield self.backup_path, self.path.read_bytes(), private
            yield self.path, self._text.encode(), after
        elif after != before:
            yield self.path, self.path.read_bytes(), after


def is_on_can(make: str) -> bool:
    return MAKES[make].frames is not None


def _suits_some_make(key: str, value: object) -> bool:
    """Otherwise it is a mistake, for the owner to see and mend."""
    sections = ({"dialect": make} | ({} if is_on_can(make) else {"port": "any"}) for make in MAKES)
    return any(_is_inverter(section | {key: value}) for section in sections)


def _is_inverter(table: Mapping[str, object]) -> bool:
    return toml_file.validated(InverterSettings, table)[0] is not None


def _is_absent(path: Path) -> bool:
    """A file in a closed folder is not."""
    try:
        path.stat()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False


def _misshapen(document: Mapping[str, Any]) -> Iterator[str]:
    for name in ("stack", "inverter", "mqtt"):
        if not isinstance(document.get(name, {}), dict):
            yield f"{name}: this must be a [section]"
    buses = document.get("bus", [{}])
    if not (isinstance(buses, list) and buses and all(isinstance(bus, dict) for bus in buses)):
        yield "bus: this must be a [[bus]] section, with double brackets"
