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


def serve(folder: Path, delay: float, redirect_delay: float, sent: Any, ports: Any) -> None:
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self) -> None:
            name, is_signed, _ = self.path.lstrip("/").partition("?")
            path = folder / name
            exists = path.is_file() and path.parent == folder
            time.sleep(delay if is_signed else redirect_delay)
            if exists and not is_signed:
                self.send_response(303)
                self.send_header("Location", f"/{name}?Signature=synthetic")
                self.send_header("Content-Length", "0")
                self.end_headers()
                return
            size = path.stat().st_size if exists else 0
            wanted = exists and re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
            start, stop = (
                (int(wanted[1]), min(int(wanted[2] or size) + 1, size)) if wanted else (0, size)
            )
            self.send_response(206 if wanted else 200 if exists else 404)
            self.send_header("Content-Length", str(stop - start))
            self.send_header("Accept-Ranges", "bytes")
            self.send_header("ETag", '"synthetic"')
            if wanted:
                self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{size}")
            self.end_headers()
            if exists and self.command == "GET":
                with sent.get_lock():
                    sent.value += stop - start
                with path.open("rb") as file:
                    self.connection.sendfile(file, start, stop - start)

        do_HEAD = do_GET

        def log_message(self, *arguments: Any) -> None:
            pass

    ThreadingHTTPServer.request_queue_size = 128
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    ports.put(server.server_port)
    server.serve_forever()


@contextmanager
def slow_server(folder: Path, delay: float, redirect_delay: float) -> Iterator[tuple[str, Any]]:
    """The server's URL, and a shared counter of the bytes that it has sent."""
    context = multiprocessing.get_context("spawn")
    sent, ports = context.Value("q", 0), context.Queue()
    process = context.Process(
        target=serve, args=(folder, delay, redirect_delay, sent, ports), daemon=True
    )
    process.start()
    try:
        yield f"http://127.0.0.1:{ports.get(timeout=60)}", sent
    finally:
        process.terminate()
        process.join()
