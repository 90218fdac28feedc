"""How an overlay follows its load: the founder's settings, and what a peer has to go by."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import msgspec

from ..cache.geometry.boxes import Point
from .identity import PeerId

Indicator = Literal["load", "cache", "misses", "none"]
Split = Literal["median", "midpoint"]


class Density(msgspec.Struct, frozen=True):
    """The weights of what draws foci."""

    area: float = 0.0
    data: float = 0.0
    load: float = 1.0


class Balancing(msgspec.Struct, frozen=True):
    enabled: bool = True
    """Otherwise ground changes hands only when peers come and go."""
    indicator: Indicator = "load"
    split: Split = "median"
    density: Density = Density()
    area: tuple[Point, ...] = ()
    """Points spread evenly over the area that the density names."""
    alpha: float = 0.5
    """In gravity, the weight of the data's density against that of the load."""
    beta: float = 4.0
    """The scale of gravity."""
    overload: float = 100.0
    """Requests a second above which a peer may call for one more."""
    busy: float = 1.4
    """Times its fair share of the load, above which a peer draws idle ones."""
    step: float = 0.7
    """The least part of the way to its goal that a focus goes. Under 1, as neighbours move too."""
    lean: float = 1.25
    """Spreads, at most, by which that goal lies towards busier neighbours."""


class Standing(NamedTuple):
    indicator: float = 0.0
    capacity: float = 1.0
    """The size of the cache. Only ratios matter."""
    stock: float = 0.0
    """The bytes that it caches of its own ground."""


@dataclass(frozen=True, slots=True)
class View:
    """What one peer knows when it considers a move."""

    settings: Balancing
    standings: Mapping[PeerId, Standing]
    """Of all the living: fresh for this peer and its neighbours, as last published for others."""
    demand: Sequence[Point] = ()
    """Where its recent requests fell, oldest first. Some may lie on ground it has since lost."""
    data: Callable[[], Sequence[Point]] = tuple
    """Samples where its cached features lie, copies of others' ground included."""
    noise: float = 0.0
    """The standard error of its own indicator."""
    chance: float = 0.0
    """Drawn afresh from [0, 1) for each view."""
    density: float = 0.0
    """Of its cached features, per square kilometre."""
    trail: Sequence[Point] = ()
    """The last foci that it chose since it was granted ground, oldest first."""
    is_full: bool = False
    """Then its stock shows what eviction has left, and it could take on no more."""


class Rejoin(NamedTuple):
    """Trade all ground for a share of the host's, if the host is still busy enough to agree."""

    host: PeerId
    above: float = 0.0
    """What the host's indicator must exceed."""
    cost: float = 0.0
    """The strain that leaving would add here. The host must be relieved of more."""
    of_stock: bool = False
    """It is the host's stock that is to be measured and divided, not its load."""


def strain(indicator: float, capacity: float) -> float:
    """Its sum over the peers is least when load goes by capacity. The cube weighs the peaks."""
    pressure = indicator / capacity
    return indicator * pressure * pressure
