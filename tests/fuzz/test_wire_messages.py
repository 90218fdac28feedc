"""Every kind of message, damaged, to running virtual peers.

Messages are taken from a busy overlay and damaged on the way, so that replies meet open questions.
"""

import contextlib
import math
import random
from collections import Counter
from functools import partial
from unittest.mock import patch

import msgspec
import pytest
import trio

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.errors import ParcelmeshError
from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.query import Query
from parcelmesh.cache.source import Bundle, Origin, Parcel
from parcelmesh.cache.sources.remote.pacing import Pace
from parcelmesh.overlay.charter import CharterReply, CharterRequest
from parcelmesh.overlay.detours import Via
from parcelmesh.overlay.membership import messages as membership
from parcelmesh.overlay.membership.records import _CONTEXT
from parcelmesh.overlay.pacing import permits
from parcelmesh.overlay.pacing.pacer import SharedPacer
from parcelmesh.overlay.placement import placing
from parcelmesh.overlay.queries import messages as queries
from parcelmesh.overlay.queries.backend.widener import Fetching, Missed
from parcelmesh.overlay.queries.canvassing import AskHeldFeature
from parcelmesh.overlay.queries.packing import pack
from parcelmesh.overlay.seeding.ground import cells_over
from parcelmesh.overlay.seeding.orders import Order, Step
from parcelmesh.overlay.seeding.seeder import OpenLayer, Seeder
from parcelmesh.overlay.seeding.spreading import PinsSeen
from parcelmesh.overlay.transport.interface import Received
from parcelmesh.overlay.wire import encode
from parcelmesh.sim.determinism import run_virtually
from support.fuzzing import ODD_VALUES, mutated_bytes, mutated_tree, seeds
from support.nodes import connected_nodes
from support.peers import Team
from support.world import LAYER, TOWN, MemoryService, point_in, read_ids, scatter, window

VALUES = (*ODD_VALUES, math.nan, math.inf, -math.inf, b"", b"\xff" * 9, *range(1, 6), 2**63 - 1)
FEATURES = scatter(seed=1, count=40)
GROUND = tuple(cells_over(TOWN.shape()))
COPIES_OF_EACH_KIND = 8
DEADLINE_SECONDS = 700  # a question that is being worked on is given up after 600


class Victims(Team):
    def __init__(self, rng):
        options = {"max_age": 3600, "widening": True}
        super().__init__(MemoryService(FEATURES, delay=0.3), 10**7, options)
        self.rng = rng
        self.seeders = []
        self.samples = {}
        """By tag: sender, receiver and payload."""
        self.damaged = Counter()
        self.share = 0.0
        """Of the messages, those that a damaged copy precedes."""

    async def prepare(self, node, nursery):
        super().prepare(node, nursery)
        service = self.service if self.with_backend else None
        cache, store = self.caches[node.id], self.stores[node.id]
        self.seeders.append(Seeder(node, store, cache, service, nursery, cache._clock))
        nursery.start_soon(self.seeders[-1].run, trio.lowlevel.checkpoint)
        await nursery.start(SharedPacer(node.id, Pace()).run, node)
        take, decoder = node.take, node._decoder

        def intercept(event):
            if isinstance(event, Received) and self.is_whole(decoder, event.payload):
                while self.rng.random() < self.share:
                    take(Received(event.sender, self.damage(event.sender, event.payload)))
                self.note(event.sender, take, event.payload)
            take(event)

        node.take = intercept

    def is_whole(self, decoder, payload):
        """One that a peer has passed on may be damaged already."""
        return (message := decoder.decode(payload)) is not None and encode(message) == payload

    def note(self, sender, take, payload):
        tag = msgspec.msgpack.decode(payload[1:])["$"]
        self.samples.setdefault(tag, []).append((sender, take, payload))

    def damage(self, sender, payload):
        tree = msgspec.msgpack.decode(payload[1:])
        self.damaged[tree["$"]] += 1
        if self.rng.random() < 0.2:
            return mutated_bytes(self.rng, payload)
        return payload[:1] + msgspec.msgpack.encode(self.odd(sender, tree))

    def odd(self, sender, tree):
        """Summaries and signed records are packed inside their messages."""
        rng, inside = self.rng, self.rng.random() < 0.5
        if inside and (riders := tree.get("riders")):
            topic = rng.choice(sorted(riders))
            with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
                inner = mutated_tree(rng, msgspec.msgpack.decode(riders[topic]), VALUES)
                riders[topic] = msgspec.msgpack.encode(inner)
            return tree
        if inside and tree.get("rumours"):
            signed = rng.choice(tree["rumours"])[0]
            with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError, TypeError, KeyError):
                record = msgspec.msgpack.decode(signed[0])
                record["version"] = record["version"] % 2**32 + 1
                body = msgspec.msgpack.encode(mutated_tree(rng, record, VALUES))
                signed[:] = body, self.mesh.identities[sender].sign(_CONTEXT + body)
            return tree
        return mutated_tree(rng, tree, VALUES)


def rare_messages(one, other):
    rumour, cells = one._roster.own.rumour, GROUND[:1]
    return [
        *(CharterRequest(), CharterReply(one.charter), membership.Full()),
        *(membership.Probe(one.id, other.id), membership.Ack(other.id, one.id)),
        *(membership.Pull([other.id]), membership.Digest(1), PinsSeen({one.id: 1})),
        *(membership.Inventory([one._roster.own.stamp]), placing.JoinRequest(rumour)),
        *(
            placing.RejoinRequest(0.0, 0.0),
            Via(one.id, other.id, encode(CharterRequest()), False),
        ),
        *(permits.Claim((1,), (2,), 0.1), permits.Grant((1,), 0.1), permits.RollCall()),
        *(queries.AskFeature(1, LAYER, "1"), AskHeldFeature(1, LAYER, "1")),
        *(queries.TooCrowded(1, cells, [1], 1.0, 1), queries.Failed(1, cells, 502, "No.")),
        *(queries.RouteLost(), queries.Forgotten(), queries.Rewind(1, 0), OpenLayer(LAYER)),
        *(Missed(LAYER, TOWN, {cells[0]: 1.0}), Fetching(LAYER, cells)),
    ]


async def work(team, rng):
    """What users do. Whatever arrives meanwhile, it ends, in an answer or an expected error."""
    peer, seeder = team.peers[-1], team.seeders[-1]
    order = Order(LAYER, GROUND, pin=True)
    for job in (
        lambda: read_page(peer, Query(LAYER, (window(rng),))),
        lambda: peer.schema(LAYER),
        lambda: peer.find(LAYER, str(FEATURES[0]["id"])),
        lambda: seeder.estimate(order),
        lambda: seeder.step(Step(order, 1000)),
        lambda: peer.invalidator.invalidate(LAYER, (window(rng),)),
        lambda: read_page(rng.choice(team.peers), Query(LAYER, (TOWN,))),
    ):
        with trio.fail_after(DEADLINE_SECONDS), contextlib.suppress(ParcelmeshError):
            await job()


@pytest.mark.filterwarnings("ignore:overflow encountered")  # GEOS, at a vertex of 1e300 degrees
@pytest.mark.parametrize("seed", seeds(3))
def test_no_message_ends_a_peer_or_its_answers(seed, caplog, record_property):
    with patch("time.time_ns", wall_clock_ns):
        record_property("damaged", run_virtually(partial(damage_and_recover, seed), seed))
    assert [record.exc_info[1] for record in caplog.records if record.exc_info] == []


@pytest.mark.parametrize(("rows", "is_sound"), [([0, 1, 2], True), ([0, 1, 0], False)])
def test_a_parcel_that_holds_a_feature_twice_is_dropped(rows, is_sound):
    features = features_from([msgspec.json.encode(FEATURES[row]) for row in rows])
    bundle = Bundle(features, (Parcel(GROUND[0], 0),), Origin.LOCAL)
    assert queries.Answer(1, GROUND[:1], [pack(bundle, 0)]).is_sound() == is_sound


def wall_clock_ns():
    """Invalidations, pins and surveys are numbered by it, so it gets into messages."""
    return 1_800_000_000 * 10**9 + round(trio.current_time() * 1e9)


async def damage_and_recover(seed):
    rng = random.Random(seed)
    team, topology = Victims(rng), ("can", "delaunay", "springs")[seed % 3]
    demand = [point_in(rng) for _ in range(16)]
    async with connected_nodes(2, topology, seed, prepare=team.prepare, demand=demand) as mesh:
        team.mesh, team.with_backend = mesh, False
        await mesh.add(has_backend=False)
        team.share = 0.5
        await work(team, rng)
        one, other = rng.sample(mesh.nodes, 2)
        for message in rare_messages(one, other):
            team.note(one.id, other.take, encode(message))
        team.share = 0.0
        for tag in sorted(team.samples):
            for sender, take, payload in rng.choices(team.samples[tag], k=COPIES_OF_EACH_KIND):
                take(Received(sender, team.damage(sender, payload)))
            await trio.sleep(0.05)
        if seed == 0:  # Elsewhere, damage may cut the work short.
            assert one._decoder._kinds.keys() - team.damaged.keys() == set()

        await check_recovery(team)
    return team.damaged.total()


async def check_recovery(team):
    """A damaged message may be a well-formed lie, so nothing is asked before all is renewed.

    Each peer renews for itself, since a lie about the log can make it deaf to another.
    """
    await trio.sleep(3)
    for peer in team.peers:
        await peer.uplink.catalogue.renew_layers()
        await peer.invalidator.invalidate(LAYER, None)
    await trio.sleep(1)
    for peer in team.peers:
        # The last has no back-end, and may have been told that nobody else has one either.
        excused = (ParcelmeshError,) if peer is team.peers[-1] else ()
        with trio.fail_after(DEADLINE_SECONDS), contextlib.suppress(*excused):
            found = await read_ids(peer, Query(LAYER, (TOWN,), limit=1000))
            assert sorted(found) == team.service.touching((TOWN,))
        entries = peer.invalidator.log.entries
        assert all(math.isfinite(n) for each in entries for n in (*each.box, each.before))
