"""The viewer's HTTP server, which serves one result, model or observation to a local browser."""

import hmac
import json
import logging
import secrets
import sys
import threading
from collections.abc import Callable
from functools import partial
from html import escape
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.util import find_spec
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl

from torchinv.data import Atmosphere, InputError, Observation, Result
from torchinv.io import LoadOptions
from torchinv.io.fitted_observation import fitted_observation
from torchinv.report.viewer.endpoints import ViewerApi

log = logging.getLogger(__name__)

#: The loopback address, which other machines cannot reach.
_HOST = "127.0.0.1"
#: The folder of the page's HTML, CSS and JavaScript files.
_PAGE_FOLDER = Path(__file__).parent / "page"
#: The media type of each kind of file that is served, by its suffix.
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
#: The HTTP headers of every response. They let the page load nothing from other sites and run only
#: its own scripts, even if a name in the data holds markup.
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data: blob:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Viewer:
    """A local web server that shows a result, a model or an observation as an interactive page.

    It is the page of `torchinv view`: maps that can be zoomed, and the spectra and parameters of
    any pixel that is clicked. The server starts at once in a background thread, and runs until
    `close`, the end of a `with` block, or the end of the process. It opens no browser, so open
    `url` yourself. In a notebook the object is displayed as a link::

        with Viewer(torchinv.load_result("result.h5"), "observation.h5") as viewer:
            input(f"Open {viewer.url}, and press Enter to stop.")

    It listens on 127.0.0.1 only, and answers only requests whose address holds its random token.
    To use it from another machine, forward its port with ``ssh -L``. See docs/viewer.md.

    Args:
        value: the `Result`, `Atmosphere` or `Observation` to show. Arrays that are on disk stay
            there, and only the parts in view are read.
        observation: for a result, the `Observation` that it was fitted to, or that one's file. The
            default is the observation that the result holds in memory, or else the input file that
            it records. If that cannot be read or is not the fitted one, the page shows only the
            maps, and gives the reason.
        port: the TCP port to listen on; 0 takes any free one.
        title: the title of the page.
        options: the `LoadOptions` with which to read the observation's file; by default those that
            the result records.

    Attributes:
        url: the address of the page, including the token.
        port: the TCP port that is in use.

    Raises:
        InputError: if the port cannot be used, or if the package plotly is not installed.
    """

    def __init__(
        self,
        value: Result | Atmosphere | Observation,
        observation: Any = None,
        *,
        port: int = 0,
        title: str = "torchinv",
        options: LoadOptions | None = None,
    ) -> None:
        files = {
            path.name: path for path in _PAGE_FOLDER.iterdir() if path.suffix in _CONTENT_TYPES
        }
        files |= {"": files.pop("index.html"), "plotly.js": _find_plotly_js()}
        load_observation = None
        if isinstance(value, Result):
            load_observation = partial(fitted_observation, value, observation, options, strict=True)
        token = secrets.token_urlsafe(24)
        try:
            self._server = _Server((_HOST, port), _Handler)
        except (OSError, OverflowError) as error:
            reason = getattr(error, "strerror", None) or "it is out of range"
            raise InputError(f"port {port} cannot be used ({reason}). Give another.") from None
        self._server.token = token
        self._server.files = files
        self._server.answers = ViewerApi(value, title, load_observation)
        self.port = self._server.server_address[1]
        self.url = f"http://{_HOST}:{self.port}/{token}/"
        threading.Thread(target=self._server.serve_forever, args=(0.1,), daemon=True).start()

    def close(self) -> None:
        """Stop the server and release its port."""
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self) -> "Viewer":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Viewer at {self.url}"

    def _repr_html_(self) -> str:
        return f'<a href="{escape(self.url)}" target="_blank" rel="noreferrer">Open the viewer</a>'


class _Server(ThreadingTCPServer):
    """A TCP server with a thread for each connection, which holds what `_Handler` serves.

    Unlike `HTTPServer` it does not look up its host name, which can stall without a network.

    Attributes:
        token: the secret with which the path of every request must begin.
        files: the page's static files, by the name under which they are requested.
        answers: the object that answers requests for data.
    """

    token: str
    files: dict[str, Path]
    answers: ViewerApi
    # On Windows this option would let other programs bind to the same port.
    allow_reuse_address = sys.platform != "win32"
    daemon_threads = True
    request_queue_size = 64

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Log a failed request, unless the browser has merely closed the connection."""
        if not isinstance(sys.exception(), ConnectionError):
            log.exception("the viewer could not answer")


class _Handler(BaseHTTPRequestHandler):
    """The handler of requests for /TOKEN/NAME, where NAME is a file or a method of `ViewerApi`."""

    server: _Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 300

    def do_GET(self) -> None:
        """Check the token, and respond with a file of the page, a JSON answer or an error text."""
        path, _, query = self.path.partition("?")
        token, slash, name = path.removeprefix("/").partition("/")
        files = self.server.files
        answers = self.server.answers
        endpoints: dict[str, Callable[[dict[str, str]], Any]] = {
            "result": answers.result,
            "windows": answers.windows,
            "image": answers.image,
            "pixel": answers.pixel,
            "responses": answers.responses,
            "worst": answers.worst,
        }
        if not hmac.compare_digest(token.encode(), self.server.token.encode()):
            self._send_text(
                HTTPStatus.FORBIDDEN, "Open the whole address that `torchinv view` printed."
            )
        elif not slash:
            self._send(HTTPStatus.FOUND, b"", "text/plain", Location=f"{token}/")
        elif name in files:
            content_type = f"{_CONTENT_TYPES[files[name].suffix]}; charset=utf-8"
            self._send(HTTPStatus.OK, files[name].read_bytes(), content_type)
        elif name in endpoints:
            try:
                answer = endpoints[name](dict(parse_qsl(query)))
            except InputError as error:
                self._send_text(HTTPStatus.BAD_REQUEST, str(error))
            except Exception as error:
                # Without a response, the page would report that the viewer has stopped.
                log.exception("the viewer could not answer")
                self._send_text(
                    HTTPStatus.INTERNAL_SERVER_ERROR, f"The viewer has failed: {error!r}"
                )
            else:
                body = json.dumps(answer, allow_nan=False).encode()
                self._send(HTTPStatus.OK, body, "application/json")
        else:
            self._send_text(HTTPStatus.NOT_FOUND, "The viewer has no such page.")

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, because the address of every request holds the secret token."""

    def _send_text(self, status: HTTPStatus, text: str) -> None:
        """Send a response whose body is plain text."""
        self._send(status, text.encode(errors="replace"), "text/plain; charset=utf-8")

    def _send(
        self, status: HTTPStatus, body: bytes, content_type: str, **extra_headers: str
    ) -> None:
        """Send a whole response, with the security headers and any `extra_headers`."""
        self.send_response(status)
        headers = (
            _HEADERS
            | {"Content-Type": content_type, "Content-Length": str(len(body))}
            | extra_headers
        )
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


def _find_plotly_js() -> Path:
    """Return the path of plotly.min.js in the package plotly, without importing that package."""
    spec = find_spec("plotly")
    path = Path(spec.origin).parent / "package_data/plotly.min.js" if spec and spec.origin else None
    if path is None or not path.is_file():
        raise InputError("the viewer draws with plotly, which is missing. Run: pip install plotly")
    return path
