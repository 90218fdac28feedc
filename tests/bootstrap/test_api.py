"""The public names, used as docs/python.md describes them."""

import re
from datetime import date
from pathlib import Path

import pytest
import trio

import parcelmesh
from parcelmesh.bootstrap import peer as wiring
from parcelmesh.bootstrap.client import pages
from parcelmesh.bootstrap.state import HOME_VARIABLE
from parcelmesh.gateway.ogc.parameters import ITEMS_PARAMETERS
from support.local_peers import write_layer
from support.world import LAYER

QUIET = {"listen": "127.0.0.1:0", "port": 0, "mdns": False}
DECLARED = {"types": "type", "subtypes": ["food=cafe,bar"], "time": "day"}
METRES_APART = 111.319  # a thousandth of a degree along the equator
FEATURES = [
    {
        "type": "Feature",
        "id": f"node/{n}",
        "geometry": {"type": "Point", "coordinates": [n / 1000, 0.0]},
        "properties": {
            "n": n,
            "type": ["cafe", "bar", "O'Neill & co"][n % 3],
            "even": n % 2 == 0,
            "day": f"2024-01-0{n + 1}",
        },
    }
    for n in range(9)
]


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setenv(HOME_VARIABLE, str(tmp_path / "home"))
    monkeypatch.setattr(wiring, "REJOIN_SECONDS", 0.1)
    monkeypatch.setattr(pages, "PAGE_FEATURES", 2)
    return Path(write_layer(tmp_path, FEATURES))


async def ask(**keywords):
    return await trio.to_thread.run_sync(lambda: parcelmesh.query(LAYER, **keywords))


async def numbers(**keywords):
    return sorted(feature["properties"]["n"] for feature in await ask(**keywords))


async def test_every_condition_reaches_the_peer(file):
    async with parcelmesh.start(file, **DECLARED, **QUIET):
        assert await numbers(bbox=(0.0015, -1, 0.0045, 1)) == [2, 3, 4]
        assert await numbers(filter="n + 1 > 7") == [7, 8]
        assert await numbers(filter={"op": "<", "args": [{"property": "n"}, 2]}) == [0, 1]
        assert await numbers(where={"type": "O'Neill & co", "even": True}) == [2, 8]
        assert await numbers(types=["food"], datetime="2024-01-05/..") == [4, 6, 7]
        assert await numbers(datetime=date(2024, 1, 3)) == [2]
        assert await numbers(near=(0, 0), radius=250) == [0, 1, 2]
        assert [each["properties"] for each in await ask(properties=[])] == [{}] * 9


async def test_a_collection_joins_its_pages(file):
    async with parcelmesh.start(file, **QUIET):
        nearest = await ask(near=(0, 0), k=7, limit=5)
        one = await ask(id="node/3")
    assert nearest.__geo_interface__ == {"type": "FeatureCollection", "features": FEATURES[:5]}
    assert nearest.distances == pytest.approx([n * METRES_APART for n in range(5)], abs=0.01)
    assert sum(nearest.origins.values()) == len(nearest) == 5
    assert (one.features, one.distances) == ([FEATURES[3]], None)
    assert one.origins == {"local": 1, "peers": 0, "backend": 0}


async def test_declarations_reach_joiners_and_outlast_a_restart(file, tmp_path):
    async with parcelmesh.start(file, **DECLARED, **QUIET) as first:
        assert first.invite not in repr(first)
    async with (
        parcelmesh.start(file, **QUIET) as again,
        parcelmesh.join(first.invite, peers=again.address, memory=10**6, **QUIET) as joiner,
    ):
        assert await numbers(types="food", port=joiner.port) == [0, 1, 3, 4, 6, 7]
    async with parcelmesh.start(file, **DECLARED, **QUIET) as same:
        assert same.invite == first.invite
    async with parcelmesh.start(file, types="type", **QUIET) as other:
        assert other.invite != first.invite


async def test_mistakes_are_refused(file):
    async with parcelmesh.start(file, **QUIET):
        with pytest.raises(parcelmesh.ParcelmeshError, match="to_thread"):
            parcelmesh.query(LAYER)
        for keywords, cause in [
            ({"filter": "colour = 1"}, "colour"),
            ({"filter": "n = 1 OR " * 100_000}, "long"),
            ({"filter": "type = '\udce9'"}, "not valid text"),
            ({"where": {"limit": 1}}, "in a filter"),
            ({"where": {"n": None}}, "IS NULL"),
            ({"properties": ["n,type"]}, "comma"),
            ({"id": "node/3", "bbox": (0, 0, 1, 1)}, "bbox"),
            ({"id": "node/99"}, "no feature"),
            ({"id": ""}, "empty"),
            ({"limit": 0}, "1 or more"),
            ({"port": 70_000}, "no port"),
        ]:
            with pytest.raises(parcelmesh.ParcelmeshError, match=cause):
                await ask(**keywords)
    with pytest.raises(TypeError, match="max_age"):
        async with parcelmesh.start(file, maxage=1, **QUIET):
            pass


def test_where_cannot_set_a_parameter_of_the_gateway():
    assert {parameter.name for parameter in ITEMS_PARAMETERS} == pages.GATEWAY_PARAMETERS


def test_the_manual_lists_the_public_names():
    manual = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `parcelmesh\.(\w+)", manual, re.MULTILINE)
    assert sorted(getattr(parcelmesh, name).__name__ for name in listed) == dir(parcelmesh)
    assert not hasattr(parcelmesh, "Settings")
