"""What cold caches cost the back-end, which is tipg on PostGIS."""

import random
from functools import partial

from parcelmesh.sim.workloads import window_at
from support.system.porto import CENTRE, porto_trace
from support.system.servers import Tipg

from .client import items
from .meter import open_meter
from .race import Gateways, Runner, race
from .rig import settle, stop
from .rivals import start_postgis
from .table import Row
from .truth import features_in, porto

PEERS = 5
SIMULTANEOUS_QUERIES = 100
OPEN_SEA = (-30.0, 30.0, -29.99, 30.01)


def metered_tipg(rig, features):
    tipg = Tipg(rig.host("tipg"), start_postgis(rig, features))
    return rig.keep(open_meter(tipg.url))


def bytes_without_us(rig, meter, truth, windows, sample_size):
    """The oracle's bytes for all windows, scaled by what tipg sends for a sample of them."""
    client, sample = rig.client(meter.url), random.Random(0).sample(windows, sample_size)

    def size(window):
        client.ask(items(Tipg.layer, window))
        return len(client.body)

    envelope = size(OPEN_SEA)
    scale = sum(size(window) - envelope for window in sample) / truth.bytes_in(sample)
    return envelope * len(windows) + scale * truth.bytes_in(windows)


def load_rows(case, load, requests, size, targets=("≥", "≥")):
    yield Row(f"{case}: requests", "requests", load.requests, "without us", requests, targets[0])
    yield Row(f"{case}: bytes", "MB", load.bytes / 1e6, "without us", size / 1e6, targets[1])


def trace(rig):
    windows = porto_trace(rig.count(3_000, 200), seed=4)
    meter = metered_tipg(rig, porto().features)
    size = bytes_without_us(rig, meter, porto(), windows, rig.count(30, 5))
    for topology, name in (("can", "CAN"), ("delaunay", "Delaunay")):
        mark = meter.mark()
        peers = rig.overlay(PEERS, meter.url, topology=topology)
        gateways = Gateways(rig, [peer.url for peer in peers], partial(items, Tipg.layer))
        race(windows, Runner("ours", gateways, porto().check_body))
        settle(peers, meter.is_busy)
        stop(peers)
        case = f"{len(windows):,} cold windows, five peers, {name}"
        yield from load_rows(case, meter.since(mark), len(windows), size, ("≥ 30", "≥ 40"))


def first_query(rig):
    """Each window goes to a new peer."""
    meter, pairs = metered_tipg(rig, porto().features), []
    for window in porto_trace(rig.count(10, 2), seed=5):
        peer = rig.peer(meter.url)
        client, mark = rig.client(peer.url), meter.mark()
        client.ask(items(Tipg.layer, window))
        pairs.append((meter.since(mark).features, len(features_in(client.body))))
        porto().check_body(window, client.body)
        stop([peer])
        settle([], meter.is_busy)
    waited, asked = map(sum, zip(*pairs, strict=True))
    case = "First query on cold ground"
    yield Row(f"{case}, {len(pairs)} trials", "features", waited, "asked for", asked, "≤ 4")
    with_features = [pair for pair in pairs if pair[1]]
    for name, among in (("the worst trial", pairs), ("the worst with features", with_features)):
        waited, asked = max(among, key=lambda pair: pair[0] / max(pair[1], 1))
        yield Row(f"{case}, {name}", "features", waited, "asked for", asked, "≤ 4")


def stampede(rig):
    meter, window = metered_tipg(rig, porto().features), window_at(CENTRE, 500)

    def load_of(count):
        peers = rig.overlay(PEERS, meter.url)
        clients = [rig.client(peers[number % PEERS].url) for number in range(count)]
        settle(peers, meter.is_busy)
        mark = meter.mark()
        for client in clients:
            client.send(items(Tipg.layer, window))
        for client in clients:
            client.wait()
        settle(peers, meter.is_busy)
        stop(peers)
        for client in clients[: 2 * PEERS]:
            porto().check_body(window, client.body)
        return meter.since(mark)

    one, many = load_of(1), load_of(SIMULTANEOUS_QUERIES)
    case = f"{SIMULTANEOUS_QUERIES} cold queries at once, five peers"
    yield Row(case, "features", many.features, "one query", one.features, "≤ 1")
    yield Row(case, "requests", many.requests, "one query", one.requests)
