"""Runs on Home Assistant's own Python: `python inside_home_assistant.py FOLDER BROKER_PORT`.

It starts the core with nothing but MQTT, added through its dialog as an owner would. Then it answers each
line of JSON on stdin, an action to perform or null, with a line that describes all that it knows.
"""

import asyncio
import json
import logging
import sys
from logging.handlers import BufferingHandler
from pathlib import Path

from homeassistant.helpers import device_registry, entity_registry, issue_registry

from homeassistant import bootstrap, config_entries, core, loader

# Where discovery has to load these, and several at once, Home Assistant can warn of its own slowness.
CONFIGURATION = """\
mqtt:
  - {sensor: [], binary_sensor: [], switch: [], number: [], button: [], text: []}
"""


async def started(folder, port):
    (folder / "configuration.yaml").write_text(CONFIGURATION)
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    for unwanted in ("http", "file_upload"):  # they would open a port, and look at the network
        hass.config.components.add(unwanted)
    await hass.async_start()
    dialog = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
    answers = {"broker": "127.0.0.1", "port": port}
    outcome = await hass.config_entries.flow.async_configure(dialog["flow_id"], answers)
    assert outcome["type"] == "create_entry", outcome
    return hass


def described(hass, logged):
    entities = entity_registry.async_get(hass).entities.values()
    states = hass.states.async_all()
    repairs = [f"repair: {issue.issue_id}" for issue in issue_registry.async_get(hass).issues.values()]
    return {
        "devices": [device.name for device in device_registry.async_get(hass).devices.values()],
        "unique_ids": {entity.entity_id: entity.unique_id for entity in entities},
        "disabled": [entity.entity_id for entity in entities if entity.disabled],
        "states": {state.entity_id: state.state for state in states},
        "attributes": {state.entity_id: state.attributes for state in states},
        "complaints": [*map(logged.format, logged.buffer), *repairs],
    }


async def main(folder, port):
    logged = BufferingHandler(capacity=sys.maxsize)
    logged.setLevel(logging.WARNING)
    logging.getLogger().addHandler(logged)
    hass = await started(folder, port)
    try:
        while line := await asyncio.to_thread(sys.stdin.readline):
            if action := json.loads(line):
                await hass.services.async_call(*action.pop("action").split("."), action, blocking=True)
            print(json.dumps(described(hass, logged), default=str), flush=True)
    finally:
        await hass.async_stop(force=True)


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1]), int(sys.argv[2])))
