"""Until the gateway runs, this tells the sidebar why it does not, and the watchdog that the app is alive."""

import socketserver
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from gateway.logs import log
from gateway.outputs.web.settings import WebSettings

RELOAD_S = 5  # which brings up the gateway's own page in the end


class _Handler(BaseHTTPRequestHandler):
    server: "WaitingPage"
    timeout = 2  # it serves one client at a time

    def do_GET(self) -> None:
        page = self.server
        lines = ("packgate is not running yet, so no inverter gets limits from it.", page.trouble, page.step)
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.send_header("Refresh", str(RELOAD_S))
        self.end_headers()
        self.wfile.write("\n\n".join(filter(None, lines)).encode(errors="replace"))

    def log_message(self, *_: Any) -> None:
        pass


class WaitingPage(socketserver.TCPServer):
    """Serves while it is entered."""

    allow_reuse_address = True

    def __init__(self, settings: WebSettings) -> None:
        super().__init__(settings.address, _Handler, bind_and_activate=False)
        self._settings = settings
        self._thread = threading.Thread(target=self.serve_forever, args=[0.05], daemon=True)
        self.trouble = self.step = ""

    def __enter__(self) -> "WaitingPage":
        try:
            self.server_bind()
            self.server_activate()
        except OSError as error:
            log.warning(f"the page cannot listen on {self._settings.listen} ({error.strerror})")
        else:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._thread.is_alive():
            self.shutdown()
        self.server_close()

    def verify_request(self, request: object, client_address: Any) -> bool:
        return self._settings.admits(client_address[0])

    def handle_error(self, request: object, client_address: Any) -> None:
        """A client that has hung up is no news."""
