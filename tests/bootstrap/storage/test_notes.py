import pytest

from parcelmesh.bootstrap.state import StateError
from parcelmesh.bootstrap.storage.chronicle import Chronicle
from parcelmesh.bootstrap.storage.notebook import FILE, Note, Notebook
from parcelmesh.bootstrap.storage.timeline import VERY_LONG_SECONDS, Moment, gap_between
from parcelmesh.cache.geometry.boxes import WORLD
from parcelmesh.overlay.invalidation.log import Invalidation


class Colour(Note, frozen=True):
    key = "colour"
    name: str


class LaterColour(Colour, frozen=True):
    version = 2


class Size(Note, frozen=True):
    key = "size"
    metres: int


def write(folder, *notes):
    notebook = Notebook(folder, "ours")
    for note in notes:
        notebook.put(note)
    assert notebook.save_now()


def test_notes_belong_to_one_overlay(tmp_path):
    write(tmp_path, Colour("red"))
    assert Notebook(tmp_path, "theirs").read(Colour) is None
    assert Notebook(tmp_path, "ours").read(Colour) == Colour("red")


def test_a_damaged_note_is_lost_alone(tmp_path, caplog):
    write(tmp_path, Colour("red"), Size(3))
    (tmp_path / FILE).write_bytes((tmp_path / FILE).read_bytes().replace(b"red", b"rod"))
    for _ in range(2):
        notebook = Notebook(tmp_path, "ours")
        assert (notebook.read(Colour), notebook.read(Size)) == (None, Size(3))
    assert len(caplog.records) == 1
    assert b"rod" in (tmp_path / f"{FILE}.damaged").read_bytes()


def test_a_later_note_is_refused_and_kept(tmp_path):
    write(tmp_path, LaterColour("red"))
    write(tmp_path, Size(3))
    with pytest.raises(StateError, match="has format 2"):
        Notebook(tmp_path, "ours").read(Colour)


@pytest.mark.parametrize(
    ("boot", "now", "least", "most"),
    [
        ("a", Moment("a", 1500, 0), 500, 500),  # the wall clock does not count
        ("a", Moment("b", 30, 17_000), 7000, 7000),
        ("a", Moment("b", 5000, 11_000), 5000, 5000 + VERY_LONG_SECONDS),
        ("a", Moment("b", 30, 9000), 30, 30 + VERY_LONG_SECONDS),
        (None, Moment(None, 1500, 10_490), 500, 500),
        (None, Moment(None, 1500, 17_000), 7000, 7000),
        (None, Moment(None, 1500, 10_100), 500, 500 + VERY_LONG_SECONDS),
        (None, Moment(None, 900, 10_100), 900, 900 + VERY_LONG_SECONDS),
    ],
)
def test_how_long_a_peer_was_stopped(boot, now, least, most):
    assert gap_between(Moment(boot, 1000, 10_000), now) == (least, most)


def test_in_doubt_data_is_old_and_an_invalidation_is_recent(tmp_path):
    notebook = Notebook(tmp_path, "ours")
    first = Chronicle(notebook, lambda: Moment("a", 1000, 10_000))
    stored = 995 + first.offset
    first.note([Invalidation("peer", 1, "roads", WORLD, 990)])
    for uptime in (30, 80):  # the doubt outlasts the run that met it
        later = Chronicle(notebook, lambda uptime=uptime: Moment("b", uptime, 5000 + uptime))
        assert uptime - (stored - later.offset) >= VERY_LONG_SECONDS
        assert 9.9 + uptime < uptime - later.recalled[0].before <= 10 + uptime
        later.note(later.recalled)
