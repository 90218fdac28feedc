"""Types and subtypes, as filters and as implications between terms."""

from collections.abc import Sequence

from ..errors import RequestError
from ..filters.expressions import Call, Expression, Literal, Property, all_of, any_of
from ..schema import Hierarchy, Schema
from .descriptions import Attribute, Term, both
from .values import Values

MAX_TYPES = 256
STEP = "/"


def types_filter(names: Sequence[str], schema: Schema) -> Expression:
    """Selects the features of any of these types, such as `amenity` or `amenity/cafe`."""
    if schema.types is None:
        raise RequestError(
            "The layer has no declared types; use a filter, or start the overlay with --types."
        )
    if len(names) > MAX_TYPES:
        raise RequestError(f"A query may name {MAX_TYPES} types; name their supertype instead.")
    return any_of(*(_type_filter(name, schema.types, schema) for name in names))


def with_supertypes(term: Term, schema: Schema) -> Term:
    """The term with what it implies spelt out, so that a cached supertype is seen to cover it."""
    if schema.types is None:
        return term
    path, parents = schema.types.path, _parents(schema.types)
    for depth in range(len(path) - 1, 0, -1):
        values = dict(term).get(Attribute(path[depth], "string"))
        names = values.listed() if values and not values.null else None
        if not names or path[depth - 1] not in schema.filterable:
            continue
        if all(name in parents and _depth_of(str(name), parents) == depth for name in names):
            supertypes = Values.among(parents[str(name)] for name in names)
            implied = both(term, ((Attribute(path[depth - 1], "string"), supertypes),))
            # A contradiction of the declaration is the back-end's to settle.
            term = implied or term
    return term


def _type_filter(name: str, types: Hierarchy, schema: Schema) -> Expression:
    def has(property_name: str, *values: str) -> Expression:
        column = Property(property_name, schema.kind_of(property_name))
        return Call("in", (column, *map(Literal, values)))

    if len(types.path) == 1:
        return has(types.path[0], *_with_descendants(name, types))
    steps = name.split(STEP, len(types.path) - 1)
    depth = _depth_of(steps[0], _parents(types))
    if depth + len(steps) > len(types.path):
        raise RequestError(
            f"The type {name[:80]!r} is deeper than {' > '.join(types.path)}; drop its last step."
        )
    return all_of(*(has(types.path[depth + at], step) for at, step in enumerate(steps)))


def _with_descendants(name: str, types: Hierarchy) -> list[str]:
    found = [name]
    for each in found:
        found += (subtype for subtype in types.subtypes.get(each, ()) if subtype not in found)
    return found


def _parents(types: Hierarchy) -> dict[str, str]:
    """Only of the subtypes that have one supertype."""
    parents: dict[str, list[str]] = {}
    for supertype, subtypes in types.subtypes.items():
        for subtype in subtypes:
            parents.setdefault(subtype, []).append(supertype)
    return {subtype: above[0] for subtype, above in parents.items() if len(set(above)) == 1}


def _depth_of(name: str, parents: dict[str, str]) -> int:
    seen = {name}
    while name in parents and parents[name] not in seen:
        name = parents[name]
        seen.add(name)
    return len(seen) - 1
