import itertools
import random

import pytest

from parcelmesh.overlay.transport import frames, limits
from parcelmesh.overlay.transport.frames import Decoder, FrameError, Kind, Outbox, frame


def decode(*chunks):
    decoder, items = Decoder(), []
    for chunk in chunks:
        decoder.feed(chunk)
        items += iter(decoder.next, None)
    return items


def test_the_bytes_on_the_wire_are_as_documented():
    outbox = Outbox()
    outbox.put(b"b" * 65_537, bulk=True)
    outbox.put(b"hi", bulk=False)
    frames = b"\1\3\0\0\0\2hi", b"\1\4\0\1\0\0" + b"b" * 65_536, b"\1\5\0\0\0\1b"
    assert outbox.take() == b"".join(frames)
    assert not outbox


@pytest.mark.parametrize("seed", range(20))
def test_messages_survive_any_interleaving_and_any_cuts(seed, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FRAME_BYTES", 16)
    rng, outbox, sent, wire = random.Random(seed), Outbox(), [], b""
    for _ in range(100):
        bulk = rng.random() < 0.5
        sent.append(bytes([bulk]) + rng.randbytes(rng.randrange(50)))
        outbox.put(sent[-1], bulk=bulk)
        wire += outbox.take()
    wire += b"".join(iter(outbox.take, b""))
    cuts = [0, *sorted(rng.sample(range(len(wire)), 500)), None]
    heard = decode(*(wire[start:end] for start, end in itertools.pairwise(cuts)))
    assert sorted(heard, key=lambda one: one[0]) == sorted(sent, key=lambda one: one[0])


@pytest.mark.parametrize(("limit", "value"), [("MAX_LANE_MESSAGES", 2), ("MAX_LANE_BYTES", 4)])
def test_a_full_lane_drops_until_it_drains_and_spares_the_other(limit, value, monkeypatch):
    monkeypatch.setattr(limits, limit, value)
    outbox = Outbox()
    for _ in range(2):
        for message in (b"b1", b"b2", b"b3"):
            outbox.put(message, bulk=True)
        outbox.put(b"o1", bulk=False)
        assert decode(outbox.take()) == [b"o1", b"b1", b"b2"]


@pytest.mark.parametrize("header", [b"\2\0\0\0\0\0", b"\1\6\0\0\0\0", b"\1\3\0\1\0\1"])
def test_a_bad_header_is_refused_before_its_body(header):
    with pytest.raises(FrameError):
        decode(header)


def test_a_half_sent_message_starts_again_on_the_next_link():
    outbox, message = Outbox(), random.Random(1).randbytes(400_000)
    outbox.put(message, bulk=True)
    assert decode(outbox.take()) == []
    outbox.rewind()
    assert decode(*iter(outbox.take, b"")) == [message]


def test_a_message_without_end_is_refused(monkeypatch):
    monkeypatch.setattr(frames, "MAX_MESSAGE_BYTES", 5)
    part = frame(Kind.BULK_PART, b"abc")
    assert decode(part, frame(Kind.BULK_END, b"de")) == [b"abcde"]
    with pytest.raises(FrameError, match="too large"):
        decode(part, part)
