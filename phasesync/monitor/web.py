"""The monitor's web server: on loopback, and with nothing but GET."""

import json
import re
import socketserver
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from urllib.parse import parse_qsl

from controller.errors import PhasesyncError, require
from controller.system import REUSE_ADDRESS
from phasesync.monitor.dashboard import Dashboard

LOOPBACK = "127.0.0.1"
STALLED_SECONDS = 10  # after which a browser that neither asks nor reads is dropped
CLOSING_SECONDS = 0.05
STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
# A foreign site can point its own name at 127.0.0.1, but cannot make a browser send these.
# Any port will do, for the sake of SSH tunnels.
_OUR_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:[0-9]+)?", re.IGNORECASE)
_MENUS = ("channel", "input", "curve-input")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}

Reply = tuple[HTTPStatus, str, bytes]  # with the content's type


def _metrics(dashboard: Dashboard) -> Reply:
    try:
        require("prometheus_client", "monitor", "Serving metrics")
    except PhasesyncError as missing:
        return HTTPStatus.NOT_IMPLEMENTED, "text/plain", str(missing).encode()
    from phasesync.monitor.metrics import metrics_text

    return HTTPStatus.OK, "text/plain; version=0.0.4", metrics_text(dashboard.live_status())


class _Site(socketserver.ThreadingTCPServer):
    allow_reuse_address, daemon_threads = REUSE_ADDRESS, True
    request_queue_size = 64

    def __init__(self, port: int, dashboard: Dashboard):
        super().__init__((LOOPBACK, port), _Handler)
        self._dashboard = dashboard
        self._files = {
            f"/{path.relative_to(STATIC).as_posix()}": (_TYPES[path.suffix], path.read_bytes())
            for path in STATIC.rglob("*")
            if path.suffix in _TYPES
        }
        self._files["/"] = self._files["/index.html"]

    def reply(self, host: str, target: str) -> Reply:
        path, _, query = target.partition("?")
        if not _OUR_HOST.fullmatch(host):
            return HTTPStatus.FORBIDDEN, "text/plain", f"Open this page at {LOOPBACK}.".encode()
        if path == "/view.json":
            chosen = dict(parse_qsl(query))
            view = self._dashboard.view(*(chosen.get(menu, "") for menu in _MENUS))
            return HTTPStatus.OK, "application/json", json.dumps(view).encode()
        if path == "/metrics":
            return _metrics(self._dashboard)
        if path in self._files:
            return HTTPStatus.OK, *self._files[path]
        return HTTPStatus.NOT_FOUND, "text/plain", b"There is no such page."


class _Handler(BaseHTTPRequestHandler):
    server: _Site
    timeout = STALLED_SECONDS

    def handle(self) -> None:
        with suppress(ConnectionError):  # a closed tab is no news
            super().handle()

    def do_GET(self) -> None:
        status, kind, content = self.server.reply(self.headers.get("Host", ""), self.path)
        self.send_response(status)
        described = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(content))}
        for name, value in (described | _HEADERS).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_: object, **__: object) -> None:
        """Five requests a second are no news either."""


@contextmanager
def serving(dashboard: Dashboard, port: int) -> Iterator[str]:
    """Serve the page from other threads, and yield its address."""
    try:
        site = _Site(port, dashboard)
    except OSError as error:
        raise PhasesyncError(
            f"Cannot serve the page on port {port}: {error.strerror}. Choose another with --port."
        ) from error
    with site:
        threading.Thread(target=site.serve_forever, args=[CLOSING_SECONDS], daemon=True).start()
        try:
            yield f"http://{LOOPBACK}:{site.server_address[1]}/"
        finally:
            site.shutdown()
