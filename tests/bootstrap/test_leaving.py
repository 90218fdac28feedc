"""What becomes of a whole peer's cache when it leaves."""

import httpx2

from parcelmesh.bootstrap.backend import serve_files
from parcelmesh.bootstrap.peer import join_overlay, start_overlay
from parcelmesh.bootstrap.settings import LOOPBACK
from support.local_peers import on_loopback, write_layer
from support.world import LAYER, TOWN, scatter


async def test_what_a_leaver_had_cached_is_not_fetched_again(tmp_path):
    file = write_layer(tmp_path, scatter(1, 100))
    items = f"/collections/{LAYER}/items?limit=1000&bbox={','.join(map(str, TOWN))}"
    async with (
        httpx2.AsyncClient(trust_env=False, verify=False) as client,
        serve_files([file], LOOPBACK, 0) as backend,
        start_overlay(backend.url, on_loopback(tmp_path / "founder")) as founder,
    ):
        settings = on_loopback(tmp_path / "leaver", founder)
        async with join_overlay(str(founder.overlay.invite), settings) as leaver:
            before = (await client.get(leaver.url + items)).json()["features"]
            counted = (await client.get(f"{backend.url}/status")).json()
        assert (await client.get(founder.url + items)).json()["features"] == before != []
        assert (await client.get(f"{backend.url}/status")).json() == counted
