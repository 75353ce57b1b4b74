"""The gateway's configuration: from the form and a scan, or from the owner's own file."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import tomlkit

from gateway.app.form import read_form
from gateway.app.remembered_scan import find_packs
from gateway.app.supervised_mqtt import SupervisedMqtt
from gateway.app.surroundings import Surroundings
from gateway.config import toml_file
from gateway.config.loading import Config, configured
from gateway.config.schema import ConfigError
from gateway.logs import log
from gateway.outputs.mqtt.settings import MqttSettings
from gateway.setup import choices

_NAMING_A_BROKER = {"host", "port", "username"}


def configuration(where: Surroundings, progress: Callable[[str], None]) -> Config:
    """Raises ConfigError, in lines for the owner to read."""
    # A faulty file never gives way to the form, whose limits may be higher.
    config = _from_own_file(where) if os.path.lexists(where.own_file) else _from_form(where, progress)
    mqtt = config.settings.mqtt or MqttSettings()
    if not mqtt.model_fields_set & _NAMING_A_BROKER:
        mqtt = SupervisedMqtt.asking(where.supervisor_url, mqtt)
    the_apps = {"state_dir": where.data / "state", "web": where.web, "mqtt": mqtt}
    return replace(config, settings=config.settings.model_copy(update=the_apps))


def _from_own_file(where: Surroundings) -> Config:
    try:
        document, faults = toml_file.read(where.own_file)
        ignored = [key for key in ("state_dir", "web") if document.pop(key, None) is not None]
        config = configured(document, faults, folder=where.own_file.parent)
    except ConfigError as error:
        raise ConfigError("Your packgate.toml cannot be used:", *error.faults) from None
    log.info("your packgate.toml is used, and not the form")
    if ignored:
        log.warning(f"the app sets these itself, so yours are ignored: {', '.join(ignored)}")
    return config


def _from_form(where: Surroundings, progress: Callable[[str], None]) -> Config:
    form, folder = read_form(where.data / "options.json"), where.own_file.parent
    packs = find_packs(form, where.data / "packs.json", progress)
    try:
        profile = choices.profile_named(form.profile or packs.profile, folder, packs.cells)
    except ValueError as error:
        raise ConfigError(*packs.remarks, f"Choose a profile on the Configuration tab: {error}") from None
    document: dict[str, Any] = {"stack": {"profile": profile}, "bus": [packs.bus]}
    if inverter := form.inverter_section():
        document["inverter"] = inverter
    config = configured(document, folder=folder)
    for remark in packs.remarks:
        log.info(remark)
    log.info("as a packgate.toml, the form and the scan come to this:")
    for line in filter(None, tomlkit.dumps(document).splitlines()):
        log.info(f"    {line}")
    if not inverter:
        log.info("no inverter is chosen, so the gateway only monitors")
    return config
