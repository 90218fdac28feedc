"""The topologies that an overlay can be founded with."""

from ...cache.errors import RequestError
from ..balancing import Split
from .can import Can
from .delaunay import Delaunay
from .interface import Topology
from .springs import Springs

_TOPOLOGIES: tuple[Topology, ...] = (Can(), Delaunay(), Springs())
TOPOLOGY_NAMES = tuple(topology.name for topology in _TOPOLOGIES)


def topology_named(name: str, split: Split = "median") -> Topology:
    if name == Can.name:
        return Can(split)
    for topology in _TOPOLOGIES:
        if topology.name == name:
            return topology
    raise RequestError(
        f"There is no topology called {name[:80]!r}; choose one of {', '.join(TOPOLOGY_NAMES)}."
    )
