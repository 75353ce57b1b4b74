"""Topics and IDs. Dashboards and histories hang on these, so none of them may ever change."""

import re
from typing import NamedTuple
from zlib import crc32

from gateway.outputs.mqtt.settings import MqttSettings


def _slug(text: str, plain: str) -> str:
    """Fit for an entity ID. What is not plain gets a checksum, which keeps `a/b` apart from `a_b`."""
    words = re.findall(r"[a-z0-9]+", text.lower())
    return "_".join(words if re.fullmatch(plain, text) else [*words, f"{crc32(text.encode()):08x}"])


class Device(NamedTuple):
    id: str
    name: str
    topic: str  # the parent of its own topics
    config_topic: str


class Names:
    def __init__(self, settings: MqttSettings) -> None:
        self._base, self._prefix = settings.base_topic, settings.discovery_prefix
        self._controls = settings.controls
        self.status = f"{self._base}/status"
        # Home Assistant's birth topic is a setting of its own, whose default ignores the prefix.
        self.births = {"homeassistant/status", f"{self._prefix}/status"} - {self.status}
        self.commands = f"{self._base}/set/"
        self.every_command = f"{self.commands}+"
        self.packs = f"{self._base}/pack/"
        # Always the same, so that the broker ends a dead session before the new one says "online".
        self.client_id = f"packgate-{crc32(self._base.encode()):08x}"
        self.stack = self._device(_slug(self._base, r"[a-z0-9]+"), self._base, f"{self._base}/stack")

    def pack(self, pack_id: str) -> Device:
        device_id = f"{self.stack.id}_pack_{_slug(pack_id, r'([a-z0-9]+-)?[0-9]+')}"
        return self._device(device_id, f"{self._base} pack {pack_id}", self.packs + pack_id)

    @property
    def subscriptions(self) -> tuple[str, ...]:
        return (self.availability("+"), self.every_command, *sorted(self.births), self.status)

    def needed(self, refused: set[str]) -> set[str]:
        """Those of the refused subscriptions that are missed. One birth topic is enough."""
        spare = set() if self.births <= refused else self.births
        return refused - spare - (set() if self._controls else {self.every_command})

    def availability(self, pack_id: str) -> str:
        return f"{self.packs}{pack_id}/availability"

    def _device(self, device_id: str, name: str, topic: str) -> Device:
        return Device(device_id, name, topic, f"{self._prefix}/device/{device_id}/config")
