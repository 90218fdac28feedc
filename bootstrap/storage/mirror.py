"""Keeps the cache's file in step with the store, a little behind it and off the query path."""

import itertools
from collections.abc import Sequence

import trio

from ...cache.parcels.store import Store
from ...cache.source import Bundle, Origin, Parcel
from .cache_file import BATCH_BYTES, BATCH_PARCELS, FILE, About, CacheFile
from .database import DamageError, DiskError, Outage
from .forms import Kept

_Name = tuple[str, Parcel]


class Mirror:
    """It queues only the names of parcels that are held, so a slow disk costs no memory."""

    def __init__(self, store: Store, file: CacheFile, owner: str, outage: Outage) -> None:
        self._store = store
        self._file = file
        self._owner = owner
        self._outage = outage
        self._about: About | None = None
        """What the file says of itself; `None` while it has to be begun afresh."""
        self._last_id = 0
        self._stored: dict[_Name, int] = {}
        self._unwritten: dict[_Name, None] = {}
        self._obsolete: list[int] = []
        self._abandoned = False
        self._busy = trio.Lock()
        store.watch(self._on_added)
        store.watch_drops(self._on_dropped)

    async def open(self) -> About | None:
        """What the file knows of the layers, if it is this owner's."""
        try:
            about, self._last_id = await trio.to_thread.run_sync(self._file.read_about)
        except (DamageError, DiskError):
            self._file.database.set_aside()
        else:
            self._about = about if about and about.owner == self._owner else None
        return self._about

    async def load(self) -> None:
        """Give the store the file's parcels, as another peer would. It may be in use meanwhile."""
        last_id, damaged = 0, False
        async with self._busy:
            try:
                while self._about and (
                    batch := await trio.to_thread.run_sync(self._file.read_after, last_id)
                ):
                    for last_id, kept in batch.items():
                        if kept is None:
                            damaged = True
                        else:
                            self._restore(last_id, kept)
                        await trio.lowlevel.checkpoint()
            except (DamageError, DiskError):
                damaged = True
            if damaged:
                self._set_aside()

    async def write(self, about: About) -> bool:
        """Bring the file up to date. Returns whether the disk allowed it."""
        async with self._busy:
            try:
                try:
                    await self._write(about)
                except DamageError:
                    self._set_aside()
                    await self._write(about)
            except (DamageError, DiskError) as error:
                self._outage.begin(FILE, error)
                return False
        self._outage.end(FILE)
        return True

    def abandon_file(self) -> None:
        """It is being deleted, and the next write begins another."""
        self._abandoned = True

    async def _write(self, about: About) -> None:
        if self._about is None or self._abandoned:
            self._about, self._abandoned = None, False
            self._unwritten = dict.fromkeys(self._stored) | self._unwritten
            self._stored, self._obsolete = {}, []
            await trio.to_thread.run_sync(self._file.begin_afresh, about)
        elif about != self._about:
            await trio.to_thread.run_sync(self._file.revise_about, about)
        self._about = about
        # Only what is waiting now, or a busy peer's caller would never get its turn again.
        waiting = len(self._unwritten)
        await self._remove_obsolete()
        while waiting > 0 and self._unwritten and not self._abandoned:
            waiting -= await self._add_some()
            await self._remove_obsolete()

    async def _remove_obsolete(self) -> None:
        while some := self._obsolete[:BATCH_PARCELS]:
            await trio.to_thread.run_sync(self._file.remove, some)
            del self._obsolete[: len(some)]

    async def _add_some(self) -> int:
        batch: dict[int, Kept] = {}
        size = taken = 0
        for name in list(itertools.islice(self._unwritten, BATCH_PARCELS)):
            layer, parcel = name
            del self._unwritten[name]
            taken += 1
            if bundle := self._held(name):
                self._stored[name] = self._last_id = self._last_id + 1
                batch[self._last_id] = Kept(layer, parcel, bundle.features)
                if (size := size + int(bundle.features.sizes.sum())) > BATCH_BYTES:
                    break
        try:
            await trio.to_thread.run_sync(self._file.add, batch)
        except BaseException:
            for layer, parcel, _ in batch.values():
                if self._stored.pop((layer, parcel), None):
                    self._unwritten[layer, parcel] = None
            raise
        return taken

    def _restore(self, parcel_id: int, kept: Kept) -> None:
        name = kept.layer, kept.parcel
        self._store.keep(kept.layer, Bundle(kept.features, (kept.parcel,), Origin.LOCAL))
        if name in self._unwritten:
            del self._unwritten[name]
            self._stored[name] = parcel_id
        else:  # The store refused it, or made other parcels of it.
            self._obsolete.append(parcel_id)

    def _held(self, name: _Name) -> Bundle | None:
        layer, parcel = name
        bundles = self._store.bundles_at(layer, parcel.cell)
        return next((bundle for bundle in bundles if bundle.parcels == (parcel,)), None)

    def _set_aside(self) -> None:
        self._file.database.set_aside()
        self._about = None

    def _on_added(self, layer: str, parcels: Sequence[Parcel]) -> None:
        for parcel in parcels:
            if (layer, parcel) not in self._stored:
                self._unwritten[layer, parcel] = None

    def _on_dropped(self, layer: str, parcel: Parcel) -> None:
        self._unwritten.pop((layer, parcel), None)
        if parcel_id := self._stored.pop((layer, parcel), None):
            self._obsolete.append(parcel_id)
