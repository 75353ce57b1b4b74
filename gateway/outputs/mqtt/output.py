"""The MQTT output. The control loop only hands over its newest snapshot; one thread does all the rest."""

import threading
from collections.abc import Callable, Iterable, Sequence
from math import inf
from time import monotonic

from paho.mqtt.client import MQTTMessage

from gateway.control.profile import Profile
from gateway.logs import log
from gateway.model import Event, Notice, Snapshot
from gateway.outputs.mqtt.commands import CommandGate, ignore
from gateway.outputs.mqtt.connection import BrokerError, Connection, refusal
from gateway.outputs.mqtt.entities import FORGET
from gateway.outputs.mqtt.names import Names
from gateway.outputs.mqtt.publisher import Message, Publisher
from gateway.outputs.mqtt.settings import MqttSettings
from gateway.outputs.output import Output

LOOK_EVERY_S = 0.5  # waking the thread instead would hand it the GIL in the middle of the control loop's turn
RETRY_S = (1.0, 1.0, 2.0, 4.0, 8.0)  # the last is kept up
RETAINED_WITHIN_S = 0.3  # the broker's time to say what a former run left behind
STEADY_AFTER_S = 30.0
PARTING_S = 0.4
_UNSTEADY = Notice(
    "mqtt_unsteady",
    "the MQTT broker keeps closing the connection; if another gateway uses it, give each its own base_topic",
)
_FAILED = Notice("mqtt_failed", "the MQTT output failed and is starting again; see the log")


class MqttOutput(Output):
    """Nothing queues up: while the broker is away or behind, each snapshot replaces the one before."""

    def __init__(self, settings: MqttSettings, profile: Profile, command: Callable[[str, str], None]) -> None:
        self._settings, self._profile, self._command = settings, profile, command
        self._names = Names(settings)
        self._gate = CommandGate(enabled=settings.controls)
        self._snapshot: Snapshot | None = None
        self._connected_s = inf
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def publish(self, snapshot: Snapshot, events: Sequence[Event]) -> None:
        self._snapshot = snapshot

    def stop(self) -> None:
        self._stopping.set()
        if self._connected_s < inf:  # a thread that is still connecting has nothing to take back
            self._thread.join(LOOK_EVERY_S + PARTING_S + 0.1)

    def _run(self) -> None:
        failures = drops = 0
        while not self._stopping.is_set():
            try:
                self._connect()
                return
            except BrokerError as error:
                notice = error.notice
            except Exception:
                notice = _FAILED
                if notice not in self.notices:
                    log.exception("the MQTT output failed; the inverter is not affected")
            if monotonic() - self._connected_s > STEADY_AFTER_S:
                failures = drops = 0
            drops = drops + 1 if notice.code == "mqtt_lost" else 0
            self.takes_commands, self._connected_s = False, inf
            self.notices = (_UNSTEADY if drops >= 3 else notice,)
            self._stopping.wait(RETRY_S[min(failures, len(RETRY_S) - 1)])
            failures += 1

    def _connect(self) -> None:
        names = self._names
        publisher = Publisher(names, self._profile, controls=self._settings.controls)
        connection = Connection(self._settings, names.client_id)
        client = connection.client
        client.will_set(names.status, "offline", qos=1, retain=True)
        client.on_message = lambda _client, _data, message: self._hear(message, publisher)
        with connection:
            self._connected_s = monotonic()
            self._serve(connection, publisher)
            goodbye = client.publish(names.status, "offline", qos=1, retain=True)
            if not goodbye.rc and connection.pump_until(goodbye.is_published, PARTING_S):
                client.disconnect()

    def _serve(self, connection: Connection, publisher: Publisher) -> None:
        sent = self._snapshot  # of any age, if the control loop hangs; so wait for the next
        subscribed_s = -inf
        while not self._stopping.is_set():
            if monotonic() - subscribed_s >= RETRY_S[-1]:  # an access list can be mended at any time
                subscribed_s = monotonic()
                connection.subscribe(self._names.subscriptions)
            connection.pump(LOOK_EVERY_S)
            self.takes_commands = self._names.every_command in connection.granted
            self._pass_commands(connection, publisher)
            snapshot, age_s = self._snapshot, monotonic() - self._connected_s
            may_send = age_s >= RETAINED_WITHIN_S and not connection.client.want_write()
            if may_send and snapshot and snapshot is not sent:
                sent = snapshot
                _send(connection, publisher.messages(snapshot))
                # A fault that comes back with each connection would fill the log if it cleared each time.
                if age_s > STEADY_AFTER_S or self.notices not in ((_UNSTEADY,), (_FAILED,)):
                    missed = self._names.needed(connection.refused)
                    self.notices = (refusal(missed),) if missed else ()

    def _hear(self, message: MQTTMessage, publisher: Publisher) -> None:
        topic, payload, retained = message.topic, bytes(message.payload), bool(message.retain)
        if topic.startswith(self._names.commands):
            name = topic.removeprefix(self._names.commands)
            self._gate.offer(name, payload, retained=retained)
        else:
            publisher.hear(topic, payload, retained=retained)

    def _pass_commands(self, connection: Connection, publisher: Publisher) -> None:
        for name, payload in self._gate.admitted(monotonic()):
            if name != FORGET:
                self._command(name, payload)
                continue
            try:
                _send(connection, publisher.forget(payload, self._snapshot or Snapshot(0.0)))
                log.info(f"remote command: {name}", payload=payload)
            except ValueError as error:
                ignore(name, str(error))


def _send(connection: Connection, messages: Iterable[Message]) -> None:
    with connection.batched():
        for message in messages:
            connection.client.publish(message.topic, message.payload, retain=message.retain)
