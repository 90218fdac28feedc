"""The signature tree, the summaries that feed it, and what is decided by it. No network."""

import itertools
import random

import pytest

from parcelmesh.cache.geometry import cells
from parcelmesh.cache.reuse.descriptions import Description
from parcelmesh.cache.source import Parcel, Want
from parcelmesh.cache.strict.versions import Versions
from parcelmesh.overlay.queries.holders import holdings as holdings_module
from parcelmesh.overlay.queries.holders import summaries
from parcelmesh.overlay.queries.holders.holdings import Holdings
from parcelmesh.overlay.queries.holders.spares import MAX_VIEWED_CELLS, Spares
from parcelmesh.overlay.queries.holders.succession import Succession
from parcelmesh.overlay.queries.holders.summaries import Listener, Summariser

LAYER = "things"
BLOCK = cells.cell_at(12, 2000, 3000)
QUARTERS = list(cells.children(BLOCK))
NAMES = Description(columns=("name",))


def below(cell, levels):
    return list(range(cell << 2 * levels, cell + 1 << 2 * levels))


def tree_of(**held):
    tree = Holdings()
    for peer, ground in held.items():
        tree.note(LAYER, peer, [Parcel(each, 0) if type(each) is int else each for each in ground])
    return tree


def helpers(tree, ground, **terms):
    return tree.helpers(Want(LAYER, tuple(ground), **terms), lambda peer: peer != "shunned")


def test_one_peer_that_has_all_is_preferred_to_several_that_have_parts():
    a, b, c, d = QUARTERS
    tree = tree_of(whole=[a, b, c], one=[a], two=[b], three=[c, d], shunned=QUARTERS)
    assert helpers(tree, QUARTERS) == {"whole": [a, b, c], "three": [d]}


def test_coarse_and_fine_parcels_stand_in_for_each_other():
    assert helpers(tree_of(coarse=[BLOCK], fine=QUARTERS[:1]), QUARTERS) == {"coarse": QUARTERS}
    tree = tree_of(fine=below(BLOCK, 2), one=QUARTERS[:1], two=QUARTERS[1:2])
    assert list(helpers(tree, [BLOCK])) == ["fine"]


@pytest.mark.parametrize("flaw", [{"fetched_at": -9}, {"version": 1}, {"description": NAMES}])
def test_a_copy_that_will_not_do_covers_nothing(flaw):
    good = [Parcel(cell, 0, version=2) for cell in QUARTERS]
    tree = tree_of(flawed=[each._replace(**flaw) for each in good], one=good[:2], two=good[2:])
    chosen = helpers(tree, QUARTERS, fresh_since=-1, versions=Versions(((BLOCK, 2),)))
    assert chosen == {"one": QUARTERS[:2], "two": QUARTERS[2:]}


@pytest.mark.parametrize("seed", range(20))
def test_the_cover_is_whole_and_within_the_greedy_bound(seed):
    rng, ground = random.Random(seed), below(BLOCK, 2)
    held = {f"p{n}": rng.sample(ground, rng.randint(1, 8)) for n in range(7)}
    anywhere = set().union(*held.values())
    chosen = helpers(tree_of(**held), ground)
    assert sorted(itertools.chain(*chosen.values())) == sorted(anywhere)
    assert all(set(share) <= set(held[peer]) for peer, share in chosen.items())
    assert max(map(len, chosen.values())) == max(map(len, held.values()))
    groups = (group for n in range(8) for group in itertools.combinations(held.values(), n))
    fewest = next(len(group) for group in groups if set().union(*group) == anywhere)
    assert len(chosen) <= fewest * sum(1 / n for n in range(1, 9))


def test_a_full_tree_gives_up_summaries_before_registrations(monkeypatch):
    monkeypatch.setattr(holdings_module, "MAX_HOLDINGS_PER_LAYER", 20)
    tree = tree_of(registered=QUARTERS)
    for cell in below(BLOCK + 1, 3):
        tree.restate(LAYER, "neighbour", cell, [Parcel(cell, 0)])
    assert len(tree) <= 20
    assert helpers(tree, QUARTERS) == {"registered": QUARTERS}


@pytest.mark.parametrize(("budget", "kept"), [(0, 10), (200_000, 40), (10**9, 64)])
def test_the_tree_is_bounded_by_the_cache_s_budget(monkeypatch, budget, kept):
    monkeypatch.setattr(holdings_module, "MIN_HOLDINGS_PER_LAYER", 10)
    tree = holdings_module.Holdings(budget)
    tree.note(LAYER, "holder", [Parcel(cell, 0) for cell in below(BLOCK, 3)])
    assert 0.9 * kept <= len(tree) <= kept


class Pair:
    """A holder, and a neighbour that listens to it."""

    def __init__(self, *, periodic=False):
        self.held, self.now, self.periodic = {}, 10_000, periodic
        self.restart_holder()
        self.restart_listener()

    def restart_holder(self):
        self.summariser = Summariser(
            lambda: {LAYER: list(self.held.values())},
            lambda layer, cell: [self.held[cell]] if cell in self.held else [],
            self.now * 1000,
            periodic=self.periodic,
        )

    def restart_listener(self):
        self.tree = Holdings()
        self.listener = Listener(self.tree)

    def put(self, parcel):
        self.held[parcel.cell] = parcel
        self.summariser.changed(LAYER, parcel.cell)

    def drop(self, cell):
        del self.held[cell]
        self.summariser.changed(LAYER, cell)

    def beat(self, *, lost=False):
        """Returns the bytes sent."""
        self.now += 1
        payload = self.summariser.say("listener", self.now)
        if payload and not lost and (gap := self.listener.hear("holder", payload, self.now)):
            self.summariser.rewind("listener", gap)
        assert len(payload or b"") <= summaries.MAX_SUMMARY_BYTES
        return len(payload or b"")

    def assert_in_step(self):
        assert len(self.tree) == len(self.held)
        for cell, parcel in self.held.items():
            [entry] = self.tree.above(LAYER, cell)
            assert entry.parcel._replace(fetched_at=parcel.fetched_at) == parcel
            too_old_by = parcel.fetched_at - entry.parcel.fetched_at
            assert 0 < too_old_by <= 0.6 + 0.091 * (self.now - parcel.fetched_at)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_summaries_converge_after_losses_and_restarts(periodic, seed, monkeypatch):
    monkeypatch.setattr(summaries, "MAX_SUMMARY_CELLS", 8)
    monkeypatch.setattr(summaries, "JOURNAL_SLACK_CELLS", 30)
    rng, pair = random.Random(seed), Pair(periodic=periodic)
    for _ in range(4):
        for _ in range(25):
            for cell in rng.sample(below(BLOCK, 3), rng.randrange(5)):
                kind, age = rng.choice([Description(), NAMES]), 10 ** rng.uniform(-2, 6)
                pair.put(Parcel(cell, pair.now - age, kind, rng.randrange(3)))
                if rng.random() < 0.4:
                    pair.drop(cell)
            pair.beat(lost=rng.random() < 0.3)
            if rng.random() < 0.03:
                pair.held = dict(list(pair.held.items())[::2])
                pair.restart_holder()
            if rng.random() < 0.03:
                pair.restart_listener()
        for _ in range(30):
            pair.beat()
        pair.assert_in_step()


def test_a_lost_last_summary_is_repaired_without_telling_everything_again():
    pair = Pair()
    for cell in below(BLOCK, 5):
        pair.put(Parcel(cell, 0))
    assert sum(pair.beat() for _ in range(3)) < 2.2 * len(pair.held)
    pair.drop(below(BLOCK, 5)[7])
    pair.beat(lost=True)
    assert sum(pair.beat() for _ in range(8)) < 100
    pair.assert_in_step()


def test_long_descriptions_neither_swell_nor_block_the_summaries():
    pair = Pair()
    for cell, length in zip(QUARTERS, [3000, 9000, 3001, 1], strict=True):
        pair.put(Parcel(cell, 0, Description(columns=("x" * length,))))
    for _ in range(4):
        pair.beat()
    del pair.held[QUARTERS[1]]
    pair.assert_in_step()


def test_a_former_neighbour_is_known_only_by_what_it_registered():
    pair = Pair()
    pair.tree.note(LAYER, "holder", [Parcel(QUARTERS[0], 0)])
    for cell in QUARTERS:
        pair.put(Parcel(cell, 0))
    pair.beat()
    pair.listener.part_from("holder")
    assert helpers(pair.tree, QUARTERS) == {"holder": QUARTERS[:1]}


@pytest.mark.parametrize("seed", range(20))
def test_ground_survives_every_holder_dropping_all_its_spares_at_once(seed):
    rng, ground = random.Random(seed), [BLOCK, *QUARTERS, *below(BLOCK, 2)]
    held = {f"p{n}": rng.sample(ground[seed % 2 :], 8) for n in range(5)}
    owners = {cell: rng.choice(list(held)) for cell in ground}
    kept = []
    for me, mine in held.items():
        others = tree_of(**{peer: held[peer] for peer in held if peer != me})
        spares = Spares(me, others, Succession(me), owners.get, 0)
        kept += [cell for cell in mine if not spares.is_spare(LAYER, Parcel(cell, 0))]
    assert set(cells.outermost(itertools.chain(*held.values()))) <= set(kept)
    assert len(kept) == len(set(kept))


def test_only_as_good_a_copy_makes_a_parcel_spare():
    mine = Parcel(BLOCK, 100, version=2)

    def is_spare(**changes):
        tree = tree_of(other=[mine._replace(**changes)])
        return Spares("me", tree, Succession("me"), lambda cell: "me", 10).is_spare(LAYER, mine)

    assert is_spare(fetched_at=91)
    assert not is_spare(fetched_at=89)
    assert not is_spare(version=1)
    assert not is_spare(description=NAMES)
    assert not is_spare(cell=QUARTERS[0])


def test_the_users_area_is_not_spare_until_they_have_moved_on():
    spares = Spares("me", tree_of(other=[BLOCK >> 2]), Succession("me"), lambda cell: "me", 0)
    parcels = [Parcel(cell, 0) for cell in (BLOCK, QUARTERS[0], QUARTERS[0] << 2, QUARTERS[1])]
    spares.note_view(Want(LAYER, (QUARTERS[0],)))
    spares.note_view(Want(LAYER, (QUARTERS[1],), passing=True))
    assert [spares.is_spare(LAYER, each) for each in parcels] == [False, False, False, True]
    spares.note_view(Want(LAYER, tuple(below(BLOCK + 9, 4)[:MAX_VIEWED_CELLS])))
    assert all(spares.is_spare(LAYER, each) for each in parcels)
