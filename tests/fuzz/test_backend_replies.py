"""Whatever a back-end sends, the outcome is usable features or an error with a sentence."""

import json
import random
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache

import httpx2
import pytest

from parcelmesh.cache.errors import ParcelmeshError
from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.geometry.distances import distances_to
from parcelmesh.cache.geometry.ranking import positions_in
from parcelmesh.cache.reuse.descriptions import Attribute, Description, term_of
from parcelmesh.cache.reuse.values import Values
from parcelmesh.cache.sources.opening import remote_service
from parcelmesh.cache.sources.remote.pacing import MAX_HOLD_SECONDS, retry_after
from parcelmesh.sim.determinism import run_virtually
from support import scripted_arcgis, scripted_server, scripted_wfs
from support.damaging import GEOJSON_SHAPES, ODD_JSON, damaged, header_value
from support.fuzzing import fuzz, mutated_tree
from support.overpass_server import OverpassServer, node, relation, way

BOX = Box(1.5, 1.5, 8, 8)
MAX_REQUESTS = 3000  # Any more is taken for an endless loop.
MAX_MESSAGE_CHARACTERS = 2000


def ogc():
    columns = {"serial": {"type": "integer"}, "at": {"type": "string", "format": "date-time"}}
    columns["at"]["x-ogc-role"] = "primary-instant"
    columns["geometry"] = {"$ref": "https://geojson.org/schema/Point.json"}
    habits = {"filters": "honoured", "columns": "honoured", "page_cap": 4}
    features = scripted_server.scattered(7)
    server = scripted_server.ScriptedServer(
        features, queryables=columns, returnables=columns, **habits
    )
    return server.handle, scripted_server.HOME, "serial", "f1"


def wfs(**habits):
    spots = [{"x": 2.1234567 + n, "y": 3.7654321 + n, "name": "Sé", "n": n} for n in range(5)]
    return scripted_wfs.ScriptedWfs(spots, **habits).handle, scripted_wfs.HOME, "n", "spots.1"


def arcgis(**habits):
    extent = {"xmin": 0, "ymin": 0, "xmax": 9e5, "ymax": 9e5, "spatialReference": {"wkid": 3857}}
    times = {"startTimeField": "seen", "endTimeField": None}
    server = scripted_arcgis.Arcgis(extent=extent, timeInfo=times, **habits)
    del server.rows[10:]
    return server.handle, scripted_arcgis.HOME, "levels", "103"


def overpass():
    ring, hole = [[1, 1], [5, 1], [5, 5], [1, 1]], [[3, 2], [4, 2], [4, 3], [3, 2]]
    parts = [(ring[:2], "outer"), (ring[1:], "outer"), (hole, "inner")]
    area = relation(1, parts, kind="x", type="multipolygon", name="a")
    server = OverpassServer([node(1, 2, 2, kind="x"), way(1, ring, kind="x", shop="a"), area])

    def handle(request):
        status, body = server.answer(request.content)
        return httpx2.Response(status, content=body)

    return handle, "http://osm.test/api/interpreter?layer=things:[kind]", "level", "way/1"


SERVERS = {
    "OGC API": ogc,
    "WFS 2.0": wfs,
    "WFS 1.1": lambda: wfs(version="1.1.0", label="EPSG:4326"),
    "WFS in GeoJSON": lambda: wfs(json_decimals=9),
    "ArcGIS": arcgis,
    "ArcGIS by ids": lambda: arcgis(pages=False),
    "ArcGIS in GeoJSON": lambda: arcgis(flag="properties"),
    "Overpass": overpass,
}


@contextmanager
def noting(errors):
    try:
        yield
    except ParcelmeshError as error:
        errors.append(str(error))


async def use(handle, url, column, feature_id):
    """Ask for everything that a service offers. Returns the messages of its errors."""
    errors = []
    client = httpx2.AsyncClient(transport=httpx2.MockTransport(handle), trust_env=False)
    service = remote_service(client, httpx2.URL(url))
    some = Description((term_of({Attribute(column, "integer"): Values.below((3, False))}),))
    with noting(errors):
        layer = next(iter(await service.layers()))
        with noting(errors):
            await service.schema(layer)
        with noting(errors):
            check_usable((await service.fetch(layer, BOX, None)).features)
        with noting(errors):
            check_usable((await service.fetch(layer, BOX, None, some)).features)
        check_usable(await service.find(layer, feature_id))
    return errors


def check_usable(features):
    assert all(isinstance(json.loads(text), dict) for text in features.encoded)
    assert len(positions_in(features, (BOX,))) == len(features)
    assert (distances_to((0.5, 0.5), features) >= 0).all()


def run_against(name):
    """A function that uses the server, damaging one of its replies, or each from that one on."""
    handle, *about = SERVERS[name]()

    @cache
    def healthy(method, url, content):
        try:
            response = handle(httpx2.Request(method, url, content=content))
        except Exception:  # A damaged reply led to a question that the script does not foresee.
            return 400, b"{}"
        return response.status_code, response.content

    def run(rng, damaged_turns):
        turns = 0

        def respond(request):
            nonlocal turns
            turns += 1
            assert turns < MAX_REQUESTS
            status, body = healthy(request.method, str(request.url), request.content)
            if turns in damaged_turns:
                return damaged(rng, status, body)
            return httpx2.Response(status, content=body)

        return run_virtually(lambda: use(respond, *about), 0), turns

    return run


@pytest.mark.parametrize("name", SERVERS)
def test_damaged_replies_give_features_or_a_sentence(name):
    run = run_against(name)
    errors, turns = run(random.Random(0), ())
    assert not errors

    def check(rng):
        first = rng.randint(1, turns)
        errors, _ = run(rng, range(first, first + rng.choice((1, 1, 3, 50))))
        for message in errors:
            assert message.endswith(".")
            assert len(message.encode()) < MAX_MESSAGE_CHARACTERS

    fuzz(check, 4)


def test_damaged_geometries_are_usable_or_refused():
    def check(rng):
        shape = rng.choice(GEOJSON_SHAPES)
        for _ in range(rng.randint(1, 2)):
            shape = mutated_tree(rng, shape, ODD_JSON)
        with noting([]):
            check_usable(features_from([json.dumps({"geometry": shape}).encode()]))

    fuzz(check, 150)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # GEOS overflows
def test_a_vertex_at_the_end_of_the_floats_has_a_distance():
    rings = [[[1, -1e308], [1, 5], [5, 5], [5, 1], [1, 1]], [[2, 2], [3, 2], [3, 3], [2, 2]]]
    feature = {"geometry": {"type": "Polygon", "coordinates": rings}}
    check_usable(features_from([json.dumps(feature).encode()]))


def test_any_retry_after_is_a_bounded_pause():
    def check(rng):
        headers = [(name.encode(), header_value(rng, name)) for name in ("Retry-After", "Date")]
        seconds = retry_after(httpx2.Headers(headers), datetime(2020, 1, 1, tzinfo=UTC))
        assert 0 <= seconds <= MAX_HOLD_SECONDS

    fuzz(check, 300)
