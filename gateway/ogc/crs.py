"""Coordinate systems other than CRS84, and features in them. Everything here blocks."""

import math
import re
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from ...cache.errors import RequestError

CRS84 = "http://www.opengis.net/def/crs/OGC/1.3/CRS84"
LATITUDE_FIRST = "http://www.opengis.net/def/crs/EPSG/0/4326"
WEB_MERCATOR = "http://www.opengis.net/def/crs/EPSG/0/3857"

Pairs = NDArray[np.float64]

_NAME = re.compile(
    r"(?:https?://www\.opengis\.net/def/crs/|urn:ogc:def:crs:)?"
    r"(?:EPSG[:/](?:[0-9.]*[:/])?([1-9][0-9]{0,7})|(?:OGC[:/](?:[0-9.]*[:/])?)?CRS84h?)",
    re.IGNORECASE,
)
_NULL = msgspec.Raw(b"null")
_MEMBERS = msgspec.json.Decoder(dict[str, msgspec.Raw])


def parse_crs(text: str) -> str:
    """The URI of a system that is given by its URI, its URN or as `EPSG:CODE`."""
    match = _NAME.fullmatch(text.strip("[]<>"))
    if match is None:
        raise RequestError(
            f"{text[:80]!r} does not name a coordinate system; "
            f"write it like {WEB_MERCATOR} or EPSG:3857."
        )
    return f"http://www.opengis.net/def/crs/EPSG/0/{match[1]}" if match[1] else CRS84


class System:
    """Its coordinates are always in the order of its own axes."""

    def __init__(self, uri: str) -> None:
        # Most requests need no PROJ, and loading it would slow every start.
        from pyproj import CRS, Transformer
        from pyproj.exceptions import ProjError

        self.name = f"EPSG:{uri.rpartition('/')[2]}"
        refusal = RequestError(
            f"{self.name} is not a known system of map coordinates; "
            "use the EPSG code of a geographic or projected one."
        )
        try:
            crs = CRS(self.name)
            # A compound system would promise heights above its own datum.
            if crs.is_compound or not (crs.is_geographic or crs.is_projected):
                raise refusal
            self._transformer = Transformer.from_crs("OGC:CRS84", crs)
        except ProjError:
            raise refusal from None
        first, second = crs.axis_info[:2]
        self.east_axis = int(second.direction in ("east", "west"))
        self.reach = [math.inf, math.inf]
        """On each axis, how far from zero the world's edge is, if there is such an edge."""
        if crs.is_geographic:
            half_turn = round(math.pi / first.unit_conversion_factor, 9)
            self.reach = [half_turn / 2, half_turn / 2]
            self.reach[self.east_axis] = half_turn
        else:
            ends = self.from_degrees(np.array([[-180.0, 0.0], [180.0, 0.0]]))
            west, east = ends[:, self.east_axis].tolist()
            if east > 1 and math.isclose(west, -east):
                self.reach[self.east_axis] = east

    def from_degrees(self, points: Pairs) -> Pairs:
        """Infinite where the system has no coordinates."""
        return self._moved(points, "FORWARD")

    def to_degrees(self, points: Pairs) -> Pairs:
        return self._moved(points, "INVERSE")

    def _moved(self, points: Pairs, direction: str) -> Pairs:
        moved: Any = self._transformer.transform(points[:, 0], points[:, 1], direction=direction)
        return np.column_stack(moved)

    def reprojected(self, encoded: list[bytes]) -> list[bytes]:
        """Only the first two numbers of each position change, and any `bbox` member goes."""
        positions: list[list[Any]] = []
        features: list[dict[str, Any]] = []
        for text in encoded:
            members: dict[str, Any] = _MEMBERS.decode(text)
            members["geometry"] = msgspec.json.decode(members.get("geometry", _NULL))
            _collect_positions(members, positions)
            features.append(members)
        degrees = np.array([position[:2] for position in positions], dtype=float).reshape(-1, 2)
        moved = self.from_degrees(degrees)
        if len(lost := degrees[~np.isfinite(moved).all(axis=1)]):
            raise RequestError(
                f"A feature reaches {lost[0, 0]:g},{lost[0, 1]:g}, where {self.name} has no "
                "coordinates; ask for a smaller box or another crs."
            )
        for position, pair in zip(positions, moved.tolist(), strict=True):
            position[:2] = pair
        return [msgspec.json.encode(feature) for feature in features]


def _collect_positions(feature: dict[str, Any], positions: list[list[Any]]) -> None:
    waiting: list[Any] = [feature]
    while waiting:
        node: Any = waiting.pop()
        if type(node) is dict:
            members: Any = node  # pyright: ignore[reportUnknownVariableType]
            members.pop("bbox", None)
            waiting += map(members.get, ("geometry", "geometries", "coordinates"))
        elif node and isinstance(node[0], list | dict):
            waiting += node
        elif node and node[0] is not None:
            positions.append(node)
