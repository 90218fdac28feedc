import pytest

from parcelmesh.bootstrap.founding.proposal import Proposal
from parcelmesh.cache.errors import RequestError
from parcelmesh.overlay.balancing import Balancing


def test_what_is_left_unsaid_stays_as_it_was():
    chosen = Proposal(indicator="misses", split="midpoint", balance=False, overload="120/min")
    balancing = chosen.balancing_from(Balancing())
    assert balancing == Balancing(enabled=False, indicator="misses", split="midpoint", overload=2)
    assert Proposal().balancing_from(balancing) == balancing


@pytest.mark.parametrize("wrong", [{"indicator": "cpu"}, {"split": ""}, {"overload": 0}])
def test_a_wrong_choice_is_refused_before_anything_starts(wrong):
    with pytest.raises(RequestError, match=f"--{next(iter(wrong))}"):
        Proposal(**wrong).checked_source("cafes.geojson")
