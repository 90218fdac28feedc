"""Porto from real OGC API - Features servers on PostGIS, through a real peer."""

import pytest

from parcelmesh.cache.geometry.boxes import Box
from support.system.lan import open_lan
from support.system.peers import PeerProcess
from support.system.porto import CENTRE, bbox_text, porto_trace
from support.system.servers import Pygeoapi, Tipg, run_sql

KEYLESS = """
CREATE TABLE keyless AS SELECT kind, id AS osm, geom FROM porto;
INSERT INTO keyless SELECT * FROM keyless WHERE osm LIKE '%77';
CREATE TABLE indexed AS SELECT * FROM keyless;
CREATE INDEX ON indexed USING gist (geom);
"""


def around_centre(degrees):
    return Box(*CENTRE, *CENTRE).padded(degrees)


class StockPygeoapi(Pygeoapi):
    """With no limits set, it sends 10 features a page."""

    def _config(self, providers):
        config = super()._config(providers)
        del config["server"]["limits"]
        return config


class RoomyPygeoapi(Pygeoapi):
    def _config(self, providers):
        config = super()._config(providers)
        config["server"]["limits"]["max_items"] = 1000
        return config


def read(peer, layer, box):
    """Every page."""
    items = f"{peer.url}/collections/{layer}/items?bbox={bbox_text(box)}&limit=10000"
    features = []
    while items:
        page = peer.host.get(items).json()
        features += page["features"]
        items = next((link["href"] for link in page["links"] if link["rel"] == "next"), None)
    return features


@pytest.fixture(scope="module")
def before_tipg(postgis, tmp_path_factory):
    """A peer, and tipg behind it."""
    run_sql(postgis, KEYLESS)
    with open_lan(tmp_path_factory.mktemp("ogc")) as lan:
        tipg = Tipg(lan.add_host("tipg"), postgis)
        yield PeerProcess(tipg.host, "start", tipg.url, "--no-mdns"), tipg
    run_sql(postgis, "DROP TABLE keyless, indexed;")


def test_tipg(before_tipg, porto):
    peer, tipg = before_tipg
    large = around_centre(0.012)
    for window in [*porto_trace(4, seed=4), large]:
        porto.check(window, found := read(peer, tipg.layer, window))
    assert len(found) > 10_000


@pytest.mark.parametrize("layer", ["public.keyless", "public.indexed"])
def test_tipg_on_a_table_without_a_key(layer, before_tipg, porto):
    """It gives row numbers for ids or, where the geometry has an index, that geometry."""
    peer, _ = before_tipg
    osm_of_id = {}
    for window in [*porto_trace(2, seed=4), around_centre(0.003)]:
        found = read(peer, layer, window)
        assert len({each["id"] for each in found}) == len(found)
        copies = {}
        for each in found:
            osm = each["properties"]["osm"]
            assert osm_of_id.setdefault(each["id"], osm) == osm
            copies.setdefault(osm, []).append(each | {"id": osm})
        porto.check(window, [each[0] for each in copies.values()])
        assert all(len(each) == 1 + osm.endswith("77") for osm, each in copies.items())
    twin = next(each for each in found if each["id"].endswith("-2"))
    alone = peer.host.get(f"{peer.url}/collections/{layer}/items/{twin['id']}").json()
    assert alone["properties"] == twin["properties"]


@pytest.mark.parametrize(
    ("kind", "windows"),
    [
        (RoomyPygeoapi, [*porto_trace(2, seed=4), around_centre(0.005)]),
        (StockPygeoapi, [around_centre(0.0003), around_centre(0.0005)]),
    ],
    ids=["pages of 1000", "stock pages of 10"],
)
def test_pygeoapi(kind, windows, lan, postgis, porto):
    server = kind(lan.add_host("pygeoapi"), {"porto": Pygeoapi.table(postgis, "porto")})
    peer = PeerProcess(server.host, "start", server.url, "--no-mdns")
    for window in windows:
        porto.check(window, found := read(peer, "porto", window))
    assert len(found) > (2000 if kind is RoomyPygeoapi else 30)
