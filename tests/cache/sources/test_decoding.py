"""JSON as servers write it, checked in pieces."""

import codecs

import msgspec
import pytest

from parcelmesh.cache.sources.remote import decoding


@pytest.fixture(autouse=True, params=[1, 2, 3, 1000])
def piece(request, monkeypatch):
    monkeypatch.setattr(decoding, "CHECKED_BYTES_AT_ONCE", request.param)


@pytest.mark.parametrize("mark", [b"", codecs.BOM_UTF8])
def test_a_character_may_straddle_two_pieces(mark):
    assert decoding.decoded_json(mark + '["São 🌍"]'.encode(), list[str]) == ["São 🌍"]


@pytest.mark.parametrize("body", [b'["S\xe3o"]', b'["\xf0\x9f\x8c"]', b"[]\xc3"])
def test_raw_members_must_be_utf8_too(body):
    with pytest.raises(UnicodeDecodeError):
        decoding.decoded_json(body, list[msgspec.Raw])
