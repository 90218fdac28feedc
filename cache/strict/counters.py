"""The version counters that a back-end publishes for strict mode; docs/strict.md defines them."""

from collections import deque
from collections.abc import Awaitable, Callable, Sequence

import msgspec

from ..crowds import Crowded
from ..errors import BackendError
from ..geometry import cells
from ..geometry.boxes import WORLD, Box
from ..geometry.cells import Cell
from ..source import Bundle, Want
from .versions import Versions

SUFFIX = "_versions"
LATEST = 0
"""The id of the counter that numbers the writes. It is no cell, and has no geometry."""
FINEST_COUNTED_LEVEL = 16  # about 600 m by 300 m
WRITE_MARGIN_DEGREES = 1e-5  # more than servers round by, or fetches are padded by

MAX_COUNTERS_READ = 2_000
MAX_REMEMBERED_CROWDS = 8
MAX_READ_TRIES = 3


def counters_of(layer: str) -> str:
    """The name of their collection."""
    return layer + SUFFIX


def cells_written(envelope: Box) -> list[Cell]:
    """The one to four cells that count a write there. Without a geometry, the envelope is NaN."""
    box = envelope.padded(WRITE_MARGIN_DEGREES)
    if not box.meets(WORLD) or box.within(WORLD) != box:
        return [cells.ROOT]
    size = max((box.east - box.west) / 360, (box.north - box.south) / 180)
    level = max(each for each in range(FINEST_COUNTED_LEVEL + 1) if size * 2**each <= 1)
    return cells.cover_at(box, level)


class _Properties(msgspec.Struct):
    version: int


class _Counter(msgspec.Struct):
    id: int
    properties: _Properties


_COUNTER = msgspec.json.Decoder(_Counter, strict=False)  # some servers give ids as text


class Counters:
    """Of one layer. `read` and `find` must go to the back-end anew each time."""

    def __init__(
        self,
        layer: str,
        read: Callable[[Want], Awaitable[list[Bundle]]],
        find: Callable[[str, str], Awaitable[Bundle]],
    ) -> None:
        self._name = counters_of(layer)
        self._read = read
        self._find = find
        self._crowds = deque[Crowded](maxlen=MAX_REMEMBERED_CROWDS)

    async def latest(self) -> int:
        """The number of the last write anywhere in the layer."""
        found = self._decoded([await self._find(self._name, str(LATEST))])
        if LATEST not in found:
            raise self._broken(f"has no counter {LATEST}")
        return found[LATEST]

    async def on(self, ground: Sequence[Cell]) -> Versions:
        """Where there are too many to read, all the ground counts as changed by any write."""
        ground = ground_counted(ground)
        if all(crowd.load_in(ground) <= MAX_COUNTERS_READ for crowd in self._crowds):
            try:
                found = self._decoded(await self._fetch(ground))
            except Crowded as crowd:
                self._crowds.append(crowd.again())
            else:
                if cells.ROOT not in found:
                    raise self._broken("has no counter for the whole world")
                found.pop(LATEST, None)
                return Versions(tuple(sorted(found.items()))).on(ground)
        return Versions(((cells.ROOT, await self.latest()),))

    async def _fetch(self, ground: Sequence[Cell]) -> list[Bundle]:
        want = Want(self._name, tuple(ground), most=MAX_COUNTERS_READ)
        for _ in range(MAX_READ_TRIES - 1):
            try:
                return await self._read(want)
            except BackendError as error:
                if not may_be_torn(error):
                    raise
        return await self._read(want)

    def _decoded(self, bundles: Sequence[Bundle]) -> dict[int, int]:
        found: dict[int, int] = {}
        for text in (text for bundle in bundles for text in bundle.features.encoded):
            try:
                counter = _COUNTER.decode(text)
            except msgspec.DecodeError as error:
                raise self._broken(f"holds something other than counters ({error})") from error
            cell, version = counter.id, counter.properties.version
            is_known = cell == LATEST or (cells.is_cell(cell) and cells.has_ground(cell))
            if not (is_known and 0 < version < 1 << 63):
                raise self._broken(f"has a counter that cannot be ({cell}: {version})")
            found[cell] = max(version, found.get(cell, 0))
        return found

    def _broken(self, fault: str) -> BackendError:
        return BackendError(
            f"The back-end's collection {self._name!r} {fault}; "
            "set the counters up again, as 'parcelmesh triggers' does for PostGIS."
        )


def ground_counted(wanted: Sequence[Cell]) -> list[Cell]:
    """The ground whose counters decide on these parcels."""
    return cells.outermost(cell if cells.has_ground(cell) else cells.ROOT for cell in wanted)


def may_be_torn(error: BackendError) -> bool:
    """Pages that a write came between fail to add up, and may well do so the next time."""
    return error.status == BackendError.status
