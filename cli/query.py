"""`query`: all the pages of an answer as one FeatureCollection."""

from collections import Counter
from collections.abc import Iterator
from typing import BinaryIO
from urllib.parse import quote, urlencode, urlsplit

import msgspec

from .local_peer import Gateway

PAGE_FEATURES = 10_000
PAGE_SECONDS = 600.0  # past the gateway's own deadlines, whose errors say more


class _Link(msgspec.Struct):
    rel: str
    href: str


class _Page(msgspec.Struct):
    features: list[msgspec.Raw]
    links: list[_Link]
    cache: dict[str, int]


def write_features(
    gateway: Gateway, layer: str, bbox: str | None, cql2: str | None, out: BinaryIO
) -> None:
    """A failure leaves the output empty or unclosed, so that it never parses as an answer."""
    given = {"bbox": bbox, "filter": cql2, "limit": PAGE_FEATURES}
    parameters = urlencode({name: value for name, value in given.items() if value is not None})
    target = f"/collections/{quote(layer, safe='')}/items?{parameters}"
    origins: Counter[str] = Counter()
    count = 0
    for number, page in enumerate(_pages(gateway, target)):
        if number == 0:
            out.write(b'{"type":"FeatureCollection","features":[')
        if page.features:
            out.write((b",\n" if count else b"\n") + b",\n".join(map(bytes, page.features)))
        count += len(page.features)
        origins.update(page.cache)
    out.write(
        b'\n],"numberReturned":%d,"cache":%s}\n' % (count, msgspec.json.encode(dict(origins)))
    )
    out.flush()


def _pages(gateway: Gateway, target: str | None) -> Iterator[_Page]:
    while target:
        page = gateway.get(target, _Page, PAGE_SECONDS)
        yield page
        following = (urlsplit(link.href) for link in page.links if link.rel == "next")
        target = next((f"{url.path}?{url.query}" for url in following), None)
