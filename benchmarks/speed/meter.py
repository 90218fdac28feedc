"""A proxy that counts what a back-end sends, out of the product's sight."""

import http.client
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import urlsplit

import msgspec

from .client import PATIENCE_SECONDS
from .warming import Page


class Load(NamedTuple):
    requests: int
    bytes: int
    features: int


class Meter(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, backend_url):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.backend = urlsplit(backend_url).netloc
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.begun = []
        self.replies = []
        """The bytes and features of each."""

    def is_busy(self):
        return len(self.begun) > len(self.replies)

    def mark(self):
        return len(self.replies)

    def since(self, mark):
        replies = self.replies[mark:]
        return Load(len(replies), sum(size for size, _ in replies), sum(n for _, n in replies))


@contextmanager
def open_meter(backend_url):
    with Meter(backend_url) as meter:
        threading.Thread(target=meter.serve_forever, daemon=True).start()
        try:
            yield meter
        finally:
            meter.shutdown()


class _Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self.server.begun.append(self.path)
        # Compression would flatter us, as the baseline has none. `Host` makes links lead back here.
        del self.headers["Accept-Encoding"]
        body = b""
        try:
            backend = http.client.HTTPConnection(self.server.backend, timeout=PATIENCE_SECONDS)
            with closing(backend):
                backend.request("GET", self.path, headers=dict(self.headers))
                reply = backend.getresponse()
                body = reply.read()
        finally:
            self.server.replies.append((len(body), _count_features(body)))
        self.send_response_only(reply.status)
        for name, value in reply.getheaders():
            if name.lower() not in ("content-length", "transfer-encoding"):
                self.send_header(name, value)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


def _count_features(body):
    try:
        return len(msgspec.json.decode(body, type=Page).features)
    except msgspec.DecodeError:
        return 0  # metadata
