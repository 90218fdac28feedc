"""Reading an answer from a gateway, page by page. The commands and the Python API share it."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal
from urllib.parse import parse_qsl, quote, urlsplit

import msgspec

from ...cache.errors import RequestError
from ..settings import parse_duration
from .local_peer import Gateway

PAGE_FEATURES = 10_000
PAGE_SECONDS = 600.0  # past the gateway's own deadlines, whose errors say more
GATEWAY_PARAMETERS = frozenset(
    {"bbox", "filter", "filter-lang", "filter-crs", "datetime", "properties", "types", "partial"}
    | {"near", "k", "radius", "limit", "offset", "cursor", "explain", "f", "crs", "bbox-crs"}
)


class Question(msgspec.Struct, frozen=True, kw_only=True):
    """The texts are the gateway's to judge."""

    layer: str
    id: str | None = None
    bbox: str | None = None
    filter: str | None = None
    datetime: str | None = None
    where: tuple[tuple[str, str], ...] = ()
    types: str | None = None
    properties: str | None = None
    near: str | None = None
    k: str | None = None
    radius: str | None = None
    limit: int | None = None
    """Of the whole answer, not of a page."""
    explain: bool = False
    max_age: str | None = None
    """A duration."""
    only_if_cached: bool = False
    partial: bool = False


class Request(msgspec.Struct):
    bbox: list[float] | None = None
    filter: str | None = None
    properties: list[str] | None = None


class Step(msgspec.Struct):
    origin: Literal["local", "peers", "backend"]
    features: int
    peer: str | None = None
    request: Request | None = None


class Part(msgspec.Struct):
    steps: list[Step]
    region: list[list[float]] | None = None
    selects: str | None = None
    columns: list[str] | None = None


class _Link(msgspec.Struct):
    rel: str
    href: str


class _Partial(msgspec.Struct):
    missing: dict[str, Any]


class Page(msgspec.Struct):
    features: list[msgspec.Raw]
    cache: dict[str, int]
    links: list[_Link] = []
    distances: list[float] = []
    plan: list[Part] = []
    stale: dict[str, int] | None = None
    partial: _Partial | None = None
    age: int = 0
    """From the header."""


def read_pages(gateway: Gateway, question: Question) -> Iterator[Page]:
    """At least one page, and only one at a time."""
    parameters, remaining = _parameters(question), question.limit
    if remaining is not None and remaining < 1:
        raise RequestError(f"The limit {remaining} is not valid; give 1 or more.")
    path, terms = f"{layer_path(question.layer)}/items", _cache_control(question)
    if question.partial:
        parameters["partial"] = "true"
    if question.id is not None:
        if parameters:
            raise RequestError(
                f"An id takes no {next(iter(parameters))!r} beside it; give one or the other."
            )
        yield _page_of_one(gateway, path, question.id, terms)
        return
    if question.explain:
        parameters["explain"] = "true"
    while True:
        parameters["limit"] = str(min(remaining or PAGE_FEATURES, PAGE_FEATURES))
        target = f"{path}?{_query_string(parameters)}"
        page, headers = gateway.exchange(target, Page, PAGE_SECONDS, terms)
        page.age = int(headers.get("Age", 0))
        yield page
        if remaining is not None:
            remaining -= len(page.features)
        following = next((link.href for link in page.links if link.rel == "next"), None)
        if following is None or remaining == 0:
            return
        parameters = dict(parse_qsl(urlsplit(following).query, keep_blank_values=True))


def layer_path(layer: str) -> str:
    return f"/collections/{_quoted(layer)}"


def _cache_control(question: Question) -> str:
    directives = ["only-if-cached"] if question.only_if_cached else []
    if question.max_age is not None:
        directives.append(f"max-age={int(parse_duration(question.max_age))}")
    return ", ".join(directives)


def _parameters(question: Question) -> dict[str, str]:
    names = ("bbox", "filter", "datetime", "types", "properties", "near", "k", "radius")
    parameters = {name: text for name in names if (text := getattr(question, name)) is not None}
    if question.filter and question.filter.lstrip().startswith("{"):
        parameters["filter-lang"] = "cql2-json"
    for name, value in question.where:
        if name in GATEWAY_PARAMETERS or name in parameters:
            raise RequestError(
                f"{name[:80]!r} is repeated, or is one of the gateway's own parameters; "
                "test that property in a filter."
            )
        parameters[name] = value
    return parameters


def _page_of_one(gateway: Gateway, path: str, feature_id: str, terms: str) -> Page:
    if not feature_id:
        raise RequestError("The id is empty; take one from the layer's features.")
    target = f"{path}/{_quoted(feature_id)}"
    feature, headers = gateway.exchange(target, msgspec.Raw, PAGE_SECONDS, terms)
    detail = headers.get("Cache-Status", "").partition("detail=")[2]
    held_by, age = detail.removeprefix("stale-"), int(headers.get("Age", 0))
    origin = held_by if held_by in ("local", "peers") else "backend"
    counts = {"local": 0, "peers": 0, "backend": 0} | {origin: 1}
    plan = [Part([Step(origin, 1)], selects=f"id {feature_id}")]
    stale = {"age": age} if detail.startswith("stale-") else None
    return Page([feature], counts, plan=plan, stale=stale, age=age)


def _query_string(parameters: Mapping[str, str]) -> str:
    return "&".join(f"{_quoted(name)}={_quoted(text)}" for name, text in parameters.items())


def _quoted(text: str) -> str:
    try:
        return quote(text, safe=",")
    except UnicodeError as error:
        raise RequestError(
            f"{text[:80]!r} is not valid text; check the terminal's encoding."
        ) from error
