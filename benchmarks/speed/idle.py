"""What peers cost when nobody asks them anything, and how soon commands start."""

import statistics
import time
from urllib.parse import urlsplit

from parcelmesh.sim.scenario import Generated, Scenario, Workload
from parcelmesh.sim.simulation import run as simulate
from support.system.peers import PARCELMESH
from support.system.porto import PORTO_PATH
from support.system.processes import run

from .rig import settle
from .table import Row
from .usage import cpu_seconds, resident_mb, traffic_by_link

SETTLING_SECONDS = 5
SIMULATED_SECONDS = 5


def among_ten(rig):
    peers = rig.overlay(rig.count(10, 3), rig.backend(PORTO_PATH))
    time.sleep(rig.count(SETTLING_SECONDS, 0))
    settle(peers)
    began, before = time.monotonic(), [(cpu_seconds(p), traffic_by_link(p)) for p in peers]
    time.sleep(rig.count(10, 3))
    seconds, shares, rates = time.monotonic() - began, [], []
    for peer, (cpu, links) in zip(peers, before, strict=True):
        shares.append(100 * (cpu_seconds(peer) - cpu) / seconds)
        traffic = sum(size - links.get(link, 0) for link, size in traffic_by_link(peer).items())
        rates.append(traffic / 1000 / seconds)
    assert min(rates) > 0, "A peer's connections were not found."
    case = f"Idle, the worst of {len(peers)} peers"
    yield Row(f"{case}: memory", "MB", max(map(resident_mb, peers)), "limit", 150, "< 1")
    yield Row(f"{case}: CPU", "% of a core", max(shares), "limit", 2, "< 1")
    yield Row(f"{case}: traffic", "kB/s", max(rates), "limit", 10, "< 1")


def _simulated_kb_per_second(peers):
    scenario = Scenario(
        data=Generated(features=2_000),
        workload=Workload(queries_per_second=0.001),  # the least: none after the start
        peers=peers,
        seconds=SETTLING_SECONDS + SIMULATED_SECONDS,
        sample_seconds=1,
    )
    settled = simulate(scenario).total(since=SETTLING_SECONDS)
    assert settled.queries == 0
    return settled.bytes / 1000 / settled.seconds / peers


def simulated(rig):
    few, many = rig.count((100, 1_000), (10, 100))
    small, large = map(_simulated_kb_per_second, (few, many))
    case = f"Idle, simulated: sent per peer of {many:,}"
    yield Row(case, "kB/s", large, f"of {few}", small, "≤ 3")


def start(rig):
    port = str(urlsplit(rig.peer(rig.backend(PORTO_PATH)).url).port)
    for arguments in (["--help"], ["status", "--port", port]):
        seconds = []
        for _ in range(rig.count(9, 3)):
            began = time.perf_counter()
            run(PARCELMESH, *arguments)
            seconds.append(time.perf_counter() - began)
        yield Row(f"Start: {arguments[0]}", "s", statistics.median(seconds), "limit", 0.4, "≤ 1")
