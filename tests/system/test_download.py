"""A layer several times larger than the cache, read to its end through a real peer."""

import json
import re
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pytest

from parcelmesh.cache.geometry.boxes import Box
from support.system.lan import open_lan
from support.system.peers import PeerProcess

FEATURES = 40_000
FEATURE_BYTES = 4000
LAYER_BYTES = FEATURES * FEATURE_BYTES
MEMORY_BYTES = LAYER_BYTES // 8
PAGE_FEATURES = 500
HOT = Box(4.0, 4.0, 4.5, 4.5)


class _Layer(BaseHTTPRequestHandler):
    """A sound server of points. The last has no geometry, and no box brings it."""

    def log_message(self, *_):
        pass

    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        server.requests.append(self.path)
        if url.path.endswith("/items"):
            document = self._page(dict(parse_qsl(url.query)))
        else:
            document = {"collections": [{"id": "things"}]}
        body = json.dumps(document).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        with suppress(ConnectionError):  # A peer drops a read that it no longer needs.
            self.wfile.write(body)

    def _page(self, asked):
        points, rows = self.server.points, np.arange(FEATURES)
        if "bbox" in asked:
            box = np.array(asked["bbox"].split(","), dtype=float)
            rows = rows[((points >= box[:2]) & (points <= box[2:])).all(axis=1)]
        start = int(asked.get("offset", 0))
        end = start + min(int(asked["limit"]), PAGE_FEATURES)
        features = [self._feature(row) for row in rows[start:end].tolist()]
        self.server.sent += len(features)
        following = "&".join(f"{name}={text}" for name, text in (asked | {"offset": end}).items())
        links = [{"rel": "next", "href": f"?{following}"}] if end < len(rows) else []
        return {"features": features, "numberMatched": len(rows), "links": links}

    def _feature(self, row):
        point = {"type": "Point", "coordinates": self.server.points[row].tolist()}
        return {
            "type": "Feature",
            "id": f"f{row}",
            "geometry": None if row == FEATURES - 1 else point,
            "properties": {"story": "x" * FEATURE_BYTES},
        }


@contextmanager
def serve_layer(host):
    with host.call(ThreadingHTTPServer, ("127.0.0.1", 0), _Layer) as server:
        server.points = np.random.default_rng(1).uniform(0, 10, (FEATURES, 2))
        server.points[-1] = np.nan
        server.requests, server.sent = [], 0
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def peak_bytes(peer):
    status = Path(f"/proc/{peer.process.id}/status").read_text()
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])


def downloaded_ids(peer):
    ids, url = [], f"{peer.url}/collections/things/items?limit=1000"
    while url:
        page = peer.host.get(url).json()
        ids += [feature["id"] for feature in page["features"]]
        url = next((link["href"] for link in page["links"] if link["rel"] == "next"), None)
    return ids


@pytest.fixture
def host(tmp_path):
    with open_lan(tmp_path) as lan:
        yield lan.add_host("laptop")


def test_a_download_is_whole_in_bounded_memory_and_spares_what_is_hot(host):
    with serve_layer(host) as server:
        source = f"http://127.0.0.1:{server.server_port}/collections"
        peer = PeerProcess(host, "start", source, "--no-mdns", "--memory", f"{MEMORY_BYTES}")
        hot = peer.ask("things", HOT).json()["features"]
        cold_requests, before = len(server.requests), peak_bytes(peer)

        ids = downloaded_ids(peer)
        growth, asked = peak_bytes(peer) - before, len(server.requests)
        print(f"{cold_requests=} {before=:,} {growth=:,} {asked=} {server.sent=}")
        assert sorted(ids) == sorted(f"f{row}" for row in range(FEATURES))
        assert peer.ask("things", HOT).json()["features"] == hot != []
        assert len(server.requests) == asked
        assert cold_requests <= 6
        assert growth < LAYER_BYTES
        # Once by boxes, and once more for the feature that no box brings.
        assert server.sent < 2.5 * FEATURES
