"""The guard on routes that change state, and how their arguments are read."""

import httpx2
import msgspec
import pytest
from starlette.responses import Response

from parcelmesh.gateway.actions import Action, with_actions

BEARER = {"Authorization": "Bearer secret"}


class Order(msgspec.Struct):
    copies: int = 1


async def send(done, method="POST", target="/things/a%2Fb", **options):
    async def handle(path, order):
        done.append((path["name"], order.copies))
        return {"ok": True}

    action = Action("POST", "/things/{name}", Order, handle, max_body_bytes=5000)
    app = with_actions([action], "secret", Response(status_code=418))
    async with httpx2.AsyncClient(transport=httpx2.ASGITransport(app)) as client:
        return await client.request(method, f"http://127.0.0.1{target}", **options)


async def test_arguments_come_from_the_body_or_the_query():
    done = []
    for options in ({}, {"json": {"copies": 2}}, {"params": {"copies": "3"}}):
        assert (await send(done, headers=BEARER, **options)).json() == {"ok": True}
    assert done == [("a/b", 1), ("a/b", 2), ("a/b", 3)]


async def test_the_gateways_own_page_may_act_with_the_token():
    done = []
    await send(done, headers=BEARER | {"Origin": "http://127.0.0.1"})
    assert done == [("a/b", 1)]


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"headers": {}}, 401),
        ({"headers": {"Authorization": "Bearer secre"}}, 401),
        ({"headers": {"Authorization": "Bearer é".encode()}}, 401),
        ({"headers": BEARER | {"Origin": "http://localhost:5173"}}, 403),
        ({"headers": BEARER | {"Origin": "http://127.0.0.1:5173"}}, 403),
        ({"headers": BEARER | {"Origin": "null"}}, 403),
        ({"headers": {"Origin": "http://127.0.0.1"}}, 401),
        ({"content": b" " * 5001}, 413),
        ({"content": b"[1]"}, 400),
        ({"content": b'{"copies":' + b"[" * 4000}, 400),
        ({"json": {"copies": "many"}}, 400),
        ({"params": {"copys": 2}}, 400),
        ({"params": {"copies": 2}, "json": {"copies": 3}}, 400),
        ({"method": "GET"}, 418),
    ],
)
async def test_what_is_refused_changes_nothing(options, status):
    done = []
    assert (await send(done, **{"headers": BEARER} | options)).status_code == status
    assert done == []
