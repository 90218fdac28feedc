"""Where ten peers with small caches get their features, and what their summaries cost.

    python benchmarks/sharing.py [--seed N]

The peers run on the virtual network and clock, before the buildings of the generated city. Each
has a user who pans about, and now and then jumps elsewhere. Every answer is checked by brute force.
"""

import argparse
import gc
import itertools
import random
import time
from collections import Counter
from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import asdict, dataclass

import msgspec
import numpy as np
import shapely
import trio
import trio.testing

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.features import key_of
from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.parcels.store import Store
from parcelmesh.cache.parcels.table import FEATURE_OVERHEAD_BYTES
from parcelmesh.cache.query import Query
from parcelmesh.cache.source import Parcel
from parcelmesh.cache.sources.backend import Backend
from parcelmesh.cache.sources.files.service import FileService
from parcelmesh.overlay.charter import Charter
from parcelmesh.overlay.identity import Identity
from parcelmesh.overlay.node import Node
from parcelmesh.overlay.queries.holders.holdings import Holdings
from parcelmesh.overlay.queries.holders.spares import Spares
from parcelmesh.overlay.queries.holders.succession import Succession
from parcelmesh.overlay.queries.holders.summaries import Summariser
from parcelmesh.overlay.queries.routing import owner_of
from parcelmesh.overlay.queries.shared import SharedCache
from parcelmesh.overlay.topologies.can import Can
from parcelmesh.sim.city import CITY_CENTRE, generate_city
from parcelmesh.sim.network import VirtualNetwork
from parcelmesh.sim.workloads import moved, windows_around

LAYER = "buildings"
PEERS = 10
CACHE_SHARE = 0.08  # of the layer, for each peer
WARMING_QUERIES = 500
MEASURED_QUERIES = 1_000
QUERY_INTERVAL_SECONDS = 0.1  # for the whole team
IDLE_SECONDS = 30
SIDE_METRES = 250.0
PAN_METRES = 100.0  # the deviation of a step, on each axis
JUMP_METRES = 800.0  # the deviation from the city's centre
JUMP_CHANCE = 0.2
MAX_AGE_SECONDS = 3600.0
LARGE_CACHE_PARCELS = 100_000
CHANGES_PER_SECOND = 5


class City:
    def __init__(self) -> None:
        buildings = generate_city()[LAYER]
        features = features_from(list(map(msgspec.json.encode, buildings)))
        self.service = FileService({LAYER: features})
        self.size_bytes = int(features.sizes.sum()) + len(features) * FEATURE_OVERHEAD_BYTES
        self._keys = np.array([key_of(each["id"]) for each in buildings], dtype=np.uint64)
        self._shapes = shapely.STRtree([shapely.geometry.shape(b["geometry"]) for b in buildings])

    def keys_in(self, window: Box) -> list[int]:
        return sorted(self._keys[self._shapes.query(shapely.box(*window), "intersects")].tolist())


def views(rng: random.Random) -> Iterator[Box]:
    """One user's."""
    jumps = windows_around(
        CITY_CENTRE, deviation_metres=JUMP_METRES, side_metres=SIDE_METRES, rng=rng
    )
    for view in jumps:
        yield view
        while rng.random() >= JUMP_CHANCE:
            step = rng.gauss(0, PAN_METRES), rng.gauss(0, PAN_METRES)
            view = Box(
                *moved((view.west, view.south), *step), *moved((view.east, view.north), *step)
            )
            yield view


@asynccontextmanager
async def open_team(
    city: City, rng: random.Random, switches: dict[str, bool]
) -> AsyncGenerator[list[SharedCache]]:
    demand = tuple(view.centre for view in itertools.islice(views(rng), 1_000))
    charter = Charter("city", "can", None, MAX_AGE_SECONDS, demand)
    async with trio.open_nursery() as nursery:
        network = VirtualNetwork(nursery, random.Random(rng.random()))
        peers: list[SharedCache] = []
        contact = None
        for _ in range(PEERS):
            identity, own = Identity.from_seed(rng.randbytes(32)), random.Random(rng.random())
            link = network.attach(identity)
            node = Node(identity, link, charter, name="peer", has_backend=True, rng=own)
            store, clock = Store(int(CACHE_SHARE * city.size_bytes)), trio.current_time
            backend = Backend(city.service, clock)
            options = {"max_age": MAX_AGE_SECONDS, "clock": clock, "rng": own, **switches}
            peers.append(SharedCache(node, store, backend, nursery, **options))
            await nursery.start(node.run)
            if contact:
                await node.join(*contact)
            else:
                node.found()
                contact = identity.id, link.addresses[0]
            await trio.sleep(1)
        yield peers
        nursery.cancel_scope.cancel()


@dataclass(frozen=True)
class Outcome:
    origins: Counter[str]
    busy_bytes: float
    """Of summaries, a peer and second."""
    idle_bytes: float


def summary_bytes(peers: Sequence[SharedCache]) -> float:
    return sum(peer.stats().summary_bytes_sent for peer in peers) / len(peers)


async def measure(city: City, seed: int, switches: dict[str, bool]) -> Outcome:
    rng = random.Random(seed)
    users = [views(random.Random(rng.random())) for _ in range(PEERS)]
    async with open_team(city, random.Random(rng.random()), switches) as peers:

        async def ask(count: int) -> Counter[str]:
            origins = Counter[str]()
            for _ in range(count):
                user = rng.randrange(PEERS)
                view = next(users[user])
                page = await read_page(peers[user], Query(LAYER, (view,)))
                if sorted(page.features.keys.tolist()) != city.keys_in(view):
                    raise AssertionError(f"Wrong answer for {view} with seed {seed}.")
                origins.update(asdict(page.origins))
                await trio.sleep(QUERY_INTERVAL_SECONDS)
            return origins

        await ask(WARMING_QUERIES)
        began, at_start = trio.current_time(), summary_bytes(peers)
        origins = await ask(MEASURED_QUERIES)
        seconds, at_end = trio.current_time() - began, summary_bytes(peers)
        await trio.sleep(IDLE_SECONDS)
        idle = (summary_bytes(peers) - at_end) / IDLE_SECONDS
    return Outcome(origins, (at_end - at_start) / seconds, idle)


def compare(seed: int) -> None:
    city = City()
    gc.freeze()  # or collections that rescan the city take much of the time
    print(f"The layer takes {city.size_bytes:,} bytes in a cache; each holds {CACHE_SHARE:.0%}.")
    print("Busy and idle are the bytes of summaries that a peer sends in a second.")
    row = "{:<8} {:<14} {:<10} {:>6} {:>6} {:>9} {:>9} {:>9}".format
    print(row("helpers", "collaborative", "summaries", "own", "peers", "back-end", "busy", "idle"))
    runs = [(*pair, False) for pair in itertools.product([False, True], repeat=2)]
    for helpers, collaborative, periodic in [*runs, (True, True, True)]:
        switches = {
            "helpers": helpers,
            "collaborative_replacement": collaborative,
            "periodic_summaries": periodic,
        }
        clock = trio.testing.MockClock(autojump_threshold=0)
        outcome = trio.run(measure, city, seed, switches, clock=clock)
        labels = ("on" if each else "off" for each in (helpers, collaborative))
        shares = (f"{n / outcome.origins.total():.1%}" for n in outcome.origins.values())
        traffic = f"{outcome.busy_bytes:.0f}", f"{outcome.idle_bytes:.0f}"
        print(row(*labels, "periodic" if periodic else "on-change", *shares, *traffic), flush=True)


def large_cache(count: int, rng: random.Random) -> dict[int, Parcel]:
    """Every other cell of some ground, of all ages."""
    first = cells.cover((Box(*CITY_CENTRE, *CITY_CENTRE),))[0]
    ground = range(first, first + 2 * count, 2)
    return {cell: Parcel(cell, -rng.uniform(0, MAX_AGE_SECONDS)) for cell in ground}


def summarise_large_cache(count: int, rng: random.Random, *, periodic: bool) -> float:
    """Bytes a second to one neighbour, in the second of two minutes."""
    held = large_cache(count, rng)
    summariser = Summariser(
        lambda: {LAYER: list(held.values())}, lambda _, cell: [held[cell]], 0, periodic=periodic
    )
    sent: list[int] = []
    for now in range(120):
        for cell in rng.sample(list(held), CHANGES_PER_SECOND):
            held[cell] = Parcel(cell, now)
            summariser.changed(LAYER, cell)
        sent.append(len(summariser.say("neighbour", now) or b""))
    return sum(sent[60:]) / 60


def measure_large_caches(seed: int) -> None:
    rng = random.Random(seed)
    for count in (1_000, 10_000):
        each = (summarise_large_cache(count, rng, periodic=choice) for choice in (False, True))
        print("{:,} parcels: {:.0f} B/s on change, {:.0f} periodic".format(count, *each))
    parcels, tree = list(large_cache(LARGE_CACHE_PARCELS, rng).values()), Holdings()
    tree.note(LAYER, "neighbour", parcels[::2])
    chart = Can().chart({"me": Can().found([])})
    spares = Spares("me", tree, Succession("me"), lambda cell: owner_of(chart, cell), 0)
    began = time.process_time()
    spare = sum(spares.is_spare(LAYER, parcel) for parcel in parcels)
    print(f"{spare:,} of {len(parcels):,} found spare in {time.process_time() - began:.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    compare(arguments.seed)
    measure_large_caches(arguments.seed)
