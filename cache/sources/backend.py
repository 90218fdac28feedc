"""A service as a source of parcels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from ..crowds import Crowded
from ..features import Features
from ..geometry import cells
from ..geometry.boxes import WORLD, Box
from ..geometry.cells import Cell
from ..geometry.rectangles import FEW_RECTANGLES, MAX_RECTANGLES, exact_rectangles, few_rectangles
from ..layers import Layer
from ..schema import Schema
from ..source import (
    LEAD_FEATURES,
    PARCEL_MARGIN_DEGREES,
    USUAL_TERMS,
    Bundle,
    Freshness,
    Origin,
    Parcel,
    Request,
    Want,
)
from ..timing.clock import Clock, elapsed_time
from ..timing.tasks import gather
from .service import Service


class Backend:
    def __init__(self, service: Service, clock: Clock = elapsed_time) -> None:
        self._service = service
        self._clock = clock

    async def layers(self) -> Mapping[str, Layer]:
        return await self._service.layers()

    async def schema(self, layer: str) -> Schema:
        return await self._service.schema(layer)

    async def find(self, layer: str, feature_id: str, terms: Freshness = USUAL_TERMS) -> Bundle:
        started = self._clock()
        found = await self._service.find(layer, feature_id)
        return Bundle(found.stamped(started), (), Origin.BACKEND)

    async def read(self, want: Want) -> list[Bundle]:
        if set(want.cells) == {cells.ROOT, cells.UNPLACED}:
            return [await self._fetch(want, [None])]
        ground = tuple(cell for cell in want.cells if cells.has_ground(cell))
        groundless = [cell for cell in want.cells if not cells.has_ground(cell)]
        jobs = [partial(self._read_groundless, want, cell) for cell in groundless]
        if ground:
            jobs.append(partial(self._read_ground, replace(want, cells=ground)))
        return await gather(jobs)

    async def _read_ground(self, want: Want) -> Bundle:
        # A selection is light, so fetching some of it again costs less than another request.
        few = few_rectangles(want.cells, FEW_RECTANGLES if want.description.selects_all else 1)
        try:
            return await self._fetch(want, few)
        except Crowded as crowd:
            exact = exact_rectangles(want.cells)
            if (
                exact == few
                or len(exact) > MAX_RECTANGLES
                or crowd.load_in(want.cells) > crowd.most
            ):
                raise
        # The crowd is on ground that was only taken along to save a request.
        return await self._fetch(want, exact)

    async def _fetch(self, want: Want, rectangles: Sequence[Box | None]) -> Bundle:
        started = self._clock()  # The back-end may read its data at any moment from now on.
        boxes = [box and box.padded(PARCEL_MARGIN_DEGREES).within(WORLD) for box in rectangles]
        fetch = partial(self._service.fetch, want.layer)
        replies = await gather([partial(fetch, box, want.most, want.description) for box in boxes])
        given = {reply.description for reply in replies}
        description = given.pop() if len(given) == 1 else want.description
        features = Features.joined([reply.features for reply in replies])
        features = features.distinct() if len(replies) > 1 else features
        if description.columns is not None:
            features = features.marked_patched()
        return Bundle(
            features.stamped(started, want.version),
            tuple(Parcel(cell, started, description, want.version) for cell in want.cells),
            Origin.BACKEND,
            oldest=started,
            requests=tuple(
                Request(box, reply.description, len(reply.features))
                for box, reply in zip(boxes, replies, strict=True)
            ),
        )

    async def _read_groundless(self, want: Want, cell: Cell) -> Bundle:
        started = self._clock()
        if cell == cells.LEAD:
            features = await self._service.fetch_lead(want.layer, LEAD_FEATURES)
        else:
            features = await self._service.fetch_unplaced(want.layer)
        parcel = Parcel(cell, started, version=want.version)
        features = features.stamped(started, parcel.version)
        return Bundle(features, (parcel,), Origin.BACKEND, oldest=started)
