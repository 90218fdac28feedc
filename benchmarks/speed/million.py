"""A million points, spread evenly at 2,500 to the square kilometre."""

import math
from functools import partial

import numpy as np

from parcelmesh.sim.workloads import moved, window_at

from .client import items
from .cold import load_rows
from .meter import open_meter
from .race import Gateways, Runner, compare, race
from .rig import settle
from .rivals import Replay
from .table import Row
from .truth import features_in
from .usage import resident_mb
from .warming import LOCAL_HIT, hull, read_pages

LAYER = "points"
SOUTH_WEST = (10.0, 50.0)
SPACING_METRES = 20
FEATURE = (
    '{"type":"Feature","id":%d,"geometry":{"type":"Point","coordinates":[%r,%r]},'
    '"properties":{"name":"Point %d","height":%d}}'
)


def _write(path, spots):
    texts = (FEATURE % (n, x, y, n, n % 40) for n, (x, y) in enumerate(spots.tolist()))
    path.write_text('{"type":"FeatureCollection","features":[' + ",".join(texts) + "]}")
    return path


def _check(spots, window, body):
    inside = np.flatnonzero(((spots >= window[:2]) & (spots <= window[2:])).all(axis=1))
    found = sorted((f["id"], f["geometry"]["coordinates"]) for f in features_in(body))
    assert found == [(n, spots[n].tolist()) for n in inside], f"{window} has a wrong answer."


def points(rig):
    count, rng = rig.count(1_000_000, 30_000), np.random.default_rng(9)
    corners = SOUTH_WEST, moved(SOUTH_WEST, *2 * [SPACING_METRES * math.sqrt(count)])
    spots, case = rng.uniform(*corners, (count, 2)).round(7), f"{count:,} points"
    centres = rng.uniform(*corners, (2, rig.count(500, 50), 2)).tolist()
    cold, warm = ([window_at(centre, 500) for centre in half] for half in centres)
    backend = rig.backend(_write(rig.folder / f"{LAYER}.geojson", spots))
    meter, check = rig.keep(open_meter(backend)), partial(_check, spots)

    def runner(name, url, must_say=b""):
        return Runner(name, Gateways(rig, [url], partial(items, LAYER), must_say), check)

    # The back-end's own turn comes first, and goes through the meter as ours does.
    direct = runner("the back-end itself", meter.url)
    race(cold, direct)
    size, mark = meter.since(0).bytes, meter.mark()
    peer = rig.peer(meter.url, "--memory", "2GB")
    settle([peer])
    idle, ours = resident_mb(peer), runner("ours", peer.url)
    race(cold, ours)
    settle([peer], meter.is_busy)
    yield compare(f"{case}, cold", ours, direct)
    yield from load_rows(f"{case}, {len(cold)} cold windows", meter.since(mark), len(cold), size)

    everything = hull([(*corners[0], *corners[1])], margin_metres=300)
    _, found, size = read_pages(rig.client(peer.url), LAYER, everything)
    assert found == count, f"Paging gave {found} points."
    settle([peer], meter.is_busy)
    grown = resident_mb(peer) - idle
    yield Row(f"{case}: memory over idle", "MB", grown, "its GeoJSON", size / 1e6, "≤ 2.5")
    ours, nginx = runner("ours", peer.url, LOCAL_HIT), Runner("nginx", Replay(rig), check)
    race(warm, ours, nginx)
    yield compare(f"{case}, warm", ours, nginx)
