"""No query fails on old evidence that the back-end is down, and yet offline queries are quick."""

from unittest.mock import AsyncMock

import pytest
import shapely
import trio

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.errors import UnavailableError
from parcelmesh.cache.query import Query
from support.peers import team_of
from support.world import LAYER, TOWN, MemoryService, feature, ids_in, scatter

SLACK_SECONDS = 0.05
DOWN = UnavailableError("Cannot reach the back-end; check the network.")


class Distant(MemoryService):
    """A request's fate is sealed when it is sent, as by the state of the network."""

    def __init__(self):
        super().__init__([feature("one", shapely.Point(TOWN.centre))])

    async def _send(self, found):
        failure = self.failure
        await trio.sleep(self.delay)
        if failure:
            raise failure
        return found


async def ids_in_town(team):
    return ids_in((await read_page(team.peers[0], Query(LAYER, (TOWN,)))).features)


async def go_offline(team):
    team.service.failure = DOWN
    with pytest.raises(UnavailableError):
        await read_page(team.peers[0], Query(LAYER, (TOWN,)))


@pytest.mark.parametrize("reply_seconds", [0.3, 2])
@pytest.mark.parametrize("after", [0.01, 0.3, 0.9])
async def test_no_query_fails_once_the_back_end_has_returned(after, reply_seconds, autojump_clock):
    async with team_of(1, service := Distant()) as team:
        await go_offline(team)
        await trio.sleep(after)
        service.failure, service.delay = None, reply_seconds
        assert await ids_in_town(team) == ["one"]


@pytest.mark.parametrize("hang_seconds", [5, 50])
async def test_a_probe_that_hangs_from_before_the_return_fails_nobody(hang_seconds, autojump_clock):
    async with team_of(1, service := Distant()) as team:
        await go_offline(team)
        service.delay = hang_seconds
        await trio.sleep(8)
        service.failure, service.delay = None, 0.1
        with trio.fail_after(1):
            assert await ids_in_town(team) == ["one"]
        for _ in range(hang_seconds):
            await trio.sleep(1)
            assert team.peers[0].uplink.failure is None


async def test_a_fetch_that_hangs_from_before_the_return_fails_nobody(autojump_clock):
    async with team_of(1, service := Distant()) as team, trio.open_nursery() as nursery:
        peer = team.peers[0]
        service.failure, service.delay = DOWN, 4
        nursery.start_soon(ids_in_town, team)
        await trio.sleep(0.1)
        service.delay = 0
        with pytest.raises(UnavailableError):
            await peer.uplink.find(LAYER, "one")
        service.failure = None
        await trio.sleep(1.5)
        await peer.find(LAYER, "one")
        assert await ids_in_town(team) == ["one"]  # It shares the first fetch.


async def test_queries_fail_soon_where_probes_hang_and_not_after_the_return(autojump_clock):
    async with team_of(1, service := Distant()) as team:
        service.delay = 5
        with trio.fail_after(5 + 1.5 + SLACK_SECONDS):
            await go_offline(team)
        await go_offline(team)  # It shows that they hang.
        for pause in (0, 0.3, 0.7, 2, 3):
            await trio.sleep(pause)
            with trio.fail_after(0.25 + 1.5 + SLACK_SECONDS):
                await go_offline(team)
        service.failure, service.delay = None, 0.3
        assert await ids_in_town(team) == ["one"]


async def test_failing_queries_share_two_probes_a_second(autojump_clock):
    async def fail_soon():
        with trio.fail_after(0.5 + SLACK_SECONDS):
            await go_offline(team)

    async with team_of(1, MemoryService([])) as team:
        await go_offline(team)
        probe = team.service.fetch_lead = AsyncMock(side_effect=DOWN)
        async with trio.open_nursery() as nursery:
            for _ in range(50):
                nursery.start_soon(fail_soon)
                await trio.sleep(0.1)
        assert 5 < probe.await_count <= 11


async def test_a_stale_answer_waits_for_no_urgent_probe(autojump_clock):
    async with team_of(1, MemoryService(scatter(0, 20)), max_age=1) as team:
        await read_page(team.peers[0], Query(LAYER, (TOWN,)))
        await trio.sleep(2)
        team.service.failure = DOWN
        with trio.fail_after(SLACK_SECONDS):
            for _ in range(3):
                assert (await read_page(team.peers[0], Query(LAYER, (TOWN,)))).stale
