"""Logging who comes and goes, and when the back-end does."""

import logging
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ...cache.timing.beats import sleep_to_beat
from ...overlay.identity import PeerId
from ...overlay.membership.roster import Member
from ...overlay.node import Node
from ...overlay.queries.backend.uplink import Uplink

LOOK_EVERY_SECONDS = 0.5

logger = logging.getLogger(__name__)


class Scene(NamedTuple):
    others: Mapping[PeerId, Member]
    failure: str | None = None
    """Of this peer's own route to the back-end."""
    is_offline: bool = False


class Event(NamedTuple):
    name: str
    sentence: str
    peer: PeerId | None = None


async def keep_logging(node: Node, uplink: Uplink) -> None:
    """It compares what it sees, so the protocols need not know of logs and pay nothing for them."""
    if not logger.isEnabledFor(logging.INFO):
        return
    before = Scene({})
    while True:
        others = {member.id: member for member in node.members() if member.id != node.id}
        now = Scene(others, uplink.failure, not node.backend_holders())
        for event in events_between(before, now):
            logger.info("%s", event.sentence, extra={"event": event.name, "peer": event.peer})
        before = now
        await sleep_to_beat(LOOK_EVERY_SECONDS)


def events_between(before: Scene, now: Scene) -> Iterator[Event]:
    for peer, member in now.others.items():
        was = before.others[peer].state if peer in before.others else "dead"
        if member.state != was:
            yield _change_of(member, was)
    if now.failure and not before.failure:
        yield Event("backend-down", f"This peer has lost the back-end. {now.failure}")
    elif before.failure and not now.failure:
        yield Event("backend-up", "This peer reaches the back-end again.")
    if now.is_offline and not before.is_offline:
        yield Event("offline", "No peer reaches the back-end; only what is cached can be served.")
    elif before.is_offline and not now.is_offline:
        yield Event("online", "The overlay reaches the back-end again.")


def _change_of(member: Member, was: str) -> Event:
    who = " at ".join([f"Peer {member.name!r}", *map(str, member.addresses[:1])])
    if was == "dead":
        return Event("peer-joined", f"{who} is in the overlay.", member.id)
    if member.state == "suspect":
        return Event("peer-suspect", f"{who} does not answer.", member.id)
    if member.state == "alive":
        return Event("peer-alive", f"{who} answers again.", member.id)
    return Event("peer-dead", f"{who} has left or died.", member.id)
