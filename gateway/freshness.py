"""A client's terms as HTTP states them, and how a reply owns up to being stale or partial."""

import re
from collections.abc import Sequence

import msgspec
import shapely
import trio
from starlette.datastructures import Headers

from ..cache.errors import RequestError
from ..cache.geometry.boxes import Box
from ..cache.source import Freshness
from .ogc.documents import Document
from .ogc.parameters import MAX_ECHO_CHARACTERS

MAX_AGE_SECONDS = 2**31  # RFC 9111 reads any larger number as this

_DIRECTIVE = re.compile(r'([^\s,="]+)(?:\s*=\s*(?:"([^"]*)"|([^\s,]*)))?')


def freshness_of(headers: Headers, *, partial: bool = False) -> Freshness:
    """From `Cache-Control`. Unknown directives are ignored, and of several ages the least holds."""
    ages: list[float] = []
    only_cached = False
    for name, quoted, bare in _DIRECTIVE.findall(",".join(headers.getlist("Cache-Control"))):
        match name.lower():
            case "no-cache" if not _is_qgis(headers):
                ages.append(0)
            case "max-age":
                ages.append(_seconds(quoted or bare))
            case "only-if-cached":
                only_cached = True
            case _:
                pass
    return Freshness(min(ages, default=None), only_cached, partial)


def _is_qgis(headers: Headers) -> bool:
    """QGIS sends `no-cache` with every page, only to get round its own disk cache."""
    return "QGIS/" in headers.get("User-Agent", "")


def _seconds(text: str) -> float:
    if not (text.isascii() and text.isdigit()):
        raise RequestError(
            f"Cache-Control has the max-age {text[:MAX_ECHO_CHARACTERS]!r}; "
            "give a whole number of seconds."
        )
    return min(float(text), MAX_AGE_SECONDS)


async def caveats(age: float, stale: bool, missing: Sequence[Box] = ()) -> Document:
    """The members that a reply gains unless it is fresh and whole."""
    members: Document = {"stale": {"age": int(age)}} if stale else {}
    if missing:
        members["partial"] = {"missing": await trio.to_thread.run_sync(_area_of, missing)}
    return members


def with_members(feature: bytes, members: Document) -> bytes:
    if not members:
        return feature
    return b"%s,%s" % (feature.rstrip()[:-1], msgspec.json.encode(members)[1:])


def _area_of(boxes: Sequence[Box]) -> Document:
    area = shapely.union_all([box.shape() for box in boxes])  # pyright: ignore[reportUnknownMemberType]
    # GeoJSON winds its rings the other way from GEOS's normal form.
    return area.simplify(0).normalize().reverse().__geo_interface__
