"""Estimating, loading and pinning areas on a client's order."""

import math
from collections.abc import Callable
from contextlib import suppress

import trio
from msgspec.structs import replace

from ...cache.errors import NotFoundError, ParcelmeshError, RequestError, UnavailableError
from ...cache.geometry import cells
from ...cache.geometry.cells import Cell
from ...cache.layers import layer_named
from ...cache.parcels.store import Store
from ...cache.schema import Declared
from ...cache.source import Freshness, Source
from ...cache.sources.service import Service
from ...cache.timing.clock import Clock, elapsed_time
from ..identity import PeerId
from ..node import Node
from ..wire import Message
from .batches import MAX_BATCH_LOAD, Batch, Loader, holding, size_in_memory
from .fitting import NoRoomError, batch_load, own_refusal, pin_refusal
from .ground import MAX_AREA_CELLS, MAX_BATCH_CELLS, span_of
from .holders import Post, free_bytes, status_of
from .keeping import Flush, PinKeeper
from .orders import Estimate, Loaded, Order, PinStatus, Step
from .pins import Block, Pin, pin_id
from .spreading import Bulletin
from .surveying import Surveyor

COPYING_SECONDS = 120.0  # without one more copy in place
MAX_LAYERS_OPENING = 16


class OpenLayer(Message, tag="open-layer"):
    """Learn what a client needs to open this layer, while it can be had."""

    layer: str


class Seeder:
    def __init__(
        self,
        node: Node,
        store: Store,
        cache: Source,
        service: Service | None,
        nursery: trio.Nursery,
        clock: Clock = elapsed_time,
    ) -> None:
        """`service` is this peer's own route to the back-end, if it has one."""
        self.bulletin = Bulletin(node, store.budget_bytes)
        self._node = node
        self._store = store
        self._cache = cache
        self._loader = Loader(cache, store)
        self._surveyor = Surveyor(node, store, service, nursery, clock)
        self._keeper = PinKeeper(node.id, self.bulletin, cache, store)
        self._to_open, self._opening = trio.open_memory_channel[str](MAX_LAYERS_OPENING)
        node.on(OpenLayer, self._on_open_layer)

    async def run(self, flush: Flush) -> None:
        """Start it once the peer is in its overlay and has restored its cache."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._open_layers)
            await self._keeper.run(flush)

    def pins(self) -> list[PinStatus]:
        board, posts = self.bulletin.board, self.bulletin.posts
        return [status_of(pin, posts[pin.id], board.reports) for pin in board.pins]

    def unpin(self, key: str) -> None:
        if self.bulletin.board.pin(key) is None:
            raise NotFoundError(f"There is no pin {key[:80]!r}; 'seed --list' shows the pins.")
        self.bulletin.publish(Pin(key, self.bulletin.next_version()))

    async def estimate(self, order: Order) -> Estimate:
        await self._check(order)
        bulletin, me = self.bulletin, self._node.id
        await bulletin.until_budgets_are_known()
        pin = self._pin_for(order)
        if order.pin and (refusal := self._pin_refusal(pin, 0, 0)):
            raise NoRoomError(refusal)

        held, missing = holding(self._store, order.layer, pin.unloaded)
        survey = await self._surveyor.survey(order.layer, missing)
        counted = not survey.unfetched or (await self._cache.schema(order.layer)).count is not None
        blocks = [block for block in pin.blocks if not block.is_lead]
        features = len(held) + survey.features + sum(block.features for block in blocks)
        more_bytes = size_in_memory(held, 0) + survey.size_bytes
        size_bytes = more_bytes + sum(block.size_bytes for block in blocks)
        each = size_bytes / max(1, features)
        load = batch_load(bulletin.budgets, me, each)
        free = self._free_beside(pin.id)
        if order.pin:
            refusal = self._pin_refusal(pin, more_bytes, math.ceil(load * each))
        else:
            refusal = own_refusal(size_bytes, free[me])
        return Estimate(
            features=features,
            size_bytes=size_bytes,
            held_features=features - survey.unfetched,
            requests=survey.requests + survey.unfetched // load,
            counted=counted,
            copies=pin.copies if order.pin else 1,
            free_bytes=sum(free.values()) if order.pin else free[me],
            batch_load=load,
            refusal=refusal,
            strict=self._node.charter.declared.get(order.layer, Declared()).strict,
        )

    async def step(self, step: Step) -> Loaded:
        """Load one batch, and return once it has its copies; after the last, once all have."""
        order = step.order
        await self._check(order)
        if not (pending := cells.split_at(order.cells, step.position)[1]):
            raise RequestError("The position lies past the area; start from 0.")
        if not step.position:
            await self._begin(order)
        ground, most = pending[:MAX_BATCH_CELLS], min(step.batch_load, MAX_BATCH_LOAD)
        for block in self._pin_for(order).blocks:
            if span_of(block.cells)[0] == span_of(pending)[0]:
                # The same blocks as before go to the same peers.
                ground, most = block.cells, min(2 * most, MAX_BATCH_LOAD)
        batch = await self._loader.load(order.layer, ground, most, Freshness())
        end = span_of(batch.cells)[1]
        is_last = end >= span_of(order.cells)[1]
        if order.pin:
            block = self._add(self._standing(order), batch)
            await self._await_copies(order, lambda post: is_last or post.block == block)
            if is_last and self._standing(order).unloaded:
                raise RequestError("Two peers seeded this area at once; seed it again on one.")
        else:
            self._check_still_held(order, cells.split_at(order.cells, end)[0])
        return Loaded(
            None if is_last else end, batch.features, batch.fetched, batch.size_bytes, batch.stale
        )

    async def _check(self, order: Order) -> None:
        ground = list(order.cells)
        if not (
            0 < len(ground) <= MAX_AREA_CELLS
            and all(cells.is_cell(cell) and cells.has_ground(cell) for cell in ground)
            and cells.outermost(ground) == ground
        ):
            raise RequestError(
                f"An area is 1 to {MAX_AREA_CELLS:,} separate cells in order; "
                "let 'parcelmesh seed' work them out."
            )
        layer_named(await self._cache.layers(), order.layer)

    def _pin_for(self, order: Order) -> Pin:
        key, version = pin_id(order.layer, order.cells), self.bulletin.next_version()
        new = Pin(key, version, version, order.layer, copies=1, ground=order.cells)
        pin = self.bulletin.board.pin(key) or new
        return replace(pin, label=order.label, copies=order.copies or pin.copies)

    def _standing(self, order: Order) -> Pin:
        if pin := self.bulletin.board.pin(pin_id(order.layer, order.cells)):
            return pin
        raise RequestError("The pin was removed meanwhile; seed again if it is still wanted.")

    def _others(self, key: str) -> list[Pin]:
        return [pin for pin in self.bulletin.board.pins if pin.id != key]

    def _free_beside(self, key: str) -> dict[PeerId, int]:
        others = {other: posts for other, posts in self.bulletin.posts.items() if other != key}
        return free_bytes(others, self.bulletin.budgets)

    def _pin_refusal(self, pin: Pin, more_bytes: int, batch_bytes: int) -> str | None:
        others, budgets = self._others(pin.id), self.bulletin.budgets
        return pin_refusal(pin, others, budgets, more_bytes, batch_bytes)

    async def _begin(self, order: Order) -> None:
        lead = await self._open(order.layer)
        if order.pin:
            self._add(self._pin_for(order), lead)
        else:
            for peer in self.bulletin.living:
                self._node.send(peer, OpenLayer(order.layer))

    async def _open(self, layer: str) -> Batch:
        await self._cache.schema(layer)
        return await self._loader.load(layer, [cells.LEAD], MAX_BATCH_LOAD, Freshness())

    def _add(self, pin: Pin, batch: Batch) -> Block:
        stamp = self.bulletin.next_version()
        block = Block(stamp, pin.layer, batch.cells, batch.features, batch.size_bytes)
        pin = pin.with_block(block)
        if refusal := self._pin_refusal(pin, 0, 0):
            raise NoRoomError(f"Seeding stopped, as the estimate no longer holds. {refusal}")
        self.bulletin.publish(pin)
        return block

    def _check_still_held(self, order: Order, loaded: list[Cell]) -> None:
        features, missing = holding(self._store, order.layer, loaded)
        free = self._free_beside(pin_id(order.layer, order.cells))[self._node.id]
        if refusal := own_refusal(size_in_memory(features, 0), free):
            raise NoRoomError(f"Seeding stopped, as the estimate no longer holds. {refusal}")
        if missing:
            raise NoRoomError(
                "Seeding stopped, as part of the area was evicted or invalidated while the rest "
                "was loading; seed less, raise --memory, or use --pin."
            )

    async def _await_copies(self, order: Order, matters: Callable[[Post], bool]) -> None:
        def unsettled() -> list[Post]:
            posts, reports = self.bulletin.posts, self.bulletin.board.reports
            own = posts[self._standing(order).id]
            return [post for post in own if matters(post) and not post.is_settled(reports)]

        while waiting := unsettled():
            if refusal := self._pin_refusal(self._standing(order), 0, 0):
                raise NoRoomError(f"Seeding stopped, as a peer has gone. {refusal}")
            if not await self.bulletin.until(lambda: unsettled() != waiting, COPYING_SECONDS):
                raise UnavailableError(
                    f"The peers have made no copy in {COPYING_SECONDS:g} s, and will keep trying; "
                    "see 'seed --list', or seed again."
                )

    def _on_open_layer(self, sender: PeerId, message: OpenLayer) -> None:
        with suppress(trio.WouldBlock):
            self._to_open.send_nowait(message.layer)

    async def _open_layers(self) -> None:
        async for layer in self._opening:
            with suppress(ParcelmeshError):
                await self._open(layer_named(await self._cache.layers(), layer).name)
