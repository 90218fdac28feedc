import gzip
import json
import math
import subprocess
import sys

import numpy as np
import pyogrio.raw
import pytest
import shapely

from parcelmesh.cache.boxes import Box
from parcelmesh.cache.crowds import Crowded
from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.schema import Schema
from parcelmesh.cache.sources.files.service import read_files
from parcelmesh.cache.sources.opening import open_service
from support.scripted_server import decoded, feature

FEATURES = [
    feature("n1", "Point", [1, 2, 30], name="Sé", big=2**53 + 1),
    feature(2, "LineString", [[4, 4], [6, 7]], name="NaN", big=None),
    feature("nowhere", None, None),
]
TEXT = json.dumps({"type": "FeatureCollection", "features": FEATURES}, ensure_ascii=False, indent=2)
EARTH_RADIUS_METRES = 6378137
MERCATOR = [
    EARTH_RADIUS_METRES * math.radians(-8),
    EARTH_RADIUS_METRES * math.asinh(math.tan(math.radians(41))),
]


async def read(path, layer="places"):
    return decoded((await read_files([path]).fetch(layer, None, None)).features)


def write(path, geometries, columns=None, crs="EPSG:4326", **options):
    """Each column is a masked array."""
    columns = columns or {}
    pyogrio.raw.write(
        str(path),
        shapely.to_wkb(geometries),
        [column.data for column in columns.values()],
        list(columns),
        field_mask=[column.mask for column in columns.values()],
        geometry_type="Unknown",
        crs=crs,
        **options,
    )
    return path


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("places.geojson", TEXT.encode()),
        ("places.GeoJSON", TEXT.encode("utf-8-sig")),
        ("places.json", TEXT.encode("utf-16")),
        ("places.geojson.gz", gzip.compress(TEXT.encode(), mtime=0)),
        ("places.geojson", TEXT.replace('"big": null', '"big": NaN').encode()),
        ("places.geojsonl", "\r\n\r\n".join(map(json.dumps, FEATURES)).encode()),
        ("places.geojsons", "".join(f"\x1e{json.dumps(each)}\n" for each in FEATURES).encode()),
    ],
    ids=["plain", "marked", "utf-16", "gzipped", "nan", "lines", "sequence"],
)
async def test_geojson_is_read_as_it_is(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert await read(tmp_path / name) == FEATURES


async def test_a_file_answers_as_a_service(tmp_path):
    (tmp_path / "places.geojson").write_bytes(TEXT.encode())
    async with open_service([str(tmp_path / "places.geojson")]) as service:
        assert (await service.layers())["places"].extent == Box(1, 2, 6, 7)
        assert decoded((await service.fetch("places", Box(0, 0, 1, 2), 1)).features) == FEATURES[:1]
        assert decoded(await service.fetch_unplaced("places")) == FEATURES[2:]
        assert decoded(await service.fetch_lead("places", 2)) == FEATURES[:2]
        assert decoded(await service.find("places", "2")) == FEATURES[1:2]
        assert decoded(await service.find("places", "3")) == []
        with pytest.raises(Crowded):
            await service.fetch("places", None, 1)


async def test_projected_geojson_keeps_its_ids_and_heights(tmp_path):
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
    features = [feature("a", "Point", [*MERCATOR, 5]), feature("b", "Point", MERCATOR), FEATURES[2]]
    path = tmp_path / "places.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    high, flat, unplaced = await read(path)
    assert (high["id"], high["geometry"]["coordinates"]) == ("a", pytest.approx([-8, 41, 5]))
    assert flat["geometry"]["coordinates"] == pytest.approx([-8, 41])
    assert unplaced == FEATURES[2]


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "shp.zip", "fgb"])
async def test_projected_files_come_out_in_degrees(tmp_path, suffix):
    path = write(tmp_path / f"places.{suffix}", [shapely.Point(MERCATOR)], crs="EPSG:3857")
    (found,) = await read(path)
    assert found["geometry"]["coordinates"] == pytest.approx([-8, 41])


@pytest.mark.parametrize("suffix", ["gpkg", "fgb"])
async def test_columns_keep_their_types_beside_nulls(tmp_path, suffix):
    values = {
        "small": (3, "int32"),
        "large value": (2**53 + 1, "int64"),
        "flag": (True, "bool"),
        "share": (0.1, "float32"),
        "day": ("2020-07-01", "datetime64[D]"),
        "moment": ("2020-07-01T12:30:05", "datetime64[ms]"),
        "postcode": ("04000", "object"),
    }
    if suffix == "fgb":
        del values["day"]  # FlatGeobuf has no type for it.
    columns = {
        name: np.ma.array(np.array([value] * 2, dtype), mask=[False, True])
        for name, (value, dtype) in values.items()
    }
    points = shapely.points([[1, 1], [2, 2]])
    found = await read(write(tmp_path / f"places.{suffix}", points, columns))
    full, empty = sorted(found, key=lambda each: each["geometry"]["coordinates"])
    assert json.dumps(full["properties"]) == json.dumps({k: v for k, (v, _) in values.items()})
    assert empty["properties"] == dict.fromkeys(values)


async def test_layers_of_a_geopackage_keep_their_names_and_keys(tmp_path):
    keys = {"fid": np.ma.array([40, 70], mask=[False, False])}
    write(tmp_path / "city.gpkg", [shapely.Point(1, 1), None], keys, layer="trees")
    write(tmp_path / "city.gpkg", [shapely.box(0, 0, 1, 1)], layer="parks")
    assert set(await read_files([tmp_path / "city.gpkg"]).layers()) == {"trees", "parks"}
    assert [each["id"] for each in await read(tmp_path / "city.gpkg", "trees")] == [40, 70]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.geojson", None, "Cannot read"),
        ("a.geojson", b"", "empty"),
        ("a.geojson", TEXT[:-9].encode(), "not GeoJSON"),
        ("a.geojson", b'{"type":"Topology"}', "other than features"),
        ("a.geojson", TEXT.encode("cp1252"), "save the file as UTF-8"),
        ("a.geojson", json.dumps(feature(1, "Point", MERCATOR)).encode(), "not longitude"),
        ("a.geojson", json.dumps(FEATURES[0] | {"crs": "EPSG:1"}).encode(), "from EPSG:1"),
        ("a.geojson.gz", gzip.compress(TEXT.encode())[:-20], "damaged"),
        ("a.gpkg", b"not a database", "Cannot read"),
        ("a.csv", b"a,b\n1,2\n", "no layer with geometry"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_file_is_named_with_the_cause(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(RequestError, match=cause) as failure:
        read_files([tmp_path / name])
    assert name in str(failure.value)


@pytest.mark.parametrize("encoding", ["UTF-8", "ISO-8859-1"])
async def test_a_shapefile_need_not_declare_its_encoding(tmp_path, encoding):
    names = {"name": np.ma.array(["Praça"], mask=[False], dtype=object)}
    path = write(tmp_path / "places.shp", [shapely.Point(1, 1)], names, encoding=encoding)
    path.with_suffix(".cpg").unlink()
    assert (await read(path))[0]["properties"] == {"name": "Praça"}


def test_part_of_a_shapefile_is_refused(tmp_path):
    path = write(tmp_path / "a.shp", shapely.points([[1, 1], [2, 2]]))
    path.with_suffix(".dbf").unlink()
    with pytest.raises(RequestError, match="lacks its attributes"):
        read_files([path])
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(RequestError, match="cut short"):
        read_files([path])


def test_two_layers_cannot_share_a_name(tmp_path):
    paths = [write(tmp_path / name, [shapely.Point(1, 1)]) for name in ("a.gpkg", "a.fgb")]
    with pytest.raises(RequestError, match="Two layers"):
        read_files(paths)


def test_gdal_and_proj_are_loaded_only_when_needed():
    code = "import sys, parcelmesh.cache.sources.opening; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "shapely" in modules
    assert not {"pyogrio", "pyproj"} & set(modules)


async def test_the_schema_is_that_of_all_features(tmp_path):
    usual = {"n": 1, "x": 1, "on": True, "day": "2020-02-29", "at": "2020-02-29T10:00:00Z"}
    usual |= {"nearly": "2020-02-29", "mixed": 1, "list": [1], "blank": None}
    last = usual | {"x": 0.5, "nearly": "2021-02-29", "mixed": True, "rare": "a", "n": None}
    rows = [feature(n, "Point", [0, 0], **each) for n, each in enumerate([usual] * 300 + [last])]
    path = tmp_path / "a.geojsonl"
    path.write_text("\n".join(map(json.dumps, rows)))
    kinds = {"n": "integer", "x": "number", "on": "boolean", "day": "date", "at": "timestamp"}
    kinds |= {"nearly": "string", "mixed": "any", "list": "any", "blank": "any", "rare": "string"}
    assert await read_files([path]).schema("a") == Schema(kinds, geometry_type="Point")


async def test_a_format_declares_its_empty_columns_and_names_its_geometry(tmp_path):
    columns = {
        "x": np.ma.array([0.0, 0.0], mask=True),
        "day": np.ma.array([0, 0], dtype="datetime64[D]", mask=True),
        "at": np.ma.array([500, 0], dtype="datetime64[ms]", mask=[False, True]),
    }
    write(tmp_path / "a.gpkg", [shapely.Point(0, 0), shapely.box(0, 0, 1, 1)], columns)
    kinds = {"x": "number", "day": "date", "at": "timestamp"}
    assert await read_files([tmp_path / "a.gpkg"]).schema("a") == Schema(kinds, "geom")
