"""Finding peers on the LAN by multicast DNS. A sighting is a hint: anyone can forge one.

zeroconf runs an asyncio loop in a thread of its own. Work goes there as coroutines that nobody
waits for, and names come back through a trio token.
"""

import asyncio
import concurrent.futures
import contextlib
import errno
import ipaddress
import logging
import re
import secrets
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Coroutine, Sequence
from dataclasses import dataclass

import trio
import zeroconf
from zeroconf import DNSQuestionType, ServiceInfo, ServiceStateChange, Zeroconf

from ...cache.errors import ParcelmeshError
from ...overlay.identity import PeerId
from ...overlay.transport.interface import Address
from ...overlay.transport.limits import MAX_ADDRESSES

SERVICE_TYPE = "_parcelmesh._tcp.local."
_VERSION = "1"
_MAX_NAME_BYTES = 200  # a TXT entry holds 255
_MAX_UNREAD_NAMES = 2048
_MAX_LOOKUPS = 64
_LOOKUP_TIMEOUT_MS = 3000
_INTERFACE_POLL_S = 2.0
_NO_NETWORK = (errno.ENETUNREACH, errno.ENETDOWN, errno.EADDRNOTAVAIL, errno.ENODEV, errno.ENXIO)
_NO_INTERFACE = ("Address not available", "Interface ", "Skipping interface update")

_log = logging.getLogger(__name__)

_Job = concurrent.futures.Future[object]


@dataclass(frozen=True, slots=True)
class Sighting:
    overlay_name: str
    fingerprint: str
    peer_id: PeerId
    addresses: tuple[Address, ...]


def describe(sighting: Sighting, label: str) -> ServiceInfo:
    """The records that advertise a peer, which has at least one address."""
    # Loopback would send other machines to themselves, so it is only a last resort.
    outward = [one for one in sighting.addresses if not ipaddress.ip_address(one.host).is_loopback]
    addresses = outward or sighting.addresses
    port = addresses[0].port
    return ServiceInfo(
        SERVICE_TYPE,
        f"{label}.{SERVICE_TYPE}",
        server=f"parcelmesh-{label}.local.",
        port=port,
        parsed_addresses=[address.host for address in addresses if address.port == port],
        properties={
            "v": _VERSION,
            "name": sighting.overlay_name.encode(errors="replace")[:_MAX_NAME_BYTES],
            "fp": sighting.fingerprint,
            "id": sighting.peer_id,
        },
    )


def recognise(info: ServiceInfo) -> Sighting | None:
    """`None` for junk. What is returned is safe to print."""
    version, name, fingerprint, peer_id = (
        (info.properties.get(key) or b"").decode(errors="ignore")
        for key in (b"v", b"name", b"fp", b"id")
    )
    ips = map(ipaddress.ip_address, info.parsed_addresses())
    hosts = [str(ip) for ip in ips if not (ip.is_multicast or ip.is_unspecified)]
    if not (
        version == _VERSION
        and re.fullmatch("[0-9a-f]{16}", fingerprint)
        and re.fullmatch("[0-9A-Za-z]{52}", peer_id)
        and hosts
        and info.port
    ):
        return None
    addresses = tuple(Address(host, info.port) for host in hosts[:MAX_ADDRESSES])
    return Sighting("".join(filter(str.isprintable, name)), fingerprint, peer_id, addresses)


class Mdns:
    def __init__(self, responder: Zeroconf) -> None:
        self._responder = responder
        self._label = secrets.token_hex(8)
        self._jobs: list[_Job] = []
        self._announcement: _Job | None = None
        self._finder = _Finder(responder, self._submit)
        self._submit(self._follow_interfaces())

    async def advertise(
        self, overlay_name: str, fingerprint: str, peer_id: PeerId, addresses: Sequence[Address]
    ) -> None:
        """Returns at once. A later call replaces the advertisement, as after a move."""
        await trio.lowlevel.checkpoint()
        if not addresses:
            return
        info = describe(Sighting(overlay_name, fingerprint, peer_id, tuple(addresses)), self._label)
        if self._announcement:
            self._announcement.cancel()
        self._announcement = self._submit(self._announce(info))

    def sightings(self) -> AsyncIterator[Sighting]:
        """Peers as they appear or change, this one included, without end. For one consumer."""
        return self._finder

    def close(self) -> None:
        """Say goodbye. Blocks for a quarter of a second if there is an advertisement."""
        for job in self._jobs:
            job.cancel()
        self._finder.close()
        with contextlib.suppress(zeroconf.Error):
            self._responder.close()

    def _submit(self, work: Coroutine[object, object, object]) -> _Job:
        assert self._responder.loop
        job = asyncio.run_coroutine_threadsafe(work, self._responder.loop)
        self._jobs = [*(other for other in self._jobs if not other.done()), job]
        return job

    async def _announce(self, info: ServiceInfo) -> None:
        # Unlike registering, updating skips the second of probing, which a random name does not
        # need. It adds the service if it is new.
        await self._responder.async_wait_for_start()
        await (await self._responder.async_update_service(info))  # pyright: ignore[reportUnknownMemberType]

    async def _follow_interfaces(self) -> None:
        """zeroconf does not notice by itself that a laptop has changed networks."""
        while True:
            await asyncio.sleep(_INTERFACE_POLL_S)
            try:
                await self._responder.async_update_interfaces()
            except (OSError, RuntimeError) as error:  # between two networks
                _log.debug("mDNS could not follow the interfaces: %r", error)


class _Finder:
    """Notes which names changed, and reads them from zeroconf's cache when the consumer asks."""

    def __init__(
        self, responder: Zeroconf, submit: Callable[[Coroutine[object, object, object]], _Job]
    ) -> None:
        self._responder = responder
        self._submit = submit
        self._token = trio.lowlevel.current_trio_token()
        self._unread: dict[str, None] = {}
        self._news = trio.Event()
        self._lookups: dict[str, _Job] = {}
        # Ask both ways. A multicast reply may be held back for a second, and a unicast one reaches
        # only one of the programs that share a machine's mDNS port.
        self._browsers = [
            zeroconf.ServiceBrowser(responder, SERVICE_TYPE, [self._on_change], question_type=way)
            for way in (DNSQuestionType.QU, DNSQuestionType.QM)
        ]

    def __aiter__(self) -> "_Finder":
        return self

    async def __anext__(self) -> Sighting:
        while True:
            await trio.lowlevel.checkpoint()
            while not self._unread:
                self._news = trio.Event()
                await self._news.wait()
            name = next(iter(self._unread))
            del self._unread[name]
            if sighting := self._resolve(name):
                return sighting

    def close(self) -> None:
        for browser in self._browsers:
            browser.cancel()

    def _on_change(self, name: str, state_change: ServiceStateChange, **_: object) -> None:
        if state_change is not ServiceStateChange.Removed:
            self._token.run_sync_soon(self._note, name, idempotent=True)

    def _note(self, name: str) -> None:
        if len(self._unread) < _MAX_UNREAD_NAMES:
            self._unread[name] = None
            self._news.set()

    def _resolve(self, name: str) -> Sighting | None:
        try:
            info = ServiceInfo(SERVICE_TYPE, name)
        except zeroconf.BadTypeInNameException:
            return None
        if info.load_from_cache(self._responder):
            return recognise(info)
        # The records that answer a look-up make the browser report the name again.
        self._lookups = {key: job for key, job in self._lookups.items() if not job.done()}
        if name not in self._lookups and len(self._lookups) < _MAX_LOOKUPS:
            self._lookups[name] = self._submit(
                info.async_request(self._responder, _LOOKUP_TIMEOUT_MS, DNSQuestionType.QM)
            )
        return None


class _Roaming(logging.Filter):
    """zeroconf warns when a network goes away, which on a laptop is only worth a debug line."""

    def filter(self, record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        is_cut_off = isinstance(error, OSError) and error.errno in _NO_NETWORK
        if is_cut_off or record.getMessage().startswith(_NO_INTERFACE):
            _log.debug("mDNS is without a network: %s", record.getMessage())
            return False
        return True


@contextlib.asynccontextmanager
async def open_mdns() -> AsyncGenerator[Mdns]:
    library, roaming = logging.getLogger("zeroconf"), _Roaming()
    library.addFilter(roaming)
    try:
        mdns = Mdns(await _start_responder())
        try:
            yield mdns
        finally:
            with trio.CancelScope(shield=True):  # zeroconf bounds each of its waits
                await trio.to_thread.run_sync(mdns.close)
    finally:
        library.removeFilter(roaming)


async def _start_responder() -> Zeroconf:
    try:
        return await trio.to_thread.run_sync(Zeroconf)
    except (OSError, RuntimeError, zeroconf.Error) as error:
        raise ParcelmeshError(
            f"mDNS could not start ({error}); "
            "run with --no-mdns, and join by a member's address with --peer HOST:PORT."
        ) from error
