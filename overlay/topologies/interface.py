"""What every topology offers."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Protocol

import msgspec
import shapely

from ...cache.geometry.boxes import Box, Point
from ..balancing import Rejoin, View
from ..identity import PeerId


class Zone(msgspec.Struct, frozen=True, array_like=True):
    box: Box
    epoch: int
    """Where two claims overlap, the later epoch holds."""


_Amount = Annotated[float, msgspec.Meta(ge=0, le=1e30)]


class Particle(msgspec.Struct, frozen=True, array_like=True):
    """A peer's part in a grid of springs."""

    seat: Annotated[int, msgspec.Meta(ge=0)]
    reach: Box
    """Between the quartiles of its demand."""
    load: _Amount = 0.0
    density: _Amount = 0.0
    moored: bool = False
    """It keeps its seat, but stays with its demand wherever the springs pull."""


class Placement(msgspec.Struct, frozen=True, omit_defaults=True):
    """A peer's claim to ground, published in its signed record."""

    zones: tuple[Zone, ...] = ()
    focus: Point | None = None
    indicator: float = 0.0
    """The split indicator as last published. Heartbeats are fresher, but not everyone has them."""
    particle: Particle | None = None
    requests: _Amount | None = None
    """A second, unless the indicator says just that."""
    stock: _Amount = 0.0
    """The share of its cache that holds its own ground, if anything goes by that."""


class Chart(Protocol):
    """The division of the world that follows from one roster. Every point has one owner."""

    @property
    def peers(self) -> Sequence[PeerId]:
        """Those who own some ground, sorted. Never empty."""
        ...

    def owner(self, point: Point) -> PeerId: ...

    def owners(self, box: Box) -> Sequence[PeerId]:
        """Those whose ground touches the box. Links among them alone connect them all."""
        ...

    def neighbours(self, peer: PeerId) -> Sequence[PeerId]:
        """Sorted and mutual; empty for a peer without ground."""
        ...

    def next_hop(self, peer: PeerId, point: Point) -> PeerId:
        """The neighbour nearer to the point, or the owner itself. Following it ends there."""
        ...

    def focus(self, peer: PeerId) -> Point | None:
        """The point that the peer's cache gathers around."""
        ...

    def ground(self, peer: PeerId) -> shapely.Geometry:
        """For display; empty for a peer without ground."""
        ...


class Topology(Protocol):
    """Pure functions: peers that pass the same arguments get the same results."""

    @property
    def name(self) -> str: ...

    def found(self, demand: Sequence[Point]) -> Placement:
        """The first peer's claim. `demand` samples where queries fall, and may be empty."""
        ...

    def chart(self, placements: Mapping[PeerId, Placement]) -> Chart:
        """Divide the world among the living, whatever gaps and overlaps their claims have.

        `placements` is not empty, though each may be.
        """
        ...

    def share(
        self,
        placements: Mapping[PeerId, Placement],
        peer: PeerId,
        demand: Sequence[Point],
        portion: float = 0.5,
    ) -> tuple[Placement, Placement] | None:
        """New claims for `peer` and for a joiner that takes about `portion` of its demand.

        `None` if the peer has no ground that can be divided.
        """
        ...

    def settle(self, placements: Mapping[PeerId, Placement], peer: PeerId) -> Placement | None:
        """The claim that `peer` should publish to make its ground its own, as after a takeover.

        `None` if it has no ground and must join again. Settling changes nobody's ground.
        """
        ...

    def rebalance(
        self, placements: Mapping[PeerId, Placement], peer: PeerId, view: View
    ) -> Placement | Rejoin | None:
        """A move that `peer`, which has ground, should make now; `None` to stay.

        Every move costs every peer a new chart, so a steady load must lead to `None`.
        """
        ...
