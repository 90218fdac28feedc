import random

import msgspec
import pytest

from parcelmesh.overlay.wire import Decoder, Message, encode


class Note(Message, tag="note"):
    text: str
    data: bytes = b""


class LaterNote(Message, tag="note"):
    text: str
    urgency: int


class Other(Message, tag="other"):
    pass


@pytest.fixture
def decoder():
    decoder = Decoder()
    decoder.accept(Note)
    return decoder


def test_a_message_is_a_version_byte_and_a_tagged_map(decoder):
    payload = encode(Note("hi", b"\xff"))
    assert payload[0] == 1
    assert msgspec.msgpack.decode(payload[1:]) == {"$": "note", "text": "hi", "data": b"\xff"}
    assert decoder.decode(payload) == Note("hi", b"\xff")


def test_unknown_fields_are_skipped(decoder):
    assert decoder.decode(encode(LaterNote("hi", 3))) == Note("hi")


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (encode(Other()), "unknown tag"),
        (b"\x02" + encode(Note("hi"))[1:], "other version"),
        (b"", "malformed"),
        (encode(Note("hi"))[:-1], "malformed"),
        (encode(Note(7)), "malformed"),
        (encode(Note("hi")).replace(b"hi", b"\xff\xfe"), "malformed"),
        (b"\x01\x81\xa1x" + b"\x91" * 100_000, "malformed"),
    ],
    ids=["tag", "version", "empty", "cut off", "wrong type", "not UTF-8", "deeply nested"],
)
def test_what_cannot_be_read_is_dropped_and_counted(decoder, payload, reason):
    assert decoder.decode(payload) is None
    assert decoder.dropped == {reason: 1}


def test_damaged_payloads_never_raise(decoder):
    rng = random.Random(0)
    read = 0
    for _ in range(5000):
        payload = bytearray(encode(Note("some text", b"data")))
        for _ in range(rng.randint(1, 3)):
            payload[rng.randrange(len(payload))] = rng.randrange(256)
        read += decoder.decode(bytes(payload)) is not None
    assert read + decoder.dropped.total() == 5000


def test_two_kinds_cannot_share_a_tag(decoder):
    with pytest.raises(ValueError, match="share tag"):
        decoder.accept(LaterNote)
