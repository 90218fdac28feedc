"""Frames, invites, mDNS records and state files: each is read, or refused in the expected way."""

import contextlib
import json
import shutil
from pathlib import Path

import msgspec
from zeroconf import ServiceInfo

from parcelmesh.bootstrap import memory
from parcelmesh.bootstrap.meeting.invite import Invite, InviteError
from parcelmesh.bootstrap.meeting.mdns import SERVICE_TYPE, Sighting, describe, recognise
from parcelmesh.bootstrap.settings import Settings
from parcelmesh.bootstrap.state import Running, StateError, StateFolder, Token
from parcelmesh.overlay.transport.frames import Decoder, FrameError, Kind, frame
from parcelmesh.overlay.transport.interface import Address
from support.fuzzing import fuzz, mutated_bytes, mutated_tree
from support.transports import identity

FORMAT_1 = Path(__file__).parents[1] / "bootstrap" / "storage" / "format-1"


def read_frames(pieces):
    decoder, read = Decoder(), []
    try:
        for piece in pieces:
            decoder.feed(piece)
            while (item := decoder.next()) is not None:
                read.append(item)
    except FrameError as error:
        read.append(str(error))
    return read


def test_damaged_frames_read_the_same_however_they_are_cut():
    def check(rng):
        frames = [frame(rng.choice(list(Kind)), rng.randbytes(rng.randrange(20))) for _ in range(6)]
        data, step = mutated_bytes(rng, b"".join(frames)), rng.randint(1, 30)
        pieces = [data[at : at + step] for at in range(0, len(data), step)]
        assert read_frames(pieces) == read_frames([data])

    fuzz(check, 300)


def test_a_damaged_invite_is_refused_or_reads_back():
    def check(rng):
        typed = f"join {Invite(rng.randbytes(17))} now".encode()
        text = mutated_bytes(rng, typed).decode(rng.choice(("utf-8", "latin-1")), "surrogateescape")
        with contextlib.suppress(InviteError):
            read = Invite.parse(text)
            assert Invite.parse(str(read)) == read

    fuzz(check, 300)


def test_a_damaged_mdns_record_is_junk_or_safe_to_print():
    sighting = Sighting("town", "0123456789abcdef", identity(1).id, (Address("127.0.0.1", 1),))
    sound = describe(sighting, "label")

    def check(rng):
        text = mutated_bytes(rng, sound.text)
        info = ServiceInfo(SERVICE_TYPE, sound.name, 1, properties=text, addresses=sound.addresses)
        if seen := recognise(info):
            assert (seen.overlay_name + seen.fingerprint + seen.peer_id).isprintable()

    fuzz(check, 300)


def test_a_damaged_state_file_is_read_or_refused_by_name(tmp_path):
    folder = StateFolder(tmp_path)
    for name in ("identity.json", "overlay.json"):
        shutil.copy(FORMAT_1 / name, tmp_path)
    for record in (Token("secret"), Running("id", "127.0.0.1", 1)):
        folder.write(record)
    sound = {path: path.read_bytes() for path in sorted(tmp_path.iterdir())}

    def refusal():
        try:
            memory.identity_in(folder)
            msgspec.json.encode(memory.recall_overlay(folder))
            memory.with_recalled_paths(folder, Settings())
            folder.read(Token), folder.read(Running)
        except StateError as error:
            return str(error)

    def check(rng):
        path, data = rng.choice(list(sound.items()))
        tree = json.dumps(mutated_tree(rng, json.loads(data))).encode()
        nested = b'{"more":' + b"[" * 100_000
        path.write_bytes(rng.choices((mutated_bytes(rng, data), tree, nested), (10, 10, 1))[0])
        assert path.name in (refusal() or path.name)
        path.write_bytes(data)

    assert refusal() is None
    fuzz(check, 150)
