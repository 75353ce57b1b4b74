"""The broker's part of `packgate doctor`."""

import secrets
from collections.abc import Iterator

from gateway.outputs.mqtt.connection import BrokerError, Connection, refusal
from gateway.outputs.mqtt.names import Names
from gateway.outputs.mqtt.settings import MqttSettings

ECHO_WITHIN_S = 3.0


def diagnose(settings: MqttSettings) -> Iterator[tuple[bool, str]]:
    """Whether each step works, and the words for it.

    A running gateway notices nothing: this client has its own ID and no will, and retains nothing.
    """
    connection = Connection(settings, f"packgate-doctor{secrets.token_hex(4)}")
    client, names = connection.client, Names(settings)
    echoes: set[str] = set()
    client.on_message = lambda _client, _data, message: echoes.add(message.topic)
    try:
        with connection:
            login = "the login" if settings.username else "a client without a login"
            over = ", over TLS" if settings.tls else ""
            yield True, f"the MQTT broker at {settings.host}:{settings.port} accepts {login}{over}"
            # A broker drops in silence what its access list forbids, so only an echo proves the right.
            parents = {
                f"{parent}/doctor": parent for parent in (settings.base_topic, settings.discovery_prefix)
            }
            connection.subscribe((*parents, *names.subscriptions))
            for topic in parents:
                client.publish(topic, "packgate doctor")
            connection.pump_until(lambda: echoes >= parents.keys(), ECHO_WITHIN_S)
            client.disconnect()
    except BrokerError as error:
        yield False, str(error)
        return
    if missed := names.needed(connection.refused - parents.keys()):
        yield False, refusal(missed).text
    for topic, parent in parents.items():
        if topic in echoes:
            yield True, f"messages pass under {parent}/"
        else:
            yield (
                False,
                f"the broker passes no message under {parent}/; let this user read and write {parent}/#",
            )
