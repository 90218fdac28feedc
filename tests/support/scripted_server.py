"""An OGC API - Features server in memory, which misbehaves in the ways that real ones do."""

import json
import random
import sqlite3
from contextlib import closing
from dataclasses import dataclass, field

import httpx2
import shapely
import trio
from shapely.geometry import shape

from parcelmesh.cache.sources.opening import remote_service

HOME = "http://maps.test/ogc"
FILTER_CLASSES = [
    "http://www.opengis.net/spec/ogcapi-features-3/1.0/conf/features-filter",
    "http://www.opengis.net/spec/cql2/1.0/conf/cql2-text",
]


def feature(feature_id, kind, coordinates, /, **properties):
    """A GeoJSON feature; `None` leaves out the id, or the geometry."""
    geometry = kind and {"type": kind, "coordinates": coordinates}
    named = {} if feature_id is None else {"id": feature_id}
    return {"type": "Feature", **named, "geometry": geometry, "properties": properties}


def scattered(count, seed=0):
    """Points and short lines between 0 and 10 degrees, each with a `serial` of its own."""
    rng = random.Random(seed)
    features = []
    for serial in range(count):
        x, y = rng.uniform(0, 9), rng.uniform(0, 9)
        line = "LineString", [[x, y], [x + rng.random(), y + rng.random()]]
        kind, coordinates = line if serial % 4 == 0 else ("Point", [x, y])
        features.append(feature(f"f{serial}", kind, coordinates, serial=serial))
    return features


def decoded(features):
    return [json.loads(text) for text in features.encoded]


class Trickle(httpx2.AsyncByteStream):
    async def __aiter__(self):
        while True:
            await trio.sleep(1)
            yield b" "


class CutOff(httpx2.AsyncByteStream):
    async def __aiter__(self):
        yield b'{"features":['
        raise httpx2.RemoteProtocolError("closed early")


FAILURES = {
    "500": lambda: httpx2.Response(500, json={"detail": "Out of memory"}),
    "502": lambda: httpx2.Response(502),
    "504": lambda: httpx2.Response(504),
    "HTML": lambda: httpx2.Response(200, html="<html>Something went wrong</html>"),
    "an error under 200": lambda: httpx2.Response(200, json={"error": "Out of memory"}),
    "a remark": lambda: httpx2.Response(200, json={"features": [], "remark": "Timed out"}),
    "half a document": lambda: httpx2.Response(200, text='{"features":[{"id":1},'),
    "a cut-off body": lambda: httpx2.Response(200, stream=CutOff()),
    "a trickle": lambda: httpx2.Response(200, stream=Trickle()),
}


@dataclass
class ScriptedServer:
    """Serves one layer, `things`. By default it does everything right."""

    features: list
    page_cap: int = 10_000
    refuses_large_limits: bool = False
    count: str = "always"  # or "never", "when it fits", "of the page"
    count_cap: int = 10**9
    links: str = "offset"
    """Or "none", "opaque", "after any full page", "elsewhere", "by the limit asked", "always",
    "flag" (no link, only `exceededTransferLimit`)."""
    offsets: str = "honoured"  # or "ignored", "refused", "if sorted", "up to the count cap"
    seam: int = 0
    """Rows that each later page skips or, if negative, repeats."""
    shuffles: bool = False
    sorts: bool = True
    thins: float = 0.0
    """The share of rows that fail a test after paging, which leaves pages short or empty."""
    ids: str = "own"  # or "none", "row numbers", "running", "new each time"
    matches: str = "exactly"  # or "envelopes", "contained"
    heavy_page: int = 10**9
    heavy_answer: int = 10**9
    """It fails with more features than these on a page, or in a box."""
    failure: str = "500"  # or another of `FAILURES`
    stumbles_every: int = 10**9
    """Every so many requests for items, it answers 429 or 504."""
    unplaced_match_every_box: bool = False
    box_decimals: int = 12
    box_slack: float = 0.0
    """The share of its longer side that it adds all round a box, as projecting one does."""
    queryables: dict | None = None
    returnables: dict | None = None
    filters: str = "not offered"  # or "honoured", "ignored", "refused", "in any case", "uncounted"
    columns: str = "not offered"
    """Or "honoured", "ignored", "refused", "geometry if named", "no geometry", "no id"."""
    interruptions: list = field(default_factory=list)
    """Answers to the next requests: responses, exceptions, or `None` for the usual answer."""
    requests: list = field(default_factory=list)

    def __post_init__(self):
        self._rng = random.Random(0)
        self._ids_given = self._item_count = 0
        self._shapes = [each["geometry"] and shape(each["geometry"]) for each in self.features]

    def service(self, url=HOME):
        client = httpx2.AsyncClient(transport=httpx2.MockTransport(self.handle))
        return remote_service(client, httpx2.URL(url))

    @property
    def item_requests(self):
        return [request for request in self.requests if "/items" in request.url.path]

    def handle(self, request):
        assert request.url.host == "maps.test", f"{request.url} left the host"
        self.requests.append(request)
        interruption = self.interruptions.pop(0) if self.interruptions else None
        if isinstance(interruption, Exception):
            raise interruption
        if interruption is not None:
            return interruption
        items = {"rel": "items", "type": "application/geo+json"}
        collection = {
            "id": "things",
            "title": "Things",
            "extent": {"spatial": {"bbox": [[0, 0, 10, 10]]}},
            "links": [items | {"href": f"{HOME}/collections/things/items"}],
        }
        tiles = {"id": "tiles", "links": [{"rel": "self", "href": "tiles"}]}
        documents = {
            "/ogc": {"links": [{"rel": "data", "href": f"{HOME}/collections"}]},
            "/ogc/collections": {"collections": [collection, tiles]},
            "/ogc/collections/things": collection,
            **self._claims(),
        }
        path = request.url.path.rstrip("/")
        if path == "/ogc/collections/things/items":
            return self._items(request.url)
        documents |= {f"/ogc/collections/things/items/{f.get('id')}": f for f in self.features}
        if path in documents:
            return httpx2.Response(200, json=documents[path])
        return httpx2.Response(404, json={"description": "Not found"})

    def _claims(self):
        claims = {}
        if self.filters != "not offered":
            claims["/ogc/conformance"] = {"conformsTo": FILTER_CLASSES}
        if self.columns != "not offered":
            items = {"get": {"parameters": [{"$ref": "#/components/parameters/columns"}]}}
            claims["/ogc/api"] = {
                "paths": {"/collections/things/items": items},
                "components": {"parameters": {"columns": {"name": "properties"}}},
            }
        for name, columns in (("queryables", self.queryables), ("schema", self.returnables)):
            if columns is not None:
                claims[f"/ogc/collections/things/{name}"] = {"properties": columns}
        return claims

    def _items(self, url):
        for parameter, habit in (("filter", self.filters), ("properties", self.columns)):
            if parameter in url.params and habit in ("not offered", "refused"):
                return httpx2.Response(400, json={"detail": "Unknown parameter"})
        limit = int(url.params["limit"])
        if limit > self.page_cap and self.refuses_large_limits:
            return httpx2.Response(422, json={"detail": "The limit is too large"})
        order = url.params.get("sortby")
        if order and not self.sorts:
            return httpx2.Response(400, json={"detail": "Unknown parameter"})
        if "offset" in url.params and (
            self.offsets == "refused" or (self.offsets == "if sorted" and not order)
        ):
            return httpx2.Response(400, json={"detail": "Cannot page this way"})
        self._item_count += 1
        if self._item_count % self.stumbles_every == 0:
            return httpx2.Response(self._rng.choice([429, 504]))
        return self._page(url, min(limit, self.page_cap), order)

    def _page(self, url, limit, order):
        offset = int(url.params.get("offset", 0)) if self.offsets != "ignored" else 0
        offset = int(url.params["token"], 16) if "token" in url.params else offset
        matching = self._matching(url.params.get("bbox"), order)
        in_box = len(matching)
        if "filter" in url.params and self.filters != "ignored":
            matching = self._filtered(matching, url.params["filter"])
        if self.offsets == "up to the count cap":
            matching = matching[: self.count_cap]
        rows = self._with_gaps(matching)
        start = offset and max(0, offset + self.seam)
        window = rows[start : start + limit]
        page = [each for each in window if each]
        if len(page) > self.heavy_page or in_box > self.heavy_answer:
            return FAILURES[self.failure]()
        if "properties" in url.params and self.columns != "ignored":
            page = [self._projected(each, url.params["properties"].split(",")) for each in page]
        document = {"type": "FeatureCollection", "features": page, "links": []}
        if self.count == "always" or (self.count == "when it fits" and len(rows) <= limit):
            document["numberMatched"] = min(len(matching), self.count_cap)
        elif self.count == "of the page":
            document["numberMatched"] = len(page)
        if self.filters == "uncounted":
            document["numberMatched"] = in_box
        more = start + limit < len(rows)
        more = {"after any full page": len(window) == limit, "always": True}.get(self.links, more)
        if more and self.links == "flag":
            document["properties"] = {"exceededTransferLimit": True}
        elif more and self.links != "none":
            asked = int(url.params["limit"])
            end = offset + (asked if self.links == "by the limit asked" else len(window))
            step = {"token": f"{end:x}"} if self.links == "opaque" else {"offset": end}
            host = "elsewhere.test" if self.links == "elsewhere" else url.host
            href = str(url.copy_merge_params(step).copy_with(host=host))
            document["links"].append({"rel": "next", "href": href})
        return httpx2.Response(200, json=document)

    def _with_gaps(self, matching):
        """With `None` for each row that is dropped after paging."""
        rng, rows = random.Random(len(matching)), []
        for each in matching:
            while rng.random() < self.thins:
                rows.append(None)
            rows.append(each)
        return rows

    def _filtered(self, features, text):
        """Basic CQL2 is SQL, and times that are written alike compare as text."""
        collation = "NOCASE" if self.filters == "in any case" else "BINARY"
        columns = ", ".join(f'"{name}" COLLATE {collation}' for name in self.queryables)
        rows = [[each["properties"].get(name) for name in self.queryables] for each in features]
        with closing(sqlite3.connect(":memory:")) as database:
            database.create_function("TIMESTAMP", 1, str)
            database.execute("PRAGMA case_sensitive_like = ON")
            database.execute(f"CREATE TABLE things ({columns})")
            marks = ", ".join("?" * len(self.queryables))
            database.executemany(f"INSERT INTO things VALUES ({marks})", rows)
            hits = database.execute(f"SELECT rowid FROM things WHERE {text} ORDER BY rowid")
            return [features[row - 1] for (row,) in hits]

    def _projected(self, each, names):
        kept = each | {"properties": {n: v for n, v in each["properties"].items() if n in names}}
        is_unnamed = self.columns == "geometry if named" and "geometry" not in names
        if is_unnamed or self.columns == "no geometry":
            kept["geometry"] = None
        if self.columns == "no id":
            del kept["id"]
        return kept

    def _matching(self, bbox, order):
        matching = list(self.features)
        if bbox is not None:
            box = shapely.box(*(round(float(x), self.box_decimals) for x in bbox.split(",")))
            west, south, east, north = box.bounds
            slack = self.box_slack * max(east - west, north - south)
            box = shapely.box(west - slack, south - slack, east + slack, north + slack)
            shapes = shapely.envelope(self._shapes) if self.matches == "envelopes" else self._shapes
            test = shapely.covered_by if self.matches == "contained" else shapely.intersects
            hits = test(shapes, box) if matching else []
            matching = [
                each
                for each, hit in zip(matching, hits, strict=True)
                if hit or (self.unplaced_match_every_box and not each["geometry"])
            ]
        if self.shuffles:
            self._rng.shuffle(matching)
        for name in reversed(order.split(",") if order else []):
            matching.sort(key=lambda each, name=name: str(each["properties"].get(name)))
        if self.ids in ("running", "new each time"):
            first, self._ids_given = self._ids_given + 1, self._ids_given + len(matching)
            form = "{}" if self.ids == "running" else "things.fid--5e1f_18c2a_-{:x}"
            return [each | {"id": form.format(n)} for n, each in enumerate(matching, first)]
        if self.ids == "none":
            return [{name: each[name] for name in each if name != "id"} for each in matching]
        if self.ids == "row numbers":
            # Like tipg, which numbers the rows before it sorts them.
            return [each | {"id": row} for row, each in enumerate(matching, 1)][::-1]
        return matching
