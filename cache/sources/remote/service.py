"""A service over HTTP, in whichever dialect its address turns out to speak."""

from collections.abc import Mapping, Sequence

import msgspec
import trio

from ...errors import BackendError
from ...features import Features
from ...geometry.boxes import Box
from ...layers import Layer, layer_named
from ...reuse.descriptions import EVERYTHING, Description
from ...schema import Schema
from ..kinds import Survey
from ..service import Fetched
from .completeness import CheckedLayer
from .dialect import Dialect, OtherDialectError
from .paging import Pager
from .pushdown import Pushdown
from .replies import SAMPLE_FEATURES
from .web import RefusedError

COUNTING_SECONDS = 3.0
"""A client that waits for a schema can do without the count."""


class RemoteService:
    def __init__(self, dialects: Sequence[Dialect]) -> None:
        """The likeliest dialect comes first, and it is its error that the user sees."""
        self._dialects = dialects
        self._layers: dict[str, Layer] = {}
        self._remotes: dict[str, _RemoteLayer] = {}
        self._discovering = trio.Lock()
        self._failure: BackendError | None = None

    async def layers(self) -> Mapping[str, Layer]:
        earlier_failure = self._failure
        if not self._layers:
            async with self._discovering:
                # Those who waited share the outcome, instead of each timing out in turn.
                if self._failure is not None and self._failure is not earlier_failure:
                    raise self._failure
                try:
                    if not self._layers:
                        await self._discover()
                except BackendError as error:
                    self._failure = error
                    raise
        return self._layers

    async def schema(self, layer: str) -> Schema:
        return (await (await self._remote(layer)).describe(again=True)).schema

    async def fetch(
        self, layer: str, box: Box | None, most: int | None, description: Description = EVERYTHING
    ) -> Fetched:
        remote = await self._remote(layer)
        if description == EVERYTHING:
            return Fetched(await remote.checked.fetch(box, most))
        # The asker may have had the schema from another peer.
        return await (await remote.describe(again=False)).fetch(box, most, description)

    async def fetch_unplaced(self, layer: str) -> Features:
        return await (await self._remote(layer)).checked.fetch_unplaced()

    async def fetch_lead(self, layer: str, count: int) -> Features:
        return await (await self._remote(layer)).checked.fetch_lead(count)

    async def find(self, layer: str, feature_id: str) -> Features:
        return await (await self._remote(layer)).checked.find(feature_id)

    async def _remote(self, layer: str) -> "_RemoteLayer":
        return self._remotes[layer_named(await self.layers(), layer).name]

    async def _discover(self) -> None:
        refusals: list[BackendError] = []
        for dialect in self._dialects:
            try:
                offered = await dialect.discover()
            except (OtherDialectError, RefusedError) as error:
                refusals.append(error)
            else:
                for name, (layer, pager) in offered.items():
                    self._layers[name] = layer
                    self._remotes[name] = _RemoteLayer(name, dialect, pager)
                return
        raise refusals[0]


class _RemoteLayer:
    def __init__(self, name: str, dialect: Dialect, pager: Pager) -> None:
        self._pager = pager
        self.checked = CheckedLayer(name, pager)
        self._name = name
        self._dialect = dialect
        self._pushdown: Pushdown | None = None
        self._describing = trio.Lock()

    async def describe(self, *, again: bool) -> Pushdown:
        if self._pushdown is not None and not again:
            return self._pushdown
        async with self._describing:
            if self._pushdown is None or again:
                lead = await self.checked.fetch_lead(SAMPLE_FEATURES)
                sample = await trio.to_thread.run_sync(self._survey, lead)
                schema = await self._dialect.describe(self._name, sample)
                if again and schema.count is None:
                    with trio.move_on_after(COUNTING_SECONDS):
                        count = await self.checked.total(lead)
                        schema = msgspec.structs.replace(schema, count=count)
                if self._pushdown is None:
                    self._pushdown = Pushdown(self.checked, self._pager, schema, sample)
                else:
                    self._pushdown.revise(schema, sample)
            return self._pushdown

    def _survey(self, lead: Features) -> Survey:
        return Survey([*lead.encoded, *self.checked.columns.as_features()])
