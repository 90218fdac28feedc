"""What a kind of back-end has to provide; `Backend` makes a `Source` of it."""

from collections.abc import Mapping
from typing import Protocol

from ..boxes import Box
from ..features import Features
from ..layers import Layer


class Service(Protocol):
    """Every method returns each feature once and misses none, or raises a `ParcelmeshError`."""

    async def layers(self) -> Mapping[str, Layer]:
        """Every layer by name. Cheap after the first success."""
        ...

    async def fetch(self, layer: str, box: Box | None, most: int | None) -> Features:
        """At least the features that touch the box; with no box, the whole layer.

        Raises `Crowded`, through `refuse_crowd`, as soon as it is plain that they exceed `most`.
        """
        ...

    async def fetch_unplaced(self, layer: str) -> Features:
        """At least the features that no box inside the world would match."""
        ...

    async def fetch_lead(self, layer: str, count: int) -> Features:
        """Up to `count` features, whichever come cheapest."""
        ...

    async def find(self, layer: str, feature_id: str) -> Features:
        """The feature with this id, or none."""
        ...
