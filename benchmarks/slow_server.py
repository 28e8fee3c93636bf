"""A loopback file server that serves ranges, waits before each answer, and counts what it sends.

Like Earthdata's gateway, it answers a file's own address with a redirect to a signed one.
"""

import multiprocessing
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any


class _SlowServer(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, folder: Path, delay: float, redirect_delay: float, sent: Any) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder = folder
        self.delay = delay
        self.redirect_delay = redirect_delay
        self.sent = sent


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _SlowServer

    def do_GET(self) -> None:
        name, _, signature = self.path.lstrip("/").partition("?")
        path = self.server.folder / name
        time.sleep(self.server.delay if signature else self.server.redirect_delay)
        if not path.is_file() or path.parent != self.server.folder:
            self._send_headers(404, 0, {})
        elif not signature:
            self._send_headers(303, 0, {"Location": f"/{name}?Signature=synthetic"})
        else:
            self._send_file(path)

    do_HEAD = do_GET

    def _send_file(self, path: Path) -> None:
        size = path.stat().st_size
        headers = {"Accept-Ranges": "bytes", "ETag": '"synthetic"'}
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if wanted:
            start = int(wanted[1])
            stop = min(int(wanted[2] or size) + 1, size)
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
            self._send_headers(206, stop - start, headers)
        else:
            start, stop = 0, size
            self._send_headers(200, size, headers)

        if self.command == "GET":
            with self.server.sent.get_lock():
                self.server.sent.value += stop - start
            with path.open("rb") as file:
                self.connection.sendfile(file, start, stop - start)

    def _send_headers(self, status: int, length: int, headers: dict[str, str]) -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(length))
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *arguments: Any) -> None:
        pass


def _serve(folder: Path, delay: float, redirect_delay: float, sent: Any, ports: Any) -> None:
    server = _SlowServer(folder, delay, redirect_delay, sent)
    ports.put(server.server_port)
    server.serve_forever()


@contextmanager
def slow_server(folder: Path, delay: float, redirect_delay: float) -> Iterator[tuple[str, Any]]:
    """Serve `folder`, and yield the URL and a shared counter of the bytes sent.

    The server has a process of its own, so that it does not share the readers' interpreter lock.
    """
    context = multiprocessing.get_context("spawn")
    sent = context.Value("q", 0)
    ports = context.Queue()
    process = context.Process(
        target=_serve, args=(folder, delay, redirect_delay, sent, ports), daemon=True
    )
    process.start()
    try:
        yield f"http://127.0.0.1:{ports.get(timeout=60)}", sent
    finally:
        process.terminate()
        process.join()
