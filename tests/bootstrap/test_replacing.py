"""Replacing the invite, and what those without it can do, on real TLS over loopback."""

import contextlib
import ssl

import pytest
import trio
from msgspec.structs import replace

from parcelmesh.bootstrap import peer as wiring
from parcelmesh.bootstrap.meeting.authority import tls_contexts
from parcelmesh.bootstrap.meeting.invite import Invite
from parcelmesh.bootstrap.meeting.replacing import carried_on, replace_invite
from parcelmesh.bootstrap.memory import Overlay
from parcelmesh.bootstrap.peer import join_overlay, start_overlay
from parcelmesh.bootstrap.seeding import Pins
from parcelmesh.bootstrap.state import Membership, StateError, StateFolder
from parcelmesh.bootstrap.storage.notebook import Notebook
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.source import Origin, Want
from parcelmesh.overlay.charter import Charter, CharterRequest
from parcelmesh.overlay.invalidation.log import Invalidation
from parcelmesh.overlay.invalidation.spreading import Invalidations
from parcelmesh.overlay.seeding.pins import Pin
from parcelmesh.overlay.transport.frames import Kind, frame
from parcelmesh.overlay.transport.interface import StrangerError
from parcelmesh.overlay.wire import encode
from support.local_peers import on_loopback, write_layer
from support.transports import HANG_S, identity
from support.world import LAYER, scatter

WANT = Want(LAYER, (cells.cell_at(8, 135, 199),))
FAR_AWAY = Box(0, 0, 1, 1)


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(wiring, "REJOIN_SECONDS", 0.05)


@pytest.fixture
def file(tmp_path):
    return write_layer(tmp_path, scatter(seed=1, count=20))


async def test_a_new_invite_keeps_everything_but_the_old_holder(file, tmp_path):
    a, b = tmp_path / "a", tmp_path / "b"
    async with (
        start_overlay(file, on_loopback(a)) as founder,
        join_overlay(str(old := founder.overlay.invite), on_loopback(b, founder)) as member,
    ):
        await founder.cache.invalidator.invalidate(LAYER, (FAR_AWAY,))
        for peer in (founder, member):
            await peer.cache.read(WANT)
        with pytest.raises(StateError, match="stop it first"):
            replace_invite(b)
    pins = Pins((Pin("pin", 1, layer=LAYER, copies=1),))
    for folder in (a, b):
        notebook = Notebook(folder, old.fingerprint)
        notebook.put(pins)
        notebook.save_now()

    replace_invite(b)  # which the founder never hears of
    new = str(replace_invite(b))
    async with join_overlay(None, on_loopback(b)) as first:
        async with join_overlay(new, on_loopback(a, first)) as second:
            assert (second.node.id, first.node.id) == (founder.node.id, member.node.id)
            assert second.has_backend
        with pytest.raises(StrangerError):
            async with join_overlay(str(old), on_loopback(tmp_path / "lost", first)):
                pass
    for again in (start_overlay(file, on_loopback(a)), join_overlay(None, on_loopback(b))):
        async with again as peer:
            assert str(peer.overlay.invite) == new
            assert {bundle.origin for bundle in await peer.cache.read(WANT)} == {Origin.LOCAL}
            assert [each.box for each in peer.cache.invalidator.log.entries] == [FAR_AWAY]
        assert Notebook(peer.settings.state, peer.overlay.notes_label).read(Pins) == pins


def test_only_an_heir_with_the_same_source_inherits(tmp_path):
    old, charter = Invite.generate(), Charter("town", "can", "http://a.invalid", 60)
    former, folder = Overlay(old, charter, None), StateFolder(tmp_path)
    stored = {"name": "town", "topology": "can", "source_url": None, "max_age": 60}
    folder.write(Membership(str(old), stored, None))
    new = replace_invite(tmp_path)
    heir = replace(charter, lineage=folder.read(Membership).charter["lineage"])
    assert carried_on(former, new, heir).notes_label == old.fingerprint
    assert carried_on(former, new, replace(heir, source_url=None)).charter == heir
    assert not carried_on(former, new, replace(heir, source_url="http://b.invalid"))
    assert not carried_on(former, new, charter)
    assert not carried_on(former, new, replace(charter, lineage=old.fingerprint))


async def answer_to(peer, context, payload):
    """The first bytes that a caller gets for its messages; none if it is turned away."""
    stream = await trio.open_tcp_stream(*peer.addresses[0])
    if context:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        stream = trio.SSLStream(stream, context)
    with trio.fail_after(HANG_S), contextlib.suppress(trio.BrokenResourceError):
        async with stream:
            await stream.send_all(payload)
            return await stream.receive_some()
    return b""


async def test_without_the_invite_nothing_is_read_joined_or_invalidated(file, tmp_path):
    voiding = Invalidations({}, [Invalidation("caller", 1, LAYER, WORLD, 0.0)])
    messages = (frame(Kind.ORDINARY_END, encode(each)) for each in (voiding, CharterRequest()))
    payload = frame(Kind.PING) + b"".join(messages)
    async with (
        start_overlay(file, on_loopback(tmp_path / "a")) as peer,
        start_overlay(file, on_loopback(tmp_path / "b", peer)) as namesake,
        await trio.open_tcp_stream(*peer.addresses[0]) as stalled,
    ):
        await stalled.send_all(b"\x16\x03\x01\x02\x00\x01")  # the start of a ClientHello
        assert namesake.overlay.charter.name == peer.overlay.charter.name
        foreign = tls_contexts(namesake.overlay.invite, identity(1)).client
        for context in (ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), foreign):
            assert await answer_to(peer, context, payload) == b""
        assert (await answer_to(peer, None, payload))[:1] in (b"", b"\x15")  # a TLS alert
        assert [len(each.node.members()) for each in (peer, namesake)] == [1, 1]
        assert peer.cache.invalidator.log.entries == []
        assert await answer_to(peer, tls_contexts(peer.overlay.invite, identity(1)).client, payload)
