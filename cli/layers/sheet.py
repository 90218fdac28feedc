"""An answer as rows and columns, for every format but GeoJSON."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import msgspec
from shapely.geometry.base import BaseGeometry

from ...bootstrap.client.pages import Page, Question
from ...cache.geojson import geometries_of

DISTANCE_DECIMALS = 3  # millimetres

Row = dict[str, Any]


class _Feature(msgspec.Struct):
    id: Any = None
    properties: Row | None = None


@dataclass(frozen=True, slots=True)
class Sheet:
    columns: list[str]
    """The id, the distance if there is one, and every property that any feature has."""
    rows: list[Row]
    """Sparse, as most tags are rare."""
    geometries: list[BaseGeometry | None]

    @classmethod
    def of(cls, pages: Iterable[Page], question: Question) -> "Sheet":
        decoder = msgspec.json.Decoder(_Feature)
        features: list[_Feature] = []
        distances: list[float] = []
        geometries: list[BaseGeometry | None] = []
        for page in pages:
            features += map(decoder.decode, page.features)
            geometries += geometries_of(list(map(bytes, page.features))).tolist()
            distances += page.distances
        rows = [feature.properties or {} for feature in features]
        names = dict.fromkeys(name for row in rows for name in row)
        added = {"id": [feature.id for feature in features]}
        if question.near is not None:
            added["distance_m"] = [round(metres, DISTANCE_DECIMALS) for metres in distances]
        # The properties keep their names, and the added columns make way.
        added = {free_name(name, names): values for name, values in added.items()}
        for name, values in added.items():
            for row, value in zip(rows, values, strict=True):
                row[name] = value
        return cls([*added, *names], rows, geometries)


def free_name(name: str, taken: Collection[str]) -> str:
    """Case does not tell columns apart, in SQLite or in a spreadsheet's tables."""
    lowered = {each.lower() for each in taken}
    while name.lower() in lowered:
        name += "_"
    return name


def as_text(value: object) -> str:
    return value if isinstance(value, str) else msgspec.json.encode(value).decode()
