"""The demo's users, who look around a hot spot, each time through a random peer."""

import random
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import httpx2
import msgspec
import trio

from ...cache.errors import ParcelmeshError, RequestError
from ...cache.geometry.boxes import Point
from ...cache.query import Origins
from ..city import CITY_CENTRE
from ..movement import metres_between
from ..workloads import windows_around
from .crew import Crew
from .processes import fetch

QUERIES = 600
USERS = 8
STEADY_QUERIES_PER_SECOND = 10.0
DEVIATION_METRES = 400.0
WINDOW_METRES = 300.0
MAX_SPOT_METRES = 5_000.0  # from the centre; the city ends within half of that


@dataclass(slots=True)
class Summary:
    queries: int = 0
    failed: int = 0
    hits: int = 0
    """Queries that were answered without the back-end."""
    seconds: float = 0.0
    local: int = 0
    peers: int = 0
    backend: int = 0
    backend_requests: int = 0
    """As the back-end counted them, the founder's first look included."""

    @property
    def saved(self) -> int:
        return self.queries - self.failed - self.backend_requests


class _Answer(msgspec.Struct):
    cache: Origins


class Traffic:
    def __init__(
        self, crew: Crew, layers: Sequence[str], backend_url: str, client: httpx2.AsyncClient
    ) -> None:
        self._crew = crew
        self._layers = layers
        self._backend_url = backend_url
        self._client = client
        self._rng = random.Random(0)
        self._summary = Summary()
        self.move_spot(CITY_CENTRE)

    def move_spot(self, centre: Point) -> None:
        if metres_between(CITY_CENTRE, centre) > MAX_SPOT_METRES:
            raise RequestError("There is only sea there; choose a place in or near the city.")
        self.spot = centre
        self._windows = windows_around(
            centre, deviation_metres=DEVIATION_METRES, side_metres=WINDOW_METRES, rng=self._rng
        )

    async def rush(self, on_answer: Callable[[], None]) -> None:
        """`QUERIES` of them, as fast as they are answered. None may fail."""
        turns = iter(range(QUERIES))

        async def look_around() -> None:
            for _ in turns:
                await self._ask()
                on_answer()

        async with trio.open_nursery() as nursery:
            for _ in range(USERS):
                nursery.start_soon(look_around)

    async def stroll(self) -> None:
        """Without end. Users wait for their answers, so a slow machine gets fewer queries."""

        async def look_around() -> None:
            while True:
                await trio.sleep(self._rng.uniform(0, 2 * USERS / STEADY_QUERIES_PER_SECOND))
                try:
                    await self._ask()
                except ParcelmeshError:  # its peer was killed, or the uplink is cut
                    self._summary.queries += 1
                    self._summary.failed += 1

        async with trio.open_nursery() as nursery:
            for _ in range(USERS):
                nursery.start_soon(look_around)

    async def insist(self) -> None:
        """One query that no cache may answer, from which the peers learn how the back-end is."""
        with suppress(httpx2.HTTPError, ParcelmeshError):
            await self._client.get(self._next_url(), headers={"Cache-Control": "no-cache"})

    async def summary(self) -> Summary:
        """Of all queries so far."""
        counted = await fetch(self._client, f"{self._backend_url}/status")
        self._summary.backend_requests = counted.json()["requests"]
        return self._summary

    def _next_url(self) -> str:
        gateway = self._rng.choice(self._crew.living()).child.url
        bbox = ",".join(map(str, next(self._windows)))
        layer = self._rng.choice(self._layers)
        return f"{gateway}/collections/{layer}/items?limit=10000&bbox={bbox}"

    async def _ask(self) -> None:
        summary, began = self._summary, trio.current_time()
        reply = await fetch(self._client, self._next_url())
        origins = msgspec.json.decode(reply.content, type=_Answer).cache
        summary.queries += 1
        summary.seconds += trio.current_time() - began
        summary.hits += "; hit" in reply.headers["Cache-Status"]
        summary.local += origins.local
        summary.peers += origins.peers
        summary.backend += origins.backend
