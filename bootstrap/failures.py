"""Getting one failure out of the groups that nurseries wrap it in."""

import contextlib
from collections.abc import Generator, Iterator

from ..cache.errors import ParcelmeshError


@contextlib.contextmanager
def ungrouped() -> Generator[None]:
    """Raise a lone exception, or the first of several expected ones, as itself."""
    try:
        yield
    except BaseExceptionGroup as group:
        first, *others = _leaves(group)
        if others and not all(isinstance(error, ParcelmeshError) for error in (first, *others)):
            raise
        raise first from first.__cause__


def _leaves(error: BaseException) -> Iterator[BaseException]:
    if not isinstance(error, BaseExceptionGroup):
        yield error
        return
    for inner in error.exceptions:  # pyright: ignore[reportUnknownMemberType, reportUnknownVariableType]
        yield from _leaves(inner)  # pyright: ignore[reportUnknownArgumentType]
