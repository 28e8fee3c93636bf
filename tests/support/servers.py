"""Loopback servers: a file server with faults to order, and a stand-in for Earthdata."""

import base64
import datetime as dt
import json
import re
import socket
import struct
import subprocess
import threading
import time
import uuid
from collections import deque
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote, unquote, urlsplit

LOGIN_PAGE = b"<html><head><title>Earthdata Login</title></head><form>Password</form></html>"


@dataclass
class Seen:
    """A request in a server's log. `connection` is the client's port, and `sent` counts bytes."""

    path: str
    headers: dict
    connection: int
    sent: int = 0


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        server = self.server
        self.seen = Seen(self.path, dict(self.headers), self.client_address[1])
        self.query = {k: v[0] for k, v in parse_qs(urlsplit(self.path).query).items()}
        with server.lock:
            server.log.append(self.seen)
            self.fault = server.faults.popleft() if server.faults else server.always
            server.busy += 1
            server.most_busy = max(server.most_busy, server.busy)
        time.sleep(server.delay)
        with server.lock:
            server.busy -= 1
        if self.fault == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.close_connection = True
        elif isinstance(self.fault, tuple):
            self.reply(*self.fault)
        else:
            server.answer(self)

    do_POST = do_GET

    def reply(self, status, body=b"", headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.fault in ("short", "stall"):
            body = body[: len(body) // 2]
            self.close_connection = True
        self.seen.sent = len(body)
        self.wfile.write(body)
        if self.fault == "stall":
            self.server.stopping.wait(30)

    def log_message(self, *arguments):
        pass


class Server(ThreadingHTTPServer):
    """`faults` are met one per request, and then `always`.

    A fault is "reset", "short", "stall", the arguments of `Handler.reply`, or None for none.
    """

    request_queue_size = 128

    def __init__(self, answer=None):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.log = []
        self.faults = deque()
        self.always = None
        #: Seconds to wait before each answer.
        self.delay = 0
        #: How many requests are waiting out the delay, and the most that ever were.
        self.busy = 0
        self.most_busy = 0
        self.lock = threading.Lock()
        self.stopping = threading.Event()
        if answer:
            self.answer = answer

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.stopping.set()
        self.shutdown()
        self.socket.close()

    def handle_error(self, request, address):
        """Clients hang up on answers that they do not need."""

    @property
    def sent(self):
        return sum(seen.sent for seen in self.log)


class FileServer(Server):
    """Serves a folder. `ranges` and `validators` say whether it honours Range and sends an ETag."""

    def __init__(self, folder, *, ranges=True, validators=True):
        super().__init__()
        self.folder = folder
        self.ranges = ranges
        self.validators = validators

    def version(self, status):
        return f'"{status.st_mtime_ns}-{status.st_ino}"'

    def answer(self, request, name=None):
        path = self.folder / (name or unquote(urlsplit(request.path).path).lstrip("/"))
        if not path.is_file():
            return request.reply(404, b"<html><title>404 Not Found</title></html>")
        status = path.stat()
        size = status.st_size
        headers = {"ETag": self.version(status)} if self.validators else {}
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("Range", ""))
        if not (wanted and self.ranges):
            return request.reply(200, path.read_bytes(), headers)
        first = int(wanted[1])
        last = min(int(wanted[2] or size), size - 1)
        if first >= size:
            return request.reply(416)
        with path.open("rb") as file:
            file.seek(first)
            body = file.read(last + 1 - first)
        return request.reply(
            206, body, {**headers, "Content-Range": f"bytes {first}-{last}/{size}"}
        )


class Earthdata:
    """The gateway, login host and presigned store of the table in ../shared/facts/archives.md."""

    user = "someone"
    password = "pass-w0rd-SECRET"
    token = "eyJ-token-SECRET"

    def __init__(self, folder):
        self.files = FileServer(folder)
        self.gateway = Server(self._gate)
        self.login = Server(self._log_in)
        self.store = Server(self._serve)
        self.signature = f"SECRET{uuid.uuid4().hex}"
        self.cookie = uuid.uuid4().hex
        self.is_approved = True
        self.key_minutes = 60
        self.keys_issued = 0

    def __enter__(self):
        self.files.socket.close()  # It only answers for the store, and never listens itself.
        for server in (self.gateway, self.login, self.store):
            server.__enter__()
        return self

    def __exit__(self, *error):
        for server in (self.gateway, self.login, self.store):
            server.__exit__()

    @property
    def settings(self):
        return {
            "XR_GEOS_MERRA2_URL": f"{self.gateway.url}/data",
            "XR_GEOS_EARTHDATA_HOSTS": self.gateway.url,
            "XR_GEOS_EARTHDATA_LOGIN_URL": self.login.url,
            "XR_GEOS_EARTHDATA_S3_KEYS_URL": f"{self.gateway.url}/s3credentials",
        }

    def _gate(self, request):
        path = urlsplit(request.path).path
        header = request.headers.get("Authorization", "")
        if path == "/login":
            headers = {"Location": request.query["state"], "Set-Cookie": f"session={self.cookie}"}
            return request.reply(301, b"", headers)
        has_token = header.startswith("Bearer ")
        has_cookie = self.cookie in request.headers.get("Cookie", "")
        if has_token and header != f"Bearer {self.token}":
            return request.reply(401, b'{"error": "invalid_token"}')
        if not has_token and not has_cookie:
            return request.reply(
                302, b"", {"Location": f"{self.login.url}/oauth/authorize?state={quote(path)}"}
            )
        if not self.is_approved:
            body = {
                "error_description": "EULA Acceptance Failure",
                "resolution_url": f"{self.login.url}/approve_app",
            }
            return request.reply(403, json.dumps(body).encode())
        if path == "/s3credentials":
            return request.reply(200, json.dumps(self._keys()).encode())
        if not (self.files.folder / path.removeprefix("/data/")).is_file():
            return request.reply(404)
        signed = f"{self.store.url}{path.removeprefix('/data')}?Signature={self.signature}"
        return request.reply(303, b"", {"Location": signed})

    def _keys(self):
        self.keys_issued += 1
        expiry = dt.datetime.now(dt.UTC) + dt.timedelta(minutes=self.key_minutes)
        return {
            "accessKeyId": f"KEY{self.keys_issued}",
            "secretAccessKey": "s3-SECRET",
            # Each stand-in's own, or fsspec would reuse a client of an earlier test's server.
            "sessionToken": f"session-{self.signature}",
            "expiration": expiry.isoformat(" ", "seconds"),
        }

    def _log_in(self, request):
        expected = base64.b64encode(f"{self.user}:{self.password}".encode()).decode()
        if request.headers.get("Authorization") != f"Basic {expected}":
            return request.reply(401, b"HTTP Basic: Access denied.")
        if request.command == "POST" and request.path == "/api/users/find_or_create_token":
            return request.reply(200, json.dumps({"access_token": self.token}).encode())
        back = f"{self.gateway.url}/login?code=SECRET&state={quote(request.query['state'])}"
        return request.reply(302, b"", {"Location": back})

    def _serve(self, request):
        if request.query.get("Signature") != self.signature:
            return request.reply(403, b"<Error><Message>Request has expired</Message></Error>")
        return self.files.answer(request)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def running(command, port):
    """A server process, from when it listens until the block ends."""
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        deadline = time.monotonic() + 90
        while True:
            with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
                break
            assert process.poll() is None, f"{command} exited"
            assert time.monotonic() < deadline, f"{command} never listened"
            time.sleep(0.05)
        yield f"http://127.0.0.1:{port}"
    finally:
        process.terminate()
        process.wait()
