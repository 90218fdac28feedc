"""Stands between clients and a gateway, and notes what they ask."""

import http.client
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit


class Recorder(ThreadingHTTPServer):
    def __init__(self, gateway_url):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.gateway = urlsplit(gateway_url).netloc
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.asked = []
        """The parameters of each request for items."""
        self.refused = []
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()


@contextmanager
def open_recorder(host, gateway_url):
    with host.call(Recorder, gateway_url) as recorder:  # its threads inherit the host's network
        try:
            yield recorder
        finally:
            recorder.shutdown()


class _Relay(BaseHTTPRequestHandler):
    def do_GET(self):
        target = urlsplit(self.path)
        if target.path.endswith("/items"):
            self.server.asked.append(dict(parse_qsl(target.query)))
        with closing(http.client.HTTPConnection(self.server.gateway)) as gateway:
            # The client's own `Host` makes the gateway's links lead back here.
            gateway.request("GET", self.path, headers=dict(self.headers))
            reply = gateway.getresponse()
            body = reply.read()
        if reply.status >= 400:
            self.server.refused.append((self.path, body))
        self.send_response_only(reply.status)
        for name, value in reply.getheaders():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
