"""What a lasting peer keeps of those who have come and gone."""

import trio

from support.peers import team_of
from support.world import LAYER, TOWN, MemoryService


def keys_within(value):
    """Of the dictionaries that it is, or holds at any depth."""
    if not isinstance(value, dict):
        return set()
    return set(value).union(*map(keys_within, value.values()))


async def test_invalidations_leave_nothing_behind_for_each_visitor(autojump_clock):
    async with team_of(1, MemoryService([])) as team:
        invalidator, visitors = team.peers[0].invalidator, set()
        for _ in range(3):
            visitor = await team.mesh.add()
            visitors.add(visitor.id)
            await trio.sleep(2)
            assert (await invalidator.invalidate(LAYER, (TOWN,))).confirmed == 2
            team.mesh.crash(visitor)
            await trio.sleep(10)
        assert not visitors & keys_within(vars(invalidator))
