"""The routes, served by Starlette on uvicorn's HTTP protocol."""

import asyncio
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from time import monotonic

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route, Router
from uvicorn import Config
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.server import ServerState

from gateway.control.profile import Profile
from gateway.logs import log
from gateway.model import Event, Snapshot
from gateway.outputs.documents import Document
from gateway.outputs.serving import ServerOutput
from gateway.outputs.web import history, metrics
from gateway.outputs.web.settings import WebSettings
from gateway.outputs.web.state import state_document

PAGE = Path(__file__).with_name("page")
MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
JSON = "application/json"
HEADERS = {
    "Cache-Control": "no-store",
    # Framing stays allowed: the page has nothing to press, and owners put it in their dashboards.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'",
    "X-Content-Type-Options": "nosniff",
}


def _json(document: object) -> str:
    return json.dumps(document, separators=(",", ":"))


def _route(path: str, respond: Callable[[], Response]) -> Route:
    async def endpoint(_: Request) -> Response:  # a plain function would get a pool of threads
        try:
            return respond()
        except Exception:  # uvicorn answers 500, but its own log goes nowhere
            log.exception(f"{path} failed; the inverter is not affected")
            raise

    return Route(path, endpoint)


class WebOutput(ServerOutput):
    """`earlier_events` gives the stored events of earlier runs, newest first, shaped as in /api/events."""

    section = "web"
    idle_s = 30.0

    def __init__(
        self,
        settings: WebSettings,
        profile: Profile,
        earlier_events: Callable[[], list[Document]] | None = None,
    ) -> None:
        super().__init__(settings)
        self._profile = profile
        self._earlier_events = earlier_events
        self._events = history.RecentEvents()
        self._traces = {name: history.Trace(span_s) for name, span_s in history.SPANS_S.items()}

    def publish(self, snapshot: Snapshot, events: Sequence[Event]) -> None:
        values = history.sample(snapshot)
        for trace in self._traces.values():
            trace.add(snapshot.at_s, values)
        for event in events:
            self._events.add(snapshot.at_s, event)
        super().publish(snapshot, events)

    def protocol_factory(self) -> Callable[[], asyncio.Protocol]:
        """Without uvicorn's own server, which wakes ten times a second and lets a silent client stay."""
        try:
            self._events.recall(self._earlier_events() if self._earlier_events else ())
        except Exception:
            log.exception("the page cannot show the events from before this start")
        config = Config(
            Router(self._routes()),
            http=H11Protocol,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
        )
        return partial(H11Protocol, config=config, server_state=ServerState(), app_state={})

    def _routes(self) -> list[Route]:
        routes = [
            _route("/healthz", self._health),
            self._live("/api/state", JSON, lambda snapshot: _json(self._state(snapshot))),
            _route("/api/events", lambda: Response(_json(self._events.document()), 200, HEADERS, JSON)),
            self._live("/metrics", metrics.CONTENT_TYPE, lambda now: metrics.exposition(self._state(now))),
        ]
        for name, trace in self._traces.items():
            routes.append(self._live(f"/api/history/{name}", JSON, partial(_plots, trace)))
        for file in PAGE.iterdir():
            if media_type := MEDIA_TYPES.get(file.suffix):
                path = "/" + file.name.removesuffix("index.html")
                routes.append(_route(path, partial(Response, file.read_bytes(), 200, HEADERS, media_type)))
        return routes

    def _live(self, path: str, media_type: str, render: Callable[[Snapshot], str]) -> Route:
        body = self.on_demand(lambda snapshot: render(snapshot).encode(errors="replace"))
        return _route(path, lambda: Response(body(), 200, HEADERS, media_type))

    def _state(self, snapshot: Snapshot) -> Document:
        state = state_document(snapshot, self._profile)
        state["gateway"]["event_count"] = self._events.count
        return state

    def _health(self) -> Response:
        status, text = (200, "ok\n") if self.snapshot.fresh else (503, "no fresh readings\n")
        return Response(text, status, HEADERS, "text/plain")


def _plots(trace: history.Trace, _: Snapshot) -> str:
    return _json(trace.document(monotonic()))
