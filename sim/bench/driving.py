"""Sending a plan to real gateways, and timing the answers."""

from collections import Counter
from collections.abc import Iterator, Sequence
from urllib.parse import urlencode, urlsplit

import httpx2
import msgspec
import trio

from ...bootstrap.client.local_peer import Gateway
from ...bootstrap.client.pages import PAGE_FEATURES, Page, layer_path
from ...bootstrap.state import StateError
from ...cache.errors import ParcelmeshError
from ...cache.query import Query
from ..events import Asking
from .figures import ORIGINS, Answer, Origin, Tally
from .plan import Invalidating, Plan

MAX_CLIENTS = 64  # a quarter of the connections that a gateway takes
MAX_INVALIDATING = 8  # threads
ANSWER_SECONDS = 60.0  # for all its pages, from when the query was due
MAX_CAUSE_CHARACTERS = 300


class _Failure(msgspec.Struct):
    description: str


class Driver:
    """User `u` asks gateway `u` modulo their number. Invalidations go to the first.

    With no number of `clients`, each query is sent when the plan says, and timed from then even
    if it had to wait for a free client: a stall must count against every query that it holds up.
    """

    def __init__(self, plan: Plan, gateways: Sequence[Gateway], clients: int | None) -> None:
        self.tally = Tally()
        self._plan = plan
        self._gateways = gateways
        self._clients = clients
        self._path = layer_path(plan.layer)
        self._start = 0.0

    async def run(self, client: httpx2.AsyncClient) -> None:
        queries, invalidations = self._plan.queries, self._plan.invalidations
        self._start = trio.current_time()
        async with trio.open_nursery() as nursery:
            if self._clients is None:
                # An invalidation that is slow must not take the place of a query.
                lanes = [(iter(queries), MAX_CLIENTS), (iter(invalidations), MAX_INVALIDATING)]
            else:
                mixed = sorted([*queries, *invalidations], key=lambda event: event.seconds)
                lanes = [(iter(mixed), self._clients)]
            for events, workers in lanes:
                for _ in range(workers):
                    nursery.start_soon(self._work, client, events)

    async def _work(
        self, client: httpx2.AsyncClient, events: Iterator[Asking | Invalidating]
    ) -> None:
        for event in events:
            due = self._start + event.seconds if self._clients is None else trio.current_time()
            await trio.sleep_until(due)
            try:
                with trio.fail_at(due + ANSWER_SECONDS):
                    if isinstance(event, Asking):
                        await self._ask(client, event, due)
                    else:
                        await self._invalidate(event, due)
            except StateError:
                raise  # without the token, every other invalidation would fail too
            except trio.TooSlowError:
                self._fail(event, f"No whole answer came within {ANSWER_SECONDS:g} s.")
            except ParcelmeshError as error:
                self._fail(event, str(error)[:MAX_CAUSE_CHARACTERS])

    def _fail(self, event: Asking | Invalidating, cause: str) -> None:
        is_query = isinstance(event, Asking)
        self.tally.failed += is_query
        self.tally.add_cause(cause if is_query else f"Invalidation: {cause}")

    async def _ask(self, client: httpx2.AsyncClient, asking: Asking, due: float) -> None:
        tally, gateway = self.tally, self._gateways[asking.user % len(self._gateways)]
        tally.most_late_seconds = max(tally.most_late_seconds, trio.current_time() - due)
        parameters = _query_string(asking.query)
        features, needed = Counter[str](), set[Origin]()
        while parameters:
            page, origin = await _page(client, gateway.url, f"{self._path}/items?{parameters}")
            features.update(page.cache)
            needed.add(origin)
            # Only the link's query is taken, so that no reply can lead to another host.
            following = (link.href for link in page.links if link.rel == "next")
            parameters = urlsplit(next(following, "")).query
        answer = Answer(max(needed, key=ORIGINS.index), features)
        tally.add_answer(answer, trio.current_time() - due)

    async def _invalidate(self, event: Invalidating, due: float) -> None:
        target, body = f"{self._path}/invalidate", {"bbox": [*event.place, *event.place]}
        await trio.to_thread.run_sync(
            self._gateways[0].post, target, body, object, ANSWER_SECONDS, abandon_on_cancel=True
        )
        self.tally.add_invalidation(trio.current_time() - due)


def new_client() -> httpx2.AsyncClient:
    """It keeps every connection open, and leaves the deadlines to the driver."""
    limits = httpx2.Limits(max_connections=None, max_keepalive_connections=None)
    return httpx2.AsyncClient(trust_env=False, timeout=None, limits=limits)


def _query_string(query: Query) -> str:
    parameters = {"limit": str(PAGE_FEATURES)}
    if query.near is not None:
        parameters |= {"near": ",".join(map(str, query.near)), "k": str(query.k)}
    else:
        assert query.region
        parameters["bbox"] = ",".join(map(str, query.region[0]))
    return urlencode([*parameters.items(), *query.equals], safe=",")


async def _page(client: httpx2.AsyncClient, url: str, target: str) -> tuple[Page, Origin]:
    try:
        reply = await client.get(url + target)
        if not reply.is_success:
            failure = msgspec.json.decode(reply.content, type=_Failure)
            raise ParcelmeshError(f"{reply.status_code}: {failure.description}")
        page = msgspec.json.decode(reply.content, type=Page)
    except httpx2.HTTPError as error:
        raise ParcelmeshError(f"{url} did not answer ({type(error).__name__}).") from error
    except ValueError as error:
        raise ParcelmeshError(f"{url} did not answer as a peer would.") from error
    status = reply.headers.get("Cache-Status", "")
    if "; hit" not in status:
        return page, "backend"
    return page, "peers" if status.endswith("peers") else "local"
