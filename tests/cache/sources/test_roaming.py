import functools
import socket

import httpx2
import pytest
import trio

from parcelmesh.cache.sources.remote import roaming

HANG_SECONDS = 20


async def test_a_request_ends_when_its_address_goes_and_not_before(nursery, monkeypatch):
    checks, asked = trio.Semaphore(0), trio.Event()

    def is_ours(family, address):
        checks.release()
        return not asked.is_set()

    async def answer_once(stream):
        await stream.receive_some()
        for _ in range(3):
            await checks.acquire()
        await stream.send_all(b"HTTP/1.1 204 No Content\r\n\r\n")
        await stream.receive_some()
        asked.set()
        await trio.sleep_forever()

    monkeypatch.setattr(roaming, "CHECK_SECONDS", 0.001)
    monkeypatch.setattr(roaming, "_is_ours", is_ours)
    serve = functools.partial(trio.serve_tcp, answer_once, 0, host="127.0.0.1")
    [listener] = await nursery.start(serve)
    url = f"http://127.0.0.1:{listener.socket.getsockname()[1]}"
    async with httpx2.AsyncClient(trust_env=False, verify=False, timeout=None) as client:
        with roaming.following_moves(client), trio.fail_after(HANG_SECONDS):
            assert (await client.get(url)).status_code == 204
            with pytest.raises(httpx2.RequestError):
                await client.get(url)


def test_loopback_is_ours():
    assert roaming._is_ours(socket.AF_INET, ("127.0.0.1", 7700))
