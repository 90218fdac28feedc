"""The layers and their schemas, learnt from other peers where they know them."""

from collections.abc import Mapping
from functools import partial

import trio
from msgspec.structs import replace

from ...cache.clock import Clock
from ...cache.errors import BackendError, UnavailableError
from ...cache.layers import Layer, layer_named
from ...cache.schema import Schema, as_declared
from ...cache.source import Source
from ..identity import PeerId
from ..node import Node
from .asking import Asker
from .messages import AskLayers, AskSchema, Failed, Layers, SchemaReply
from .packing import unpack_failure
from .replying import Replier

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
        backend: Source | None,
        asker: Asker,
        replier: Replier,
        max_age: float,
        clock: Clock,
    ) -> None:
        self._node = node
        self._backend = backend
        self._asker = asker
        self._replier = replier
        self._max_age = max(max_age, MIN_SCHEMA_SECONDS)
        self._max_count_age = max_age
        self._clock = clock
        self._layers: Mapping[str, Layer] | None = None
        self._schemas: dict[str, tuple[Schema, float]] = {}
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
        if self._clock() - self._schemas[layer][1] > self._max_count_age:
            schema = replace(schema, count=None)  # It must be as young as the features.
        if self._node.charter.pace.whole_parcels:
            schema = replace(schema, filterable=(), matches_patterns=False, projects=False)
        return as_declared(schema, layer, self._node.charter.declared)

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
                        self._schemas[layer] = (
                            await self._own_backend().schema(layer),
                            self._clock(),
                        )
                except BackendError:
                    if layer not in self._schemas:
                        raise
                    # The old columns still serve for what is cached; try again in a while.
                    retry_at = self._clock() + MIN_SCHEMA_SECONDS
                    columns = replace(self._schemas[layer][0], count=None)
                    self._schemas[layer] = columns, retry_at - self._max_age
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
        return layer in self._schemas and self._clock() - self._schemas[layer][1] <= self._max_age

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
