"""One HTTP/1.1 connection, on h11, for routes that only read and that answer at once."""

import asyncio
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import NamedTuple, cast
from urllib.parse import unquote

import h11

from gateway.logs import log

_HEADERS = {
    "Cache-Control": "no-store",
    # Framing stays allowed: the page has nothing to press, and owners put it in their dashboards.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'",
    "X-Content-Type-Options": "nosniff",
    "Allow": "GET, HEAD",
}


class Reply(NamedTuple):
    body: bytes
    media_type: str = "text/plain"
    status: HTTPStatus = HTTPStatus.OK


Routes = Mapping[str, Callable[[], Reply]]


def _refusal(status: HTTPStatus) -> Reply:
    return Reply(status.phrase.encode(), status=status)


class HttpConnection(asyncio.Protocol):
    def __init__(self, routes: Routes) -> None:
        self._routes = routes
        self._http = h11.Connection(h11.SERVER)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._http.receive_data(data)
        self._serve()

    def pause_writing(self) -> None:
        """A client that is behind with its answers is not listened to, so its requests cannot pile up."""
        self._transport.pause_reading()

    def resume_writing(self) -> None:
        self._transport.resume_reading()
        asyncio.get_running_loop().call_soon(self._serve)  # the transport is in the middle of a write

    def _serve(self) -> None:
        http = self._http
        try:
            while self._transport.is_reading():
                if http.our_state is http.their_state is h11.DONE:
                    http.start_next_cycle()
                event = http.next_event()
                if event in (h11.NEED_DATA, h11.PAUSED):
                    return
                if isinstance(event, h11.Request):
                    self._send(self._reply_to(event), with_body=event.method != b"HEAD")
        except h11.RemoteProtocolError as error:
            if http.our_state in (h11.IDLE, h11.SEND_RESPONSE):
                self._send(_refusal(HTTPStatus(error.error_status_hint)), with_body=True)
            self._transport.close()

    def _reply_to(self, request: h11.Request) -> Reply:
        path = unquote(request.target.partition(b"?")[0]).rstrip("/") or "/"
        if path not in self._routes:
            return _refusal(HTTPStatus.NOT_FOUND)
        if request.method not in (b"GET", b"HEAD"):
            return _refusal(HTTPStatus.METHOD_NOT_ALLOWED)
        try:
            return self._routes[path]()
        except Exception:
            log.exception(f"{path} failed; the inverter is not affected")
            return _refusal(HTTPStatus.INTERNAL_SERVER_ERROR)

    def _send(self, reply: Reply, *, with_body: bool) -> None:
        body, media_type, status = reply
        if media_type.startswith("text/") and "charset" not in media_type:
            media_type += "; charset=utf-8"
        headers = [*_HEADERS.items(), ("Content-Type", media_type), ("Content-Length", str(len(body)))]
        head = h11.Response(status_code=status, reason=status.phrase, headers=headers)
        events = (head, h11.Data(body if with_body else b""), h11.EndOfMessage())
        self._transport.write(b"".join(self._http.send(event) or b"" for event in events))
        if self._http.our_state is h11.MUST_CLOSE:
            self._transport.close()
