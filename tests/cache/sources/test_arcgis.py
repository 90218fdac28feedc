import httpx2
import pytest
import trio

from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.geometry.boxes import WORLD
from parcelmesh.cache.reuse.descriptions import Attribute, Description, term_of
from parcelmesh.cache.reuse.values import NULL, Values
from parcelmesh.cache.sources.arcgis.dialect import recognises
from support.scripted_arcgis import BOX, HOME, NAMES, TYPES, Arcgis, error
from support.scripted_server import decoded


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
