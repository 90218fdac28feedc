"""Ages, invalidation and caveats, as the commands and the Python client give them."""

import json
from functools import partial

import pytest
import shapely.geometry
import trio

import parcelmesh
from parcelmesh.bootstrap.client import pages
from parcelmesh.bootstrap.founding.ages import ages_in
from parcelmesh.bootstrap.founding.declarations import Declarations
from parcelmesh.bootstrap.peer import start_overlay
from parcelmesh.bootstrap.settings import settings_from
from parcelmesh.bootstrap.state import StateFolder, Token
from parcelmesh.cache.errors import NotFoundError, RequestError, UnavailableError
from parcelmesh.cache.sources.files.service import FileService
from support.local_peers import on_loopback, write_layer
from support.world import LAYER, feature

FEATURES = [feature(n, shapely.Point(x, 1), kind="a") for n, x in enumerate((1.1, 1.2, 40))]


def test_reading_ages():
    settings = settings_from({"max_age": ["a=b=10m", 90]})
    assert (settings.max_age_seconds, settings.layer_ages) == (90, {"a=b": 600})
    for wrong in (["1h", "2h"], ["a=1h", "a=2h"], "a="):
        with pytest.raises(RequestError):
            settings_from({"max_age": wrong})


async def test_another_age_keeps_the_overlay_and_the_token(tmp_path):
    source, state = write_layer(tmp_path, FEATURES), tmp_path / "state"
    kept, ages = set(), []
    for given in ({LAYER: 60}, {}, {LAYER: 5}):
        settings = on_loopback(state, layer_ages=given)
        async with start_overlay(source, settings, None, Declarations(types=["kind"])) as peer:
            kept.add((str(peer.overlay.invite), StateFolder(state).read(Token).token))
            ages.append(ages_in(peer.overlay.charter.declared)[LAYER])
    assert (len(kept), ages) == (1, [60, 60, 5])
    with pytest.raises(NotFoundError, match="thngs"):
        async with start_overlay(source, on_loopback(state, layer_ages={"thngs": 1})):
            pass


@pytest.fixture
async def peer(tmp_path):
    settings = on_loopback(tmp_path / "state", max_age_seconds=0)
    async with start_overlay(write_layer(tmp_path, FEATURES), settings) as peer:
        yield peer


def port_of(peer):
    return int(peer.url.rpartition(":")[2])


async def test_invalidate(peer, ask):
    asking = ("--port", port_of(peer))
    assert "1 of 1 peer confirmed" in await ask("invalidate", LAYER, "--bbox", "0,0,2,2", *asking)
    assert "box" in await ask("invalidate", LAYER, "--bbox", "0,0,nan,2", *asking, fails=True)
    assert "nothing" in await ask("invalidate", "nothing", *asking, fails=True)
    assert [tuple(each.box) for each in peer.cache.invalidator.log.entries] == [(0, 0, 2, 2)]


async def test_caveats_of_every_page_reach_the_user(peer, ask, monkeypatch, caplog):
    async def query(**options):
        call = partial(parcelmesh.query, LAYER, port=port_of(peer), **options)
        return await trio.to_thread.run_sync(call)

    async def down(*_):
        raise UnavailableError("Cannot reach it; check the network.")

    whole = await query(bbox=(1, 0.9, 1.3, 1.1), partial=True)
    assert (len(whole), whole.stale, whole.missing, caplog.messages) == (2, False, None, [])
    for name in ("fetch", "fetch_lead", "find"):
        monkeypatch.setattr(FileService, name, down)
    monkeypatch.setattr(pages, "PAGE_FEATURES", 1)
    part = await query(bbox=(-50, -9, 50, 9), partial=True)
    assert [each["id"] for each in part] == [0, 1]
    missing = shapely.geometry.shape(part.__geo_interface__["partial"]["missing"])
    assert missing.is_valid
    assert [missing.covers(shapely.Point(x, 1)) for x in (-40, 1.1, 40)] == [True, False, True]
    assert [line.partition(":")[0] for line in caplog.messages] == ["Stale", "Partial"]

    asking = ("query", LAYER, "--id", "1", "--port", port_of(peer))
    out, err = await ask(*asking, both=True)
    assert "stale" in json.loads(out)
    assert err.startswith("Stale")
    assert "fresh enough" in await ask(*asking, "--max-age", "0", fails=True)
    assert "only-if-cached" in await ask(*asking, "--only-if-cached", fails=True)
