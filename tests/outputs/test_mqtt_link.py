"""The output and its thread against a socket that plays a bad broker, and the gate for commands."""

import socket
import threading
from contextlib import ExitStack, suppress
from dataclasses import replace

import pytest
from structlog.testing import capture_logs

from gateway.model import Notice
from gateway.outputs.mqtt import diagnosis
from gateway.outputs.mqtt import output as output_module
from gateway.outputs.mqtt.commands import CommandGate
from gateway.outputs.mqtt.connection import MAX_INCOMING_BYTES, Connection
from gateway.outputs.mqtt.diagnosis import diagnose
from gateway.outputs.mqtt.output import MqttOutput
from gateway.outputs.mqtt.publisher import Publisher
from gateway.outputs.mqtt.settings import MqttSettings
from gateway.sim.broker import LOOPBACK
from tests.support.bench import Bench
from tests.support.rig import held_port, wait_for

CONNACK = b"\x20\x02\x00"
PUBLISH, SUBSCRIBE = 3, 8


def packets(peer):
    """The type and the body of each MQTT packet that a client sends."""
    with suppress(OSError, IndexError), peer.makefile("rb") as stream:
        while True:
            kind, size, shift = stream.read(1)[0] >> 4, 0, 0
            while (byte := stream.read(1)[0]) & 0x80:
                size, shift = size | (byte & 0x7F) << shift, shift + 7
            yield kind, stream.read(size | byte << shift)


def topics_in(subscription):
    while subscription:
        end = 2 + int.from_bytes(subscription[:2])
        yield subscription[2:end].decode()
        subscription = subscription[end + 1 :]


class Link:
    """A started output, and the server that it calls."""

    def __init__(self, stack, **settings):
        self.forbidden, self.granted, self.published = set(), set(), []
        self.stack, self.bench = stack, Bench()
        self.server = stack.enter_context(socket.create_server((LOOPBACK, held_port(stack))))
        self.server.settimeout(60)
        self.settings = settings = MqttSettings(port=self.server.getsockname()[1], **settings)
        self.output = MqttOutput(settings, self.bench.controller.policy.profile, lambda *_: None)
        self.output.start()
        stack.callback(self.output.stop)

    def answer(self, data):
        peer = self.stack.enter_context(self.server.accept()[0])
        peer.recv(1000)
        peer.sendall(data)
        return peer

    def admit(self):
        """Plays a broker with an access list."""
        peer = self.answer(CONNACK + b"\x00")
        self.serving = threading.Thread(target=self._serve, args=[peer], daemon=True)
        self.serving.start()
        return peer

    def _serve(self, peer):
        for kind, body in packets(peer):
            if kind == PUBLISH:
                self.published.append(body)
                if b"/doctor" in body:
                    peer.sendall(bytes([0x30, len(body)]) + body)
            elif kind == SUBSCRIBE:
                topics = list(topics_in(body[2:]))
                codes = bytes(0x80 * (topic in self.forbidden) for topic in topics)
                self.granted |= set(topics) - self.forbidden
                with suppress(OSError):
                    peer.sendall(bytes([0x90, 2 + len(codes)]) + body[:2] + codes)

    def run_until(self, condition):
        wait_for(lambda: self.output.publish(self.bench.run(), ()) or condition())

    def wait_for_notice(self, code):
        self.run_until(lambda: [notice.code for notice in self.output.notices] == [code])

    def count(self, topic):
        return sum(body[2:].startswith(topic.encode()) for body in list(self.published))


@pytest.fixture
def link(monkeypatch, request):
    monkeypatch.setattr(output_module, "RETRY_S", (0.1,))
    monkeypatch.setattr(output_module, "LOOK_EVERY_S", 0.01)
    # The next attempt waits until the test answers it, and must not replace the notice meanwhile.
    monkeypatch.setattr("gateway.outputs.mqtt.connection.CONNECT_TIMEOUT_S", 60)
    with ExitStack() as stack:
        yield Link(stack, **getattr(request, "param", {}))


@pytest.mark.parametrize(
    ("answer", "code"),
    [
        (CONNACK + b"\x04", "mqtt_login"),
        (CONNACK + b"\x03", "mqtt_rejected"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "mqtt_rejected"),
        (b"\x30\x01\x00", "mqtt_rejected"),
    ],
)
def test_a_refusal_is_named_and_tried_again(link, answer, code):
    link.answer(answer).shutdown(socket.SHUT_WR)
    link.wait_for_notice(code)
    assert not link.output.takes_commands
    link.admit()
    link.run_until(lambda: link.output.takes_commands and not link.output.notices)


@pytest.mark.parametrize(
    ("topic", "takes_commands"), [("packgate/set/+", False), ("homeassistant/status", True)]
)
def test_a_refused_subscription_is_a_notice_until_it_is_granted(link, topic, takes_commands):
    link.forbidden = {topic}
    link.admit()
    link.wait_for_notice("mqtt_subscription")
    assert topic in link.output.notices[0].text
    link.run_until(
        lambda: link.count("packgate/stack/state") and link.output.takes_commands == takes_commands
    )
    link.forbidden = set()
    link.run_until(lambda: link.output.takes_commands and not link.output.notices)


def test_a_subscription_that_is_never_answered_counts_as_refused(link):
    link.answer(CONNACK + b"\x00")
    link.wait_for_notice("mqtt_subscription")
    assert not link.output.takes_commands


def test_the_doctor_names_a_refused_subscription(link, monkeypatch):
    monkeypatch.setattr(diagnosis, "ECHO_WITHIN_S", 60)
    link.admit()
    link.forbidden = {"packgate/set/+"}
    threading.Thread(target=link.admit).start()
    assert any(not ok and "subscription to packgate/set/+," in words for ok, words in diagnose(link.settings))


@pytest.mark.parametrize("link", [{"discovery_prefix": "ha"}], indirect=True)
@pytest.mark.parametrize("birth", ["homeassistant/status", "ha/status"])
def test_the_birth_message_is_heard_whatever_the_prefix(link, birth):
    peer, config = link.admit(), "ha/device/packgate/config"
    link.run_until(lambda: link.count("packgate/status"))
    before, body = link.count(config), len(birth).to_bytes(2) + birth.encode() + b"online"
    assert birth in link.granted
    peer.sendall(bytes([0x30, len(body)]) + body)
    link.run_until(lambda: link.count(config) > before)


def test_a_new_connection_is_not_told_a_snapshot_from_before_it(link, monkeypatch):
    """If the control loop hangs, its last snapshot says `fresh` for ever."""
    monkeypatch.setattr(output_module, "RETAINED_WITHIN_S", 0)
    peer = link.admit()
    link.run_until(lambda: link.count("packgate/status"))
    peer.shutdown(socket.SHUT_RDWR)
    wait_for(lambda: not link.output.takes_commands)
    link.serving.join(60)  # it may still hold messages of the old connection
    link.published = []
    link.admit()
    wait_for(lambda: link.output.takes_commands)
    link.output.stop()
    wait_for(lambda: any(body.endswith(b"offline") for body in list(link.published)))
    assert len(link.published) == 1


def test_being_thrown_out_again_and_again_points_to_a_second_gateway(link):
    for _ in range(3):
        link.answer(CONNACK + b"\x00").shutdown(socket.SHUT_WR)
    link.wait_for_notice("mqtt_unsteady")


def test_a_bug_in_the_thread_is_logged_and_does_not_end_it(link, monkeypatch):
    monkeypatch.setattr(Publisher, "messages", lambda *_: 1 / 0)
    with capture_logs() as logged:
        link.answer(CONNACK + b"\x00")
        link.wait_for_notice("mqtt_failed")
    assert [line["log_level"] for line in logged] == ["error"]
    link.admit()
    wait_for(lambda: link.output.takes_commands)


def test_nothing_queues_behind_a_broker_that_does_not_read(link, monkeypatch):
    clients, send = [], output_module._send
    monkeypatch.setattr(
        output_module, "_send", lambda c, messages: (send(c, messages), clients.append(c.client))
    )
    link.answer(CONNACK + b"\x00")
    offered = []

    def offer():
        offered.append(None)
        link.output.publish(replace(link.bench.run(2), notices=(Notice("big", "x" * 1_000_000),)), ())

    wait_for(lambda: offer() or (clients and clients[-1].want_write()))
    offered.clear()
    clients.clear()
    wait_for(lambda: offer() or len(offered) >= 40)
    assert len(clients) < 10


def test_a_huge_message_is_not_gathered(rig):
    port, sizes = rig.broker(), []
    with Connection(MqttSettings(port=port), "test") as connection:
        connection.client.on_message = lambda _client, _data, message: sizes.append(len(message.payload))
        connection.client.subscribe("t")
        for size in (3_000_000, 5):
            connection.client.publish("t", bytes(size))
        assert connection.pump_until(lambda: len(sizes) == 2, 60)
    assert min(sizes) == 5 and max(sizes) <= 2 * MAX_INCOMING_BYTES


def test_the_doctor_names_a_broker_that_is_down(rig):
    ((ok, words),) = diagnose(MqttSettings(port=rig.free_port()))
    assert not ok and "Connection refused" in words and "check that it runs" in words


def test_a_flood_is_bounded_and_its_last_word_counts():
    gate, passed = CommandGate(enabled=True), []
    with capture_logs() as logged:
        for count in range(10_000):
            now_s = count / 1000
            gate.offer("max_charge_current_a", b"%d" % count, retained=False)
            gate.offer(f"nonsense{count}", b"1", retained=False)
            passed += gate.admitted(now_s)
        gate.offer("charge_enabled", b"OFF", retained=False)
        passed += gate.admitted(11.0)
    assert passed[:30] == [("max_charge_current_a", str(count)) for count in range(30)] and len(passed) < 60
    assert passed[-2:] == [("max_charge_current_a", "9999"), ("charge_enabled", "OFF")]
    assert len({line["event"] for line in logged}) == 2  # which the log turns into two lines and counts
