"""What a seed stands for: an overlay, its settings, and the faults that strike it."""

import random
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from ...cache.parcels.eviction import REPLACEMENTS
from ...overlay.membership.roster import DEAD_LISTED_SECONDS
from ...overlay.topologies.registry import TOPOLOGY_NAMES

STORM_SECONDS = 9.0
MIN_FAULT_SECONDS = 1.5
LONG_PARTITION_SHARE = 0.01  # of runs; it outlasts the listing of the dead, and is costly
LARGE_OVERLAY_SHARE = 0.03

Kind = Literal[
    "loss",
    "duplication",
    "delay",
    "broken connections",
    "cut link",
    "partition",
    "one-way partition",
    "crash of adjacent peers",
    "crash of all but one",
    "crash in a join",
    "crash in a hand-over",
    "simultaneous joins",
    "leave",
    "restart",
    "pause",
    "sleep",
    "address change",
    "clock jump",
    "slow back-end",
    "back-end down",
    "route to the back-end lost",
    "replies cut short",
]
KINDS: tuple[Kind, ...] = get_args(Kind)


class Fault(NamedTuple):
    at: float
    """Seconds into the storm."""
    kind: Kind
    seconds: float
    """For the kinds that last."""


@dataclass(frozen=True, slots=True)
class Plan:
    seed: int
    topology: str
    peers: int
    budget_bytes: int
    replacement: str
    max_age: float
    local_copies: bool
    greedy: bool
    periodic_summaries: bool
    widening: bool
    backend_selects: bool
    tight_limits: bool
    """Limits that a small run would never reach are lowered until it does."""
    faults: tuple[Fault, ...]

    def rng(self, purpose: str) -> random.Random:
        """Each purpose has its own, so that a change to one leaves the others' draws alone."""
        return random.Random(f"{purpose} {self.seed}")


def draw_plan(seed: int) -> Plan:
    rng = random.Random(f"plan {seed}")
    faults: list[Fault] = []
    for kind in rng.choices(KINDS, k=rng.randint(2, 7)):
        at = rng.uniform(0.5, STORM_SECONDS - MIN_FAULT_SECONDS) * rng.uniform(0.4, 1)
        faults.append(Fault(at, kind, min(rng.uniform(MIN_FAULT_SECONDS, 12), STORM_SECONDS - at)))
    if rng.random() < LONG_PARTITION_SHARE:
        faults.append(Fault(1.0, "partition", DEAD_LISTED_SECONDS + 10))
    return Plan(
        seed=seed,
        topology=TOPOLOGY_NAMES[seed % len(TOPOLOGY_NAMES)],
        peers=rng.randint(8, 12) if rng.random() < LARGE_OVERLAY_SHARE else rng.randint(3, 6),
        budget_bytes=rng.choice([12_000, 20_000, 60_000]),
        replacement=rng.choice(sorted(REPLACEMENTS)),
        max_age=rng.choice([3.0, 6.0, 3600.0, 3600.0]),
        local_copies=rng.random() < 0.7,
        greedy=rng.random() < 0.3,
        periodic_summaries=rng.random() < 0.3,
        widening=seed % 2 == 1,
        backend_selects=rng.random() < 0.5,
        tight_limits=rng.random() < 0.3,
        faults=tuple(sorted(faults)),
    )
