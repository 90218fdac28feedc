"""Whether memory, tasks and file descriptors level off while peers come and go.

    PYTHONPATH=tests python benchmarks/soak.py [--minutes N]

Needs what the system tests need: root on Linux, and ../shared/data. Three peers with small caches
answer checked queries throughout. A fourth is replaced again and again by one with a new identity,
and leaves in turn by SIGTERM, by SIGKILL and by freezing. Each time, some ground is invalidated.
"""

import argparse
import gc
import itertools
import signal
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

from support.system.crew import Crew, asking, invalidate, windows
from support.system.lan import open_lan
from support.system.peers import Account
from support.system.porto import PORTO_PATH, Oracle

PEERS = 3
MEMORY = "4MB"
PAUSE_SECONDS = 0.7  # between a user's queries
STAY_SECONDS = 10
ABSENCE_SECONDS = 8
INVALIDATIONS_PER_VISIT = 3
SPANS = 5  # of the run; the first ones are for warming up
ALLOWED_GROWTH = {"RSS, MiB": 2, "tasks": 2, "descriptors": 2}
"""From the least sample of the middle span to that of the last: a leak raises the floor."""


def sample(peer):
    process = Path("/proc", str(peer.process.id))
    resident_kib = int((process / "status").read_text().partition("VmRSS:")[2].split()[0])
    descriptors = len(list((process / "fd").iterdir()))
    figures = resident_kib / 1024, peer.status()["tasks"], descriptors
    return dict(zip(ALLOWED_GROWTH, figures, strict=True))


def churn(crew, seconds):
    """Yields the lasting peers' samples, each time that a visitor has gone."""
    host, ground = crew.lan.add_host("visitors"), windows("invalidated")
    endings = itertools.cycle([signal.SIGTERM, signal.SIGKILL, signal.SIGSTOP])
    deadline = time.monotonic() + seconds
    for number in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count()):
        visitor = crew.join(Account(host, f"visitor{number}"))
        for _ in range(INVALIDATIONS_PER_VISIT):
            time.sleep(STAY_SECONDS / INVALIDATIONS_PER_VISIT)
            invalidate(crew.peers[number % PEERS], next(ground))
        visitor.process.send(next(endings))
        time.sleep(ABSENCE_SECONDS)
        visitor.process.send(signal.SIGKILL)
        samples = [sample(peer) for peer in crew.peers]
        print(number, *(f"{value:.1f}" for each in samples for value in each.values()), flush=True)
        yield samples


def judge(samples):
    """Prints the least sample of each span, and says whether everything levelled off."""
    edges = [len(samples) * n // SPANS for n in range(SPANS + 1)]
    spans = [samples[start:end] for start, end in itertools.pairwise(edges)]
    verdicts = []
    for (name, allowed), peer in itertools.product(ALLOWED_GROWTH.items(), range(PEERS)):
        floors = [min(each[peer][name] for each in span) for span in spans]
        verdicts.append(floors[-1] - floors[SPANS // 2] <= allowed)
        figures = "".join(f"{floor:8.1f}" for floor in floors)
        print(f"{name:12} peer {peer}{figures}  {'level' if verdicts[-1] else 'GROWS'}")
    return all(verdicts)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--minutes", type=float, default=20, help="at least 2")
    seconds = 60 * max(parser.parse_args().minutes, 2)
    oracle = Oracle(PORTO_PATH)
    gc.freeze()
    with (
        redirect_stdout(sys.stderr),  # progress, and the peers' logs
        tempfile.TemporaryDirectory() as folder,
        open_lan(Path(folder)) as lan,
    ):
        crew = Crew(lan, PEERS, "--memory", MEMORY)
        with asking(crew.peers, oracle, PAUSE_SECONDS, "soak") as outcomes:
            samples = list(churn(crew, seconds))
    wrong = [each.mistake for each in outcomes if each.mistake]
    failed = [each.failure for each in outcomes if each.failure]
    print(f"{len(samples)} visitors, {len(outcomes)} queries:", end=" ")
    print(f"{len(wrong)} wrong, {len(failed)} failed", *wrong, *failed, sep="\n")
    return 0 if judge(samples) and not wrong and not failed else 1


if __name__ == "__main__":
    sys.exit(main())
