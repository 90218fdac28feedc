"""zeroconf runs for real, but with its sockets replaced: nothing here sends a packet."""

import dataclasses
import errno
import logging
import queue

import pytest
import trio
from zeroconf import DNSIncoming, ServiceInfo, Zeroconf

from parcelmesh.bootstrap.meeting import mdns
from parcelmesh.bootstrap.meeting.mdns import SERVICE_TYPE, Sighting, describe, open_mdns, recognise
from parcelmesh.cache.errors import ParcelmeshError
from parcelmesh.overlay.transport.interface import Address
from support.transports import HANG_S, identity

LAN, LOOPBACK = Address("192.0.2.7", 7001), Address("127.0.0.1", 7001)
PEER = Sighting("Porto été", "0123456789abcdef", identity(1).id, (LAN,))


@pytest.fixture
def answers_sent(monkeypatch):
    """Joins all responders by a wire in memory, and collects the records that cross it."""
    responders, records = [], queue.SimpleQueue()

    class Wired(Zeroconf):
        def __init__(self):
            super().__init__()
            responders.append(self)

        def async_send(self, out, *_, **__):
            for packet in out.packets() if out.is_response() else ():
                for record in DNSIncoming(packet).answers():
                    records.put(record)
                for other in responders:
                    if not other.done:
                        hear = other.record_manager.async_updates_from_response
                        other.loop.call_soon_threadsafe(hear, DNSIncoming(packet))

    monkeypatch.setattr("zeroconf._core.create_sockets", lambda *_, **__: (None, []))
    monkeypatch.setattr(mdns, "Zeroconf", Wired)
    monkeypatch.setattr(mdns, "_INTERFACE_POLL_S", 3600)  # polling would open real sockets
    return records


async def advertise(responder, sighting):
    await responder.advertise(
        sighting.overlay_name, sighting.fingerprint, sighting.peer_id, sighting.addresses
    )


async def test_a_peer_is_seen_then_seen_to_move_and_says_goodbye(answers_sent):
    moved = Address("192.0.2.8", 7002)
    with trio.fail_after(HANG_S):
        async with open_mdns() as watcher, open_mdns() as peer:
            await advertise(peer, PEER)
            assert await anext(watcher.sightings()) == PEER
            await advertise(peer, dataclasses.replace(PEER, addresses=(moved,)))
            async for sighting in watcher.sightings():
                if moved in sighting.addresses:
                    break
    records = [answers_sent.get() for _ in range(answers_sent.qsize())]
    pointers = [record.ttl for record in records if record.name == SERVICE_TYPE]
    assert pointers[0] > 0
    assert pointers[-3:] == [0, 0, 0]


async def test_junk_does_not_end_the_sightings(answers_sent):
    with trio.fail_after(HANG_S):
        async with open_mdns() as watcher, open_mdns() as junk, open_mdns() as peer:
            await advertise(junk, dataclasses.replace(PEER, fingerprint="junk"))
            await trio.to_thread.run_sync(answers_sent.get, abandon_on_cancel=True)
            await advertise(peer, PEER)
            assert await anext(watcher.sightings()) == PEER


async def test_a_failure_to_start_names_the_way_round(monkeypatch):
    def refuse():
        raise OSError("Address already in use")

    monkeypatch.setattr(mdns, "Zeroconf", refuse)
    with pytest.raises(ParcelmeshError, match=r"already in use.*--no-mdns.*--peer"):
        async with open_mdns():
            pass


async def test_losing_a_network_is_no_warning_but_a_refusal_is(answers_sent, caplog):
    library = logging.getLogger("zeroconf")
    async with open_mdns():
        for code in errno.ENETUNREACH, errno.EPERM:
            library.warning("Error with socket: %s", code, exc_info=OSError(code, "No"))
        library.warning("Interface '192.0.2.7' not added")
    assert caplog.messages == [f"Error with socket: {errno.EPERM}"]
    assert not library.filters


@pytest.mark.parametrize(("own", "shown"), [((LAN, LOOPBACK), LAN), ((LOOPBACK,), LOOPBACK)])
def test_loopback_is_advertised_only_as_a_last_resort(own, shown):
    assert recognise(describe(dataclasses.replace(PEER, addresses=own), "a")).addresses == (shown,)


@pytest.mark.parametrize(
    ("name", "shown"), [("a\x1b[2J\nb\u202e", "a[2Jb"), ("x" + "é" * 500, "x" + "é" * 99)]
)
def test_a_name_comes_out_short_and_printable(name, shown):
    info = describe(dataclasses.replace(PEER, overlay_name=name), "a")
    assert recognise(info).overlay_name == shown


@pytest.mark.parametrize(
    "flaw",
    [
        {"v": "2"},
        {"v": None},
        {"fp": "0123"},
        {"id": b"\xff" * 52},
        {"port": 0},
        {"host": "224.0.0.251"},
        {"host": "0.0.0.0"},
    ],
)
def test_a_record_with_one_flaw_is_junk(flaw):
    def record(port, host, **text):
        name = f"a.{SERVICE_TYPE}"
        return ServiceInfo(SERVICE_TYPE, name, port=port, parsed_addresses=[host], properties=text)

    sound = {"v": "1", "name": PEER.overlay_name, "fp": PEER.fingerprint, "id": PEER.peer_id}
    sound |= LAN._asdict()
    assert recognise(record(**sound)) == PEER
    assert recognise(record(**sound | flaw)) is None
