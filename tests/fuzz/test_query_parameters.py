"""Odd paths, parameters and headers for every route that reads."""

import base64
import json
import random
from urllib.parse import quote

import msgspec
import shapely
from msgspec.structs import replace

from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.schema import Hierarchy
from parcelmesh.cache.sources.backend import Backend
from parcelmesh.cache.sources.files.service import FileService
from parcelmesh.gateway.app import create_app
from parcelmesh.gateway.hosts import KnownHosts
from parcelmesh.gateway.http.server import open_gateway
from support.fuzzing import ODD_VALUES, mutated_bytes, mutated_tree, seeds
from support.raw_http import HOST, connected, request
from support.world import feature

ITEMS = "/collections/shops/items"
PATHS = (
    *("/", "/api", "/conformance", "/status", "/collections", "/collections/shops", f"{ITEMS}/7"),
    *(f"/collections/shops/{end}" for end in ("queryables", "schema", "feature.json")),
    "/collections/shops/feature.xsd",
)
QUERIES = (
    {"bbox": "9,49,11,51", "limit": "5", "offset": "2", "explain": "true"},
    {"bbox": "170,-10,0,-170,60,9", "partial": "true", "f": "json"},
    {"bbox": "1000000,6000000,1200000,6500000", "bbox-crs": "EPSG:3857", "crs": "EPSG:4326"},
    {"crs": "http://www.opengis.net/def/crs/EPSG/0/3763", "limit": "2"},
    {"near": "10,50", "k": "5", "radius": "900.5", "limit": "2"},
    {"datetime": "2001-01-01T00:00:00Z/2009-05-01", "types": "food,craft"},
    {"levels": "3", "name": "shop 3", "open": "true", "properties": "name,levels"},
    {"height": "1.5", "opened": "2003-01-01T00:00:00Z"},
)
TEXT_FILTERS = (
    "kind = 'food' AND NOT ( levels BETWEEN 1 AND 3 OR name LIKE 'sh_p%' )",
    "levels * 2 + height / 3 ^ 2 > levels % 4 - 1 OR levels IN ( 1 , 2 ) OR height IS NULL",
    "CASEI( name ) = ACCENTI( 'É' ) OR A_CONTAINS( tags , ( 'a' , 1 ) ) OR open = TRUE",
    "S_INTERSECTS( geometry , POLYGON(( 9 49 , 11 49 , 11 51 , 9 49 )) )",
    "S_WITHIN( geometry , BBOX( 9 , 49 , 11 , 51 ) ) OR S_TOUCHES( POINT( 10 50 ) , geometry )",
    "T_INTERSECTS( opened , INTERVAL( '2001-01-01T00:00:00Z' , '..' ) )",
    "opened > TIMESTAMP( '2004-01-01T00:00:00Z' ) OR T_AFTER( opened , DATE( '2004-01-01' ) )",
)
WORDS = sorted({word for text in TEXT_FILTERS for word in text.split()})
NUMBERS = ("nan", "inf", "-inf", "1e999", "1e308", "-1e308", "1e-320", "-0", "0", "90", "-180")
ODD_TEXTS = (*NUMBERS, *map(str, ODD_VALUES), "9" * 5000, "\N{ARABIC-INDIC DIGIT ONE}", "..")
HEADERS = (
    'Cache-Control: max-age="5", no-cache',
    "Cache-Control: max-age=60, only-if-cached",
    'If-None-Match: W/"a", *',
    "Accept-Encoding: gzip;q=0.5",
    "Origin: http://localhost:5173",
    "Access-Control-Request-Method: GET",
    "Access-Control-Request-Headers: cache-control",
)


def op(name, *arguments):
    return {"op": name, "args": list(arguments)}


def named(name):
    return {"property": name}


RING = [[9, 49], [11, 49], [11, 51], [9, 49]]
JSON_FILTERS = (
    op("and", op("like", named("name"), "s%"), op("not", op("in", named("levels"), [1, 2]))),
    op("between", op("div", named("levels"), 2), 0, op("^", named("height"), 2)),
    op("s_intersects", named("geometry"), {"type": "Polygon", "coordinates": [RING]}),
    op("s_within", named("geometry"), {"bbox": [9, 49, 11, 51]}),
    op("t_intersects", named("opened"), {"interval": ["2001-01-01T00:00:00Z", ".."]}),
    op("or", op("a_overlaps", named("tags"), ["a"]), op("=", op("casei", named("name")), "a")),
)


class Shops(FileService):
    def __init__(self):
        shops = [
            feature(
                number,
                shapely.Point(10 + number / 1000, 50).buffer(0.001, quad_segs=1),
                kind=("food", "craft")[number % 2],
                name=f"shop {number}",
                levels=number % 7,
                height=number / 2 or None,
                open=number % 3 == 0,
                opened=f"{2000 + number}-01-01T00:00:00Z",
                tags=["a"],
            )
            for number in range(20)
        ]
        super().__init__({"shops": features_from([json.dumps(shop).encode() for shop in shops])})

    async def schema(self, layer):
        return replace(await super().schema(layer), time=("opened",), types=Hierarchy(("kind",)))


def with_one_replaced(rng, text, separator, choices):
    parts = text.split(separator)
    parts[rng.randrange(len(parts))] = rng.choice(choices)
    return separator.join(parts)


def odd_query(rng):
    query = dict(rng.choice(QUERIES))
    match rng.randrange(7):
        case 0:
            name = rng.choice(list(query))
            query[name] = mutated_bytes(rng, query[name].encode())
        case 1 | 2:
            query |= rng.choice(QUERIES)
            name = rng.choice(list(query))
            query[name] = with_one_replaced(rng, query[name], ",", ODD_TEXTS)
        case 3:
            query = {"filter": mutated_bytes(rng, rng.choice(TEXT_FILTERS).encode())}
        case 4:
            choices = rng.choice((WORDS, NUMBERS, ODD_TEXTS))
            query = {"filter": with_one_replaced(rng, rng.choice(TEXT_FILTERS), " ", choices)}
        case 5:
            odd = (*ODD_VALUES, float("nan"), float("inf"), 10**400, "\ud800")
            text = json.dumps(mutated_tree(rng, rng.choice(JSON_FILTERS), odd)).encode()
            text = mutated_bytes(rng, text) if rng.random() < 0.2 else text
            query = {"filter": text, "filter-lang": "cql2-json"}
        case _:
            cursor = mutated_tree(rng, [1, 3, 0, rng.getrandbits(rng.randint(1, 60)), 5, [2], 0, 0])
            packed = msgspec.msgpack.encode(cursor)
            packed = mutated_bytes(rng, packed) if rng.random() < 0.2 else packed
            query["cursor"] = base64.urlsafe_b64encode(packed)
    return query


def target_of(path, query):
    return quote(path) + "?" + "&".join(f"{name}={quote(text)}" for name, text in query.items())


def odd_request(rng):
    if rng.random() < 0.8:
        return request(target_of(ITEMS, odd_query(rng)))
    path = rng.choice((*PATHS, ITEMS)).encode()
    path = b"/" + mutated_bytes(rng, path[1:]) if rng.random() < 0.3 else path
    headers = []
    for header in rng.sample(HEADERS, 3):
        name, value = header.split(": ")
        value = (
            mutated_bytes(rng, value.encode()).decode("latin-1") if rng.random() < 0.5 else value
        )
        headers.append(f"{name}: {value}")
    target = target_of(path, odd_query(rng) if rng.random() < 0.2 else {})
    return request(target, rng.choice(("GET", "GET", "HEAD", "OPTIONS", "POST")), *headers)


async def test_no_request_is_a_bug(caplog):
    app = create_app(
        Backend(Shops()), title="", status=dict, cors_origins=["http://localhost:5173"]
    )
    async with open_gateway(KnownHosts([], app), HOST, 0) as port:

        async def ask(sent):
            async with connected(port) as client:
                return await client.ask(sent)

        for query in (
            *QUERIES,
            *({"filter": text} for text in TEXT_FILTERS),
            *({"filter": json.dumps(tree), "filter-lang": "cql2-json"} for tree in JSON_FILTERS),
        ):
            reply = await ask(request(target_of(ITEMS, query)))
            assert reply.status == 200, reply.body
        for seed in seeds(200):
            sent = odd_request(random.Random(seed))
            reply = await ask(sent)
            # 504 is the answer to only-if-cached.
            is_sound = reply.status < 500 or reply.status == 504
            assert is_sound, f"The seed was {seed}: {sent[:500]}"
            assert not caplog.records, f"The seed was {seed}."
