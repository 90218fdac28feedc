"""What a peer counts along the read path."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class SharingStats:
    reads: int
    served_for_peers: int
    served_as_owner: int
    """Requests for this peer's ground, its own user's included, or a hot neighbour's."""
    stood_in: int
    """Of those, the ones that a neighbour passed on because a cell was too hot for it."""
    routed: int
    """Other peers' queries of which this one was the first owner."""
    route_hops: int
    """The hops that those took to get here, in all."""
    repeats_dropped: int
    recoveries: int
    """Reads in which some part went unanswered and was asked for again."""
    backend_fetches: int
    widening_fetches: int
    """Of those, the ones that no query had asked for."""
    helpers_asked: int
    """Because the signature tree named them."""
    known_holdings: int
    summary_bytes_sent: int
    large_features_reused: int
    """Left out of replies to this peer, which had them."""
    large_bytes_saved: int
