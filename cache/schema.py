"""A layer's columns, and what its back-end can do with them."""

from collections.abc import Mapping
from typing import Literal

import msgspec

from .errors import RequestError

MAX_NAMES_IN_ERROR = 60
EVERY_LAYER = ""
GEOMETRY_NAMES = ("geom", "geometry")

Kind = Literal["string", "integer", "number", "boolean", "date", "timestamp", "any"]
"""`any` is for lists, objects, values of several kinds, and columns seen only as null."""
TIME_KINDS = ("date", "timestamp")


class Hierarchy(msgspec.Struct, frozen=True, omit_defaults=True):
    """A layer's types, as its overlay declares them."""

    path: tuple[str, ...]
    """The properties that hold the type, from the most general."""
    subtypes: dict[str, tuple[str, ...]] = {}
    """On a path of one property, values that count as the supertype too. On a longer path,
    values of the next property that occur under no other supertype."""


class Declared(msgspec.Struct, frozen=True, omit_defaults=True):
    """What an overlay's founder says about a layer."""

    types: Hierarchy | None = None
    time: tuple[str, ...] = ()
    max_age: float | None = None
    """Seconds, in place of the overlay's."""
    strict: bool = False
    """The back-end's version counters are checked for every answer."""


class Schema(msgspec.Struct, frozen=True, omit_defaults=True):
    properties: dict[str, Kind]
    geometry_name: str = "geometry"
    geometry_type: str | None = None
    """The GeoJSON type of every feature, where that is known."""
    time: tuple[str, ...] = ()
    """What `datetime` tests: one property, or a start and an end."""
    types: Hierarchy | None = None
    filterable: tuple[str, ...] = ()
    """The properties by whose ranges, values and nulls the back-end can select. The back-end has
    declared their kinds: a kind guessed from a sample would not do."""
    matches_patterns: bool = False
    """It can also test those properties with a `LIKE` whose only special character is `%`."""
    projects: bool = False
    """It can leave properties out, and its ids do not depend on them."""
    count: int | None = None
    """How many features the layer has, where the true total is known."""

    def kind_of(self, name: str) -> Kind:
        if name in self.properties:
            return self.properties[name]
        known = ", ".join(list(self.properties)[:MAX_NAMES_IN_ERROR]) or "(it has none)"
        more = (
            ", or another from its queryables" if len(self.properties) > MAX_NAMES_IN_ERROR else ""
        )
        raise RequestError(f"The layer has no property {name[:80]!r}; use one of: {known}{more}.")

    def is_geometry(self, name: str) -> bool:
        return name not in self.properties and name in (self.geometry_name, *GEOMETRY_NAMES)


def as_declared(schema: Schema, layer: str, declarations: Mapping[str, Declared]) -> Schema:
    """With what was declared for this layer, or else for every layer that has the properties."""
    for name in (EVERY_LAYER, layer):
        declared = declarations.get(name, Declared())
        if declared.types and schema.properties.keys() >= set(declared.types.path):
            schema = msgspec.structs.replace(schema, types=declared.types)
        if declared.time and schema.properties.keys() >= set(declared.time):
            # A back-end may call its times text, in which case it cannot select by them.
            timed: dict[str, Kind] = {
                each: "timestamp"
                for each in declared.time
                if schema.properties[each] not in TIME_KINDS
            }
            schema = msgspec.structs.replace(
                schema,
                time=declared.time,
                properties=schema.properties | timed,
                filterable=tuple(each for each in schema.filterable if each not in timed),
            )
    return schema
