"""What a kind of back-end has to provide; `Backend` makes a `Source` of it."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from ..features import Features
from ..geometry.boxes import Box
from ..layers import Layer
from ..reuse.descriptions import EVERYTHING, Description
from ..schema import Schema


class Fetched(NamedTuple):
    features: Features
    description: Description = EVERYTHING
    """What they are complete for: what was asked, or more if the back-end did not select."""


class Service(Protocol):
    """Every method returns each feature once and misses none, or raises a `ParcelmeshError`."""

    async def layers(self) -> Mapping[str, Layer]:
        """Every layer by name. Cheap after the first success."""
        ...

    async def schema(self, layer: str) -> Schema:
        """The layer's columns, and what `fetch` can select by. May ask the back-end each time."""
        ...

    async def fetch(
        self, layer: str, box: Box | None, most: int | None, description: Description = EVERYTHING
    ) -> Fetched:
        """At least the described features that touch the box; with no box, in the whole layer.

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
