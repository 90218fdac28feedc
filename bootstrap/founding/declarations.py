"""What a founder says about the layers' types and times: reading it, and checking it."""

import graphlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from ...cache.errors import RequestError
from ...cache.layers import Layer, layer_named
from ...cache.schema import EVERY_LAYER, TIME_KINDS, Declared, Hierarchy
from ...cache.source import Source
from ...cache.strict.mode import checked_strict
from ...cache.timing.tasks import gather

MAX_DECLARED_CHARACTERS = 32_000
MAX_CHECKED_LAYERS = 16  # for a declaration that names none; each costs the back-end a request
MAX_ECHO_CHARACTERS = 80
TEXT_KINDS = ("string", "any")

_Names = tuple[str, ...]
_Subtypes = dict[str, _Names]


@dataclass(frozen=True, slots=True)
class Declarations:
    """As typed. Only the back-end's layers tell `LAYER:` from the colon in `addr:city`."""

    types: Sequence[str] = ()
    subtypes: Sequence[str] = ()
    time: Sequence[str] = ()
    strict: Sequence[str] = ()
    """Layers; the empty name stands for all that have counters."""

    async def checked(self, backend: Source) -> dict[str, Declared]:
        """By layer, for the charter."""
        if sum(map(len, (*self.types, *self.subtypes, *self.time))) > MAX_DECLARED_CHARACTERS:
            raise RequestError(
                f"The declarations are longer than {MAX_DECLARED_CHARACTERS:,} characters; "
                "declare only the types that people ask for."
            )
        layers = await backend.layers()
        paths = _lists_by_layer("--types", self.types, ">", layers)
        times = _lists_by_layer("--time", self.time, ",", layers)
        hierarchies = _hierarchies(paths, _subtypes_by_layer(self.subtypes, layers))
        for layer, hierarchy in hierarchies.items():
            _check_subtypes(hierarchy)
            await _check_properties("--types", layer, hierarchy.path, TEXT_KINDS, backend)
        for layer, names in times.items():
            if len(names) > 2:
                raise RequestError(
                    f"--time names {len(names)} properties; give one, or a start and an end."
                )
            await _check_properties("--time", layer, names, (*TIME_KINDS, *TEXT_KINDS), backend)
        strict = await checked_strict(backend, self.strict)
        return {
            layer: Declared(hierarchies.get(layer), times.get(layer, ()), strict=layer in strict)
            for layer in sorted({*hierarchies, *times, *strict})
        }


def _split_layer(text: str, layers: Collection[str]) -> tuple[str, str]:
    prefixes = (layer for layer in (*layers, EVERY_LAYER) if text.startswith(f"{layer}:"))
    layer = max(prefixes, key=len, default=None)
    return (EVERY_LAYER, text) if layer is None else (layer, text[len(layer) + 1 :])


def _names(flag: str, text: str, separator: str) -> _Names:
    names = tuple(name.strip() for name in text.split(separator))
    if not all(names) or len(set(names)) < len(names):
        raise RequestError(
            f"{flag} has an empty or repeated name in {text[:MAX_ECHO_CHARACTERS]!r}; "
            f"give different names with {separator!r} between them."
        )
    return names


def _lists_by_layer(
    flag: str, texts: Sequence[str], separator: str, layers: Collection[str]
) -> dict[str, _Names]:
    lists: dict[str, _Names] = {}
    for text in texts:
        layer, rest = _split_layer(text, layers)
        if layer in lists:
            raise RequestError(
                f"{flag} is given twice for {layer or 'every layer'}; "
                "give it once, or begin each with its LAYER and a colon."
            )
        lists[layer] = _names(flag, rest, separator)
    return lists


def _subtypes_by_layer(texts: Sequence[str], layers: Mapping[str, Layer]) -> dict[str, _Subtypes]:
    by_layer: dict[str, _Subtypes] = {}
    for text in texts:
        layer, rest = _split_layer(text, layers)
        supertype, equals, subtypes = (part.strip() for part in rest.partition("="))
        if not (supertype and equals):
            raise RequestError(
                f"--subtypes cannot read {text[:MAX_ECHO_CHARACTERS]!r}; "
                "give [LAYER:]TYPE=SUBTYPE,SUBTYPE, such as amenity=cafe,bar."
            )
        if rest == text and ":" in supertype:  # or a misspelt layer would pass as part of a type
            layer_named(layers, supertype.rpartition(":")[0])
        added = {supertype: _names("--subtypes", subtypes, ",")}
        by_layer[layer] = _merged(by_layer.get(layer, {}), added)
    return by_layer


def _merged(first: _Subtypes, second: _Subtypes) -> _Subtypes:
    """Sorted, so that the order of the flags does not make another overlay."""
    return {
        supertype: tuple(sorted({*first.get(supertype, ()), *second.get(supertype, ())}))
        for supertype in sorted({*first, *second})
    }


def _hierarchies(
    paths: Mapping[str, _Names], subtypes: Mapping[str, _Subtypes]
) -> dict[str, Hierarchy]:
    hierarchies: dict[str, Hierarchy] = {}
    for layer in (*paths, *subtypes):
        if path := paths.get(layer, paths.get(EVERY_LAYER)):
            own = _merged(subtypes.get(EVERY_LAYER, {}), subtypes.get(layer, {}))
            hierarchies[layer] = Hierarchy(path, own)
        elif layer != EVERY_LAYER or not paths:
            raise RequestError(
                f"--subtypes has no --types to go with for {layer or 'any layer'}; "
                "add --types with the property that holds the type."
            )
    return hierarchies


def _check_subtypes(hierarchy: Hierarchy) -> None:
    path, subtypes = hierarchy.path, hierarchy.subtypes
    try:
        upwards = list(graphlib.TopologicalSorter(subtypes).static_order())
    except graphlib.CycleError as error:
        raise RequestError(
            f"--subtypes makes {error.args[1][0]!r} a subtype of itself "
            f"({' > '.join(reversed(error.args[1]))[:MAX_ECHO_CHARACTERS]}); remove one step."
        ) from error
    if len(path) == 1:
        return
    ancestors: dict[str, _Names] = {}
    for supertype in reversed(upwards):
        for subtype in subtypes.get(supertype, ()):
            if subtype in ancestors:
                raise RequestError(
                    f"--subtypes puts {subtype!r} under both {ancestors[subtype][-1]!r} and "
                    f"{supertype!r}; leave it out, and ask for it as '{supertype}/{subtype}'."
                )
            ancestors[subtype] = (*ancestors.get(supertype, ()), supertype)
            if len(ancestors[subtype]) >= len(path):
                raise RequestError(
                    f"--subtypes nests {subtype!r} deeper than {' > '.join(path)}; "
                    "remove it, or add a property to --types."
                )


async def _check_properties(
    flag: str, layer: str, names: _Names, kinds: Collection[str], backend: Source
) -> None:
    layers = await backend.layers()
    checked = list(layers)[:MAX_CHECKED_LAYERS] if layer == EVERY_LAYER else [layer]
    schemas = await gather([partial(backend.schema, name) for name in checked])
    fitting = [schema for schema in schemas if schema.properties.keys() >= set(names)]
    if not fitting:
        prefix = names[0].partition(":")[0]
        known = any(names[0] in schema.properties for schema in schemas)
        if layer == EVERY_LAYER and prefix != names[0] and not known:
            layer_named(layers, prefix)
        if len(schemas) != 1:
            raise RequestError(
                f"{flag} names {', '.join(names)[:MAX_ECHO_CHARACTERS]}, which none of the "
                f"{len(schemas)} layers checked has; mend the names, or begin with LAYER:."
            )
    for schema in fitting or schemas:
        for name in names:
            if (kind := schema.kind_of(name)) not in kinds:
                wanted = "text" if kinds == TEXT_KINDS else "dates or times"
                raise RequestError(
                    f"{flag} names {name!r}, which holds {kind} values; "
                    f"give a property that holds {wanted}."
                )
