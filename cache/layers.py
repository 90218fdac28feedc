"""What is known about a layer apart from its features."""

from collections.abc import Mapping

import msgspec

from .errors import NotFoundError
from .geometry.boxes import Box

MAX_NAMES_IN_ERROR = 20


class Layer(msgspec.Struct, frozen=True):
    name: str
    title: str = ""
    description: str = ""
    extent: Box | None = None
    """Where the back-end says the features lie. Never used to decide that ground is empty."""


def layer_named(layers: Mapping[str, Layer], name: str) -> Layer:
    if name in layers:
        return layers[name]
    known = ", ".join(list(layers)[:MAX_NAMES_IN_ERROR])
    more = ", or another from /collections" if len(layers) > MAX_NAMES_IN_ERROR else ""
    raise NotFoundError(f"There is no layer {name[:80]!r}; use one of: {known}{more}.")
