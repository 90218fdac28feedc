"""How long heavy and broken data hold up a peer: `python benchmarks/stalls.py [FEATURES]`.

Two peers and a back-end run on loopback. While each step runs, every peer is asked a small cached
query every 20 ms. The slowest of those bounds the longest gap of its event loop from above.
On a busy machine, go by the most CPU time that the peer used during one. Needs Linux.
"""

import json
import math
import os
import random
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple

import httpx2
import msgspec

COMMAND = (sys.executable, "-m", "parcelmesh")
VERTICES = 200_000
SCRIBBLE_VERTICES = 2_000
WORLD_FEATURES = 300_000
PATIENCE_SECONDS = 300
SIDE_QUERY_SECONDS = 0.02
SAVING_SECONDS = 8
WORLD = "-180,-90,180,90"
TRIANGLE = "POLYGON((9.2 49.3,11.5 50,10 50.97,9.2 49.3))"


def feature(name: object, kind: str, coordinates: object) -> dict[str, Any]:
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "id": name, "geometry": geometry, "properties": {"name": str(name)}}


def coast(points: int) -> list[dict[str, Any]]:
    """A jagged polygon around 10° E, 50° N, among points that divide its ground into parcels."""
    rng = random.Random(1)
    ring: list[list[float]] = []
    for step in range(VERTICES):
        angle = math.tau * step / VERTICES
        radius = 0.9 + 0.08 * math.sin(40 * angle) + rng.uniform(0, 1e-4)
        ring.append(
            [round(10 + radius * math.cos(angle), 7), round(50 + radius * math.sin(angle), 7)]
        )
    spots = [[rng.uniform(9, 11), rng.uniform(49, 51)] for _ in range(points)]
    others = [feature(number, "Point", spot) for number, spot in enumerate(spots)]
    return [feature("island", "Polygon", [[*ring, ring[0]]]), *others]


def broken(copies: int) -> list[dict[str, Any]]:
    rng = random.Random(2)
    scribble = [[rng.uniform(9, 11), rng.uniform(49, 51)] for _ in range(SCRIBBLE_VERTICES)]
    features = [feature("scribble", "Polygon", [[*scribble, scribble[0]]])]
    for number in range(copies):
        x, y = rng.uniform(9, 11), rng.uniform(49, 51)
        a, b, c, d = [x, y], [x + 0.1, y], [x + 0.1, y + 0.1], [x, y + 0.1]
        shapes = {
            "bow-tie": ("Polygon", [[a, c, b, d, a]]),
            "unclosed": ("Polygon", [[a, b, c]]),
            "short": ("Polygon", [[a, c]]),
            "overlapping": ("MultiPolygon", [[[a, b, c, a]], [[a, b, d, a]]]),
            "dot": ("LineString", [a]),
            "nan": ("Point", [math.nan, math.nan]),
            "empty": ("Polygon", []),
        }
        features += (feature(f"{name}-{number}", *shape) for name, shape in shapes.items())
    return features


def world(count: int) -> list[dict[str, Any]]:
    rng = random.Random(3)
    spots = ((rng.uniform(-179, 179), rng.uniform(-80, 80)) for _ in range(count))
    return [
        feature(number, "LineString", [[x, y], [x + 0.1, y + 0.1]]) if number % 2 else
        feature(number, "Point", [x, y])
        for number, (x, y) in enumerate(spots)
    ]  # fmt: skip


def write_layers(folder: Path, **layers: list[dict[str, Any]]) -> list[Path]:
    paths = [folder / f"{name}.geojson" for name in layers]
    for path, features in zip(paths, layers.values(), strict=True):
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return paths


class Server(NamedTuple):
    url: str
    process_id: int

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.process_id}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class _Page(msgspec.Struct):
    links: list[dict[str, str]]


def read_all(url: str, layer: str, **parameters: str) -> None:
    with httpx2.Client(trust_env=False, timeout=PATIENCE_SECONDS) as client:
        reply = client.get(f"{url}/collections/{layer}/items", params=parameters | {"limit": 10000})
        while True:
            links = msgspec.json.decode(reply.raise_for_status().content, type=_Page).links
            following = [link["href"] for link in links if link["rel"] == "next"]
            if not following:
                return
            reply = client.get(following[0])


def side_queries(peer: Server, done: Event) -> list[tuple[float, float]]:
    """For each, the seconds that passed, and those that the peer computed."""
    times: list[tuple[float, float]] = []
    with httpx2.Client(trust_env=False, timeout=PATIENCE_SECONDS) as client:
        while not (times and done.wait(SIDE_QUERY_SECONDS)):
            began, used = time.perf_counter(), peer.cpu_seconds()
            client.get(f"{peer.url}/collections/side/items?bbox=0,0,1,1").raise_for_status()
            times.append((time.perf_counter() - began, peer.cpu_seconds() - used))
    return times


def serve(stack: ExitStack, log: Path, *arguments: object) -> Server:
    """Run a command until the stack closes."""
    sink = stack.enter_context(log.open("w"))
    process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=sink, stderr=sink)
    stack.enter_context(process)
    stack.callback(process.kill)
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := re.search(r"(http://127\.0\.0\.1:\d+)\D", log.read_text())):
        if process.poll() is not None or time.monotonic() > deadline:
            sys.exit(log.read_text())
        time.sleep(0.1)
    return Server(found[1], process.pid)


def run(*arguments: object) -> str:
    return subprocess.check_output([*COMMAND, *map(str, arguments)], text=True).strip()


def steps(first: str, second: str) -> Iterator[tuple[str, Callable[[], object]]]:
    port = httpx2.URL(first).port
    yield "idle", partial(time.sleep, 1)
    for layer, box in (("coast", "9.5,49.5,11,51"), ("broken", "9.5,49.5,11,51"), ("world", WORLD)):
        read = partial(read_all, first, layer)
        yield f"{layer}: cold", partial(read, bbox=box)
        yield f"{layer}: warm", partial(read, bbox=box)
        yield f"{layer}: other peer", partial(read_all, second, layer, bbox=box)
        for test in ("S_INTERSECTS", "S_OVERLAPS"):
            yield f"{layer}: {test}", partial(read, filter=f"{test}(geometry,{TRIANGLE})")
        yield f"{layer}: nearest", partial(read, near="11.2,50.2", k="1000")
        yield f"{layer}: EPSG:3857", partial(read, bbox=box, crs="EPSG:3857")
        yield f"{layer}: saving", partial(time.sleep, SAVING_SECONDS)
        yield f"{layer}: invalidation", partial(run, "invalidate", layer, "--port", port)


def main(count: int) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        side = [feature(0, "Point", [0.5, 0.5])]
        files = write_layers(
            folder, coast=coast(30_000), broken=broken(1000), world=world(count), side=side
        )
        backend = serve(stack, folder / "backend.log", "backend", *files, "--port", 0)
        flags = ("--no-mdns", "--listen", "127.0.0.1:0", "--port", 0, "--state")
        first = serve(stack, folder / "a.log", "start", backend.url, *flags, folder / "a")
        address = httpx2.get(f"{first.url}/status", trust_env=False).json()["addresses"][0]
        join = ("join", run("invite", "--state", folder / "a"), "--peer", address)
        peers = [first, serve(stack, folder / "b.log", *join, *flags, folder / "b")]
        for peer in peers:
            read_all(peer.url, "side", bbox="0,0,1,1")
        pool = stack.enter_context(ThreadPoolExecutor(len(peers)))
        print(f"{'step':24}{'took, s':>9}{'slowest side query, s':>24}{'most CPU in one, s':>21}")
        for name, step in steps(*(peer.url for peer in peers)):
            done, began = Event(), time.perf_counter()
            watches = [pool.submit(side_queries, peer, done) for peer in peers]
            try:
                step()
            finally:
                done.set()
            took = time.perf_counter() - began
            times = [each for watch in watches for each in watch.result()]
            slowest, most = map(max, zip(*times, strict=True))
            print(f"{name:24}{took:9.2f}{slowest:24.3f}{most:21.2f}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else WORLD_FEATURES)
