"""Home Assistant's device-based discovery: one device for the stack, one for each pack."""

from collections.abc import Iterable

from gateway import __version__
from gateway.control.profile import Profile
from gateway.model import PackState
from gateway.outputs.documents import Document
from gateway.outputs.mqtt.entities import Entity
from gateway.outputs.mqtt.names import Device, Names

# The last resort against a value that looks current and is not, as when the broker has forgotten a pack.
EXPIRE_AFTER_S = 120
_COMMANDED = ("switch", "number", "button", "text")


def config(names: Names, profile: Profile, pack: PackState | None, entities: Iterable[Entity]) -> Document:
    """Announces a pack, or the stack. What a pack says of itself goes only where no template is read."""
    device = names.pack(pack.id) if pack else names.stack
    about: Document = {"manufacturer": profile.manufacturer, "model": profile.title}
    topics = [names.status]
    if pack:
        reading = pack.reading
        about |= {"model_id": reading.model, "sw_version": reading.firmware, "serial_number": reading.serial}
        about["via_device"] = names.stack.id
        topics.append(names.availability(pack.id))
    else:
        about["sw_version"] = f"packgate {__version__}"
    return {
        "device": {"identifiers": [device.id], "name": device.name} | {k: v for k, v in about.items() if v},
        "origin": {"name": "packgate", "sw_version": __version__},
        "state_topic": f"{device.topic}/entities",
        "availability": [{"topic": topic} for topic in topics],
        "availability_mode": "all",
        "components": {entity.key: _component(names, device, entity) for entity in entities},
    }


def withdrawing(announcement: Document, entities: Iterable[Entity]) -> Document:
    """Leaving an entity out does not remove it; naming its platform alone does."""
    stubs = {entity.key: {"platform": entity.options["platform"]} for entity in entities}
    return announcement | {"components": announcement["components"] | stubs}


def _component(names: Names, device: Device, entity: Entity) -> Document:
    platform, unique_id = entity.options["platform"], f"{device.id}_{entity.key}"
    component = entity.options | {"name": entity.name, "unique_id": unique_id}
    component["default_entity_id"] = f"{platform}.{unique_id}"
    if platform != "button":
        component["value_template"] = f"{{{{ value_json.{entity.key} | default(None) }}}}"
    if platform in _COMMANDED:
        component["command_topic"] = names.commands + (entity.control or entity.key)
    else:
        component["expire_after"] = EXPIRE_AFTER_S
    if name := entity.attribute:
        component["json_attributes_topic"] = f"{device.topic}/entities"
        component["json_attributes_template"] = f"{{{{ {{'{name}': value_json.{name}}} | tojson }}}}"
    return component
