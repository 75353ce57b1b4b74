"""Publishes snapshots through paho, whose own thread does the connecting and the waiting."""

import json
from collections.abc import Callable, Sequence

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from gateway.control.profile import Profile
from gateway.model import Event, Snapshot
from gateway.outputs.documents import pack_document, stack_document
from gateway.outputs.mqtt import discovery
from gateway.outputs.mqtt.settings import MqttSettings
from gateway.outputs.output import Output


class MqttOutput(Output):
    def __init__(self, settings: MqttSettings, profile: Profile, command: Callable[[str, str], None]) -> None:
        self._command = command
        self._settings = settings
        self._profile = profile
        self._status_topic = f"{settings.base_topic}/status"
        self._connections = self._announced_to = 0
        self._online: dict[str, bool] = {}
        self._newest: paho.MQTTMessageInfo | None = None
        self._client = paho.Client(CallbackAPIVersion.VERSION2)

    def start(self) -> None:
        client, settings = self._client, self._settings
        if settings.username:
            client.username_pw_set(
                settings.username, settings.password.get_secret_value() if settings.password else None
            )
        client.will_set(self._status_topic, "offline", qos=1, retain=True)
        client.on_connect = self._count_connection
        client.reconnect_delay_set(1, 10)
        client.connect_async(settings.host, settings.port, keepalive=15)
        client.loop_start()

    def _count_connection(self, *_: object) -> None:
        self._connections += 1

    def publish(self, snapshot: Snapshot, events: Sequence[Event]) -> None:
        self.takes_commands = self._client.is_connected()
        if not self.takes_commands:
            return
        base = self._settings.base_topic
        if self._announced_to != self._connections:
            self._announced_to, self._online = self._connections, {}
            self._send(*discovery.config(self._settings, self._profile, None), retain=True)
            self._send(self._status_topic, "online", retain=True)
        elif self._newest and not self._newest.rc and not self._newest.is_published():
            return  # the broker is not keeping up, and paho's queue has no bound
        if snapshot.limits:
            self._send(f"{base}/stack/state", stack_document(snapshot))
        for pack in snapshot.packs:
            if pack.id not in self._online:
                self._send(*discovery.config(self._settings, self._profile, pack), retain=True)
            if self._online.get(pack.id) != pack.online:
                self._online[pack.id] = pack.online
                self._send(
                    f"{base}/pack/{pack.id}/availability", "online" if pack.online else "offline", retain=True
                )
            if pack.online:
                self._send(f"{base}/pack/{pack.id}/state", pack_document(pack))

    def _send(self, topic: str, payload: object, *, retain: bool = False) -> None:
        text = payload if isinstance(payload, str) else json.dumps(payload, separators=(",", ":"))
        self._newest = self._client.publish(topic, text, retain=retain)

    def stop(self) -> None:
        if self._client.is_connected():
            self._client.publish(self._status_topic, "offline", qos=1, retain=True).wait_for_publish(0.4)
            self._client.disconnect()
