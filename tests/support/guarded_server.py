"""A small OGC API - Features server on loopback, which can demand a key and notes who came."""

import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

from .world import LAYER

SPOTS = [(10 + column, 40 + row) for column in range(4) for row in range(3)]


class GuardedServer(ThreadingHTTPServer):
    """Like real ones, it copies a request's query into the links of its features."""

    def __init__(self, admits, reply_seconds):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.admits, self.reply_seconds = admits, reply_seconds
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests = []
        """Each as its target and headers."""
        self.running = self.most = 0
        self.lock = threading.Lock()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, target = self.server, urlsplit(self.path)
        with server.lock:
            server.requests.append((self.path, self.headers))
            server.running += 1
            server.most = max(server.most, server.running)
        time.sleep(server.reply_seconds)
        with server.lock:
            server.running -= 1
        query = parse_qs(target.query)
        if not server.admits(query, self.headers):
            self._reply(401, {"description": f"Not admitted: {self.path}"})
        elif target.path.endswith("/items"):
            self._reply(200, _items(query))
        elif target.path == "/collections":
            self._reply(200, {"collections": [{"id": LAYER}]})
        elif target.path == "/":
            self._reply(200, {"links": [{"rel": "data", "href": "/collections"}]})
        else:
            self._reply(404, {})

    def _reply(self, status, document):
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Location", self.path)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def _items(query):
    west, south, east, north = map(float, query.get("bbox", ["-180,-90,180,90"])[0].split(","))
    echoed = "".join(f"&token={token}" for token in query.get("token", ()))
    features = [
        {
            "type": "Feature",
            "id": f"{x}-{y}",
            "geometry": {"type": "Point", "coordinates": [x, y]},
            "properties": {},
            "links": [{"rel": "self", "href": f"items/{x}-{y}?f=json{echoed}"}],
        }
        for x, y in SPOTS
        if west <= x <= east and south <= y <= north
    ]
    return {"features": features[: int(query["limit"][0])], "numberMatched": len(features)}


@contextmanager
def guarded_server(admits=lambda query, headers: True, *, reply_seconds=0.0, tls=None):
    with GuardedServer(admits, reply_seconds) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
            server.url = server.url.replace("http", "https")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
