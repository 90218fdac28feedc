"""An ArcGIS feature service in memory."""

import random
import sqlite3
from urllib.parse import parse_qsl

import httpx2

from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.sources.opening import remote_service

from .scripted_server import decoded

HOME = "http://gis.test/arcgis/rest/services/City/FeatureServer"
CAP = 7
NAMES = ["O'Brien", "' OR ''='", "São", "plain", None]
TYPES = {"FID": "OID", "name": "String", "levels": "Integer", "seen": "Date", "Shape": "Geometry"}
BOX = Box(1, 1, 8, 8)


class Arcgis:
    """One layer of points, with SQLite to read `where`."""

    def __init__(self, *, pages=True, flag="top", examined=1, heaviest=CAP, types=TYPES, **info):
        rng = random.Random(1)
        self.rows = [
            {"FID": 100 + 3 * n, "name": NAMES[n % 5], "levels": n % 4, "seen": None}
            for n in range(45)
        ]
        self.shapes = {
            r["FID"]: {"x": rng.uniform(0, 9), "y": rng.uniform(0, 9)} for r in self.rows
        }
        self.flag, self.examined, self.heaviest = flag, examined, heaviest
        self.info = {
            "id": 3,
            "name": "Street trees",
            "type": "Feature Layer",
            "maxRecordCount": CAP,
            "fields": [{"name": n, "type": f"esriFieldType{t}"} for n, t in types.items()],
            "supportedQueryFormats": "JSON, geoJSON" if flag == "properties" else "JSON",
            "advancedQueryCapabilities": {"supportsPagination": pages},
            **info,
        }
        self.others, self.interruptions, self.queries = [], [], []

    def service(self, url=HOME):
        client = httpx2.AsyncClient(transport=httpx2.MockTransport(self.handle))
        return remote_service(client, httpx2.URL(url))

    async def fetch(self, box=BOX, url=HOME):
        return decoded((await self.service(url).fetch("Street_trees", box, None)).features)

    def inside(self, box):
        return [
            number
            for number, at in self.shapes.items()
            if box[0] <= at["x"] <= box[2] and box[1] <= at["y"] <= box[3]
        ]

    def handle(self, request):
        asked = dict(request.url.params) | dict(parse_qsl(request.content.decode()))
        layers = [self.info, *self.others]
        step = request.url.path.rpartition("/")[2]
        if step == "query":
            self.queries.append(asked)
            document = self.interruptions.pop(0) if self.interruptions else self._query(asked)
        elif step == "layers":
            document = {"layers": layers} if "FeatureServer" in request.url.path else error(400)
        elif step.isdecimal():
            document = next(layer for layer in layers if layer["id"] == int(step))
        else:
            document = {"layers": [{"id": layer["id"]} for layer in layers]}
        return httpx2.Response(200, json=document)

    def _query(self, asked):
        rows = self._matching(asked)
        if asked.get("returnCountOnly") == "true":
            return {"count": len(rows)}
        if asked.get("returnIdsOnly") == "true":
            return {"objectIds": [row["FID"] for row in rows]}
        if "orderByFields" in asked:
            rows.sort(key=lambda row: row[asked["orderByFields"]])
        pages = self.info["advancedQueryCapabilities"]["supportsPagination"]
        if "resultOffset" in asked and not pages:
            return error(400, "Pagination is not supported.")
        start = int(asked.get("resultOffset", 0))
        end = start + min(CAP, int(asked.get("resultRecordCount", CAP)))
        if "geometry" in asked and self.examined > 1:
            # The index offers candidates, and the offsets count those that then fail.
            rows = [each for row in rows for each in (*[None] * (self.examined - 1), row)]
        page = list(filter(None, rows[start:end]))
        if len(page) > self.heaviest:
            return error(500, "Error performing query operation")
        return self._printed(page, asked, {"exceededTransferLimit": end < len(rows)})

    def _matching(self, asked):
        if "objectIds" in asked:
            return [row for row in self.rows if str(row["FID"]) in asked["objectIds"].split(",")]
        database = sqlite3.connect(":memory:")
        database.execute(f"CREATE TABLE t ({','.join(self.rows[0])})")
        marks = ",".join("?" * len(self.rows[0]))
        database.executemany(f"INSERT INTO t VALUES ({marks})", [[*r.values()] for r in self.rows])
        numbers = {n for (n,) in database.execute(f"SELECT FID FROM t WHERE {asked['where']}")}
        database.close()
        if "geometry" in asked:
            numbers &= set(self.inside([float(n) for n in asked["geometry"].split(",")]))
        return [row for row in reversed(self.rows) if row["FID"] in numbers]

    def _printed(self, rows, asked, flag):
        names = self.rows[0] if asked["outFields"] == "*" else asked["outFields"].split(",")
        pairs = [({name: row[name] for name in names}, self.shapes[row["FID"]]) for row in rows]
        if asked["f"] == "json":
            features = [{"attributes": values, "geometry": shape} for values, shape in pairs]
            return {"features": features, **(flag if self.flag == "top" else {})}
        features = [
            {"properties": values, "geometry": {"type": "Point", "coordinates": [*shape.values()]}}
            for values, shape in pairs
        ]
        return {"type": "FeatureCollection", "features": features, "properties": flag}


def error(code, *details):
    return {"error": {"code": code, "message": "Failed", "details": details}}
