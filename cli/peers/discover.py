"""`discover`."""

import trio

from ...bootstrap.meeting.mdns import Sighting, open_mdns
from ...bootstrap.meeting.scout import NoOverlayError
from ..running import Lifetime, run
from ..terminal import show_table

MAX_PEERS_NOTED = 10_000


def show_overlays(seconds: float) -> None:
    seen: dict[tuple[str, str], Sighting] = {}

    async def listen(_: Lifetime) -> None:
        async with open_mdns() as mdns:
            with trio.move_on_after(seconds):
                async for sighting in mdns.sightings():
                    seen[sighting.fingerprint, sighting.peer_id] = sighting
                    if len(seen) == MAX_PEERS_NOTED:
                        break

    run(listen)
    if not seen:
        raise NoOverlayError(
            "No overlay was found on this LAN; check that one is running, or, "
            "where mDNS is filtered, join by address with --peer HOST:PORT."
        )
    overlays: dict[str, list[Sighting]] = {}
    for sighting in seen.values():
        overlays.setdefault(sighting.fingerprint, []).append(sighting)
    rows = (
        [first.overlay_name, fingerprint, str(1 + len(rest)), *map(str, first.addresses[:1])]
        for fingerprint, (first, *rest) in overlays.items()
    )
    show_table(["Overlay", "Fingerprint", "Peers", "One address"], sorted(rows))
