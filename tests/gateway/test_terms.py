"""Reading `Cache-Control`."""

import pytest
from starlette.datastructures import Headers

from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.source import Freshness
from parcelmesh.gateway.freshness import freshness_of


@pytest.mark.parametrize(
    ("text", "agent", "terms"),
    [
        ("", "", Freshness()),
        ("No-Cache", "curl/8", Freshness(0)),
        ("no-cache", "Mozilla/5.0 QGIS/32216", Freshness()),
        ("max-age=5", "Mozilla/5.0 QGIS/32216", Freshness(5)),
        ('max-age=60,max-age="7", only-if-cached', "", Freshness(7, only_cached=True)),
        ('note="a, no-cache", no-store', "", Freshness()),
        ("max-age=" + "9" * 5000, "", Freshness(2**31)),
    ],
    ids=range(7),
)
def test_directives(text, agent, terms):
    assert freshness_of(Headers({"Cache-Control": text, "User-Agent": agent})) == terms


@pytest.mark.parametrize("text", ["max-age", "max-age=-1", "max-age=1h"])
def test_an_unreadable_age_is_not_ignored(text):
    with pytest.raises(RequestError, match="whole number of seconds"):
        freshness_of(Headers({"Cache-Control": text}))
