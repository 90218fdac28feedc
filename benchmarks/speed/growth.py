"""Ten copies of Porto, side by side: speed and memory as a cache grows, and as it overflows."""

import random
from functools import partial

import msgspec

from support.system.porto import porto_trace

from .client import items
from .race import Gateways, Runner, compare, race
from .rig import settle, stop
from .table import Row
from .truth import porto
from .usage import peak_mb, resident_mb
from .warming import LOCAL_HIT, hull, read_pages

LAYER = "cities"
SPACING_DEGREES = 10  # so that not even the long routes meet
PAGING_ROUNDS = 3


def _shifted(geometry, degrees):
    def shift(part):
        if isinstance(part[0], list):
            return [shift(each) for each in part]
        return [round(part[0] + degrees, 7), *part[1:]]

    return geometry | {"coordinates": shift(geometry["coordinates"])}


def _in_copy(box, copy):
    west, south, east, north = box
    return west + copy * SPACING_DEGREES, south, east + copy * SPACING_DEGREES, north


def _write_copies(path, copies):
    texts = [msgspec.json.encode(feature) for feature in porto().features]
    for copy in range(1, copies):
        for feature in porto().features:
            geometry = _shifted(feature["geometry"], copy * SPACING_DEGREES)
            changes = {"id": f"{feature['id']}-{copy}", "geometry": geometry}
            texts.append(msgspec.json.encode(feature | changes))
    path.write_bytes(b'{"type":"FeatureCollection","features":[%b]}' % b",".join(texts))
    return path


def ten_times(rig):
    copies, windows = rig.count(10, 2), porto_trace(rig.count(1_000, 100), seed=7)
    backend = rig.backend(_write_copies(rig.folder / f"{LAYER}.geojson", copies))
    small, large = (rig.peer(backend, "--memory", "2GB") for _ in range(2))
    settle([small, large])
    idle, city, client = resident_mb(large), hull(windows), rig.client(large.url)
    read_pages(rig.client(small.url), LAYER, city)
    size = sum(read_pages(client, LAYER, _in_copy(city, copy))[2] for copy in range(copies))
    settle([small, large])
    case, grown = f"{copies} times the data", resident_mb(large) - idle
    yield Row(f"{case}: memory over idle", "MB", grown, "its GeoJSON", size / 1e6, "≤ 2.5")

    def runner(name, peer):
        gateway = Gateways(rig, [peer.url], partial(items, LAYER), LOCAL_HIT)
        return Runner(name, gateway, porto().check_body)

    pair = runner("ours", large), runner("one copy cached", small)
    race(windows, *pair)
    yield compare(f"{case}: the same window", *pair, "≤ 1.3")
    yield _paging(rig, large, city, copies)
    stop([small, large])
    for budget_mb in rig.count((64, 160), (8,)):
        yield _churn(rig, backend, windows, copies, budget_mb)


def _paging(rig, peer, city, copies):
    client, everything = rig.client(peer.url), hull([city, _in_copy(city, copies - 1)])
    read_pages(client, LAYER, everything)  # the ground between the cities is still cold
    settle([peer])
    seconds, counts = [0.0, 0.0], [0, 0]
    for turn in range(1, 1 + rig.count(PAGING_ROUNDS, 1)):
        for side, (west, *others) in enumerate((everything, city)):
            spent, count, _ = read_pages(client, LAYER, (west + turn * 1e-6, *others))
            seconds[side] += spent
            counts[side] += count
    assert counts[0] >= copies * counts[1] > 0, f"Paging lost features: {counts}"
    large, small = (1e6 * spent / count for spent, count in zip(seconds, counts, strict=True))
    case = f"Paging {copies} times the answer: per feature"
    return Row(case, "µs", large, "one copy", small, "≤ 1.3")


def _churn(rig, backend, windows, copies, budget_mb):
    rng = random.Random(0)
    peer = rig.peer(backend, "--memory", f"{budget_mb}MB")
    settle([peer])
    idle, client = resident_mb(peer), rig.client(peer.url)
    for window in windows:
        copy = rng.randrange(copies)
        client.ask(items(LAYER, _in_copy(window, copy)))
        if copy == 0:
            porto().check_body(window, client.body)
    settle([peer])
    assert peer.status()["cache"]["evicted_parcels"], "The cache never overflowed."
    growth = peak_mb(peer) - idle
    stop([peer])
    return Row("Churn: peak memory over idle", "MB", growth, "--memory", budget_mb, "≤ 1.3")
