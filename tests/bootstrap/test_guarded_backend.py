"""Real peers on loopback, in front of a server that demands credentials or counts requests."""

import logging

import httpx2
import pytest
import trio

from parcelmesh.bootstrap import peer as arrivals
from parcelmesh.bootstrap.founding.proposal import Proposal
from parcelmesh.bootstrap.peer import join_overlay, start_overlay
from parcelmesh.bootstrap.state import HOME_VARIABLE
from parcelmesh.cache.errors import BackendError
from support.guarded_server import SPOTS, guarded_server
from support.local_peers import eventually, on_loopback
from support.world import LAYER


@pytest.fixture(autouse=True)
def _private_and_quick(tmp_path, monkeypatch):
    monkeypatch.setenv(HOME_VARIABLE, str(tmp_path / "home"))
    monkeypatch.setattr(arrivals, "REJOIN_SECONDS", 0.05)


def joining(founder, state=None, **changes):
    return join_overlay(str(founder.overlay.invite), on_loopback(state, founder, **changes))


def has_token(query, headers):
    return query.get("token", [""])[0].startswith("sesame")


def private(path, text):
    path.touch(0o600)
    path.write_text(text)
    return path


async def get(url):
    async with httpx2.AsyncClient(trust_env=False, verify=False) as client:
        return (await client.get(url)).raise_for_status()


async def around(peer, x, y):
    box = f"{x - 0.01},{y - 0.01},{x + 0.01},{y + 0.01}"
    reply = await get(f"{peer.url}/collections/{LAYER}/items?bbox={box}")
    assert [feature["id"] for feature in reply.json()["features"]] == [f"{x}-{y}"]
    return reply.text


async def test_a_key_in_the_url_is_seen_by_the_server_alone(caplog):
    caplog.set_level(logging.DEBUG)
    with guarded_server(has_token) as server:
        source = f"{server.url}/?map=town&token=sesame"
        async with start_overlay(source, on_loopback()) as founder, joining(founder) as joiner:
            assert joiner.node.backend_holders() == [founder.node.id]
            told = [await around(joiner, *spot) for spot in SPOTS[::4]]
            told += [(await get(f"{peer.url}/status")).text for peer in (founder, joiner)]
            told += [path.read_text() for path in joiner.settings.state.glob("*.json")]
    assert "map=town&token=..." in caplog.text
    assert "sesame" not in "".join([*told, caplog.text])
    assert all("map=town" in target for target, _ in server.requests)
    assert server.requests[0][1]["user-agent"].startswith("parcelmesh/0.")


async def test_a_refusal_does_not_repeat_the_key():
    with guarded_server(has_token) as server, pytest.raises(BackendError, match="401") as failure:
        async with start_overlay(f"{server.url}/?apikey=guess", on_loopback()):
            pass
    assert "guess" not in str(failure.value)


@pytest.mark.parametrize(
    ("name", "value", "header", "sent"),
    [
        ("BEARER", "sesame", "authorization", "Bearer sesame"),
        ("BASIC", "Aladdin:open sesame", "authorization", "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="),
        ("HEADER", "X-Api-Key: sesame", "x-api-key", "sesame"),
    ],
)
async def test_credentials_come_from_the_environment(monkeypatch, name, value, header, sent):
    monkeypatch.setenv(f"PARCELMESH_AUTH_{name}", value)
    with guarded_server(lambda _, headers: headers[header] == sent) as server:
        async with start_overlay(server.url, on_loopback()) as peer:
            await around(peer, *SPOTS[0])
            assert peer.overlay.charter.needs_credentials


@pytest.mark.parametrize("for_this_server", [True, False])
async def test_a_joiner_uses_its_key_only_where_its_user_said(tmp_path, for_this_server):
    with guarded_server(has_token) as server:
        host = server.url if for_this_server else "maps.test"
        keys = private(tmp_path / "keys", f"host = {host}\nquery = token=sesame2")
        async with (
            start_overlay(f"{server.url}/?token=sesame1", on_loopback()) as founder,
            joining(founder, tmp_path / "joiner", credentials=keys) as joiner,
        ):
            assert joiner.has_backend == for_this_server
        async with join_overlay(None, on_loopback(tmp_path / "joiner")) as alone:
            assert alone.has_backend == for_this_server
            if for_this_server:
                await around(alone, *SPOTS[0])
    assert any("sesame2" in target for target, _ in server.requests) == for_this_server


async def test_a_renewed_key_keeps_the_overlay_and_a_new_pace_does_not(tmp_path):
    seen = []
    with guarded_server(has_token) as server:
        for token, concurrency in [("sesame1", 2), ("sesame2", None), ("sesame2", 3)]:
            source, proposal = f"{server.url}/?token={token}", Proposal(concurrency=concurrency)
            async with start_overlay(source, on_loopback(tmp_path / "a"), proposal) as peer:
                seen.append((peer.overlay.invite, peer.overlay.charter.pace.concurrency))
    assert seen[0] == seen[1]
    assert seen[2][0] != seen[1][0]
    assert seen[2][1] == 3


async def test_three_peers_together_keep_to_one_request_at_a_time():
    with guarded_server(reply_seconds=0.02) as server:
        async with (
            start_overlay(server.url, on_loopback(), Proposal(concurrency=1)) as founder,
            joining(founder) as second,
            joining(founder) as third,
        ):
            peers = (founder, second, third)
            await eventually(lambda: all(len(peer.node.backend_holders()) == 3 for peer in peers))
            async with trio.open_nursery() as nursery:
                for number, spot in enumerate(SPOTS):
                    nursery.start_soon(around, peers[number % 3], *spot)
            assert sum(bool(peer.cache.stats().backend_fetches) for peer in peers) > 1
    assert server.most == 1
