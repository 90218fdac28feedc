"""Real peers under faults: every answer is right, and they become one overlay again.

How soon is for benchmarks/resilience.py to measure.
"""

from functools import partial

import pytest

from support.system import faults
from support.system.crew import Crew
from support.system.lan import open_lan

PEERS = 3
AFTERMATH_SECONDS = 1
FAULTS = {
    "kill": (faults.kill, 0),
    "stop": (faults.stop, 0),
    "partition": (faults.partition, 0),
    "loss": (partial(faults.loss, percent=20), 2),
    "all addresses change": (faults.new_addresses, 0),
    "one of two networks fails": (faults.second_network_only, 3),
    "full load": (faults.full_load, 2),
}
"""With the least seconds that each lasts."""


@pytest.fixture(scope="module")
def crew(tmp_path_factory, porto):
    with open_lan(tmp_path_factory.mktemp("faults")) as lan:
        yield Crew(lan, PEERS, "--memory", "4MB")


@pytest.mark.parametrize("name", FAULTS)
def test_answers_stay_exact_and_the_overlay_heals(crew, porto, name):
    figures = faults.undergo(crew, porto, *FAULTS[name], name, AFTERMATH_SECONDS)
    assert (figures.wrong, figures.failed) == ([], [])


def test_a_peer_that_moves_is_followed_without_multicast(crew, porto):
    with faults.without_multicast(crew):
        figures = faults.undergo(crew, porto, faults.new_address, 0, "move", AFTERMATH_SECONDS)
    assert (figures.wrong, figures.failed) == ([], [])
