"""How much lies on some ground, from a first page and the back-end's count for each rectangle."""

import logging
import math
import time
from collections.abc import Sequence

import msgspec
import trio

from ...cache.crowds import Crowded, loads_of
from ...cache.errors import BackendTimeoutError, ParcelmeshError, error_for_status
from ...cache.geometry import cells
from ...cache.geometry.boxes import WORLD, Box
from ...cache.geometry.cells import Cell
from ...cache.parcels.store import Store
from ...cache.source import PARCEL_MARGIN_DEGREES, Bundle, Origin, Parcel
from ...cache.sources.service import Service
from ...cache.timing.clock import Clock
from ..identity import PeerId
from ..node import Node
from ..queries.backend.catalogue import MAX_PEERS_TRIED, no_holder
from ..wire import Message
from .batches import features_on, size_in_memory
from .ground import area_of, in_rectangles
from .spreading import MAX_NUMBER

SAMPLE_FEATURES = 200
SURVEY_SECONDS = 600.0
MAX_SURVEYS_FOR_OTHERS = 4
ASSUMED_PAGE_FEATURES = 1_000  # a server does not say beforehand how long its pages are

_log = logging.getLogger(__name__)


class Survey(msgspec.Struct):
    features: int = 0
    size_bytes: int = 0
    unfetched: int = 0
    """The features that were only counted."""
    requests: int = 0
    """What it will take to fetch those."""


class AskSurvey(Message, tag="ask-survey"):
    id: int
    layer: str
    cells: tuple[Cell, ...]


class Surveyed(Message, tag="surveyed"):
    id: int
    survey: Survey | None
    status: int = 0
    sentence: str = ""

    def is_sound(self) -> bool:
        numbers = msgspec.structs.astuple(self.survey or Survey())
        return all(0 <= number <= MAX_NUMBER for number in numbers)


class Surveyor:
    """Goes to the service itself: a cache stops counting at the first crowd that it meets."""

    def __init__(
        self, node: Node, store: Store, service: Service | None, nursery: trio.Nursery, clock: Clock
    ) -> None:
        self._node = node
        self._store = store
        self._service = service
        self._nursery = nursery
        self._clock = clock
        self._serving = 0
        self._last_id = time.time_ns()  # A reply to an earlier run must not pass for one to this.
        self._inboxes: dict[tuple[PeerId, int], trio.MemorySendChannel[Surveyed]] = {}
        node.on(AskSurvey, self._on_ask)
        node.on(Surveyed, self._on_surveyed)
        node.on_unreachable(self._on_unreachable)

    async def survey(self, layer: str, ground: Sequence[Cell]) -> Survey:
        if not ground:
            return Survey()
        failure: ParcelmeshError = no_holder()
        me = self._node.id
        for peer in sorted(self._node.backend_holders(), key=lambda p: p != me)[:MAX_PEERS_TRIED]:
            try:
                if peer == me:
                    return await self._survey_here(layer, ground)
                return await self._ask(peer, layer, ground)
            except ParcelmeshError as error:
                failure = error
        raise failure

    async def _survey_here(self, layer: str, ground: Sequence[Cell]) -> Survey:
        if self._service is None:
            raise no_holder()
        survey, loads = Survey(), list[float]()
        for rectangle, inside in in_rectangles(ground):
            try:
                await self._sample(self._service, layer, rectangle, inside, survey)
            except Crowded as crowd:
                share = area_of(inside) / rectangle.area
                loads.append(share * len(crowd.marks) * crowd.load_per_mark)
        if loads and len(sample := await self._service.fetch_lead(layer, SAMPLE_FEATURES)):
            samples = sum(loads) / float(loads_of(sample.sizes).sum())
            survey.unfetched = round(samples * len(sample))
            survey.features += survey.unfetched
            survey.size_bytes += round(samples * size_in_memory(sample, 0))
            survey.requests = len(loads) + math.ceil(survey.unfetched / ASSUMED_PAGE_FEATURES)
        return survey

    async def _sample(
        self, service: Service, layer: str, rectangle: Box, inside: list[Cell], survey: Survey
    ) -> None:
        """Raises `Crowded` unless one page has it all, which is then too good to throw away."""
        started, box = self._clock(), rectangle.padded(PARCEL_MARGIN_DEGREES).within(WORLD)
        found = features_on(inside, (await service.fetch(layer, box, SAMPLE_FEATURES)).features)
        parcels = tuple(Parcel(cell, started) for cell in inside)
        bundle = Bundle(found.stamped(started), parcels, Origin.BACKEND)
        self._store.keep(layer, bundle, passing=True)
        survey.features += len(found)
        survey.size_bytes += size_in_memory(found, len(inside))

    async def _ask(self, peer: PeerId, layer: str, ground: Sequence[Cell]) -> Survey:
        number = self._last_id = self._last_id + 1
        self._inboxes[peer, number], inbox = trio.open_memory_channel[Surveyed](1)
        try:
            self._node.send(peer, AskSurvey(number, layer, tuple(ground)))
            with trio.move_on_after(SURVEY_SECONDS):
                reply = await inbox.receive()
                if reply.survey is None:
                    raise error_for_status(reply.status, reply.sentence)
                return reply.survey
        finally:
            self._inboxes.pop((peer, number), None)
        raise BackendTimeoutError("The back-end took too long to count; seed a smaller area.")

    def _on_surveyed(self, sender: PeerId, reply: Surveyed) -> None:
        if inbox := self._inboxes.pop((sender, reply.id), None):
            inbox.send_nowait(reply)

    def _on_unreachable(self, lost: PeerId) -> None:
        for peer, number in [key for key in self._inboxes if key[0] == lost]:
            self._on_surveyed(peer, _failure(number, no_holder()))

    def _on_ask(self, sender: PeerId, ask: AskSurvey) -> None:
        is_ground = all(cells.is_cell(cell) and cells.has_ground(cell) for cell in ask.cells)
        if self._serving >= MAX_SURVEYS_FOR_OTHERS or not (ask.cells and is_ground):
            refusal = ParcelmeshError("A peer declined to survey the area; try again shortly.")
            self._node.send(sender, _failure(ask.id, refusal))
        else:
            self._serving += 1
            self._nursery.start_soon(self._answer, sender, ask)

    async def _answer(self, asker: PeerId, ask: AskSurvey) -> None:
        try:
            reply = Surveyed(ask.id, await self._survey_here(ask.layer, ask.cells))
        except ParcelmeshError as error:
            reply = _failure(ask.id, error)
        except Exception:
            _log.exception("Could not survey an area for a peer")
            reply = _failure(ask.id, ParcelmeshError("A peer hit an internal error; see its log."))
        finally:
            self._serving -= 1
        self._node.send(asker, reply)


def _failure(number: int, error: ParcelmeshError) -> Surveyed:
    return Surveyed(number, None, error.status, str(error))
