"""The MQTT publisher in virtual time, with what a broker and Home Assistant would hold."""

import json

from gateway.outputs.mqtt.names import Names
from gateway.outputs.mqtt.publisher import Publisher
from gateway.outputs.mqtt.settings import MqttSettings
from tests.support.bench import Bench


class Listener:
    def __init__(self, count=1, **settings):
        self.bench = Bench(count)
        mqtt = MqttSettings(**settings)
        self.publisher = Publisher(Names(mqtt), self.bench.controller.policy.profile, controls=mqtt.controls)
        self.latest = {}

    def run(self, seconds=1):
        """The messages of these seconds."""
        return [message for _ in range(seconds) for message in self.show(self.bench.run())]

    def show(self, snapshot):
        self.snapshot = snapshot
        messages = list(self.publisher.messages(snapshot))
        self.latest |= {message.topic: message.payload for message in messages}
        return messages

    def json(self, topic):
        return json.loads(self.latest[topic])

    @property
    def configs(self):
        return {topic: self.json(topic) for topic in self.latest if topic.endswith("/config")}

    @property
    def components(self):
        """By entity ID."""
        return {c["default_entity_id"]: c for d in self.configs.values() for c in d["components"].values()}
