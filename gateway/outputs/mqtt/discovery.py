"""Home Assistant's device-based discovery: one device for the stack, one for each pack."""

import re
from typing import NamedTuple

from gateway import __version__
from gateway.control.profile import Profile
from gateway.model import PackState
from gateway.outputs.documents import Document
from gateway.outputs.mqtt.settings import MqttSettings


class Sensor(NamedTuple):
    key: str
    name: str
    unit: str | None = None
    device_class: str | None = None
    state_class: str | None = "measurement"


_COMMON = (
    Sensor("voltage_v", "Voltage", "V", "voltage"),
    Sensor("current_a", "Current", "A", "current"),
    Sensor("power_w", "Power", "W", "power"),
    Sensor("soc_pct", "State of charge", "%", "battery"),
    Sensor("cell_max_mv", "Highest cell", "mV", "voltage"),
    Sensor("cell_min_mv", "Lowest cell", "mV", "voltage"),
    Sensor("cell_max_temperature_c", "Hottest cell", "°C", "temperature"),
    Sensor("cell_min_temperature_c", "Coldest cell", "°C", "temperature"),
)
_STACK = (
    Sensor("charge_current_limit_a", "Charge current limit", "A", "current"),
    Sensor("discharge_current_limit_a", "Discharge current limit", "A", "current"),
    Sensor("charge_limit_reason", "Charge limit reason", state_class=None),
    Sensor("discharge_limit_reason", "Discharge limit reason", state_class=None),
    Sensor("energy_charged_kwh", "Energy charged", "kWh", "energy", "total_increasing"),
    Sensor("energy_discharged_kwh", "Energy discharged", "kWh", "energy", "total_increasing"),
)


def config(settings: MqttSettings, profile: Profile, pack: PackState | None) -> tuple[str, Document]:
    """The topic and payload that announce a pack, or the stack."""
    base = settings.base_topic
    stack_id = re.sub(r"[^A-Za-z0-9_-]", "_", base)
    device_id, topic = (
        (f"{stack_id}_pack_{pack.id}", f"{base}/pack/{pack.id}") if pack else (stack_id, f"{base}/stack")
    )
    device = {"identifiers": [device_id], "name": f"{base} pack {pack.id}" if pack else base}
    device |= {"manufacturer": profile.manufacturer, "model": profile.title}
    components = {
        sensor.key: {
            "platform": "sensor",
            "unique_id": f"{device_id}_{sensor.key}",
            "name": sensor.name,
            "value_template": f"{{{{ value_json.{sensor.key} }}}}",
            **(
                {"unit_of_measurement": sensor.unit, "device_class": sensor.device_class}
                if sensor.unit
                else {}
            ),
            **({"state_class": sensor.state_class} if sensor.state_class else {}),
        }
        for sensor in (_COMMON if pack else _COMMON + _STACK)
    }
    return f"{settings.discovery_prefix}/device/{device_id}/config", {
        "device": device | ({"via_device": stack_id} if pack else {}),
        "origin": {"name": "packgate", "sw_version": __version__},
        "state_topic": f"{topic}/state",
        "availability": [
            {"topic": f"{base}/status"},
            *([{"topic": f"{topic}/availability"}] if pack else []),
        ],
        "availability_mode": "all",
        "components": components,
    }
