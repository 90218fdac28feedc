"""`parcelmesh.query`: a blocking call to a peer that runs on this machine."""

import logging
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import msgspec

from ...cache.errors import RequestError
from .caveats import Caveats, members_for
from .local_peer import find_gateway
from .pages import Question, read_pages

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True, repr=False)
class Collection:
    """All the pages of an answer."""

    features: list[dict[str, Any]]
    """As GeoJSON; nearest first if the query had `near`."""
    origins: dict[str, int]
    """How many came from each of `local`, `peers` and `backend`."""
    distances: list[float] | None
    """In metres, for each feature, if the query had `near`."""
    age: int
    """Seconds since the oldest part of it was fetched."""
    stale: bool
    """That is past the maximum age, because the back-end failed."""
    missing: dict[str, Any] | None
    """If the answer is partial, the area that it leaves out, as a GeoJSON geometry."""

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        marks = members_for(self.age, self.stale, self.missing)
        return {"type": "FeatureCollection", "features": self.features, **marks}

    def __len__(self) -> int:
        return len(self.features)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.features)

    def __repr__(self) -> str:
        marks = "".join(f", {name}" for name in members_for(self.age, self.stale, self.missing))
        return f"<Collection of {len(self)} features, from {self.origins}{marks}>"


def query(
    layer: str,
    *,
    bbox: str | Iterable[float] | None = None,
    filter: str | Mapping[str, Any] | None = None,
    datetime: str | date | None = None,
    where: Mapping[str, str | float | date] | None = None,
    types: str | Iterable[str] | None = None,
    properties: str | Iterable[str] | None = None,
    near: str | Iterable[float] | None = None,
    k: int | None = None,
    radius: float | None = None,
    id: str | int | None = None,
    limit: int | None = None,
    max_age: str | float | None = None,
    only_if_cached: bool = False,
    partial: bool = False,
    port: int | None = None,
) -> Collection:
    """The features that meet every condition, from the peer at `port` or else the one that runs."""
    _refuse_on_trio_loop()
    question = Question(
        layer=layer,
        bbox=_joined("bbox", bbox),
        filter=msgspec.json.encode(filter).decode() if isinstance(filter, Mapping) else filter,
        datetime=None if datetime is None else _text(datetime),
        where=tuple((name, _text(value)) for name, value in (where or {}).items()),
        types=_joined("types", types),
        properties=_joined("properties", properties),
        near=_joined("near", near),
        k=None if k is None else str(k),
        radius=None if radius is None else str(radius),
        id=None if id is None else str(id),
        limit=limit,
        max_age=None if max_age is None else str(max_age),
        only_if_cached=only_if_cached,
        partial=partial,
    )
    features: list[dict[str, Any]] = []
    distances: list[float] = []
    origins: Counter[str] = Counter()
    caveats = Caveats()
    for page in read_pages(find_gateway(port), question):
        features += map(msgspec.json.decode, page.features)
        distances += page.distances
        origins.update(page.cache)
        caveats.add(page)
    for sentence in caveats.sentences():
        logger.warning("%s", sentence)
    marks = caveats.age, caveats.stale, caveats.missing()
    return Collection(features, dict(origins), None if near is None else distances, *marks)


def _refuse_on_trio_loop() -> None:
    trio = sys.modules.get("trio")  # if it is not loaded, it does not run
    if trio and trio.lowlevel.in_trio_task():
        raise RequestError(
            "parcelmesh.query blocks, which would stop a peer in this thread from answering; "
            "call it through trio.to_thread.run_sync."
        )


def _text(value: object) -> str:
    if value is None:
        raise RequestError("No value equals None; use a filter with IS NULL.")
    if isinstance(value, date):
        return value.isoformat()
    return str(value).lower() if isinstance(value, bool) else str(value)


def _joined(name: str, values: str | Iterable[object] | None) -> str | None:
    if values is None or isinstance(values, str):
        return values
    texts = list(map(str, values))
    if any("," in text for text in texts):
        raise RequestError(f"An item of {name} holds a comma; give each as an item of its own.")
    return ",".join(texts)
