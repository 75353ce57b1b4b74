"""HTTP itself, as Python's own client and a bare socket see it."""

import http.client
from contextlib import closing

import pytest

from gateway.sim.broker import LOOPBACK
from tests.outputs.serving import Served, connect
from tests.support.bench import Bench

GET = b"GET /main.js HTTP/1.1\r\nHost: x\r\n\r\n"
LAST = b"GET /healthz HTTP/1.0\r\n\r\n"


@pytest.fixture(scope="module")
def port():
    with Served(Bench()) as served:
        yield served.port


def until_closed(port, requests):
    with connect(port) as client, client.makefile("rb") as stream:
        client.sendall(requests)
        return stream.read()


def test_one_connection_serves_every_kind_of_request_in_turn(port):
    with closing(http.client.HTTPConnection(LOOPBACK, port, timeout=60)) as client:
        client.connect()
        first = client.sock
        for method, path, body, status in (
            ("HEAD", "/", None, 200),
            ("POST", "/api/state", bytes(5000), 405),
            ("GET", "/api/%73tate/?at=1", None, 200),
            ("GET", "/%ff", None, 404),
        ):
            client.request(method, path, body)
            response = client.getresponse()
            assert (response.status, bool(response.read())) == (status, method != "HEAD")
            assert int(response.headers["Content-Length"]) > 0 and client.sock is first


def test_queued_requests_are_all_answered_though_the_answers_outgrow_the_buffers(port):
    answers = until_closed(port, GET.replace(b"main", b"stack") * 25 + LAST)
    assert answers.count(b"HTTP/1.1 200 OK\r\n") == 25 and answers.endswith(b"no fresh readings\n")


@pytest.mark.parametrize(
    ("request_", "status"), [(b"hello\r\n\r\n", b"400"), (GET[:-2].ljust(16 * 1024 + 1, b"x"), b"431")]
)
def test_a_bad_or_endless_request_is_refused_and_ends_the_connection(port, request_, status):
    assert until_closed(port, request_).split()[1] == status
