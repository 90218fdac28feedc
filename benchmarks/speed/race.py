"""Times systems on the same questions, in rounds, so that the machine's noise falls on all."""

import gc
import random
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from .table import Row

ROUNDS = 10
CHECKS_PER_ROUND = 2


class Gateways:
    """HTTP servers, of which a random one gets each question."""

    def __init__(self, rig, urls, path_of, must_say=b""):
        self._clients = [rig.client(url) for url in urls]
        self._path_of = path_of
        self._must_say = must_say
        self._rng = random.Random(0)

    def begin_round(self, _answers):
        for client in self._clients:
            client.reconnect()
            client.ask("/conformance")  # so that accepting the connection is not timed

    def time(self, question):
        client, path = self._rng.choice(self._clients), self._path_of(question)
        began = time.perf_counter()
        client.ask(path)
        seconds = time.perf_counter() - began
        assert self._must_say in client.head, f"{path} was not warm: {client.head}"
        return seconds, client.body


@dataclass
class Runner:
    name: str
    system: object
    """With `begin_round(the first runner's answers)` and `time(question)`."""
    check: Callable
    every: int = 1
    """A slow one gets only every so many of the questions."""
    seconds: dict = field(default_factory=dict)

    def mean_ms(self, questions):
        return 1000 * statistics.fmean(self.seconds[question] for question in questions)


def race(questions, *runners):
    assert len(set(questions)) == len(questions), "A question is not new."
    rng, size = random.Random(0), len(questions) // ROUNDS
    for start in range(0, size * ROUNDS, size):
        first_answers = {}
        for runner in runners:
            share = [questions[n] for n in range(start, start + size) if n % runner.every == 0]
            runner.system.begin_round(first_answers)
            answers = {}
            gc.disable()
            try:
                for question in share:
                    runner.seconds[question], answers[question] = runner.system.time(question)
            finally:
                gc.enable()
            for question in rng.sample(share, min(CHECKS_PER_ROUND, len(share))):
                runner.check(question, answers[question])
            first_answers = first_answers or answers


def compare(case, ours, rival, target=""):
    """On the questions that both had."""
    common = rival.seconds
    against = f"{rival.name}, {len(common):,} queries"
    return Row(case, "ms", ours.mean_ms(common), against, rival.mean_ms(common), target)
