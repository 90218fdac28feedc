"""The settings that a founder fixes, and that a joiner learns once."""

import msgspec
import trio

from ..cache.errors import ParcelmeshError
from ..cache.geometry.boxes import Point
from ..cache.schema import Declared
from ..cache.sources.remote.pacing import Pace
from .balancing import Balancing
from .identity import PeerId
from .transport.interface import Address, Received, Transport
from .wire import Decoder, Message, encode

ASK_INTERVAL_SECONDS = 0.5
MAX_ASKS = 10


class Charter(msgspec.Struct, frozen=True):
    name: str
    topology: str
    source_url: str | None
    """Without credentials. `None` when a file is shared."""
    max_age: float
    """Seconds."""
    demand: tuple[Point, ...] = ()
    """Where queries are expected to fall, until some have."""
    declared: dict[str, Declared] = {}
    """By layer."""
    needs_credentials: bool = False
    """Then a member that has none goes through one that has."""
    pace: Pace = msgspec.field(default_factory=Pace)
    """For all members' requests together."""
    balancing: Balancing = msgspec.field(default_factory=Balancing)
    lineage: str = ""
    """Once the invite has been replaced: a secret that follows from the first invite."""


class CharterRequest(Message, tag="charter-request"):
    pass


class CharterReply(Message, tag="charter-reply"):
    charter: Charter


async def ask_charter(transport: Transport, peer_id: PeerId, address: Address) -> Charter:
    """Call this before the node runs: it reads from the transport and discards all else."""
    decoder = Decoder()
    decoder.accept(CharterReply)
    for _ in range(MAX_ASKS):
        transport.send(peer_id, [address], encode(CharterRequest()))
        with trio.move_on_after(ASK_INTERVAL_SECONDS):
            while True:
                event = await transport.receive()
                if isinstance(event, Received) and event.sender == peer_id:
                    reply = decoder.decode(event.payload)
                    if isinstance(reply, CharterReply):
                        return reply.charter
    raise ParcelmeshError(
        f"The peer at {address} did not send the overlay's settings; check that it still runs "
        "and has the same version of parcelmesh, or join through another peer."
    )
