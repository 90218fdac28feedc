"""Ages and invalidation, on real peers."""

import json
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.system.lan import open_lan
from support.system.outages import (
    EAST,
    WEST,
    command,
    dropping,
    items,
    open_origin,
    request,
    states,
    team,
)
from support.system.peers import wait_for_roster
from support.system.porto import bbox_text
from support.system.processes import PATIENCE_SECONDS, wait_until

OLD, NEW = {"west": "old"}, {"west": "new"}


@pytest.fixture(scope="module")
def overlay(tmp_path_factory):
    with open_lan(tmp_path_factory.mktemp("freshness")) as lan, open_origin(lan) as origin:
        yield origin, team(lan, origin.url, 3, "--max-age", "1d", "--max-age", "roads=2s")


def webhook(peer, **members):
    token = json.loads((peer.host.home / "state" / "token.json").read_text())["token"]
    path, headers = "/collections/wells/invalidate", {"Authorization": f"Bearer {token}"}
    return request(peer, "POST", path, headers=headers, json=members).json()


def outdate(origin, peers):
    """Every peer holds the west and the east, and the back-end has moved on."""
    wait_for_roster(peers)
    origin.edit("old")
    assert webhook(peers[0]) == {"confirmed": 3, "pending": 0}
    for peer in peers:
        assert states(items(peer, WEST)) == OLD
        items(peer, EAST)
    origin.edit("new")
    assert [states(items(peer, WEST)) for peer in peers] == [OLD] * 3


def test_ages_by_layer_and_by_client_are_never_renewed(overlay):
    origin, (first, second, third) = overlay
    reads = origin.reads
    assert items(first, WEST, "only-if-cached").status_code == 504
    assert origin.reads == reads
    for layer in ("wells", "roads"):
        assert states(items(first, WEST, layer=layer)) == OLD
    origin.edit("new")
    reads = origin.reads
    time.sleep(2)
    for peer in (second, third):
        reply = items(peer, WEST, "only-if-cached")
        assert states(reply) == OLD
        assert int(reply.headers["Age"]) >= 2
        assert "stale" not in reply.json()
    assert states(items(third, WEST, "max-age=3600")) == OLD
    assert origin.reads == reads
    assert states(items(third, WEST, layer="roads")) == NEW
    assert states(items(third, WEST, "max-age=1")) == NEW
    origin.edit("newer")
    reply = items(third, WEST, "no-cache")
    assert (states(reply), reply.headers["Cache-Status"]) == (
        {"west": "newer"},
        "parcelmesh; fwd=miss",
    )


def test_invalidation_by_command_and_by_webhook_reaches_a_peer_that_was_stopped(overlay):
    origin, peers = overlay
    outdate(origin, peers)
    sleeper = peers[2]
    sleeper.process.send(signal.SIGSTOP)
    said = command(peers[0], "invalidate", "wells", "--bbox", bbox_text(WEST))
    assert "2 of 3 peers confirmed" in said
    wait_until(lambda: len(peers[0].living()) == 2, "the sleeper to be missed")
    sleeper.process.send(signal.SIGCONT)
    assert [states(items(peer, WEST)) for peer in reversed(peers)] == [NEW] * 3
    assert states(items(sleeper, EAST)) == {"east": "old"}

    wait_for_roster(peers)
    assert webhook(peers[1], event="edit", bbox=EAST) == {"confirmed": 3, "pending": 0}
    assert states(items(sleeper, EAST)) == {"east": "new"}


def test_invalidation_reaches_a_peer_that_was_cut_off(overlay):
    origin, peers = overlay
    outdate(origin, peers)
    *others, absent = peers
    with dropping(absent.host, *(peer.host for peer in others)):
        wait_until(lambda: len(absent.living()) == 1, "the cut to be noticed")
        assert webhook(others[0]) == {"confirmed": 2, "pending": 1}
        assert states(items(absent, WEST)) == OLD
    assert [states(items(peer, WEST)) for peer in others] == [NEW] * 2
    wait_until(lambda: states(items(absent, WEST)) == NEW, "the invalidation to arrive")


def test_a_fetch_in_flight_does_not_undo_an_invalidation(overlay):
    origin, peers = overlay
    wait_for_roster(peers)
    origin.edit("old")
    webhook(peers[0])
    origin.has_read.clear()
    origin.may_reply.clear()
    with ThreadPoolExecutor(1) as pool:
        early = pool.submit(items, peers[0], WEST)
        assert origin.has_read.wait(PATIENCE_SECONDS)
        origin.edit("new")
        assert webhook(peers[1])["confirmed"] == 3
        origin.may_reply.set()
        assert states(early.result()) == OLD
    assert [states(items(peer, WEST)) for peer in peers] == [NEW] * 3
