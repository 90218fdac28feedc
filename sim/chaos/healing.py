"""What has to hold once the faults are over."""

# The claims and the addresses of the dead are nobody's business but a checker's.
# pyright: reportPrivateUsage=false

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import combinations

from ...cache.geometry.boxes import WORLD, Box, Point
from ...overlay.identity import PeerId
from ...overlay.topologies.can import Can
from .fleet import Peer
from .limits import work_in_flight


def wounds(peers: Sequence[Peer]) -> Iterator[str]:
    """What is still amiss, the cheapest to find first."""
    ids = sorted(peer.id for peer in peers)
    first = peers[0]
    for peer in peers:
        name, roster = peer.laptop.name, peer.node._roster
        if sorted(roster.living) != ids or roster.suspects:
            yield f"{name} does not take exactly the running peers for alive"
        if roster.placements() != first.node._roster.placements():
            yield f"{name} has other claims in its roster than {first.laptop.name}"
        if any(
            peer.node._membership.addresses_of(p.id)[-1:] != p.transport.addresses for p in peers
        ):
            yield f"{name} has an old address"
        if list(peer.node.chart.peers) != ids:
            yield f"{name} does not chart ground for exactly the running peers"
        if peer.node.backend_holders() != ids:
            yield f"{name} thinks that some peer cannot reach the back-end"
        if peer.invalidated() != first.invalidated():
            yield f"{name} knows other invalidations than {first.laptop.name}"
        if work_in_flight(peer):
            yield f"{name} still has work in flight"
    claims = first.node._roster.placements()
    if first.node.charter.topology == Can.name:
        yield from gaps_and_overlaps([zone.box for each in claims.values() for zone in each.zones])
        return
    foci = {peer: claim.focus for peer, claim in claims.items() if claim.focus}
    needed, possible = delaunay_links(foci)
    for peer in peers:
        chart = peer.node.chart
        links = {(one, other) for one in ids for other in chart.neighbours(one)}
        if not needed <= links <= possible:
            yield f"the links of {peer.laptop.name} are not the Delaunay graph"
        if any(chart.owner(focus) != owner for owner, focus in foci.items()):
            yield f"{peer.laptop.name} charts a focus on another's ground"


def gaps_and_overlaps(zones: Sequence[Box]) -> Iterator[str]:
    for one, other in combinations(zones, 2):
        if max(one.west, other.west) < min(one.east, other.east) and max(
            one.south, other.south
        ) < min(one.north, other.north):
            yield f"the zones {one} and {other} overlap"
    if sum(map(_exact_area, zones)) != _exact_area(WORLD):
        yield "the zones leave a gap"


def delaunay_links(
    foci: Mapping[PeerId, Point],
) -> tuple[set[tuple[PeerId, PeerId]], set[tuple[PeerId, PeerId]]]:
    """Pairs on a circle with no other focus in or on it; and with none in it. Both ways round.

    The centres of the circles through a pair lie on a line, of which each other focus rules out
    one end. The two sets differ only where four foci share a circle.
    """
    exact = {peer: (Fraction(x), Fraction(y)) for peer, (x, y) in foci.items()}
    needed, possible = set[tuple[PeerId, PeerId]](), set[tuple[PeerId, PeerId]]()
    for one, other in combinations(exact, 2):
        (ax, ay), (bx, by) = exact[one], exact[other]
        lows, highs, is_blocked = list[Fraction](), list[Fraction](), False
        for x, y in (focus for peer, focus in exact.items() if peer not in (one, other)):
            side = (bx - ax) * (y - ay) - (by - ay) * (x - ax)
            power = (x - ax) * (x - bx) + (y - ay) * (y - by)
            if side:
                (highs if side > 0 else lows).append(power / side)
            else:
                is_blocked |= power < 0
        room = min(highs) - max(lows) if lows and highs else 1
        if room >= 0 and not is_blocked:
            possible |= {(one, other), (other, one)}
            needed |= {(one, other), (other, one)} if room else set()
    return needed, possible


def introduce_strangers(peers: Sequence[Peer]) -> None:
    """Do what mDNS would, but only for parts that have no address of each other to try."""

    def knows(one: Peer, other: Peer) -> bool:
        return other.transport.addresses[0] in one.node._membership.addresses_of(other.id)

    reached = [peers[0]]
    for peer in reached:
        reached += [p for p in peers if p not in reached and (knows(peer, p) or knows(p, peer))]
    for stranger in (peer for peer in peers if peer not in reached):
        stranger.node.meet(peers[0].id, peers[0].transport.addresses[0])


def _exact_area(box: Box) -> Fraction:
    west, south, east, north = map(Fraction, box)
    return (east - west) * (north - south)
