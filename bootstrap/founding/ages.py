"""Layers' own maximum ages. They are the one declaration that may change in a running overlay."""

import contextlib
from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from ...cache.errors import BackendError
from ...cache.layers import layer_named
from ...cache.schema import Declared
from ...cache.source import Source


def with_ages(declared: Mapping[str, Declared], ages: Mapping[str, float]) -> dict[str, Declared]:
    aged = {name: replace(declared.get(name, Declared()), max_age=ages[name]) for name in ages}
    return {**declared, **aged}


def without_ages(declared: Mapping[str, Declared]) -> dict[str, Declared]:
    ageless = {name: replace(each, max_age=None) for name, each in declared.items()}
    return {name: each for name, each in ageless.items() if each != Declared()}


def ages_in(declared: Mapping[str, Declared]) -> dict[str, float]:
    return {name: each.max_age for name, each in declared.items() if each.max_age is not None}


async def require_layers(source: Source, names: Iterable[str]) -> None:
    """A misspelt name would leave its layer at the usual age. Offline, the peer starts anyway."""
    with contextlib.suppress(BackendError):
        for name in names:
            layer_named(await source.layers(), name)
