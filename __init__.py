"""A peer-to-peer cache for map features.

`start` and `join` run a peer, and `query` asks one that runs. Each name loads on first use, so
that commands which need none of them start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["Collection", "ParcelmeshError", "Peer", "join", "query", "start"]

if TYPE_CHECKING:
    from .bootstrap.client.querying import Collection, query
    from .bootstrap.embedding import Peer, join, start
    from .cache.errors import ParcelmeshError
else:

    def __getattr__(name: str) -> object:
        match name:
            case "Collection" | "query":
                module = ".bootstrap.client.querying"
            case "Peer" | "join" | "start":
                module = ".bootstrap.embedding"
            case "ParcelmeshError":
                module = ".cache.errors"
            case _:
                raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(module, __name__), name)

    def __dir__() -> list[str]:
        return list(__all__)
