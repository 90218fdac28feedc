"""Finding the members of one overlay: at given addresses, remembered ones, and by mDNS."""

from collections.abc import AsyncIterable, Awaitable, Callable, Collection, Iterable
from typing import TypeVar

import trio

from ...cache.errors import ParcelmeshError
from ...overlay.identity import PeerId
from ...overlay.transport.interface import Address, DialError, StrangerError, Transport
from .mdns import Sighting

MAX_LEADS = 64
MAX_MEETINGS = 2 * MAX_LEADS  # under way, some of them at leads that have since been dropped
MAX_OTHER_OVERLAYS = 5  # named in an error
KNOCK_PAUSE_SECONDS = 0.5
MEETING_PAUSE_SECONDS = 3.0

_Result = TypeVar("_Result")
_Answers = trio.MemorySendChannel[tuple[PeerId, Address] | None]


class NoOverlayError(ParcelmeshError):
    """No member answered, or none that holds the same invite."""


class Scout:
    """Keeps *leads*: addresses at which a member may listen. Only a link proves that one does."""

    def __init__(
        self,
        transport: Transport,
        own_id: PeerId,
        given: Iterable[Address],
        remembered: Iterable[Address],
    ) -> None:
        self._transport = transport
        self._own_id = own_id
        self._given = tuple(given)
        self._leads: dict[Address, PeerId | None] = dict.fromkeys([*self._given, *remembered])
        self._failures: dict[Address, ParcelmeshError] = {}
        self._other_overlays: list[str] = []
        self._news = trio.Event()

    async def watch(self, sightings: AsyncIterable[Sighting], fingerprint: str) -> None:
        async for sighting in sightings:
            name, others = sighting.overlay_name, self._other_overlays
            if sighting.fingerprint != fingerprint:
                if name not in others and len(others) < MAX_OTHER_OVERLAYS:
                    others.append(name)
            elif sighting.peer_id != self._own_id:
                self._leads.update(dict.fromkeys(sighting.addresses, sighting.peer_id))
                spare = [address for address in self._leads if address not in self._given]
                for address in spare[:-MAX_LEADS]:
                    del self._leads[address]
                    self._failures.pop(address, None)
                self._news.set()

    async def reach(
        self, greet: Callable[[PeerId, Address], Awaitable[_Result]], seconds: float
    ) -> _Result:
        """Greet members as they answer, one at a time, until a greeting succeeds.

        The deadline ends the search but never a greeting, which has its own.
        """
        deadline = trio.current_time() + seconds
        sender, answers = trio.open_memory_channel[tuple[PeerId, Address] | None](0)
        results: list[_Result] = []
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._knock_everywhere, nursery, sender)
            while not results and not self._only_strangers():
                contact = None
                with trio.move_on_at(deadline):
                    contact = await answers.receive()
                if trio.current_time() >= deadline:
                    break
                if contact:
                    try:
                        results.append(await greet(*contact))
                    except ParcelmeshError as error:
                        self._failures[contact[1]] = error
            nursery.cancel_scope.cancel()
        if not results:
            raise self._explanation()
        return results[0]

    async def keep_meeting(
        self, living: Callable[[], Collection[PeerId]], meet: Callable[[PeerId, Address], None]
    ) -> None:
        """Introduce members that the roster lacks, so that parts which began alone merge."""
        trying: set[Address] = set()

        async def introduce(address: Address) -> None:
            if (peer := await self._identify(address)) and peer not in living():
                meet(peer, address)
            await trio.sleep(MEETING_PAUSE_SECONDS)
            trying.remove(address)
            self._news.set()

        # Each lead has its own pace: news of a move must not wait for old addresses to time out.
        async with trio.open_nursery() as nursery:
            while True:
                self._news = trio.Event()
                known = living()
                for address, peer in self._leads.items():
                    if peer not in known and address not in trying and len(trying) < MAX_MEETINGS:
                        trying.add(address)
                        nursery.start_soon(introduce, address)
                with trio.move_on_after(MEETING_PAUSE_SECONDS):
                    await self._news.wait()

    async def _knock_everywhere(self, nursery: trio.Nursery, answers: _Answers) -> None:
        knocking: set[Address] = set()
        while True:
            self._news = trio.Event()
            for address in self._leads:
                if address not in knocking:
                    nursery.start_soon(self._knock, address, answers)
            knocking = set(self._leads)
            await self._news.wait()

    async def _knock(self, address: Address, answers: _Answers) -> None:
        while address in self._leads:
            peer = await self._identify(address)
            await answers.send((peer, address) if peer else None)
            await trio.sleep(KNOCK_PAUSE_SECONDS)

    async def _identify(self, address: Address) -> PeerId | None:
        """The other member that listens there, if any."""
        try:
            peer = await self._transport.dial(address)
        except DialError as error:
            if address in self._leads:
                self._failures[address] = error
            return None
        if address in self._leads:
            self._leads[address] = peer
        return None if peer == self._own_id else peer

    def _only_strangers(self) -> bool:
        """Whether the user named addresses and all have refused, so that waiting is pointless."""
        failures = (self._failures.get(address) for address in self._leads)
        return bool(self._given) and all(isinstance(error, StrangerError) for error in failures)

    def _explanation(self) -> ParcelmeshError:
        failures = [self._failures[lead] for lead in self._leads if lead in self._failures]
        if failures:  # the one that got furthest says most
            return min(
                failures,
                key=lambda error: (isinstance(error, DialError), type(error) is DialError),
            )
        if self._leads:
            return NoOverlayError(
                f"No other peer answered at {next(iter(self._leads))}; "
                "check that it runs, and that no firewall blocks its port."
            )
        if self._other_overlays:
            names = ", ".join(map(repr, self._other_overlays))
            return NoOverlayError(
                f"The invite fits none of the overlays on this LAN ({names}); "
                "compare it with what 'parcelmesh invite' prints on a member."
            )
        return NoOverlayError(
            "No overlay was found on this LAN; check that one is running, or, "
            "where mDNS is filtered, give a member's address with --peer HOST:PORT."
        )
