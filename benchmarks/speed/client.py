"""The one HTTP client for every system: it keeps its connection, and parses only the head."""

import re
import socket
from urllib.parse import urlsplit

from support.system.porto import bbox_text

PATIENCE_SECONDS = 120
FIRST_BUFFER_BYTES = 1 << 21
LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)


def items(layer, window, extra=""):
    return f"/collections/{layer}/items?bbox={bbox_text(window)}&limit=10000{extra}"


class Client:
    def __init__(self, url):
        self._url = urlsplit(url)
        self._buffer = bytearray(FIRST_BUFFER_BYTES)
        self._start = self._end = self._filled = 0
        self._connect()

    def _connect(self):
        address = (self._url.hostname, self._url.port)
        self.socket = socket.create_connection(address, PATIENCE_SECONDS)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def reconnect(self):
        """Servers close a connection that has idled through the others' turns."""
        self.close()
        self._connect()

    def close(self):
        self.socket.close()

    def send(self, path):
        self._start = self._end = self._filled = 0
        self.socket.sendall(f"GET {path} HTTP/1.1\r\nHost: {self._url.netloc}\r\n\r\n".encode())

    def receive(self):
        """Read once, and say whether the reply is whole."""
        count = self.socket.recv_into(memoryview(self._buffer)[self._filled :])
        assert count, f"{self._url.netloc} closed the connection."
        self._filled += count
        if not self._start:
            gap = self._buffer.find(b"\r\n\r\n", 0, self._filled)
            if gap < 0:
                return False
            self._start = gap + 4
            length = LENGTH.search(self.head)
            assert length, f"A reply has no length: {self.head}"
            self._end = self._start + int(length[1])
            if self._end > len(self._buffer):
                self._buffer += bytes(self._end - len(self._buffer))
        if self._filled < self._end:
            return False
        assert self._buffer.startswith(b"HTTP/1.1 200"), f"{self.head[:12]}: {self.body[:300]}"
        return True

    def wait(self):
        while not self.receive():
            pass

    def ask(self, path):
        self.send(path)
        self.wait()

    @property
    def head(self):
        return bytes(self._buffer[: self._start])

    @property
    def body(self):
        return bytes(memoryview(self._buffer)[self._start : self._end])
