"""The body of `GET /view`: all that the map page draws, apart from features.

It is the page's own feed, and changes with the page.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, Protocol

from msgspec import Raw, Struct

from ...cache.errors import NotFoundError, RequestError
from ...cache.geometry.boxes import WORLD, Box, Point
from ...cache.query import Origins
from ..actions import Action
from ..ogc.parameters import MAX_ECHO_CHARACTERS

Value = bool | float | str | Point | None


class Sight(Struct, frozen=True):
    """What the page is showing. Cached and pinned ground is given for this alone."""

    layer: str = ""
    box: Box = WORLD


class PeerView(Struct, frozen=True):
    id: str
    name: str
    state: str
    load: float
    """Requests a second."""
    gravity: float
    focus: Point | None
    ground: Sequence[Sequence[Point]]
    """The rings of its zones or its Voronoi cell. Their edges are straight in degrees."""


class Hop(Struct, frozen=True):
    asker: str
    asked: str | None
    """`None` is the back-end."""
    role: Literal["owner", "helper", "backend"]
    features: int
    """That came back this way, before the exact tests."""


class QueryPath(Struct, frozen=True):
    """Who answered a query, and for whom. It has no hops if the asker's own cache did."""

    asker: str
    layer: str
    region: Sequence[Box]
    hops: Sequence[Hop]
    origins: Origins
    seconds: float
    stale: bool


class Counters(Struct, frozen=True):
    """Totals since the start. The page charts their differences over `View.clock`."""

    queries: int = 0
    hits: int = 0
    """Queries that were answered without the back-end."""
    saved: int | None = None
    """The queries, less all that the back-end was asked. One peer alone cannot know that."""
    seconds: float = 0.0
    """That all the queries took."""


class Glimpse(Struct, frozen=True):
    """Features that other clients were just given, shaped like a page of items."""

    features: Sequence[Raw]
    origins: Sequence[str]
    """For the peer that was asked."""
    cache: Mapping[str, int]


class Control(Struct, frozen=True):
    """Something that a demo or a simulation lets its user do.

    | Kind | The page shows | It sends |
    |---|---|---|
    | `button` | A button | `None` |
    | `switch` | A checkbox | A bool |
    | `slider` | A slider | A number from `minimum` to `maximum` |
    | `place` | A button, after which the user picks a point | Its longitude and latitude |
    | `peer` | A button beside each other living peer | That peer's id |
    """

    name: str
    label: str
    kind: Literal["button", "switch", "slider", "place", "peer"]
    value: Value = None
    minimum: float = 0.0
    maximum: float = 1.0
    step: float = 0.1


class View(Struct, frozen=True, kw_only=True):
    overlay: str
    topology: str
    own_id: str
    """The peer that the page's features come through."""
    clock: float
    """Seconds since any fixed moment. While it stands still, so do the charts."""
    peers: Sequence[PeerView]
    links: Sequence[tuple[str, str]]
    cached: Sequence[Box]
    pinned: Sequence[Box]
    last_query: QueryPath | None
    counters: Counters
    counted: str = "this peer"
    """Whose queries the counters count; it completes "Queries to ..."."""
    outage: str | None
    """Why no peer reaches the back-end, if none does."""
    home: Box | None
    """Where the map opens."""
    seedable: bool = False
    """The server has the routes for seeding and invalidating."""
    glimpse: Glimpse | None = None
    """For a view too wide to load. A query for all of it would fill the caches under study."""
    hot_spots: Sequence[Point] = ()
    controls: Sequence[Control] = ()


class Controls(Protocol):
    def listed(self) -> Sequence[Control]:
        """With their present values."""
        ...

    async def apply(self, name: str, value: Value) -> None:
        """The control is listed, and the value is of its kind and in its range.

        The page shows the sentence of a `ParcelmeshError`.
        """
        ...


class Setting(Struct, forbid_unknown_fields=True):
    value: Value = None


def control_action(controls: Controls) -> Action[Setting]:
    """`POST /controls/{name}`."""

    async def apply(path: Mapping[str, str], setting: Setting) -> dict[str, str]:
        name = path["name"]
        control = next((each for each in controls.listed() if each.name == name), None)
        if control is None:
            raise NotFoundError(
                f"There is no control {name[:MAX_ECHO_CHARACTERS]!r} now; /view lists them."
            )
        if not _suits(setting.value, control):
            raise RequestError(f"That value does not suit the {control.kind} {name!r}; correct it.")
        await controls.apply(name, setting.value)
        return {"applied": name}

    return Action("POST", "/controls/{name}", Setting, apply)


def _suits(value: Value, control: Control) -> bool:
    match control.kind, value:
        case ("button", None) | ("switch", bool()) | ("peer", str()):
            return True
        case "slider", float(number):
            return control.minimum <= number <= control.maximum
        case "place", tuple(point):
            return WORLD.covers(Box(*point, *point))
        case _:
            return False
