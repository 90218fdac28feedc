"""Four peers on a LAN answer the Porto trace together, in front of tipg on PostGIS."""

import random
import signal
import statistics
import time
from collections import Counter

import msgspec
import pytest

from support.system.peers import PeerProcess, ask, wait_for_roster
from support.system.porto import porto_trace

SEED = 1
WINDOWS = 500
JOINERS = 3
FIRST_WINDOW = (-8.5990, 41.1500, -8.5980, 41.1510)  # off the centre, so as not to warm the trace


def test_tipg_alone_agrees_with_the_oracle(tipg, porto):
    """Otherwise a wrong answer below could be the server's rounding or its way of matching."""
    for window in porto_trace(40, SEED):
        porto.check(window, ask(tipg.host, tipg.url, tipg.layer, window).json()["features"])


# With local copies most late windows need no other peer; without, they need the dead one's ground.
@pytest.mark.parametrize("flags", [[], ["--no-local-copies"]], ids=["copies", "no-copies"])
@pytest.mark.parametrize("topology", ["can", "delaunay"])
def test_answers_are_exact_before_and_after_the_founder_is_killed(
    lan, tipg, porto, report, topology, flags
):
    founder = PeerProcess(
        lan.add_host("founder"), "start", tipg.url, "--topology", topology, *flags
    )
    invite = founder.invite()
    joiners, join_seconds = [], []
    for number in range(JOINERS):
        host = lan.add_host(f"joiner{number}")
        started = time.monotonic()
        joiners.append(PeerProcess(host, "join", invite, *flags))
        first = joiners[-1].ask(tipg.layer, FIRST_WINDOW)
        join_seconds.append(time.monotonic() - started)
        porto.check(FIRST_WINDOW, first.json()["features"])
    wait_for_roster([founder, *joiners])
    assert {joiner.status()["topology"] for joiner in joiners} == {topology}

    trace, rng = porto_trace(WINDOWS, SEED), random.Random(SEED)
    requests_at_start = tipg.count_feature_requests()
    before = replay(trace[: WINDOWS // 2], [founder, *joiners], tipg.layer, porto, rng)
    founder.process.send(signal.SIGKILL)
    after = replay(trace[WINDOWS // 2 :], joiners, tipg.layer, porto, rng)
    requests = tipg.count_feature_requests() - requests_at_start

    report(
        *summary(before + after),
        f"back-end requests, counted by tipg: {requests}",
        "seconds from join to the first answer: " + ", ".join(f"{s:.2f}" for s in join_seconds),
    )
    assert origins_of(before)["peers"] > 0
    assert origins_of(after)["peers"] > 0
    assert 0 < requests < WINDOWS
    wait_for_roster(joiners)
    for joiner in joiners:
        joiner.process.send(signal.SIGINT)
    for joiner in joiners:
        assert joiner.process.wait() == 0
        assert "Traceback" not in joiner.process.output


def replay(windows, peers, layer, oracle, rng):
    """Asks a random peer for each window and checks its answer."""
    outcomes = []
    for window in windows:
        reply = rng.choice(peers).ask(layer, window)
        page = msgspec.json.decode(reply.content)
        oracle.check(window, page["features"])
        assert sum(page["cache"].values()) == len(page["features"])
        hit = "; hit" in reply.headers["cache-status"]
        outcomes.append(
            {"origins": page["cache"], "hit": hit, "seconds": reply.elapsed.total_seconds()}
        )
    return outcomes


def origins_of(outcomes):
    return sum((Counter(outcome["origins"]) for outcome in outcomes), Counter())


def summary(outcomes):
    origins = origins_of(outcomes)
    hits = statistics.mean(outcome["hit"] for outcome in outcomes)
    cached = 1 - origins["backend"] / origins.total()
    seconds = [outcome["seconds"] for outcome in outcomes]
    return [
        f"{len(outcomes)} windows (seed {SEED}) equal to the oracle",
        f"hit rate: {cached:.1%} of features, {hits:.1%} of queries",
        "features: "
        + ", ".join(f"{count:,} {origin}" for origin, count in sorted(origins.items())),
        f"seconds an answer: median {statistics.median(seconds):.3f}, worst {max(seconds):.2f}",
    ]
