import os
import stat

import pytest

from parcelmesh.bootstrap.memory import claim_state, identity_in
from parcelmesh.bootstrap.state import HOME_VARIABLE, Key, Membership, StateError, StateFolder

posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows has no modes")


def claim(path=None, suits=lambda saved: False):
    return claim_state(path, suits)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_identity_outlives_the_peer(tmp_path):
    ids = []
    for name in ("a", "b", "a"):
        with claim(tmp_path / name) as folder:
            ids.append(identity_in(folder).id)
    assert ids[0] == ids[2] != ids[1]


@posix_only
def test_only_the_owner_can_read(tmp_path):
    tmp_path.chmod(0o755)
    with claim(tmp_path) as folder:
        identity_in(folder)
        assert mode(tmp_path) == 0o700
        assert {mode(path) for path in tmp_path.iterdir()} == {0o600}


@posix_only
def test_a_folder_in_other_use_keeps_its_mode(tmp_path):
    tmp_path.chmod(0o755)
    (tmp_path / "notes.txt").touch()
    for _ in range(2):
        with claim(tmp_path) as folder:
            identity_in(folder)
    assert (mode(tmp_path), mode(tmp_path / Key.file)) == (0o755, 0o600)


def test_two_peers_never_share_a_folder(tmp_path):
    with claim(tmp_path), pytest.raises(StateError, match="Another peer"), claim(tmp_path):
        pass


def test_default_is_a_free_folder_that_suits_or_else_the_first_free(tmp_path, monkeypatch):
    monkeypatch.setenv(HOME_VARIABLE, str(tmp_path))
    with claim() as first, claim() as second:
        assert (first.path.name, second.path.name) == ("peer-1", "peer-2")
        second.write(Membership("invite", {}, "ours"))

    def ours(saved):
        return saved.source == "ours"

    with claim(suits=ours) as first, claim(suits=ours) as second:
        assert (first.path.name, second.path.name) == ("peer-2", "peer-1")


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"", "damaged"),
        (b"\xff\xfe", "damaged"),
        (b'{"version":1,"seed":"AAAA"}', "damaged"),
        (b'{"version":2,"key":[]}', "format 2"),
    ],
)
def test_an_unreadable_identity_is_refused_and_kept(tmp_path, content, complaint):
    (tmp_path / Key.file).write_bytes(content)
    with pytest.raises(StateError, match=complaint):
        identity_in(StateFolder(tmp_path))
    assert (tmp_path / Key.file).read_bytes() == content


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_that_an_editor_saved_reads_the_same(tmp_path, encoding):
    text = ' {"version": 1,\r\n "invite": "x", "charter": {}, "source": "prédios.csv"}\r\n'
    (tmp_path / Membership.file).write_bytes(text.encode(encoding))
    assert StateFolder(tmp_path).read(Membership) == Membership("x", {}, "prédios.csv")


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    folder = StateFolder(tmp_path)
    folder.write(Key(b"old"))

    def fail(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(StateError, match="No space"):
        folder.write(Key(b"new"))
    assert folder.read(Key) == Key(b"old")
    assert [path.name for path in tmp_path.iterdir()] == [Key.file]
