"""One connection to the broker, and plain words for each way in which it fails.

paho is driven from the caller's thread: its own would hide why a connection failed.
"""

import select
import socket
import ssl
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Self

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from gateway.model import Notice
from gateway.outputs.mqtt.settings import MqttSettings

KEEPALIVE_S = 10  # a frozen broker is given up after twice this
CONNECT_TIMEOUT_S = 5.0
MAX_INCOMING_BYTES = 100_000  # more than the longest topic
_BAD_LOGIN = ("Bad user name or password", "Not authorized")


class BrokerError(Exception):
    def __init__(self, code: str, text: str) -> None:
        super().__init__(text)
        self.notice = Notice(code, text)


def refusal(topics: Iterable[str]) -> Notice:
    text = f"the MQTT broker refuses the subscription to {', '.join(sorted(topics))}, so nothing sent there "
    return Notice("mqtt_subscription", text + "reaches the gateway; let this user read it in the access list")


class _Client(paho.Client):
    def _sock_recv(self, bufsize: int) -> bytes:
        """Keeps only the start and the end of a huge message: paho would gather all of its 256 MB."""
        del self._in_packet["packet"][MAX_INCOMING_BYTES:]
        return super()._sock_recv(min(bufsize, MAX_INCOMING_BYTES))


class Connection:
    """Entering connects and logs in. That and `pump` raise BrokerError."""

    def __init__(self, settings: MqttSettings, client_id: str) -> None:
        self._settings = settings
        self._broker = f"the MQTT broker at {settings.host}:{settings.port}"
        self._answer: ReasonCode | None = None
        self.client = _Client(CallbackAPIVersion.VERSION2, client_id, reconnect_on_failure=False)
        self.client.connect_timeout = CONNECT_TIMEOUT_S
        self.client.on_connect = self._answered
        self.client.on_subscribe = self._subscribed
        self._asked: tuple[int | None, list[str]] = (None, [])  # the newest request's ID and topics
        #: The topics to which the broker has granted a subscription, and those that it has refused.
        self.granted: set[str] = set()
        self.refused: set[str] = set()

    def __enter__(self) -> Self:
        try:
            self._open()
            if not self.pump_until(lambda: self._answer is not None, CONNECT_TIMEOUT_S):
                raise self._silent()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        """Without a DISCONNECT, so that the broker publishes the will."""
        if link := self.client.socket():
            link.close()

    def pump(self, timeout_s: float) -> None:
        """Waits for the broker, then reads one message and writes what it can."""
        client, link = self.client, self.client.socket()
        if link is None:
            raise self._ended()
        decrypted = isinstance(link, ssl.SSLSocket) and link.pending()
        to_write = [link] if client.want_write() else []
        readable, writable, _ = select.select([link], to_write, [], 0 if decrypted else timeout_s)
        if ((decrypted or readable) and client.loop_read()) or (writable and client.loop_write()):
            raise self._ended()
        if client.loop_misc() != MQTTErrorCode.MQTT_ERR_SUCCESS or client.socket() is None:
            raise self._silent()

    @contextmanager
    def batched(self) -> Iterator[None]:
        """What is published meanwhile leaves in full packets, and wakes the broker once."""
        self._cork(1)
        try:
            yield
        finally:
            self._cork(0)

    def _cork(self, is_on: int) -> None:
        if isinstance(link := self.client.socket(), socket.socket):
            with suppress(OSError):  # `pump` says why it has closed
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, is_on)

    def pump_until(self, condition: Callable[[], object], timeout_s: float) -> bool:
        give_up_s = monotonic() + timeout_s
        while not condition() and (left_s := give_up_s - monotonic()) > 0:
            self.pump(left_s)
        return bool(condition())

    def subscribe(self, topics: Iterable[str]) -> None:
        """To those not granted yet. What is still unanswered from the last call counts as refused."""
        self.refused |= set(self._asked[1]) - self.granted
        if wanted := [topic for topic in topics if topic not in self.granted]:
            self._asked = (self.client.subscribe([(topic, 0) for topic in wanted])[1], wanted)

    def _subscribed(
        self, _client: object, _data: object, request_id: int, answers: list[ReasonCode], _: object
    ) -> None:
        asked_id, topics = self._asked
        if request_id == asked_id:
            self.granted |= {t for t, answer in zip(topics, answers, strict=False) if not answer.is_failure}
            self.refused = set(topics) - self.granted

    def _open(self) -> None:
        settings, client, broker = self._settings, self.client, self._broker
        try:
            secret, context = settings.secret(), settings.tls_context()
        except ValueError as error:
            raise BrokerError("mqtt_files", f"cannot log in to {broker}: {error}") from None
        if settings.username:
            # As bytes, so that a password in another encoding than UTF-8 is passed on and raises nothing.
            password = secret.get_secret_value().encode(errors="surrogateescape") if secret else None
            client.username_pw_set(settings.username, password)  # type: ignore[arg-type]
        if context:
            client.tls_set_context(context)
        try:
            client.connect(settings.host, settings.port, KEEPALIVE_S)
        except socket.gaierror:
            text = f"the name of {broker} cannot be resolved; check [mqtt] host, "
            text += "or write its IP address there"
            if settings.host.lower().rstrip(".").endswith(".local"):
                text += " (the container image cannot resolve .local names)"
            raise BrokerError("mqtt_unresolved", text) from None
        except ssl.SSLCertVerificationError as error:
            text = f"the certificate of {broker} is not trusted ({error.verify_message.rstrip('.')}); check "
            text += "[mqtt] ca_file, that host is the name in the certificate, and this machine's clock"
            raise BrokerError("mqtt_untrusted", text) from None
        except (ssl.SSLError, ConnectionResetError):
            raise self._ended() from None
        except TimeoutError:
            raise self._silent() from None
        except OSError as error:
            text = f"cannot reach {broker} ({error.strerror}); check that it runs, and [mqtt] host and port"
            raise BrokerError("mqtt_unreachable", text) from None

    def _answered(
        self, _client: object, _data: object, _flags: object, answer: ReasonCode, _: object
    ) -> None:
        self._answer = answer

    def _silent(self) -> BrokerError:
        text = f"{self._broker} does not answer; check the network and [mqtt] host and port, or restart it"
        return BrokerError("mqtt_silent", text)

    def _ended(self) -> BrokerError:
        broker, answer = self._broker, self._answer
        if answer is None:
            fix = (
                "that this is its TLS port, and whether it wants [mqtt] cert_file and key_file"
                if self._settings.tls
                else "[mqtt] port, username and password, and whether it wants tls = true"
            )
            return BrokerError("mqtt_rejected", f"{broker} hung up before the login; check {fix}")
        if str(answer) in _BAD_LOGIN:
            return BrokerError(
                "mqtt_login", f"{broker} refused the login; check [mqtt] username and password"
            )
        if answer.is_failure:
            return BrokerError("mqtt_rejected", f"{broker} refused the connection ({answer}); see its log")
        return BrokerError("mqtt_lost", f"{broker} closed the connection; trying again")
