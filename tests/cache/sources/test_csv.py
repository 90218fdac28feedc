import csv
import gzip
import io
import json

import pytest

from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.sources.files.options import FileOptions
from parcelmesh.cache.sources.files.service import read_files
from support.scripted_server import decoded, feature

CLEAN = """id,name,postcode,lon,lat,area,opened
7,Praça da Sé,04000,-8.611,41.1428,1234.5,2024-02-01
9,"Café ""A"", Porto
upstairs",14100,-8.6115,41.15,,2023-11-25
12,Nowhere,00123,,,0.25,
"""
HEADER, BODY = CLEAN.split("\n", 1)
NAMES = ("id", "name", "postcode", "area", "opened")
EXPECTED = [
    feature(row[0], place and "Point", place) | {"properties": dict(zip(NAMES, row, strict=True))}
    for place, *row in [
        ([-8.611, 41.1428], 7, "Praça da Sé", "04000", 1234.5, "2024-02-01"),
        ([-8.6115, 41.15], 9, 'Café "A", Porto\nupstairs', "14100", None, "2023-11-25"),
        (None, 12, "Nowhere", "00123", 0.25, None),
    ]
]


def saved(change=list, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(map(change, csv.reader(io.StringIO(CLEAN))))
    return text.getvalue()


GERMAN = (
    saved(lambda row: [cell.replace(".", ",") for cell in row], delimiter=";")
    .replace("1234,5", "1.234,50")
    .replace("2024-02-01", "01.02.2024")
    .replace("2023-11-25", "25.11.2023")
)
VARIANTS = {
    "clean": CLEAN,
    "marked": CLEAN.encode("utf-8-sig"),
    "gzipped": gzip.compress(CLEAN.encode()),
    "unicode text": saved(delimiter="\t").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "german": GERMAN,
    "sep line": "sep=:\r\n" + saved(delimiter=":"),
    "old mac": saved(lineterminator="\r", quoting=csv.QUOTE_ALL),
    "header": " id , name,postcode, LONGITUDE ,Latitude (WGS84),area,opened\n" + BODY,
    "prefixed": CLEAN.replace("lon,lat", "stop_lon,decimalLatitude"),
    "title": "Places by latitude, longitude\nExported,today,,,,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n12", "\n\n,,,,,,\n \n12") + "\n\x1a",
    "empty columns": saved(lambda row: ["", *row, "", ""]),
    "repeated header": CLEAN.replace("\n12", f"\n\ufeff{HEADER}\n12"),
    "nulls": CLEAN.replace(",,,0.25,", ",NA,NA,0.25,NULL"),
    "american": CLEAN.replace("2024-02-01", "2/1/2024").replace("2023-11-25", "11/25/2023"),
}


@pytest.fixture
def read(tmp_path):
    async def read(content, **options):
        path = tmp_path / "a.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        service = read_files([path], FileOptions(**options))
        return decoded((await service.fetch("a", None, None)).features)

    return read


def column(*cells):
    """A file whose coordinates say nothing about the decimal mark."""
    return "x;y;v\n" + "".join(f"1;2;{cell}\n" for cell in cells)


@pytest.mark.parametrize("variant", VARIANTS)
async def test_a_file_as_people_save_it_reads_as_the_clean_one(read, variant):
    assert await read(VARIANTS[variant]) == EXPECTED


@pytest.mark.parametrize("content", [CLEAN.encode("cp1252"), CLEAN.encode()], ids=["ansi", "utf-8"])
async def test_a_code_page_applies_to_what_is_not_unicode(read, content):
    assert await read(content, encoding="cp1252") == EXPECTED


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1", "-20", "n/a"], {}, [1, -20, None]),
        (["1.234", "0.5"], {}, [1.234, 0.5]),
        (["1.234", "1.000.000"], {}, [1234, 1000000]),
        (["1.234"], {"decimal": ","}, [1234]),
        (["1.234"], {"decimal": "."}, [1.234]),
        (["1\u00a0234,5", "1 000,25", "\u22122"], {}, [1234.5, 1000.25, -2.0]),
        (["1e-05", "2"], {}, [1e-05, 2.0]),
        (["1.10"], {"text_columns": ("V",)}, ["1.10"]),
        (["TRUE", "false", ""], {}, [True, False, None]),
        (["01/02/2024"], {"date_order": "dmy"}, ["2024-02-01"]),
        (["01/02/2024 1:05 PM"], {"date_order": "mdy"}, ["2024-01-02T13:05:00"]),
        (["2020/07/01 12:30:05.5+01"], {}, ["2020-07-01T12:30:05.5+01:00"]),
    ],
)
async def test_a_column_is_read_as_one_kind(read, cells, options, values):
    found = await read(column(*cells), **options)
    assert json.dumps([each["properties"]["v"] for each in found]) == json.dumps(values)


@pytest.mark.parametrize(
    "cell", ["007", "9007199254740993", "+351912345678", "912 345 678", "12E3", "31/02/2024"]
)
async def test_codes_stay_as_written(read, cell):
    assert [each["properties"]["v"] for each in await read(column(cell, "NA"))] == [cell, "NA"]


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("lon;lat;v\n8,125;41,150;1.234", 1234),
        ('lon,lat,v\n"8,125","41,150","1,234"', 1.234),
        ('lon,lat,v\n8.125,41.150,"1,234"', 1234),
        ('lon,lat,v\n8.125,41.150,"1,2"', "1,2"),
    ],
)
async def test_coordinates_show_the_decimal_mark(read, content, value):
    assert await read(content) == [feature(1, "Point", [8.125, 41.15], v=value)]


@pytest.mark.parametrize(
    ("content", "options", "coordinates"),
    [
        ("X,Y,Z\n1,2,3", {}, [1, 2, 3]),
        ("geom\nPOINT Z (1 2 3)", {}, [1, 2, 3]),
        ("WKT\nLINESTRING (1 2, 3 4)", {}, [[1, 2], [3, 4]]),
        ("shape,lon,lat,lat_error\nround,1,2,3", {}, [1, 2]),
        ("wkt,lon,lat\nPOINT (5 6),1,2", {"wkt_column": "WKT"}, [5, 6]),
        ("wkt,lon,lat\nPOINT (5 6),1,2", {"x_column": "lon"}, [1, 2]),
        ("a b\n1  2", {"x_column": "b", "y_column": "A", "delimiter": " "}, [2, 1]),
        ("wkt\nPOINT (35 139)", {"swap_xy": True}, [139, 35]),
        ("x;y;z\n500.000,0;0;9", {"crs": "EPSG:32629"}, [-9, 0, 9]),
        ("lon,lat\n1,2", {"crs": "EPSG:32629"}, [1, 2]),
    ],
)
async def test_the_place_is_found(read, content, options, coordinates):
    (found,) = await read(content, **options)
    text = json.dumps(found["geometry"]["coordinates"])
    assert json.loads(text, parse_float=lambda x: round(float(x), 8)) == coordinates


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.encode("cp1252"), {}, "line 2 .*'Praça' in cp1252.*--encoding"),
        (CLEAN.encode() + b"1,\xe9,,,,,", {}, "line 6 is not valid UTF-8, as the rest"),
        (column("5", "1.234"), {}, "line 3 has '1.234' under 'v'.*--decimal"),
        ('wkt,v\nPOINT (1 2),"1,234"', {}, "line 2 has '1,234'.*--decimal"),
        (column("1/1/2024", "01/02/2024"), {}, "line 3 has '01/02/2024'.*--date-order"),
        ("lon,lat\n1,2\n35,139", {}, "line 3 lies at 35, 139.*--swap-xy"),
        ("x,y\n-40100.5,164000", {}, "line 2 lies at -40100.5, 164000.*--crs"),
        ("x,y,lon,lat\n1,2,3,4", {}, "'x', 'y', 'lon', 'lat'.*--x-column"),
        ("wkt,x,y\nPOINT (1 2),3,4", {}, "'wkt', 'x', 'y'.*--wkt-column"),
        ("a,b\n1,2\nx,y\n3,4", {}, r"line 1 \('a', 'b'\) names no coordinates"),
        ("a:b\n1:2", {}, "--delimiter"),
        ("x,y\n1,2", {"x_column": "east"}, "no column 'east'"),
        (CLEAN + "1,a,b,,41,,", {}, "line 6 has '' under 'lon'"),
        (CLEAN + "1,a,b,west,41,,", {}, "line 6 has 'west' under 'lon'"),
        (CLEAN + "1,a,b,-8", {}, "line 6.* 4 cells where the header has 7"),
        ("x,y\n1,5,2,5", {}, "line 2.* 4 cells"),
        ('x,y,v\n1,2,"a\n3,4,b', {}, "line 2.*quote"),
        ("wkt\nPOINT (1 2)\nPOINT (1", {}, "line 3 .* not WKT"),
        ("\n\n", {}, "empty"),
        (CLEAN, {"encoding": "hex"}, "--encoding 'hex' is unknown"),
        (CLEAN, {"crs": "Porto"}, "--crs 'Porto'"),
        (CLEAN, {"delimiter": "ab"}, "--delimiter 'ab'"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
async def test_a_refusal_names_the_line_the_value_and_the_flag(read, content, options, message):
    with pytest.raises(RequestError, match=message):
        await read(content, **options)


async def test_no_row_or_column_is_lost_to_its_twin(read):
    found = await read("id,x,y,a,a,\n" + "5,1,2,b,c,d\n" * 2)
    assert [each["id"] for each in found] == [1, 2]
    assert found[0]["properties"] == {"id": 5, "a": "b", "a_2": "c", "column_6": "d"}


async def test_what_may_surprise_is_said(read, caplog):
    await read("Trees\nx,y,height\n1,2,3\n1,2,4\n,,tall\n")
    assert "above line 2" in caplog.text
    assert "1 of 3 rows, from line 5, have no coordinates" in caplog.text
    assert "line 5 has 'tall' under 'height', so that whole column is text" in caplog.text


async def test_the_schema_has_kinds_and_the_count(tmp_path):
    (tmp_path / "a.tsv").write_bytes(saved(delimiter="\t").encode())
    schema = await read_files([tmp_path / "a.tsv"]).schema("a")
    assert list(schema.properties.values()) == ["integer", "string", "string", "number", "date"]
    assert (schema.geometry_type, schema.count) == ("Point", 3)
