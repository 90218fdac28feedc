"""`start` and `join`."""

import logging
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager

import trio

from ...bootstrap.founding.ages import ages_in
from ...bootstrap.wiring import Peer
from ...cache.schema import Declared
from ...overlay.charter import Charter
from ..running import Lifetime, run
from ..terminal import duration_text, show_facts, size_text
from .heap import Heap

logger = logging.getLogger(__name__)


def serve(opening: AbstractAsyncContextManager[Peer], *, until_eof: bool) -> None:
    heap = Heap()

    async def command(lifetime: Lifetime) -> None:
        async with opening as peer, trio.open_nursery() as nursery:
            _introduce(peer)
            places = peer.url, peer.addresses[0]
            logger.info(
                "Serving clients at %s and peers at %s.", *places, extra={"event": "serving"}
            )
            nursery.start_soon(heap.keep_trimmed)
            await lifetime.serve()
            logger.info("Leaving the overlay.", extra={"event": "leaving"})
            nursery.cancel_scope.cancel()

    run(command, until_eof=until_eof)


def _introduce(peer: Peer) -> None:
    settings, charter, invite = peer.settings, peer.overlay.charter, peer.overlay.invite
    others = sum(member.state != "dead" for member in peer.node.members()) - 1
    company = {0: "no other peer yet", 1: "1 other peer"}.get(others, f"{others} other peers")
    cache = f"{size_text(settings.memory_bytes)}, {settings.replacement} replacement"
    ages = {**ages_in(charter.declared), **settings.layer_ages}
    by_layer = "".join(f", {duration_text(age)} for {layer}" for layer, age in ages.items())
    facts = {
        # First, so that a script can take the first URL that is printed.
        "Gateway": f"{peer.url}  (in QGIS: Add WFS / OGC API - Features Layer)",
        "Map": "at that address in a browser, or with: parcelmesh open",
        "Invite": str(invite),
        "Peer address": "  ".join(map(str, peer.addresses)),
        "Overlay": f"{charter.name}, {charter.topology} topology, {company}",
        "Back-end": _backend_text(peer),
        **_pace_facts(charter),
        **_declared_facts(charter.declared),
        "Cache": f"{cache}, maximum age {duration_text(settings.max_age_seconds or 0)}{by_layer}",
        "State": str(settings.state),
    }
    by_address = f"--peer {peer.addresses[0]}"
    how = f"  (add {by_address} where mDNS is filtered)" if settings.mdns else f" {by_address}"
    show_facts(facts, f"Ctrl-C leaves. Others run: parcelmesh join {invite}{how}")


def _declared_facts(declarations: Mapping[str, Declared]) -> dict[str, str]:
    types: list[str] = []
    times: list[str] = []
    for layer, declared in declarations.items():
        scope = f" in {layer}" if layer else ""
        if hierarchy := declared.types:
            groups = (f"{name}={','.join(below)}" for name, below in hierarchy.subtypes.items())
            subtypes = f" ({'; '.join(groups)})" if hierarchy.subtypes else ""
            types.append(" > ".join(hierarchy.path) + subtypes + scope)
        if declared.time:
            times.append(" to ".join(declared.time) + scope)
    strict = [layer for layer, declared in declarations.items() if declared.strict]
    facts = {"Types": types, "Time": times, "Strict": strict}
    return {label: "; ".join(texts) for label, texts in facts.items() if texts}


def _backend_text(peer: Peer) -> str:
    overlay = peer.overlay
    if not (url := overlay.charter.source_url):
        if overlay.source is None:
            return "a file or a private service, reached through the peer that holds it"
        return f"{overlay.source}, which the others reach through this peer"
    if not overlay.charter.needs_credentials:
        return url
    if peer.has_backend:
        return f"{url}  (with credentials, which stay on this peer)"
    return f"{url}  (reached through a peer that has credentials)"


def _pace_facts(charter: Charter) -> dict[str, str]:
    pace = charter.pace
    rate = f"{pace.rate * 60:g} a minute" if pace.rate else "no rate limit"
    text = f"{pace.concurrency} at once, {rate}, for all peers together"
    return {"Requests": text} if charter.source_url else {}
