"""The one task that tells every asker that its question is in hand."""

from types import SimpleNamespace

import trio

from parcelmesh.overlay.queries.ledger import WORKING_INTERVAL_SECONDS
from parcelmesh.overlay.queries.messages import Answer, Working
from parcelmesh.overlay.queries.replying import Replier

QUESTIONS = 4


async def test_reminders_that_outlast_their_interval_leave_room_for_the_work(autojump_clock):
    sent = []

    def send_on_a_starved_core(_asker, message):
        sent.append(message)
        assert len(sent) < 20 * QUESTIONS, "Nothing but reminders gets a turn."
        autojump_clock.jump(WORKING_INTERVAL_SECONDS / 2)

    async def work():
        await trio.sleep(3 * WORKING_INTERVAL_SECONDS)
        return Answer(0, (), [])

    async with trio.open_nursery() as nursery:
        replier = Replier(SimpleNamespace(send=send_on_a_starved_core), nursery)
        for number in range(QUESTIONS):
            replier.start("asker", number, (), work)
    assert {each.id for each in sent if isinstance(each, Working)} == set(range(QUESTIONS))
    assert sum(isinstance(each, Answer) for each in sent) == QUESTIONS
