"""The routes of the web server."""

import asyncio
import json
from collections.abc import Callable, Sequence
from functools import partial
from http import HTTPStatus
from pathlib import Path
from time import monotonic

from gateway.control.profile import Profile
from gateway.logs import log
from gateway.model import Event, Snapshot
from gateway.outputs.documents import Document
from gateway.outputs.serving import ServerOutput
from gateway.outputs.web import history, metrics
from gateway.outputs.web.http_connection import HttpConnection, Reply, Routes
from gateway.outputs.web.settings import WebSettings
from gateway.outputs.web.state import state_document

PAGE = Path(__file__).with_name("page")
MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
JSON = "application/json"


def _json(document: object) -> str:
    return json.dumps(document, separators=(",", ":"))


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
        try:
            self._events.recall(self._earlier_events() if self._earlier_events else ())
        except Exception:
            log.exception("the page cannot show the events from before this start")
        return partial(HttpConnection, self._routes())

    def _routes(self) -> Routes:
        routes = {
            "/healthz": self._health,
            "/api/state": self._live(JSON, lambda snapshot: _json(self._state(snapshot))),
            "/api/events": lambda: Reply(_json(self._events.document()).encode(), JSON),
            "/metrics": self._live(metrics.CONTENT_TYPE, lambda now: metrics.exposition(self._state(now))),
        }
        for name, trace in self._traces.items():
            routes[f"/api/history/{name}"] = self._live(JSON, partial(_plots, trace))
        for file in PAGE.iterdir():
            if media_type := MEDIA_TYPES.get(file.suffix):
                path = "/" + file.name.removesuffix("index.html")
                routes[path] = partial(Reply, file.read_bytes(), media_type)
        return routes

    def _live(self, media_type: str, render: Callable[[Snapshot], str]) -> Callable[[], Reply]:
        return self.on_demand(lambda snapshot: Reply(render(snapshot).encode(errors="replace"), media_type))

    def _state(self, snapshot: Snapshot) -> Document:
        state = state_document(snapshot, self._profile)
        state["gateway"]["event_count"] = self._events.count
        return state

    def _health(self) -> Reply:
        if self.snapshot.fresh:
            return Reply(b"ok\n")
        return Reply(b"no fresh readings\n", status=HTTPStatus.SERVICE_UNAVAILABLE)


def _plots(trace: history.Trace, _: Snapshot) -> str:
    return _json(trace.document(monotonic()))
