"""The formats of `query`, read back by `csv` and `sqlite3`, and its plan."""

import contextlib
import csv
import io
import json
import re
import sqlite3

import pytest
import shapely
import trio

from parcelmesh.bootstrap.client import pages
from parcelmesh.bootstrap.client.local_peer import Gateway
from parcelmesh.bootstrap.founding.declarations import Declarations
from parcelmesh.bootstrap.peer import join_overlay, start_overlay
from parcelmesh.cache.errors import BackendError
from parcelmesh.cli.layers.explain import Explanation
from parcelmesh.cli.peers.serving import _introduce
from support.local_peers import on_loopback, write_layer
from support.world import LAYER

SHAPES = [
    "POINT (0 0)",
    "LINESTRING Z (0.001 0 5, 0.0012345678901234 0.001 6)",
    "MULTIPOLYGON (((0.002 0, 0.003 0, 0.003 0.001, 0.002 0)))",
]
PROPERTIES = [
    {"name": "=1+1", "big": 2**63 - 1, "day": "2024-02-29", "at": "2024-01-01T10:00:00.5+01:00"},
    {"name": '[red]é\x1b[2J,"\n', "big": None, "mixed": 2**53 + 1, "open": False, "id": -7},
    {"name": "", "mixed": 0.5, "Name": "x", "fid": "a", "geom": [1], "@rare": 2**70},
]
FEATURES = [
    {
        "type": "Feature",
        "id": f"00{n}",
        "geometry": shapely.from_wkt(shape).__geo_interface__,
        "properties": properties,
    }
    for n, (shape, properties) in enumerate(zip(SHAPES, PROPERTIES, strict=True))
] + [{"type": "Feature", "id": "nowhere", "geometry": None, "properties": None}]
NEAREST = ("query", LAYER, "--near", "0,0", "-k", 3)


@pytest.fixture
async def peer(tmp_path, command):
    file, declared = write_layer(tmp_path, FEATURES), Declarations(["name"], ["a=b"], ["day"])
    async with start_overlay(file, on_loopback(name="[b]Ana"), declarations=declared) as peer:
        yield peer


def columns_of(rows):
    return {name: [row[name] for row in rows] for name in rows[0].keys()}  # noqa: SIM118


def read_geopackage(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.row_factory = sqlite3.Row
        kinds = {row[1]: row[2] for row in database.execute(f"PRAGMA table_info({LAYER})")}
        return kinds, database.execute(f"SELECT * FROM {LAYER} ORDER BY 3").fetchall()


async def test_every_flag_reaches_the_peer(ask):
    for flags, expected in [
        (["--filter", ' {"op": "isNull", "args": [{"property": "name"}]}'], ["nowhere"]),
        (["--where", "name==1+1"], ["000"]),
        (["--types", "=1+1"], ["000"]),
        (["--datetime", "2024-03-01/..", "--filter", "day IS NOT NULL"], []),
        (["--near", "0,0", "--radius", 120], ["000", "001"]),
        (["--near", "0,0", "-k", 3, "--limit", 1], ["000"]),
        (["--id", "002"], ["002"]),
    ]:
        answer = json.loads(await ask("query", LAYER, *flags))
        assert [feature["id"] for feature in answer["features"]] == expected, flags
        assert len(answer.get("distances", [])) == len(expected) * ("--near" in flags)


async def test_csv_keeps_values_and_disarms_text(ask, monkeypatch):
    monkeypatch.setattr(pages, "PAGE_FEATURES", 2)
    text = await ask(*NEAREST, "--format", "csv")
    columns = columns_of(list(csv.DictReader(io.StringIO(text))))
    assert columns["id_"] == ["000", "001", "002"]
    assert columns["id"] == ["", "-7", ""]
    assert columns["distance_m"] == ["0.0", "111.319", "222.639"]
    assert columns["name"] == ["'=1+1", '[red]é\ufffd[2J,"\n', ""]
    assert columns["big"] == [str(2**63 - 1), "", ""]
    assert columns["'@rare"] == ["", "", str(2**70)]
    assert columns["WKT"] == SHAPES
    assert '"002",222.639,"",,' in text


async def test_a_table_shows_text_as_it_is(ask):
    text = await ask(*NEAREST, "--format", "table", "--properties", "name")
    assert [re.split("  +", line) for line in text.splitlines()] == [
        ["id", "distance_m", "name", "geometry"],
        ["000", "0.0", "=1+1", "POINT (0 0)"],
        ["001", "111.319", '[red]é\ufffd[2J,"\ufffd', "LineString"],
        ["002", "222.639", "MultiPolygon"],
    ]


async def test_a_geopackage_keeps_values_and_types(ask, tmp_path):
    assert await ask("query", LAYER, "-o", tmp_path / "all.GPKG") == ""
    kinds, rows = read_geopackage(tmp_path / "all.GPKG")
    columns = columns_of(rows)
    for name, kind, values in [
        ("id_", "TEXT", ["000", "001", "002", "nowhere"]),
        ("big", "INTEGER", [2**63 - 1, None, None, None]),
        ("day", "DATE", ["2024-02-29", None, None, None]),
        ("at", "DATETIME", ["2024-01-01T09:00:00.500Z", None, None, None]),
        ("open", "BOOLEAN", [None, 0, None, None]),
        ("mixed", "TEXT", [None, str(2**53 + 1), "0.5", None]),
        ("@rare", "TEXT", [None, None, str(2**70), None]),
        ("fid", "TEXT", [None, None, "a", None]),
        ("geom", "TEXT", [None, None, "[1]", None]),
    ]:
        assert (kinds[name], columns[name]) == (kind, values)
    names = [values for name, values in columns.items() if name.lower() in ("name", "name_")]
    assert [each["name"] for each in PROPERTIES] + [None] in names
    assert [None, None, "x", None] in names
    header_bytes = {0: 8, 1: 40, 2: 56}  # by the kind of envelope
    shapes = [blob and blob[header_bytes[blob[3] >> 1 & 7] :] for blob in columns["geom_"]]
    assert [shape and shape.wkt for shape in shapely.from_wkb(shapes)] == [*SHAPES, None]


async def test_an_empty_answer_is_a_valid_file(ask, tmp_path):
    nothing = ("query", LAYER, "--bbox", "5,5,6,6")
    await ask(*nothing, "-o", tmp_path / "none.gpkg")
    assert read_geopackage(tmp_path / "none.gpkg")[1] == []
    assert await ask(*nothing, "--format", "csv") == '"id","WKT"\r\n'
    assert await ask(*nothing, "--format", "table") == "id  geometry\n"


@pytest.mark.parametrize("suffix", ["geojson", "csv", "gpkg"])
async def test_a_failure_on_a_later_page_leaves_the_old_file(ask, tmp_path, monkeypatch, suffix):
    def get(gateway, target, *rest, real=Gateway.exchange):
        if "cursor" in target:
            raise BackendError("The back-end broke; try again.")
        return real(gateway, target, *rest)

    old = tmp_path / "out" / f"old.{suffix}"
    old.parent.mkdir()
    old.write_bytes(b"precious")
    monkeypatch.setattr(pages, "PAGE_FEATURES", 2)
    monkeypatch.setattr(Gateway, "exchange", get)
    assert "broke" in await ask("query", LAYER, "-o", old, fails=True)
    assert [path.read_bytes() for path in old.parent.iterdir()] == [b"precious"]
    await ask("query", LAYER, "--limit", 2, "-o", old)
    assert [path.read_bytes() != b"precious" for path in old.parent.iterdir()] == [True]


async def test_an_output_that_will_not_do_is_refused(ask, tmp_path):
    (tmp_path / "open.gpkg-wal").touch()
    (tmp_path / "folder.csv").mkdir()
    for name, cause in [("open.gpkg", "is open"), ("folder.csv", "plain"), ("a/b.csv", "Cannot")]:
        assert cause in await ask("query", LAYER, "-o", tmp_path / name, fails=True)


async def test_a_joiner_shows_the_declarations_and_explains_beside_its_output(ask, peer, capsys):
    async with join_overlay(str(peer.overlay.invite), on_loopback(None, peer)) as joiner:
        _introduce(joiner)
        assert re.search(r"Types +name \(a=b\)\nTime +day\n", capsys.readouterr().out)
        question = ("query", LAYER, "--bbox", "-1,-1,1,1", "--explain")
        out, cold = await ask(*question, both=True)
        _, warm = await ask(*question, both=True)
    assert json.loads(out)["numberReturned"] == 3
    assert re.search(r"3 found.*bbox -1,-1,1,1.*back-end.*bbox.*asked by \[b\]Ana", cold, re.DOTALL)
    assert "this peer: 3 read" in warm
    assert "back-end:" not in warm


async def test_the_plans_of_pages_are_summed_by_term_and_peer(peer, capsys):
    request = pages.Request([0, 0, 2, 2], "n >= 3", ["n"])
    steps = [pages.Step("peers", 4, peer.node.id), pages.Step("backend", 1, None, request)]
    page = pages.Page([], {"peers": 3, "backend": 1}, plan=[pages.Part(steps, None, "n < 6")])
    explanation = Explanation()
    explanation.add(page)
    explanation.add(page)
    await trio.to_thread.run_sync(explanation.show, "wells", Gateway(peer.url))
    assert [line.strip("│├└─ ") for line in capsys.readouterr().err.splitlines()] == [
        "wells: 8 found (0 from this peer, 6 from others, 2 from the back-end)",
        "anywhere where n < 6",
        "peer [b]Ana: 8 read",
        "back-end: 2 read",
        *["bbox 0,0,2,2 where n >= 3, columns (n): 1 read"] * 2,
    ]
