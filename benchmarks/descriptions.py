"""What the back-end sends for filtered queries: with descriptions, and with whole parcels only.

    python benchmarks/descriptions.py ../shared/data/porto.geojson.gz [--seed N]

Four peers on the virtual network, with room for all of Porto, stand before the gateway of
`parcelmesh backend`. Each query goes to a random peer, and every answer is checked. The counts are
of HTTP replies from `items`, so they include samples and checks. `questions.py` gives the mix.
"""

import argparse
import gc
import itertools
import random
from collections.abc import AsyncGenerator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import httpx2
import msgspec
import trio
from questions import FILTERED, LAYER, MIXED, Oracle, Question, questions

from parcelmesh.bootstrap.founding.charters import draw_charter
from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.parcels.store import Store
from parcelmesh.cache.schema import Schema
from parcelmesh.cache.source import Source
from parcelmesh.cache.sources.backend import Backend
from parcelmesh.cache.sources.files.service import read_files
from parcelmesh.cache.sources.opening import remote_service
from parcelmesh.gateway.app import create_app
from parcelmesh.gateway.http.server import open_gateway
from parcelmesh.overlay.identity import Identity
from parcelmesh.overlay.node import Node
from parcelmesh.overlay.queries.shared import SharedCache
from parcelmesh.sim.network import VirtualNetwork

PEERS = 4
BUDGET_BYTES = 512_000_000
RUN_LENGTHS = (50, 500)  # queries; the short run is the start of the long one
SETTLE_SECONDS = 1
ROW = "{:<9} {:>7}  {:<13} {:>9} {:>11} {:>9}"


class WholeParcels(Backend):
    """The same back-end, as if it could neither filter nor project."""

    async def schema(self, layer: str) -> Schema:
        schema = await super().schema(layer)
        return msgspec.structs.replace(
            schema, filterable=(), matches_patterns=False, projects=False
        )


class _Items(msgspec.Struct):
    features: list[msgspec.Raw] = []


@dataclass
class Traffic:
    features: int = 0
    body_bytes: int = 0
    requests: int = 0

    async def count(self, reply: httpx2.Response) -> None:
        if reply.url.path.endswith("/items"):
            body = await reply.aread()
            self.features += len(msgspec.json.decode(body, type=_Items).features)
            self.body_bytes += len(body)
            self.requests += 1


@asynccontextmanager
async def open_peers(
    url: str, backends: Sequence[Source], rng: random.Random
) -> AsyncGenerator[list[SharedCache]]:
    charter = await draw_charter(url, backends[0], "can")
    async with trio.open_nursery() as nursery:
        network = VirtualNetwork(nursery, random.Random(rng.random()))
        peers: list[SharedCache] = []
        founder = None
        for backend in backends:
            identity, own = Identity.from_seed(rng.randbytes(32)), random.Random(rng.random())
            transport = network.attach(identity)
            node = Node(identity, transport, charter, name="peer", has_backend=True, rng=own)
            store = Store(BUDGET_BYTES)
            peers.append(SharedCache(node, store, backend, nursery, max_age=charter.max_age))
            await nursery.start(node.run)
            if founder:
                await node.join(*founder)
            else:
                node.found()
                founder = identity.id, transport.addresses[0]
        await trio.sleep(SETTLE_SECONDS)
        yield peers
        nursery.cancel_scope.cancel()


async def measure(
    url: str, kind: type[Backend], asked: Sequence[Question], oracle: Oracle, seed: int
) -> list[Traffic]:
    """The traffic so far, after each query."""
    rng, traffic, history = random.Random(seed), Traffic(), list[Traffic]()
    hooks = {"response": [traffic.count]}
    async with httpx2.AsyncClient(trust_env=False, event_hooks=hooks) as client:
        backends = [kind(remote_service(client, httpx2.URL(url))) for _ in range(PEERS)]
        async with open_peers(url, backends, rng) as peers:
            for question in asked:
                oracle.check(question, await read_page(rng.choice(peers), question.query))
                history.append(replace(traffic))
    return history


async def compare(path: Path, seed: int) -> None:
    oracle, files = Oracle(path), Backend(read_files([path]))
    gc.freeze()  # or collections that rescan the city take most of the time
    print(ROW.format("workload", "queries", "parcels", "features", "bytes", "requests"))
    async with open_gateway(create_app(files, title=LAYER), "127.0.0.1", 0) as port:
        for workload, weights in {"mixed": MIXED, "filtered": FILTERED}.items():
            stream = questions(weights, random.Random(seed))
            asked = list(itertools.islice(stream, max(RUN_LENGTHS)))
            for parcels, kind in {"described": Backend, "whole": WholeParcels}.items():
                history = await measure(f"http://127.0.0.1:{port}", kind, asked, oracle, seed)
                for length in RUN_LENGTHS:
                    sent = history[length - 1]
                    counts = (f"{n:,}" for n in (sent.features, sent.body_bytes, sent.requests))
                    print(ROW.format(workload, length, parcels, *counts), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("porto", type=Path, help="the path of porto.geojson.gz")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    trio.run(compare, arguments.porto, arguments.seed)
