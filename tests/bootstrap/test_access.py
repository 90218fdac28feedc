import os

import pytest
from httpx2 import URL

from parcelmesh.bootstrap.access import read_access
from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.sources.remote.credentials import Credentials

CLEAN = "host = maps.test\nheader = X-Key: sesame\nquery = token=a+b=\nbasic = ana:p\u00e4ss:#\n"
MEANT = Credentials((("X-Key", "sesame"),), ("token=a%2Bb%3D",), ("ana", "p\u00e4ss:#"))
UNTIDY = (
    "# keys\r\n\r\n  HOST: 'https://maps.test/ogc'  # ours\r\n"
    'export PARCELMESH_AUTH_HEADER="X-Key:sesame"\r\n'
    "Query = token = \u201ca+b=\u201d\u00a0\r\n\tbasic=ana:p\u00e4ss:#"
)


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8", mode=0o600):
        path = tmp_path / "keys"
        path.write_bytes(text.encode(encoding))
        path.chmod(mode)
        return path

    return save


@pytest.mark.parametrize("text", [CLEAN, UNTIDY], ids=["clean", "untidy"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_reads_the_same_however_it_was_saved(saved, text, encoding):
    access = read_access(saved(text, encoding), {"PARCELMESH_AUTH_BEARER": "for elsewhere"})
    assert access.credentials_for(URL("https://maps.test/wfs"), typed=False) == MEANT


@pytest.mark.parametrize(
    "url", ["https://other.test", "http://maps.test", "https://maps.test:81", "https://a.maps.test"]
)
def test_no_other_server_gets_them(saved, url):
    assert not read_access(saved(CLEAN), {}).credentials_for(URL(url), typed=True)


def test_without_a_host_they_go_only_to_a_url_that_their_owner_typed():
    access = read_access(None, {"PARCELMESH_AUTH_BEARER": ' "Bearer sesame" '})
    url = URL("https://maps.test")
    assert access.credentials_for(url, typed=True).headers == (("Authorization", "Bearer sesame"),)
    with pytest.raises(RequestError, match="which server"):
        access.credentials_for(url, typed=False)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sesame", "Line 1 .* not understood"),
        ("\nsesame: x", "Line 2 .* not understood"),
        ("basic = sesame", "USER:PASSWORD"),
        ("basic = ana:sesame #1", "in quotes"),
        ("query = sesame", "NAME=VALUE"),
        ("header = Host: sesame", "NAME: VALUE"),
        ("bearer = sesame\u00e9", "ASCII"),
        ("bearer = sesame\x00x", "one line"),
        ("bearer = sesame\nbasic = a:b", "second time"),
        ("host = https://", "HOST"),
        ("# sesame", "no credentials"),
        pytest.param("sesame" * 20_000, "exceeds", id="long"),
    ],
)
def test_a_mistake_is_placed_and_never_repeated(saved, text, cause):
    with pytest.raises(RequestError, match=cause) as failure:
        read_access(path := saved(text), {})
    assert "sesame" not in str(failure.value).replace(str(path), "")


def test_a_code_page_is_not_guessed(saved):
    with pytest.raises(RequestError, match="UTF-8"):
        read_access(saved(CLEAN, "cp1252"), {})


@pytest.mark.skipif(os.name != "posix", reason="Windows has no modes")
def test_a_file_that_others_can_read_is_refused(saved):
    with pytest.raises(RequestError, match="chmod 600"):
        read_access(saved(CLEAN, mode=0o640), {})
