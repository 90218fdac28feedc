"""Porto from warm caches, against the rivals."""

from functools import partial

from support.system.porto import PORTO_PATH, porto_trace
from support.system.servers import Pygeoapi, Tipg

from . import rivals
from .client import items
from .race import Gateways, Runner, compare, race
from .truth import Truth, porto
from .warming import HIT, LOCAL_HIT, hull, warm_by_tiles

LAYER = "porto"
PRACTICE_QUERIES = 10
NEAREST_MARGIN_METRES = 2_000  # the search reads beyond its point


def warm_peers(rig, windows, size=1, *flags, margin_metres=0):
    peers = rig.overlay(size, rig.backend(PORTO_PATH), *flags)
    warm_by_tiles(rig, peers, LAYER, hull(windows, margin_metres))
    return peers


def practised(system, questions):
    """A rival's first queries open connections and load code, as ours did while warming."""
    system.begin_round({})
    for question in questions[:PRACTICE_QUERIES]:
        system.time(question)
    return system


def tipg_runner(rig, database, check, practice):
    tipg = Gateways(rig, [Tipg(rig.host("tipg"), database).url], partial(items, Tipg.layer))
    return Runner("tipg", practised(tipg, practice), check, every=10)


def _practice(rig):
    return porto_trace(rig.count(PRACTICE_QUERIES, 3), seed=0)


def own_cache(rig):
    windows, check = porto_trace(rig.count(1_000, 100), seed=1), porto().check_body
    database, practice = rivals.start_postgis(rig, porto().features), _practice(rig)
    provider = {LAYER: Pygeoapi.table(database, "porto")}
    server = rivals.RoomyPygeoapi(rig.host("pygeoapi"), provider)
    pygeoapi = practised(Gateways(rig, [server.url], partial(items, LAYER)), practice)
    sql = practised(rivals.Sql(rig, database, rivals.IN_WINDOW), practice)
    targets = [
        (Runner("nginx", rivals.Replay(rig), check), "≤ 4"),
        (Runner("PostGIS", sql, check), "≥ 4"),
        (tipg_runner(rig, database, check, practice), "≥ 60"),
        (Runner("pygeoapi", pygeoapi, check, every=20), "≥"),
    ]
    (peer,) = warm_peers(rig, windows)
    ours = Runner("ours", Gateways(rig, [peer.url], partial(items, LAYER), LOCAL_HIT), check)
    race(windows, ours, *(rival for rival, _ in targets))
    for rival, target in targets:
        yield compare("Warm, own cache", ours, rival, target)


def four_peers(rig):
    windows, check = porto_trace(rig.count(1_000, 100), seed=2), porto().check_body
    tipg = tipg_runner(rig, rivals.start_postgis(rig, porto().features), check, _practice(rig))
    urls = [peer.url for peer in warm_peers(rig, windows, 4, "--no-local-copies")]
    ours = Runner("ours", Gateways(rig, urls, partial(items, LAYER), HIT), check)
    race(windows, ours, tipg)
    yield compare("Warm, four peers, no local copies", ours, tipg, "≥ 20")


def selective(rig):
    count, practice = rig.count(1_000, 100), _practice(rig)
    windows = porto_trace(2 * count, seed=3)
    database = rivals.start_postgis(rig, porto().features)
    (peer,) = warm_peers(rig, windows, margin_metres=NEAREST_MARGIN_METRES)
    rig.client(peer.url).ask(f"/collections/{LAYER}/queryables")  # as a client does on opening it

    def against_sql(questions, path_of, selection, check, practice):
        ours = Runner("ours", Gateways(rig, [peer.url], path_of, LOCAL_HIT), check)
        sql = Runner("PostGIS", practised(rivals.Sql(rig, database, selection), practice), check)
        race(questions, ours, sql)
        return ours, sql

    amenities = Truth([f for f in porto().features if f["properties"].get("kind") == "amenity"])
    filtered = partial(items, LAYER, extra="&filter=kind%3D%27amenity%27")
    pair = against_sql(windows[:count], filtered, rivals.AMENITIES, amenities.check_body, practice)
    yield compare("Warm, kind='amenity'", *pair, "≤ 1")

    points, check = _centres(windows[count:]), porto().nearest_checker(10)
    pair = against_sql(points, _nearest_path, rivals.NEAREST, check, _centres(practice))
    yield compare("Warm, nearest 10", *pair, "≤ 2")


def _centres(windows):
    return [((west + east) / 2, (south + north) / 2) for west, south, east, north in windows]


def _nearest_path(point):
    return f"/collections/{LAYER}/items?near={point[0]!r},{point[1]!r}&k=10"
