"""Restores a peer's invalidations, layers and parcels, and keeps them stored while it runs."""

import contextlib
from pathlib import Path

import trio

from ...cache.errors import ParcelmeshError
from ...cache.parcels.store import Store
from ...cache.timing.beats import sleep_to_beat
from ...overlay.queries.shared import SharedCache
from .cache_file import About, CacheFile
from .chronicle import Chronicle
from .mirror import Mirror
from .notebook import Note, Notebook

WARMING_SECONDS = 2.0
"""Then the peer serves, and the rest of a large cache arrives meanwhile."""
WRITE_EVERY_SECONDS = 0.5
RETRY_SECONDS = 3.0
NOTE_TIME_EVERY_SECONDS = 60.0
RENEW_LAYERS_EVERY_SECONDS = 30.0
FLUSH_SECONDS = 20.0


class _Source(Note, frozen=True):
    key = "source"
    stamp: str


class Keeper:
    def __init__(
        self, folder: Path, notebook: Notebook, store: Store, cache: SharedCache, stamp: str
    ) -> None:
        """Make it before the node runs. `stamp` changes whenever a shared file does."""
        self._notebook = notebook
        self._store = store
        self._invalidator = cache.invalidator
        self._catalogue = cache.uplink.catalogue
        self._warming = cache.warming
        self._stamp = stamp
        self._chronicle = Chronicle(notebook)
        self._owner = f"{self._chronicle.id} {stamp}"
        self._file = CacheFile(folder, store.budget_bytes, self._chronicle.offset)
        self._mirror: Mirror | None = None
        self._loaded = trio.Event()
        self._invalidator.restore(self._chronicle.recalled)
        self._invalidator.save = self._save_invalidations
        self._note_time()

    async def open_cache(self) -> None:
        """Without this, the cache's file is neither read nor written."""
        self._mirror = Mirror(self._store, self._file, self._owner, self._notebook.outage)
        self._loaded = self._warming.begin()
        if (about := await self._mirror.open()) and about.layers:
            offset = self._chronicle.offset
            schemas = {name: (each, at - offset) for name, (each, at) in about.schemas.items()}
            self._catalogue.restore(about.layers, schemas)

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Start it once the peer is in its overlay: it replaces what another overlay left."""
        await self._disown_changed_file()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._notebook.keep_saved)
            nursery.start_soon(self._keep_time)
            if self._mirror:
                loaded, renewed = self._loaded, trio.Event()
                nursery.start_soon(self._keep_mirrored, self._mirror, loaded)
                nursery.start_soon(self._renew_layers, renewed)
                with trio.move_on_after(WARMING_SECONDS):
                    await loaded.wait()
                    await renewed.wait()
            task_status.started()

    async def flush(self) -> None:
        self._note_time()
        with trio.move_on_after(FLUSH_SECONDS):
            await self._write()

    async def _disown_changed_file(self) -> None:
        """The other peers have stored its old features too."""
        earlier = self._notebook.read(_Source)
        if earlier and earlier.stamp != self._stamp:
            for layer in await self._catalogue.renew_layers():
                await self._invalidator.invalidate(layer, None)
        if self._stamp:
            self._notebook.put(_Source(self._stamp))

    async def _keep_mirrored(self, mirror: Mirror, loaded: trio.Event) -> None:
        await mirror.load()
        loaded.set()
        while True:
            if await self._write():
                await sleep_to_beat(WRITE_EVERY_SECONDS)
            else:
                await trio.sleep(RETRY_SECONDS)

    async def _write(self) -> bool:
        # Times in the cache's file mean nothing unless this run's chronicle is on the disk.
        if not await self._notebook.save() or self._mirror is None:
            return False
        layers, schemas = self._catalogue.known()
        offset = self._chronicle.offset
        timed = {name: (each, at + offset) for name, (each, at) in schemas.items()}
        return await self._mirror.write(About(self._owner, layers, timed))

    async def _renew_layers(self, tried: trio.Event) -> None:
        """The back-end may have gained or lost some since they were stored."""
        while self._catalogue.known()[0]:
            with contextlib.suppress(ParcelmeshError):
                await self._catalogue.renew_layers()
                break
            tried.set()
            await trio.sleep(RENEW_LAYERS_EVERY_SECONDS)
        tried.set()

    async def _keep_time(self) -> None:
        while True:
            await trio.sleep(NOTE_TIME_EVERY_SECONDS)
            self._note_time()

    def _note_time(self) -> None:
        self._chronicle.note(self._invalidator.log.entries)

    async def _save_invalidations(self) -> None:
        self._note_time()
        if not await self._notebook.save():
            # Deleting needs no room, makes some, and leaves nothing that could come back.
            self._file.database.delete()
            if self._mirror:
                self._mirror.abandon_file()
            await self._notebook.save()
