"""A peer in front of the stand-in for Overpass, which holds Porto."""

import shapely.geometry

from support.system.overpass import start_overpass
from support.system.peers import PeerProcess
from support.system.porto import porto_trace


def as_in_porto(feature):
    """Porto writes `n1` for `node/1`, and a route of one way as a list of one line."""
    kind, number = feature["id"].split("/")
    geometry = feature["geometry"]
    if kind == "relation" and geometry["type"] == "LineString":
        geometry = {"type": "MultiLineString", "coordinates": [geometry["coordinates"]]}
    return {"id": kind[0] + number, "geometry": geometry}


def spots_inside_nameless_relations(features):
    """Boxes that the outline misses, and for which `is_in` does not help."""
    for feature in features:
        is_area = "Polygon" in feature["geometry"]["type"]
        if is_area and feature["id"][0] == "r" and not feature["properties"]["name"]:
            x, y = shapely.geometry.shape(feature["geometry"]).representative_point().coords[0]
            yield (x, y, x + 1e-6, y + 1e-6)


def test_answers_equal_the_oracle(lan, porto):
    host = lan.add_host("laptop")
    url = start_overpass(host, porto.features)
    peer = PeerProcess(host, "start", f"{url}?layer=porto:[kind]", "--no-mdns", "--rate", "1000")

    opening = host.get(f"{peer.url}/collections/porto/items", limit=10).json()
    assert len(opening["features"]) == 10
    for window in [*spots_inside_nameless_relations(porto.features), *porto_trace(20, seed=1)]:
        porto.check(window, list(map(as_in_porto, peer.ask("porto", window).json()["features"])))

    found = host.get(f"{peer.url}/collections/porto/items/node%2F25620692").json()
    assert found["properties"] == {"kind": "highway", "highway": "traffic_signals"}
