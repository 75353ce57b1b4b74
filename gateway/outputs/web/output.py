"""The routes of the web server."""

import asyncio
import json
import re
import threading
from collections.abc import Callable, Sequence
from functools import partial
from http import HTTPStatus
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING

from gateway.control.profile import Profile
from gateway.model import Event, Snapshot
from gateway.outputs.documents import Document
from gateway.outputs.history.plots import STEPS_S, Plots
from gateway.outputs.serving import STALLED, ServerOutput
from gateway.outputs.web import metrics
from gateway.outputs.web.http_connection import HttpConnection, Reply, Route
from gateway.outputs.web.recent_events import RecentEvents
from gateway.outputs.web.settings import WebSettings
from gateway.outputs.web.state_document import state_document

if TYPE_CHECKING:
    from gateway.outputs.web.recordings import Recordings

PAGE = Path(__file__).with_name("page")
MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
JSON = "application/json"
RECORDING_PATH = re.compile(r"/api/recordings/([0-9]{1,18})")


def _json(document: object) -> str:
    return json.dumps(document, separators=(",", ":"))


class WebOutput(ServerOutput):
    """`plots` is fed by another output. There are no `recordings` while the black box is off."""

    section = "web"
    idle_s = 30.0
    _settings: WebSettings

    def __init__(
        self, settings: WebSettings, profile: Profile, plots: Plots, recordings: "Recordings | None" = None
    ) -> None:
        super().__init__(settings)
        self._profile, self._plots, self._recordings = profile, plots, recordings
        self._events = RecentEvents()
        self._stopped = threading.Event()

    def start(self) -> None:
        super().start()
        if self._recordings:
            follow = partial(self._recordings.follow, self._events.recall, self._stopped)
            threading.Thread(target=follow, name="web-events", daemon=True).start()

    def publish(self, snapshot: Snapshot, events: Sequence[Event]) -> None:
        for event in events:
            self._events.add(snapshot.at_s, event)
        super().publish(snapshot, events)

    def stop(self) -> None:
        self._stopped.set()
        super().stop()

    def protocol_factory(self) -> Callable[[], asyncio.Protocol]:
        routes = self._fixed_routes()
        return partial(HttpConnection, lambda path: routes.get(path) or self._download(path), self._settings)

    def _download(self, path: str) -> Route | None:
        if self._recordings and (match := RECORDING_PATH.fullmatch(path)):
            return partial(self._recordings.download, int(match[1]))
        return None

    def _fixed_routes(self) -> dict[str, Route]:
        routes: dict[str, Route] = {
            "/healthz": self._health,
            "/livez": self._liveness,
            "/api/state": self._live(JSON, lambda snapshot: _json(self._state(snapshot))),
            "/api/events": lambda: Reply(_json(self._events.document()).encode(), JSON),
            "/metrics": self._live(metrics.CONTENT_TYPE, lambda now: metrics.exposition(self._state(now))),
        }
        for span in STEPS_S:
            routes[f"/api/history/{span}"] = self._live(JSON, partial(self._history, span))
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

    def _liveness(self) -> Reply:
        if STALLED not in self.snapshot.notices:
            return Reply(b"ok\n")
        return Reply(b"the control loop has stopped\n", status=HTTPStatus.SERVICE_UNAVAILABLE)

    def _history(self, span: str, _: Snapshot) -> str:
        return _json(self._plots.document(span, monotonic()))
