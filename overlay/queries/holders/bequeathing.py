"""Leaving in good order: offering the cache to the peers that will be asked for it."""

import trio

from ....cache.parcels.store import Store
from ....cache.timing.clock import Clock, elapsed_time
from ...identity import PeerId
from ...node import Node
from ..messages import Holding
from ..packing import pack_parcels
from ..routing import by_owner
from .registering import PARCELS_PER_MESSAGE
from .succession import MAX_REMEMBERED_CELLS, Place

BEQUEST_SECONDS = 5.0  # in all; `supervise` kills a peer that takes twice as long to leave
RECEIPT_SECONDS = 1.0  # with no receipt for so long, the heirs are full or gone


async def bequeath(node: Node, store: Store, clock: Clock = elapsed_time) -> None:
    """Give up this peer's ground, and return once the owners of its cells have what they want.

    Copies of others' ground are offered too: an owner drops its own while it can count on them.
    """
    if not set(node.chart.peers) - {node.id}:
        return
    awaited: dict[Place, PeerId] = {}
    deadline = trio.current_time() + BEQUEST_SECONDS
    waiting = trio.move_on_after(RECEIPT_SECONDS)

    def on_receipt(heir: PeerId, holding: Holding) -> None:
        for cell, *_ in holding.parcels:
            if awaited.get((holding.layer, cell)) == heir:
                del awaited[holding.layer, cell]
                patience = RECEIPT_SECONDS if awaited else 0
                waiting.deadline = min(trio.current_time() + patience, deadline)

    node.on(Holding, on_receipt)
    node.retire()
    for layer, parcels in store.parcels().items():
        ground = list(dict.fromkeys(parcel.cell for parcel in parcels))
        for heir, share in by_owner(
            node.chart, ground[: MAX_REMEMBERED_CELLS - len(awaited)]
        ).items():
            awaited.update(((layer, cell), heir) for cell in share)
            for start in range(0, len(share), PARCELS_PER_MESSAGE):
                batch = share[start : start + PARCELS_PER_MESSAGE]
                held = [parcel for cell in batch for parcel in store.parcels_at(layer, cell)]
                node.send(heir, Holding(layer, pack_parcels(held, clock()), handover=True))
    if awaited:
        with waiting:
            await trio.sleep_forever()
