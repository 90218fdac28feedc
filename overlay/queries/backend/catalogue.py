"""The layers and their schemas, learnt from other peers where they know them."""

import math
from collections.abc import Mapping
from functools import partial

import trio
from msgspec.structs import replace

from ....cache.errors import BackendError, UnavailableError
from ....cache.freshness import Ageing
from ....cache.layers import Layer, layer_named
from ....cache.parcels.store import Store
from ....cache.schema import Schema, as_declared
from ....cache.source import Source
from ...identity import PeerId
from ...node import Node
from ..asking import Asker
from ..messages import AskLayers, AskSchema, Failed, Layers, SchemaReply
from ..packing import unpack_failure
from ..replying import Replier

MAX_PEERS_TRIED = 3
MIN_SCHEMA_SECONDS = 60.0
"""However young the features must be, columns change too seldom to ask about them more often."""


def no_holder() -> UnavailableError:
    return UnavailableError(
        "No peer can reach the back-end; check the uplink or, if one peer shares the source, "
        "start that peer again."
    )


class Catalogue:
    def __init__(
        self,
        node: Node,
        store: Store,
        backend: Source | None,
        asker: Asker,
        replier: Replier,
        ageing: Ageing,
    ) -> None:
        self._node = node
        self._backend = backend
        self._asker = asker
        self._replier = replier
        self._store = store
        self._ageing = ageing
        self._clock = ageing.clock
        self._layers: Mapping[str, Layer] | None = None
        self._schemas: dict[str, tuple[Schema, float]] = {}
        self._retry_at: dict[str, float] = {}
        self._describing: dict[str, trio.Lock] = {}
        node.on(AskLayers, self._on_ask_layers)
        node.on(AskSchema, self._on_ask_schema)

    async def layers(self) -> Mapping[str, Layer]:
        for peer in self._informants() if self._layers is None else ():
            reply = await self._asker.call(peer, AskLayers)
            if isinstance(reply, Layers):
                self._layers = {layer.name: layer for layer in reply.layers}
                break
        return await self._own_layers()

    async def schema(self, layer: str) -> Schema:
        if not self._is_fresh(layer):
            await self._ask_for_schema(layer)
        schema = await self._own_schema(layer)
        if not self._is_current(layer):
            schema = replace(schema, count=None)  # It must be as young as the features.
        if self._node.charter.pace.whole_parcels:
            schema = replace(schema, filterable=(), matches_patterns=False, projects=False)
        return as_declared(schema, layer, self._node.charter.declared)

    def known(self) -> tuple[list[Layer], Mapping[str, tuple[Schema, float]]]:
        """What there is to store. Each schema comes with the time at which it was learnt."""
        return list((self._layers or {}).values()), self._schemas

    def restore(self, layers: list[Layer], schemas: Mapping[str, tuple[Schema, float]]) -> None:
        self._layers = {layer.name: layer for layer in layers}
        self._schemas.update(schemas)

    async def renew_layers(self) -> Mapping[str, Layer]:
        """In place of restored ones, which stay if this raises."""
        for peer in self._informants() if self._backend is None else ():
            if isinstance(reply := await self._asker.call(peer, AskLayers), Layers):
                self._layers = {layer.name: layer for layer in reply.layers}
                return self._layers
        self._layers = await self._own_backend().layers()
        return self._layers

    async def _own_layers(self) -> Mapping[str, Layer]:
        if self._layers is None:
            self._layers = await self._own_backend().layers()
        return self._layers

    async def _own_schema(self, layer: str) -> Schema:
        """Waits for the back-end alone, so that peers cannot wait on each other."""
        if not self._is_fresh(layer):
            async with self._describing.setdefault(layer, trio.Lock()):
                try:
                    if not self._is_fresh(layer):
                        asked_at = self._clock()
                        self._schemas[layer] = await self._own_backend().schema(layer), asked_at
                except BackendError:
                    if layer not in self._schemas:
                        raise
                    # The old columns still serve for what is cached; try again in a while.
                    self._retry_at[layer] = self._clock() + MIN_SCHEMA_SECONDS
        return self._schemas[layer][0]

    async def _ask_for_schema(self, layer: str) -> None:
        for peer in self._informants():
            asked_at = self._clock()
            reply = await self._asker.call(peer, partial(AskSchema, layer=layer))
            if isinstance(reply, SchemaReply):
                self._schemas[layer] = reply.schema, asked_at - reply.age
                return
            if isinstance(reply, Failed) and reply.status == BackendError.status:
                if layer not in self._schemas:
                    raise unpack_failure(reply)
                return

    def _is_fresh(self, layer: str) -> bool:
        """Whether there is no need to ask about the layer."""
        if layer not in self._schemas:
            return False
        rest_until = self._schemas[layer][1] + MIN_SCHEMA_SECONDS
        rest_until = max(rest_until, self._retry_at.get(layer, -math.inf))
        return self._clock() < rest_until or self._is_current(layer)

    def _is_current(self, layer: str) -> bool:
        """Whether features fetched with the schema could still be served."""
        fetched_at = self._schemas[layer][1]
        is_young = self._clock() - fetched_at <= self._ageing.max_age_of(layer)
        return is_young and fetched_at > self._store.last_invalidation(layer)

    def _informants(self) -> list[PeerId]:
        """Any peer that has answered a query knows, so one with the back-end need not be there."""
        node = self._node
        peers = dict.fromkeys([*node.backend_holders(), *node.chart.neighbours(node.id)])
        return [peer for peer in peers if peer != node.id][:MAX_PEERS_TRIED]

    def _own_backend(self) -> Source:
        if self._backend is None:
            raise no_holder()
        return self._backend

    def _on_ask_layers(self, sender: PeerId, ask: AskLayers) -> None:
        async def layers() -> Layers:
            return Layers(ask.id, list((await self._own_layers()).values()))

        self._replier.start(sender, ask.id, (), layers)

    def _on_ask_schema(self, sender: PeerId, ask: AskSchema) -> None:
        async def schema() -> SchemaReply:
            layer_named(await self._own_layers(), ask.layer)
            found = await self._own_schema(ask.layer)
            return SchemaReply(ask.id, found, self._clock() - self._schemas[ask.layer][1])

        self._replier.start(sender, ask.id, (), schema)
