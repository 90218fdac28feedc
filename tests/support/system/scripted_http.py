"""Scripted servers behind real HTTP, each as one layer of a single service."""

import json
import socket
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx2

from ..scripted_server import HOME, CutOff, Trickle

TRICKLE_SECONDS = 0.1


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def setup(self):
        super().setup()
        self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def log_message(self, *_):
        pass

    def do_GET(self):
        name, _, rest = self.path.removeprefix("/collections").lstrip("/").partition("/")
        if name not in self.server.layers:
            listing = {"collections": [{"id": each} for each in self.server.layers]}
            self._send(200, json.dumps(listing).encode())
            return
        inner = f"{HOME}/collections/things/"
        with self.server.lock:
            response = self.server.layers[name].handle(httpx2.Request("GET", inner + rest))
        if isinstance(response.stream, CutOff | Trickle):
            self._send(200, b'{"features":[', length=10**6)
            self.close_connection = True
            with suppress(OSError):
                while isinstance(response.stream, Trickle) and not self.server.closing.wait(
                    TRICKLE_SECONDS
                ):
                    self.wfile.write(b" ")
        else:
            body = response.content.replace(inner.encode(), f"/collections/{name}/".encode())
            self._send(response.status_code, body)

    def _send(self, status, body, length=None):
        self.send_response(status)
        self.send_header("Content-Length", str(length or len(body)))
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def serve_scripted(host, layers):
    """Yields the URL, on the host's own loopback, of `ScriptedServer`s by layer name."""
    with host.call(ThreadingHTTPServer, ("127.0.0.1", 0), _Handler) as server:
        server.layers, server.lock, server.closing = layers, threading.Lock(), threading.Event()
        thread = threading.Thread(target=server.serve_forever)
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/collections"
        finally:
            server.closing.set()
            server.shutdown()
            thread.join()
