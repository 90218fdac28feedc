"""A huge polygon, invalid geometries and a world-wide box, between real processes."""

import json
import runpy
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from threading import Event
from types import SimpleNamespace

import shapely
from shapely.geometry import shape

from support.system.peers import PARCELMESH, Account, PeerProcess, wait_for_roster

WATCH_SECONDS = 0.05

stalls = SimpleNamespace(**runpy.run_path(Path(__file__).parents[2] / "benchmarks/stalls.py"))


def oracle_shape(geometry):
    """Rings are closed, and rings and lines that are too short are padded."""
    coordinates = geometry["coordinates"]
    if geometry["type"] == "Polygon" and coordinates:
        return shapely.Polygon(coordinates[0] + coordinates[0][:1] * 2)
    if geometry["type"] == "LineString":
        return shapely.LineString(coordinates + coordinates[-1:])
    return shape(geometry)


@contextmanager
def all_alive_meanwhile(host, peers):
    """Each roster is watched on a connection of its own, so also while a query runs."""

    def states_at(peer):
        states = {"alive"}
        with closing(HTTPConnection(peer.url.removeprefix("http://"))) as connection:
            host.call(connection.connect)
            connection.auto_open = False  # A new socket would be outside the host.
            while not done.wait(WATCH_SECONDS):
                connection.request("GET", "/status")
                states |= {each["state"] for each in json.load(connection.getresponse())["peers"]}
        return states

    done = Event()
    with ThreadPoolExecutor(len(peers)) as pool:
        seen = pool.map(states_at, peers)
        try:
            yield
        finally:
            done.set()
        assert list(seen) == [{"alive"}] * len(peers)


def test_answers_are_exact_and_nobody_is_suspected(lan, tmp_path):
    layers = {
        "coast": stalls.coast(5000),
        "broken": stalls.broken(100),
        "world": stalls.world(30_000),
    }
    host = lan.add_host("laptop")
    backend = host.start(PARCELMESH, "backend", *stalls.write_layers(tmp_path, **layers))
    url = backend.wait_for_output(r"(http://127\.0\.0\.1:\d+)\D")[1]
    flags = ["--no-mdns", "--listen"]
    founder = PeerProcess(Account(host, "a"), "start", url, *flags, "127.0.0.1:7000")
    join = ["join", founder.invite(), "--peer", "127.0.0.1:7000"]
    peers = [founder, PeerProcess(Account(host, "b"), *join, *flags, "127.0.0.1:7001")]
    wait_for_roster(peers)

    def answer(peer, layer, **parameters):
        page = host.get(f"{peer.url}/collections/{layer}/items", limit=5000, **parameters).json()
        while True:
            yield from page["features"]
            following = [link["href"] for link in page["links"] if link["rel"] == "next"]
            if not following:
                return
            page = host.get(following[0]).json()

    rim, inside = (10.8, 49.9, 11, 50.1), (9.9, 49.9, 10.1, 50.1)
    for layer, features in layers.items():
        given = {each["id"]: each for each in features}
        shapes = [oracle_shape(each["geometry"]) for each in features]
        boxes = [(-180, -90, 180, 90)] if layer == "world" else [rim, inside]
        questions = [({"bbox": ",".join(map(str, box))}, shapely.box(*box)) for box in boxes]
        triangle = shapely.from_wkt(stalls.TRIANGLE)
        questions.append(({"filter": f"S_INTERSECTS(geometry,{stalls.TRIANGLE})"}, triangle))
        for parameters, ground in questions:
            shapely.prepare(ground)
            hits = shapely.intersects(ground, shapes)
            expected = [name for name, hit in zip(given, hits, strict=True) if hit]
            with all_alive_meanwhile(host, peers):
                answers = [list(answer(peer, layer, **parameters)) for peer in peers]
            for found in answers:
                assert sorted(str(each["id"]) for each in found) == sorted(map(str, expected))
                assert all(each["geometry"] == given[each["id"]]["geometry"] for each in found)
