"""A peer in front of Koop."""

import pytest
import shapely.geometry

from support.system.koop import Koop
from support.system.peers import PeerProcess
from support.system.porto import bbox_text, porto_trace

TYPES = {"OBJECTID": "Integer", "levels": "Integer", "maxspeed": "Integer"}
TYPES |= dict.fromkeys(("kind", "type", "name", "street", "housenumber"), "String")
FIELDS = [{"name": name, "type": kind} for name, kind in TYPES.items()]
WINDOW = (-8.615, 41.144, -8.609, 41.148)


@pytest.fixture
def host(lan):
    return lan.add_host("laptop")


def numbered(features):
    return [
        feature | {"properties": {"OBJECTID": 1 + n, **feature["properties"]}}
        for n, feature in enumerate(features)
    ]


def test_answers_equal_the_oracle(host, porto):
    published = numbered(porto.features)
    url = Koop(host).publish("porto", published, idField="OBJECTID", fields=FIELDS)
    peer = PeerProcess(host, "start", url, "--no-mdns")
    items = f"{peer.url}/collections/porto/items"

    def selected(**parameters):
        page = host.get(items, bbox=bbox_text(WINDOW), limit=10_000, **parameters).json()
        return {feature["id"]: feature["properties"] for feature in page["features"]}

    # While the cache is cold, so that Koop does the selecting.
    tall = selected(filter="kind = 'building' AND levels >= 4", properties="levels")
    named = selected(filter="name LIKE '%''%'")
    whole = selected()
    assert tall == {
        number: {"levels": row["levels"]}
        for number, row in whole.items()
        if row["kind"] == "building" and (row["levels"] or 0) >= 4
    }
    assert named == {number: row for number, row in whole.items() if "'" in (row["name"] or "")}
    assert tall
    assert named

    assert host.get(f"{items}/7").json()["properties"] == published[6]["properties"]
    for window in [WINDOW, *porto_trace(4, seed=1)]:
        answer = peer.ask("porto", window).json()["features"]
        porto.check(window, [f | {"id": published[f["id"] - 1]["id"]} for f in answer])
        assert all(f["properties"] == published[f["id"] - 1]["properties"] for f in answer)


@pytest.mark.parametrize("output", ["JSON", "JSON,geojson"])
def test_holes_and_dates_arrive_in_either_format(host, porto, output):
    holed = [f for f in porto.features if f["id"][0] == "r" and "Polygon" in f["geometry"]["type"]]
    dated = numbered([f | {"properties": {"seen": "1969-12-31T23:59:59.250Z"}} for f in holed])
    fields = [FIELDS[0], {"name": "seen", "type": "Date"}]
    url = Koop(host).publish(
        "areas",
        dated,
        idField="OBJECTID",
        fields=fields,
        maxRecordCount=40,
        supportedQueryFormats=output,
    )
    peer = PeerProcess(host, "start", f"{url}/0/query?where=1%3D1&f=html", "--no-mdns")

    answer = peer.ask("areas", (-10, 40, -7, 43)).json()["features"]
    answer.sort(key=lambda feature: feature["id"])
    assert [f["properties"] for f in answer] == [f["properties"] for f in dated]
    assert list(map(outline, answer)) == list(map(outline, dated))


def outline(feature):
    """Whichever way the rings run."""
    return shapely.normalize(shapely.geometry.shape(feature["geometry"])).wkb
