"""HTTP itself, as Python's own client and a bare socket see it."""

import http.client
from contextlib import closing

import pytest

from gateway.outputs.web.settings import WebSettings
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


def test_only_listed_clients_are_served_and_only_their_own_origin_may_frame_the_page():
    def ask(port, source):
        with closing(http.client.HTTPConnection(LOOPBACK, port, 60, (source, 0))) as client:
            client.request("GET", "/", headers={"Host": "home.example:8123", "X-Forwarded-For": "127.0.0.2"})
            return client.getresponse()

    with Served(Bench(), only_from=["127.0.0.2", "127.0.1.0/24"]) as served:
        for stranger in ("127.0.0.1", "127.0.0.3"):
            with pytest.raises(ConnectionError):
                ask(served.port, stranger)
        for listed in ("127.0.0.2", "127.0.1.9"):
            assert "frame-ancestors 'self'" in ask(served.port, listed).headers["Content-Security-Policy"]


def test_a_listed_address_is_known_in_the_form_that_an_ipv6_server_sees():
    settings = WebSettings(only_from=["127.0.0.2", "::1"])
    assert [settings.admits(each) for each in ("::ffff:127.0.0.2", "::1", "::ffff:127.0.0.3")] == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize("clients", [[], "127.0.0.2", ["localhost"], [7], ["127.0.0.0/33"]])
def test_a_list_that_names_no_address_is_refused(clients):
    with pytest.raises(ValueError, match="list IP addresses or networks"):
        WebSettings(only_from=clients)
