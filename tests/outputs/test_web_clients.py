"""Ports that are taken and clients that are slow or many, for both servers."""

import socket
import struct
from contextlib import ExitStack, suppress
from functools import partial

import pytest

from gateway.outputs import serving
from gateway.outputs.modbus.output import ModbusOutput
from gateway.outputs.modbus.settings import ModbusSettings
from gateway.sim.broker import LOOPBACK
from tests.outputs.serving import Served, connect, is_listening
from tests.support.bench import Bench
from tests.support.rig import wait_for

# How to start it, a request, and how the answer begins.
SERVERS = {
    "web": (Served, b"GET /api/state HTTP/1.1\r\nHost: x\r\n\r\n", b"HTTP/1.1 200"),
    "modbus": (
        partial(Served, kind=ModbusOutput, settings=ModbusSettings),
        struct.pack(">HHHBBHH", 7, 0, 6, 1, 3, 40000, 125),
        struct.pack(">HHHBBB", 7, 0, 253, 1, 3, 250) + b"SunS",
    ),
}
pytestmark = pytest.mark.parametrize(("server", "asking", "answer"), SERVERS.values(), ids=SERVERS)


def ask(port, asking):
    with connect(port) as client:
        client.sendall(asking)
        return client.recv(100)


def is_closed(client):
    client.setblocking(False)
    try:
        return client.recv(1) == b""
    except BlockingIOError:
        return False
    except ConnectionError:
        return True


def test_a_taken_port_is_a_notice_until_it_is_free(rig, server, asking, answer, monkeypatch):
    monkeypatch.setattr(serving, "RETRY_S", 0.05)
    port = rig.free_port()
    with socket.create_server((LOOPBACK, port)) as other, server(Bench(), port=port) as served:
        (notice,) = wait_for(lambda: served.output.notices)
        assert f":{served.port} (address already in use)" in notice.text
        other.close()
        wait_for(lambda: not served.output.notices)
        assert ask(served.port, asking).startswith(answer)
    wait_for(lambda: not is_listening(served.port))


def test_clients_that_hold_on_make_way_for_a_new_one(server, asking, answer):
    with server(Bench()) as served, ExitStack() as stack:
        slow = [stack.enter_context(connect(served.port)) for _ in range(serving.MAX_CLIENTS + 40)]
        for client in slow:
            with suppress(ConnectionError):
                client.sendall(asking[:5])
        assert ask(served.port, asking).startswith(answer)
        wait_for(lambda: sum(not is_closed(client) for client in slow) <= serving.MAX_CLIENTS)


def test_a_silent_client_is_dropped(server, asking, answer):
    served = server(Bench())
    served.output.idle_s = 0.2
    with served, connect(served.port) as client:
        client.sendall(asking[:5])
        wait_for(lambda: is_closed(client))


def test_a_client_that_never_reads_is_dropped_and_others_are_served(server, asking, answer, monkeypatch):
    monkeypatch.setattr(serving, "CPU_SHARE", 1)
    served = server(Bench(16))
    served.output.idle_s = 1.0
    with served, socket.socket() as deaf:
        served.publish()
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        deaf.settimeout(60)
        deaf.connect((LOOPBACK, served.port))
        with pytest.raises(ConnectionError):
            for _ in range(100_000):
                deaf.sendall(asking * 100)
        served.output.idle_s = 60
        assert ask(served.port, asking).startswith(answer)


def test_rubbish_does_no_harm(server, asking, answer):
    with server(Bench()) as served:
        with connect(served.port) as client, suppress(ConnectionError):
            client.sendall(bytes(range(256)) * 100)
        assert ask(served.port, asking).startswith(answer)
        assert not served.output.notices


def test_a_busy_server_rests(server, asking, answer, monkeypatch):
    rests = []
    monkeypatch.setattr(serving, "CPU_BURST_S", 0)
    monkeypatch.setattr(serving, "sleep", rests.append)
    with server(Bench()) as served:
        assert ask(served.port, asking).startswith(answer)
    assert sum(rests) > 0
