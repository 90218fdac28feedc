"""A service as a source of parcels."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial

from .. import cells
from ..boxes import WORLD
from ..cells import Cell
from ..clock import Clock, elapsed_time
from ..crowds import Crowded
from ..features import Features
from ..layers import Layer
from ..rectangles import Rectangle, exact_rectangles, few_rectangles
from ..source import LEAD_FEATURES, PARCEL_MARGIN_DEGREES, Bundle, Origin, Parcel, Want
from ..tasks import gather_lists
from .service import Service


class Backend:
    def __init__(self, service: Service, clock: Clock = elapsed_time) -> None:
        self._service = service
        self._clock = clock

    async def layers(self) -> Mapping[str, Layer]:
        return await self._service.layers()

    async def find(self, layer: str, feature_id: str) -> Bundle:
        return await self._bundle((), partial(self._service.find, layer, feature_id))

    async def read(self, want: Want) -> list[Bundle]:
        if set(want.cells) == {cells.ROOT, cells.UNPLACED}:
            fetch = partial(self._service.fetch, want.layer, None, want.most)
            return [await self._bundle(want.cells, fetch)]
        ground = [cell for cell in want.cells if cells.has_ground(cell)]
        return await gather_lists(
            [partial(self._read_rectangle, want, each) for each in few_rectangles(ground)]
            + [
                partial(self._read_groundless, want, cell)
                for cell in want.cells
                if cell not in ground
            ]
        )

    async def _read_rectangle(self, want: Want, rectangle: Rectangle) -> list[Bundle]:
        box = rectangle.box.padded(PARCEL_MARGIN_DEGREES).within(WORLD)
        try:
            fetch = partial(self._service.fetch, want.layer, box, want.most)
            return [await self._bundle(rectangle.cells, fetch)]
        except Crowded as crowd:
            exact = exact_rectangles(rectangle.cells)
            if len(exact) == 1 or crowd.load_in(rectangle.cells) > (want.most or 0):
                raise
        # The crowd is on ground that was only taken along to save a request.
        return await gather_lists([partial(self._read_rectangle, want, each) for each in exact])

    async def _read_groundless(self, want: Want, cell: Cell) -> list[Bundle]:
        if cell == cells.LEAD:
            fetch = partial(self._service.fetch_lead, want.layer, LEAD_FEATURES)
            return [await self._bundle([cell], fetch)]
        return [await self._bundle([cell], partial(self._service.fetch_unplaced, want.layer))]

    async def _bundle(
        self, complete_for: Sequence[Cell], fetch: Callable[[], Awaitable[Features]]
    ) -> Bundle:
        # The back-end may have read its data at any moment from now on.
        started = self._clock()
        features = (await fetch()).stamped(started)
        parcels = tuple(Parcel(cell, started) for cell in complete_for)
        return Bundle(features, parcels, Origin.BACKEND)
