"""What one kind of HTTP service has to provide. None of what it reports is believed yet."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from ...errors import BackendError
from ...layers import Layer
from ...schema import Schema
from ..kinds import Survey
from .paging import Pager


class OtherDialectError(BackendError):
    """The address answers, but not in this dialect."""


class Offered(NamedTuple):
    layer: Layer
    pager: Pager


class Dialect(Protocol):
    async def discover(self) -> Mapping[str, Offered]:
        """Every layer by name, at least one. Not called again after it has succeeded."""
        ...

    async def describe(self, layer: str, sample: Survey) -> Schema:
        """The columns that the server declares or the sample shows, and what it claims to do."""
        ...
