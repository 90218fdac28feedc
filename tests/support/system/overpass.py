"""The stand-in for Overpass as a process, and Porto turned back into OpenStreetMap elements."""

import json
import sys

from .. import overpass_server
from ..overpass_server import node, relation, way

PORT = 8000


def start_overpass(host, features):
    """Its address, on the loopback of a host of the LAN."""
    path = host.home / "elements.json"
    path.write_text(json.dumps([element_of(feature) for feature in features]))
    host.start(sys.executable, "-P", overpass_server.__file__, path, PORT).wait_for_output(
        "listening"
    )
    return f"http://127.0.0.1:{PORT}/api/interpreter"


def element_of(feature):
    """Relations have no roles, and each of their rings is two ways that run against each other."""
    tags = {name: str(value) for name, value in feature["properties"].items() if value is not None}
    tags[tags["kind"]] = tags.pop("type", "yes")
    shape, coordinates = feature["geometry"]["type"], feature["geometry"]["coordinates"]
    number = int(feature["id"][1:])
    match feature["id"][0], shape:
        case "n", _:
            return node(number, *coordinates, **tags)
        case "w", "LineString":
            return way(number, coordinates, **tags, area="no")
        case "w", _:
            is_plain_area = tags["kind"] in ("building", "landuse")
            return way(number, *coordinates, **tags, **({} if is_plain_area else {"area": "yes"}))
        case _, "MultiLineString":
            return relation(number, [(line, "") for line in coordinates], **tags, type="route")
    polygons = [coordinates] if shape == "Polygon" else coordinates
    rings = [ring for polygon in polygons for ring in polygon]
    halves = [(half, "") for ring in rings for half in (ring[:3], ring[:1:-1])]
    return relation(number, halves, **tags, type="multipolygon")
