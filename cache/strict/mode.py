"""Strict mode: the back-end's version counters, not the clock, say which parcels are good."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace

from ..errors import EditedError, RequestError
from ..geometry import cells
from ..geometry.boxes import Region
from ..geometry.cells import Cell
from ..layers import Layer, layer_named
from ..schema import EVERY_LAYER, Declared, Schema
from ..source import PARCEL_MARGIN_DEGREES, USUAL_TERMS, Bundle, Freshness, Source, Want
from .counters import Counters, counters_of
from .versions import Versions

MAX_COUNTERS_IN_WANT = 256  # they cross the wire with every question
MAX_FETCH_TRIES = 3


class StrictLayers:
    def __init__(
        self,
        declared: Mapping[str, Declared],
        read: Callable[[Want], Awaitable[list[Bundle]]],
        find: Callable[[str, str], Awaitable[Bundle]],
    ) -> None:
        """`read` and `find` reach the back-end past every cache."""
        self._counters = {
            layer: Counters(layer, read, find) for layer, each in declared.items() if each.strict
        }
        self._hidden = set(map(counters_of, self._counters))

    def __contains__(self, layer: str) -> bool:
        return layer in self._counters

    def holds_counters(self, collection: str) -> bool:
        return collection in self._hidden

    def shown(self, layers: Mapping[str, Layer]) -> Mapping[str, Layer]:
        """Without the counters, which are no concern of clients."""
        if not self._hidden:
            return layers
        return {name: layer for name, layer in layers.items() if name not in self._hidden}

    async def versions(self, layer: str, ground: Sequence[Cell]) -> Versions | None:
        """As the back-end has them now; `None` if the layer is not strict."""
        if layer not in self._counters:
            return None
        return (await self._counters[layer].on(ground)).coarsened(MAX_COUNTERS_IN_WANT)

    async def versioned(self, want: Want) -> Want:
        if want.layer not in self._counters or want.versions is not None or not want.cells:
            return want
        if want.audit is None:
            return replace(want, versions=await self.versions(want.layer, want.cells))
        versions = await want.audit.versions_for(self._counters[want.layer], want.cells)
        return replace(want, versions=versions.coarsened(MAX_COUNTERS_IN_WANT))


class Steady:
    """A back-end whose strict fetches are discarded if their ground was edited meanwhile.

    A write between two pages shifts the rows, and can hide a feature of another cell. That cell's
    counter would then vouch for a parcel with a hole in it.
    """

    def __init__(self, backend: Source) -> None:
        self._backend = backend
        self._counters: dict[str, Counters] = {}

    async def layers(self) -> Mapping[str, Layer]:
        return await self._backend.layers()

    async def schema(self, layer: str) -> Schema:
        return await self._backend.schema(layer)

    async def find(self, layer: str, feature_id: str, terms: Freshness = USUAL_TERMS) -> Bundle:
        return await self._backend.find(layer, feature_id, terms)

    async def read(self, want: Want) -> list[Bundle]:
        if want.versions is None or want.cells == (cells.LEAD,):  # a lead may be any few
            return await self._backend.read(want)
        for _ in range(MAX_FETCH_TRIES):
            bundles = await self._backend.read(want)
            after = await self._versions_of(want.layer, _region_fetched(bundles))
            if after.current <= want.version:
                return bundles
            want = replace(want, versions=after)
        raise EditedError(
            f"This ground was edited during each of {MAX_FETCH_TRIES} fetches; "
            "try again, or ask for a smaller box."
        )

    async def _versions_of(self, layer: str, region: Region | None) -> Versions:
        if layer not in self._counters:
            self._counters[layer] = Counters(layer, self._backend.read, self._backend.find)
        ground = [cells.ROOT] if region is None else cells.cover(region)
        changed = (await self._counters[layer].on(ground)).changed
        return Versions(tuple(pair for pair in changed if cells.meets(pair[0], region)))


def _region_fetched(bundles: Sequence[Bundle]) -> Region | None:
    """Without the rim, which a write on it counts for too. It may be more than was wanted."""
    boxes = [request.box for bundle in bundles for request in bundle.requests]
    if None in boxes or not all(bundle.requests for bundle in bundles):
        return None
    return tuple(box.padded(-2 * PARCEL_MARGIN_DEGREES) for box in boxes if box)


async def checked_strict(backend: Source, names: Sequence[str]) -> list[str]:
    """The layers that `--strict` names, once their counters have been read."""
    layers = await backend.layers()
    chosen = {layer_named(layers, name).name for name in names if name != EVERY_LAYER}
    counted = {name for name in layers if counters_of(name) in layers}
    if lacking := sorted(chosen - counted):
        raise _uncounted(f"{lacking[0]!r} (no collection {counters_of(lacking[0])!r})")
    if EVERY_LAYER in names:
        if not counted:
            raise _uncounted("any layer")
        chosen |= counted
    for layer in sorted(chosen):
        await Counters(layer, backend.read, backend.find).latest()
    return sorted(chosen)


def _uncounted(what: str) -> RequestError:
    return RequestError(
        f"The back-end has no version counters for {what}, which --strict needs; serve a "
        "GeoPackage with 'parcelmesh backend --writable', or for PostGIS run the SQL that "
        "'parcelmesh triggers' prints and publish its table."
    )
