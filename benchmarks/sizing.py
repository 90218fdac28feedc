"""The tables of the sizing guide, from the simulator: `python benchmarks/sizing.py`."""

from dataclasses import replace
from functools import partial
from unittest import mock

from parcelmesh.sim import systems
from parcelmesh.sim.network import VirtualNetwork
from parcelmesh.sim.scenario import Generated, Scenario, Workload
from parcelmesh.sim.simulation import run

TEAM = Scenario(Generated(2000), Workload("uniform", 4), peers=10, capacity=2000, seconds=30)
WORKING_SET = Generated(5000, 3000, 3000)


def idle_traffic():
    print("Peers, messages a second, kB/s")
    for peers in (10, 100, 1000):
        idle = Workload(queries_per_second=0.001)
        scenario = Scenario(Generated(2000), idle, peers=peers, seconds=10, sample_seconds=1)
        total = run(scenario).total(since=5)
        each = total.seconds * peers
        print(f"{peers:6} {total.messages / each:6.1f} {total.bytes / each / 1000:6.1f}")


def latency():
    print("Round trip, reads asked again, failed queries, peers missing from a chart")
    start = systems.Overlay.start
    for round_trip in (0.05, 0.2, 0.5, 1, 2):
        slow = partial(VirtualNetwork, latency_s=round_trip / 2)
        with (
            mock.patch.object(systems, "VirtualNetwork", slow),
            mock.patch.object(systems.Overlay, "start", autospec=True, side_effect=start) as spy,
        ):
            failed = run(TEAM).total().failed
        peers = spy.call_args.args[0].peers
        again = sum(peer.cache.stats().recoveries for peer in peers)
        missing = sum(len(peers) - len(peer.node.chart.peers) for peer in peers)
        print(f"{round_trip:6} {again:6} {failed:6} {missing:6}")


def caches():
    print("All caches over the working set, hit rate")
    busy = replace(TEAM, data=WORKING_SET, workload=Workload("uniform", 20))
    for share in (0.5, 1, 2, 4):
        capacity = round(share * WORKING_SET.features / busy.peers)
        print(f"{share:6} {run(replace(busy, capacity=capacity)).total(since=15).hit_rate:6.0%}")


if __name__ == "__main__":
    idle_traffic()
    latency()
    caches()
