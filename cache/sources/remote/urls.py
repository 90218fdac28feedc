"""Reading and changing URLs, without encoding anew what the user or the server wrote."""

from collections.abc import Collection, Mapping, Sequence
from urllib.parse import unquote_plus, urlencode

from httpx2 import URL, InvalidURL

from ...errors import RequestError


def parse_url(text: str) -> URL:
    try:
        url = URL(text.strip())
        if url.host and (url.port or 0) < 2**16:
            return url.copy_with(fragment=None)
    except (InvalidURL, UnicodeError):
        pass
    raise RequestError("The back-end's URL is malformed; give it as https://HOST[:PORT]/PATH.")


def shown(url: URL) -> str:
    """A URL without the parts that may hold a key."""
    return str(url.copy_with(userinfo=b"", query=None))


def stays_on(base: URL, url: URL) -> bool:
    """Whether `url` is on the same server, or is the move from its port 80 to HTTPS."""
    origin = (url.scheme, url.host, url.port)
    secured = origin == ("https", base.host, None) and base.port is None
    return secured or origin == (base.scheme, base.host, base.port)


def with_pairs(url: URL, pairs: Sequence[str]) -> URL:
    return url.copy_with(query="&".join(pairs).encode() or None)


def with_defaults(url: URL, pairs: Collection[str]) -> URL:
    """Add those `name=value` pairs whose names the URL lacks."""
    present = pairs_of(url)
    names = {name_of(pair) for pair in present}
    return with_pairs(url, present + [pair for pair in pairs if name_of(pair) not in names])


def with_parameters(url: URL, parameters: Mapping[str, str | int]) -> URL:
    return with_defaults(with_pairs(url, [urlencode(parameters, safe=",")]), pairs_of(url))


def pairs_of(url: URL) -> list[str]:
    return [pair for pair in url.query.decode().split("&") if pair]


def name_of(pair: str) -> str:
    return unquote_plus(pair.partition("=")[0]).lower()


def value_of(pair: str) -> str:
    return unquote_plus(pair.partition("=")[2])
