"""What the real and the virtual network both offer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ...cache.errors import ParcelmeshError
from ..identity import PeerId

MAX_MESSAGE_BYTES = 256 << 20


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class Received:
    sender: PeerId
    """Proven by the link."""
    payload: bytes


@dataclass(frozen=True, slots=True)
class Unreachable:
    """A link broke or could not be made, and what was queued for it is lost."""

    peer: PeerId


class DialError(ParcelmeshError):
    """Nothing that speaks this protocol answered at an address."""


class StrangerError(DialError):
    """A peer answered, but it holds another invite."""


class Transport(Protocol):
    """Delivers a message whole or not at all, between holders of one invite."""

    @property
    def addresses(self) -> tuple[Address, ...]:
        """Where others may reach this peer."""
        ...

    def send(
        self, peer: PeerId, addresses: Sequence[Address], payload: bytes, *, bulk: bool = False
    ) -> None:
        """Queue a message and return at once; `addresses` serve if no link is open.

        Messages keep their order within a lane, and ordinary ones overtake `bulk` ones.
        A message that is too large, or finds its lane full, is dropped.
        """
        ...

    async def dial(self, address: Address) -> PeerId:
        """Open a link to whoever listens there, or raise `DialError`."""
        ...

    async def receive(self) -> Received | Unreachable:
        """The next event. One task calls this."""
        ...
