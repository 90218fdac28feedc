import gzip
import json
import math
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing

import numpy as np
import pyogrio.raw
import pytest
import shapely

from parcelmesh.cache.crowds import Crowded
from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.schema import Schema
from parcelmesh.cache.sources.files import unpacking
from parcelmesh.cache.sources.files.options import FileOptions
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


async def read(path, layer="places", **options):
    return decoded(
        (await read_files([path], FileOptions(**options)).fetch(layer, None, None)).features
    )


def write(path, geometries, columns=None, crs="EPSG:4326", **options):
    """Each column is a masked array."""
    columns = columns or {}
    pyogrio.raw.write(
        str(path),
        shapely.to_wkb(geometries),
        [column.data for column in columns.values()],
        list(columns),
        field_mask=[column.mask for column in columns.values()],
        crs=crs,
        **{"geometry_type": "Unknown"} | options,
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
        ("places.json", json.dumps(FEATURES).encode()),
        ("places.json", json.dumps(FEATURES).replace("[1, 2, 30]", '["1", "2", "30"]').encode()),
    ],
    ids=["plain", "marked", "utf-16", "gzipped", "nan", "lines", "sequence", "array", "quoted"],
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
        ("a.geojson", TEXT.encode("cp1252"), "'Sé' in cp1252.*--encoding"),
        ("a.geojson", json.dumps(feature(1, "Point", MERCATOR)).encode(), "not longitude.*--crs"),
        ("a.geojson", json.dumps(FEATURES[0] | {"crs": "EPSG:1"}).encode(), "from EPSG:1"),
        ("a.geojson.gz", gzip.compress(TEXT.encode())[:-20], "damaged"),
        ("a.gpkg", b"not a database", "no .gpkg file"),
        ("a.gpkg", b"SQLite format 3\0" + bytes(200), "damaged"),
        ("a.xlsx", b"PK", "convert it"),
        ("a.zip", b"PK", "damaged zip"),
        ("a.geojson", TEXT.replace("30", "30,").encode(), "line 13 is not JSON"),
        ("a.geojson", TEXT.replace("LineString", "Arc").encode(), r"feature 2 \(line 20\)"),
        ("a.geojson", json.dumps(feature(1, "Point", [35, 139])).encode(), "give --swap-xy"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_file_is_named_with_the_cause(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(RequestError, match=cause) as failure:
        read_files([tmp_path / name])
    assert name in str(failure.value)


def shapefile_with(path, text, cpg=None, language=0):
    """A Shapefile whose column name and value are the bytes `text`."""
    name = text.decode("latin-1")
    columns = {name: np.ma.array([name], mask=[False], dtype=object)}
    write(path, [shapely.Point(1, 1)], columns, encoding="ISO-8859-1")
    path.with_suffix(".cpg").unlink()
    if cpg:
        path.with_suffix(".cpg").write_text(cpg)
    table = bytearray(path.with_suffix(".dbf").read_bytes())
    table[29] = language
    path.with_suffix(".dbf").write_bytes(table)
    return path


@pytest.mark.parametrize(
    ("text", "encoding", "cpg", "language", "flag"),
    [
        ("Praça", "utf-8", None, 0, None),
        ("Praça", "utf-8", None, 87, "cp1251"),
        ("Sé €", "cp1252", None, 87, None),
        ("Łódź", "cp1250", "ANSI 1250\r\n", 0, "cp1251"),
        ("Łódź", "iso8859-2", "88592", 0, None),
        ("Омск", "cp866", None, 101, None),
        ("Омск", "cp1251", None, 0, "cp1251"),
        ("Омск", "cp1251", None, 87, "cp1251"),
        ("Praça", "mac-roman", "UTF-8", 0, "mac-roman"),
    ],
)
async def test_a_shapefile_has_its_encoding_found(tmp_path, text, encoding, cpg, language, flag):
    path = shapefile_with(tmp_path / "places.shp", text.encode(encoding), cpg, language)
    assert (await read(path, encoding=flag))[0]["properties"] == {text: text}


def test_the_code_page_of_a_shapefile_is_not_guessed(tmp_path):
    with pytest.raises(RequestError, match=r"'Омск' in cp1251.*--encoding"):
        read_files([shapefile_with(tmp_path / "a.shp", "Омск".encode("cp1251"))])


@pytest.mark.parametrize("suffix", [".shp", ".shx", ".dbf", ".fgb", ".gpkg"])
def test_a_truncated_file_is_refused(tmp_path, suffix):
    path = tmp_path / f"a{suffix if suffix in ('.fgb', '.gpkg') else '.shp'}"
    part = write(path, shapely.points([[1, 1], [2, 2], [3, 3]])).with_suffix(suffix)
    whole = part.read_bytes()
    for length in (len(whole) - 10, len(whole) // 2, 20):
        part.write_bytes(whole[:length])
        with pytest.raises(RequestError, match=r"cut short|damaged"):
            read_files([path])


async def test_a_damaged_shape_is_told_from_a_missing_one(tmp_path):
    path = write(tmp_path / "places.shp", [shapely.box(0, 0, 1, 1), None])
    assert [each["geometry"] is None for each in await read(path)] == [False, True]
    shapes = bytearray(path.read_bytes())
    shapes[148] = 200  # The first record's number of points.
    path.write_bytes(shapes)
    with pytest.raises(RequestError, match="feature 0 is damaged"):
        read_files([path])


def test_the_parts_of_a_shapefile_must_belong_together(tmp_path):
    path = write(tmp_path / "a.shp", shapely.points([[1, 1], [2, 2]]))
    path.with_suffix(".dbf").unlink()
    with pytest.raises(RequestError, match="lacks its attributes"):
        read_files([path])
    write(tmp_path / "b.shp", [shapely.Point(1, 1)]).with_suffix(".dbf").rename(tmp_path / "a.dbf")
    with pytest.raises(RequestError, match=r"2 shapes, and a\.dbf has 1 rows"):
        read_files([path])


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("suffix", ["shp", "gpkg", "fgb"])
async def test_a_file_that_names_no_system_is_told_it(tmp_path, suffix):
    point = shapely.Point(*MERCATOR, 5)
    path = write(tmp_path / f"places.{suffix}", [point], crs=None, geometry_type="Point Z")
    with pytest.raises(RequestError, match=r"-890555.9263.*--crs"):
        read_files([path])
    (found,) = await read(path, crs="EPSG:3857")
    assert found["geometry"]["coordinates"] == pytest.approx([-8, 41, 5])


async def test_a_projected_system_is_not_forced_on_geojson_in_degrees(tmp_path):
    (tmp_path / "places.geojson").write_bytes(TEXT.encode())
    assert await read(tmp_path / "places.geojson", crs="EPSG:3857") == FEATURES


async def test_a_zip_gives_every_shapefile_in_it(tmp_path, caplog):
    with zipfile.ZipFile(tmp_path / "city.zip", "w") as archive:
        for x, name in enumerate(["old/roads", "new/roads", "new/deep/PARKS"]):
            write(tmp_path / "part.shp", [shapely.Point(x, 0)])
            for part in tmp_path.glob("part.*"):
                archive.write(part, name + (part.suffix.upper() if x == 2 else part.suffix))
        archive.writestr("__MACOSX/old/._roads.shp", "Finder")
        archive.writestr("README.txt", "Roads")
    layers = await read_files([tmp_path / "city.zip"]).layers()
    wests = {name: layer.extent.west for name, layer in layers.items()}
    assert wests == {"old_roads": 0, "new_roads": 1, "PARKS": 2}
    assert "README.txt is left out" in caplog.text


def test_unpacking_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "MAX_UNPACKED_BYTES", 100)
    (tmp_path / "a.json.gz").write_bytes(gzip.compress(TEXT.encode()))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.json", TEXT)
    for name in ("a.json.gz", "a.zip"):
        with pytest.raises(RequestError, match="more than 100 bytes"):
            read_files([tmp_path / name])


@pytest.mark.parametrize("name", ["a.vrt", "a.gpkg", "a.fgb", "a.shp", "a.gpkg.gz"])
def test_a_file_cannot_send_gdal_elsewhere(tmp_path, name):
    other = write(tmp_path / "other.gpkg", [shapely.Point(1, 1)])
    (tmp_path / name).write_text(
        f'<OGRVRTDataSource><OGRVRTLayer name="other"><SrcDataSource>{other}</SrcDataSource>'
        "</OGRVRTLayer></OGRVRTDataSource>"
    )
    with pytest.raises(RequestError, match=r"it is no \.|convert it"):
        read_files([tmp_path / name])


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
    assert await read_files([path]).schema("a") == Schema(kinds, geometry_type="Point", count=301)


async def test_a_format_declares_its_empty_columns_and_names_its_geometry(tmp_path):
    columns = {
        "x": np.ma.array([0.0, 0.0], mask=True),
        "day": np.ma.array([0, 0], dtype="datetime64[D]", mask=True),
        "at": np.ma.array([500, 0], dtype="datetime64[ms]", mask=[False, True]),
    }
    write(tmp_path / "a.gpkg", [shapely.Point(0, 0), shapely.box(0, 0, 1, 1)], columns)
    kinds = {"x": "number", "day": "date", "at": "timestamp"}
    assert await read_files([tmp_path / "a.gpkg"]).schema("a") == Schema(kinds, "geom", count=2)


@pytest.mark.parametrize("blob", [b"", b"nonsense", b"GP\0\1\0\0\0\0\1\3\0\0\0\xff\xff\0\0"])
async def test_a_damaged_geometry_in_a_geopackage_is_told_from_none(tmp_path, blob):
    shapes = [None, shapely.Polygon(), shapely.box(0, 0, 1, 1)]
    path = write(tmp_path / "places.gpkg", shapes, layer_options={"SPATIAL_INDEX": "NO"})
    assert len(await read(path)) == 3
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE places SET geom = ? WHERE fid = 3", [blob])
    with pytest.raises(RequestError, match="geometry of feature 3 "):
        read_files([path])
