import random
import sqlite3
from urllib.parse import parse_qsl

import httpx2
import pytest
import trio

from parcelmesh.cache.boxes import WORLD, Box
from parcelmesh.cache.descriptions import Attribute, Description, term_of
from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.sources.arcgis.dialect import recognises
from parcelmesh.cache.sources.opening import remote_service
from parcelmesh.cache.values import NULL, Values
from support.scripted_server import decoded

HOME = "http://gis.test/arcgis/rest/services/City/FeatureServer"
CAP = 7
NAMES = ["O'Brien", "' OR ''='", "São", "plain", None]
TYPES = {"FID": "OID", "name": "String", "levels": "Integer", "seen": "Date", "Shape": "Geometry"}
BOX = Box(1, 1, 8, 8)


class Arcgis:
    """One layer of points, with SQLite to read `where`."""

    def __init__(self, *, pages=True, flag="top", examined=1, heaviest=CAP, types=TYPES, **info):
        rng = random.Random(1)
        self.rows = [
            {"FID": 100 + 3 * n, "name": NAMES[n % 5], "levels": n % 4, "seen": None}
            for n in range(45)
        ]
        self.shapes = {
            r["FID"]: {"x": rng.uniform(0, 9), "y": rng.uniform(0, 9)} for r in self.rows
        }
        self.flag, self.examined, self.heaviest = flag, examined, heaviest
        self.info = {
            "id": 3,
            "name": "Street trees",
            "type": "Feature Layer",
            "maxRecordCount": CAP,
            "fields": [{"name": n, "type": f"esriFieldType{t}"} for n, t in types.items()],
            "supportedQueryFormats": "JSON, geoJSON" if flag == "properties" else "JSON",
            "advancedQueryCapabilities": {"supportsPagination": pages},
            **info,
        }
        self.others, self.interruptions, self.queries = [], [], []

    def service(self, url=HOME):
        client = httpx2.AsyncClient(transport=httpx2.MockTransport(self._answer))
        return remote_service(client, httpx2.URL(url))

    async def fetch(self, box=BOX, url=HOME):
        return decoded((await self.service(url).fetch("Street_trees", box, None)).features)

    def inside(self, box):
        return [
            number
            for number, at in self.shapes.items()
            if box[0] <= at["x"] <= box[2] and box[1] <= at["y"] <= box[3]
        ]

    def _answer(self, request):
        asked = dict(request.url.params) | dict(parse_qsl(request.content.decode()))
        layers = [self.info, *self.others]
        step = request.url.path.rpartition("/")[2]
        if step == "query":
            self.queries.append(asked)
            document = self.interruptions.pop(0) if self.interruptions else self._query(asked)
        elif step == "layers":
            document = {"layers": layers} if "FeatureServer" in request.url.path else error(400)
        elif step.isdecimal():
            document = next(layer for layer in layers if layer["id"] == int(step))
        else:
            document = {"layers": [{"id": layer["id"]} for layer in layers]}
        return httpx2.Response(200, json=document)

    def _query(self, asked):
        rows = self._matching(asked)
        if asked.get("returnCountOnly") == "true":
            return {"count": len(rows)}
        if asked.get("returnIdsOnly") == "true":
            return {"objectIds": [row["FID"] for row in rows]}
        if "orderByFields" in asked:
            rows.sort(key=lambda row: row[asked["orderByFields"]])
        pages = self.info["advancedQueryCapabilities"]["supportsPagination"]
        if "resultOffset" in asked and not pages:
            return error(400, "Pagination is not supported.")
        start = int(asked.get("resultOffset", 0))
        end = start + min(CAP, int(asked.get("resultRecordCount", CAP)))
        if "geometry" in asked and self.examined > 1:
            # The index offers candidates, and the offsets count those that then fail.
            rows = [each for row in rows for each in (*[None] * (self.examined - 1), row)]
        page = list(filter(None, rows[start:end]))
        if len(page) > self.heaviest:
            return error(500, "Error performing query operation")
        return self._printed(page, asked, {"exceededTransferLimit": end < len(rows)})

    def _matching(self, asked):
        if "objectIds" in asked:
            return [row for row in self.rows if str(row["FID"]) in asked["objectIds"].split(",")]
        database = sqlite3.connect(":memory:")
        database.execute(f"CREATE TABLE t ({','.join(self.rows[0])})")
        marks = ",".join("?" * len(self.rows[0]))
        database.executemany(f"INSERT INTO t VALUES ({marks})", [[*r.values()] for r in self.rows])
        numbers = {n for (n,) in database.execute(f"SELECT FID FROM t WHERE {asked['where']}")}
        database.close()
        if "geometry" in asked:
            numbers &= set(self.inside([float(n) for n in asked["geometry"].split(",")]))
        return [row for row in reversed(self.rows) if row["FID"] in numbers]

    def _printed(self, rows, asked, flag):
        names = self.rows[0] if asked["outFields"] == "*" else asked["outFields"].split(",")
        pairs = [({name: row[name] for name in names}, self.shapes[row["FID"]]) for row in rows]
        if asked["f"] == "json":
            features = [{"attributes": values, "geometry": shape} for values, shape in pairs]
            return {"features": features, **(flag if self.flag == "top" else {})}
        features = [
            {"properties": values, "geometry": {"type": "Point", "coordinates": [*shape.values()]}}
            for values, shape in pairs
        ]
        return {"type": "FeatureCollection", "features": features, "properties": flag}


def error(code, *details):
    return {"error": {"code": code, "message": "Failed", "details": details}}


def ids(features):
    return sorted(feature["id"] for feature in features)


@pytest.mark.parametrize(
    "url",
    [
        f"{HOME}/",
        f"{HOME}/3?f=pjson",
        f"{HOME}/3/query?where=1%3D1&outFields=name&returnCountOnly=true&resultOffset=9&f=html",
        HOME.replace("FeatureServer", "MapServer"),
    ],
)
async def test_any_pasted_address_leads_to_the_feature_layers(url):
    mercator = {"xmin": 0, "ymin": 0, "xmax": 1113194.9, "ymax": 1118890}
    server = Arcgis(extent=mercator | {"spatialReference": {"wkid": 102100, "latestWkid": 3857}})
    server.others = [{"id": n, "type": t} for n, t in enumerate(["Group Layer", "Raster Layer"])]
    (layer,) = (await server.service(url).layers()).values()
    assert layer.title == "Street trees"
    assert layer.extent == pytest.approx((0, 0, 10, 10))
    assert ids(await server.fetch(url=url)) == server.inside(BOX)


def test_other_protocols_below_a_service_are_left_to_their_dialects():
    assert not recognises(httpx2.URL("http://gis.test/services/City/MapServer/WFSServer"))


async def test_layers_of_one_name_are_told_apart_and_a_table_is_refused():
    server = Arcgis()
    server.others = [server.info | {"id": 4}, {"id": 5, "type": "Table"}]
    assert list(await server.service().layers()) == ["Street_trees_3", "Street_trees_4"]
    with pytest.raises(BackendError, match="/5 has no ArcGIS feature layer"):
        await server.service(f"{HOME}/5").layers()


async def test_a_where_in_the_address_makes_the_layer():
    server = Arcgis(pages=False)
    url = f"{HOME}/3/query?where=levels=1+OR+levels=2"
    wanted = [row["FID"] for row in server.rows if row["levels"] in (1, 2)]
    assert ids(await server.fetch(None, url)) == wanted
    assert not await server.service(url).find("Street_trees", "100")


@pytest.mark.parametrize("pages", [True, False])
@pytest.mark.parametrize(
    "quirk",
    [{}, {"flag": "properties"}, {"flag": None}, {"examined": 2}, {"examined": 9}, {"heaviest": 3}],
    ids=str,
)
async def test_answers_are_whole_even_where_no_box_could_divide_them(pages, quirk):
    server = Arcgis(pages=pages, **quirk)
    if "heaviest" not in quirk:
        server.shapes |= {row["FID"]: {"x": 4, "y": 4} for row in server.rows[:20]}
    assert ids(await server.fetch()) == server.inside(BOX)


async def test_a_global_id_is_preferred_and_found_again():
    server = Arcgis(types=TYPES | {"GlobalID": "GlobalID"})
    for row in server.rows:
        row["GlobalID"] = f"{{{row['FID']:08}-AAAA-BBBB-CCCC-DDDDEEEEFFFF}}"
    assert ids(await server.fetch(WORLD)) == [row["GlobalID"] for row in server.rows]
    service, row = server.service(), server.rows[5]
    assert decoded(await service.find("Street_trees", row["GlobalID"]))[0]["properties"] == row
    for other in (str(row["FID"]), "' OR ''='", ""):
        assert not await service.find("Street_trees", other)


def square(low, high, *extra):
    """Clockwise, as Esri draws a shell."""
    corners = [(low, low), (low, high), (high, high), (high, low), (low, low)]
    return [[*corner, *extra] for corner in corners]


@pytest.mark.parametrize(
    ("shape", "kind", "coordinates"),
    [
        ({"x": 1, "y": 2, "z": 3, "m": 4}, "Point", [1, 2, 3]),
        ({"points": [[1, 2]]}, "MultiPoint", [[1, 2]]),
        ({"paths": [[[1, 2, 9], [3, 4, 9]]], "hasM": True}, "LineString", [[1, 2], [3, 4]]),
        ({"rings": [square(0, 9, 5)]}, "Polygon", [square(0, 9, 5)[::-1]]),
        (
            {"rings": [square(1, 8)[::-1], square(3, 4), square(0, 9), square(8.5, 11)]},
            "MultiPolygon",
            [[square(3, 4)[::-1]], [square(0, 9)[::-1], square(1, 8)], [square(8.5, 11)[::-1]]],
        ),
        ({"x": "NaN", "y": "NaN"}, None, None),
        (None, None, None),
    ],
)
async def test_esri_shapes_and_dates_become_geojson(shape, kind, coordinates):
    server = Arcgis(hasZ=True, supportedQueryFormats="JSON, geoJSON")
    server.shapes[100], server.rows[0]["seen"] = shape, -86_400_000
    (found,) = decoded(await server.service().find("Street_trees", "100"))
    assert found["geometry"] == (kind and {"type": kind, "coordinates": coordinates})
    assert found["properties"]["seen"] == "1969-12-31T00:00:00Z"
    assert server.queries[-1]["returnZ"] == "true"


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (error(498, "Invalid token s3cret"), "498.*current token"),
        (error(499), "499.*current token"),
        (error(400, "No such field"), "No such field"),
        (error(429, "Retry after 60 sec."), r"pause, of which \d\d seconds"),
        ({}, "other than a complete"),
        ({"features": [{"geometry": {"curveRings": []}}]}, "curveRings"),
        ({"features": [{}], "spatialReference": {"wkid": 102100}}, "not the WGS84"),
    ],
)
async def test_failures_under_status_200_are_named(reply, cause):
    server = Arcgis()
    server.interruptions = [reply] * 20
    with pytest.raises(BackendError, match=cause) as caught:
        await server.fetch(url=f"{HOME}?token=s3cret")
    assert "s3cret" not in str(caught.value)


async def test_a_short_pause_is_waited_out(autojump_clock):
    server = Arcgis()
    server.interruptions = [error(429, "API calls quota exceeded! Retry after 9 sec.")]
    assert len(await server.service().find("Street_trees", "100")) == 1
    assert trio.current_time() >= 9


@pytest.mark.parametrize("name", NAMES)
async def test_values_stay_values_when_the_server_selects(name):
    server = Arcgis()
    values = NULL if name is None else Values.among([name])
    wanted = Description((term_of({Attribute("name", "string"): values}),), ("name",))
    fetched = await server.service().fetch("Street_trees", WORLD, None, wanted)
    if name == "São":
        assert fetched.description.selects_all
        assert len(fetched.features) == len(server.rows)
    else:
        assert fetched.description == wanted
        found = {feature["id"]: feature["properties"] for feature in decoded(fetched.features)}
        assert found == {row["FID"]: {"name": name} for row in server.rows if row["name"] == name}
