"""Opening the peers' port, and the addresses at which others find it."""

import errno
import ipaddress
import math

import ifaddr
import trio

from ...cache.errors import ParcelmeshError
from . import limits
from .interface import Address


async def open_listeners(listen: Address) -> list[trio.SocketListener]:
    try:
        return await trio.open_tcp_listeners(listen.port, host=listen.host)
    except (OSError, ValueError, OverflowError) as error:
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            raise ParcelmeshError(
                f"Port {listen.port} is in use; choose another with --listen HOST:PORT."
            ) from error
        raise ParcelmeshError(
            f"Cannot listen on {listen} ({getattr(error, 'strerror', None) or error}); "
            "give --listen an address of this machine and a port from 1024 to 65535."
        ) from error


class OwnAddresses:
    """Follows the interfaces as a laptop changes networks."""

    def __init__(self, listeners: list[trio.SocketListener]) -> None:
        self._bound = [Address(*listener.socket.getsockname()[:2]) for listener in listeners]
        self._addresses: tuple[Address, ...] = ()
        self._read_at = -math.inf

    def current(self) -> tuple[Address, ...]:
        if trio.current_time() - self._read_at > limits.INTERFACES_MAX_AGE_S:
            self._read_at = trio.current_time()
            found = [Address(host, port) for bound, port in self._bound for host in _hosts(bound)]
            self._addresses = tuple(found[: limits.MAX_ADDRESSES])
        return self._addresses


def _hosts(bound: str) -> list[str]:
    """What a bound host stands for, those first that another machine most likely reaches."""
    wildcard = ipaddress.ip_address(bound)
    if not wildcard.is_unspecified:
        return [bound]
    everything = dict.fromkeys(
        ipaddress.ip_address(entry.ip if isinstance(entry.ip, str) else entry.ip[0])
        for adapter in ifaddr.get_adapters()
        for entry in adapter.ips
    )
    # A link-local IPv6 address needs a scope, which means nothing on another machine.
    usable = [
        ip
        for ip in everything
        if ip.version == wildcard.version and not (ip.version == 6 and ip.is_link_local)
    ]
    return [str(ip) for ip in sorted(usable, key=lambda ip: (ip.is_loopback, ip.is_link_local))]
