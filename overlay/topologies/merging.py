"""Back to one box a peer, after a takeover has left some peer of a CAN with several.

A peer's *home* is the zone that it means to keep, and its others are *spare*. Where homes line
one whole side of a spare zone, each stretches across it. If no spare zone has such a side, a peer
whose own box has one moves into a spare zone, and so leaves a gap that can be closed.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from ...cache.boxes import Box, bounding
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
        stretched = stretched_across(spare, homes)
        # The owner's own part joins its home when it settles.
        is_stuck &= not stretched.keys() - {owner}
        if peer in stretched and peer != owner:
            others = (zone for zone in own.zones if zone.box != homes[peer])
            return replace(own, zones=(Zone(stretched[peer], epoch), *others))
    if not (spares and is_stuck):
        return None
    idlest_first = sorted(homes, key=lambda each: (placements[each].indicator, each))
    free = (
        each
        for each in idlest_first
        if len(placements[each].zones) == 1 and stretched_across(homes[each], homes)
    )
    return Placement((Zone(spares[0][0], epoch),)) if next(free, None) == peer else None


def homes_of(placements: Mapping[PeerId, Placement]) -> dict[PeerId, Box]:
    return {peer: _home(placement) for peer, placement in placements.items() if placement.zones}


def stretched_across(box: Box, homes: Mapping[PeerId, Box]) -> dict[PeerId, Box]:
    """What the homes along one side become if they cover the box; empty if no side will do."""
    sides = (_stretched_from(side, box, homes) for side in range(4))
    return min(filter(None, sides), key=len, default={})


def _stretched_from(side: int, box: Box, homes: Mapping[PeerId, Box]) -> dict[PeerId, Box]:
    """`side` indexes a `Box`."""
    facing, start = (side + 2) % 4, (side + 1) % 2
    end = start + 2
    lining = sorted(
        (home[start], home[end], peer)
        for peer, home in homes.items()
        if home[facing] == box[side] and home[start] < box[end] and box[start] < home[end]
    )
    starts, ends = [each[0] for each in lining], [each[1] for each in lining]
    if [*starts, box[end]] != [box[start], *ends]:
        return {}
    stretched: dict[PeerId, Box] = {}
    for low, high, peer in lining:
        strip = list(box)
        strip[start], strip[end] = low, high
        stretched[peer] = bounding([homes[peer], Box(*strip)])
    return stretched


def _home(placement: Placement) -> Box:
    if len(placement.zones) == 1:
        return placement.zones[0].box
    focus = placement.focus
    return max(
        placement.zones,
        key=lambda zone: (bool(focus and holds(zone.box, *focus)), zone.epoch, zone.box.area),
    ).box
