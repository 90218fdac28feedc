"""Whole peers that stop and start again."""

import shutil
import threading
from pathlib import Path

import pytest
import trio

from parcelmesh.bootstrap import peer as wiring
from parcelmesh.bootstrap.peer import join_overlay, start_overlay
from parcelmesh.bootstrap.settings import settings_from
from parcelmesh.bootstrap.storage import keeper, notebook
from parcelmesh.bootstrap.storage.cache_file import CacheFile
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.reuse.descriptions import Attribute, Description
from parcelmesh.cache.reuse.values import Values
from parcelmesh.cache.source import Origin, Want
from support.local_peers import eventually, on_loopback, write_layer
from support.world import LAYER, ids_in, scatter

FEATURES = scatter(seed=1, count=20)
CELL = cells.cell_at(8, 135, 199)
PRIVATE = {"listen": "127.0.0.1:0", "port": 0, "mdns": False}


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(wiring, "REJOIN_SECONDS", 0.05)


@pytest.fixture
def file(tmp_path):
    return write_layer(tmp_path, FEATURES)


async def read(peer):
    (bundle,) = await peer.cache.read(Want(LAYER, (CELL,)))
    return len(bundle.features), bundle.origin


async def held(peer, want):
    (bundle,) = (each for each in await peer.cache.read(want) if each.parcels)
    return bundle


async def run_once(file, state, **changes):
    async with start_overlay(file, on_loopback(state, **changes)) as peer:
        return await read(peer)


async def test_a_clean_exit_saves_everything_unless_told_not_to(file, tmp_path):
    origins = [
        (await run_once(file, tmp_path / "a", persist=persist))[1]
        for persist in (False, True, False, True)
    ]
    assert origins == [Origin.BACKEND] * 3 + [Origin.LOCAL]


async def test_an_invalidation_counts_though_the_cache_was_not_persisted_then(file, tmp_path):
    await run_once(file, tmp_path / "a")
    async with start_overlay(file, on_loopback(tmp_path / "a", persist=False)) as peer:
        await peer.cache.invalidator.invalidate(LAYER, None)
    origins = [(await run_once(file, tmp_path / "a"))[1] for _ in range(2)]
    assert origins == [Origin.BACKEND, Origin.LOCAL]


async def test_a_burst_of_invalidations_is_stored_off_the_loop_and_then_confirmed(
    file, tmp_path, monkeypatch
):
    write, writers, disk_is_ready = notebook.Notebook._write, [], threading.Event()

    def slow_write(self, pages):
        writers.append(threading.current_thread())
        if writers[-1] is not threading.main_thread():
            disk_is_ready.wait(30)
        write(self, pages)

    async def invalidate(number):
        reaches.append(await a.cache.invalidator.invalidate(LAYER, (Box(0, 0, 1, number / 10),)))

    async with (
        start_overlay(file, on_loopback(tmp_path / "a")) as a,
        join_overlay(str(a.overlay.invite), on_loopback(tmp_path / "b", a)) as b,
    ):
        reaches = []
        monkeypatch.setattr(notebook.Notebook, "_write", slow_write)
        async with trio.open_nursery() as nursery:
            for number in range(200):
                nursery.start_soon(invalidate, number)
            await eventually(lambda: len(b.cache.invalidator.log.entries) == 200)
            early = list(reaches)
            disk_is_ready.set()
        assert (len(early), len(reaches)) == (0, 200)
        assert threading.main_thread() not in writers
        assert len(writers) < 20


async def test_offline_a_query_waits_for_the_cache_that_is_still_loading(tmp_path, monkeypatch):
    read_after, disk_is_ready = CacheFile.read_after, threading.Event()

    def slow_read(self, last_id):
        disk_is_ready.wait(30)
        return read_after(self, last_id)

    async def ask_for_the_well():
        assert ids_in((await peer.cache.find(LAYER, "well")).features) == ["well"]

    monkeypatch.setattr(CacheFile, "read_after", slow_read)
    monkeypatch.setattr(keeper, "WARMING_SECONDS", 0)
    state = shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "a")
    async with (
        join_overlay(None, settings_from({"state": state, **PRIVATE})) as peer,
        trio.open_nursery() as nursery,
    ):
        threading.Timer(0.3, disk_is_ready.set).start()
        nursery.start_soon(ask_for_the_well)
        assert len((await held(peer, Want(LAYER, (CELL,)))).features) == 2


async def test_parcels_are_not_trusted_without_the_invalidations(file, tmp_path):
    await run_once(file, tmp_path / "a")
    (tmp_path / "a" / notebook.FILE).write_text("rubbish" * 100)
    assert await run_once(file, tmp_path / "a") == (20, Origin.BACKEND)


async def test_a_changed_file_is_forgotten_by_every_peer(file, tmp_path, monkeypatch):
    async with start_overlay(file, on_loopback(tmp_path / "a")) as a:
        invite = str(a.overlay.invite)
        async with join_overlay(invite, on_loopback(tmp_path / "b", a)) as b:
            assert (await read(a))[0] == (await read(b))[0] == 20
    write_layer(tmp_path, FEATURES[:15])
    async with start_overlay(file, on_loopback(tmp_path / "a")) as a:
        monkeypatch.setattr(wiring, "REJOIN_SECONDS", 30)  # Alone, it could not know.
        async with join_overlay(None, on_loopback(tmp_path / "b", a)) as b:
            assert (await read(b))[0] == (await read(a))[0] == 15


async def test_a_join_without_an_invite_repeats_the_options(file, tmp_path):
    def given(**options):
        return settings_from({"state": tmp_path / "a", **PRIVATE, **options})

    async with start_overlay(file, given(memory="3MB", name="van", persist=False)) as peer:
        invite = str(peer.overlay.invite)
    for text, options, expected in [
        (None, {"memory": "512MB"}, (512_000_000, "van", False)),
        (None, {"name": "tent"}, (512_000_000, "tent", False)),
        (invite, {"name": "hut"}, (512_000_000, "hut", True)),
    ]:
        async with join_overlay(text, given(**options)) as peer:
            settings = peer.settings
            assert (settings.memory_bytes, settings.name, settings.persist) == expected


async def test_a_folder_of_format_1_still_opens(tmp_path):
    """Never make that folder again: it stands for the ones that users have."""
    state = shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "a")
    async with join_overlay(None, settings_from({"state": state, **PRIVATE})) as peer:
        assert peer.node.id == "12D3KooWPyGFM2nXm1BRUdEUQ1CB12DCLzgusZJtpSB13HWyieJr"
        assert (peer.settings.name, peer.settings.memory_bytes) == ("van", 3_000_000)
        assert [(each.layer, each.box) for each in peer.cache.invalidator.log.entries] == [
            (LAYER, Box(0, 0, 1, 1))
        ]
        assert list(await peer.cache.layers()) == [LAYER]
        assert (await peer.cache.schema(LAYER)).properties == {"levels": "integer"}
        whole = await held(peer, Want(LAYER, (CELL,)))
        kinds = [each.geom_type for each in whole.features.geometries()]
        assert dict(zip(ids_in(whole.features), kinds, strict=True)) == {
            "hall": "Polygon",
            "well": "Point",
        }
        assert whole.stale
        tall = Description((((Attribute("levels", "integer"), Values.above((3, False))),),), ())
        some = await held(peer, Want(LAYER, (CELL + 1,), description=tall))
        assert (ids_in(some.features), some.parcels[0].description) == (["tower"], tall)
    assert not list(state.glob("*.damaged"))
