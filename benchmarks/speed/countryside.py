"""Sparse ground, where a few large features cross many parcels."""

import math
import random
from functools import partial

from parcelmesh.sim.workloads import moved, window_at
from support.system.servers import Tipg

from . import rivals
from .client import items
from .cold import bytes_without_us, load_rows
from .meter import open_meter
from .race import Gateways, Runner, compare, race
from .rig import settle
from .truth import Truth
from .warm import practised
from .warming import LOCAL_HIT, hull, warm_by_tiles

CENTRE = (-7.9, 41.3)
REACH_METRES = 5_000
FARMS, FORESTS, RIVERS = 200, 6, 4
VERTICES = 3_400  # about 80 kB


def _spot(rng):
    return moved(CENTRE, *(rng.uniform(-REACH_METRES, REACH_METRES) for _ in range(2)))


def _position(origin, east=0, north=0):
    return [round(degrees, 7) for degrees in moved(origin, east, north)]


def _forest(rng):
    centre, radius, ring = _spot(rng), rng.uniform(1_500, 3_000), []
    for angle in (math.tau * step / VERTICES for step in range(VERTICES)):
        reach = radius * (1 + 0.2 * math.sin(7 * angle)) + rng.uniform(0, 5)
        ring.append(_position(centre, reach * math.cos(angle), reach * math.sin(angle)))
    return {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}


def _river(rng):
    north, slope = rng.uniform(-REACH_METRES, REACH_METRES) / 2, rng.uniform(-0.5, 0.5)
    easts = (REACH_METRES * (2 * step / VERTICES - 1) for step in range(VERTICES))
    line = [_position(CENTRE, x, north + slope * x + 400 * math.sin(x / 300)) for x in easts]
    return {"type": "LineString", "coordinates": line}


def _features(rng):
    shapes = [{"type": "Point", "coordinates": _position(_spot(rng))} for _ in range(FARMS)]
    shapes += [_forest(rng) for _ in range(FORESTS)] + [_river(rng) for _ in range(RIVERS)]
    return [
        {"type": "Feature", "id": f"c{n}", "geometry": shape, "properties": {"kind": shape["type"]}}
        for n, shape in enumerate(shapes)
    ]


def sparse(rig):
    rng, count = random.Random(8), rig.count(500, 50)
    truth, path_of = Truth(_features(rng)), partial(items, Tipg.layer)
    cold, warm = ([window_at(_spot(rng), 500) for _ in range(count)] for _ in range(2))
    database = rivals.start_postgis(rig, truth.features)
    tipg = Tipg(rig.host("tipg"), database)
    meter = rig.keep(open_meter(tipg.url))
    size = bytes_without_us(rig, meter, truth, cold, count // 5)

    def runner(name, system, every=1):
        return Runner(name, system, truth.check_body, every)

    mark, peer = meter.mark(), rig.peer(meter.url)
    race(cold, runner("ours", Gateways(rig, [peer.url], path_of)))
    settle([peer], meter.is_busy)
    yield from load_rows(f"Countryside, {count} cold windows", meter.since(mark), count, size)

    warm_by_tiles(rig, [peer], Tipg.layer, hull(warm))
    ours = runner("ours", Gateways(rig, [peer.url], path_of, LOCAL_HIT))
    sql = practised(rivals.Sql(rig, database, rivals.IN_WINDOW), cold)
    targets = [
        (runner("nginx", rivals.Replay(rig)), ""),
        (runner("PostGIS", sql), "≥"),
        (runner("tipg", Gateways(rig, [tipg.url], path_of), every=5), "≥"),
    ]
    race(warm, ours, *(rival for rival, _ in targets))
    for rival, target in targets:
        yield compare("Countryside, warm", ours, rival, target)
