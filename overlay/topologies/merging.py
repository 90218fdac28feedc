"""Back to one box a peer, after a takeover has left some peer of a CAN with several.

A peer's *home* is the zone that it means to keep, and its others are *spare*. Where homes line
one whole side of a spare zone, each stretches across it. If no spare zone has such a side, a peer
whose own box has one moves into a spare zone, and so leaves a gap that can be closed.
"""

from collections.abc import Collection, Mapping

from msgspec.structs import replace

from ...cache.geometry.boxes import Box, bounding
from ..identity import PeerId
from .interface import Placement, Zone
from .zones import holds, next_epoch


def merge_step(placements: Mapping[PeerId, Placement], peer: PeerId) -> Placement | None:
    """The peer's part in the next step, if it has one. It takes the claims to be settled."""
    if all(len(placement.zones) <= 1 for placement in placements.values()):
        return None
    homes = homes_of(placements)
    spares = sorted(
        (zone.box, owner)
        for owner, home in homes.items()
        for zone in placements[owner].zones
        if zone.box != home
    )
    own, epoch = placements[peer], next_epoch(placements)
    is_stuck = True
    for spare, owner in spares:
        # What lies across from the owner's own zones joins them when it settles.
        theirs = {zone.box for zone in placements[owner].zones}
        stretched = stretched_across(spare, {*homes.values(), *theirs})
        is_stuck &= stretched.keys() <= theirs
        if peer != owner and homes.get(peer) in stretched:
            others = (zone for zone in own.zones if zone.box != homes[peer])
            return replace(own, zones=(Zone(stretched[homes[peer]], epoch), *others))
    if not (spares and is_stuck):
        return None
    idlest_first = sorted(homes, key=lambda each: (placements[each].indicator, each))
    free = (
        each
        for each in idlest_first
        if len(placements[each].zones) == 1 and stretched_across(homes[each], homes.values())
    )
    return Placement((Zone(spares[0][0], epoch),)) if next(free, None) == peer else None


def homes_of(placements: Mapping[PeerId, Placement]) -> dict[PeerId, Box]:
    return {peer: _home(placement) for peer, placement in placements.items() if placement.zones}


def stretched_across(box: Box, others: Collection[Box]) -> dict[Box, Box]:
    """What those along one side become if they cover the box; empty if no side will do."""
    sides = (_stretched_from(side, box, others) for side in range(4))
    return min(filter(None, sides), key=len, default=dict[Box, Box]())


def _stretched_from(side: int, box: Box, others: Collection[Box]) -> dict[Box, Box]:
    """`side` indexes a `Box`."""
    facing, start = (side + 2) % 4, (side + 1) % 2
    end = start + 2
    lining = sorted(
        (other[start], other[end], other)
        for other in others
        if other[facing] == box[side] and other[start] < box[end] and box[start] < other[end]
    )
    starts, ends = [each[0] for each in lining], [each[1] for each in lining]
    if [*starts, box[end]] != [box[start], *ends]:
        return {}
    stretched: dict[Box, Box] = {}
    for low, high, other in lining:
        strip = list(box)
        strip[start], strip[end] = low, high
        stretched[other] = bounding([other, Box(*strip)])
    return stretched


def _home(placement: Placement) -> Box:
    if len(placement.zones) == 1:
        return placement.zones[0].box
    focus = placement.focus
    return max(
        placement.zones,
        key=lambda zone: (bool(focus and holds(zone.box, *focus)), zone.epoch, zone.box.area),
    ).box
