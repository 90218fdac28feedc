"""Faults that befall a `Crew`, and what its users and its rosters make of them.

A fault is a context manager. It strikes on entry, yields its `Effect`, and heals on exit.
"""

import json
import shutil
import signal
import sys
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial

from .crew import LAYER, SIDE_METRES, asking
from .peers import PARCELMESH
from .porto import CENTRE, bbox_text
from .prerequisites import require
from .processes import PATIENCE_SECONDS, run

PAUSE_SECONDS = 0.25  # between a user's queries
POLL_SECONDS = 0.1
LEAD_SECONDS = 0.5  # so that the fault finds connections in use
AFTERMATH_SECONDS = 3
SPINNERS = 6
FLOODED_PEERS = 2
FLOOD_CLIENTS = 32  # for each of them
FLOOD_DEGREES = 0.002  # from the centre; little ground, or only the back-end would be busy


@dataclass
class Effect:
    sides: list
    """The running peers, in groups that can still hear each other."""
    stranded: list = field(default_factory=list)
    """Peers with no way to the back-end, which may fail until the healing."""
    failures: list = field(default_factory=list)
    """Of queries that the fault itself sent."""


@dataclass(frozen=True)
class Figures:
    queries: int
    wrong: list
    failed: list
    slowest_seconds: float
    noticing_seconds: float | None
    """Until each peer has given up all that it cannot hear; `None` if it hears all."""
    healing_seconds: float
    false_deaths: int


def undergo(crew, oracle, fault, seconds, seed, aftermath_seconds=AFTERMATH_SECONDS):
    """The fault lasts for `seconds`, or until it has been noticed if that takes longer."""
    deaths_before = {peer: peer.status()["deaths"] for peer in crew.peers}
    lasting = crew.peers[:-1] if fault in HALTING else crew.peers
    with asking(lasting, oracle, PAUSE_SECONDS, seed) as outcomes:
        time.sleep(LEAD_SECONDS)
        struck = time.monotonic()
        with fault(crew) as effect:
            noticing = None
            if effect.sides != [crew.peers]:
                noticing = _time_when(partial(_have_noticed, effect.sides), "a death") - struck
            time.sleep(max(0, struck + seconds - time.monotonic()))
            healing_began = time.monotonic()
        healed = time.monotonic()
        whole = _time_when(partial(_are_one, crew.peers), "one overlay")
        with asking(crew.peers[len(lasting) :], oracle, PAUSE_SECONDS, f"{seed} back") as late:
            time.sleep(aftermath_seconds)
    outcomes += late
    owed = [each for each in outcomes if each.peer not in effect.stranded or each.began > healed]
    unheard = {peer: len(crew.peers) - len(side) for side in effect.sides for peer in side}
    return Figures(
        queries=len(outcomes),
        wrong=[each.mistake for each in outcomes if each.mistake],
        failed=[each.failure for each in owed if each.failure] + effect.failures,
        slowest_seconds=max(each.seconds for each in owed),
        noticing_seconds=noticing,
        healing_seconds=whole - healing_began,
        false_deaths=sum(
            max(0, peer.status()["deaths"] - deaths_before.get(peer, 0) - unheard.get(peer, 0))
            for peer in crew.peers
        ),
    )


def _time_when(condition, what):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, f"Waited {PATIENCE_SECONDS} s in vain for {what}."
        time.sleep(POLL_SECONDS)
    return time.monotonic()


def _have_noticed(sides):
    return all(
        sum(member["state"] != "dead" for member in peer.status()["peers"]) <= len(side)
        for side in sides
        for peer in side
    )


def _are_one(peers):
    """All reach the back-end, take all for alive, know their addresses, and draw one chart."""
    statuses, charts = [peer.status() for peer in peers], []
    hosts = {status["id"]: peer.host for status, peer in zip(statuses, peers, strict=True)}
    for status in statuses:
        if status["backend_failure"]:
            return False
        alive = {each["id"]: each for each in status["peers"] if each["state"] == "alive"}
        if alive.keys() != hosts.keys() or not all(
            each["focus"]
            and any(at.startswith(f"{hosts[id_].address}:") for at in each["addresses"])
            for id_, each in alive.items()
        ):
            return False
        charts.append({id_: (each["focus"], each["neighbours"]) for id_, each in alive.items()})
    return all(chart == charts[0] for chart in charts)


@contextmanager
def _dropping(table, matches):
    """Each host silently drops the incoming packets that its nftables expression matches."""
    require(shutil.which("nft"), "nftables")
    with ExitStack() as cleanup:
        for host, match in matches.items():
            nft = ("ip", "netns", "exec", host.namespace, "nft")
            chain = f"chain input {{ type filter hook input priority 0; {match} drop; }}"
            run(*nft, "-f", "-", input=f"table ip {table} {{\n{chain}\n}}")
            cleanup.callback(run, *nft, "delete", "table", "ip", table)
        yield


def _sent_by(peers):
    return f"ip saddr {{ {', '.join(peer.host.address for peer in peers)} }}"


def _parting(left, right):
    matches = {peer.host: _sent_by(right) for peer in left}
    return _dropping("parting", matches | {peer.host: _sent_by(left) for peer in right})


def without_multicast(crew):
    return _dropping("filter", {peer.host: "ip daddr 224.0.0.0/4" for peer in crew.peers})


@contextmanager
def nothing(crew):
    yield Effect([crew.peers])


@contextmanager
def kill(crew):
    """Healing includes the start of the new process."""
    crew.peers[-1].process.send(signal.SIGKILL)
    yield Effect([crew.peers[:-1]])
    crew.peers[-1] = crew.join(crew.peers[-1].host)


@contextmanager
def stop(crew):
    crew.peers[-1].process.send(signal.SIGSTOP)
    yield Effect([crew.peers[:-1]])
    crew.peers[-1].process.send(signal.SIGCONT)


@contextmanager
def partition(crew):
    sides = [crew.peers[:2], crew.peers[2:]]
    with _parting(*sides):
        yield Effect(sides)


@contextmanager
def loss(crew, percent):
    """Of the packets between peers, in each direction."""
    match = f"{_sent_by(crew.peers)} numgen random mod 100 < {percent}"
    with _dropping("loss", {peer.host: match for peer in crew.peers}):
        yield Effect([crew.peers])


@contextmanager
def new_address(crew):
    """A move has no end, so it takes the place of the healing."""
    yield Effect([crew.peers])
    crew.lan.renumber(crew.peers[-1].host)


@contextmanager
def new_addresses(crew):
    """The peers part, and all come back at new addresses, which only mDNS can tell them."""
    for peer in crew.peers:
        peer.host.set_interface("down")
    sides = [crew.peers[:2], *([peer] for peer in crew.peers[2:])]
    yield Effect(sides, stranded=crew.peers)
    for peer in crew.peers:
        crew.lan.renumber(peer.host)
        peer.host.set_interface("up")


@contextmanager
def interface_down(crew):
    crew.peers[-1].host.set_interface("down")
    yield Effect([crew.peers[:-1], crew.peers[-1:]], stranded=crew.peers[-1:])
    crew.peers[-1].host.set_interface("up")


@contextmanager
def second_network_only(crew):
    """The second peer is left with the network that it shares with the first alone."""
    with _parting(crew.peers[1:2], [crew.peers[0], *crew.peers[2:]]):
        yield Effect([crew.peers])


@contextmanager
def busy_cpu(crew):
    spinners = [crew.origin.start(sys.executable, "-c", "while 1: 0") for _ in range(SPINNERS)]
    yield Effect([crew.peers])
    for spinner in spinners:
        spinner.send(signal.SIGKILL)


@contextmanager
def full_load(crew):
    """`parcelmesh bench`, flat out, beside the users. Its answers are counted but not checked."""
    box = [degrees + way * FLOOD_DEGREES for way in (-1, 1) for degrees in CENTRE]
    bench = [PARCELMESH, "bench", LAYER, "--bbox", bbox_text(box), "--json"]
    bench += ["--workload", "uniform", "--window", SIDE_METRES, "--clients", FLOOD_CLIENTS]
    bench += ["--rate", 500, "--seconds", 60]  # more queries than it will get through
    flooded = crew.peers[:FLOODED_PEERS]
    begun = {peer: peer.status()["queries"]["reads"] + 10 * FLOOD_CLIENTS for peer in flooded}
    floods = [peer.host.start(*bench, "--gateway", peer.url) for peer in flooded]
    _time_when(lambda: all(p.status()["queries"]["reads"] > n for p, n in begun.items()), "load")
    effect = Effect([crew.peers])
    yield effect
    for flood in floods:
        flood.send(signal.SIGINT)
    for flood in floods:
        flood.wait()
        figures = json.loads(flood.output)
        assert figures["interrupted"], "The load ended too soon."
        effect.failures += [cause for cause, n in figures["failures"].items() for _ in range(n)]


HALTING = (kill, stop)
"""The last peer has no user meanwhile."""
