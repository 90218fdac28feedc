"""From an address or an accepted socket to a link whose peer is proven.

After TLS the listener sends a ping, and the dialler answers when it starts to run the link. A
dialler that tried several addresses, or only wanted to know who listens, hangs up instead. The
listener never counts such a link, and so loses no message on it.
"""

import logging
import ssl
from collections.abc import Sequence
from typing import NamedTuple

import trio
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from ..identity import PeerId, peer_id_of
from . import limits
from .frames import FrameError, VersionError
from .interface import Address, DialError, StrangerError
from .link import Link
from .secure import SecureStream

_BAD_SIGNATURE = 7  # OpenSSL's X509_V_ERR_CERT_SIGNATURE_FAILURE

_log = logging.getLogger(__name__)


class TlsContexts(NamedTuple):
    peer_id: PeerId
    """Whose certificate they present."""
    server: ssl.SSLContext
    client: ssl.SSLContext


async def answer(socket: trio.SocketStream, contexts: TlsContexts) -> Link | None:
    """The link, if a member calls and wants to keep it. The caller sets the deadline."""
    try:
        return await _secure(socket, contexts, dialled=False)
    except Exception as error:  # whatever a caller sends, the transport goes on
        _log.debug("A caller was turned away: %r", error)
        return None


async def call(address: Address, contexts: TlsContexts, slots: trio.Semaphore) -> Link:
    """A link to whoever listens there, or `DialError`."""
    with trio.move_on_after(limits.HANDSHAKE_TIMEOUT_S):
        async with slots:
            socket = await _connect(address)
            try:
                return await _secure(socket, contexts, dialled=True)
            except Exception as error:  # whatever answers, only this dial fails
                raise _explain(error, address) from error
    raise DialError(
        f"No peer answered at {address} within {limits.HANDSHAKE_TIMEOUT_S:g} seconds; "
        "check the address, and that no firewall blocks the port."
    )


async def find(
    peer: PeerId, addresses: Sequence[Address], contexts: TlsContexts, slots: trio.Semaphore
) -> Link | None:
    """A link through the first address at which that very peer answers."""
    found: list[Link] = []

    async def attempt(address: Address, delay_s: float) -> None:
        await trio.sleep(delay_s)
        try:
            link = await call(address, contexts, slots)
        except DialError:
            return
        if link.peer == peer and not found:
            found.append(link)
            nursery.cancel_scope.cancel()
        else:
            link.abort()

    try:
        async with trio.open_nursery() as nursery:
            for rank, address in enumerate(addresses):
                nursery.start_soon(attempt, address, rank * limits.DIAL_STAGGER_S)
        return found.pop() if found else None
    finally:
        for link in found:  # cancelled at the moment of success
            link.abort()


async def _connect(address: Address) -> trio.SocketStream:
    try:
        return await trio.open_tcp_stream(address.host, address.port)  # sets TCP_NODELAY
    except (OSError, ValueError, OverflowError) as error:
        cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
        raise DialError(
            f"Nothing answered at {address} ({getattr(cause, 'strerror', None) or cause}); "
            "check the address, and that a peer runs there."
        ) from error


async def _secure(socket: trio.SocketStream, contexts: TlsContexts, *, dialled: bool) -> Link:
    context = contexts.client if dialled else contexts.server
    stream = SecureStream(socket, context, dialled=dialled)
    try:
        link = Link(stream, _proven_id(await stream.shake_hands()), dialled=dialled)
        if not dialled:
            await link.ping()
        await link.expect_ping()
    except BaseException:
        socket.socket.close()
        raise
    return link


def _proven_id(certificate: bytes) -> PeerId:
    """From the key, which signed the handshake. Any member could write any name beside it."""
    key = x509.load_der_x509_certificate(certificate).public_key()
    if not isinstance(key, Ed25519PublicKey):
        raise FrameError("a key that is not Ed25519")
    return peer_id_of(key.public_bytes_raw())


def _explain(error: Exception, address: Address) -> DialError:
    if isinstance(error, ssl.SSLCertVerificationError) and error.verify_code == _BAD_SIGNATURE:
        return StrangerError(
            f"The peer at {address} holds another invite; "
            "compare yours with what 'parcelmesh invite' prints there."
        )
    if isinstance(error, VersionError):
        return DialError(
            f"The peer at {address} runs another version of parcelmesh; install the same on both."
        )
    return DialError(
        f"What listens at {address} did not answer as a peer; "
        "give the port of a member's --listen, not that of its gateway."
    )
