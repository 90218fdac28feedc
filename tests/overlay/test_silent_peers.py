"""How long a query waits for peers that say nothing, or say it late."""

import pytest
import trio

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.query import Query
from parcelmesh.cache.source import Want
from parcelmesh.cache.timing.patience import QUERY_PATIENCE_SECONDS, Patience
from parcelmesh.overlay.queries.ledger import SILENCE_SECONDS, WORKING_INTERVAL_SECONDS, Ledger
from parcelmesh.overlay.queries.messages import Answer, Working
from parcelmesh.overlay.queries.routing import by_owner
from parcelmesh.sim.determinism import Freezer
from support.nodes import connected_nodes
from support.peers import Team, team_of
from support.world import LAYER, TOWN, MemoryService, ids_in, scatter

SLACK_SECONDS = 0.05
MOST_SECONDS = QUERY_PATIENCE_SECONDS + WORKING_INTERVAL_SECONDS + SLACK_SECONDS
GROUND = [
    cell
    for coarse in cells.cover((TOWN,))
    for child in cells.children(coarse)
    for cell in cells.children(child)
    if cells.meets(cell, (TOWN,))
]


def cells_of(node):
    return by_owner(node.chart, GROUND)[node.id]


async def seconds_to_read(team, cell, patience=None):
    """At the first peer, which has to be right too."""
    began = trio.current_time()
    bundles = await team.peers[0].read(Want(LAYER, (cell,), patience=patience or Patience()))
    found = {each for bundle in bundles for each in ids_in(bundle.features)}
    assert found >= set(team.service.touching((cells.box_of(cell),)))
    return trio.current_time() - began


async def test_a_page_waits_once_however_many_peers_and_reads_it_takes(autojump_clock):
    async with team_of(6, MemoryService(scatter(0, 60))) as team:
        asker, *others = team.mesh.nodes
        await read_page(team.peers[0], Query(LAYER, (Box(0, 0, 0.001, 0.001),)))
        team.mesh.network.partition([asker.id])
        # The search widens from one owner's ground to the next.
        query = Query(LAYER, near=cells.centre_of(cells_of(others[-1])[0]), k=60, limit=60)
        with trio.fail_after(QUERY_PATIENCE_SECONDS + SLACK_SECONDS):
            page = await read_page(team.peers[0], query)
        assert len(set(ids_in(page.features))) == 60


def test_waits_side_by_side_count_once():
    patience = Patience(2)
    patience.spend(10, 10.75)
    patience.spend(10.25, 11)
    patience.spend(20, 20.5)
    assert patience.seconds_left == 0.5
    patience.spend(19.75, 20.5)
    assert patience.seconds_left == 0.25


async def test_a_silent_owner_is_passed_over_until_it_answers_again(autojump_clock):
    async with team_of(2, MemoryService(scatter(0, 60))) as team:
        owner = team.mesh.nodes[1]
        first, second, third, *_ = cells_of(owner)
        await team.peers[0].invalidator.caught_up()
        team.mesh.network.partition([owner.id])
        assert await seconds_to_read(team, first) < SILENCE_SECONDS + SLACK_SECONDS
        assert await seconds_to_read(team, second) < SLACK_SECONDS
        team.mesh.network.heal()
        await trio.sleep(0.3)
        await seconds_to_read(team, third)
        assert [peer.stats().backend_fetches for peer in team.peers] == [2, 1]


async def test_a_slow_owner_costs_no_patience_and_no_second_fetch(autojump_clock):
    async with team_of(2, MemoryService(scatter(0, 60), delay=3)) as team:
        patience = Patience(0.4)  # as after one silence
        for cell in cells_of(team.mesh.nodes[1])[:3]:
            await seconds_to_read(team, cell, patience)
        assert [peer.stats().backend_fetches for peer in team.peers] == [0, 3]


async def test_each_page_sits_out_one_stall_of_an_owner_but_not_two(autojump_clock):
    async def stall(seconds):
        freezer = Freezer(processes[1])
        await trio.sleep(seconds)
        freezer.thaw()

    team, processes = Team(MemoryService(scatter(0, 60)), 10**7, {"max_age": 3600}), []

    def prepare(node, nursery):
        processes.append(nursery)
        team.prepare(node, nursery)

    demand = list(map(cells.centre_of, GROUND))
    async with connected_nodes(2, prepare=prepare, demand=demand) as team.mesh:
        ground, seconds = cells_of(team.mesh.nodes[1]), []
        first, second = Patience(), Patience()
        for cell, patience in zip(ground, [first, second, second], strict=False):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(stall, 0.75)
                await trio.sleep(0.01)
                seconds.append(await seconds_to_read(team, cell, patience))
        assert min(seconds[:2]) > 0.7
        assert sum(seconds[1:]) < QUERY_PATIENCE_SECONDS + SLACK_SECONDS
        assert team.peers[0].stats().backend_fetches == 1


async def test_silent_peers_are_not_asked_for_the_layers_one_after_another(autojump_clock):
    async with team_of(4, MemoryService([])) as team:
        team.mesh.network.partition([team.mesh.nodes[0].id])
        with trio.fail_after(QUERY_PATIENCE_SECONDS):
            await team.peers[0].layers()
            await team.peers[0].schema(LAYER)


async def test_simultaneous_reads_of_the_same_ground_share_one_question(autojump_clock):
    async with team_of(2, MemoryService(scatter(0, 60), delay=0.5)) as team:
        async with trio.open_nursery() as nursery:
            for _ in range(20):
                nursery.start_soon(seconds_to_read, team, cells_of(team.mesh.nodes[1])[0])
        assert team.peers[1].stats().served_for_peers == team.total("backend_fetches") == 1


async def test_a_read_that_follows_another_shares_its_vain_wait(autojump_clock):
    async with team_of(2, MemoryService(scatter(0, 60))) as team:
        owner, patiences = team.mesh.nodes[1], [Patience(), Patience()]
        await team.peers[0].invalidator.caught_up()
        team.mesh.network.partition([owner.id])
        async with trio.open_nursery() as nursery:
            for patience in patiences:
                nursery.start_soon(seconds_to_read, team, cells_of(owner)[0], patience)
        left = QUERY_PATIENCE_SECONDS - SILENCE_SECONDS
        assert [each.seconds_left for each in patiences] == pytest.approx([left, left])


@pytest.mark.parametrize("delay", [0, 3])
async def test_an_owners_wait_for_a_silent_helper_counts_against_the_page(delay, autojump_clock):
    async with team_of(3, MemoryService(scatter(0, 60), delay=delay)) as team:
        (_, owner, helper), patience = team.mesh.nodes, Patience()
        await team.peers[0].invalidator.caught_up()
        team.peers[1]._owner._known_holders = lambda want, _: {helper.id: list(want.cells)}
        team.mesh.network.partition([helper.id])
        await seconds_to_read(team, cells_of(owner)[0], patience)
        left = QUERY_PATIENCE_SECONDS - SILENCE_SECONDS
        assert left - WORKING_INTERVAL_SECONDS - SLACK_SECONDS < patience.seconds_left <= left
        assert team.total("backend_fetches") == 1


@pytest.mark.parametrize(("delay", "given_up"), [(1.3, 0), (2.5, 1)])
async def test_an_answer_in_a_long_queue_is_awaited_within_a_limit(delay, given_up, autojump_clock):
    async with team_of(2, MemoryService(scatter(0, 60))) as team, trio.open_nursery() as nursery:
        owner = team.mesh.nodes[1]
        send = owner.send

        async def send_late(peer, answer):
            send(peer, Working(answer.id, answer.cells, SILENCE_SECONDS))
            await trio.sleep(delay)
            send(peer, answer)

        def queue_answers(peer, message):
            if isinstance(message, Answer):
                nursery.start_soon(send_late, peer, message)
            else:
                send(peer, message)

        owner.send = queue_answers
        seconds = await seconds_to_read(team, cells_of(owner)[0])
        assert seconds < MOST_SECONDS
        assert team.total("recoveries") == given_up
        nursery.cancel_scope.cancel()


@pytest.mark.parametrize(("slowdown", "given_up"), [(1.2, 0), (3, 1)])
async def test_words_that_trickle_in_earn_only_the_time_worked(slowdown, given_up, autojump_clock):
    """As when TCP backs off: the owner is never silent for long, but falls ever further behind."""
    service = MemoryService(scatter(0, 60), delay=3)
    async with team_of(2, service) as team, trio.open_nursery() as nursery:
        await team.peers[0].invalidator.caught_up()
        owner, began = team.mesh.nodes[1], trio.current_time()
        send = owner.send

        async def send_late(peer, message):
            await trio.sleep_until(began + (trio.current_time() - began) * slowdown)
            send(peer, message)

        owner.send = lambda *what: nursery.start_soon(send_late, *what)
        seconds = await seconds_to_read(team, cells_of(owner)[0])
        waited = seconds - given_up * service.delay
        assert waited - waited / slowdown < MOST_SECONDS
        assert team.peers[0].stats().backend_fetches == given_up
        nursery.cancel_scope.cancel()


async def test_an_owners_wait_for_a_helper_is_not_passed_off_as_work(autojump_clock):
    async with team_of(3, MemoryService(scatter(0, 60))) as team:
        _, owner, helper = team.mesh.nodes
        await team.peers[0].invalidator.caught_up()
        team.peers[1]._owner._known_holders = lambda want, _: {helper.id: list(want.cells)}
        team.mesh.network.partition([helper.id])
        send = owner.send
        owner.send = lambda peer, message: isinstance(message, Answer) or send(peer, message)
        assert await seconds_to_read(team, cells_of(owner)[0]) < MOST_SECONDS


@pytest.mark.parametrize(("answers_probes", "seconds"), [(True, 11.2), (False, 3.4)])
def test_a_large_answer_has_long_on_a_slow_link_but_not_on_a_stuck_one(answers_probes, seconds):
    ledger = Ledger({"owner": GROUND[:1]}, "owner", 0, QUERY_PATIENCE_SECONDS)
    ledger.claim("owner", GROUND[:1], 0.1, SILENCE_SECONDS + 10, worked=0.1)
    while not ledger.settled:
        now = ledger.deadline
        ledger.excuse(lambda _: 0.1, lambda _, now=now: now if answers_probes else 0)
        ledger.take_overdue(now)
        ledger.expire(now)
    assert (now, ledger.take_lost_time()) == pytest.approx((seconds, 0.1))


@pytest.mark.parametrize(("busy", "is_awaited"), [("first owner", True), ("owner", False)])
def test_other_replies_excuse_a_question_only_if_they_come_from_all_its_way(busy, is_awaited):
    ledger = Ledger({"owner": GROUND[:1]}, "first", 0)
    ledger.excuse(lambda peer: 0.7 if peer in busy.split() else -1, lambda _: 0.7)
    ledger.expire(1)
    assert ledger.settled != is_awaited


def test_other_replies_soon_stop_excusing_a_question_that_may_never_have_arrived():
    ledger = Ledger({"owner": GROUND[:1]}, "owner", 0)
    ledger.excuse(lambda _: 1.9, lambda _: 1.9)
    ledger.expire(2)
    assert ledger.unanswered == list(GROUND[:1])


def test_other_replies_do_not_excuse_a_cell_that_was_left_out_of_the_answer():
    ledger = Ledger({"owner": GROUND[:1]}, "owner", 0)
    ledger.note_answer("owner", 0.1)
    ledger.excuse(lambda _: 0.7, lambda _: 0.7)
    ledger.expire(0.1 + SILENCE_SECONDS - 0.01)
    assert not ledger.settled
    ledger.expire(0.1 + SILENCE_SECONDS + 0.01)
    assert ledger.unanswered == list(GROUND[:1])
