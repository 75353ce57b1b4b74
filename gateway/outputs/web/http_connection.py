"""One HTTP/1.1 connection, on h11, for routes that only read."""

import asyncio
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import NamedTuple, cast
from urllib.parse import unquote

import h11

from gateway.logs import log
from gateway.outputs.web.settings import WebSettings

_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "Allow": "GET, HEAD"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
)


class Reply(NamedTuple):
    body: bytes
    media_type: str = "text/plain"
    status: HTTPStatus = HTTPStatus.OK
    file_name: str | None = None  # makes it a download


Route = Callable[[], Reply | Awaitable[Reply]]


def _refusal(status: HTTPStatus) -> Reply:
    return Reply(status.phrase.encode(), status=status)


def _failure(path: str) -> Reply:
    log.exception(f"{path} failed; the inverter is not affected")
    return _refusal(HTTPStatus.INTERNAL_SERVER_ERROR)


class HttpConnection(asyncio.Protocol):
    def __init__(self, find_route: Callable[[str], Route | None], settings: WebSettings) -> None:
        self._find_route, self._settings = find_route, settings
        # Owners put an open page in their dashboards. One behind a proxy belongs in that proxy's frames.
        self._policy = _POLICY + ("; frame-ancestors 'self'" if settings.only_from else "")
        self._answering: asyncio.Task[None] | None = None
        self._http = h11.Connection(h11.SERVER)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        peer = transport.get_extra_info("peername")
        if not (peer and self._settings.admits(peer[0])):
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._answering:
            self._answering.cancel()

    def data_received(self, data: bytes) -> None:
        self._http.receive_data(data)
        self._serve()

    def pause_writing(self) -> None:
        """A client that is behind with its answers is not listened to, so its requests cannot pile up."""
        self._transport.pause_reading()

    def resume_writing(self) -> None:
        if not self._answering:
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
                    self._answer(event)
        except h11.RemoteProtocolError as error:
            if http.our_state in (h11.IDLE, h11.SEND_RESPONSE):
                self._send(_refusal(HTTPStatus(error.error_status_hint)), with_body=True)
            self._transport.close()

    def _answer(self, request: h11.Request) -> None:
        path = unquote(request.target.partition(b"?")[0]).rstrip("/") or "/"
        reply, with_body = self._reply_to(request.method, path), request.method != b"HEAD"
        if isinstance(reply, Reply):
            self._send(reply, with_body=with_body)
        else:
            self._transport.pause_reading()
            self._answering = asyncio.create_task(self._send_when_ready(path, reply, with_body=with_body))

    def _reply_to(self, method: bytes, path: str) -> Reply | Awaitable[Reply]:
        route = self._find_route(path)
        if route is None:
            return _refusal(HTTPStatus.NOT_FOUND)
        if method not in (b"GET", b"HEAD"):
            return _refusal(HTTPStatus.METHOD_NOT_ALLOWED)
        try:
            return route()
        except Exception:
            return _failure(path)

    async def _send_when_ready(self, path: str, coming: Awaitable[Reply], *, with_body: bool) -> None:
        try:
            reply = await coming
        except Exception:
            reply = _failure(path)
        self._answering = None
        self._transport.resume_reading()
        self._send(reply, with_body=with_body)
        self._serve()

    def _send(self, reply: Reply, *, with_body: bool) -> None:
        body, media_type, status, file_name = reply
        if media_type.startswith("text/") and "charset" not in media_type:
            media_type += "; charset=utf-8"
        headers = [*_HEADERS.items(), ("Content-Type", media_type), ("Content-Length", str(len(body)))]
        headers.append(("Content-Security-Policy", self._policy))
        if file_name:
            headers.append(("Content-Disposition", f'attachment; filename="{file_name}"'))
        head = h11.Response(status_code=status, reason=status.phrase, headers=headers)
        events = (head, h11.Data(body if with_body else b""), h11.EndOfMessage())
        self._transport.write(b"".join(self._http.send(event) or b"" for event in events))
        if self._http.our_state is h11.MUST_CLOSE:
            self._transport.close()
