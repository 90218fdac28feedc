"""A stand-in for Overpass, written to its manual and sharing no code with parcelmesh.

As on the real one, boxes are south, west, north, east and match outlines only, and `is_in` knows
closed ways but of relations only those with a name. `python overpass_server.py FILE PORT` serves
a JSON list of elements on loopback.
"""

import json
import re
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import parse_qs

import numpy as np
import shapely

TOKEN = re.compile(r'\s*("(?:[^"\\]|\\.)*"|->|-?\d+(?:\.\d+)?|\w+|![=~]|\S)')
TYPES = {kind: [kind] for kind in ("node", "way", "relation")}
TYPES["nwr"] = list(TYPES)
TIMED_OUT = 'runtime error: Query timed out in "query" at line 1 after 6 seconds.'


def node(number, x, y, **tags):
    return {"type": "node", "id": number, "lat": y, "lon": x, "tags": tags}


def way(number, line, **tags):
    return {"type": "way", "id": number, "geometry": _vertices(line), "tags": tags}


def relation(number, lines_with_roles, **tags):
    members = [
        {"type": "way", "ref": number * 10_000 + n, "role": role, "geometry": _vertices(line)}
        for n, (line, role) in enumerate(lines_with_roles)
    ]
    return {"type": "relation", "id": number, "members": members, "tags": tags}


def _vertices(line):
    return [position and {"lat": position[1], "lon": position[0]} for position in line]


def _traces(element):
    """A list of positions for each node and way in it."""
    parts = element.get("members", [element])
    traces = [[part] if "lat" in part else part.get("geometry", []) for part in parts]
    return [[(v["lon"], v["lat"]) for v in trace if v] for trace in traces if any(trace)]


class OverpassServer:
    def __init__(self, elements, most_searched=None):
        """A statement that finds more than `most_searched` elements times out."""
        self.elements = sorted(elements, key=lambda e: (list(TYPES).index(e["type"]), e["id"]))
        self.most_searched = most_searched or len(elements)
        self.queries = []
        traces = [(n, t) for n, element in enumerate(self.elements) for t in _traces(element)]
        self._owners = np.array([n for n, _ in traces], dtype=int)
        shapes = [shapely.linestrings(t) if len(t) > 1 else shapely.points(t[0]) for _, t in traces]
        self._outlines = shapely.STRtree(shapes)

    def answer(self, form):
        """The status and body for a posted form."""
        query = parse_qs(form.decode())["data"][0]
        self.queries.append(query)
        try:
            document = {"elements": _Run(self, query).printed()}
        except TimeoutError:
            document = {"elements": [], "remark": TIMED_OUT}
        except (ValueError, LookupError, re.error) as error:
            return 400, f"<p><strong>Error</strong>: line 1: parse error: {error} </p>".encode()
        return 200, json.dumps({"version": 0.6, **document}).encode()

    def crossing(self, south, west, north, east):
        if not (-90 <= south <= north <= 90 and -180 <= west <= east <= 180):
            raise ValueError("bad bounding box")
        box = shapely.box(west, south, east, north)
        return set(self._owners[self._outlines.query(box, "intersects")].tolist())

    def around(self, y, x):
        return {n for n in self.crossing(y, x, y + 1e-9, 180) if _holds(self.elements[n], x, y)}


def _holds(element, x, y):
    traces, tags = _traces(element), element["tags"]
    if element["type"] == "relation":
        is_area = tags.get("type") in ("multipolygon", "boundary") and "name" in tags
    else:
        is_area = element["type"] == "way" and traces[0][0] == traces[0][-1]
    edges = [(*trace[n], *trace[n + 1]) for trace in traces for n in range(len(trace) - 1)]
    crossings = sum(
        (y1 > y) != (y2 > y) and x < x1 + (y - y1) * (x2 - x1) / (y2 - y1)
        for x1, y1, x2, y2 in edges
    )
    return is_area and crossings % 2 == 1


class _Run:
    """Parses a query and carries it out in one pass. A set holds indices of elements."""

    def __init__(self, server, query):
        self._server = server
        self._tokens = TOKEN.findall(query)[::-1]
        self._sets = {"_": set()}
        self._areas = {}

    def printed(self):
        settings = {}
        while self._skip("["):
            name, _, settings[name], _ = (
                self._next(),
                self._need(":"),
                self._next(),
                self._need("]"),
            )
        self._need(";")
        if settings["out"] != "json" or not settings.keys() <= {"out", "timeout", "maxsize"}:
            raise ValueError("unknown setting")
        while not self._skip("out"):
            self._statement()
        self._need("geom")
        limit = None if self._tokens[-1] == ";" else int(self._next())
        self._need(";")
        if self._tokens:
            raise ValueError("text after the end")
        return [self._server.elements[n] for n in sorted(self._sets["_"])[:limit]]

    def _statement(self):
        word, store, found = self._next(), self._sets, set()
        if word == "(":
            while not self._skip(")"):
                found |= self._statement()
        elif word == "is_in":
            self._need("(")
            store, found = self._areas, self._server.around(*self._numbers())
        else:
            found = self._query(TYPES[word])
        store[self._need(".") and self._next() if self._skip("->") else "_"] = found
        self._need(";")
        return found

    def _query(self, types):
        elements, sets, tests = self._server.elements, [], []
        while self._tokens[-1] in ".[(":
            if self._skip("."):
                sets.append(self._sets[self._next()])
            elif self._skip("["):
                tests.append(self._tag_test())
            elif self._need("(") and self._skip("pivot"):
                sets.append(self._areas[self._need(".") and self._next()])
                self._need(")")
            elif len(numbers := self._numbers()) == 4:
                sets.append(self._server.crossing(*numbers))
            else:
                sets.append({n for n, each in enumerate(elements) if [each["id"]] == numbers})
        found = {
            n
            for n in (set.intersection(*sets) if sets else range(len(elements)))
            if elements[n]["type"] in types and all(test(elements[n]["tags"]) for test in tests)
        }
        if len(found) > self._server.most_searched:
            raise TimeoutError
        return found

    def _tag_test(self):
        absent, key = self._skip("!"), self._text()
        if self._skip("]"):
            return lambda tags: (key in tags) != absent
        operator, value = self._next(), self._text()
        flags = re.IGNORECASE if self._skip(",") and self._need("i") else 0
        self._need("]")
        patterns = {"=": rf"\A{re.escape(value)}\Z", "~": value}
        pattern, negated = re.compile(patterns[operator[-1]], flags), operator[0] == "!"
        return lambda tags: bool(key in tags and pattern.search(tags[key])) != negated

    def _numbers(self):
        numbers = [float(self._next())]
        while self._skip(","):
            numbers.append(float(self._next()))
        self._need(")")
        return numbers

    def _text(self):
        token = self._next()
        return json.loads(token) if token[0] == '"' else token

    def _next(self):
        return self._tokens.pop()

    def _skip(self, token):
        return self._tokens[-1] == token and bool(self._next())

    def _need(self, token):
        if not self._skip(token):
            raise ValueError(f"{token} expected")
        return True


def _serve(path, port):
    overpass = OverpassServer(json.loads(Path(path).read_bytes()), most_searched=20_000)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            status, body = overpass.answer(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(status if self.path == "/api/interpreter" else 404)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", int(port)), Handler) as server:
        print("listening", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    _serve(*sys.argv[1:])
