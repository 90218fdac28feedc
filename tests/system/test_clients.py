"""Real QGIS, GDAL, GeoPandas and OWSLib read Porto through three peers on one machine."""

import json
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pyproj
import pytest
import shapely
import shapely.geometry

from support.system import client_scripts
from support.system.lan import open_lan
from support.system.peers import PARCELMESH, PeerProcess, wait_for_roster
from support.system.porto import PORTO_PATH
from support.system.prerequisites import require
from support.system.recorder import open_recorder

SYSTEM_PYTHON = "/usr/bin/python3"
CLIENTS = ("qgis", "ogr2ogr", "geopandas", "owslib")
WINDOW = (-8.6150, 41.1420, -8.6100, 41.1460)
MERCATOR_WINDOW = (-958_400, 5_034_200, -958_000, 5_034_600)
LARGE = 5_000_000_000

every_client = pytest.mark.parametrize("client", CLIENTS)


def cafes_of(porto):
    """With heights, a time, and a column that only the last of them has."""
    cafes = [
        {
            **each,
            "geometry": {"type": "Point", "coordinates": [*each["geometry"]["coordinates"], 80.5]},
            "properties": {"name": each["properties"]["name"], "seen": f"{2000 + n % 20}-06-01"},
        }
        for n, each in enumerate(porto.features)
        if each["properties"]["type"] == "cafe" and each["geometry"]["type"] == "Point"
    ]
    cafes[-1]["properties"]["addr:rare"] = LARGE
    return cafes


def account(host, name):
    """The same machine with another home folder, and so another peer's state."""
    return SimpleNamespace(home=host.home / name, start=host.start, run=host.run, get=host.get)


@pytest.fixture(scope="module")
def overlay(porto, tmp_path_factory):
    require(shutil.which("ogr2ogr"), "gdal-bin")
    has_qgis = subprocess.run([SYSTEM_PYTHON, "-c", "import qgis.core"]).returncode == 0
    require(has_qgis, "python3-qgis and qgis-providers")
    with open_lan(tmp_path_factory.mktemp("clients")) as lan:
        host, cafes = lan.add_host("laptop"), cafes_of(porto)
        path = host.home / "cafes.geojson"
        path.write_text(json.dumps({"type": "FeatureCollection", "features": cafes}))
        files = host.start(PARCELMESH, "backend", PORTO_PATH, path)
        source = files.wait_for_output(r"(http://127\.0\.0\.1:\d+)\D")[1]
        flags = ("--no-mdns", "--port", "0", "--listen")
        peers = [PeerProcess(account(host, "0"), "start", source, *flags, "127.0.0.1:7100")]
        joining = ("join", peers[0].invite(), "--peer", "127.0.0.1:7100", *flags, "127.0.0.1:0")
        peers += [PeerProcess(account(host, name), *joining) for name in "12"]
        wait_for_roster(peers)
        yield SimpleNamespace(host=host, peers=peers, source=source, cafes=cafes)


@pytest.fixture
def gateway(overlay, request):
    """The clients are spread over the peers."""
    client = request.getfixturevalue("client") if "client" in request.fixturenames else "ogr2ogr"
    peer = overlay.peers[CLIENTS.index(client) % len(overlay.peers)]
    with open_recorder(overlay.host, peer.url) as recorder:
        yield recorder
    assert recorder.refused == []


@pytest.fixture
def read(overlay, gateway, client, tmp_path):
    def features(**job):
        python = SYSTEM_PYTHON if client == "qgis" else sys.executable
        output = tmp_path / "features.json"
        script = (python, "-P", client_scripts.__file__, client, gateway.url, json.dumps(job))
        process = overlay.host.start(*script, output, QT_QPA_PLATFORM="offscreen")
        assert process.wait() == 0, process.output
        return json.loads(output.read_text())

    return features


def touching(features, window, crs="OGC:CRS84"):
    move = pyproj.Transformer.from_crs("OGC:CRS84", crs, always_xy=True).transform
    shapes = shapely.from_geojson([json.dumps(each["geometry"]) for each in features])
    shapes = shapely.transform(shapes, move, interleaved=False)
    return [
        {**features[n], "geometry": shapely.geometry.mapping(shapes[n])}
        for n in np.flatnonzero(shapely.intersects(shapes, shapely.box(*window)))
    ]


def assert_same(found, expected, columns, tolerance=1e-12):
    assert len(expected) > 20
    assert sorted(each["properties"]["id"] for each in found) == sorted(e["id"] for e in expected)
    by_id = {each["properties"]["id"]: each for each in found}
    for wanted in expected:
        given = by_id[wanted["id"]]
        for name in columns:
            assert given["properties"].get(name) == wanted["properties"].get(name), wanted["id"]
        np.testing.assert_allclose(vertices(given), vertices(wanted), rtol=0, atol=tolerance)


def vertices(feature):
    return shapely.get_coordinates(shapely.geometry.shape(feature["geometry"]), include_z=True)


def backend_requests(overlay):
    return overlay.host.get(f"{overlay.source}/status").json()["requests"]


def test_opening_a_layer_on_a_cold_cache_reads_one_small_page(overlay, gateway, porto, report):
    before = backend_requests(overlay)
    summary = overlay.host.run("ogrinfo", "-so", f"OAPIF:{gateway.url}", "porto")
    requests = backend_requests(overlay) - before
    report(f"requests for features at the back-end: {before} to start, {requests} to open")
    assert f"Feature Count: {len(porto.features)}\n" in summary
    assert "Geometry: Unknown (any)" in summary
    assert "levels: Integer64" in summary
    assert gateway.asked == [{"limit": "10"}]
    assert requests < 10
    listing = overlay.host.run("ogrinfo", f"OAPIF:{gateway.url}")
    assert "porto" in listing
    assert "cafes" in listing


@every_client
def test_box(read, gateway, porto):
    found = read(layer="porto", bbox=WINDOW, page=500)
    assert_same(found, touching(porto.features, WINDOW), ["kind", "name", "levels", "maxspeed"])
    assert len([each for each in gateway.asked if "bbox" in each]) > 1


@pytest.mark.parametrize(
    ("client", "sent"),
    [
        ("qgis", {}),  # 3.22 sends only tests of time
        ("ogr2ogr", {"kind": "building"}),
        ("geopandas", {"kind": "building"}),
        ("owslib", {"filter": "kind = 'building' AND levels = 3"}),
    ],
)
def test_filter(read, gateway, porto, sent):
    found = read(layer="porto", bbox=WINDOW, where="kind = 'building' AND levels = 3")
    wanted = {"kind": "building", "levels": 3}.items()
    chosen = [each for each in porto.features if each["properties"].items() >= wanted]
    assert_same(found, touching(chosen, WINDOW), ["kind", "name"])
    assert gateway.asked[-1].items() >= sent.items()


@pytest.mark.parametrize("client", ["qgis"])
def test_qgis_sends_a_test_of_time(read, gateway, overlay):
    found = read(layer="cafes", where="seen <= '2009-12-31T00:00:00Z'")
    early = [each for each in overlay.cafes if each["properties"]["seen"] < "2010"]
    assert_same(found, early, ["name"])
    assert gateway.asked[-1]["datetime"].endswith("/2009-12-31T00:00:00Z")


@every_client
def test_whole_layer_with_its_heights_and_its_rare_column(read, gateway, overlay):
    found = read(layer="cafes", page=40)
    assert_same(found, overlay.cafes, ["name", "addr:rare"])
    assert len(gateway.asked) >= len(overlay.cafes) / 40


@every_client
def test_another_coordinate_system(read, gateway, porto, client):
    found = read(layer="porto", bbox=MERCATOR_WINDOW, crs="EPSG:3857")
    expected = touching(porto.features, MERCATOR_WINDOW, "EPSG:3857")
    assert_same(found, expected, ["name"], tolerance=1e-6)
    if client in ("geopandas", "owslib"):  # the others predate Part 2, and project for themselves
        assert gateway.asked[-1]["crs"].endswith("3857")
        assert gateway.asked[-1]["bbox-crs"].endswith("3857")
