"""`start` and `join`."""

from contextlib import AbstractAsyncContextManager

from ..bootstrap.memory import Overlay
from ..bootstrap.peer import Peer, join_overlay, start_overlay
from ..bootstrap.settings import Settings
from ..cache.sources.opening import is_url
from .running import Lifetime, run
from .terminal import duration_text, show_facts, size_text


def start(
    source: str, topology: str | None, name: str | None, settings: Settings, *, until_eof: bool
) -> None:
    _serve(start_overlay(source, settings, topology=topology, name=name), until_eof)


def join(invite: str | None, settings: Settings, *, until_eof: bool) -> None:
    _serve(join_overlay(invite, settings), until_eof)


def _serve(opening: AbstractAsyncContextManager[Peer], until_eof: bool) -> None:
    async def command(lifetime: Lifetime) -> None:
        async with opening as peer:
            _introduce(peer)
            await lifetime.serve()

    run(command, until_eof=until_eof)


def _introduce(peer: Peer) -> None:
    settings, charter, invite = peer.settings, peer.overlay.charter, peer.overlay.invite
    others = sum(member.state != "dead" for member in peer.node.members()) - 1
    company = {0: "no other peer yet", 1: "1 other peer"}.get(others, f"{others} other peers")
    cache = f"{size_text(settings.memory_bytes)}, {settings.replacement} replacement"
    facts = {
        # First, so that a script can take the first URL that is printed.
        "Gateway": f"{peer.url}  (in QGIS: Add WFS / OGC API - Features Layer)",
        "Invite": str(invite),
        "Peer address": "  ".join(map(str, peer.addresses)),
        "Overlay": f"{charter.name}, {charter.topology} topology, {company}",
        "Back-end": _backend_text(peer.overlay),
        "Cache": f"{cache}, maximum age {duration_text(settings.max_age_seconds or 0)}",
        "State": str(settings.state),
    }
    by_address = f"--peer {peer.addresses[0]}"
    how = f"  (add {by_address} where mDNS is filtered)" if settings.mdns else f" {by_address}"
    show_facts(facts, f"Ctrl-C leaves. Others run: parcelmesh join {invite}{how}")


def _backend_text(overlay: Overlay) -> str:
    if overlay.charter.source_url:
        return overlay.charter.source_url
    if overlay.source is None:
        return "a file or a private service, reached through the peer that holds it"
    held = "a service with credentials" if is_url(overlay.source) else overlay.source
    return f"{held}, which the others reach through this peer"
