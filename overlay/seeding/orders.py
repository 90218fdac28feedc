"""What a client and its peer say to each other about seeding."""

from typing import Annotated

from msgspec import Meta, Struct

MAX_COPIES = 16
MAX_LABEL_CHARACTERS = 200


class Order(Struct, frozen=True, forbid_unknown_fields=True):
    layer: str
    cells: tuple[int, ...]
    label: Annotated[str, Meta(max_length=MAX_LABEL_CHARACTERS)] = ""
    """What people call the area."""
    pin: bool = False
    copies: Annotated[int, Meta(ge=1, le=MAX_COPIES)] | None = None
    """Of a pin. Default: as many as before, or one."""


class Step(Struct, frozen=True, forbid_unknown_fields=True):
    """The client says where to go on, so the peer keeps no job that could be left behind."""

    order: Order
    batch_load: Annotated[int, Meta(ge=1)]
    position: Annotated[int, Meta(ge=0)] = 0


class Estimate(Struct, frozen=True):
    features: int
    size_bytes: int
    """Of one copy, in memory."""
    held_features: int
    requests: int
    counted: bool
    """Otherwise the back-end gives no counts, and there may be many more."""
    copies: int
    free_bytes: int
    batch_load: int
    refusal: str | None
    """Why it would not fit."""
    strict: bool = False
    """Then it saves transfers, but is never served offline."""


class Loaded(Struct, frozen=True):
    position: int | None
    """Of the next step, if there is one."""
    features: int
    fetched: int
    """How many of them came from the back-end."""
    size_bytes: int
    stale: bool


class PinStatus(Struct, frozen=True):
    id: str
    layer: str
    label: str
    features: int
    size_bytes: int
    loaded: bool
    """Otherwise the seeding was stopped, or is under way."""
    copies: int
    complete_copies: int
    """How many peers keep the part that the fewest keep."""
    in_place: float
    """The share, by bytes, of all the copies wanted."""
    holders: list[str]
