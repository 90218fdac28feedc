"""The time that stored data ages by, and the invalidations that it must be read against.

Both are one note. Stored parcels name it, so without it they are not loaded: nobody could say how
old they are, or whether they were invalidated.
"""

import secrets
from collections.abc import Callable, Iterable

import msgspec

from ...cache.geometry.boxes import Box
from ...overlay.invalidation.log import Invalidation
from .notebook import Note, Notebook
from .timeline import Moment, gap_between, this_moment

ROUNDING_SECONDS = 1e-5  # so that converting times cannot put an invalidation before a fetch


class _Entry(msgspec.Struct, frozen=True):
    issuer: str
    number: int
    layer: str
    box: tuple[float, float, float, float]
    before: float


class _Record(Note, frozen=True):
    key = "chronicle"
    id: str
    moment: Moment
    time: float
    """What stored time was at that moment. It counts seconds, across runs and reboots."""
    invalidations: list[_Entry]


class Chronicle:
    def __init__(self, notebook: Notebook, now: Callable[[], Moment] = this_moment) -> None:
        self._notebook = notebook
        self._now = now
        moment = now()
        earlier = notebook.read(_Record) or _Record(secrets.token_hex(8), moment, 0.0, [])
        gap = gap_between(earlier.moment, moment)
        self.id = earlier.id
        self.offset = earlier.time + gap.most - moment.uptime
        """Stored time, less this run's clock."""
        shift = gap.most - gap.least + ROUNDING_SECONDS - self.offset
        self.recalled = [
            Invalidation(e.issuer, e.number, e.layer, Box(*e.box), e.before + shift)
            for e in earlier.invalidations
        ]

    def note(self, log: Iterable[Invalidation]) -> None:
        moment = self._now()
        entries = [_Entry(e.issuer, e.number, e.layer, e.box, e.before + self.offset) for e in log]
        self._notebook.put(_Record(self.id, moment, moment.uptime + self.offset, entries))
