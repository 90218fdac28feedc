from types import SimpleNamespace

import pytest

from parcelmesh.bootstrap.founding.declarations import Declarations
from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.layers import Layer
from parcelmesh.cache.schema import Declared, Hierarchy, Schema

COLUMNS = {
    "places": {"kind": "string", "type": "string", "addr:city": "string", "levels": "integer"},
    "city:events": {"opens": "timestamp", "closes": "string", "places:kind": "string"},
}
PATH = ["kind > type"]


async def checked(**flags):
    async def layers():
        return {name: Layer(name) for name in COLUMNS}

    async def schema(layer):
        return Schema(COLUMNS[layer])

    return await Declarations(**flags).checked(SimpleNamespace(layers=layers, schema=schema))


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ({}, {}),
        ({"types": ["addr:city"]}, {"": Declared(Hierarchy(("addr:city",)))}),
        ({"types": [":places:kind"]}, {"": Declared(Hierarchy(("places:kind",)))}),
        (
            {"time": ["city:events:opens, closes"]},
            {"city:events": Declared(time=("opens", "closes"))},
        ),
        (
            {"types": ["places:kind>type"], "subtypes": ["amenity=cafe", "places:amenity = bar"]},
            {"places": Declared(Hierarchy(("kind", "type"), {"amenity": ("bar", "cafe")}))},
        ),
        (
            {"types": ["type"], "subtypes": ["food=cafe", "drink=cafe"]},
            {"": Declared(Hierarchy(("type",), {"drink": ("cafe",), "food": ("cafe",)}))},
        ),
    ],
)
async def test_declarations_are_read(flags, expected):
    assert await checked(**flags) == expected


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"types": ["plces:kind"]}, "no layer 'plces'"),
        ({"types": PATH, "subtypes": ["plces:amenity=cafe"]}, "no layer 'plces'"),
        ({"types": ["places:knd"]}, "no property 'knd'.*kind"),
        ({"types": ["kind > opens"]}, "none of the 2 layers"),
        ({"types": ["kind >"]}, "empty or repeated"),
        ({"types": ["kind > kind"]}, "empty or repeated"),
        ({"types": ["kind", "type"]}, "twice"),
        ({"types": ["levels"]}, "integer"),
        ({"time": ["places:levels"]}, "dates or times"),
        ({"time": ["a,b,c"]}, "a start and an end"),
        ({"subtypes": ["a=b"]}, "no --types"),
        ({"types": ["places:kind"], "subtypes": ["city:events:a=b"]}, "no --types"),
        ({"types": PATH, "subtypes": ["amenity"]}, "TYPE=SUBTYPE"),
        ({"types": ["type"], "subtypes": ["a=b", "b=c", "c=a"]}, "itself.*a > b > c > a"),
        ({"types": PATH, "subtypes": ["amenity=cafe", "shop=cafe"]}, "'cafe' under both"),
        ({"types": PATH, "subtypes": ["amenity=cafe", "cafe=tea"]}, "'tea' deeper"),
        ({"types": PATH, "subtypes": ["a=" + "b" * 40_000]}, "longer"),
    ],
)
async def test_a_mistake_is_named(flags, cause):
    with pytest.raises(RequestError, match=cause):
        await checked(**flags)
